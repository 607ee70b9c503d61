"""How many subjects keep the 95% interval within stated multiples of the estimate, with a stated chance?"""

from collections.abc import Iterator
from itertools import compress
from typing import Any, get_args

from aggdesign.assess.checks.linearisation_bias import information_warning, quickly_known_biases
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.trials import population_of
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.answer import Answer, subjects_text
from aggdesign.questions.sample_size.bands import band_fields, band_sizes, band_table
from aggdesign.questions.sample_size.criterion import (
    PLACE,
    Criterion,
    bands_of,
    counted_by_default,
    half_width_of,
    with_interval,
)
from aggdesign.questions.sample_size.ingredients import ingredients_of
from aggdesign.questions.sample_size.rse import for_targets
from aggdesign.questions.sample_size.simulated import Fitting, simulated_trials
from aggdesign.questions.sample_size.widths import Interval, Sizes, WidthsBySize
from aggdesign.questions.scaling import ScaledPrecision
from aggdesign.study import Study, limits
from aggdesign.study.repeats import refuse_repeats
from aggdesign.study.settings.questions import SampleSizeQuestion

USUAL_ESTIMATOR = "focei"
_USUAL_POWER = 0.8
_KEYS = ("power_now", "subjects_needed", "power", "df")
"""What is given for each parameter and each derived quantity."""
_LARGEST_TYPICAL_SD = 0.2
"""A parameter that is known to within 40% moves its own relative standard error by 0.17."""
_CHECK = "Check the answer with --replicates 1000."


def formula_method(estimator: Method) -> Method:
    """The method whose standard errors the formula is for: a conditional one."""
    return estimator if estimator.cost == "conditional" else method_named(USUAL_ESTIMATOR)


def check_question(study: Study, question: SampleSizeQuestion) -> None:
    """Refuse what can be told to be wrong before any work is done."""
    assert question.within is not None
    half_width_of(question.within)
    refuse_repeats(question.parameters, f"{PLACE}.parameters")
    if question.replicates and study.optimize.prior:
        cause = "replicates cannot be used with optimize.prior, as simulated trials are fitted without it"
        raise InputError(cause, "Leave out one of the two", f"{PLACE}.replicates")


def for_interval(
    study: Study,
    question: SampleSizeQuestion,
    precision: Precision,
    fitting: Fitting,
    of_targets: Precision | None = None,
) -> Answer:
    """The least subjects, in the arms' proportions, that give each quantity the chance that is wanted.

    Args:
        study: A resolved study.
        question: It has `within`.
        precision: What `evaluate` gives, at the values that the trial's fit will scatter about.
        fitting: How the trial will be fitted.
        of_targets: Where the question has target RSEs too, the precision that those are judged by.
    """
    sizing = _Sizing(study, question, ScaledPrecision(precision), fitting)
    arms = sizing.needed
    of_rses = None
    if of_targets is not None:
        of_rses = for_targets(of_targets, question, at_least=arms)
        arms = tuple(of_rses.arms)

    numbers = sizing.fields(arms)
    sentences = list(sizing.sentences(arms))
    tables = list(sizing.tables(numbers))
    warnings = list(sizing.warnings())
    if question.replicates:
        start = precision.uncertainty.values
        simulated = simulated_trials(
            study, start, sizing.criterion, sizing.counted, arms, fitting, question.replicates
        )
        numbers["simulated"] = simulated.fields
        sentences.append(simulated.sentence())
        tables.append(simulated.table())
        warnings += simulated.warnings()
    if of_rses is not None:
        numbers = _joined(numbers, of_rses)
        sentences.append(of_rses.sentence)
        tables += of_rses.shown
        warnings += of_rses.warnings
    return Answer(
        command="sample-size",
        sentence=" ".join(sentences),
        numbers=numbers,
        shown=tuple(tables),
        study=study,
        seed=precision.seed,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _joined(numbers: dict[str, Any], of_rses: Answer) -> dict[str, Any]:
    """The keys of both answers. A quantity's `subjects_needed` is the greater of its two."""
    joined = {**numbers, "method": of_rses.method, "fim": of_rses.fim}
    for key in {"parameters", "derived"} & of_rses.numbers.keys():
        joined[key] = dict(numbers.get(key, {}))
        for name, of_rse in of_rses.numbers[key].items():
            of_interval = joined[key].get(name, {})
            needs = [part.get("subjects_needed") for part in (of_interval, of_rse)]
            needed = max(filter(None, needs), default=None)
            joined[key][name] = {**of_interval, **of_rse, "subjects_needed": needed}
    return joined


class _Sizing:
    """The criterion for one study, with the sizes that it asks for.

    Attributes:
        counted: The quantities that must meet it. Others' chances are only shown.
        now: The study's own arms.
        needs: The least arms in those proportions for each counted quantity.
        needed: The same for all of them.
        bands: The counted quantities of each arm that has its own.
        by_band: The arms when each band has a size of its own. None if there are no bands, or no such sizes.
    """

    def __init__(
        self, study: Study, question: SampleSizeQuestion, scaled: ScaledPrecision, fitting: Fitting
    ) -> None:
        assert question.within is not None
        self.study = study
        self.question = question
        self.within = question.within
        self.scaled = scaled
        self.estimator = fitting.estimator
        self.method = formula_method(fitting.estimator)
        self.counted = _counted(scaled, question)
        self.now = tuple(arm.subjects for arm in study.arms)

        shown = {*self.counted, *with_interval(scaled)}
        names = [name for name in scaled.names if name in shown]
        seed = fitting.integration.seed
        self.ingredients = ingredients_of(study, scaled, names, self.method, seed)
        widths = WidthsBySize(self.ingredients, self.now, seed)
        self.criterion = Criterion(names, widths, half_width_of(self.within), question.power or _USUAL_POWER)
        self.needs = {name: self._arms_for(name) for name in self.counted}
        self.needed = max(self.needs.values(), key=sum)

        self.bands: dict[int, list[str]] = {}
        for name, arm in bands_of(study).items():
            if name in self.counted:
                self.bands.setdefault(arm, []).append(name)
        self.by_band = band_sizes(self.criterion, self.now, self.bands) if self.bands else None

    def _arms_for(self, name: str) -> Sizes:
        arms = self.criterion.needed(self.now, [name])
        if arms is not None:
            return arms
        low, high = self.within
        raise InputError(
            f"Even {limits.SUBJECTS:,} subjects in an arm do not keep the interval of {name} within "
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
            "method": self.method.name,
            "fim": "block",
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
        needed = criterion.needed(self.now, self.counted, interval)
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
        if each:
            weakest = counted[criterion.chances(arms)[criterion.columns(counted)].argmin()]
            together = self._text(criterion.chance_together(arms, counted))
            yield f"{weakest} has the least chance, and that of all together is {together}."
        if arms != self.now:
            chance = self._text(criterion.least_chance(self.now, counted))
            yield f"The study as it stands, with {sum(self.now)}, has {'at least ' if each else ''}{chance}."
        if self.by_band is not None and self.by_band != arms:
            yield (
                f"With a size of its own for each band, {subjects_text(self.by_band)} give the bands' "
                "quantities that chance."
            )
        source = f"a fit by {self.method.name}"
        if self.study.generator is not None:
            source += " to the generator's data"
        if self.study.optimize.prior:
            source += ", together with the prior"
        yield f"These chances are for the standard errors of {source}, and leave out bias."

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
            "of maximum likelihood's variances, as a noncompartmental analysis does."
        )
        yield Table(
            "intervals",
            "The least chance, by how the interval is formed",
            ("interval", *_KEYS[:3]),
            rows,
            note,
        )

    def warnings(self) -> Iterator[WarningText]:
        """Those of the design, and of cases where the formula is known to be rough."""
        yield from self.scaled.design_warnings()
        yield from self.ingredients.warnings
        biases = quickly_known_biases(self.study, self.estimator, self.scaled.precision.uncertainty.values)
        yield from information_warning(self.estimator.name, biases)
        if self.bands and self.by_band is None:
            text = (
                "No number of a band's own subjects gives it that chance while the arms that are not bands "
                "keep their sizes."
            )
            yield WarningText(WarningKind.UNMET_GOAL, text)
        if not self.question.replicates:
            check = "" if self.study.optimize.prior else f" {_CHECK}"
            for doubt in self._doubts():
                yield WarningText(WarningKind.APPROXIMATION, doubt + check)

    def _doubts(self) -> Iterator[str]:
        study = self.study
        if not self.estimator.needs_individuals:
            yield (
                f"The chances are for a fit by {self.method.name}. One by {self.estimator.name} reports "
                "other standard errors."
            )
        if study.generator is not None:
            yield (
                "The formula takes the estimates to vary as the model says, which those from a "
                "generator's data may not. A narrow interval may also miss the generator's value; `predict` "
                "gives the bias."
            )
        samples = sum(arm.subjects * sum(map(len, arm.sample_times.values())) for arm in study.arms)
        if samples <= population_of(study).effects * sum(self.now):
            yield (
                "Subjects have no more samples than random effects, so fits often fail or put a variance "
                "at 0, and the chances are rough."
            )
        sds = self.criterion.widths.at(self.needed).typical_sds[self.criterion.columns(self.counted)]
        if moved := list(compress(self.counted, sds > _LARGEST_TYPICAL_SD)):
            yield (
                f"The standard error of {listed(moved)} depends much on typical values that are poorly "
                "determined, so the chances are rough."
            )


def _counted(scaled: ScaledPrecision, question: SampleSizeQuestion) -> list[str]:
    """The quantities that must meet the criterion. One that can have no such interval is refused."""
    names = list(question.parameters) or counted_by_default(scaled)
    if not names:
        cause = "No typical value is estimated, other than at 0"
        raise InputError(cause, "Say what within is for with --parameter", PLACE)
    for name in names:
        if scaled.values[scaled.index_of(name, PLACE)] == 0:
            cause = f"{name} is 0, so no interval lies within multiples of it"
            fix = "Name other quantities with --parameter, or use `power` for an effect"
            raise InputError(cause, fix, PLACE)
    return names
