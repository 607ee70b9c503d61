"""How well will one patient's own parameters be known? From the Bayesian information (Combes et al. 2013)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from aggdesign.assess.checks.time_scale import curve_warnings
from aggdesign.assess.schedule import times_of
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.core.results import Table
from aggdesign.likelihood.information.curves import model_grid
from aggdesign.likelihood.method import Integration
from aggdesign.observation.residual import Samples, autocorrelation, residual_at
from aggdesign.population.draws import matrix_root
from aggdesign.population.population import Population
from aggdesign.population.strata import Strata
from aggdesign.questions.answer import Answer
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Design, Group, Scorer
from aggdesign.search.variables.region import union
from aggdesign.search.variables.time_space import ranges_of
from aggdesign.study import Arm, Optimize, Study
from aggdesign.study.repeats import refuse_repeats
from aggdesign.study.settings.questions import ShrinkageQuestion

_LIMITS = ("allowed_times", "avoid_times", "avoid_every", "min_gap", "same_times")
"""The keys of [optimize], besides `times`, that one patient's samples keep to."""


def posterior(population: Population, jets: Floats, samples: Samples) -> Floats:
    """The covariance of a patient's random effects given each row's samples, linearised at the typical
    subject.
    """
    theta, predictions = population.theta, jets[:, :, 0]
    variance = residual_at(population, theta, predictions[None], samples.outputs).variance[0]
    seen = (
        (samples.outputs >= 0)
        & ~(variance < LEAST_VARIANCE)
        & ~(predictions <= population.limits[samples.outputs])
    )
    root = matrix_root(population.omega(theta))
    slopes = (
        jets[:, :, 1 : 1 + population.effects] @ root / np.sqrt(np.where(seen, variance, np.inf))[:, :, None]
    )
    weighted = slopes
    if population.autocorrelated:
        correlation = autocorrelation(
            samples.times, samples.series, population.errors(theta)[samples.outputs, 3] * seen
        )[0]
        weighted = (
            np.linalg.pinv(correlation * (seen[:, None] & seen[:, :, None]), 1e-10, hermitian=True) @ slopes
        )
    return root @ np.linalg.inv(np.eye(len(root)) + slopes.swapaxes(1, 2) @ weighted) @ root.T


class _OnePatient(Scorer):
    def __init__(self, population: Population, arm: Arm, span: tuple[float, float], chosen: Ints) -> None:
        self.population, self.chosen = population, chosen
        self.grid, jets = model_grid(
            population, population.theta, [arm], population.mu(population.theta)[None], span, 1
        )
        self.values = np.ascontiguousarray(jets[0, 0])

    def score(self, design: Design) -> float:
        return float(self.score_times(design, [design[0].times]))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        outputs, flat = design[0].outputs, times[0].reshape(-1, times[0].shape[-1])
        jets = self.grid.interpolate(self.values, outputs, flat)
        left = posterior(self.population, np.nan_to_num(jets, neginf=-np.inf), Samples.at(outputs, flat))[
            :, self.chosen[:, None], self.chosen
        ]
        return np.where(
            np.isnan(jets).any(axis=(1, 2)), -np.inf, -np.linalg.slogdet(left)[1] / len(self.chosen)
        ).reshape(times[0].shape[:-1])


def _shrinkages(population: Population, arms: Sequence[Arm]) -> Floats:
    design = Strata(population, arms)
    rows = np.arange(len(design.arms))
    jets = design.solver.solve(population.mu(population.theta)[None].repeat(len(rows), axis=0), 1, rows)
    variances = population.omega(population.theta).diagonal()
    left = design.by_arm(np.einsum("nkk->nk", posterior(population, jets, design.samples)))
    return np.divide(left, variances, out=np.ones_like(left), where=variances > 0)


def shrinkage(study: Study, question: ShrinkageQuestion, seed: int) -> Answer:
    population = population_of(study)
    inputs = population.signature.inputs[: population.effects]
    names = [
        f"iiv_var.{x.name}" if x.occasion is None else f"iov_var.{x.name}.{x.occasion + 1}" for x in inputs
    ]
    if not names:
        raise InputError(
            "No parameter varies between subjects, so nothing shrinks",
            "Give one an iiv_var",
            "model.parameters",
        )
    each = _shrinkages(population, study.arms)
    overall = np.average(each, axis=0, weights=[arm.subjects for arm in study.arms])
    columns = ("effect", "variance_scale", "sd_scale", *(study.arm_names if len(each) > 1 else ()))
    rows = [
        (name, 100 * x, 100 * (1 - (1 - min(x, 1)) ** 0.5), *(100 * own if len(each) > 1 else ()))
        for name, x, own in zip(names, overall.tolist(), each.T, strict=True)
    ]
    tables = [
        Table(
            "parameters",
            "Expected shrinkage, in percent",
            columns,
            rows,
            "Arms are on the variance scale." * (len(each) > 1),
        )
    ]
    numbers: dict[str, object] = {
        "scale": "variance",
        "shrinkage": dict(zip(names, overall, strict=True)),
        "arms": [dict(zip(names, own, strict=True)) for own in each],
    }
    varies = population.omega(population.theta).diagonal() > 0
    if not varies.any():
        raise InputError("Every variance is 0, so nothing shrinks", "Give one a value", "model.parameters")
    most = int(np.where(varies, overall, -1).argmax())
    sentences = [f"The most shrinkage is in {names[most]}: {overall[most]:.1%} of its variance."]
    warnings = [*study.warnings, *curve_warnings(study, population, population.theta)]
    if question.best:
        chosen = _chosen([x.name for x in inputs], varies, question)
        on_times = study.unchecked(optimize=_limits_of(study.optimize, study.optimize.times))
        problem = Problem(on_times, "fo", "block", "D", Integration(seed))
        best = [_best(problem, population, group, question.best, chosen) for group in problem.start]
        found = _shrinkages(population, best)
        numbers["best"] = [
            {"samples": arm.samples, "shrinkage": dict(zip(names, own, strict=True))}
            for arm, own in zip(best, found, strict=True)
        ]
        listing = [
            (label, output, times_of(times), *(100 * own))
            for label, arm, own in zip(study.arm_names, best, found, strict=True)
            for output, times in arm.samples.items()
        ]
        tables.append(
            Table(
                "best",
                "The best samples for one patient, with the shrinkage of each variance",
                ("arm", "output", "times", *names),
                listing,
            )
        )
        samples = "; ".join(f"{output} at {times_of(times)}" for output, times in best[0].samples.items())
        sentences.append(f"In one patient of {study.arm_names[0]} it is best to sample {samples}.")
        warnings += _limit_warnings(problem)
    sentences.append(
        "These figures are for empirical Bayes (MAP) estimates with the population's values known, from "
        "the Bayesian information of method fo."
    )
    if study.generator is not None:
        warnings.append("Shrinkage is worked out as if the model were true; the generator is not used.")
    return Answer(
        command="shrinkage",
        sentence=" ".join(sentences),
        numbers=numbers,
        shown=tuple(tables),
        study=study,
        seed=seed,
        warnings=tuple(warnings),
    )


def _chosen(owners: list[str], varies: Bools, question: ShrinkageQuestion) -> Ints:
    """The random effects that the best samples are for. `owners` names the parameter of each."""
    place = "questions.shrinkage.parameters"
    refuse_repeats(question.parameters, place)
    known = list(dict.fromkeys(compress(owners, varies)))
    for name in question.parameters:
        if name not in known:
            raise InputError(f"'{name}' has no random effect", suggestion(name, known), place)
    return np.flatnonzero(np.isin(owners, question.parameters or known) & varies)


def _limits_of(settings: Optimize, times: Sequence[tuple[float, float]] | None) -> Optimize:
    """These ranges with the other limits on times, and nothing else that [optimize] may free."""
    return Optimize(times=times, **{key: getattr(settings, key) for key in _LIMITS if getattr(settings, key)})


def _limit_warnings(problem: Problem) -> Iterator[str]:
    settings = problem.study.optimize
    if not (settings.times or settings.allowed_times):
        yield problem.free_times_warning()
    if "arms" in settings.same_times and len(problem.start) > 1:
        yield "optimize.same_times does not tie the arms here: each patient has best samples of their own."


def _best(problem: Problem, population: Population, group: Group, count: int, chosen: Ints) -> Arm:
    """The group's arm with the best `count` samples of each output, within the limits of [optimize].

    An output that has `count` samples already keeps the range of each. Otherwise its samples may lie in
    any of its ranges.
    """
    settings = problem.study.optimize
    given = ranges_of(group, settings) if settings.times else [problem.span] * len(group.times)
    ranges: list[tuple[float, float]] = []
    regions = {}
    samples = {}
    for output in dict.fromkeys(group.outputs.tolist()):
        own = list(compress(given, group.outputs == output))
        regions[output] = union(own)
        if len(own) != count:
            own = [(min(map(min, own)), max(map(max, own)))] * count
        ranges += own
        shares = np.linspace(0, 1, count + 2)[1:-1].tolist()
        samples[population.outputs[output]] = [
            low + share * (high - low) for (low, high), share in zip(own, shares, strict=True)
        ]
    times = ranges if len(set(ranges)) > 1 else ranges[:1]
    start = group.arm.replace(samples=samples)
    alone = replace(
        problem, study=problem.study.unchecked(arms=(start,), optimize=_limits_of(settings, times))
    )
    searcher = Searcher(alone, by_output=regions)
    scorer = _OnePatient(population, group.arm, alone.span, chosen)
    return alone.study_with(searcher.tidied(scorer, searcher.run(scorer)[0]).design).arms[0]
