"""Designs side by side: how efficient each is, and whether the differences exceed Monte Carlo error."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.assess.identity import truth_of
from aggdesign.assess.simulation.empirical import Interval, bootstrap_d, case_weights, d_criterion
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.reference import Reference, reference_values, time_span
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study

CRITERIA = ("D", "rmse")


class Efficiency(NamedTuple):
    """One design against another. Above 1 is better, under either criterion."""

    design: str
    against: str
    source: str
    """"predicted" or "simulated"."""
    criterion: str
    ratio: Interval

    @property
    def differs(self) -> bool | None:
        """Whether the 95% interval excludes 1. None where there is no interval."""
        return bool(self.ratio.low > 1 or self.ratio.high < 1) if np.isfinite(self.ratio.low) else None


class Ranking(NamedTuple):
    """Every design's criterion, from one source, on the same parameters."""

    source: str
    criterion: str
    parameters: tuple[str, ...]
    values: Mapping[str, Interval]
    efficiencies: Mapping[tuple[str, str], Efficiency]
    """For every ordered pair of designs."""

    @property
    def best(self) -> str | None:
        known = {label: one.value for label, one in self.values.items() if np.isfinite(one.value)}
        choose = max if self.criterion == "D" else min
        return choose(known, key=known.__getitem__) if known else None

    def verdict(self) -> str:
        criterion = "D-criterion" if self.criterion == "D" else "relative RMSE"
        if (best := self.best) is None:
            return f"No design has a {self.source} {criterion}."
        sentences = [f"By the {self.source} {criterion}, {best} ranks first."]
        for label in self.values:
            if label == best:
                continue
            pair = self.efficiencies[best, label]
            if pair.differs is None:
                sentences.append(f"It cannot be tested against {label}: the ratio has no interval.")
            else:
                finding = "the two differ" if pair.differs else "no difference is shown"
                sentences.append(f"Its efficiency against {label} is {pair.ratio}: {finding}.")
        return " ".join(sentences)


def check_comparable(studies: Mapping[str, Study]) -> None:
    if len(studies) < 2:
        raise InputError("A comparison needs at least two designs", "Give one study file for each")
    (first, names), *others = ((label, set(population_of(one).names)) for label, one in studies.items())
    for label, theirs in others:
        if theirs != names:
            cause = (
                f"{first} and {label} do not estimate the same parameters: "
                f"{', '.join(sorted(theirs ^ names))}"
            )
            raise InputError(cause, "Compare designs for one model", file=studies[label].source)


def references(
    studies: Mapping[str, Study], method: Method, integration: Integration, jobs: int | None
) -> dict[str, Reference]:
    """Designs for the same model and generator share a reference, from the first one's arms and all spans."""
    found: dict[str, Reference] = {}
    truths = {label: (truth_of(study), study.reference) for label, study in studies.items()}
    for label, study in studies.items():
        alike = [other for other in studies if truths[other] == truths[label]]
        if alike[0] == label:
            spans = np.array([time_span(studies[other]) for other in alike])
            found[label] = reference_values(study, method, integration, jobs, (spans.min(), spans.max()))
        else:
            found[label] = found[alike[0]]
    first = next(iter(studies))
    for label, reference in found.items():
        if truths[label] != truths[first]:
            doubt = (
                f"Its model, generator or reference values differ from those of {first}, so the comparison "
                "is not of the designs alone."
            )
            found[label] = reference._replace(warnings=(*reference.warnings, doubt))
    return found


def rankings(outcomes: Mapping[str, Outcome], source: str, resamples: int, seed: int) -> Iterator[Ranking]:
    """Under each criterion. Replicates with the same number share a random stream, so they are paired."""
    first = next(iter(outcomes.values()))
    for criterion, names in zip(CRITERIA, (_counted_by_all(outcomes), _of_interest(first)), strict=True):
        draws = {
            label: _draws(outcome, criterion, names, resamples, seed, index)
            for index, (label, outcome) in enumerate(outcomes.items())
        }
        ratios = {
            (one, other): (draws[one] / draws[other]) ** (1 if criterion == "D" else -1)
            for one in draws
            for other in draws
        }
        yield Ranking(
            source,
            criterion,
            names,
            {label: Interval.of(values[0], values[1:]) for label, values in draws.items()},
            {
                pair: Efficiency(*pair, source, criterion, Interval.of(values[0], values[1:]))
                for pair, values in ratios.items()
            },
        )


def _counted_by_all(outcomes: Mapping[str, Outcome]) -> tuple[str, ...]:
    """A parameter that a design cannot determine stays in, so that this design gets no criterion."""
    stuck = {
        name
        for one in outcomes.values()
        for name, counted, sd in zip(one.names, one.counted, one.statistics["sd"], strict=True)
        if not counted and np.isfinite(sd)
    }
    return tuple(name for name in next(iter(outcomes.values())).names if name not in stuck)


def _of_interest(outcome: Outcome) -> tuple[str, ...]:
    """The parameters that `[optimize]` names, or else the typical values; those with a relative error."""
    search, population = outcome.study.optimize, population_of(outcome.study)
    chosen = [name for name in (search and search.parameters) or () if name in outcome.names]
    names = chosen or population.names[: population.typical] or population.names
    return tuple(name for name in names if outcome.reference.values[name] != 0)


def _draws(
    outcome: Outcome, criterion: str, names: Sequence[str], resamples: int, seed: int, index: int
) -> Floats:
    """The criterion, followed by draws of it: bootstrap resamples, or normal ones for the formula."""
    chosen = [outcome.names.index(name) for name in names]
    found = {key: values[chosen] for key, values in outcome.statistics.items()}
    if not chosen or not np.isfinite(found["sd"]).all():
        return np.full(1 + resamples, np.nan)
    if outcome.basis == "asymptotic":
        # The parameters' errors are added as if they moved together, which errs on the wide side.
        if criterion == "D":
            value = d_criterion(outcome.covariance[np.ix_(chosen, chosen)][None])[0]
            error = 2 * np.mean(found["sd_mcse"] / found["sd"])
        else:
            value = np.sqrt(np.mean(found["relative_rmse"] ** 2))
            error = np.mean(found["relative_rmse"] * found["relative_rmse_mcse"]) / value**2
        normals = np.random.default_rng([seed, 3, index]).standard_normal(resamples)
        return value * np.exp(error * np.concatenate([[0.0], normals]))
    if criterion == "D":
        return bootstrap_d(outcome.estimates[:, chosen], resamples, seed)
    squares = (outcome.relative_errors[:, chosen] ** 2).mean(axis=1)
    terms = np.column_stack([np.nan_to_num(squares), np.isfinite(squares)])
    sums = np.concatenate([weights @ terms for weights in case_weights(len(terms), resamples, seed)])
    return np.sqrt(sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan))
