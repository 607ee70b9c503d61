"""What decides the standard errors that a trial's fit will report: whom it enrols, and what it estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.progress import with_progress
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.defaults import information_method
from aggdesign.likelihood.information.linearised import linearisation_for, mean_information
from aggdesign.likelihood.method import InformationRequest, Integration, Method
from aggdesign.population.population import Population
from aggdesign.population.strata import Strata
from aggdesign.questions.scaling import ScaledPrecision
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

_SUBJECTS_IN_ALL = 1024
_MOST_IN_AN_ARM = 256
_FEWEST_IN_AN_ARM = 16
_EXACT_DRAWS = 4096
_STEP = 1e-2
"""For differences, as a share of a parameter's size."""


class Ingredients(NamedTuple):
    """The parts of a standard error that do not depend on the arms' sizes.

    Parameters that a generator's data put at a bound are left out, as they count as known.

    Attributes:
        typical: How many of the parameters, the first, are typical values. The others are variances.
        reported: For each arm, the information that a fit credits each of an even sample of its subjects
            with, (subjects, parameters, parameters). Beyond classical models, `expected` stands for them all.
        expected: One subject's first-order block information, (arms, parameters, parameters). Beyond
            classical models, it is the exact one.
        expected_slopes: Its derivative in each parameter, (parameters, arms, parameters, parameters).
        prior: The information in hand, (parameters, parameters). Zero if there is none.
        gradients: Of the log of each quantity's size, (quantities, parameters).
        gradient_slopes: Their derivative in each parameter, (parameters, quantities, parameters).
        warnings: About the sample of subjects.
    """

    typical: int
    reported: Sequence[Floats]
    expected: Floats
    expected_slopes: Floats
    prior: Floats
    gradients: Floats
    gradient_slopes: Floats
    warnings: Warnings = ()


def ingredients_of(
    study: Study, scaled: ScaledPrecision, names: Sequence[str], estimator: Method, seed: int
) -> Ingredients:
    """Those of the named parameters and derived quantities, none of which is 0.

    Args:
        study: A resolved study.
        scaled: Its precision, which gives the values that fits scatter about, and any prior.
        names: The quantities.
        estimator: For a classical model, a conditional method.
        seed: Of the sample of subjects.
    """
    precision = scaled.precision
    population = population_of(study)
    theta = precision.uncertainty.values
    free = np.flatnonzero(~np.isin(population.names, precision.at_bound))
    linear = _Nearby(study, population, theta, names, seed)
    expected, gradients = linear.at(theta)
    steps = _steps(population, theta, expected.sum(axis=0))
    slopes = [linear.slopes(index, steps[index]) for index in free.tolist()]
    expected_slopes, gradient_slopes = map(np.array, zip(*slopes, strict=True))
    warnings: Warnings = ()
    reported = list(expected[:, None])
    if study.model.is_classical:
        reported, warnings = _reported(study, population, theta, estimator, seed)
    prior = np.zeros_like(expected[0]) if precision.prior is None else precision.prior

    def of_free(matrices: Floats) -> Floats:
        return matrices[..., free[:, None], free]

    return Ingredients(
        typical=int((free < population.typical).sum()),
        reported=[of_free(of_arm) for of_arm in reported],
        expected=of_free(expected),
        expected_slopes=of_free(expected_slopes),
        prior=of_free(prior),
        gradients=gradients[:, free],
        gradient_slopes=np.nan_to_num(gradient_slopes[:, :, free]),  # A step may leave a quantity's domain.
        warnings=warnings,
    )


class _Nearby:
    """The information and the quantities' relative gradients near `theta`, on the same strata and draws."""

    def __init__(
        self, study: Study, population: Population, theta: Floats, names: Sequence[str], seed: int
    ) -> None:
        self.study = study
        self.seed = seed
        self.population = population
        self.theta = theta
        self.strata = Strata(population, study.arms)
        derived = [name for name in names if name in study.derived]
        self.rows = [[*population.names, *derived].index(name) for name in names]
        self.quantities = None
        if derived:
            from aggdesign.population.derived import Quantities

            self.quantities = Quantities(study, population, derived, near=theta)

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """`Ingredients.expected` and `Ingredients.gradients` at these values."""
        information = self._first_order(theta) if self.study.model.is_classical else self._exact(theta)
        values = theta
        gradients = np.eye(len(theta))
        if self.quantities is not None:
            derived = self.quantities.at(theta, is_quick=True)
            values = np.concatenate([values, derived.values])
            gradients = np.vstack([gradients, derived.gradients])
        return information, gradients[self.rows] / values[self.rows, None]

    def _first_order(self, theta: Floats) -> Floats:
        strata = self.strata
        request = InformationRequest(self.population, theta, "block", Integration())
        linearisation = linearisation_for(request, interaction=False)
        count = len(strata.arms)
        phi = self.population.mu(theta)[None].repeat(count, axis=0)
        solution = strata.solver.solve(phi, linearisation.order, np.arange(count))
        return strata.by_arm(mean_information(linearisation, solution, strata.samples))

    def _exact(self, theta: Floats) -> Floats:
        request = InformationRequest(self.population, theta, "full", Integration(self.seed, _EXACT_DRAWS))
        by_arm = information_method(self.study.model).information(request, self.study.arms)
        return np.array([of_subject.matrix for of_subject in by_arm])

    def slopes(self, index: int, step: float) -> tuple[Floats, Floats]:
        """Their derivatives in one parameter, by central differences."""
        change = step * np.eye(len(self.theta))[index]
        information_above, gradients_above = self.at(self.theta + change)
        information_below, gradients_below = self.at(self.theta - change)
        width = 2 * step
        return (information_above - information_below) / width, (gradients_above - gradients_below) / width


def _steps(population: Population, theta: Floats, information: Floats) -> Floats:
    """Small against each value, and a fraction's distance from 1. A value of 0 goes by its error."""
    diagonal = information.diagonal()
    sizes = np.where(theta == 0, np.where(diagonal > 0, diagonal, 1.0) ** -0.5, np.abs(theta))
    for index, name in enumerate(population.names[: population.typical]):
        if population.model.parameters[name].link == "logit":
            sizes[index] = min(theta[index], 1 - theta[index])
    return _STEP * sizes


def _reported(
    study: Study, population: Population, theta: Floats, estimator: Method, seed: int
) -> tuple[list[Floats], Warnings]:
    """`Ingredients.reported`: half the curvature of each simulated subject's own objective.

    So it follows the subject's covariates, random effects and samples below a limit, under any generator.
    """
    arms = len(study.arms)
    fair_share = 1 << max(_SUBJECTS_IN_ALL // arms, _FEWEST_IN_AN_ARM).bit_length() - 1
    count = min(fair_share, _MOST_IN_AN_ARM)
    trial = TrialSimulator(study).quasi([count] * arms, seed, 0)
    objective = estimator.objective(population, [_subject(trial, 0)], Integration(seed))
    matrices = np.zeros((arms * count, len(theta), len(theta)))
    failed = 0
    for row in with_progress("Sampling subjects", range(len(matrices))):
        evaluation = objective.with_data([_subject(trial, row)])(theta)
        if np.isfinite(evaluation.ofv) and np.isfinite(evaluation.curvature).all():
            matrices[row] = evaluation.curvature / 2
        else:
            failed += 1
    if 2 * failed > len(matrices):
        raise ComputationError(
            f"The likelihood of {estimator.name} is not finite for {failed} of {len(matrices)} simulated "
            "subjects. Simulate one trial and fit it to see why."
        )
    warnings = trial.notes
    if failed:
        text = (
            f"The likelihood of {estimator.name} is not finite for {failed} of {len(matrices)} simulated "
            "subjects. They count as giving no information, though one such subject can make a fit fail."
        )
        warnings += (WarningText(WarningKind.FAILURES, text),)
    return np.split(matrices, arms), warnings


def _subject(trial: IndividualData, row: int) -> IndividualData:
    rows = slice(row, row + 1)
    schedule = trial.schedules[trial.schedule_of[row]]
    lloqs = None if trial.limits is None else trial.limits[rows]
    return IndividualData((schedule,), np.zeros(1, np.int64), trial.values[rows], lloqs)
