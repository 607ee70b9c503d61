"""Warnings for what is allowed, but is usually a mistake."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np

from aggdesign.core.errors import did_you_mean
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.study.checks.cross_checks import models_of
from aggdesign.study.covariate_uses import derived_covariates
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.covariates.checks import probed_subjects
from aggdesign.study.design.covariates.distributions import CovariateDistribution, whose
from aggdesign.study.design.covariates.population_file import ReadPopulation
from aggdesign.study.design.dose import Dose
from aggdesign.study.design.samples import visit_warnings
from aggdesign.study.language.evaluation import names_used
from aggdesign.study.language.statements import DOSING_KINDS, influences
from aggdesign.study.model.model import Model
from aggdesign.study.model.spreads import Estimable
from aggdesign.study.settings.derived_names import names_in_derived
from aggdesign.study.units import unit_warnings

if TYPE_CHECKING:
    from aggdesign.study.study import Study

_LARGEST_USUAL_VARIANCE = {"log": 4.0, "logit": 9.0, "identity": float("inf")}
_LARGEST_USUAL_CV = 4.0


def value_warnings(model: Model, key: str = "model") -> Iterator[WarningText]:
    """Relative spreads so large that they were probably typed in percent. `key` is the model's table."""
    for name, parameter in model.parameters.items():
        for kind, variance in (("iiv", parameter.iiv), ("iov", parameter.iov)):
            if variance and variance > _LARGEST_USUAL_VARIANCE[parameter.link]:
                yield _percentage(f"{key}.parameters", name, parameter, kind)
    for name, output in model.outputs.items():
        for kind in output.likely_percentages:
            yield _percentage(f"{key}.outputs", name, output, kind)


def _percentage(table: str, name: str, entry: Estimable, kind: str) -> WarningText:
    typed = f"{kind}_sd" if getattr(entry, f"{kind}_sd") is not None else f"{kind}_var"
    number = getattr(entry, typed)
    text = (
        f"{table}.{name}: {typed} = {number:g} looks like a percentage. "
        f"For {number:g}%, write {kind}_sd = {number / 100:g}."
    )
    return _suspect(text, f"{kind}_var.{name}")


def _suspect(text: str, *parameters: str) -> WarningText:
    return WarningText(WarningKind.SUSPECT_INPUT, text, parameters)


def structural_warnings(study: "Study") -> Iterator[WarningText]:
    """The warnings that do not depend on the values of the model's parameters."""
    for key, model in models_of(study).items():
        yield from _idle_parameters(
            model, key, names_in_derived(study) if study.derived and key == "model" else ()
        )
        if key != "model":
            yield from value_warnings(model, key)
    if study.arms:
        yield from _idle_parts(study)
    observed = influences(study.model.system, study.model.observed_variables)
    for number, arm in enumerate(study.arms, 1):
        yield from _dose_warnings(arm, observed, f"arms[{number}]")
        yield from _covariate_warnings(arm, study, f"arms[{number}]")
        yield from map(_suspect, visit_warnings(arm.visits, f"arms[{number}]"))
    if study.generator is not None:
        yield from study.generator.warnings(study)
    yield from unit_warnings(study)


def _idle_parameters(model: Model, key: str, in_derived: Collection[str]) -> Iterator[WarningText]:
    """A constant may serve a derived quantity alone, as an MIC does."""
    observed = influences(model.system, model.observed_variables)
    behind_derived = influences(model.system, in_derived) if in_derived else ()
    for name, parameter in model.parameters.items():
        if name in behind_derived and "value" in parameter.fixed:
            continue
        if name not in model.system.free_names:
            hint = did_you_mean(name, model.covariate_names)
            text = f"{key}.parameters.{name}: no equation uses this parameter. {hint}"
            yield _suspect(text.rstrip(), name)
        elif name not in observed:
            yield _suspect(f"{key}.parameters.{name}: nothing observed depends on this parameter.", name)


def _idle_parts(study: "Study") -> Iterator[WarningText]:
    model = study.model
    arms = study.arms
    for name in model.outputs:
        if not any(arm.sample_times.get(name) for arm in arms):
            yield _suspect(f"model.outputs.{name}: no arm samples this output.")
    varying = [name for name, parameter in model.parameters.items() if parameter.iov is not None]
    if varying and all(len(arm.occasions) < 2 for arm in arms):
        yield _suspect(
            f"model.parameters.{varying[0]}: it varies between occasions, but no arm has two. "
            "Give their start times in an arm's occasions."
        )
    dosed = {dose.to for arm in arms for dose in arm.doses}
    words = {kind: word for word, kind in DOSING_KINDS.items() if kind != "transits"}
    for statement in model.system.statements:
        if statement.kind in words and statement.name not in dosed:
            yield _suspect(
                f"model.equations: {words[statement.kind]}({statement.name}) has no effect, "
                f"because no arm has a dose to '{statement.name}'."
            )


def _dose_warnings(arm: Arm, observed: set[str], place: str) -> Iterator[WarningText]:
    times = [time for listed in arm.sample_times.values() for time in listed]
    for number, dose in enumerate(arm.doses, 1):
        here = f"{place}.doses[{number}]"
        if dose.to not in observed:
            yield _suspect(f"{here}: nothing observed depends on '{dose.to}', so this dose has no effect.")
        if dose.every and isinstance(dose.duration, float) and dose.duration > dose.every:
            yield _suspect(f"{here}: the infusions overlap, because duration is longer than every.")
        if dose.uses and dose.round_to is not None and not arm.awaits_rows:
            yield from _rounded_away(dose, arm, here)
        if dose.steady_state is not True:
            continue
        earlier = [other for other in arm.doses if other.time < dose.time]
        if any(other.time > dose.time - (dose.every or 0) or other.to != dose.to for other in earlier):
            effect = "a steady-state dose replaces all earlier doses; it does not add to them"
            yield _suspect(f"{here}: {effect}.")
        if not earlier and min(times) < dose.time:
            effect = f"the steady state starts at {dose.time:g}, so earlier samples see no drug"
            yield _suspect(f"{here}: {effect}.")
    # A sample at the time of a steady-state dose shows the trough, so drug counts as present before it.
    drug_from = [dose.time - 1 if dose.steady_state else dose.time for dose in arm.doses]
    if drug_from and max(times) <= min(drug_from):
        yield _suspect(f"{place}.samples: every sample is taken before the first dose.")


def _rounded_away(dose: Dose, arm: Arm, place: str) -> Iterator[WarningText]:
    joint = arm.joint_covariates
    values = joint.values(probed_subjects(joint), dose.time)
    gets_nothing = dose.rounds_to_zero(values)
    if np.any(gets_nothing):
        subject = whose(dose.uses, values, gets_nothing)
        yield _suspect(
            f"{place}: the amount is rounded to 0{subject}. Bound it with max(), or lower round_to."
        )


def _covariate_warnings(arm: Arm, study: "Study", place: str) -> Iterator[WarningText]:
    if isinstance(arm.population, ReadPopulation):
        yield from arm.population.rows.warnings
    if not arm.covariates:
        return
    used = {*study.model.covariate_names, *arm.dose_covariates, *derived_covariates(study)}
    used.update(names_used(arm.population.where) if arm.population else ())
    used.update(*arm.joint_covariates.uses.values())
    for name in arm.covariates:
        in_generator = study.generator is not None and study.generator.uses_covariate(name)
        if name not in used and not in_generator:
            yield _suspect(f"{place}.covariates.{name}: no equation uses this covariate.")
    for name, spread in arm.distributions.items():
        if isinstance(spread, CovariateDistribution) and (spread.cv or 0.0) > _LARGEST_USUAL_CV:
            advice = f"For {spread.cv:g}%, write cv = {(spread.cv or 0.0) / 100:g}."
            yield _suspect(f"{place}.covariates.{name}: cv = {spread.cv:g} looks like a percentage. {advice}")
        if not isinstance(spread, CovariateDistribution) or spread.distribution != "normal":
            continue
        if spread.range is not None and spread.range[0] >= 0:
            continue
        cv = spread.cv or 0.0
        if spread.sd and not isinstance(spread.mean, str) and spread.mean > 0:
            cv = spread.sd / spread.mean
        if 1 / 3 < cv < 1:
            yield _suspect(
                f"{place}.covariates.{name}: with this mean and sd some subjects have a negative value. "
                'If it must be positive, add distribution = "lognormal".'
            )
