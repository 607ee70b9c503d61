"""A generator's outputs beside the model's: the keys that they inherit, and the pairs that cannot match."""

import math
from collections.abc import Mapping
from typing import Any

from aggdesign.core.errors import InputError
from aggdesign.study.model.distributions import ERROR_KEYS
from aggdesign.study.model.model import Model
from aggdesign.study.model.output import Output


def inheriting(outputs: Any, rename: Any, model: Model) -> Any:
    """A generator's table of outputs, with what each takes from the model's, unless that is continuous.

    An entry that states another distribution or a continuous error takes nothing. No key is checked yet.
    """
    if not isinstance(outputs, Mapping) or not isinstance(rename, Mapping):
        return outputs
    completed = dict(outputs)
    for name, fitted in model.outputs.items():
        key = next((key for key in outputs if key == rename.get(name)), name)
        entry = outputs.get(key)
        if isinstance(entry, Output):
            entry = entry.model_dump(exclude_unset=True, by_alias=True)
        if (
            fitted.form.is_continuous
            or not isinstance(entry, Mapping)
            or not entry.keys().isdisjoint(ERROR_KEYS)
        ):
            continue
        if entry.get("distribution", fitted.distribution) == fitted.distribution:
            own_keys = {"distribution", *fitted.form.needs, *fitted.form.takes}
            completed[key] = fitted.model_dump(include=own_keys, exclude_unset=True) | dict(entry)
    return completed


def check_pair(
    name: str, generated: Output, fitted: Output, place: str, giver: str = "The generator gives"
) -> None:
    """Refuse a generator's output whose data the model's cannot describe."""
    cause = f"{giver} {name} as {_data_text(generated)}, but the model's is {_data_text(fitted)}"
    if generated.form.is_followed or fitted.form.is_followed:
        kinds = [(output.form.is_followed, output.repeated, output.seen) for output in (generated, fitted)]
        if kinds[0] != kinds[1]:
            raise InputError(cause, "Give both the same distribution, repeated and seen", place)
    elif not fitted.form.is_continuous:
        if generated.form.is_continuous or not _fits_within(generated, fitted):
            fix = "Give both distributions the same possible values"
            raise InputError(cause, fix, place)
    elif not generated.form.is_continuous and fitted.transform and fitted.lloq is None:
        fix = "An observation of 0 has no logarithm, so remove the model's transform"
        raise InputError(f"{cause} under a {fitted.transform} transform", fix, place)


def check_scale(name: str, output: Output) -> None:
    """Refuse a `scale` that would convert an output but not the arguments that go with it."""
    if output.scale != 1 and (output.cumulative or isinstance(output.sd, str)):
        key = "cumulative" if output.cumulative else "sd"
        fix = "Convert the units in the equations instead"
        raise InputError(f"scale does not apply to the expressions in {key}", fix, f"outputs.{name}.scale")


def _largest(output: Output) -> float | str:
    """The largest observation of a discrete output, or the expression that gives it."""
    if output.cumulative:
        return len(output.cumulative)
    if output.trials is not None:
        return output.trials
    return 1 if output.form.variable == "probability" else math.inf


def _fits_within(generated: Output, fitted: Output) -> bool:
    """A count without a limit can be fitted to anything. Data are held to a limit that varies when fitted."""
    limits = _largest(generated), _largest(fitted)
    if limits[1] == math.inf or limits[0] == limits[1]:
        return True
    return math.inf not in limits and any(isinstance(limit, str) for limit in limits)


def _data_text(output: Output) -> str:
    """What is observed, with the distribution's name."""
    if output.form.is_continuous:
        what = "a continuous number"
    elif output.form.is_followed:
        seen = "exactly" if output.seen == "exactly" else "at samples"
        what = f"{'repeated events' if output.repeated else 'a first event'} seen {seen}"
    elif (largest := _largest(output)) == math.inf:
        what = "a count without a limit"
    else:
        what = f"a whole number from 0 to {largest if isinstance(largest, str) else int(largest)}"
    return f"{what} ({output.distribution})"
