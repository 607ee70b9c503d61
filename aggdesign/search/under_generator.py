"""The search of a study that has a generator."""

from aggdesign.core.warnings import WarningText
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.one_step import OneStep
from aggdesign.search.searches import Search


class SearchUnderGenerator(Search):
    """The one-step search, in which the model is refitted to the generator's data on every candidate."""

    def __init__(self, searcher: Searcher, warnings: list[WarningText]) -> None:
        self.one_step = OneStep.where_defined(searcher)
        super().__init__(self.one_step.searcher, self.one_step.scorer, warnings + self.one_step.warnings)

    def run(self) -> None:
        """Also judge the starting and the two-step design."""
        self.best, self.candidates = self.one_step.run()
        self.warnings += self.one_step.warnings
