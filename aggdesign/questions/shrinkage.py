"""How well will one patient's own parameters be known?

The Bayesian information tells that for normal errors (Combes et al. 2013). A response or an event says very
different amounts about different subjects, so for any other model, simulated subjects' modes are found.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.checks.time_scale import curve_warnings
from aggdesign.assess.schedule import times_of
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.information.linearised import can_be_linearised
from aggdesign.likelihood.moments.stated_sd import only_in_sds
from aggdesign.population.arguments import ArgumentSolver
from aggdesign.population.population import Population
from aggdesign.population.strata import Strata
from aggdesign.questions.answer import Answer
from aggdesign.questions.one_patient import BestSamples, posterior_covariance
from aggdesign.study import Arm, Model, Study
from aggdesign.study.repeats import refuse_repeats
from aggdesign.study.settings.questions import ShrinkageQuestion
from aggdesign.study.time_text import time_texts

_ESTIMATOR = (
    "These figures are for empirical Bayes (MAP) estimates with the population's values known, from the "
    "Bayesian information of method fo."
)
_SIMULATED = (
    "These figures are for empirical Bayes (MAP) estimates with the population's values known, from "
    "{subjects:,} simulated subjects an arm. Their Monte Carlo SD is at most {error:.1f} percentage points."
)
_SCRAMBLES = 4
_MOST_SUBJECTS = 1024  # of one arm in each scramble
_FEWEST_SUBJECTS = 128
_SUBJECTS_IN_ALL = 4096  # of all arms, within those limits


class _Shrinkages(NamedTuple):
    """On the variance scale, as fractions, (arms, effects), and a sentence on where they come from."""

    by_arm: Floats
    source: str


def shrinkage(study: Study, question: ShrinkageQuestion, seed: int) -> Answer:
    """The expected shrinkage of each random effect and, if asked, the best samples for one patient.

    Shrinkage is the share of a random effect's variance that is left once the patient's samples are known.
    It is a fraction in the JSON, and in percent in the tables.
    """
    population = population_of(study)
    names = _effect_names(population)
    if not names:
        cause = "No parameter varies between subjects, so nothing shrinks"
        raise InputError(cause, "Give one an iiv_var", "model.parameters")
    if question.best:
        _check_search(study)
    varies = population.omega(population.theta).diagonal() > 0
    if not varies.any():
        raise InputError("Every variance is 0, so nothing shrinks", "Give one a value", "model.parameters")
    by_arm, source = _shrinkages(study, population, study.arms, seed)
    overall = np.average(by_arm, axis=0, weights=[arm.subjects for arm in study.arms])
    most = int(np.where(varies, overall, -1).argmax())

    sentences = [f"The most shrinkage is in {names[most]}: {overall[most]:.1%} of its variance."]
    tables = [_shrinkage_table(study, names, overall, by_arm)]
    numbers: dict[str, object] = {
        "scale": "variance",
        "shrinkage": dict(zip(names, overall, strict=True)),
        "arms": [dict(zip(names, row, strict=True)) for row in by_arm],
    }
    warnings = [*study.warnings, *curve_warnings(study, population, population.theta)]
    if question.best:
        effects = _effects_of_interest(population, varies, question)
        search = BestSamples(study, population, seed)
        best_arms = search.arms(question.best, effects)
        by_best_arm = _shrinkages(study, population, best_arms, seed).by_arm
        first = best_arms[0]
        samples = "; ".join(
            f"{output} at {_samples_in_words(first, output)}" for output in first.sample_times
        )
        sentences.append(f"In one patient of {study.arm_names[0]} it is best to sample {samples}.")
        if any(sample.fixed for arm in study.arms for sample in arm.plan):
            sentences.append("That includes the fixed samples, which stay and are not counted.")
        tables.append(_best_table(study, names, best_arms, by_best_arm))
        numbers["best"] = [
            {"samples": arm.sample_times, "shrinkage": dict(zip(names, row, strict=True))}
            for arm, row in zip(best_arms, by_best_arm, strict=True)
        ]
        warnings += search.warnings()
        if is_simulated(study.model):
            text = "The best samples are those for the typical patient. Their shrinkage is that of all."
            warnings.append(WarningText(WarningKind.APPROXIMATION, text))
    if study.generator is not None:
        text = "Shrinkage is worked out as if the model were true; the generator is not used."
        warnings.append(WarningText(WarningKind.UNUSED_SETTING, text))
    return Answer(
        command="shrinkage",
        sentence=" ".join([*sentences, source]),
        numbers=numbers,
        shown=tuple(tables),
        study=study,
        seed=seed,
        warnings=tuple(warnings),
    )


def _samples_in_words(arm: Arm, output: str) -> str:
    """One output's times, or the intervals over which it is collected."""
    intervals = sorted((start, end) for (name, end), start in arm.collections.items() if name == output)
    return ", ".join(" to ".join(time_texts(ends)) for ends in intervals) or times_of(
        arm.sample_times[output]
    )


def _effect_names(population: Population) -> list[str]:
    """Each random effect by the name of its variance, and by its occasion if it has one."""
    names = []
    for effect in population.signature.inputs[: population.effects]:
        if effect.occasion is None:
            names.append(f"iiv_var.{effect.name}")
        else:
            names.append(f"iov_var.{effect.name}.{effect.occasion + 1}")
    return names


def is_simulated(model: Model) -> bool:
    """Whether the shrinkage of this model is that of simulated subjects."""
    varying = {name for name, of_it in model.parameters.items() if of_it.iiv or of_it.iov}
    return not all(map(can_be_linearised, model.outputs.values())) or bool(varying & only_in_sds(model))


def _check_search(study: Study) -> None:
    """The search for the best samples adds up what single samples tell, which events do not allow."""
    for name, output in study.model.outputs.items():
        if output.form.is_followed:
            cause = f"The best samples for one patient cannot be found with the events of {name}"
            raise InputError(cause, "Leave out best, and compare the shrinkage of schedules as arms", "best")


def _shrinkages(study: Study, population: Population, arms: Sequence[Arm], seed: int) -> _Shrinkages:
    """An effect that does not vary has 1."""
    if is_simulated(study.model):
        return _simulated(study.unchecked(arms=tuple(arms), generator=None), population, seed)
    return _Shrinkages(_linearised(population, arms), _ESTIMATOR)


def _simulated(study: Study, population: Population, seed: int) -> _Shrinkages:
    """One less the variance of the modes, over that of the random effects, as a fit would show it."""
    arms = len(study.arms)
    count = min(max(_SUBJECTS_IN_ALL >> (arms - 1).bit_length(), _FEWEST_SUBJECTS), _MOST_SUBJECTS)
    simulator = TrialSimulator(study)
    variances = population.omega(population.theta).diagonal()
    explained = []
    for scramble in range(_SCRAMBLES):
        trial = simulator.quasi([count] * arms, seed, scramble)
        objective = ConditionalObjective(population, [trial], needs_gradient=False)
        modes = objective.best_modes(population.theta)
        is_found = np.isfinite(modes.inner) & ~np.isnan(trial.values).all(axis=1)
        of_arms = zip(np.split(modes.etas, arms), np.split(is_found, arms), strict=True)
        explained.append([etas[found].var(axis=0) for etas, found in of_arms])
    shares = np.array(explained) / np.where(variances > 0, variances, np.inf)
    error = 100 * shares.std(axis=0, ddof=1).max() / _SCRAMBLES**0.5
    source = _SIMULATED.format(subjects=_SCRAMBLES * count, error=max(error, 0.1))
    return _Shrinkages(np.maximum(1 - shares.mean(axis=0), 0.0), source)


def _linearised(population: Population, arms: Sequence[Arm]) -> Floats:
    strata = Strata(population, arms)
    rows = np.arange(len(strata.arms))
    typical = population.mu(population.theta)[None].repeat(len(rows), axis=0)
    solution = ArgumentSolver(population, strata.solver).solve(typical, 1, rows)
    covariances = posterior_covariance(population, solution, strata.samples)
    posterior_variances = strata.by_arm(np.einsum("nkk->nk", covariances))
    variances = population.omega(population.theta).diagonal()
    return np.divide(
        posterior_variances, variances, out=np.ones_like(posterior_variances), where=variances > 0
    )


def _effects_of_interest(population: Population, varies: Bools, question: ShrinkageQuestion) -> Ints:
    """The indices of the random effects that the best samples are for."""
    place = "questions.shrinkage.parameters"
    refuse_repeats(question.parameters, place)
    owners = [effect.name for effect in population.signature.inputs[: population.effects]]
    known = list(dict.fromkeys(compress(owners, varies)))
    for name in question.parameters:
        if name not in known:
            cause = f"Shrinkage is that of a parameter with a random effect, and '{name}' is not one"
            raise InputError(cause, suggestion(name, known), place)
    return np.flatnonzero(np.isin(owners, question.parameters or known) & varies)


def _shrinkage_table(study: Study, names: list[str], overall: Floats, by_arm: Floats) -> Table:
    has_several_arms = len(study.arms) > 1
    rows = []
    for name, on_variance_scale, of_arms in zip(names, overall.tolist(), by_arm.T, strict=True):
        on_sd_scale = 1 - (1 - min(on_variance_scale, 1)) ** 0.5
        row = (name, 100 * on_variance_scale, 100 * on_sd_scale)
        rows.append((*row, *(100 * of_arms)) if has_several_arms else row)
    columns: tuple[str, ...] = ("effect", "variance_scale", "sd_scale")
    note = ""
    if has_several_arms:
        columns += tuple(study.arm_names)
        note = "Arms are on the variance scale."
    return Table("parameters", "Expected shrinkage, in percent", columns, rows, note)


def _best_table(study: Study, names: list[str], arms: list[Arm], by_arm: Floats) -> Table:
    rows = [
        (arm_name, output, _samples_in_words(arm, output), *(100 * shrinkages))
        for arm_name, arm, shrinkages in zip(study.arm_names, arms, by_arm, strict=True)
        for output in arm.sample_times
    ]
    title = "The best samples for one patient, with the shrinkage of each variance"
    return Table("best", title, ("arm", "output", "times", *names), rows)
