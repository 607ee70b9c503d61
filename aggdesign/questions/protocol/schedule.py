"""The result of `protocol`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.uncertain.spread import Uncertain, exactness_sentence
from aggdesign.assess.visit_wording import asked_of_each, has_assessments, measure_text, recording_sentences
from aggdesign.assess.wording import counted
from aggdesign.core.results import Table
from aggdesign.questions.protocol.rows import ProtocolRow
from aggdesign.search.criteria.registry import criterion_named
from aggdesign.search.optimum import Candidate, Section, add_design_fields, bias_table
from aggdesign.study.clinic.clock import ASSUMED_START_NOTE, Clock
from aggdesign.study.time_text import TimeCell

_ABOVE_ONE = 1.0005
"""An efficiency from which more than 100.0% is printed."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Protocol(Precision):
    """A schedule that a clinic can run, with all that `evaluate` says of it. `study` has its times.

    Attributes:
        rows: Every sample, arm after arm and in order of time.
        criterion: The name of the criterion by which the efficiencies are measured.
        efficiency: Of the planned times, as a fraction of that of the design that `optimize` finds. That
            keeps to the study's limits, but to no grid and no hours, and it may repeat a time.
        efficiency_with_windows: The same, when each subject's samples are spread evenly over the windows.
        contenders: Under a generator, the optimum and then the planned times, judged by resampled trials.
        origins: The index of the given study's arm that each arm comes from.
        uncertain: The spread of the RMSE at the planned times, over the draws of `[generator.uncertainty]`.
        scenarios: How the planned times fare under each of `optimize.scenarios`, after the study's own.
    """

    command: ClassVar[str] = "protocol"

    rows: tuple[ProtocolRow, ...]
    criterion: str
    efficiency: float
    efficiency_with_windows: float
    origins: tuple[int, ...]
    contenders: tuple[Candidate, ...] = ()
    uncertain: Uncertain | None = None
    scenarios: Section | None = None

    def _sections(self) -> dict[str, Section]:
        """Those that it has, by their keys in the JSON."""
        sections = {"scenarios": self.scenarios, "uncertain": self.uncertain}
        return {key: section for key, section in sections.items() if section is not None}

    def _findings(self) -> list[str]:
        """What the round times and the windows cost, and how precise the estimates will be."""
        things = "visits" if has_assessments(self.study) else "samples"
        sentences = [
            f"By criterion {self.criterion}, this schedule is {self.efficiency:.1%} as efficient as the "
            f"unrestricted optimum, and {self.efficiency_with_windows:.1%} with {things} anywhere in their "
            "windows."
        ]
        of_sections = [text for section in self._sections().values() for text in section.findings()]
        if self.scenarios is not None:
            over = "the worst" if self.study.optimize.over_scenarios == "worst" else "the weighted mean"
            sentences.append(f"Both are for {over} of the scenarios.")
        if self.contenders:
            exactness = exactness_sentence(self.study, self.uncertain)
            return [*sentences, *self._of_bias(), *of_sections, exactness]
        if self.efficiency > _ABOVE_ONE:
            sentences.append("It is above 100% because it does not keep to the limits that the optimum does.")
        elif self.efficiency_with_windows > _ABOVE_ONE:
            sentences.append("That is above 100%: a spread of times can tell more than any one schedule.")
        return [*sentences, *of_sections, *self._of_precision()]

    def _of_bias(self) -> Iterator[str]:
        """Under a generator, standard errors alone would mislead."""
        if criterion_named(self.criterion).includes_bias:
            yield "Those are ratios of mean squared errors, and not of subjects."
        if self.efficiency > _ABOVE_ONE:
            yield "It can pass 100%, as the search under a generator only comes close to the best design."
        optimum, schedule = self.contenders
        if not schedule.quantities:
            yield f"Its bias is not known, as resampled trials could not be fitted by method {self.method}."
            return
        of_optimum = f", against {optimum.rmse:.3g}% for the optimum" if optimum.quantities else ""
        yield (
            f"For fits by method {self.method}, the relative RMSE, with bias, is {schedule.rmse:.3g}% at the "
            f"planned times{of_optimum}."
        )
        biases = {name: bias for name, (_, bias, _) in schedule.quantities.items()}
        worst = max(biases, key=lambda name: abs(biases[name]))
        which = "largest relative bias" if len(biases) > 1 else "relative bias"
        yield f"The {which} is {biases[worst]:+.1f}% ({worst})."

    def fields(self) -> Mapping[str, Any]:
        """The rows and the efficiencies, and the keys of `evaluate`. Under a generator, also `designs`."""
        fields = {
            "rows": [row._asdict() for row in self.rows],
            "criterion": self.criterion,
            "efficiency": self.efficiency,
            "efficiency_with_windows": self.efficiency_with_windows,
            **super().fields(),
        }
        if self.contenders:
            add_design_fields(fields, self.contenders)
        return fields | {key: section.fields() for key, section in self._sections().items()}

    def tables(self) -> Sequence[Table]:
        """The table "protocol" in a clinic's words, "rows" as in the JSON, and those of `evaluate`.

        Under a generator, "errors" has the bias and the RMSE.
        """
        of_evaluate = [
            replace(table, title="Arms") if table.name == "schedule" else table for table in super().tables()
        ]
        errors = [bias_table(self.contenders)] if self.contenders else []
        sections = [table for section in self._sections().values() for table in section.tables()]
        return [self._clinic_table(), self._rows_table(), *sections, *errors, *of_evaluate]

    def table(self, name: str | None = None) -> Table:
        """One of the tables.

        Args:
            name: The table's name. Default: "protocol".

        Raises:
            InputError: The result has no such table.
        """
        return super().table(name or "protocol")

    def _clinic_table(self) -> Table:
        """A line for each draw, with the outputs that it serves. Columns that say nothing are left out."""
        outputs: dict[ProtocolRow, list[str]] = {}
        last = {(row.arm, row.output): row.time for row in self.rows}
        for row in self.rows:
            measure = measure_text(self.study, row.output, row.time == last[row.arm, row.output])
            outputs.setdefault(row._replace(output=""), []).append(measure)
        is_assessed = has_assessments(self.study)
        arms = self.study.arms
        columns = {
            "Arm": [row.arm for row in outputs],
            "Visit": [row.visit for row in outputs],
            "When" if is_assessed else "Sample": [row.label for row in outputs],
            "Clock": [row.clock for row in outputs],
            "Window": [row.window for row in outputs],
            "By the clock": [row.window_clock for row in outputs],
            "Measure": [_with_replicates(names) for names in outputs.values()],
        }
        if len(arms) == 1:
            del columns["Arm"]
        if not any(arm.visits for arm in arms):
            del columns["Visit"]
        if set(columns["Measure"]) == {self.rows[0].output}:
            del columns["Measure"]
        rows = list(zip(*columns.values(), strict=True))
        title = "Schedule of assessments" if is_assessed else "Sampling schedule"
        return Table("protocol", title, tuple(columns), rows, self._clinic_note())

    def _clinic_note(self) -> str:
        counts = sorted({len(arm.plan) for arm in self.study.arms})
        samples = counted(counts[-1], "sample")
        if len(counts) > 1:
            samples = f"{counts[0]} to {samples}"
        sentences = [f"Each subject gives {samples}. Record the actual time of each."]
        if has_assessments(self.study):
            asked = asked_of_each(self.study, self.study.arms)
            sentences = [f"Each subject has {asked}.", *recording_sentences(self.study)]
        steady = [dose.time for arm in self.study.arms for dose in arm.doses if dose.steady_state]
        if steady:
            day = Clock.of(self.study).day_text(min(steady))
            sentences.append(f"Dosing must start early enough to be at steady state on {day}.")
        if Clock.of(self.study).is_assumed:
            sentences.append(ASSUMED_START_NOTE)
        return " ".join(sentences)

    def _rows_table(self) -> Table:
        rows = [[TimeCell(cell) if isinstance(cell, float) else cell for cell in row] for row in self.rows]
        return Table("rows", "Samples, with their times as numbers", ProtocolRow._fields, rows, shown=False)


def _with_replicates(outputs: Sequence[str]) -> str:
    """As in "cp ×2, effect"."""
    counts = {name: outputs.count(name) for name in outputs}
    return ", ".join(name if count == 1 else f"{name} ×{count}" for name, count in counts.items())
