"""The one-step search over an uncertain generator.

Three independent sets of generators are drawn. The search uses the first. The second chooses among its optima
and the designs that ignore the uncertainty. The third gives the figures, so neither step flatters them.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from aggdesign.assess.truth.rich_design import Span
from aggdesign.assess.uncertain.spread import Gain, Uncertain
from aggdesign.assess.wording import counted
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.parallel import run_tasks
from aggdesign.core.progress import progress_bar
from aggdesign.core.warnings import WarningKind
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.criteria.base import Verdict
from aggdesign.search.design import Design, Scored, best_first
from aggdesign.search.one_step import OneStep
from aggdesign.search.optimum import Candidate
from aggdesign.search.uncertain.draws import Drawn, DrawnGenerators, Purpose
from aggdesign.search.uncertain.judging import Judge, Report, notes_on
from aggdesign.search.uncertain.linearised import LinearisedScorer, MeanOfRefits
from aggdesign.search.uncertain.slopes import Centre

_OPTIMA_REFINED = 3
_FINALISTS = 2
_MOST_ROUNDS = 3


class UncertainStep(OneStep):
    """Optimises the mean score over drawn generators. By `rmse`, that is the mean log of the RMSE.

    The draws are those of `[generator.uncertainty]`, or else of `optimize.uncertainty`.
    """

    scorer: LinearisedScorer

    def __init__(self, searcher: Searcher) -> None:
        super().__init__(searcher)
        problem = self.problem
        generator = problem.study.generator
        table = "generator" if generator and generator.uncertainty else "optimize"
        self.generators = DrawnGenerators(problem, self.search_method, table)
        self.judge = Judge(self.generators, searcher.jobs, searcher.scheduler)
        self.scorer = self._scorer_of(self.generators)
        self.warnings += self.generators.warnings
        self.notes = (
            *notes_on(self.generators),
            f"The search takes the mean log efficiency by criterion {problem.criterion} over "
            f"{counted(problem.settings.draws, 'drawn generator')}.",
        )
        if table == "generator" and problem.settings.uncertainty and "uncertainty" in problem.used_keys:
            text = "optimize.uncertainty: [generator.uncertainty] is averaged over in its place."
            self._warn(WarningKind.UNUSED_SETTING, text)

    def run(self) -> tuple[Scored, tuple[Candidate, ...]]:
        """Search, choose, and report. The start is kept unless another design is clearly the better."""
        self._announce_if_long()
        others = {"two-step": self._two_step_design()}
        with suppress(ComputationError):  # The draws may have fits where the generator as stated has none.
            [others["exact-generator"]] = self._optima(1, self.stated, [others["two-step"]])
        finalists = self._finalists(list(others.values()))
        designs = [self.searcher.start, *others.values(), *finalists]
        scores = self.judge.for_choice(designs)
        best = 1 + int(scores[1:].mean(axis=1).argmax())
        gain = Gain.of(scores[best], scores[0])
        keeps_limits = self.searcher.start_keeps_limits
        found = designs[best if keeps_limits or gain.mean > 0 else 0]

        report = self.judge.report({"starting": self.problem.start, **others, "one-step": found})
        if keeps_limits and (not gain.is_clear or self._turns_out_worse(report.uncertain)):
            found = self.searcher.start
            report = _with_start_kept(report)
        elif 0 < best <= len(others) and found is designs[best]:
            text = f"The search found nothing better than the {list(others)[best - 1]} design, which is kept."
            self._warn(WarningKind.COMPARISON, text)
        self.notes += (f"Another {scores.shape[1]} drawn generators chose among the results of the search.",)
        self.scorer = self.scorer.centred_at(found)
        return Scored(self.scorer.score(found), found), self._concluded(report, others["two-step"], found)

    def candidates_with(self, design: Design) -> tuple[Candidate, ...]:
        """Also sets `uncertain` and `verdict`."""
        two_step = self._two_step_design()
        report = self.judge.report({"starting": self.problem.start, "two-step": two_step, "one-step": design})
        return self._concluded(report, two_step, design)

    def uncertain_of(self, designs: Mapping[str, Design]) -> Uncertain:
        """On the draws that `run` reports on."""
        return self.judge.report(designs).uncertain

    def exact_scorer(self) -> MeanOfRefits:
        """Over the draws of the search."""
        return MeanOfRefits(self.scorer)

    def scorer_over(self, span: Span) -> LinearisedScorer:
        """The same draws and subjects, with the same references."""
        generators = copy.copy(self.generators)
        generators.stored_span = span
        return self._scorer_of(generators)

    def _scorer_of(self, generators: DrawnGenerators) -> LinearisedScorer:
        """A draw without a reference fails under every design alike, so the search can do without it."""
        criterion = self.problem.criterion
        jobs = self.searcher.jobs
        centres = generators.each(Purpose.SEARCH, partial(_centre, criterion), jobs, self.searcher.scheduler)
        usable = [centre for centre in centres if centre is not None]
        if not usable:
            raise ComputationError(
                f"The model could be fitted to none of the generators drawn from {generators.place}, even "
                "with rich sampling. Check the sizes in it."
            )
        return LinearisedScorer(generators.stated.scorer(criterion), usable, self.judge.worst)

    def _finalists(self, guesses: Sequence[Design]) -> list[Design]:
        """The best of the search's optima and the guesses, once each is refined."""
        searcher = self.searcher
        designs = [*self._optima(_OPTIMA_REFINED, self.scorer, guesses), *guesses]
        refine = partial(_refined, searcher, self.scorer)
        refined = {}
        with progress_bar("Refining the best designs", len(designs)) as advance:
            for index, (score, times) in run_tasks(refine, designs, searcher.jobs, searcher.scheduler):
                pairs = zip(designs[index], times, strict=True)
                refined[index] = Scored(score, tuple(group._replace(times=own) for group, own in pairs))
                advance(1)
        in_order = [refined[index] for index in sorted(refined)]
        return [scored.design for scored in best_first(in_order)[:_FINALISTS]]

    def _turns_out_worse(self, uncertain: Uncertain) -> bool:
        start, *_, found = uncertain.designs
        by_median = self.scorer.criterion.includes_bias and found.spread.median > start.spread.median
        return found.gain.mean < 0 or by_median

    def _concluded(self, report: Report, two_step: Design, found: Design) -> tuple[Candidate, ...]:
        """Keep the figures of a report, and judge three of its designs under the generator as stated."""
        candidates = self._side_by_side(two_step, found)  # If this is interrupted, no figure must be kept.
        uncertain, scores = report
        criterion = self.scorer.criterion
        value = uncertain.spread.median
        if not criterion.includes_bias:
            value = criterion.measure(float(np.maximum(scores[-1], self.judge.worst).mean()))
        efficiency, _, _ = uncertain.designs[-1].gain.efficiencies
        self.uncertain = uncertain
        self.verdict = Verdict(value, efficiency if np.isfinite(scores[0]).any() else math.nan)
        return tuple(one._replace(uncertain=uncertain.only(one.label)) for one in candidates)


def _centre(criterion: str, drawn: Drawn) -> Centre:
    return Centre(drawn.scorer(criterion), drawn.rich_fit.theta, ~drawn.rich_fit.at_bound)


def _refined(searcher: Searcher, scorer: LinearisedScorer, design: Design) -> tuple[float, list[Floats]]:
    """Centre the linearisation on a design and climb from it, while true refits confirm a gain.

    Returns:
        The score, and each group's times. A design from another process would have copies of the arms.
    """
    exact = MeanOfRefits(scorer)
    best = Scored(exact.score(design), design)
    for _ in range(_MOST_ROUNDS if searcher.problem.times_are_free else 0):
        centred = scorer.centred_at(best.design)
        settled = searcher.tidied(centred, searcher.settle(centred, best.design)).design
        score = exact.score(settled)
        if not score > best.score + scorer.tolerance:
            break
        best = Scored(score, settled)
    return best.score, [group.times for group in best.design]


def _with_start_kept(report: Report) -> Report:
    """The starting design becomes the result, and the design that was found stays beside it."""
    start, *others, found = report.uncertain.designs
    designs = (start, *others, found._replace(label="best other"), start._replace(label="one-step"))
    uncertain = replace(report.uncertain, designs=designs, keeps_start=True)
    return Report(uncertain, np.vstack([report.scores, report.scores[0]]))
