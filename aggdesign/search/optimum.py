"""The result of `optimize`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from aggdesign.assess.checks.linearisation_bias import information_warning
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import arm_fields, times_of
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.core.results import Table
from aggdesign.search.algorithms.splitting import Bound
from aggdesign.search.algorithms.support import SupportPoint
from aggdesign.study import Study
from aggdesign.study.time_text import TimeCell


class Contender(NamedTuple):
    """A design under a generator, judged by refitting resampled trials."""

    label: str
    study: Study
    outcome: Outcome | None = None
    """None if the trials could not be fitted."""
    rmse: float = math.nan
    """In percent, over the quantities of interest."""
    quantities: Mapping[str, tuple[float, float, float]] = {}
    """The reference value, relative bias and relative RMSE of each."""
    ambiguous: bool = False


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Precision):
    """The best design found. `study` is a new Study with that design."""

    command: ClassVar[str] = "optimize"

    criterion: str
    measure: tuple[str, float]
    """The criterion's name and value as the field quotes them."""
    efficiency: float
    """Against the starting design: without a prior, the factor by which that needs more subjects."""
    start: Precision | None
    origins: tuple[int, ...]
    """The arm of the starting study that each arm comes from."""
    support: tuple[SupportPoint, ...] = ()
    bound: Bound | None = None
    contenders: tuple[Contender, ...] = ()
    cost: float | None = None
    interrupted: bool = False

    def conclusion(self) -> str:
        arm = self.study.arms[0]
        simple = len(self.study.arms) == len(arm.samples) == 1
        output = next(iter(arm.samples))
        sentences = [
            f"Sample {output} at {times_of(arm.samples[output])}." if simple else "Use the schedule below."
        ]
        if math.isfinite(self.efficiency) and self.contenders and self.criterion == "rmse":
            sentences.append(
                f"By criterion rmse it is {self.efficiency:.3f} times as efficient as the starting design, "
                "which is a ratio of mean squared errors and not of subjects."
            )
        elif math.isfinite(self.efficiency):
            sentences.append(
                f"By criterion {self.criterion} it is {self.efficiency:.3f} times as efficient as the "
                "starting design."
            )
        if self.contenders:
            errors = (
                f"{one.rmse:.3g}% for the {one.label} design"
                for one in self.contenders
                if math.isfinite(one.rmse)
            )
            sentences.append(
                f"For fits by method {self.method}, the relative RMSE, with bias, is "
                f"{', '.join(errors) or 'not known for any design'}."
            )
        else:
            sentences += self._of_precision()
        if self.cost is not None:
            sentences.append(f"It costs {self.cost:g}.")
        if self.bound:
            sentences.append(
                f"Its efficiency is at least {_floored(self.bound.after)}, and was at least "
                f"{_floored(self.bound.before)} before "
                "merging and rounding. That bound holds against any mixture of the "
                f"{self.bound.candidates:,} schedules "
                "that the search tried, with the same doses, limits and number of samples."
            )
        if not self.contenders:  # under a generator, the warnings of the refits say it
            sentences += information_warning(self.method, self.method_biases)
        return " ".join(sentences)

    def fields(self) -> Mapping[str, Any]:
        found = {
            **super().fields(),
            "criterion": self.criterion,
            "criterion_value": self.measure[1],
            "efficiency": self.efficiency,
        }
        found |= {"support": [point._asdict() for point in self.support], "interrupted": self.interrupted}
        found["method_bias"] = {bias.name: bias.error for bias in self.method_biases}
        if self.start:
            found["start"] = {key: self.start.fields()[key] for key in ("parameters", "log_det", "arms")}
        if self.bound:
            found |= {"efficiency_bound": self.bound.before, "efficiency_bound_rounded": self.bound.after}
        if self.contenders:
            found["designs"] = [_contender_fields(one) for one in self.contenders]
            for name, entry in found["parameters"].items():
                entry |= found["designs"][-1]["parameters"].get(name, {})
        return found | ({} if self.cost is None else {"cost": self.cost})

    def tables(self) -> Sequence[Table]:
        schedule, parameters, correlations = super().tables()
        before = (
            self.start.uncertainty.relative_errors.tolist() if self.start else [None] * len(parameters.rows)
        )
        rows = [(*row, start) for row, start in zip(parameters.rows, before, strict=True)]
        note = parameters.note + ("" if self.criterion == "D" else " The {} is {:.5g}.".format(*self.measure))
        tables = [
            schedule,
            Table("parameters", parameters.title, (*parameters.columns, "rse_at_start"), rows, note),
            correlations,
        ]
        if self.contenders:
            designs = [
                (
                    x.label,
                    " | ".join(times_of(times) for arm in x.study.arms for times in arm.samples.values()),
                    x.rmse,
                )
                for x in self.contenders
            ]
            each = [
                (name, x.label, *x.quantities[name])
                for name in self.contenders[-1].quantities
                for x in self.contenders
                if x.quantities
            ]
            note = "The two-step design fits the model once and is then D-optimal as if that fit were true."
            tables[1:1] = [
                Table(
                    "designs",
                    "Designs under the generator",
                    ("design", "times", "relative_rmse"),
                    designs,
                    note,
                ),
                Table(
                    "errors",
                    "Bias and RMSE in percent, from refits of resampled trials",
                    ("quantity", "design", "reference", "relative_bias", "relative_rmse"),
                    each,
                ),
            ]
        if self.support:
            points = [
                (x.arm, x.output, TimeCell(x.time), x.replicates, 100 * x.if_dropped, 100 * x.if_merged)
                for x in self.support
            ]
            note = (
                "Efficiency lost, in percent, if a point's samples are dropped or moved to a "
                "neighbouring point."
            )
            if any(point.if_merged < -1e-6 for point in self.support) and self.study.optimize.min_gap:
                note += " A merger may gain, since it takes no account of min_gap."
            if any(point.if_dropped == 1 for point in self.support):
                note += " At 100, some parameter can no longer be estimated."
            tables.append(
                Table(
                    "support",
                    "Support points",
                    ("arm", "output", "time", "replicates", "lost_if_dropped", "lost_if_merged"),
                    points,
                    note,
                )
            )
        return tables


def _floored(bound: float) -> str:
    return f"{math.floor(1e4 * bound) / 1e4:.4f}"


def _contender_fields(one: Contender) -> dict[str, Any]:
    keys = ("reference", "mean", "bias", "sd", "rmse")
    names = one.outcome.names if one.outcome else ()
    return {
        "label": one.label,
        "arms": arm_fields(one.study),
        "relative_rmse": one.rmse,
        "quantities": {
            name: dict(zip(("reference", "relative_bias", "relative_rmse"), row, strict=True))
            for name, row in one.quantities.items()
        },
        "parameters": {
            name: {key: one.outcome.statistics[key][k] for key in keys}
            for k, name in enumerate(names)
            if one.outcome
        },
    }
