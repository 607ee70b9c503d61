"""Designs side by side: how efficient each is, and whether the differences exceed Monte Carlo error."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from aggdesign.assess.criteria import RANKING_CRITERIA, RankingCriterion
from aggdesign.assess.identity import truth_of
from aggdesign.assess.simulation.empirical import Interval
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.reference import Reference, parameter_references, with_derived_references
from aggdesign.assess.truth.rich_design import time_span
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study

_RANDOM_STREAM = 3
"""Sets these draws apart from others that come from the same seed."""


class Efficiency(NamedTuple):
    """One design against another.

    Attributes:
        design: The label of the design that is judged.
        against: The label of the other.
        source: "predicted" or "simulated".
        criterion: "D" or "rmse".
        ratio: With its 95% interval. Above 1, `design` is the better, under either criterion.
    """

    design: str
    against: str
    source: str
    criterion: str
    ratio: Interval

    @property
    def differs(self) -> bool | None:
        """Whether the 95% interval excludes 1. None where there is no interval."""
        if not np.isfinite(self.ratio.low):
            return None
        return bool(self.ratio.low > 1 or self.ratio.high < 1)


class Ranking(NamedTuple):
    """Every design's criterion, from one source, on the same parameters.

    Attributes:
        source: "predicted" or "simulated".
        criterion: "D", for which higher is better, or "rmse", which is in percent and better lower.
        parameters: Those that the criterion is over.
        values: The criterion with its 95% interval, by the label of the design.
        efficiencies: For every ordered pair of labels, the first against the second.
    """

    source: str
    criterion: str
    parameters: tuple[str, ...]
    values: Mapping[str, Interval]
    efficiencies: Mapping[tuple[str, str], Efficiency]

    @property
    def best(self) -> str | None:
        """The label of the design that ranks first. None if no design has a criterion."""
        known = {
            label: interval.value for label, interval in self.values.items() if np.isfinite(interval.value)
        }
        return RANKING_CRITERIA[self.criterion].best(known) if known else None

    def verdict(self) -> str:
        """Which design ranks first, and whether it is shown to differ from each of the others."""
        criterion = RANKING_CRITERIA[self.criterion].label
        best = self.best
        if best is None:
            return f"No design has a {self.source} {criterion}."
        sentences = [f"By the {self.source} {criterion}, {best} ranks first."]
        for label in self.values:
            if label == best:
                continue
            efficiency = self.efficiencies[best, label]
            if efficiency.differs is None:
                sentences.append(f"It cannot be tested against {label}: the ratio has no interval.")
            else:
                finding = "the two differ" if efficiency.differs else "no difference is shown"
                sentences.append(f"Its efficiency against {label} is {efficiency.ratio}: {finding}.")
        return " ".join(sentences)


def check_comparable(studies: Mapping[str, Study]) -> None:
    """Refuse fewer than two designs, or designs that do not estimate the same parameters.

    A derived quantity that the first design ranks by must be defined in all the others.
    """
    if len(studies) < 2:
        raise InputError("A comparison needs at least two designs", "Give one study file for each")
    names = {label: set(population_of(study).names) for label, study in studies.items()}
    first, *others = studies
    for label in others:
        if unshared := names[label] ^ names[first]:
            cause = f"{first} and {label} do not estimate the same parameters: {', '.join(sorted(unshared))}"
            raise InputError(cause, "Compare designs for one model", file=studies[label].source)
        for name in studies[first].optimize.parameters:
            if name in studies[first].derived and name not in studies[label].derived:
                cause = f"The optimize.parameters of {first} rank the designs by {name}, which {label} lacks"
                raise InputError(cause, "Define it in every design", "derived", studies[label].source)


def references(
    studies: Mapping[str, Study], method: Method, integration: Integration, jobs: int | None
) -> dict[str, Reference]:
    """The values that each design's bias is measured against, by its label.

    Designs for the same model and generator share a reference, from the first one's arms and all their spans.
    Derived quantities follow each design's own doses and covariates, so each design has its own of those.
    """
    truths = {label: (truth_of(study), study.reference) for label, study in studies.items()}
    shared: dict[str, Reference] = {}
    by_label: dict[str, Reference] = {}
    for label, study in studies.items():
        alike = [other for other in studies if truths[other] == truths[label]]
        if alike[0] == label:
            spans = np.array([time_span(studies[other]) for other in alike])
            shared[label] = parameter_references(study, method, integration, jobs, (spans.min(), spans.max()))
        try:
            by_label[label] = with_derived_references(shared[alike[0]], study, integration.seed)
        except InputError as error:
            raise error.at(file=study.source) from None

    first = next(iter(studies))
    for label, reference in by_label.items():
        if truths[label] != truths[first]:
            warning = WarningText(
                WarningKind.COMPARISON,
                f"Its model, generator or reference values differ from those of {first}, so the comparison "
                "is not of the designs alone.",
            )
            reference = reference._replace(warnings=(*reference.warnings, warning))
        redefined = _redefined_warning(studies[label], studies[first], first)
        by_label[label] = reference._replace(warnings=(*reference.warnings, *redefined))
    return by_label


def _redefined_warning(study: Study, first: Study, first_label: str) -> Iterator[WarningText]:
    """For derived quantities that share their name with the first design's, and not their definition."""
    if names := [name for name, entry in study.derived.items() if first.derived.get(name, entry) != entry]:
        text = f"It defines {listed(names)} otherwise than {first_label} does, so the figures are not alike."
        yield WarningText(WarningKind.COMPARISON, text, names)


def rankings(outcomes: Mapping[str, Outcome], source: str, resamples: int, seed: int) -> Iterator[Ranking]:
    """The designs ranked by each criterion.

    Replicates with the same number share a random stream, and are resampled together, so they are paired.

    Args:
        outcomes: By the label of the design.
        source: Whether they are "predicted" or "simulated".
        resamples: The draws behind each interval.
        seed: Of those draws.
    """
    for criterion in RANKING_CRITERIA.values():
        names = criterion.parameters(list(outcomes.values()))
        draws = {
            label: _draws(criterion, outcome, names, resamples, seed, number)
            for number, (label, outcome) in enumerate(outcomes.items())
        }
        values = {label: Interval.of_draws(draws[label]) for label in draws}
        efficiencies = {}
        for design, against in product(draws, repeat=2):
            ratio = Interval.of_draws(criterion.efficiency(draws[design], draws[against]))
            efficiencies[design, against] = Efficiency(design, against, source, criterion.name, ratio)
        yield Ranking(source, criterion.name, names, values, efficiencies)


def _draws(
    criterion: RankingCriterion,
    outcome: Outcome,
    names: Sequence[str],
    resamples: int,
    seed: int,
    number: int,
) -> Floats:
    """The criterion, followed by draws of it: bootstrap resamples, or log-normal ones for the formula.

    The design's `number` makes its log-normal draws independent of the other designs'.
    """
    chosen = [outcome.all_names.index(name) for name in names]
    if not chosen or not np.isfinite(outcome.statistic("sd")[chosen]).all():
        return np.full(1 + resamples, np.nan)
    if not outcome.is_from_formula:
        return criterion.bootstrap(outcome, chosen, resamples, seed)
    value, error_of_log = criterion.from_formula(outcome, chosen)
    normals = np.random.default_rng([seed, _RANDOM_STREAM, number]).standard_normal(resamples)
    return value * np.exp(error_of_log * np.concatenate([[0.0], normals]))
