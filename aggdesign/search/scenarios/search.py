"""The search for one design that serves every scenario."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.sizes.check import check_size
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError, InputError
from aggdesign.core.progress import progress_bar
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.registry import method_named
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.criteria.base import Verdict
from aggdesign.search.design import Design, Scored
from aggdesign.search.fragility import fragility_warnings
from aggdesign.search.optimum import MISLEADING_FORMULA
from aggdesign.search.scenarios.compromise import best_of, maximin_optima, optima_of, refined
from aggdesign.search.scenarios.problems import ScenarioProblem, scenario_problems
from aggdesign.search.scoring.combined import Blend, CombinedScorer
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import CriterionScorer, Scorer, efficiency_of
from aggdesign.search.searches import Search
from aggdesign.search.standing import ScenarioResult, Standing
from aggdesign.study import Study

_MOST_ROUNDS = 3
_BETTER = 1e-4
"""The gain on a scenario's optimum that shows its search to have ended on a lesser peak."""
_COST_OF_ROUNDING = 1e-4


class ScenarioScorer(CombinedScorer, CriterionScorer):
    """The mean or the least log efficiency. Its `criterion` is that of the study's own scenario."""

    def __init__(self, parts: Sequence[CriterionScorer], blend: Blend, optima: Sequence[Design] = ()) -> None:
        super().__init__(parts, blend, optima)
        self.criterion = parts[0].criterion


class ScenarioSearch(Search):
    """Finds each scenario's own optimum, and then the design with the best mean or least efficiency.

    Every design that is found is a candidate for every optimum, so no efficiency passes 1.

    Args:
        searcher: Of a problem with scenarios.
        warnings: Of that problem.
        search_for: Gives the search of a problem that has none.

    Attributes:
        scenarios: The study's own first.
        searches: One for each. They give the scorers, and are not run.
        found: The designs so far. All keep to the limits.
    """

    scorer: ScenarioScorer

    def __init__(
        self,
        searcher: Searcher,
        warnings: list[WarningText],
        search_for: Callable[[Searcher, list[WarningText]], Search],
    ) -> None:
        self.scenarios = scenario_problems(searcher.problem)
        self.searches: list[Search] = []
        for scenario in self.scenarios:
            with scenario.named_in_faults():
                problem = scenario.problem
                checked = list(problem.check())
                if scenario.number is not None:
                    check_size("optimize", problem.study, method_named(problem.method), problem.integration)
                alone = Searcher(problem, searcher.jobs, searcher.scheduler)
                self.searches.append(search_for(alone, checked))
        self.is_worst = searcher.settings.over_scenarios == "worst"
        weights = tuple(1.0 if self.is_worst else scenario.weight for scenario in self.scenarios)
        self.blend = Blend(weights, math.inf if self.is_worst else 0.0)
        scorer = ScenarioScorer([search.scorer for search in self.searches], self.blend)
        super().__init__(self._where_all_are_defined(searcher), scorer, [*warnings, *self._first_warnings()])
        self.found = [self.searcher.start]
        self._searched = 0

    def _where_all_are_defined(self, searcher: Searcher) -> Searcher:
        """A generator's curves are stored only over the times at which it has values."""
        spans = [span for search in self.searches if (span := search.problem.defined_span)]
        if not spans:
            return searcher
        span = max(low for low, _ in spans), min(high for _, high in spans)
        if span[0] > span[1]:
            cause = "There is no time at which every scenario has values"
            raise InputError(cause, "Check the times of their generators", "optimize.scenarios")
        return Searcher(replace(searcher.problem, defined_span=span), searcher.jobs, searcher.scheduler)

    def _first_warnings(self) -> Iterator[WarningText]:
        own = self.searches[0].warnings
        yield from own
        for scenario, search in zip(self.scenarios[1:], self.searches[1:], strict=True):
            yield from scenario.warnings
            shared = [*own, *self.searches[0].scorer.criterion.warnings]
            of_search = (*search.warnings, *search.scorer.criterion.warnings)
            yield from (scenario.named_in(warning) for warning in of_search if warning not in shared)
        if self.is_worst and any(scenario.weight != 1 for scenario in self.scenarios):
            text = (
                'optimize.scenarios: the weights play no part under over_scenarios = "worst", where the '
                "least efficiency counts, however unlikely its scenario is."
            )
            yield WarningText(WarningKind.UNUSED_SETTING, text)

    @cached_property
    def judges(self) -> list[CriterionScorer]:
        """For each scenario, what chooses among the designs that were found."""
        return [search.judge() for search in self.searches]

    @cached_property
    def reporters(self) -> list[CriterionScorer]:
        """For each scenario, what gives the efficiencies."""
        return [search.reporter(judge) for search, judge in zip(self.searches, self.judges, strict=True)]

    def judge(self) -> ScenarioScorer:
        """Over all scenarios, against the best of the designs so far."""
        return self._against_optima(self.judges)

    def reporter(self, judge: CriterionScorer) -> ScenarioScorer:
        """Likewise."""
        return self._against_optima(self.reporters)

    def run(self) -> None:
        """With each stand-in in turn, where the method is too costly to search with."""
        guides = [search.guides() for search in self.searches]
        rounds = max(map(len, guides))
        with progress_bar("Searching scenarios", rounds * (len(guides) + 1)) as advance:
            for number in range(rounds):
                parts = [of_search[min(number, len(of_search) - 1)] for of_search in guides]
                for scenario, part, of_search in zip(self.scenarios, parts, guides, strict=True):
                    if number < len(of_search):
                        self._search_alone(scenario, part)
                    advance(1)
                self._search_together(parts)
                advance(1)
        self._choose()
        if rounds > 1:
            self._allow_for_stand_ins()
        self._judge_in_own_scenario()

    def _judge_in_own_scenario(self) -> None:
        own = self.searches[0]
        own.adopt(self.best.design)
        self.candidates = own.candidates
        self.uncertain = own.uncertain
        self.warnings += own.warnings
        self.notes += own.notes
        for scenario, search in zip(self.scenarios[1:], self.searches[1:], strict=True):
            self.notes += tuple(scenario.prefixed(note) for note in search.notes if note not in own.notes)
            if scenario.problem.fim != self.problem.fim:
                self.notes += (scenario.prefixed("Under its generator the information is full, not block."),)

    def _search_alone(self, scenario: ScenarioProblem, scorer: Scorer) -> None:
        with scenario.named_in_faults():
            design = self._keep(scorer, optima_of(self.searcher, scorer).designs[0])
            if not scorer.estimable(design):
                self._refuse(scenario, design)
        self._searched += 1

    def _refuse(self, scenario: ScenarioProblem, design: Design) -> None:
        """Without an optimum there is no efficiency."""
        precision = self._precision(scenario, design)
        reason = " ".join(precision.uncertainty.warnings[:1]) if precision else ""
        cause = (
            f"No design within the limits can estimate all that criterion {self.problem.criterion} asks for"
        )
        fix = "Add samples, widen their limits, or fix a parameter"
        raise InputError(cause, reason or fix, "arms" if scenario.number is None else "")

    def _search_together(self, parts: Sequence[CriterionScorer]) -> None:
        """The least efficiency depends on the optima, so it is searched anew if one of those improves."""
        for _ in range(_MOST_ROUNDS):
            scorer = self._against_optima(parts)
            if self.is_worst:
                found = maximin_optima(self.searcher, scorer, self.found)
            else:
                found = optima_of(self.searcher, scorer)
            self._keep(_for_rounding(scorer) if self.is_worst else scorer, found.designs[0])
            self.bound = found.bound
            is_improved = False
            for part, before in zip(parts, scorer.offsets, strict=True):
                best = best_of(part, self.found)
                if best.score > before + max(_BETTER, part.tolerance):
                    self._keep(part, refined(self.searcher, part, best.design))
                    is_improved = True
            if not (is_improved and self.is_worst):
                return

    def _keep(self, scorer: Scorer, design: Design) -> Design:
        """Enter a design among those found, with its times as they will be reported."""
        tidied = self.searcher.tidied(scorer, Scored(scorer.score(design), design)).design
        self.found.append(tidied)
        return tidied

    def _against_optima(self, parts: Sequence[CriterionScorer]) -> ScenarioScorer:
        return ScenarioScorer(parts, self.blend, [best_of(part, self.found).design for part in parts])

    def _choose(self) -> None:
        design = best_of(self.judge(), self.found).design
        self.scorer = self._against_optima([search.scorer for search in self.searches])
        self.best = Scored(self.scorer.score(design), design)

    def stop(self) -> None:
        """Settle for the best of the designs so far."""
        self.found += self._whole_designs_so_far()
        self._choose()
        self.bound = None
        self._note_interruption()

    def evaluated(self, study: Study) -> Precision:
        """Under the study's own scenario."""
        return self.searches[0].evaluated(study)

    def _tidy(self) -> None:
        """Each design was tidied when it was found."""

    def _allow_for_stand_ins(self) -> None:
        """The bound is a stand-in's, and for a design that may not have been chosen."""
        self.bound = None
        text = (
            f"The search used cheaper methods; {self.problem.method} chose among their optima, and gives the "
            "standard errors and the efficiencies. The support points are by the first of them."
        )
        self._warn(WarningKind.APPROXIMATION, text)

    def _fragility_warnings(self, design: Design) -> Iterator[WarningText]:
        seen: list[WarningText] = []
        for scenario, search in zip(self.scenarios, self.searches, strict=True):
            for warning in fragility_warnings(scenario.problem, search.scorer, design):
                if warning not in seen:
                    seen.append(warning)
                    yield warning if scenario.number is None else scenario.named_in(warning)

    def _verdict(self, start: Precision | None, optimum: Precision) -> Verdict:
        """The criterion's value is that of the study's own scenario, and the efficiency is over all."""
        design = self.best.design
        overall = self._against_optima(self.reporters)
        value = self.searches[0].value_of(Scored(self.reporters[0].score(design), design), start, optimum)
        if not overall.estimable(self.problem.start):
            return Verdict(value, math.nan)
        gain = overall.score(design) - overall.score(self.problem.start)
        return Verdict(value, efficiency_of(gain))

    def standing(self, design: Design) -> Standing:
        """Of a design within the limits, or of the study's own."""
        start = self.problem.start
        if design is not start and not any(design is other for other in self.found):
            self.found.append(design)
        optima = [best_of(scorer, self.found) for scorer in self.reporters]
        efficiencies = self._efficiencies(design, optima)
        at_start = self._efficiencies(start, optima)
        results = []
        for index, (scenario, scorer) in enumerate(zip(self.scenarios, self.reporters, strict=True)):
            optimum = optima[index].design
            value = scorer.criterion.measure(scorer.score(design)) if scorer.estimable(design) else math.nan
            result = ScenarioResult(
                name=scenario.name,
                truth=scenario.truth,
                weight=math.nan if self.is_worst else scenario.weight,
                precision=self._precision(scenario, design),
                refits=self.searches[index].judged(design),
                criterion_value=value,
                efficiency=float(efficiencies[index]),
                efficiency_at_start=float(at_start[index]),
                optimum=scenario.problem.study_with(optimum).description()
                if index < self._searched
                else None,
                efficiencies_of_optimum=tuple(self._efficiencies(optimum, optima).tolist()),
            )
            results.append(result)
        with np.errstate(divide="ignore"):
            overall = float(np.exp(self.blend.of(np.log(efficiencies))))
        is_refitted = not all(isinstance(scorer, InformationScorer) for scorer in self.reporters)
        return Standing(
            tuple(results),
            over=self.problem.settings.over_scenarios,
            overall=overall,
            criterion=self.problem.criterion,
            is_by_errors=is_refitted and self.problem.criterion_type.includes_bias,
            warnings=tuple(self._warnings_of(results)),
        )

    def _efficiencies(self, design: Design, optima: Sequence[Scored]) -> Floats:
        """Under each scenario; NaN where the search for its optimum was not finished."""
        efficiencies = np.full(len(optima), np.nan)
        for index, scorer in enumerate(self.reporters[: self._searched]):
            gain = scorer.score(design) - optima[index].score if scorer.estimable(design) else -math.inf
            efficiencies[index] = efficiency_of(gain)
        return efficiencies

    def _precision(self, scenario: ScenarioProblem, design: Design) -> Precision | None:
        problem = scenario.problem
        study = problem.study if design is self.problem.start else problem.study_with(design)
        try:
            return self.searches[self.scenarios.index(scenario)].evaluated(study)
        except AggdesignError:
            return None

    def _is_misled(self, result: ScenarioResult) -> bool:
        if result.refits is None or not self.problem.criterion_type.includes_bias:
            return False
        return result.refits.rmse > MISLEADING_FORMULA * result.criterion_value

    def _warnings_of(self, results: Sequence[ScenarioResult]) -> Iterator[WarningText]:
        own = results[0].precision.warnings if results[0].precision else ()
        for scenario, result in zip(self.scenarios, results, strict=True):
            if result.efficiency == 0:
                text = "This design cannot estimate all that the criterion asks for. Allow more samples."
                yield scenario.named_in(WarningText(WarningKind.NOT_IDENTIFIABLE, text))
            if self._is_misled(result):
                text = "Resampling shows much larger errors than the formula that gives the efficiencies."
                yield scenario.named_in(WarningText(WarningKind.APPROXIMATION, text))
            warnings = list(result.precision.warnings if result.precision else ())
            if scenario.number is not None and result.refits and result.refits.outcome:
                warnings += result.refits.outcome.warnings
            yield from (scenario.named_in(warning) for warning in warnings if warning not in own)


def _for_rounding(least: Scorer) -> Scorer:
    """On a ridge any move of a time costs in proportion, so the usual tolerance would leave six digits."""
    lenient = copy.copy(least)
    lenient.tolerance = max(least.tolerance, _COST_OF_ROUNDING)
    return lenient
