"""`protocol`: the unrestricted optimum, then round times near it, then the windows that they afford."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.assess.evaluate import evaluate
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice
from aggdesign.questions.departures.spread import Spread
from aggdesign.questions.protocol.cautions import (
    blinding_warnings,
    efficiency_warnings,
    hours_warnings,
    misread_grid_warning,
    optimum_notes,
    search_warnings,
    window_warnings,
)
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.protocol.grid import TooFine
from aggdesign.questions.protocol.round_times import RoundTimes
from aggdesign.questions.protocol.rows import rows_of
from aggdesign.questions.protocol.schedule import Protocol
from aggdesign.questions.protocol.simplifying import Simplifier
from aggdesign.questions.protocol.yardstick import Yardstick
from aggdesign.questions.window_limits import HIGH, LOW
from aggdesign.search.design import Scored
from aggdesign.search.problem import Problem
from aggdesign.search.variables.assumptions import held_sample_notes
from aggdesign.study import Study
from aggdesign.study.clinic.clock import Clock

_KEPT_BY_WINDOWS = 0.98
"""Unless the study states an efficiency, the share of the schedule's own that its windows keep."""
_FINER_GRIDS = 2
"""How many are tried, to reach a stated efficiency."""
_MOST_WIDENED = 24
_FURTHER_SEARCHES = 3
"""After a first whose score proves to be misleading."""


class _Schedule(NamedTuple):
    """A design with its windows. Efficiencies are against the unrestricted optimum."""

    scored: Scored
    study: Study
    allowed: ClinicWindows
    limits: Floats
    efficiency: float
    with_windows: float


def check_plannable(study: Study) -> None:
    """Refuse a study that has no clock or no design."""
    Clock.of(study)
    population_of(study)


def protocol(problem: Problem, keep: bool, jobs: int | None = None, scheduler: str | None = None) -> Protocol:
    """The schedule for a study that has passed `check_plannable`.

    Args:
        problem: The study, the method and the criterion.
        keep: Whether the study's own design stays, and only gains labels and windows.
        jobs: Processes to use; None for the default. The schedule does not depend on it.
        scheduler: A cluster on which to search the times instead.
    """
    generator = problem.study.generator
    if generator is not None and generator.uncertainty:
        notice(
            "The model is refitted to each drawn generator, for the optimum and again for the schedule. "
            "That can take minutes on one core. A lower optimize.draws is quicker."
        )
    yardstick = Yardstick(problem, jobs, scheduler)
    planner = _Planner(problem, yardstick)
    schedule = planner.kept() if keep else planner.searched()
    precision = yardstick.evaluated(schedule.study)
    refits = yardstick.refitted(schedule.scored.design, keep)
    standing = yardstick.search.standing(schedule.scored.design)
    efficiency = refits.correction * schedule.efficiency
    with_windows = refits.correction * schedule.with_windows
    allowed = schedule.allowed
    rows = tuple(rows_of(schedule.study, allowed.window_of, schedule.limits))
    own = (
        *efficiency_warnings(problem.study, efficiency, with_windows, keep, refits.correction),
        *hours_warnings(schedule.study),
        *blinding_warnings(schedule.study),
        *(allowed.warnings or window_warnings(schedule.study, rows)),
        *search_warnings(problem, planner.warnings, keep),
        *refits.warnings,
        *(standing.warnings if standing else ()),
    )
    warnings = tuple(dict.fromkeys((*precision.warnings, *own)))
    notes = tuple(optimum_notes(problem, planner.warnings) if keep else held_sample_notes(problem.study))
    notes += yardstick.search.notes
    return Protocol(
        **vars(replace(precision, warnings=warnings, notes=notes)),
        rows=rows,
        criterion=problem.criterion,
        efficiency=efficiency,
        efficiency_with_windows=with_windows,
        contenders=refits.contenders,
        uncertain=refits.uncertain,
        scenarios=standing,
        origins=tuple(group.origin for group in schedule.scored.design),
    )


class _Planner:
    """Finds schedules with their windows, and measures each against the yardstick's optimum."""

    def __init__(self, problem: Problem, yardstick: Yardstick) -> None:
        self.problem = problem
        self.settings = problem.study.protocol
        self.yardstick = yardstick
        self.scorer = yardstick.scorer
        self.warnings = yardstick.warnings
        self._check_estimable(yardstick.optimum, "No design within the limits can")

    def kept(self) -> _Schedule:
        """The study's own design."""
        start = self.yardstick.search.problem.start
        scored = Scored(self.scorer.score(start), start)
        self._check_estimable(scored, "This design cannot")
        return self._with_windows(scored, self.problem.study)

    def searched(self) -> _Schedule:
        """Anew, for as long as the search turns out to have been misled."""
        schedule = self._coarsest()
        for _ in range(_FURTHER_SEARCHES):
            if not self.yardstick.is_misled_by(schedule.scored.design):
                break
            notice("At the chosen times the fit has a better minimum, so the grid is searched again.")
            try:
                schedule = self._coarsest()
            except InputError:  # The limits leave no other schedule that can be scored.
                break
        return schedule

    def _coarsest(self) -> _Schedule:
        """On the usual grid, unless only a finer one keeps the efficiency that the study states."""
        round_times = RoundTimes(self.yardstick)
        if misread := round_times.misread_grid_times():
            self.warnings.append(misread_grid_warning(misread))
        usual = self._on_grid(round_times, 0)
        self._check_estimable(usual.scored, "No schedule of distinct times on the grid can")
        if self._is_enough(usual):
            return usual
        for level in range(1, min(_FINER_GRIDS + 1, round_times.grids[0].levels)):
            try:
                finer = self._on_grid(round_times, level)
            except TooFine:
                break
            if self._is_enough(finer):
                return finer
        return usual

    def _on_grid(self, round_times: RoundTimes, level: int) -> _Schedule:
        scored = round_times.best(level)
        self.yardstick.take_account_of(scored)
        shared = Simplifier(self.yardstick, round_times.grids).simplified(scored)
        schedule = self._with_windows(shared, self.problem.study_with(shared.design))
        if self._is_enough(schedule) or shared.score >= scored.score:
            return schedule
        return self._with_windows(scored, self.problem.study_with(scored.design))

    def _is_enough(self, schedule: _Schedule) -> bool:
        return schedule.with_windows >= (self.settings.efficiency or 0.0)

    def _with_windows(self, scored: Scored, study: Study) -> _Schedule:
        """A stated efficiency that even the narrowest windows would miss does not set their width."""
        scored = Scored(self.scorer.score(scored.design), scored.design)  # The guide's may have a penalty.
        efficiency = math.exp(scored.score - self.yardstick.optimum.score)
        allowed, spread = self.yardstick.spread(study, scored.design)
        limits = None
        if self.settings.efficiency is not None:
            limits = _widest(allowed, spread, self.settings.efficiency / efficiency)
        if limits is None:
            limits = _widest(allowed, spread, _KEPT_BY_WINDOWS)
        if limits is None:
            limits = allowed.narrowest()
        return _Schedule(scored, study, allowed, limits, efficiency, efficiency * spread.efficiency(limits))

    def _check_estimable(self, scored: Scored, subject: str) -> None:
        """Without that there is no efficiency."""
        if self.scorer.estimable(scored.design):
            return
        problem = self.problem
        reason = self.scorer.fault_in(scored.design)
        if not reason:
            method = self.yardstick.truths[0].method
            precision = evaluate(problem.study_with(scored.design), method, problem.fim, problem.integration)
            reason = " ".join(precision.uncertainty.warnings[:1])
        cause = f"{subject} estimate all that criterion {problem.criterion} asks for. {reason}".strip()
        raise InputError(cause, "Add samples, widen their limits, or fix a parameter", "arms")


def _widest(allowed: ClinicWindows, spread: Spread, share: float) -> Floats | None:
    """The limits of the widest windows that keep a share of the planned efficiency. None if none do."""
    if spread.efficiency(allowed.rooms) >= share:
        return allowed.rooms
    for least in allowed.least_windows():
        if spread.efficiency(least) >= share:
            return _made_workable(spread.widest(share, least), allowed, spread, share)
    return None


def _made_workable(limits: Floats, allowed: ClinicWindows, spread: Spread, share: float) -> Floats:
    """One sample whose time matters much is no reason for the others' windows to be under 5 min too."""
    wanted = next(allowed.least_windows())
    wider = np.array([np.minimum(limits[LOW], wanted[LOW]), np.maximum(limits[HIGH], wanted[HIGH])])
    for window in np.flatnonzero((wider != limits).any(axis=0))[-_MOST_WIDENED:]:
        trial = limits.copy()
        trial[:, window] = wider[:, window]
        if spread.efficiency(trial) >= share:
            limits = trial
    return limits
