"""ED under a generator, where what is uncertain is the fitted model's own values."""

from dataclasses import replace

from aggdesign.assess.truth.rich_design import Span
from aggdesign.generators.quantified import with_generator_limits
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.one_step import OneStep
from aggdesign.search.scoring.information import InformationScorer


class AboutFit(OneStep):
    """Averages the model's information over draws about its fit to the generator's richly sampled population.

    The generator then says only where the values lie. It still judges the result, as for any criterion.
    """

    scorer: InformationScorer

    def __init__(self, searcher: Searcher) -> None:
        super().__init__(searcher)
        problem = self.problem
        values = dict(zip(self.population.names, self.stated.start.tolist(), strict=True))
        fitted = with_generator_limits(problem.study).at_values(values).unchecked(generator=None)
        self.scorer = InformationScorer(replace(problem, study=fitted, method=self.search_method.name))
        typical = self.population.names[: self.population.typical]
        centre = ", ".join(f"{name} = {values[name]:.3g}" for name in typical)
        self.notes = (
            f"Criterion {problem.criterion} averages over the model's own parameters, as "
            f"optimize.uncertainty states, about their fit to the generator with rich sampling ({centre}). "
            "It takes the model as true at each draw. To draw generators, use [generator.uncertainty].",
        )

    def scorer_over(self, span: Span) -> InformationScorer:
        """It stores no subjects."""
        return self.scorer

    def _announce_if_long(self) -> None:
        """It makes no refits."""
