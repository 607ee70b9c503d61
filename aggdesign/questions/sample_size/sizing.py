"""The sizes that the criterion of the interval asks for, as numbers, sentences and tables."""

from collections.abc import Iterator
from typing import Any, get_args

from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.questions.answer import subjects_text
from aggdesign.questions.sample_size.bands import band_fields, band_sizes, band_table
from aggdesign.questions.sample_size.criterion import PLACE, Criterion, bands_of
from aggdesign.questions.sample_size.widths import Interval, Sizes
from aggdesign.study import Study, limits
from aggdesign.study.settings.questions import SampleSizeQuestion

_KEYS = ("power_now", "subjects_needed", "power", "df")
"""What is given for each parameter and each derived quantity."""
_MOSTLY_OWN = 0.9
"""The conclusion tells of a band whose own subjects give less than this share of its precision."""


class Sizing:
    """The criterion for one study, with the sizes that it asks for.

    Attributes:
        counted: The quantities that must meet it. Others' chances are only shown.
        method: The name of the estimator that the chances are for.
        now: The study's own arms.
        needs: The least arms in those proportions for each counted quantity.
        needed: The same for all of them.
        bands: The counted quantities of each arm that has its own.
        by_band: The arms when each band has a size of its own. None if there are no bands, or no such sizes.
    """

    def __init__(
        self,
        study: Study,
        question: SampleSizeQuestion,
        criterion: Criterion,
        counted: list[str],
        method: str,
    ) -> None:
        assert question.within is not None
        self.study = study
        self.within = question.within
        self.criterion = criterion
        self.counted = counted
        self.method = method
        self.now = criterion.now
        self.needs = {name: self._arms_for([name]) for name in counted}
        self.needed = self._arms_for(counted)

        self.bands: dict[int, list[str]] = {}
        for name, arm in bands_of(study).items():
            if name in self.counted:
                self.bands.setdefault(arm, []).append(name)
        self.by_band = band_sizes(criterion, self.bands) if self.bands else None

    def _arms_for(self, names: list[str]) -> Sizes:
        arms = self.criterion.needed(names)
        if arms is not None:
            return arms
        low, high = self.within
        raise InputError(
            f"Even {limits.SUBJECTS:,} subjects in an arm do not keep the interval of {listed(names)} within "
            f"{low:.10g} and {high:.10g} times its estimate, with a chance of {self.criterion.power:.10g}",
            "Widen the limits, change the design, or leave it out by naming the others with --parameter",
            PLACE,
        )

    def fields(self, arms: Sizes) -> dict[str, Any]:
        """The JSON's keys, for a study with these arms."""
        criterion = self.criterion
        needs = [sum(self.needs[name]) if name in self.needs else None for name in criterion.names]
        columns = (
            criterion.chances(self.now).tolist(),
            needs,
            criterion.chances(arms).tolist(),
            criterion.widths.at(arms).df.tolist(),
        )
        rows = zip(criterion.names, *columns, strict=True)
        by_name = {name: dict(zip(_KEYS, row, strict=True)) for name, *row in rows}
        of_derived = {name: row for name, row in by_name.items() if name in self.study.derived}
        bands = band_fields(self.study, criterion, self.bands, self.by_band)
        return {
            "method": self.method,
            "fim": "block",
            "basis": "simulated" if criterion.ranks else "formula",
            "within": self.within,
            "target": criterion.power,
            "quantities": self.counted,
            "subjects": sum(arms),
            "arms": list(arms),
            "power": criterion.least_chance(arms, self.counted),
            "power_together": criterion.chance_together(arms, self.counted),
            "subjects_now": sum(self.now),
            "power_now": criterion.least_chance(self.now, self.counted),
            "power_together_now": criterion.chance_together(self.now, self.counted),
            "parameters": {name: row for name, row in by_name.items() if name not in of_derived},
            **({"derived": of_derived} if of_derived else {}),
            **({"bands": bands} if bands else {}),
            "intervals": {interval: self._of_interval(interval, arms) for interval in get_args(Interval)},
        }

    def _of_interval(self, interval: Interval, arms: Sizes) -> dict[str, float | None]:
        criterion = self.criterion
        needed = criterion.needed(self.counted, interval)
        return {
            "power_now": criterion.least_chance(self.now, self.counted, interval),
            "subjects_needed": None if needed is None else sum(needed),
            "power": criterion.least_chance(arms, self.counted, interval),
        }

    def sentences(self, arms: Sizes) -> Iterator[str]:
        """The answer for a study with these arms, and what it takes as true."""
        criterion = self.criterion
        counted = self.counted
        low, high = self.within
        each = "each of " if len(counted) > 1 else ""
        yield (
            f"With {subjects_text(arms)}, the 95% interval of {each}{listed(counted)} lies within "
            f"{low:.10g} and {high:.10g} times its estimate with a chance of {'at least ' if each else ''}"
            f"{self._text(criterion.least_chance(arms, counted))}; {criterion.power:.10g} was asked for."
        )
        yield from self._conventions(arms)
        if each:
            weakest = counted[criterion.chances(arms)[criterion.columns(counted)].argmin()]
            together = self._text(criterion.chance_together(arms, counted))
            yield f"{weakest} has the least chance, and that of all together is {together}."
        if arms != self.now:
            chance = self._text(criterion.least_chance(self.now, counted))
            yield f"The study as it stands, with {sum(self.now)}, has {'at least ' if each else ''}{chance}."
        yield from self._of_bands(arms)
        if criterion.ranks:
            yield "The formula is poor for this design, so the chances are taken from simulated trials."

    def _conventions(self, arms: Sizes) -> Iterator[str]:
        """Which interval the answer is for, and the answer by the closed form, which may be larger."""
        source = f"a fit by {self.method}"
        if self.study.generator is not None:
            source += " to the generator's data"
            if self.study.generator.uncertainty:
                source += " at its stated values"
        if self.study.optimize.prior:
            source += ", together with the prior"
        yield f"That is for a t interval with the standard error of {source}, and leaves out bias."
        chance = self.criterion.least_chance(arms, self.counted, "unbiased")
        other = (
            "With an unbiased variance instead, as in the closed form that regulators use, the chance is "
            + self._text(chance)
        )
        if chance >= self.criterion.power:
            yield f"{other}, which is enough too."
        elif needed := self.criterion.needed(self.counted, "unbiased"):
            yield f"{other}: plan for {subjects_text(needed)} if the study will be judged that way."
        else:
            yield f"{other}, and no size is enough."

    def _of_bands(self, arms: Sizes) -> Iterator[str]:
        if self.by_band is None:
            return
        if self.by_band != arms:
            yield (
                f"With a size of its own for each band, {subjects_text(self.by_band)} give the bands' "
                "quantities the chance that was asked for, by the fit's standard error."
            )
        rows = band_fields(self.study, self.criterion, self.bands, self.by_band)
        least = min(rows, key=lambda row: row["own_share"])
        if least["own_share"] < _MOSTLY_OWN:
            yield (
                f"The band '{least['arm']}' then has only {least['own_share']:.0%} of its precision from its "
                "own subjects. The closed form judges each band alone, and so asks for more."
            )

    def _text(self, chance: float) -> str:
        """Rounded down to the goal's decimals, so that a miss never reads as a hit, nor any as certain."""
        decimals = max(len(f"{self.criterion.power:.10f}".rstrip("0")) - len("0."), 2)
        scale = 10**decimals
        return f"{min(int(scale * chance), scale - 1) / scale:.{decimals}f}"

    def tables(self, fields: dict[str, Any]) -> Iterator[Table]:
        """The tables "within", "bands" if there are any, and "intervals"."""
        by_name = {**fields["parameters"], **fields.get("derived", {})}
        rows = [(name, *row.values()) for name, row in by_name.items()]
        sizes = f"power_now is for {fields['subjects_now']} subjects, and power for {fields['subjects']}."
        note = (
            f"{sizes} The interval is estimate × exp(± t × se / estimate), with the se that the fit reports, "
            "and t on df degrees of freedom."
        )
        if len(by_name) > len(self.counted):
            note += " A quantity without subjects_needed does not count; choose with --parameter."
        title = "The chance that the 95% interval lies within {:.10g} and {:.10g} times the estimate"
        yield Table("within", title.format(*self.within), ("quantity", *_KEYS), rows, note)
        if self.bands:
            yield band_table(fields["bands"])
        rows = [(interval, *row.values()) for interval, row in fields["intervals"].items()]
        note = (
            "t is the interval above. normal has 1.96 in the place of t. unbiased corrects se for the bias "
            "of maximum likelihood's variances, as a noncompartmental analysis and the closed form do."
        )
        yield Table(
            "intervals",
            "The least chance, by how the interval is formed",
            ("interval", *_KEYS[:3]),
            rows,
            note,
        )

    def warnings(self) -> Iterator[WarningText]:
        """Of bands that no size of their own suffices for."""
        if self.bands and self.by_band is None:
            text = (
                "No number of a band's own subjects gives it the chance while the arms that are not bands "
                "keep their sizes."
            )
            yield WarningText(WarningKind.UNMET_GOAL, text)
