"""What `windows` and `dropout` ask of a planned design, and what they are told."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from aggdesign.core.arrays import Floats
from aggdesign.core.results import Table
from aggdesign.core.warnings import Warnings
from aggdesign.estimate.derived import derived_fields, derived_of, derived_uncertainty
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.population.population import Population
from aggdesign.questions.departures.spread import Spread
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.design import Design
from aggdesign.search.problem import Problem
from aggdesign.search.variables.region import Range
from aggdesign.study import Study


class Delivered(NamedTuple):
    """What a study with departures gives, as an answer shows it.

    Attributes:
        efficiency_at: Its D-efficiency against the plan, as a fraction, at a factor on its subjects.
        uncertainty: Of the parameters.
        fields: The JSON's keys for the parameters and any derived quantities.
        tables: Their errors, as planned and with the departures.
        warnings: About either.
        sentences: What the efficiency leaves untold.
    """

    efficiency_at: Callable[[float], float]
    uncertainty: Uncertainty
    fields: dict[str, Any]
    tables: tuple[Table, ...]
    warnings: Warnings
    sentences: tuple[str, ...] = ()

    @property
    def efficiency(self) -> float:
        """With the study's own subjects."""
        return self.efficiency_at(1.0)


class Departures(ABC):
    """The planned design, and the measures of any other way in which its subjects might be sampled.

    No departure changes the prior, which is part of every efficiency and standard error.

    Args:
        problem: Its starting design is the plan. One that cannot estimate every parameter is refused.
        span: The times that a sample may stray to.

    Attributes:
        study: The problem's.
        population: The model's estimated parameters.
        design: The planned groups.
        planned: The uncertainty of the estimates if all goes to plan.
        sentence: Says which information is used.
        warnings: Those that every question about departures shares.
        most_schedules: How many one arm may be divided among; None for any number.
    """

    study: Study
    population: Population
    design: Design
    planned: Uncertainty
    sentence: str
    warnings: Warnings
    most_schedules: int | None = None

    @abstractmethod
    def __init__(self, problem: Problem, span: Range) -> None: ...

    @classmethod
    def within(cls, problem: Problem, allowed: WindowLimits) -> Self:
        """For samples that stay in the rooms of these windows."""
        return cls(problem, (float(allowed.rooms.min()), float(allowed.rooms.max())))

    @classmethod
    def at_planned_times(cls, problem: Problem) -> Self:
        """For samples that are taken as planned, or not at all."""
        times = problem.start_times
        return cls(problem, (min(float(times.min()), 0.0), float(times.max())))

    @abstractmethod
    def spread(self, allowed: WindowLimits) -> Spread:
        """The planned subjects, spread over any windows within these rooms."""

    @abstractmethod
    def in_windows(self, allowed: WindowLimits, limits: Floats) -> Delivered:
        """With the subjects of `spread` in windows that have these limits."""

    @abstractmethod
    def as_sampled(self, sampled: Design) -> Delivered:
        """With each subject in one of these groups of their arm by chance, or else not sampled at all."""

    def _delivered(self, actual: Uncertainty, efficiency_at: Callable[[float], float]) -> Delivered:
        """With the relative standard errors as planned beside those with the departures."""
        derived_planned = self._of_derived(self.planned)
        derived_actual = self._of_derived(actual)
        title = "Relative standard errors, in percent"
        rows = _rse_rows(self.planned, actual)
        tables = [Table("parameters", title, ("parameter", "rse_planned", "rse"), rows)]
        warnings = actual.warnings
        if derived_planned and derived_actual:
            title = "Relative standard errors of derived quantities, in percent"
            rows = _rse_rows(derived_planned, derived_actual)
            tables.append(Table("derived", title, ("quantity", "rse_planned", "rse"), rows))
            warnings += derived_actual.warnings
        fields = {**actual.fields(), **derived_fields(derived_actual)}
        return Delivered(efficiency_at, actual, fields, tuple(tables), warnings)

    def _of_derived(self, of_parameters: Uncertainty) -> Uncertainty | None:
        derived = derived_of(self.study, self.population, of_parameters.values)
        return derived_uncertainty(derived, of_parameters)


def _rse_rows(planned: Uncertainty, actual: Uncertainty) -> list[tuple[str, float, float]]:
    return list(
        zip(actual.names, planned.relative_errors.tolist(), actual.relative_errors.tolist(), strict=True)
    )
