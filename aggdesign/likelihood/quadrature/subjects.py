"""The subjects of a fit by quadrature: their modes, and their objective by a rule of any size."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.likelihood.conditional.local_search import rows_of
from aggdesign.likelihood.conditional.objective import ConditionalObjective, Modes
from aggdesign.likelihood.importance.integral import Integrals
from aggdesign.likelihood.importance.objective import ImportanceObjective
from aggdesign.likelihood.importance.proposal import in_parts
from aggdesign.likelihood.method import Evaluation, Integration
from aggdesign.likelihood.quadrature.integral import Placed
from aggdesign.likelihood.quadrature.pooling import pooled, subjects_of, unpooled
from aggdesign.likelihood.quadrature.rules import rule_with
from aggdesign.population.population import Population
from aggdesign.study.datasets import IndividualData

_SUBJECTS_A_PARAMETER = 10  # With fewer, the scatter of their scores is too rough for a curvature.
_LINEARISED_SHARE = 0.05
_MOST_SCATTER = 25.0
"""Times the linearised curvature. More is a sign of misfit, as at a poor start, and would stall a search."""


class Totals(NamedTuple):
    """The objective at one theta by one rule.

    Attributes:
        evaluation: Of all the subjects.
        ofvs: Each subject's objective, (subjects,).
        scores: Each subject's gradient, (subjects, parameters).
        walls: See `Objective.walls`.
    """

    evaluation: Evaluation
    ofvs: Floats
    scores: Floats
    walls: Floats | None


class Subjects:
    """Individual data, with each subject's mode followed from one theta to the next.

    A linearisation gives a poor curvature for responses and counts. Where there are enough subjects, the
    scatter of their scores takes its place, and equal subjects are pooled.

    Attributes:
        conditional: Finds the modes of the distinct subjects.
        row_of: Each subject's place among those.
        sampler: Integrates the subjects for whom one rule at one mode would be wrong, if there are any.
        is_sampled: Which of the distinct subjects those are.
        most_nodes: For each distinct subject, the nodes that have proved enough, or infinity.
    """

    def __init__(self, population: Population, parts: Sequence[IndividualData]) -> None:
        self.population = population
        is_continuous = not population.model.has_outcomes
        has_enough = sum(len(part.values) for part in parts) >= _SUBJECTS_A_PARAMETER * len(population.names)
        self._uses_scatter = bool(population.effects) and has_enough and not is_continuous
        distinct, self.row_of = pooled(parts) if self._uses_scatter else unpooled(parts)
        self.conditional = ConditionalObjective(population, distinct, needs_gradient=False)
        self.sampler: ImportanceObjective | None = None
        self.is_sampled = np.zeros(len(self.conditional.observations), np.bool_)
        self.most_nodes = np.full(len(self.is_sampled), np.inf)

    def __copy__(self) -> "Subjects":
        other = object.__new__(Subjects)
        other.__dict__.update(
            vars(self), conditional=copy.copy(self.conditional), sampler=copy.copy(self.sampler)
        )
        return other

    def sample_the_irregular(self, theta: Floats, integration: Integration) -> bool:
        """Give the sampler any further subjects with several modes. True if there are any.

        Where the predictions have kinks or jumps, that is every subject.
        """
        modes = self.conditional.modes(theta)
        is_irregular = (np.bincount(modes.local.subjects) > 1) | (self.conditional.edges is not None)
        if not (is_irregular & ~self.is_sampled).any():
            return False
        self.is_sampled = self.is_sampled | is_irregular
        rows = self.row_of[self.is_sampled[self.row_of]]
        data = subjects_of(self.conditional.observations.data, rows)
        self.sampler = ImportanceObjective(self.population, [data], integration)
        return True

    def stop_at(self, nodes: int, is_settled: Bools) -> None:
        """Give these subjects, (subjects,), no more nodes than so many from here on."""
        limits = np.full(len(self.most_nodes), np.inf)
        limits[self.row_of[is_settled]] = nodes
        self.most_nodes = np.minimum(self.most_nodes, limits)

    @np.errstate(all="ignore")
    def totals(self, theta: Floats, nodes: int) -> Totals:
        """With so many nodes for each random effect. Where the model fails, the objective is infinite."""
        modes = self.conditional.modes(theta)
        linearised = modes.evaluation.curvature
        scores = np.full((len(self.row_of), len(theta)), np.nan)
        ofvs = np.full(len(self.row_of), np.inf)
        if math.isfinite(modes.evaluation.ofv):
            with suppress(np.linalg.LinAlgError):
                ofvs, scores = self._of_all(theta, self._integrals(theta, modes, nodes))
        ofv = float(ofvs.sum()) if np.isfinite(ofvs).all() else math.inf
        gradient = scores.sum(axis=0)
        if not self._uses_scatter:
            return Totals(Evaluation(ofv, gradient, linearised), ofvs, scores, None)
        deviations = scores - gradient / len(scores)
        scatter = deviations.T @ deviations / 2
        linearised = linearised * len(scores) / len(modes.best)
        if (scatter.diagonal() > _MOST_SCATTER * linearised.diagonal()).any():
            return Totals(Evaluation(ofv, gradient, linearised), ofvs, scores, None)
        # The scatter vanishes much faster than the Hessian as a fitted chance goes to 0 or 1.
        return Totals(Evaluation(ofv, gradient, scatter), ofvs, scores, _LINEARISED_SHARE * linearised)

    def _of_all(self, theta: Floats, distinct: Integrals) -> Integrals:
        """A row for each subject, with those who are sampled."""
        whole = Integrals(distinct.ofv[self.row_of], distinct.scores[self.row_of])
        if self.sampler is not None:
            rows = self.is_sampled[self.row_of]
            whole.ofv[rows], whole.scores[rows] = self.sampler.integrals(theta)
        return whole

    def _integrals(self, theta: Floats, modes: Modes, nodes: int) -> Integrals:
        """Of the distinct subjects, with 0 for those who are sampled."""
        data = self.conditional.observations
        effects = self.population.effects
        whole = Integrals(np.zeros(len(data)), np.zeros((len(data), len(theta))))
        own_nodes = np.minimum(self.most_nodes, nodes)
        for count in np.unique(own_nodes).tolist():
            rule = rule_with(int(count), effects)
            chosen = np.flatnonzero((own_nodes == count) & ~self.is_sampled)
            for rows in in_parts(chosen, len(rule.points) + effects**2):
                placed = Placed(data, theta, rows_of(modes.local, modes.best[rows]))
                whole.ofv[rows], whole.scores[rows] = placed.integrals(rule)
        return whole
