"""What samples tell of one patient's random effects, and the samples that tell the most.

Both come from the Bayesian information (Combes et al. 2013), linearised at the typical subject.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.information.curves import model_grid
from aggdesign.likelihood.information.linearised import can_be_linearised
from aggdesign.likelihood.method import Integration
from aggdesign.observation.densities import densities
from aggdesign.observation.model import observation_model
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, further_of
from aggdesign.population.draws import matrix_root
from aggdesign.population.population import Population
from aggdesign.population.samples import Samples
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.criteria.d import D
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.region import Range, hull, union
from aggdesign.study import Arm, Optimize, Study
from aggdesign.study.settings.sample_limits import SampleLimits

_LIMITS = ("times", "allowed_times", "avoid_times", "avoid_every", "min_gap", "same_times")
"""The keys of [optimize] that one patient's samples keep to."""
_SINGULAR_CORRELATION = 1e-10


def posterior_covariance(population: Population, solution: Floats, samples: Samples) -> Floats:
    """The covariance (Fᵀ R⁻¹ F + Ω⁻¹)⁻¹ of a patient's random effects, given their samples.

    F holds the predictions' sensitivities to the random effects, and R is the covariance of the residual
    errors. It is worked out through a root of Ω, which may then be singular. A sample tells nothing if its
    prediction is at or beyond a limit of quantification, or has no residual variance. Where an error is not
    normal, Fisher's information takes the place of Fᵀ R⁻¹ F.

    Args:
        population: At its own values.
        solution: The typical subject's arguments and then their sensitivities, random effects first,
            (schedules, samples, arguments, components).
        samples: The outputs and times of each schedule.

    Returns:
        (schedules, effects, effects).
    """
    theta = population.theta
    predictions = solution[:, :, PREDICTION, 0]
    sensitivities = solution[:, :, PREDICTION, 1 : 1 + population.effects]
    observation = observation_model(population, theta)
    variance = observation.variances(predictions, samples.outputs, further_of(solution[..., 0]))
    lloq = population.limits[samples.outputs]
    uloq = population.error_table.upper_limits[samples.outputs]
    is_padding = samples.outputs < 0
    is_informative = ~(
        is_padding | (variance < LEAST_VARIANCE) | (predictions <= lloq) | (predictions >= uloq)
    )
    is_normal = np.array(list(map(can_be_linearised, population.model.outputs.values())))[samples.outputs]
    sds = np.sqrt(np.where(is_informative & is_normal, variance, np.inf))
    root = matrix_root(population.omega(theta))
    slopes = sensitivities @ root / sds[:, :, None]
    weighted = slopes
    if population.autocorrelated:
        correlation = observation.correlation(samples, is_informative).matrix
        are_informative = is_informative[:, None] & is_informative[:, :, None]
        weighted = (
            np.linalg.pinv(correlation * are_informative, _SINGULAR_CORRELATION, hermitian=True) @ slopes
        )
    information = np.eye(len(root)) + slopes.swapaxes(1, 2) @ weighted
    if (is_other := is_informative & ~is_normal).any():
        information += root.T @ _fisher_information(population, solution, samples.outputs, is_other) @ root
    return root @ np.linalg.inv(information) @ root.T


def _fisher_information(population: Population, solution: Floats, outputs: Ints, chosen: Bools) -> Floats:
    """What the chosen samples of each schedule tell of the random effects, (schedules, effects, effects)."""
    observation = observation_model(population, population.theta)
    arguments = solution[chosen][..., 0]
    outputs = outputs[chosen]
    at_median = np.zeros(len(outputs))  # The weights are the same for any observation that is possible.
    observed = observation.draw(arguments[:, PREDICTION], at_median, outputs, further_of(arguments))
    weights = densities(observation, observed, np.zeros_like(outputs), outputs, arguments, 2).weights
    slopes = solution[chosen][..., 1 : 1 + population.effects]
    information = np.zeros((*chosen.shape, population.effects, population.effects))
    information[chosen] = slopes.swapaxes(1, 2) @ weights @ slopes
    return information.sum(axis=1)


class _PosteriorScorer(Scorer):
    """Scores one arm's schedule by -ln det of the posterior covariance of some random effects, per effect."""

    def __init__(self, population: Population, arm: Arm, stretches: list[Range], effects: Ints) -> None:
        self.population = population
        self.effects = effects
        typical = population.mu(population.theta)[None]

        def solve(solver: Solver, phi: Floats, order: int) -> Floats:
            return ArgumentSolver(population, solver).solve(phi, order, strict=False)

        self.grid, solution = model_grid(
            population, population.theta, [arm], typical, hull(stretches), 1, stretches=stretches, solve=solve
        )
        outputs, nodes, self.arguments, _ = solution[0, 0].shape
        self.solution_on_grid = np.ascontiguousarray(solution[0, 0]).reshape(outputs, nodes, -1)

    def score(self, design: Design) -> float:
        """The design has one group."""
        return float(self.score_times(design, [design[0].times]))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """Interpolates the typical subject's solution."""
        [group] = design
        [block] = times
        schedules = block.reshape(-1, block.shape[-1])
        solution = self.grid.interpolate(self.solution_on_grid, group.outputs, schedules)
        is_undefined = np.isnan(solution).any(axis=(1, 2))
        solution = solution.reshape(*schedules.shape, self.arguments, -1)
        samples = Samples.at(group.outputs, schedules)
        covariance = posterior_covariance(self.population, np.nan_to_num(solution, neginf=-np.inf), samples)
        _, log_dets = np.linalg.slogdet(covariance[:, self.effects[:, None], self.effects])
        return np.where(is_undefined, -np.inf, -log_dets / len(self.effects)).reshape(block.shape[:-1])


class BestSamples:
    """The search for one patient's best sampling times, within the limits on times. Fixed samples stay."""

    def __init__(self, study: Study, population: Population, seed: int) -> None:
        self.population = population
        limits = {key: getattr(study.optimize, key) for key in _LIMITS if getattr(study.optimize, key)}
        # The scorer is not the problem's, so its method and criterion play no part.
        self.problem = Problem(
            study.unchecked(optimize=Optimize(**limits)), "fo", "block", D.name, Integration(seed)
        )

    def arms(self, count: int, effects: Ints) -> list[Arm]:
        """Each arm with the `count` free samples of each output that tell most about these random effects."""
        return [self._best_arm(group, count, effects) for group in self.problem.start]

    def warnings(self) -> Iterator[WarningText]:
        """Of limits on times that are missing, or that have no meaning for one patient."""
        yield from self.problem.limit_warnings()
        if "arms" in self.problem.settings.same_times and len(self.problem.start) > 1:
            yield WarningText(
                WarningKind.UNUSED_SETTING,
                "optimize.same_times does not tie the arms here: each patient has best samples of their own.",
            )

    def _best_arm(self, group: Group, count: int, effects: Ints) -> Arm:
        """An output that has `count` free samples already keeps the range of each.

        Otherwise its samples may lie in any of its ranges. One with only fixed samples gets no more.
        """
        all_limits: list[SampleLimits] = []
        regions = {}
        samples = {}
        for output in group.distinct_outputs():
            given = [group.limits[sample] for sample in group.samples_of(output)]
            fixed = [limits for limits in given if limits.fixed]
            free = [limits for limits in given if not limits.fixed]
            ranges = [(limits.low, limits.high) for limits in free]
            regions[output] = union(ranges)
            if free and len(free) != count:
                ranges = [hull(ranges)] * count
            all_limits += fixed
            all_limits += [free[0]._replace(low=low, high=high, key="", visit=None) for low, high in ranges]
            times = [limits.low for limits in fixed] + _spread_over(ranges)
            samples[self.population.outputs[output]] = tuple(times)
        _check_count(group, len(all_limits))
        numbered = [limits._replace(number=number) for number, limits in enumerate(all_limits)]
        one_arm = self.problem.study.unchecked(arms=(group.arm.with_samples(samples).unchecked(times=None),))
        problem = replace(self.problem, study=one_arm, given_limits=[numbered])
        stretches = self.problem.stretches(group.origin)
        searcher = Searcher(problem, by_output=regions)
        scorer = _PosteriorScorer(self.population, group.arm, stretches, effects)
        best = problem.study_with(searcher.best_design(scorer)).arms[0]
        return best.with_samples({name: tuple(sorted(times)) for name, times in best.sample_times.items()})


def _check_count(group: Group, count: int) -> None:
    if count > (group.arm.max_samples or count):
        cause = f"best and max_samples conflict: the patient would give {count} samples, fixed ones included"
        raise InputError(
            cause, "Ask for fewer, or raise max_samples", f"arms[{group.origin + 1}].max_samples"
        )


def _spread_over(ranges: list[Range]) -> list[float]:
    """A starting time in each range, each further through its range than the last."""
    shares = np.linspace(0, 1, len(ranges) + 2)[1:-1].tolist()
    return [low + share * (high - low) for (low, high), share in zip(ranges, shares, strict=True)]
