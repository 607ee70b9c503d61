"""Departures under a generator, where the model or the generator is not classical."""

from typing import Self

from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.questions.departures.by_information import ByInformation
from aggdesign.questions.departures.rooms import keep_to_generator
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.at_fit import estimator_of, taken_as_true
from aggdesign.search.problem import Problem
from aggdesign.search.variables.region import Range


class AtFit(ByInformation):
    """Takes the model as true at the values that its fit to the planned design converges to."""

    def __init__(self, problem: Problem, span: Range) -> None:
        estimator = estimator_of(problem)
        fit = pseudo_true_fit(problem.study, estimator, problem.integration, 1)
        super().__init__(taken_as_true(problem, fit.theta), span)
        generator = problem.study.generator
        unused = " They leave out [generator.uncertainty]." if generator and generator.uncertainty else ""
        self.sentence += (
            f" They take the model as true at its fit by {estimator.name} to the generator's data.{unused}"
        )
        text = (
            "With these outputs, the generator says only where the values lie. Any bias that the departures "
            "add is not counted."
        )
        self.warnings += (*fit.warnings, WarningText(WarningKind.APPROXIMATION, text))

    @classmethod
    def within(cls, problem: Problem, allowed: WindowLimits) -> Self:
        """The rooms are first cut down to the times at which the generator has values."""
        keep_to_generator(allowed, problem)
        return super().within(problem, allowed)
