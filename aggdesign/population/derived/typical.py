"""Terms for the typical subject, at each of several values of the population parameters."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.derived.curves import ModelCurve
from aggdesign.population.derived.evaluation import Evaluation
from aggdesign.population.derived.means import Mean
from aggdesign.population.derived.people import People
from aggdesign.population.derived.pieces import FINE, Curve
from aggdesign.population.derived.sloped import Sloped
from aggdesign.population.derived.subjects import Subjects, typical_phi, typical_slopes
from aggdesign.population.population import Population
from aggdesign.study import Arm
from aggdesign.study.language.expressions import Expression
from aggdesign.study.model.derived_terms import ModelValue, PopulationValue, Setting, SubjectMean

LINES = 512
"""Of subjects, in a mean that is worked out in full."""


class TypicalEvaluation(Evaluation):
    """A row for each theta. Its random effects are 0, and its covariates typical.

    Args:
        population: The model, with the arms' occasions.
        people: The typical person of each arm.
        thetas: (rows, parameters).
        has_slopes: Whether derivatives in theta are wanted. There is then one row.
        anchor: With one, means are taken over its few subjects.

    Attributes:
        means: How each mean was taken.
    """

    def __init__(
        self,
        population: Population,
        people: People,
        thetas: Floats,
        has_slopes: bool,
        anchor: "Anchor | None" = None,
    ) -> None:
        super().__init__((len(thetas), thetas.shape[1] if has_slopes else 0))
        self.thetas = thetas
        self.anchor = anchor
        self.means: dict[SubjectMean, Mean] = {}
        slopes = np.zeros((len(thetas), population.signature.directions, 0))
        if has_slopes:
            slopes = typical_slopes(population, thetas[0])[None]
        phi = typical_phi(population, thetas)
        self.subjects = Subjects(population, phi, slopes, people, np.zeros(len(thetas), np.int64))

    def model_value(self, term: ModelValue) -> Sloped:
        """With the covariates that hold at the start."""
        return self.subjects.value(term.expression, term.setting)

    def curve(self, expression: Expression, setting: Setting) -> Curve:
        """Solved by the engine."""
        return ModelCurve(self.subjects, expression, setting, FINE)

    def shared_value(self, term: PopulationValue | SubjectMean) -> Sloped:
        """A variance is read from theta, and a mean is taken over subjects about each typical one."""
        if isinstance(term, SubjectMean):
            return self._mean(term)
        population = self.subjects.population
        if term.name not in population.names:
            return Sloped.constant(population.model.values[term.name], self.shape)
        place = population.names.index(term.name)
        slopes = np.zeros(self.shape)
        slopes[:, place : place + 1] = 1.0
        return Sloped(self.thetas[:, place], slopes)

    def _mean(self, term: SubjectMean) -> Sloped:
        if self.anchor is None:
            mean = Mean(term.term, self.subjects, self.thetas, self.of, LINES)
            found = mean.value()
        else:
            direction = self.anchor.direction(term)
            mean = Mean(term.term, self.subjects, self.thetas, self.of, self.anchor.lines, direction)
            found = self.anchor.corrected(term, mean.value(), self.thetas)
        self.faults |= mean.faults
        self.means[term] = mean
        return found


class Anchor:
    """Makes means cheap near one theta, for a search or for thousands of estimates.

    They are taken over a few lines of subjects. The error of those few is known at this theta, with its
    derivatives, and is taken out. What is left of it is of second order in the distance.

    Args:
        full: At the theta, with derivatives.
        lines: How many, a power of two.
        reach: How far from the theta the error is followed, (parameters,). It is held beyond that.
    """

    def __init__(self, full: TypicalEvaluation, lines: int, reach: Floats) -> None:
        self.full = full
        self.lines = lines
        self.reach = reach
        self._errors: dict[SubjectMean, Sloped] = {}

    def direction(self, term: SubjectMean) -> Floats:
        """That of the lines, which must be the same at every theta."""
        self.full.of(term)
        return self.full.means[term].direction

    def corrected(self, term: SubjectMean, of_few: Sloped, thetas: Floats) -> Sloped:
        """A mean over the few subjects at each theta, without their error. A share stays within 0 and 1."""
        full = self.full
        if term not in self._errors:
            few = Mean(term.term, full.subjects, full.thetas, full.of, self.lines, self.direction(term))
            pairs = zip(few.value(), full.of(term), strict=True)
            self._errors[term] = Sloped(*(np.nan_to_num(coarse - fine) for coarse, fine in pairs))
        error = self._errors[term]
        distances = np.clip(thetas - full.thetas, -self.reach, self.reach)
        values = of_few.value - error.value - distances @ error.slopes[0]
        least, greatest = full.means[term].extent
        values = np.clip(values, np.fmin(least, of_few.value), np.fmax(greatest, of_few.value))
        return Sloped(values, of_few.slopes - error.slopes if of_few.slopes.size else of_few.slopes)


def with_occasions(population: Population, arms: Sequence[Arm]) -> Population:
    """The same model with the arms' occasions, and with every covariate read from a schedule."""
    varies_by_occasion = population.effects > population.between_subjects
    occasions = max(1, *(len(arm.occasions) for arm in arms)) if varies_by_occasion else population.occasions
    if occasions == population.occasions and not population.varying:
        return population
    return Population(population.model, occasions)
