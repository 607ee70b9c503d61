"""Changing an arm in one call, with the shorthands of `Study.with_arm`."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.dose import Dose
from aggdesign.study.ranges import listed


def index_of_arm(arm: str | int | None, names: Sequence[str]) -> int:
    """The index of the arm that is given by its name or its index. None stands for the only one."""
    if not names:
        raise InputError("The study has no arms", "Give it some with replace(arms=[...])")
    if arm is None:
        if len(names) > 1:
            fix = f"Name one, such as {shown(names[0])}, or change them all by with_arms"
            raise InputError(f"The study has {len(names)} arms", fix)
        return 0
    if isinstance(arm, Integral) and not isinstance(arm, bool):
        if not -len(names) <= int(arm) < len(names):
            raise InputError(f"There is no arm at index {arm}", f"Count from 0 to {len(names) - 1}")
        return int(arm) % len(names)
    if arm not in names:
        raise InputError(f"There is no arm {shown(arm)}", suggestion(str(arm), names))
    return names.index(str(arm))


def changed_arm(arm: Arm, changes: Mapping[str, Any]) -> Arm:
    """A validated copy with these changes, as `Study.with_arm` describes them."""
    keys = dict(changes)
    if "samples" in keys:
        keys["samples"] = _by_output(keys["samples"], arm)
        if arm.visits:
            keys.setdefault("visits", ())
    if isinstance(keys.get("doses"), Mapping | Dose):
        keys["doses"] = [keys["doses"]]
    if "amount" not in keys:
        return arm.replace(**keys)
    amounts = keys.pop("amount")
    changed = arm.replace(**keys)
    return changed.replace(doses=_with_amounts(changed.doses, listed(amounts)))


def _by_output(samples: Any, arm: Arm) -> Any:
    if isinstance(samples, Mapping):
        return samples
    outputs = list(arm.sample_times)
    if len(outputs) > 1:
        cause = f"This arm samples {' and '.join(outputs)}, so a list of times is ambiguous"
        raise InputError(cause, f'Give a list for each, as in {{"{outputs[0]}": [1, 4], ...}}', "samples")
    return {outputs[0]: listed(samples)}


def _with_amounts(doses: Sequence[Dose], amounts: Sequence[Any]) -> list[Dose]:
    if len(amounts) != len(doses):
        cause = f"The amounts number {len(amounts)}, and the entries of this arm's doses {len(doses)}"
        raise InputError(cause, "Give a list with an amount for each entry, or give doses", "doses")
    return [dose.replace(amount=amount) for dose, amount in zip(doses, amounts, strict=True)]
