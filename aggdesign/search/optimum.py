"""The result of `optimize`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import arm_fields, times_of
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.uncertain.spread import exactness_sentence
from aggdesign.core.results import Table
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.search.algorithms.splitting import EfficiencyBound
from aggdesign.search.algorithms.support import SupportPoint
from aggdesign.search.criteria.registry import criterion_named
from aggdesign.study import Arm, Study
from aggdesign.study.ranges import shifted
from aggdesign.study.time_text import TimeCell

MISLEADING_FORMULA = 1.5
"""The ratio of a resampled RMSE to the search's own, above which the search may have been misled."""
_MOST_VISITS_IN_WORDS = 8
_START_KEYS = ("parameters", "derived", "log_det", "arms")
_QUANTITY_KEYS = ("reference", "relative_bias", "relative_rmse")
_STATISTICS = ("reference", "mean", "bias", "sd", "rmse")


class Section(Protocol):
    """What a kind of search adds to its result."""

    def fields(self) -> Any:
        """The value of its key in the JSON."""

    def findings(self) -> Sequence[str]:
        """Its sentences of the conclusion."""

    def tables(self) -> Sequence[Table]:
        """Its tables, which follow the schedule."""


class Candidate(NamedTuple):
    """A design under a generator, judged by refitting resampled trials.

    Attributes:
        label: "starting", "two-step" or "one-step". For `protocol`, "optimum" or "schedule".
        study: The study with this design.
        outcome: What `predict` gives for it; None if the trials could not be fitted.
        rmse: The relative RMSE in percent, over the quantities of interest.
        quantities: For each of those its reference value, and its relative bias and RMSE in percent.
        ambiguous: Whether its expected data have a competing minimum that is nearly as good.
        uncertain: The spread of its RMSE over the draws of `[generator.uncertainty]`.
    """

    label: str
    study: Study
    outcome: Outcome | None = None
    rmse: float = math.nan
    quantities: Mapping[str, tuple[float, float, float]] = {}
    ambiguous: bool = False
    uncertain: Section | None = None

    def fields(self) -> dict[str, Any]:
        """Its entry under the JSON key `designs`."""
        quantities = {
            name: dict(zip(_QUANTITY_KEYS, row, strict=True)) for name, row in self.quantities.items()
        }
        fields = {
            "label": self.label,
            "arms": arm_fields(self.study),
            "relative_rmse": self.rmse,
            "quantities": quantities,
            "parameters": _statistics_of(self.outcome) if self.outcome else {},
        }
        if self.outcome and self.outcome.derived:
            fields["derived"] = _statistics_of(self.outcome.derived)
        if self.uncertain:
            fields["uncertain"] = self.uncertain.fields()
        return fields


def _statistics_of(outcome: Outcome) -> dict[str, dict[str, float]]:
    return {
        name: {key: outcome.statistics[key][index] for key in _STATISTICS}
        for index, name in enumerate(outcome.names)
    }


def add_design_fields(fields: dict[str, Any], candidates: Sequence[Candidate]) -> None:
    """Add `designs` to the keys of `evaluate`, and to each quantity its errors in the last of them."""
    fields["designs"] = [candidate.fields() for candidate in candidates]
    for key in ("parameters", "derived"):
        resampled = fields["designs"][-1].get(key, {})
        for name, entry in fields.get(key, {}).items():
            entry.update(resampled.get(name, {}))


def bias_table(candidates: Sequence[Candidate]) -> Table:
    """The table "errors", with a row for each quantity of interest in each design."""
    rows = [
        (name, candidate.label, *candidate.quantities[name])
        for name in candidates[-1].quantities
        for candidate in candidates
        if candidate.quantities
    ]
    basis = "if the generator is exact" if candidates[-1].uncertain else "from refits of resampled trials"
    title = f"Bias and RMSE in percent, {basis}"
    return Table("errors", title, ("quantity", "design", *_QUANTITY_KEYS), rows)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Precision):
    """The best design found, with all that `evaluate` says of it. `study` is a new Study with that design.

    Attributes:
        criterion: The name of the criterion that was optimised.
        measure: The name of the scale on which the field quotes that criterion, and the value on it.
        efficiency: Against the starting design: without a prior, the factor by which that needs more
            subjects. For `rmse` under a generator, a ratio of mean squared errors. NaN if the starting
            design cannot estimate everything. With scenarios, the ratio of their mean or least efficiencies.
        start: What `evaluate` gives for the starting design; None if it could not be evaluated.
        origins: The index of the starting study's arm that each arm comes from.
        support: The distinct sampling times, with what each is worth.
        bound: With `max_arms`, how near the design is to the best mixture of schedules.
        contenders: Under a generator, the starting design, the two-step design and this one, in that order.
        cost: What the design costs, if there is a budget.
        interrupted: Whether Ctrl-C ended the search, so that this is only the best design so far.
        is_unchangeable: Whether the study left the search nothing to change.
        uncertain: The spread of the RMSE over the draws of `[generator.uncertainty]`.
        scenarios: How the design fares under each of `optimize.scenarios`, after the study's own.
    """

    command: ClassVar[str] = "optimize"

    criterion: str
    measure: tuple[str, float]
    efficiency: float
    start: Precision | None
    origins: tuple[int, ...]
    support: tuple[SupportPoint, ...] = ()
    bound: EfficiencyBound | None = None
    contenders: tuple[Candidate, ...] = ()
    cost: float | None = None
    interrupted: bool = False
    is_unchangeable: bool = False
    uncertain: Section | None = None
    scenarios: Section | None = None

    def _sections(self) -> dict[str, Section]:
        """Those that it has, by their keys in the JSON."""
        sections = {"scenarios": self.scenarios, "uncertain": self.uncertain}
        return {key: section for key, section in sections.items() if section is not None}

    def _findings(self) -> list[str]:
        """When to sample, what that gains, and how precise the estimates will be."""
        sentences = [self._advice()]
        is_said_by_spread = self.uncertain and not self.scenarios
        if math.isfinite(self.efficiency) and not (self.is_unchangeable or is_said_by_spread):
            sentences.append(self._efficiency_sentence())
        for section in self._sections().values():
            sentences += section.findings()
        if self.contenders:
            sentences.append(self._rmse_sentence())
        else:
            sentences += self._of_precision()
        if self.study.generator is not None:
            sentences.append(exactness_sentence(self.study, self.uncertain))
        if self.cost is not None:
            sentences.append(f"It costs {self.cost:g}.")
        if self.bound:
            sentences.append(_bound_sentence(self.bound))
        if not self.contenders:  # under a generator, the warnings of the refits say it
            sentences += self.bias_warnings()
        return sentences

    def _advice(self) -> str:
        arms = self.study.arms
        if self.is_unchangeable:
            return "Every sample is fixed and [optimize] frees nothing else, so the design stays as it is."
        if len(arms) > 1 or len(arms[0].sample_times) > 1 or len(arms[0].visits) > _MOST_VISITS_IN_WORDS:
            return "Use the schedule below."
        [(output, times)] = arms[0].sample_times.items()
        if arms[0].collections:
            return "Use the schedule below."
        if arms[0].visits:
            return f"Sample {output} by visit, counting from the start of each. {_by_visit(arms[0])}."
        return f"Sample {output} at {times_of(times)}."

    def _efficiency_sentence(self) -> str:
        ratio = f"{self.efficiency:.3f} times as efficient as the starting design"
        is_by_errors = bool(self.contenders) and getattr(self.scenarios, "is_by_errors", True)
        if is_by_errors and criterion_named(self.criterion).includes_bias:
            ratio += ", which is a ratio of mean squared errors and not of subjects"
        over = ""
        if self.scenarios:
            is_worst = self.study.optimize.over_scenarios == "worst"
            over = ", in the worst scenario of each," if is_worst else ", on average over the scenarios,"
        return f"By criterion {self.criterion}{over} it is {ratio}."

    def _rmse_sentence(self) -> str:
        known = [
            f"{candidate.rmse:.3g}% for the {candidate.label} design"
            for candidate in self.contenders
            if math.isfinite(candidate.rmse)
        ]
        figures = ", ".join(known) or "not known for any design"
        if self.uncertain:
            return f"With the generator as stated and fits by method {self.method}, the RMSE is {figures}."
        return f"For fits by method {self.method}, the relative RMSE, with bias, is {figures}."

    def fields(self) -> Mapping[str, Any]:
        """The keys of `evaluate`, and those of the search."""
        _, criterion_value = self.measure
        fields = {
            **super().fields(),
            "criterion": self.criterion,
            "criterion_value": criterion_value,
            "efficiency": self.efficiency,
            "support": [point._asdict() for point in self.support],
            "interrupted": self.interrupted,
            "method_bias": {bias.name: bias.error for bias in self.method_biases},
        }
        if self.start:
            of_start = self.start.fields()
            fields["start"] = {key: of_start[key] for key in _START_KEYS if key in of_start}
        if self.bound:
            fields["efficiency_bound"] = self.bound.before
            fields["efficiency_bound_rounded"] = self.bound.after
        if self.contenders:
            add_design_fields(fields, self.contenders)
        if self.cost is not None:
            fields["cost"] = self.cost
        return fields | {key: section.fields() for key, section in self._sections().items()}

    def tables(self) -> Sequence[Table]:
        """Those of `evaluate`, with the designs under a generator and the support points."""
        schedule, parameters, *derived, correlations = super().tables()
        tables = [schedule]
        for section in self._sections().values():
            tables += section.tables()
        if self.contenders:
            tables += [self._designs_table(), bias_table(self.contenders)]
        start = self.start
        tables.append(_beside_start(self._with_criterion(parameters), start.uncertainty if start else None))
        tables += [_beside_start(table, start.derived_uncertainty if start else None) for table in derived]
        tables.append(correlations)
        if self.support:
            tables.append(self._support_table())
        return tables

    def _with_criterion(self, parameters: Table) -> Table:
        """The table of parameters, whose note gives the criterion's value where `evaluate` does not."""
        if criterion_named(self.criterion).is_given_by_evaluate:
            return parameters
        label, value = self.measure
        opening = "Over the drawn generators, the" if self.uncertain else "The"
        return replace(parameters, note=f"{parameters.note} {opening} {label} is {value:.5g}.")

    def _designs_table(self) -> Table:
        rows = []
        for candidate in self.contenders:
            schedules = [
                times_of(times) for arm in candidate.study.arms for times in arm.sample_times.values()
            ]
            rows.append((candidate.label, " | ".join(schedules), candidate.rmse))
        note = "The two-step design fits the model once and is then D-optimal as if that fit were true."
        title = "Designs, if the generator is exact" if self.uncertain else "Designs under the generator"
        return Table("designs", title, ("design", "times", "relative_rmse"), rows, note)

    def _support_table(self) -> Table:
        rows = []
        for point in self.support:
            losses = (100 * point.if_dropped, 100 * point.if_merged)
            rows.append((point.arm, point.output, TimeCell(point.time), point.replicates, *losses))
        note = (
            "Efficiency lost, in percent, if a point's samples are dropped or moved to a neighbouring point."
        )
        has_gap = self.study.optimize.min_gap or any(arm.min_gap for arm in self.study.arms)
        if has_gap and any(point.if_merged < -1e-6 for point in self.support):
            note += " A merger may gain, since it takes no account of min_gap."
        if any(point.if_dropped == 1 for point in self.support):
            note += " At 100, some parameter can no longer be estimated."
        columns = ("arm", "output", "time", "replicates", "lost_if_dropped", "lost_if_merged")
        return Table("support", "Support points", columns, rows, note)


def _beside_start(table: Table, start: Uncertainty | None) -> Table:
    """A table of standard errors, with a column for the RSEs of the starting design."""
    at_start = start.relative_errors.tolist() if start else [None] * len(table.rows)
    rows = [(*row, rse) for row, rse in zip(table.rows, at_start, strict=True)]
    return Table(table.name, table.title, (*table.columns, "rse_at_start"), rows, table.note)


def _by_visit(arm: Arm) -> str:
    """As in "Week 4: 0, 0.5; Week 12: 0, 8". The arm's own samples come first."""
    times: dict[int | None, list[float]] = {}
    for sample in arm.plan:
        origin = 0.0 if sample.visit is None else arm.visits[sample.visit].at
        times.setdefault(sample.visit, []).append(shifted(sample.time, -origin))
    parts = []
    for number, of_visit in times.items():
        name = "From time 0" if number is None else arm.visits[number].name or f"Visit {number + 1}"
        parts.append(f"{name}: {times_of(of_visit)}")
    return "; ".join(parts)


def _bound_sentence(bound: EfficiencyBound) -> str:
    return (
        f"Its efficiency is at least {_rounded_down(bound.after)}, and was at least "
        f"{_rounded_down(bound.before)} before merging and rounding. That bound holds against any mixture of "
        f"the {bound.candidates:,} schedules that the search tried, with the same doses, limits and number "
        "of samples."
    )


def _rounded_down(efficiency: float) -> str:
    return f"{math.floor(1e4 * efficiency) / 1e4:.4f}"
