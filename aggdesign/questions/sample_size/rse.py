"""How many subjects give stated relative standard errors?"""

from collections.abc import Iterator, Mapping, Sequence

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.wording import information_sentence
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.questions.answer import FEW_SUBJECTS, Answer, largest_factor, least_subjects, subjects_text
from aggdesign.questions.scaling import ScaledPrecision
from aggdesign.study import limits
from aggdesign.study.repeats import refuse_repeats
from aggdesign.study.settings.questions import SampleSizeQuestion

_PLACE = "questions.sample_size"
_KEYS = ("target", "rse_now", "subjects_needed", "rse")
"""What is given for each parameter and each derived quantity."""
_Figures = Mapping[str, tuple[float | None, ...]]
"""Those, by name."""


def for_targets(precision: Precision, question: SampleSizeQuestion, at_least: Sequence[int] = ()) -> Answer:
    """The least subjects, in the arms' proportions, at which every target RSE is met.

    Args:
        precision: What `evaluate` gives for the study at its present size.
        question: The targets, in percent.
        at_least: The arms that another criterion needs. The RSEs are given for the larger of the two.
    """
    study = precision.study
    scaled = ScaledPrecision(precision)
    targets, left_out = _targets(scaled, question)
    indices = {name: scaled.index_of(name, _PLACE) for name in targets}
    needs = {name: _arms_needed(scaled, indices[name], target) for name, target in targets.items()}
    limiting = max(needs, key=lambda name: sum(needs[name]))
    enough = needs[limiting]
    arms = list(map(max, enough, at_least or enough))
    subjects = sum(arms)

    factor = min(count / arm.subjects for count, arm in zip(arms, study.arms, strict=True))
    rse_now = scaled.now.relative_errors.tolist()
    rse_reached = scaled.at(factor).relative_errors.tolist()

    def figures_of(name: str) -> tuple[float | None, ...]:
        index = scaled.names.index(name)
        needed = sum(needs[name]) if name in needs else None
        return targets.get(name), rse_now[index], needed, rse_reached[index]

    of_parameters = {name: figures_of(name) for name in targets if name not in study.derived}
    of_derived = {name: figures_of(name) for name in study.derived}
    verb = "meets" if sum(enough) == 1 else "meet"
    return Answer(
        command="sample-size",
        sentence=(
            f"{subjects_text(enough)} {verb} every target{' RSE' if at_least else ''}; "
            f"{limiting} needs the most. " + information_sentence(study, precision.method, precision.fim)
        ),
        numbers={
            "method": precision.method,
            "fim": precision.fim,
            "subjects": subjects,
            "arms": arms,
            "parameters": _fields(of_parameters),
            **({"derived": _fields(of_derived)} if of_derived else {}),
        },
        shown=tuple(_tables(of_parameters, of_derived)),
        study=study,
        seed=precision.seed,
        warnings=_warnings(scaled, left_out, subjects),
    )


def _fields(figures: _Figures) -> dict[str, dict[str, float | None]]:
    return {name: dict(zip(_KEYS, row, strict=True)) for name, row in figures.items()}


def _tables(of_parameters: _Figures, of_derived: _Figures) -> Iterator[Table]:
    """A derived quantity is listed even without a target, and a parameter only with one."""
    if of_parameters:
        rows = [(name, *row) for name, row in of_parameters.items()]
        yield Table("parameters", "Relative standard errors, in percent", ("parameter", *_KEYS), rows)
    if of_derived:
        rows = [(name, *row) for name, row in of_derived.items()]
        title = "Relative standard errors of derived quantities, in percent"
        yield Table("derived", title, ("quantity", *_KEYS), rows)


def _targets(scaled: ScaledPrecision, question: SampleSizeQuestion) -> tuple[dict[str, float], list[str]]:
    """Each target RSE by name, and the typical values that `rse` passes over because they are 0."""
    refuse_repeats(question.parameters, f"{_PLACE}.parameters")
    if not (question.rse or question.targets):
        raise InputError(
            "There is no target",
            "Give one in percent, as in --rse 10, or limits for the interval, as in --within 0.6,1.4",
            _PLACE,
        )
    values = dict(zip(scaled.names, scaled.values, strict=True))
    targets: dict[str, float] = {}
    left_out: list[str] = []
    if question.rse and question.parameters:
        targets = dict.fromkeys(question.parameters, question.rse)
    elif question.rse:
        typical = [name for name in values if name in scaled.precision.study.model.parameters]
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


def _arms_needed(scaled: ScaledPrecision, index: int, target: float) -> list[int]:
    """The subjects in each arm that give one quantity its target RSE. A target out of reach is refused."""
    study = scaled.precision.study

    def rse_at(factor: float) -> float:
        return float(scaled.at(factor).relative_errors[index])

    arms = least_subjects(study, lambda factor: rse_at(factor) <= target)
    if arms is not None:
        return arms
    raise InputError(
        f"Even {limits.SUBJECTS:,} subjects in an arm give {scaled.names[index]}, whose value is "
        f"{scaled.values[index]:.3g}, an RSE of {rse_at(largest_factor(study)):.3g}% and not {target:g}%",
        "Raise its target, change the design, or leave it out by naming the others with --parameter",
        _PLACE,
    )


def _warnings(scaled: ScaledPrecision, left_out: list[str], subjects: int) -> Warnings:
    warnings = scaled.design_warnings()
    if left_out:
        text = (
            f"The target leaves out {listed(left_out)}: a value of 0 has no RSE with any number of "
            "subjects. `power` gives the subjects for an effect."
        )
        warnings.append(WarningText(WarningKind.UNMET_GOAL, text, left_out))
    if subjects < FEW_SUBJECTS or scaled.precision.study.generator is not None:
        text = "These are large-sample errors, which leave out bias. Check the answer with `predict`."
        warnings.append(WarningText(WarningKind.APPROXIMATION, text))
    return (*warnings, *scaled.bias_warnings())
