"""The one result of `predict`, `sse` and `compare`: how one or more designs perform."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.assess.compare import Efficiency, Ranking
from aggdesign.assess.criteria import RANKING_CRITERIA, deciding_criterion
from aggdesign.assess.simulation.alternatives.choice import FittedModel, ModelChoice
from aggdesign.assess.simulation.alternatives.figures import choice_fields, choice_sentences, choice_tables
from aggdesign.assess.simulation.empirical import Interval
from aggdesign.assess.simulation.figures import (
    figures_of,
    largest_errors,
    outcome_fields,
    replicates_table,
    subjects_of,
)
from aggdesign.assess.simulation.outcome import QUANTILES, Outcome
from aggdesign.assess.simulation.separated import CAUSES, Separated, can_separate, separation_table
from aggdesign.assess.uncertain.spread import Uncertain, exactness_sentence
from aggdesign.core.results import Cell, Result, Table
from aggdesign.estimate.wording import listed, with_units
from aggdesign.study import Study

_ORIGINS = {
    "file": "[reference]",
    "model": "the model's values",
    "rich design": "the fit to a rich design",
    "generator": "the generator's own curves",
    "parameters": "what the parameters' reference values give",
}
_BASIS_SENTENCES = {
    "simulated": (
        "Of {replicates} simulated trials fitted by {method}, {converged} converged, {at_bound} ended at a "
        "bound and {failed} failed."
    ),
    "resampled": "Predicted for {method} from {replicates} refits of resampled trials.",
    "asymptotic": (
        "Predicted for {method} by the sandwich formula, which {replicates} refits of resampled trials bore "
        "out."
    ),
}
_CORRECTED = (
    "Predicted for {method} by the sandwich formula, corrected by {replicates} refits of resampled trials."
)
_ABSOLUTE_KEYS = ("reference", "mean", "median", "bias", "sd", "rmse")
_RELATIVE_KEYS = (
    "relative_bias",
    "relative_bias_mcse",
    "relative_rmse",
    "relative_rmse_mcse",
    "coverage",
    "coverage_mcse",
)
_EFFICIENCY_COLUMNS = ("design", "against", "source", "criterion", *Interval._fields, "differs")
_EFFICIENCY_NOTE = "Above 1 is better. By rmse it is a ratio of RMSEs, and not of their squares."
_DIFFERS_IN_WORDS = {True: "yes", False: "not shown", None: None}


class Design(NamedTuple):
    """What is known of one design.

    Attributes:
        label: Its name in tables and sentences.
        predicted: What `predict` finds. None in the result of `sse`.
        simulated: What an SSE finds. None where none was run.
    """

    label: str
    predicted: Outcome | None = None
    simulated: Outcome | None = None

    def outcomes(self) -> dict[str, Outcome]:
        """Those that exist, under "predicted" and "simulated"."""
        both = {"predicted": self.predicted, "simulated": self.simulated}
        return {source: outcome for source, outcome in both.items() if outcome is not None}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Performance(Result):
    """The result of `predict`, `sse` and `compare`: the mean, bias, SD and RMSE of every estimate.

    For one design, the figures are in `outcome.statistics`, and those of any derived quantities in
    `outcome.derived.statistics`.

    Attributes:
        command: "predict", "sse" or "compare".
        method: The name of the estimation method.
        designs: Each design with its predicted and simulated outcomes, in the order given.
        rankings: For `compare`, the designs by each criterion: first as predicted, then as simulated.
        robust: Whether each simulated trial had true values of its own, from 50% to 200% of the study's.
        choice: For `sse` with alternatives, every model's fits to the same trials, the study's own first.
        uncertain: For `predict` under `[generator.uncertainty]`, the spread of the relative RMSE over drawn
            generators.
    """

    plots: ClassVar[str] = "performance"

    command: str  # type: ignore[misc]
    method: str
    designs: tuple[Design, ...]
    rankings: tuple[Ranking, ...] = ()
    robust: bool = False
    choice: ModelChoice | None = None
    uncertain: Uncertain | None = None

    def outcomes(self) -> Iterator[tuple[str, str, Outcome]]:
        """Each design's label, with "predicted" or "simulated" and that outcome."""
        for design in self.designs:
            for source, outcome in design.outcomes().items():
                yield design.label, source, outcome

    def studies(self) -> Mapping[str, Study]:
        """The designs' studies by file, or by label where several designs were made from one file."""
        by_label = {label: outcome.study for label, _, outcome in self.outcomes()}
        by_label |= {model.name: model.given for model in self._alternatives()}
        files = [study.source for study in by_label.values()]
        studies = {}
        for label, study in by_label.items():
            has_own_file = study.source and files.count(study.source) == 1
            studies[study.source if has_own_file else label] = study
        return studies

    def _alternatives(self) -> Sequence[FittedModel]:
        return self.choice.models[1:] if self.choice else ()

    @property
    def outcome(self) -> Outcome:
        """The first outcome: the only one, for `predict` and `sse`."""
        _, _, first = next(self.outcomes())
        return first

    @property
    def deciding(self) -> Ranking:
        """For `compare`, the ranking that names the best design.

        It is the simulated one if there is any. Its criterion is RMSE under a generator, and D otherwise.
        """
        has_generator = any(outcome.study.generator is not None for _, _, outcome in self.outcomes())
        criterion = deciding_criterion(has_generator)
        return [ranking for ranking in self.rankings if ranking.criterion == criterion.name][-1]

    def efficiencies(self) -> list[Efficiency]:
        """Every later design against the first, in each ranking."""
        first, *others = (design.label for design in self.designs)
        return [ranking.efficiencies[label, first] for ranking in self.rankings for label in others]

    def conclusion(self) -> str:
        """Which design ranks first; or for one design, its largest relative RMSE and bias."""
        sentences = self._of_comparison() if self.rankings else self._of_one_design()
        biased = list(dict.fromkeys(label for label, _, outcome in self.outcomes() if outcome.method_biases))
        if biased and self.rankings:
            sentences.append(
                f"Method {self.method} is badly biased for {listed(biased)}, so another estimator may rank "
                "the designs differently: compare them with --method focei."
            )
        elif biased:
            sentences.append(f"Method {self.method} is itself badly biased here: try --method focei.")
        if self.choice:
            sentences += choice_sentences(self.choice)
        if self.uncertain:
            sentences = [*self.uncertain.findings(), *sentences]
        sentences.append(exactness_sentence(self.outcome.study, self.uncertain))
        return " ".join(filter(None, sentences))

    def _of_comparison(self) -> list[str]:
        sentences = [self.deciding.verdict(), f"These figures are for fits by method {self.method}."]
        if separated := [
            f"{part.trials} in {label}" for label, part in self._separated().items() if part.trials
        ]:
            sentences.append(
                f"Trials with {CAUSES} are left out ({listed(separated)}), which favours a design "
                "that has more of them."
            )
        subjects = {label: subjects_of(outcome) for label, _, outcome in self.outcomes()}
        if len(set(subjects.values())) > 1:
            sizes = listed([f"{count} in {label}" for label, count in subjects.items()])
            sentences.append(f"They are for whole studies, whose numbers of subjects differ: {sizes}.")
        return sentences

    def _separated(self) -> dict[str, Separated]:
        """Of each outcome and each alternative, by its label."""
        has_both = any(len(design.outcomes()) > 1 for design in self.designs)
        of_designs = {
            f"{label} as {source}" if has_both else label: outcome.separated
            for label, source, outcome in self.outcomes()
        }
        return of_designs | {model.name: model.outcome.separated for model in self._alternatives()}

    def _of_one_design(self) -> list[str]:
        outcome = self.outcome
        is_corrected = outcome.is_from_formula and can_separate(outcome.study.model)
        basis = _CORRECTED if is_corrected else _BASIS_SENTENCES[outcome.basis]
        sentences = [basis.format(method=self.method, **outcome.counts())]
        if count := outcome.separated.trials:
            sentences.append(f"{count} of them had {CAUSES}, and are left out.")
        sentences += largest_errors(outcome, "")
        if outcome.derived:
            sentences += largest_errors(outcome.derived, " of a derived quantity")
        if np.isfinite(outcome.empirical_d.value):
            sentences.append(f"The empirical D-criterion is {outcome.empirical_d}.")
        return sentences

    def fields(self) -> Mapping[str, Any]:
        """One design's figures are at the top level. A comparison has them under `designs`."""
        head: dict[str, Any] = {"method": self.method, "robust": self.robust}
        if self.uncertain:
            head["uncertain"] = self.uncertain.fields()
        if self.choice:
            return head | outcome_fields(self.outcome) | choice_fields(self.choice)
        if not self.rankings:
            return head | outcome_fields(self.outcome)
        return head | {
            "criterion": self.deciding.criterion,
            "best": self.deciding.best,
            "differs": _best_differs_from_all(self.deciding),
            "conclusion": self.conclusion(),
            "designs": [_design_fields(design) for design in self.designs],
            "efficiencies": [
                dict(zip(_EFFICIENCY_COLUMNS, _efficiency_row(efficiency, efficiency.differs), strict=True))
                for efficiency in self.efficiencies()
            ],
        }

    def tables(self) -> Sequence[Table]:
        """The tables "parameters", "relative", "errors", "quantiles" and "statistics", and some more.

        A comparison begins with "efficiencies" and "criteria". Figures that rest on fits add "fits", and for
        one design "replicates". Derived quantities have "derived" in the place of "parameters", and follow
        the parameters in the other tables. Alternatives add "models", "tests", "alternatives" and
        "model_replicates". "separation" lists any trials that have no finite estimate.
        """
        tables = list(self.uncertain.tables()) if self.uncertain else []
        if self.rankings:
            tables += [self._efficiencies_table(), self._criteria_table()]
        tables.append(self._estimates("parameters", "Estimates", "parameter", self.outcome.names))
        if derived := self._names()[len(self.outcome.names) :]:
            tables.append(self._estimates("derived", "Derived quantities", "quantity", derived))
        tables += [
            self._statistics(
                "relative",
                "Relative figures, in percent",
                _RELATIVE_KEYS,
                "mcse: Monte Carlo standard error.",
            ),
            self._statistics(
                "errors",
                "Quantiles of the relative estimation error, in percent",
                [f"ree_{key}" for key in QUANTILES],
                shown=not self.rankings,
            ),
            self._statistics("quantiles", "Quantiles of the estimates", QUANTILES, shown=False),
            self._statistics("statistics", "Every statistic", self._keys(), shown=False),
        ]
        counts = [
            (label, outcome.basis, *outcome.counts().values())
            for label, _, outcome in self.outcomes()
            if not outcome.is_from_formula
        ]
        counts += [
            (model.name, model.outcome.basis, *model.outcome.counts().values())
            for model in self._alternatives()
        ]
        if counts:
            tables.append(Table("fits", "Fits", ("design", "basis", *self.outcome.counts()), counts))
        if counts and not self.rankings:
            tables.append(replicates_table(self.outcome))
        tables += separation_table(self._separated(), "design")
        if self.choice:
            tables += choice_tables(self.choice)
        return tables

    def _keys(self) -> list[str]:
        """Of every statistic that some outcome has."""
        return list(dict.fromkeys(key for _, _, outcome in self.outcomes() for key in outcome.statistics))

    def _statistics(
        self, name: str, title: str, wanted: Iterable[str], note: str = "", shown: bool = True
    ) -> Table:
        """Those of the wanted statistics that exist, for the parameters and the derived quantities."""
        known = self._keys()
        keys = [key for key in wanted if key in known]
        return Table(
            name, title, self._columns("parameter", keys), self._rows(self._names(), keys), note, shown
        )

    def _estimates(self, name: str, title: str, head: str, names: Sequence[str]) -> Table:
        """The statistics of these names that are on their own scale."""
        columns = self._columns(head, _ABSOLUTE_KEYS)
        table = Table(name, title, columns, self._rows(names, _ABSOLUTE_KEYS), self._reference_note(names))
        return with_units(table, self.outcome.study)

    def _names(self) -> list[str]:
        """The parameters, and then the derived quantities of any design."""
        return list(dict.fromkeys(name for _, _, outcome in self.outcomes() for name in outcome.all_names))

    def _columns(self, head: str, keys: Sequence[str]) -> tuple[str, ...]:
        return (head, "design", "source", *keys) if self.rankings else (head, *keys)

    def _rows(self, names: Sequence[str], keys: Sequence[str]) -> list[Sequence[Cell]]:
        """One for each name in each outcome that has it."""
        rows: list[Sequence[Cell]] = []
        for name in names:
            for label, source, outcome in self.outcomes():
                labels = (name, label, source) if self.rankings else (name,)
                for part in outcome.parts():
                    if name in part.names:
                        rows.append((*labels, *map(figures_of(part, name).get, keys)))
        return rows

    def _reference_note(self, names: Sequence[str]) -> str:
        """Where these names' reference values come from, in the first design that has each."""
        origins = ChainMap(*(dict(outcome.reference.origins) for _, _, outcome in self.outcomes()))
        names_by_origin: dict[str, list[str]] = {}
        for name in names:
            names_by_origin.setdefault(origins[name], []).append(name)
        if len(names_by_origin) > 1:
            parts = [
                f"{_ORIGINS[origin]} for {', '.join(alike)}" for origin, alike in names_by_origin.items()
            ]
        else:
            parts = [_ORIGINS[origin] for origin in names_by_origin]
        note = f"Bias is measured against {'; '.join(parts)}."
        if self.robust:
            note += " Each estimate is shifted by the reference minus its trial's true value."
        return note

    def _efficiencies_table(self) -> Table:
        rows = [
            _efficiency_row(efficiency, _DIFFERS_IN_WORDS[efficiency.differs])
            for efficiency in self.efficiencies()
        ]
        title = "Efficiency, with 95% intervals"
        return Table("efficiencies", title, _EFFICIENCY_COLUMNS, rows, _EFFICIENCY_NOTE)

    def _criteria_table(self) -> Table:
        rows = [
            (label, ranking.source, ranking.criterion, *interval)
            for ranking in self.rankings
            for label, interval in ranking.values.items()
        ]
        # Where a criterion has two rankings, the note is about the later, simulated one.
        parameters = {ranking.criterion: ranking.parameters for ranking in self.rankings}
        note = " ".join(RANKING_CRITERIA[name].explanation(names) for name, names in parameters.items())
        heads = ("design", "source", "criterion", *Interval._fields)
        return Table("criteria", "Criteria, with 95% intervals", heads, rows, note)


def _best_differs_from_all(ranking: Ranking) -> bool:
    best = ranking.best
    if not best:
        return False
    return all(ranking.efficiencies[best, label].differs for label in ranking.values if label != best)


def _efficiency_row(efficiency: Efficiency, differs: bool | str | None) -> tuple[Any, ...]:
    labels = (efficiency.design, efficiency.against, efficiency.source, efficiency.criterion)
    return (*labels, *efficiency.ratio, differs)


def _design_fields(design: Design) -> dict[str, Any]:
    outcomes = {source: outcome_fields(outcome) for source, outcome in design.outcomes().items()}
    return {"label": design.label, **outcomes}
