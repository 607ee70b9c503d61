"""`optimize`: choose the kind of search that a problem needs, and run it."""

from aggdesign.assess.trials import population_of
from aggdesign.assess.uncertain.classical import has_classical_data
from aggdesign.core.warnings import WarningText
from aggdesign.search.algorithms.best_so_far import finishing
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.optimum import Optimum
from aggdesign.search.problem import Problem
from aggdesign.search.searches import Search, SearchByInformation


def optimize(problem: Problem, jobs: int | None = None, scheduler: str | None = None) -> Optimum:
    """Find the best design within the problem's limits. Ctrl-C gives the best design so far.

    Args:
        problem: The study, the method and the criterion.
        jobs: Processes to use; None for the default. The design does not depend on it.
        scheduler: A cluster on which to search the times instead.
    """
    population_of(problem.study)  # Refuses a study that has no arms, or estimates nothing.
    warnings = list(problem.check())
    search = search_for(Searcher(problem, jobs, scheduler), warnings)
    try:
        search.run()
    except KeyboardInterrupt:
        search.stop()
    with finishing():
        return search.result()


def search_for(searcher: Searcher, warnings: list[WarningText]) -> Search:
    """The search of a checked problem, not yet run. Its `scorer` is what the problem asks to be maximised."""
    if searcher.settings.scenarios:
        from aggdesign.search.scenarios.search import ScenarioSearch

        return ScenarioSearch(searcher, warnings, search_for)
    if searcher.problem.study.generator is None:
        return SearchByInformation(searcher, warnings)
    if not has_classical_data(searcher.problem.study):
        from aggdesign.search.at_fit import SearchAtFit

        return SearchAtFit(searcher, warnings)
    from aggdesign.search.under_generator import SearchUnderGenerator

    return SearchUnderGenerator(searcher, warnings)
