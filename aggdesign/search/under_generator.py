"""The search of a study that has a generator."""

from aggdesign.assess.evaluate import Precision
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.criteria.base import Verdict
from aggdesign.search.design import Design
from aggdesign.search.optimum import Candidate
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.searches import Search
from aggdesign.search.uncertain.draws import Purpose
from aggdesign.search.uncertain.search import UncertainStep
from aggdesign.search.uncertain.searches import one_step_for
from aggdesign.search.uncertain.unseen import UnseenScorer


class SearchUnderGenerator(Search):
    """The one-step search, in which the model is refitted to the generator's data on every candidate."""

    def __init__(self, searcher: Searcher, warnings: list[WarningText]) -> None:
        self.one_step = one_step_for(searcher)
        super().__init__(self.one_step.searcher, self.one_step.scorer, warnings + self.one_step.warnings)
        self.notes = self.one_step.notes

    def run(self) -> None:
        """Also judge the starting and the two-step design."""
        self.best, self.candidates = self.one_step.run()
        self._take_findings()

    def adopt(self, design: Design) -> None:
        """Set it beside the starting and the two-step design."""
        super().adopt(design)
        self.candidates = self.one_step.candidates_with(design)
        self._take_findings()

    def stop(self) -> None:
        """A design that is cut short has not been judged on unseen draws."""
        super().stop()
        if isinstance(self.one_step, UncertainStep):
            self._warn(
                WarningKind.INTERRUPTED,
                "The criterion and the efficiency are rough means over the drawn generators that the search "
                "saw, which flatter the design. Run `predict` on it for what it will deliver.",
            )

    def judged(self, design: Design) -> Candidate:
        """Under the generator as stated, and over any drawn ones."""
        if self.candidates and design is self.best.design:
            return self.candidates[-1]
        candidate = self.one_step.judged("one-step", design)
        return candidate._replace(uncertain=self.one_step.uncertain_of({candidate.label: design}))

    def judge(self) -> CriterionScorer:
        """Over drawn generators, it has draws that the search did not see."""
        if isinstance(self.one_step, UncertainStep):
            return UnseenScorer(self.one_step, Purpose.CHOICE)
        return self.one_step.exact_scorer()

    def reporter(self, judge: CriterionScorer) -> CriterionScorer:
        """Over drawn generators, it has the draws of `uncertain`, which played no part in the choice."""
        if isinstance(self.one_step, UncertainStep):
            return UnseenScorer(self.one_step, Purpose.REPORT)
        return judge

    def _take_findings(self) -> None:
        self.notes = self.one_step.notes
        self.scorer = self.one_step.scorer
        self.uncertain = self.one_step.uncertain
        self.warnings += self.one_step.warnings

    def _verdict(self, start: Precision | None, optimum: Precision) -> Verdict:
        return self.one_step.verdict or super()._verdict(start, optimum)
