"""The one result of `predict`, `sse` and `compare`: how one or more designs perform."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggdesign.assess.compare import Efficiency, Ranking
from aggdesign.assess.simulation.empirical import Interval, d_criterion
from aggdesign.assess.simulation.outcome import QUANTILES, Outcome
from aggdesign.assess.simulation.replicates import columns
from aggdesign.core.results import Cell, Result, Table
from aggdesign.estimate.uncertainty import listed
from aggdesign.study import Study

_ORIGINS = {"file": "[reference]", "model": "the model's values", "rich design": "the fit to a rich design"}


class Design(NamedTuple):
    label: str
    predicted: Outcome | None = None
    simulated: Outcome | None = None

    def outcomes(self) -> dict[str, Outcome]:
        both = {"predicted": self.predicted, "simulated": self.simulated}
        return {source: outcome for source, outcome in both.items() if outcome is not None}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Performance(Result):
    """Mean, bias, SD and RMSE of every estimate, predicted or simulated, for each design."""

    plots: ClassVar[str] = "performance"

    command: str  # type: ignore[misc]
    method: str
    designs: tuple[Design, ...]
    rankings: tuple[Ranking, ...] = ()
    robust: bool = False

    def outcomes(self) -> Iterator[tuple[str, str, Outcome]]:
        """Each design's label, with "predicted" or "simulated" and that outcome."""
        for design in self.designs:
            for source, outcome in design.outcomes().items():
                yield design.label, source, outcome

    def studies(self) -> Mapping[str, Study]:
        """By file, or by label where several designs were made from one file."""
        studies = {label: outcome.study for label, _, outcome in self.outcomes()}
        files = [study.source for study in studies.values()]
        return {
            study.source if study.source and files.count(study.source) == 1 else label: study
            for label, study in studies.items()
        }

    @property
    def outcome(self) -> Outcome:
        """The first outcome: the only one, for `predict` and `sse`."""
        return next(self.outcomes())[2]

    @property
    def deciding(self) -> Ranking:
        """Simulation if there is any. Under a generator D would reward precisely wrong estimates, so RMSE."""
        wrong_model = any(outcome.study.generator is not None for _, _, outcome in self.outcomes())
        return [one for one in self.rankings if one.criterion == ("rmse" if wrong_model else "D")][-1]

    def efficiencies(self) -> list[Efficiency]:
        """Every later design against the first."""
        first, *others = (design.label for design in self.designs)
        return [ranking.efficiencies[label, first] for ranking in self.rankings for label in others]

    def conclusion(self) -> str:
        sentences = self._of_comparison() if self.rankings else self._of_one_design()
        biased = list(dict.fromkeys(label for label, _, one in self.outcomes() if one.method_biases))
        if biased and self.rankings:
            sentences.append(
                f"Method {self.method} is badly biased for {listed(biased)}, so another estimator may rank "
                "the designs differently: compare them with --method focei."
            )
        elif biased:
            sentences.append(f"Method {self.method} is itself badly biased here: try --method focei.")
        return " ".join(sentences)

    def _of_comparison(self) -> list[str]:
        sentences = [self.deciding.verdict(), f"These figures are for fits by method {self.method}."]
        sizes = {label: sum(arm.subjects for arm in one.study.arms) for label, _, one in self.outcomes()}
        if len(set(sizes.values())) > 1:
            each = listed([f"{size} in {label}" for label, size in sizes.items()])
            sentences.append(f"They are for whole studies, whose numbers of subjects differ: {each}.")
        return sentences

    def _of_one_design(self) -> list[str]:
        outcome, counts = self.outcome, self.outcome.counts()
        if outcome.basis == "simulated":
            how = (
                "Of {replicates} simulated trials fitted by {method}, {converged} converged, {at_bound} "
                "ended at a bound and {failed} failed."
            )
        elif outcome.basis == "resampled":
            how = "Predicted for {method} from {replicates} refits of resampled trials."
        else:
            how = (
                "Predicted for {method} by the sandwich formula, which {replicates} refits of resampled "
                "trials bore out."
            )
        sentences = [how.format(method=self.method, **counts)]
        for key, name in (("relative_rmse", "relative RMSE"), ("relative_bias", "relative bias")):
            values = outcome.statistics[key]
            if np.isfinite(values).any():
                worst = int(np.nanargmax(np.abs(values)))
                sentence = f"The largest {name} is {values[worst]:.3g}%, for {outcome.names[worst]}"
                noise = outcome.statistics[f"{key}_mcse"][worst]
                if key == "relative_bias" and abs(values[worst]) < 2 * noise:
                    sentence += f", which is within twice its Monte Carlo error of {noise:.2g}%"
                sentences.append(f"{sentence}.")
        if np.isfinite(outcome.empirical_d.value):
            sentences.append(f"The empirical D-criterion is {outcome.empirical_d}.")
        return sentences

    def fields(self) -> Mapping[str, Any]:
        head = {"method": self.method, "robust": self.robust}
        if not self.rankings:
            return head | _fields(self.outcome)
        deciding = self.deciding
        best = deciding.best
        others = [design.label for design in self.designs if best and design.label != best]
        return head | {
            "criterion": deciding.criterion,
            "best": best,
            "differs": bool(others) and all(deciding.efficiencies[best or "", one].differs for one in others),
            "conclusion": self.conclusion(),
            "designs": [
                {"label": design.label} | {source: _fields(one) for source, one in design.outcomes().items()}
                for design in self.designs
            ],
            "efficiencies": [dict(zip(_EFFICIENCY, row, strict=True)) for row in self._efficiency_rows()],
        }

    def tables(self) -> Sequence[Table]:
        single = not self.rankings
        relative = ("relative_bias", "relative_rmse", "coverage")
        tables = [
            *(() if single else self._comparison_tables()),
            self._statistics(
                "parameters",
                "Estimates",
                ("reference", "mean", "median", "bias", "sd", "rmse"),
                self._reference_note(),
            ),
            self._statistics(
                "relative",
                "Relative figures, in percent",
                [key + suffix for key in relative for suffix in ("", "_mcse")],
                "mcse: Monte Carlo standard error.",
            ),
            self._statistics(
                "errors",
                "Quantiles of the relative estimation error, in percent",
                [f"ree_{key}" for key in QUANTILES],
                shown=single,
            ),
            self._statistics("quantiles", "Quantiles of the estimates", list(QUANTILES), shown=False),
            self._statistics("statistics", "Every statistic", list(self._keys()), shown=False),
        ]
        fitted = [(label, source, one) for label, source, one in self.outcomes() if one.basis != "asymptotic"]
        if fitted:
            counts = [(label, one.basis, *one.counts().values()) for label, _, one in fitted]
            tables.append(Table("fits", "Fits", ("design", "basis", *self.outcome.counts()), counts))
        if fitted and single:
            rows = [[int(row[0]), int(row[1]), *row[2:]] for row in self.outcome.replicates.rows.tolist()]
            tables.append(Table("replicates", "Every fit", columns(self.outcome.names), rows, shown=False))
        return tables

    def _keys(self) -> dict[str, None]:
        return {key: None for _, _, outcome in self.outcomes() for key in outcome.statistics}

    def _statistics(
        self, name: str, title: str, keys: Sequence[str], note: str = "", shown: bool = True
    ) -> Table:
        keys = [key for key in keys if key in self._keys()]
        rows: list[Sequence[Cell]] = []
        for parameter in self.outcome.names:
            for label, source, outcome in self.outcomes():
                found = _of_parameter(outcome, parameter)
                rows.append((parameter, *((label, source) if self.rankings else ()), *map(found.get, keys)))
        heads = ("parameter", "design", "source") if self.rankings else ("parameter",)
        return Table(name, title, (*heads, *keys), rows, note, shown)

    def _reference_note(self) -> str:
        origins = self.outcome.reference.origins
        groups = {kind: [name for name in origins if origins[name] == kind] for kind in origins.values()}
        parts = [
            _ORIGINS[kind] + (f" for {', '.join(names)}" if len(groups) > 1 else "")
            for kind, names in groups.items()
        ]
        shifted = " Each estimate is shifted by the reference minus its trial's true value." * self.robust
        return f"Bias is measured against {'; '.join(parts)}.{shifted}"

    def _efficiency_rows(self) -> list[tuple[Any, ...]]:
        return [
            (one.design, one.against, one.source, one.criterion, *one.ratio, one.differs)
            for one in self.efficiencies()
        ]

    def _comparison_tables(self) -> list[Table]:
        words = {True: "yes", False: "not shown", None: None}
        ratios = [(*row[:-1], words[row[-1]]) for row in self._efficiency_rows()]
        values = [
            (label, one.source, one.criterion, *interval)
            for one in self.rankings
            for label, interval in one.values.items()
        ]
        last = {one.criterion: ", ".join(one.parameters) for one in self.rankings}
        note = (
            f"D is over {last['D']}; higher is better. rmse is in percent, over {last['rmse']}; lower is "
            "better."
        )
        return [
            Table("efficiencies", "Efficiency, with 95% intervals", _EFFICIENCY, ratios, _EFFICIENCY_NOTE),
            Table(
                "criteria",
                "Criteria, with 95% intervals",
                ("design", "source", "criterion", *Interval._fields),
                values,
                note,
            ),
        ]


_EFFICIENCY = ("design", "against", "source", "criterion", *Interval._fields, "differs")
_EFFICIENCY_NOTE = "Above 1 is better. By rmse it is a ratio of RMSEs, and not of their squares."


def _of_parameter(outcome: Outcome, name: str) -> dict[str, Cell]:
    index = outcome.names.index(name)
    values = {key: column[index].item() for key, column in outcome.statistics.items()}
    return {key: value if np.isfinite(value) else None for key, value in values.items()}


def _fields(outcome: Outcome) -> dict[str, Any]:
    parameters = {
        name: _of_parameter(outcome, name) | {"reference_from": outcome.reference.origins[name]}
        for name in outcome.names
    }
    head = {"parameters": parameters, "subjects": sum(arm.subjects for arm in outcome.study.arms)}
    if outcome.basis == "simulated":
        return head | outcome.counts() | {"empirical_d": outcome.empirical_d._asdict()}
    counted = outcome.covariance[np.ix_(outcome.counted, outcome.counted)]
    criterion = d_criterion(counted[None])[0] if counted.size else None
    counts = outcome.counts()
    return head | {
        "basis": outcome.basis,
        "refits": counts.pop("replicates"),
        **counts,
        "d_criterion": criterion,
    }
