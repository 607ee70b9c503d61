"""An alternative model put on a study's design, with whatever would spoil the comparison refused."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Model, Study
from aggdesign.study.base import FrozenDict
from aggdesign.study.checks.cross_checks import check_study
from aggdesign.study.model.derived import DerivedEntry
from aggdesign.study.settings.derived_names import derived_terms
from aggdesign.study.settings.generator_outputs import check_pair

_LIMITS = {"lloq": max, "uloq": min}
"""Each limit of quantification, and which of two is the tighter."""


class Alternative(NamedTuple):
    """Another model that is fitted to a study's trials.

    Attributes:
        name: What results call it.
        given: Its file or object, as the user gave it.
        truth: The study that makes the trials. Its arms hold any further columns of their population files.
        fitted: The same with this model, and with the derived quantities and `[reference]` that apply to it.
        warnings: About what was given. They do not yet begin with its name.
    """

    name: str
    given: Study
    truth: Study
    fitted: Study
    warnings: Warnings


def matched(name: str, given: Study, truth: Study, method: Method) -> Alternative:
    """The model of `given` on the design of the resolved study `truth`.

    Raises:
        InputError: If it cannot be fitted to those trials, or its objective would be of other data.
    """
    _check_time(given, truth)
    _check_outputs(given.model, truth.model)
    check_same_kinds(given.model, truth)
    method.check(given.model)
    model = _with_limits(given.model, truth)
    bare = truth.unchecked(model=model, derived=FrozenDict(), reference=FrozenDict(), source=given.source)
    inherited = {key: entry for key, entry in truth.derived.items() if key not in given.derived}
    derived = {**usable_derived(bare, {**inherited, **given.derived}), **given.derived}
    fitted = bare.unchecked(derived=FrozenDict(derived), reference=given.reference)
    # The study's other tables are about its own model.
    check_study(Study(model).unchecked(arms=fitted.arms, derived=fitted.derived, reference=fitted.reference))
    warnings = (
        *Study(model).unchecked(derived=fitted.derived).warnings,
        *_unused_warning(given, truth, method),
        *_limit_warning(given.model, model),
        *_lost_warning([key for key in truth.derived if key not in derived and key not in model.values]),
    )
    return Alternative(name, given, truth, fitted, warnings)


def usable_derived(study: Study, entries: Mapping[str, DerivedEntry]) -> dict[str, DerivedEntry]:
    """Those of the quantities whose every name the study's model has."""
    distinct = {key: entry for key, entry in entries.items() if key not in study.model.values}
    probe = study.unchecked(derived=FrozenDict(distinct), optimize=type(study.optimize)())
    usable = {}
    for key, entry in distinct.items():
        try:
            derived_terms(probe, [key])
        except InputError:
            continue
        usable[key] = entry
    return usable


def _check_time(given: Study, truth: Study) -> None:
    """A file with neither arms nor a unit is taken to be in the study's unit."""
    has_unit = bool(given.arms) or "time_unit" in given.model_fields_set
    if has_unit and given.time_unit != truth.time_unit:
        cause = f"Its time_unit is {given.time_unit}, and the study's is {truth.time_unit}"
        raise InputError(cause, f"State its values in {truth.time_unit}, and say so here", "time_unit")
    if (given.model.independent == "dose") != (truth.model.independent == "dose"):
        cause = f"It is a function of {given.model.independent}, and the study's of {truth.model.independent}"
        raise InputError(cause, "Give both models the same independent variable", "model.independent")


def _check_outputs(model: Model, own: Model) -> None:
    if model.outputs.keys() != own.outputs.keys():
        cause = f"It observes {listed(list(model.outputs))}, and the study {listed(list(own.outputs))}"
        fix = "Give it the same outputs under the same names, so that both are fitted to the same data"
        raise InputError(cause, fix, "model.outputs")


def check_same_kinds(model: Model, truth: Study) -> None:
    """Refuse another model of the study's outputs that cannot describe its trials, or not comparably."""
    generated = truth.generator.errors(truth.model) if truth.generator else truth.model.outputs
    for name, output in model.outputs.items():
        own = truth.model.outputs[name]
        place = f"model.outputs.{name}"
        if own.form.is_continuous != output.form.is_continuous:
            cause = (
                f"Its {name} is {output.distribution} and the study's is {own.distribution}, so their "
                "objectives, of densities and of chances, cannot be compared"
            )
            raise InputError(cause, "Run an sse of each model, under one generator", place)
        if not output.form.is_continuous:
            check_pair(name, generated.get(name, own), output, place, "The trials give")


def _with_limits(model: Model, truth: Study) -> Model:
    """The limits of quantification belong to the assay, so every model takes those of the trials."""
    of_generator = truth.generator.errors(truth.model) if truth.generator else {}
    outputs = dict(model.outputs)
    for name, (key, tightest) in product(model.outputs, _LIMITS.items()):
        given = getattr(model.outputs[name], key)
        own = getattr(truth.model.outputs[name], key)
        generated = getattr(of_generator.get(name), key, None)
        of_trials = tightest((limit for limit in (own, generated) if limit is not None), default=None)
        if given not in (None, own, of_trials):
            theirs = "have no such limit" if of_trials is None else f"are censored at {of_trials:g}"
            cause = f"Its {key} of {name} is {given:g}, and the study's trials {theirs}"
            fix = f"Give both the same {key}, so that both are fitted to the same data"
            raise InputError(cause, fix, f"model.outputs.{name}.{key}")
        if given is None and own is not None:
            outputs[name] = outputs[name].replace(**{key: own})
    return model if outputs == dict(model.outputs) else model.replace(outputs=outputs)


def _limit_warning(given: Model, model: Model) -> Iterator[WarningText]:
    for key in _LIMITS:
        pairs = zip(given.outputs.items(), model.outputs.values(), strict=True)
        if changed := [name for (name, old), new in pairs if getattr(old, key) != getattr(new, key)]:
            text = (
                f"It takes the study's {key} of {listed(changed)}, as it is fitted to the same censored data."
            )
            yield WarningText(WarningKind.COMPARISON, text)


def _unused_warning(given: Study, truth: Study, method: Method) -> Iterator[WarningText]:
    described = truth.description()
    planned = given.analysis.method
    differs = {
        "arms": bool(given.arms) and given.arms != described.arms,
        "generator": given.generator not in (None, described.generator),
        "analysis.method": planned is not None and method_named(planned) is not method,
    }
    if unused := [key for key, is_different in differs.items() if is_different]:
        text = (
            f"It is fitted to the study's trials by method {method.name}, so its own {listed(unused)} "
            "played no part."
        )
        yield WarningText(WarningKind.UNUSED_SETTING, text)
    if other_units := [key for key, unit in given.units.items() if truth.units.get(key, unit) != unit]:
        text = f"Its units of {listed(other_units)} are not the study's, and nothing is converted."
        yield WarningText(WarningKind.SUSPECT_INPUT, text, other_units)


def _lost_warning(lost: list[str]) -> Iterator[WarningText]:
    if lost:
        text = (
            f"Its model lacks a name that the study uses for {listed(lost)}. To compare such a quantity, "
            "define it under the same name in the alternative's own [derived]."
        )
        yield WarningText(WarningKind.COMPARISON, text, lost)
