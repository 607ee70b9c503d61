"""How many subjects give a stated precision?"""

from collections.abc import Callable
from functools import partial

import numpy as np

from aggdesign.assess.checks.linearisation_bias import information_warning
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.wording import information_sentence
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.results import Table
from aggdesign.estimate.uncertainty import Uncertainty, listed
from aggdesign.questions.answer import Answer, largest_factor, least_subjects, subjects_text
from aggdesign.study import limits
from aggdesign.study.repeats import refuse_repeats
from aggdesign.study.settings.questions import SampleSizeQuestion

_PLACE = "questions.sample_size"
_COLUMNS = ("parameter", "target", "rse_now", "subjects_needed", "rse")
_FEW_SUBJECTS = 20


def scaled(found: Precision) -> Callable[[float], Uncertainty]:
    """The uncertainty when every arm grows by a factor. A prior stays as it is."""
    names, prior = found.uncertainty.names, 0.0 if found.prior is None else found.prior
    free = ~np.isin(names, found.at_bound)
    return lambda factor: Uncertainty.of(
        names, found.uncertainty.values, factor * (found.information - prior) + prior, free
    )


def without_zero_warnings(found: Precision) -> list[str]:
    """The warnings of `evaluate`, but for that about a column of its own table."""
    return [text for text in found.warnings if text not in found.uncertainty.zero_warnings()]


def places_of(found: Precision, names: list[str], place: str) -> list[int]:
    """The index of each parameter. One that has no standard error is refused."""
    known = found.uncertainty.names
    for name in names:
        if name not in known:
            raise InputError(f"'{name}' is not an estimated parameter", suggestion(name, known), place)
        if name in found.at_bound:
            cause = f"The fit to the generator's data puts {name} at a bound, where it has no standard error"
            raise InputError(cause, "Use `predict` for the spread of its estimates", place)
        if np.isnan(found.uncertainty.errors[known.index(name)]):
            raise InputError(
                f"This design cannot estimate {name} with any number of subjects",
                "See `evaluate` for why",
                place,
            )
    return [known.index(name) for name in names]


def sample_size(found: Precision, question: SampleSizeQuestion) -> Answer:
    """The least subjects, in the arms' proportions, at which every target RSE is met."""
    study = found.study
    targets, left_out = _targets(found, question)
    places = dict(zip(targets, places_of(found, list(targets), _PLACE), strict=True))
    needs = {name: _arms_needed(found, places[name], target) for name, target in targets.items()}
    limiting = max(needs, key=lambda name: sum(needs[name]))
    arms = needs[limiting]
    factor = min(count / arm.subjects for count, arm in zip(arms, study.arms, strict=True))
    now = found.uncertainty.relative_errors.tolist()
    reached = scaled(found)(factor).relative_errors.tolist()
    rows = [
        (name, targets[name], now[index], sum(needs[name]), reached[index]) for name, index in places.items()
    ]

    warnings = without_zero_warnings(found)
    if left_out:
        warnings.append(
            f"The target leaves out {listed(left_out)}: a value of 0 has no RSE with any number of "
            "subjects. `power` gives the subjects for an effect."
        )
    if sum(arms) < _FEW_SUBJECTS or study.generator is not None:
        warnings.append(
            "These are large-sample errors, which leave out bias. Check the answer with `predict`."
        )
    warnings += information_warning(found.method, found.method_biases)
    verb = "meets" if sum(arms) == 1 else "meet"
    return Answer(
        command="sample-size",
        sentence=(
            f"{subjects_text(arms)} {verb} every target; {limiting} needs the most. "
            + information_sentence(study, found.method, found.fim)
        ),
        numbers={
            "method": found.method,
            "fim": found.fim,
            "subjects": sum(arms),
            "arms": arms,
            "parameters": {row[0]: dict(zip(_COLUMNS[1:], row[1:], strict=True)) for row in rows},
        },
        shown=(Table("parameters", "Relative standard errors, in percent", _COLUMNS, rows),),
        study=study,
        seed=found.seed,
        warnings=tuple(warnings),
    )


def _targets(found: Precision, question: SampleSizeQuestion) -> tuple[dict[str, float], list[str]]:
    """Each parameter's target RSE, and the typical values that `rse` passes over because they are 0."""
    refuse_repeats(question.parameters, f"{_PLACE}.parameters")
    if not (question.rse or question.targets):
        raise InputError("There is no target", "Give one in percent, as in --rse 10", _PLACE)
    values = dict(zip(found.uncertainty.names, found.uncertainty.values, strict=True))
    targets: dict[str, float] = {}
    left_out: list[str] = []
    if question.rse and question.parameters:
        targets = dict.fromkeys(question.parameters, question.rse)
    elif question.rse:
        typical = [name for name in values if name in found.study.model.parameters]
        targets = {name: question.rse for name in typical if values[name] != 0}
        left_out = [name for name in typical if values[name] == 0]
    targets |= question.targets
    for name in targets or left_out:
        if values.get(name) == 0:
            cause = f"{name} is 0, and so has no RSE with any number of subjects"
            fix = "Name other parameters with --parameter, or use `power` for an effect"
            raise InputError(cause, fix, _PLACE)
    if not targets:
        raise InputError("No typical value is estimated", "Say what rse is for with --parameter", _PLACE)
    return targets, left_out


def _arms_needed(found: Precision, index: int, target: float) -> list[int]:
    at = scaled(found)
    arms = least_subjects(found.study, partial(_is_met, at, index, target))
    if arms is not None:
        return arms
    name = found.uncertainty.names[index]
    least = at(largest_factor(found.study)).relative_errors[index]
    raise InputError(
        f"Even {limits.SUBJECTS:,} subjects in an arm give {name}, whose value is "
        f"{found.uncertainty.values[index]:.3g}, an RSE of {least:.3g}% and not {target:g}%",
        "Raise its target, change the design, or leave it out by naming the others with --parameter",
        _PLACE,
    )


def _is_met(at: Callable[[float], Uncertainty], index: int, target: float, factor: float) -> bool:
    return bool(at(factor).relative_errors[index] <= target)
