"""A test's power and type I error in simulated trials, and the cut-off that keeps its level there."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aggdesign.assess.simulation.replicates import FAILED, NOT_CONVERGED
from aggdesign.assess.simulation.separated import Separated, can_separate, separation_table
from aggdesign.assess.simulation.trial_fits import Fitted, Fitting, TrialFits, TrialSet, fit_sets
from aggdesign.assess.trials import population_of
from aggdesign.assess.wording import counted
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.questions.answer import share_interval
from aggdesign.questions.power.base import HypothesisTest
from aggdesign.questions.power.nulls import Null
from aggdesign.study import Study

_ALTERNATIVE = "as assumed"
_RESAMPLES = 20_000
_MANY_UNDECIDED = 0.01


@dataclass(frozen=True, eq=False)
class Run:
    """The trials of one truth.

    Attributes:
        case: That truth. The study's own is described as a null is.
        statistics: Each trial's. One that gives none has -inf, as it shows nothing.
        failed: The trials in which a fit failed.
        without_error: The others that give no statistic, for want of a standard error.
        not_converged: The others in which a fit did not converge. They are tested as they ended.
        separated: Those in which the study's model meets complete separation or no events. They have a ratio
            of likelihoods, but no standard error. None for a model that cannot.
        warnings: About the trials and the method.
    """

    case: Null
    statistics: Floats
    failed: int
    without_error: int
    not_converged: int
    separated: Separated | None = None
    warnings: Warnings = ()

    def rejections(self, cut_off: float) -> int:
        """The number of trials whose statistic exceeds it."""
        return int((self.statistics > cut_off).sum())

    def fields(self, cut_off: float) -> dict[str, Any]:
        """As the JSON has it."""
        count = self.rejections(cut_off)
        separation = {}
        if self.separated is not None:
            separation = {"separated": self.separated.trials, "separation": self.separated.rows()}
        return {
            "name": self.case.name,
            "source": self.case.source,
            "values": self.case.values,
            "rejected": count / len(self.statistics),
            "rejected_interval": share_interval(count, len(self.statistics)),
            "failed": self.failed,
            "without_standard_error": self.without_error,
            "not_converged": self.not_converged,
            **separation,
        }


def simulate_test(study: Study, test: HypothesisTest, fitting: Fitting, block: bool) -> "Simulated":
    """Run the question's replicates as the study is, and as many again under each null. Ctrl-C gives fewer.

    With `block`, a trial's standard errors are from the block information at its estimates.
    """
    count = test.question.replicates
    assert count is not None
    (own, *others), nulls = test.experiment(fitting)
    assert own.start is not None
    source = "model" if study.generator is None else "generator"
    cases = [Null(_ALTERNATIVE, study, source, {}, own.start), *nulls]
    sets = [TrialSet(case.truth, [_started(own.study, case.start), *others]) for case in cases]
    method, integration, jobs, scheduler = fitting
    fits = fit_sets(sets, method, integration, count, jobs, scheduler, block=block)
    runs = [_run(test, case, of_case, method.name) for case, of_case in zip(cases, fits, strict=True)]
    return Simulated(test, method.name, integration.seed, runs[0], runs[1:])


def _run(test: HypothesisTest, case: Null, fits: Sequence[TrialFits], method: str) -> Run:
    statuses = np.array([of_model.status for of_model in fits])
    has_failed = (statuses == FAILED).any(axis=0)
    if has_failed.all():
        raise ComputationError(f"No simulated trial could be fitted by {method} ({case.name}).")
    statistics = test.statistics(fits, case)
    is_undecided = has_failed | np.isnan(statistics)
    return Run(
        case=case,
        statistics=np.where(is_undecided, -np.inf, statistics),
        failed=int(has_failed.sum()),
        without_error=int((is_undecided & ~has_failed).sum()),
        not_converged=int(((statuses == NOT_CONVERGED).any(axis=0) & ~is_undecided).sum()),
        separated=fits[0].separated if can_separate(case.truth.model) else None,
        warnings=tuple(warning for of_model in fits for warning in of_model.warnings),
    )


def _started(study: Study, start: Floats) -> Fitted:
    """A mean over subjects is worked out about the study's typical values, so those move to the start."""
    population = population_of(study)
    typical = dict(zip(population.names[: population.typical], start.tolist(), strict=False))
    return Fitted(study.at_values(typical) if study.derived else study, start)


@dataclass(frozen=True, eq=False)
class Simulated:
    """What a test did in simulated trials. Every chance is a share of all the trials of its run.

    Attributes:
        test: The test.
        method: The name of the estimator.
        seed: For the interval of the corrected power.
        alternative: The trials of the study as it is.
        nulls: Those of each case in which the null hypothesis is true.
    """

    test: HypothesisTest
    method: str
    seed: int
    alternative: Run
    nulls: Sequence[Run]

    @property
    def _count(self) -> int:
        return len(self.alternative.statistics)

    @property
    def _runs(self) -> list[Run]:
        return [self.alternative, *self.nulls]

    @property
    def _separated(self) -> dict[str, Separated]:
        """By the name of each run. Empty for a model that cannot have any."""
        return {run.case.name: run.separated for run in self._runs if run.separated is not None}

    @cached_property
    def figures(self) -> Mapping[str, Any]:
        """The JSON's `simulated`."""
        cut_off = self.test.cut_off
        successes = self.alternative.rejections(cut_off)
        errors = max(run.rejections(cut_off) for run in self.nulls)
        error_interval = share_interval(errors, self._count, largest_of=len(self.nulls))
        return {
            "method": self.method,
            "replicates": self._count,
            "interrupted": self._count != self.test.question.replicates,
            "power": successes / self._count,
            "power_interval": share_interval(successes, self._count),
            "type_1_error": errors / self._count,
            "type_1_error_interval": error_interval,
            "above_level": error_interval[0] > self.test.question.alpha,
            "statistic": self.test.statistic,
            "cut_off": cut_off,
            **self._corrected(),
            "failed": sum(run.failed for run in self._runs),
            "without_standard_error": sum(run.without_error for run in self._runs),
            "not_converged": sum(run.not_converged for run in self._runs),
            **(
                {"separated": sum(part.trials for part in self._separated.values())}
                if self._separated
                else {}
            ),
            "alternative": self.alternative.fields(cut_off),
            "nulls": [run.fields(cut_off) for run in self.nulls],
        }

    def _corrected(self) -> dict[str, Any]:
        """The cut-off that a new trial under any of the nulls exceeds with a chance of at most the level.

        It is an order statistic, so the interval of the power at it allows for its own Monte Carlo error.
        All are None where too few trials give a statistic.
        """
        count = self._count
        rank = math.ceil(round((1 - self.test.question.alpha) * (count + 1), 9))
        ordered = np.sort([run.statistics for run in self.nulls], axis=1)
        cut_off = float(ordered[:, rank - 1].max()) if rank <= count else math.nan
        keys = ("corrected_cut_off", "corrected_alpha", "corrected_power", "corrected_power_interval")
        if not math.isfinite(cut_off):
            return dict.fromkeys(keys)
        rng = np.random.default_rng(self.seed)
        places = (count * rng.beta(rank, count + 1 - rank, (len(ordered), _RESAMPLES))).astype(np.int64)
        cut_offs = np.take_along_axis(ordered, np.minimum(places, count - 1), axis=1).max(axis=0)
        misses = np.searchsorted(np.sort(self.alternative.statistics), cut_offs, side="right")
        low, high = np.quantile(rng.beta(count - misses + 0.5, misses + 0.5), [0.025, 0.975]).tolist()
        power = self.alternative.rejections(cut_off) / count
        figures = (cut_off, self.test.level_at(cut_off), power, (min(low, power), max(high, power)))
        return dict(zip(keys, figures, strict=True))

    def sentences(self) -> Iterator[str]:
        """The power and the type I error, and what to do where that is above the level."""
        figures = self.figures
        worst = max(self.nulls, key=lambda run: run.rejections(figures["cut_off"]))
        where = f"at worst, with {worst.case.name}" if len(self.nulls) > 1 else f"with {worst.case.name}"
        yield (
            f"In {counted(self._count, 'simulated trial')} fitted by {self.method}, the power is "
            f"{self._shown('power')}. In as many under the null ({where}), the type I error is "
            f"{self._shown('type_1_error')}."
        )
        if figures["above_level"]:
            yield "That is above the level: the test is liberal in this study."
        elif figures["type_1_error"] > self.test.question.alpha:
            yield "That is above the level, though by no more than its Monte Carlo error."
        else:
            return
        if figures["corrected_cut_off"] is not None:
            yield (
                f"To keep the level, {self.test.statistic} must exceed {figures['corrected_cut_off']:.3g} "
                f"instead of {figures['cut_off']:.3g}. The power at that corrected cut-off is "
                f"{self._shown('corrected_power')}."
            )

    def _shown(self, key: str) -> str:
        low, high = self.figures[f"{key}_interval"]
        return f"{self.figures[key]:.1%} (95% interval {low:.1%} to {high:.1%})"

    def tables(self) -> list[Table]:
        """The table "simulated", each trial's statistic in "replicates", and any "separation"."""
        columns: tuple[str, ...] = ("truth", "rejected", "low", "high", "failed", "no_se", "not_converged")
        columns += ("separated",) if self._separated else ()
        rows = []
        for run in self._runs:
            count = run.rejections(self.test.cut_off)
            shares = (count / self._count, *share_interval(count, self._count))
            percents = (100 * share for share in shares)
            counts = [run.failed, run.without_error, run.not_converged]
            if run.separated is not None:
                counts.append(run.separated.trials)
            rows.append((run.case.name, *percents, *counts))
        origins = " ".join(_origin(run.case) for run in self.nulls)
        note = f"rejected is in percent of {self._count} trials, with its 95% interval. {origins}"
        if len({run.case.at_null for run in self.nulls}) > 1:
            note += " On a limit only that quantity's tests count, as if the others always passed."
        statistics = [
            (run.case.name, number, statistic if math.isfinite(statistic) else None)
            for run in self._runs
            for number, statistic in enumerate(run.statistics.tolist(), 1)
        ]
        return [
            Table("simulated", "Simulated trials", columns, rows, note),
            Table("replicates", "Each trial", ("truth", "replicate", "statistic"), statistics, shown=False),
            *separation_table(self._separated, "truth"),
        ]

    def warnings(self, study: Study) -> Iterator[WarningText]:
        """About the level, the formula, and trials that gave no answer."""
        figures = self.figures
        alpha = self.test.question.alpha
        if figures["interrupted"]:
            yield WarningText(
                WarningKind.INTERRUPTED,
                f"The simulation was interrupted. Its figures are from the first {self._count} of "
                f"{self.test.question.replicates} trials in each set.",
            )
        if figures["above_level"]:
            yield WarningText(
                WarningKind.APPROXIMATION,
                f"The simulated type I error, {figures['type_1_error']:.1%}, is above the level of "
                f"{alpha:g}. The formula's power and sample size are for a test that rejects too often.",
            )
        if self.test.chance(1.0) > figures["power_interval"][1]:
            yield WarningText(
                WarningKind.APPROXIMATION,
                "The simulated power is below the formula's, whose number of subjects may thus be too few.",
            )
        if figures["corrected_cut_off"] is None:
            yield WarningText(
                WarningKind.MONTE_CARLO_ERROR,
                f"Too few trials give a statistic to find a corrected cut-off at level {alpha:g}. It takes "
                f"at least {math.ceil(1 / alpha) - 1}, and a good one takes {math.ceil(50 / alpha)}.",
            )
        yield from self._failure_warnings()
        if study.generator is not None and any(run.case.source != "generator" for run in self.nulls):
            yield WarningText(
                WarningKind.GENERATOR,
                "The generator has no parameters of the tested names that make the null hypothesis true, so "
                "the trials under the null come from the fitted model. Their type I error leaves out what a "
                "wrong model adds. If the generator has such a parameter, list it in "
                "generator.parameters under the model's name.",
            )
        yield from (warning for run in self._runs for warning in run.warnings)

    def _failure_warnings(self) -> Iterator[WarningText]:
        figures = self.figures
        total = self._count * len(self._runs)
        for name, separated in self._separated.items():
            which = name if name == _ALTERNATIVE else f"with {name}"
            yield from separated.warning(self._count, self.test.with_separation, f"trials {which}")
        if undecided := figures["failed"] + figures["without_standard_error"]:
            text = (
                f"Of {total} simulated trials, {figures['failed']} could not be fitted and "
                f"{figures['without_standard_error']} gave no standard error of what is tested. They count "
                "as trials that do not reject."
            )
            if undecided > _MANY_UNDECIDED * total:
                text += " An analysis that rescues them may have more power, and a higher type I error."
            yield WarningText(WarningKind.FAILURES, text)
        if figures["not_converged"]:
            yield WarningText(
                WarningKind.NOT_CONVERGED,
                f"In {figures['not_converged']} of {total} simulated trials a fit did not converge. They are "
                "tested at the estimates where it ended.",
            )


def _origin(case: Null) -> str:
    """The sentence that says what made a null's trials."""
    if not case.values:
        return f"Trials under the null come from the {case.source}, at its fit to the expected data."
    values = listed([f"{name} = {value:.4g}" for name, value in case.values.items()])
    if values == case.name:
        return f"Trials with {case.name} come from the {case.source}."
    return f"Trials with {case.name} come from the {case.source} at {values}."
