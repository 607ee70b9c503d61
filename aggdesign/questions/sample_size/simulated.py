"""The criterion of the interval, counted in simulated and fitted trials."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aggdesign.assess.simulation.replicates import FAILED, NOT_CONVERGED
from aggdesign.assess.simulation.trial_fits import Fitted, TrialFits, fit_trials
from aggdesign.assess.sizes.check import check_size
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.method import Integration, Method
from aggdesign.questions.answer import share_interval, subjects_text
from aggdesign.questions.sample_size.criterion import Criterion
from aggdesign.questions.sample_size.widths import Sizes
from aggdesign.study import Study


class Fitting(NamedTuple):
    """How the trial will be fitted.

    Attributes:
        estimator: The method.
        integration: The seed, and its draws.
        jobs: The number of cores for simulated trials, or None for all.
    """

    estimator: Method
    integration: Integration
    jobs: int | None


@dataclass(frozen=True, eq=False)
class Simulated:
    """Fits of trials of one size, which are those of `sse` with the same seed.

    Attributes:
        criterion: What is counted.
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
        return replace(self.criterion, ranks=self.criterion.widths.at(self.sizes).ranks(self._errors))

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The JSON's `simulated`. Its `power` is the least among the quantities."""
        trials = len(self._is_met)
        by_name = {
            name: {"power": count / trials, "power_interval": share_interval(count, trials)}
            for name, count in zip(self.names, self._is_met.sum(axis=0).tolist(), strict=True)
        }
        needed = self.corrected.needed(self.sizes, self.names)
        return {
            "replicates": trials,
            "method": self.method,
            "simulated_arms": list(self.sizes),
            "failed": int((self.fits.status == FAILED).sum()),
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
        return self.criterion.chances(self.sizes)[self.criterion.columns(self.names)].tolist()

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
        if failed := self.fields["failed"]:
            text = f"{failed} of {trials} fits failed. They count as missing the criterion."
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


def simulated_trials(
    study: Study,
    start: Floats,
    criterion: Criterion,
    names: Sequence[str],
    sizes: Sizes,
    fitting: Fitting,
    replicates: int,
) -> Simulated:
    """Simulate trials of a resolved study with arms of these sizes, and fit each from `start`."""
    arms = tuple(arm.unchecked(subjects=size) for arm, size in zip(study.arms, sizes, strict=True))
    trial = study.unchecked(arms=arms)
    estimator, integration, jobs = fitting
    check_size("sse", trial, estimator, integration)
    (fits,) = fit_trials(trial, [Fitted(trial, start)], estimator, integration, replicates, jobs)
    return Simulated(criterion, names, sizes, estimator.name, fits)
