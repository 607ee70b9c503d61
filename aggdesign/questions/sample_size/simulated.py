"""The criterion of the interval, counted in simulated and fitted trials."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aggdesign.assess.simulation.replicates import NOT_CONVERGED
from aggdesign.assess.simulation.trial_fits import Fitted, Fitting, TrialFits, fit_trials
from aggdesign.assess.sizes import commands
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.sizes.shape import shape_of_study
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.questions.answer import share_interval, subjects_text
from aggdesign.questions.sample_size.criterion import Criterion
from aggdesign.questions.sample_size.widths import Sizes
from aggdesign.study import Study

FEWEST_TO_CORRECT = 200
"""With fewer trials, their Monte Carlo error is as large as the formula's error."""
_LONGEST_QUICK_TRIAL = 0.12
"""In seconds, for the slowest of models. A usual one takes half of that at most."""
_GAIN_OF_LINEAR = 4
"""Linear equations are solved at least so many times faster than those."""
_MOST_QUICK_SUBJECTS = 200
"""Each costs some time, however simple the model."""
_FURTHEST_NOW = 2
"""The study's own size is simulated unless it is more than so many times what is needed."""


@dataclass(frozen=True, eq=False)
class Simulated:
    """Fits of trials of one size, which are those of `sse` with the same seed.

    Attributes:
        criterion: What is counted, as any earlier trials have corrected it.
        names: The quantities that it is counted for.
        sizes: The trials' arms.
        method: The name of the estimator.
        fits: They have all the criterion's quantities.
    """

    criterion: Criterion
    names: Sequence[str]
    sizes: Sizes
    method: str
    fits: TrialFits

    @cached_property
    def _errors(self) -> Floats:
        """Relative standard errors, (trials, all quantities). A fit that gives none has infinity."""
        columns = [self.fits.names.index(name) for name in self.criterion.names]
        with np.errstate(all="ignore"):
            errors = self.fits.errors[:, columns] / np.abs(self.fits.estimates[:, columns])
        return np.where(np.isnan(errors), np.inf, errors)

    @cached_property
    def _is_met(self) -> Bools:
        greatest = self.criterion.widths.at(self.sizes).greatest_errors(self.criterion.half_width)
        return (self._errors <= greatest)[:, self.criterion.columns(self.names)]

    @cached_property
    def corrected(self) -> Criterion:
        """The criterion with these trials' chances at their size. The formula carries them to other sizes."""
        ranks = self.criterion.widths.at(self.sizes).ranks(self._errors)
        return replace(self.criterion, ranks={**self.criterion.ranks, self.sizes: ranks})

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The JSON's `simulated`. Its `power` is the least among the quantities."""
        trials = len(self._is_met)
        by_name = {
            name: {"power": count / trials, "power_interval": share_interval(count, trials)}
            for name, count in zip(self.names, self._is_met.sum(axis=0).tolist(), strict=True)
        }
        needed = self.corrected.needed(self.names)
        separated = self.fits.separated
        return {
            "replicates": trials,
            "method": self.method,
            "simulated_arms": list(self.sizes),
            "failed": int(np.isinf(self._errors[:, self.criterion.columns(self.names)]).any(axis=1).sum()),
            **({"separated": separated.trials, "separation": separated.rows()} if separated.trials else {}),
            **min(by_name.values(), key=lambda figures: figures["power"]),
            "power_together": float(self._is_met.all(axis=1).mean()),
            "quantities": by_name,
            "subjects": needed and sum(needed),
            "arms": needed and list(needed),
        }

    def sentence(self) -> str:
        """What the trials show, and the size that follows from them."""
        fields = self.fields
        low, high = fields["power_interval"]
        found = (
            f"In {fields['replicates']:,} simulated trials of {subjects_text(self.sizes)} fitted by "
            f"{self.method}, the least chance is {fields['power']:.2f} (95% interval {low:.2f} to {high:.2f})"
        )
        if fields["arms"] is None:
            return f"{found}; too many fits give no standard error to say what size would do."
        if tuple(fields["arms"]) == self.sizes:
            return f"{found}."
        return f"{found}, which points to {subjects_text(fields['arms'])}."

    def _by_formula(self) -> list[float]:
        formula = replace(self.criterion, ranks={})
        return formula.chances(self.sizes)[formula.columns(self.names)].tolist()

    def table(self) -> Table:
        """The table "simulated"."""
        rows = [
            (name, formula, figures["power"], *figures["power_interval"])
            for (name, figures), formula in zip(
                self.fields["quantities"].items(), self._by_formula(), strict=True
            )
        ]
        title = f"The chance in simulated trials of {subjects_text(self.sizes)}"
        note = "low and high bound a 95% interval. A fit that gives no standard error misses the criterion."
        return Table("simulated", title, ("quantity", "formula", "simulated", "low", "high"), rows, note)

    def warnings(self) -> Iterator[WarningText]:
        """Of the fits."""
        yield from self.fits.warnings
        trials = len(self.fits.status)
        yield from self.fits.separated.warning(
            trials, "Those estimates have no standard error, and with separation none has."
        )
        if failed := self.fields["failed"]:
            text = f"{failed} of {trials} fits failed or gave no standard error. They count as misses."
            yield WarningText(WarningKind.FAILURES, text)
        if unconverged := (self.fits.status == NOT_CONVERGED).sum():
            text = f"{unconverged} of {trials} fits did not converge. Their standard errors are kept."
            yield WarningText(WarningKind.NOT_CONVERGED, text)

    def shortfall_warnings(self) -> Iterator[WarningText]:
        """Of quantities that miss the power beyond Monte Carlo error."""
        power = self.criterion.power
        by_name = self.fields["quantities"]
        if short := [name for name in self.names if by_name[name]["power_interval"][1] < power]:
            text = (
                f"The simulated chance of {', '.join(short)} is below {power:g}, beyond Monte Carlo error. "
                "Go by the simulation, and not by the formula."
            )
            yield WarningText(WarningKind.UNMET_GOAL, text, short)


@dataclass(frozen=True, eq=False)
class Trials:
    """Simulates and fits trials of a study at any size.

    Attributes:
        study: A resolved study.
        start: Where each fit starts, (parameters,).
        names: The quantities that must meet the criterion.
        fitting: How each trial is fitted.
    """

    study: Study
    start: Floats
    names: Sequence[str]
    fitting: Fitting

    def are_quick(self, sizes: Sizes) -> bool:
        """Whether 1,000 take about a minute of one core at most.

        It goes by counts and not by a clock, so that the answer is the same on any computer. No count tells
        what a generator costs.
        """
        if self.study.generator is not None or sum(sizes) > _MOST_QUICK_SUBJECTS:
            return False
        population = population_of(self.study)
        shape = shape_of_study(self._sized(sizes), population, self.fitting.integration)
        seconds = commands.sse(shape.with_slowest_model(), self.fitting.method).seconds
        is_linear = all(population.predictor.is_linear(arm.schedule) for arm in self.study.arms)
        return seconds <= _LONGEST_QUICK_TRIAL * (_GAIN_OF_LINEAR if is_linear else 1)

    def of_size(self, criterion: Criterion, sizes: Sizes, replicates: int) -> Simulated:
        """So many trials with these arms."""
        trial = self._sized(sizes)
        estimator, integration, jobs, scheduler = self.fitting
        check_size("sse", trial, estimator, integration)
        models = [Fitted(trial, self.start)]
        (fits,) = fit_trials(trial, models, estimator, integration, replicates, jobs, scheduler)
        return Simulated(criterion, self.names, sizes, estimator.name, fits)

    def of_size_needed(
        self,
        criterion: Criterion,
        replicates: int,
        needed_by: Callable[[Criterion], Sizes | None],
        is_affordable: Callable[[Sizes], bool],
    ) -> Simulated:
        """Trials of the size that is needed where the formula is poor, or of one near it.

        A poor formula also carries trials poorly to a distant size. So a pilot only says where to simulate,
        the study's own size gets trials of its own, and the size that all those point to is simulated too.

        Args:
            criterion: By the formula, whose size must be affordable.
            replicates: The number of trials of each size.
            needed_by: The arms that a criterion asks for, or None if none do.
            is_affordable: Whether trials with these arms may be simulated.
        """

        def next_after(simulated: Simulated) -> Sizes:
            sizes = needed_by(simulated.corrected)
            return sizes if sizes is not None and is_affordable(sizes) else simulated.sizes

        by_formula = needed_by(criterion)
        assert by_formula is not None
        sizes = next_after(self.of_size(criterion, by_formula, FEWEST_TO_CORRECT))
        runs = {}
        now = criterion.now
        if now != sizes and sum(now) <= _FURTHEST_NOW * sum(sizes) and is_affordable(now):
            runs[now] = self.of_size(criterion, now, replicates)
            criterion = runs[now].corrected
        last = self.of_size(criterion, sizes, replicates)
        sizes = next_after(last)
        if sizes == last.sizes:
            return last
        if sizes in runs:
            return replace(runs[sizes], criterion=last.corrected)
        return self.of_size(last.corrected, sizes, replicates)

    def _sized(self, sizes: Sizes) -> Study:
        arms = tuple(arm.unchecked(subjects=size) for arm, size in zip(self.study.arms, sizes, strict=True))
        return self.study.unchecked(arms=arms)
