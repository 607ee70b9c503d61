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
from aggdesign.study.model.derived_terms import ModelValue, PopulationValue, Setting, SubjectMean, Term

_LINES = 512
_FEWEST_LINES = 64
_LINES_A_BATCH = 2**14
"""Shared between the thetas of one batch."""


class TypicalEvaluation(Evaluation):
    """A row for each theta. Its random effects are 0, and its covariates typical.

    Args:
        population: The model, with the arms' occasions.
        people: The typical person of each arm.
        thetas: (rows, parameters).
        has_slopes: Whether derivatives in theta are wanted. There is then one row.
        is_quick: Whether means are taken over as few subjects as will do for a search.

    Attributes:
        caveats: What the user should know about a term that has a value, as clauses.
    """

    def __init__(
        self, population: Population, people: People, thetas: Floats, has_slopes: bool, is_quick: bool = False
    ) -> None:
        super().__init__((len(thetas), thetas.shape[1] if has_slopes else 0))
        self.thetas = thetas
        self.is_quick = is_quick
        self.caveats: dict[Term, list[str]] = {}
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
        """Many thetas share fewer subjects, and the error of those is taken out at the median theta."""
        population = self.subjects.population
        people = self.subjects.people
        affordable = 2 ** int(np.log2(max(_LINES_A_BATCH // len(self.thetas), 1)))
        lines = _FEWEST_LINES if self.is_quick else min(max(affordable, _FEWEST_LINES), _LINES)
        mean = Mean(term.term, self.subjects, self.thetas, self.of, lines)
        found = mean.value()
        if lines < _LINES and not self.is_quick:
            middle = np.median(self.thetas, axis=0, keepdims=True)
            at_middle = TypicalEvaluation(population, people, middle, False)
            coarse = Mean(term.term, at_middle.subjects, middle, at_middle.of, lines).value()
            error = np.nan_to_num(coarse.value - at_middle.of(term).value)
            found = Sloped(np.clip(found.value - error, *mean.extent), found.slopes)
        self.faults |= mean.faults
        self.caveats[term] = mean.caveats
        return found


def with_occasions(population: Population, arms: Sequence[Arm]) -> Population:
    """The same model with the arms' occasions, and with every covariate read from a schedule."""
    varies_by_occasion = population.effects > population.between_subjects
    occasions = max(1, *(len(arm.occasions) for arm in arms)) if varies_by_occasion else population.occasions
    if occasions == population.occasions and not population.varying:
        return population
    return Population(population.model, occasions)
