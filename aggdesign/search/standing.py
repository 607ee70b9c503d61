"""How a design fares under each scenario, and how each scenario's own optimum fares under the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import arm_fields, times_of
from aggdesign.core.presentation import Clauses
from aggdesign.core.results import Cell, Table
from aggdesign.core.warnings import Warnings
from aggdesign.estimate.derived import derived_fields
from aggdesign.search.optimum import Candidate
from aggdesign.study import Study

_KEYS_OF_REFITS = ("relative_rmse", "quantities", "uncertain")
_MOST_IN_WORDS = 4
_MOST_TIMES_SHOWN = 24


class ScenarioResult(NamedTuple):
    """One design under one scenario. An efficiency is 0 for a design that cannot estimate what is asked.

    Attributes:
        name: The scenario's. The study's own is "study".
        truth: What is taken as true, and what is fitted, in words.
        weight: In the mean. NaN where the worst case is what counts.
        precision: What `evaluate` gives for the design under this scenario; None if it fails.
        refits: Under a generator, what refits of resampled trials say of the design.
        criterion_value: The design's by the search's formula, on the scale of the criterion's label.
        efficiency: Against the scenario's own optimum within the same limits. NaN if Ctrl-C ended its search.
        efficiency_at_start: The same of the starting design, which may break the limits.
        optimum: The scenario's study with its own optimum; None if Ctrl-C ended that search.
        efficiencies_of_optimum: Of that optimum under every scenario, in order.
    """

    name: str
    truth: str
    weight: float
    precision: Precision | None
    refits: Candidate | None
    criterion_value: float
    efficiency: float
    efficiency_at_start: float
    optimum: Study | None
    efficiencies_of_optimum: tuple[float, ...]

    @property
    def log_det(self) -> float:
        """Of the design's information under this scenario. NaN if some parameter cannot be estimated."""
        return self.precision.log_det if self.precision else math.nan


@dataclass(frozen=True, eq=False)
class Standing(Sequence[ScenarioResult]):
    """One design under every scenario, the study's own first.

    Attributes:
        results: One for each scenario. Indexing and iterating give these.
        over: "mean" or "worst".
        overall: The weighted geometric mean of the efficiencies, or the least.
        criterion: The name of the criterion that the efficiencies are by.
        is_by_errors: Whether some are ratios of mean squared errors, and not of subjects.
        warnings: Of the design under the scenarios that are not the study's own.
    """

    results: tuple[ScenarioResult, ...]
    over: str
    overall: float
    criterion: str
    is_by_errors: bool
    warnings: Warnings = ()

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    def fields(self) -> list[dict[str, Any]]:
        """The value of the JSON key `scenarios`."""
        return [self._fields_of(result) for result in self.results]

    def _fields_of(self, result: ScenarioResult) -> dict[str, Any]:
        fields: dict[str, Any] = {
            "name": result.name,
            "truth": result.truth,
            "weight": result.weight,
            "log_det": result.log_det,
            "criterion_value": result.criterion_value,
            "efficiency": result.efficiency,
            "efficiency_at_start": result.efficiency_at_start,
            "optimum": None,
        }
        if result.optimum is not None:
            names = [other.name for other in self.results]
            efficiencies = dict(zip(names, result.efficiencies_of_optimum, strict=True))
            fields["optimum"] = {"arms": arm_fields(result.optimum), "efficiencies": efficiencies}
        if result.refits is not None:
            of_refits = result.refits.fields()
            fields |= {key: of_refits[key] for key in _KEYS_OF_REFITS if key in of_refits}
        if result.precision is not None:
            fields["parameters"] = result.precision.uncertainty.fields()["parameters"]
            fields |= derived_fields(result.precision.derived_uncertainty)
        return fields

    def findings(self) -> list[str]:
        """The design's efficiencies, and the worst that designing for the study's own scenario would do."""
        known = [result for result in self.results if math.isfinite(result.efficiency)]
        if not known:
            return []
        if len(known) <= _MOST_IN_WORDS:
            figures = ", ".join(f"{result.efficiency:.1%} for '{result.name}'" for result in known)
        else:
            least = min(known, key=lambda result: result.efficiency)
            figures = f"at least {least.efficiency:.1%}, which is for '{least.name}'"
        sentences = [f"Against each scenario's own optimum, its efficiency is {figures}."]
        if len(known) == len(self.results):
            efficiency, name = min(
                zip(known[0].efficiencies_of_optimum[1:], (one.name for one in known[1:]), strict=True)
            )
            sentences.append(
                f"The optimum for the study alone would be {efficiency:.1%} efficient for '{name}'."
            )
        sentences.append("The other figures are for the study's own scenario.")
        return sentences

    def tables(self) -> list[Table]:
        """The tables "scenarios" and "scenario_optima"."""
        return [self._scenarios_table(), self._optima_table()]

    def _scenarios_table(self) -> Table:
        results = self.results
        columns: dict[str, list[Cell]] = {
            "scenario": [one.name for one in results],
            "taken_as_true": [one.truth for one in results],
            "weight": [one.weight for one in results],
            "log_det": [one.log_det for one in results],
            "efficiency": [one.efficiency for one in results],
        }
        if self.over == "worst":
            del columns["weight"]
        overall = "least" if self.over == "worst" else "weighted geometric mean"
        note = f"Efficiency is by criterion {self.criterion}, against each optimum within the same limits."
        if math.isfinite(self.overall):
            note += f" The {overall} is {self.overall:.4f}."
        if self.is_by_errors:
            note += " Under a generator it is a ratio of mean squared errors, by formula."
        if any(one.refits for one in results):
            columns["relative_rmse"] = [one.refits.rmse if one.refits else None for one in results]
            note += " The relative RMSE is in percent, from refits of resampled trials."
        rows = list(zip(*columns.values(), strict=True))
        return Table("scenarios", "This design under each scenario", tuple(columns), rows, note)

    def _optima_table(self) -> Table:
        results = self.results
        rows = [
            (f"optimum for {one.name}", _schedule(one.optimum), *one.efficiencies_of_optimum)
            for one in results
            if one.optimum is not None
        ]
        rows.append(("starting design", "", *(one.efficiency_at_start for one in results)))
        rows.append(("this design", "", *(one.efficiency for one in results)))
        note = "Each column takes one scenario as true. At 0, a design cannot estimate all that is asked."
        if any(one.efficiency_at_start > 1 for one in results):
            note += " The starting design passes 1 where it breaks the limits."
        columns = ("design", "times", *(f"under {one.name}" for one in results))
        return Table("scenario_optima", "Efficiency of each design under each scenario", columns, rows, note)


def _schedule(study: Study) -> str:
    """The times of each arm and output, unless they are too many to read. The JSON has the whole design."""
    series = [times for arm in study.arms for times in arm.sample_times.values()]
    count = sum(map(len, series))
    return Clauses("; ".join(map(times_of, series))) if count <= _MOST_TIMES_SHOWN else f"{count} samples"
