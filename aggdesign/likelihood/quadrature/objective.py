"""The objective of `quadrature`, which adds nodes until the answer stops moving."""

import copy
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.integration_error import DrawError, NodeError
from aggdesign.likelihood.method import Evaluation, Integration, Objective
from aggdesign.likelihood.quadrature.comparison import Comparison
from aggdesign.likelihood.quadrature.rules import FEWEST_NODES, coarser_than, finer_than
from aggdesign.likelihood.quadrature.subjects import Subjects, Totals
from aggdesign.likelihood.quadrature.warnings import ONE_MODE_ONLY, SAMPLED, limit_reached, too_few_nodes
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData

# The answer has stopped moving when the next rule changes it by no more than these. See `NodeError`.
_SETTLED_OFV = 0.005
_SETTLED_ESTIMATES = 0.002
_SETTLED_STANDARD_ERRORS = 0.005
_USUAL_SUBJECTS = 500  # The first two are widened for more, so that a large trial needs no more nodes.
_FAR_WITHIN = 0.2  # Within this share of the first two, the third holds too.
_LENIENCY_IN_TRIALS = 4.0  # All three are so many times wider for each of many simulated trials.
_NEAR = 0.1  # Nodes are not chosen again within so many standard errors.
_MOST_KEPT = 16

_MANY_POINTS = 150  # Past so many, subjects who have settled get no more.
_ROUGH_POINTS = 200  # The first search takes up to so many, with up to so many nodes:
_ROUGH_NODES = 9
_ROUGH_SLACK = 0.01


class QuadratureObjective(Objective):
    """-2 log-likelihood of individual data, by a Gauss-Hermite rule at each subject's mode.

    The rule is scaled by the true Hessian there (Liu and Pierce 1994), so one node is Laplace's method.

    Args:
        population: The model's parameters. It must have random effects.
        data: Only individual data sets are used.
        integration: With `nodes`, exactly so many are used. Without, a search begins with few, and `refresh`
            adds more. Subjects with several modes are then integrated by importance sampling.

    Attributes:
        nodes: For each random effect. None until they are first needed.
    """

    def __init__(self, population: Population, data: Sequence[Dataset], integration: Integration) -> None:
        self.population = population
        self.integration = integration
        self.nodes = integration.nodes
        self._parts = [dataset for dataset in data if isinstance(dataset, IndividualData)]
        self._subjects = Subjects(population, self._parts)
        self._leniency = 1.0
        self._settled_at: Floats | None = None
        self._kept: dict[tuple[bytes, int], Totals] = {}

    def __copy__(self) -> "QuadratureObjective":
        other = object.__new__(type(self))
        other.__dict__.update(vars(self), _subjects=copy.copy(self._subjects), _kept={})
        return other

    def __call__(self, theta: Floats) -> Evaluation:
        return self._totals(theta, self._nodes_at(theta)).evaluation

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """Other subjects get nodes of their own."""
        if subjects is not None and self._parts != [subjects]:
            return self.with_data([subjects]).scores(theta)
        return self._totals(theta, self._nodes_at(theta)).scores

    def with_data(self, data: Sequence[Dataset]) -> "QuadratureObjective":
        """It shares no modes with this one. It chooses its own nodes, as suits one of many trials."""
        other = type(self)(self.population, data, self.integration)
        other._leniency = _LENIENCY_IN_TRIALS
        return other

    def check(self, theta: Floats) -> Warnings:
        """The check of the data. The nodes are not judged at the start."""
        warnings = self._subjects.conditional.check_data(theta)
        self._sample_the_irregular(theta)
        return *warnings, *self._mode_warnings(theta)

    def approach(self, theta: Floats) -> Floats:
        """Find the modes, and choose few nodes for a first, rough search. Theta does not move."""
        self._subjects.conditional.approach(theta)
        self._sample_the_irregular(theta)
        if self.integration.nodes is None:
            effects = self.population.effects
            cheap = [nodes for nodes in finer_than(1, effects) if nodes**effects <= _ROUGH_POINTS]
            self.nodes = min(max(cheap, default=FEWEST_NODES), _ROUGH_NODES)
            self.slack = _ROUGH_SLACK
            self._settled_at = None
            self._subjects.most_nodes = np.full_like(self._subjects.most_nodes, np.inf)
            self._kept = {}
        return theta

    def walls(self, theta: Floats) -> Floats | None:
        """A little of the linearised curvature, where the scatter of the scores has taken its place."""
        return self._totals(theta, self._nodes_at(theta)).walls

    def refresh(self, theta: Floats) -> bool:
        """Look for modes besides those that were followed, and add nodes until the answer stops moving."""
        subjects = self._subjects
        was_rough = self.slack > 0
        self.slack = 0.0
        nodes_before = self.nodes
        followed = subjects.conditional.modes(theta).evaluation.ofv
        has_changed = abs(subjects.conditional.survey_at(theta).evaluation.ofv - followed) > _SETTLED_OFV
        has_changed |= subjects.sampler is not None and subjects.sampler.refresh(theta)
        has_changed |= self._sample_the_irregular(theta)
        if has_changed:
            self._kept = {}
        if self.integration.nodes is None and (has_changed or not self._is_near_settled(theta)):
            self.nodes = self._enough_nodes(theta, self.nodes or FEWEST_NODES)
            self._settled_at = theta
        return was_rough or has_changed or self.nodes != nodes_before

    def caveats(self, theta: Floats) -> Warnings:
        """About subjects whom one rule at one mode does not suit, and about too few nodes."""
        warnings = self._mode_warnings(theta)
        error = self.node_error(theta)
        if error is None:
            return warnings
        if self.integration.nodes:
            return *warnings, *too_few_nodes(error)
        finer = finer_than(error.nodes, self.population.effects)
        if len(finer) > 1 or self._has_settled(Comparison(self._totals, theta, error.nodes, finer[0])):
            return warnings
        return *warnings, limit_reached(error)

    def is_smooth(self, theta: Floats) -> bool:
        """With a set number of nodes, it is not where a subject's best mode may change places."""
        return self.integration.nodes is None or self._subjects.conditional.is_smooth(theta)

    def draw_error(self, theta: Floats) -> DrawError | None:
        """That of the subjects who are sampled."""
        sampler = self._subjects.sampler
        return None if sampler is None else sampler.draw_error(theta)

    def node_error(self, theta: Floats) -> NodeError | None:
        """Against the first finer rule that has settled, or the finest. NaN if there is no finer one."""
        nodes = self._nodes_at(theta)
        if self._subjects.is_sampled.all():
            return None
        finer = finer_than(nodes, self.population.effects)
        if not finer:
            return NodeError(nodes, math.nan, math.nan, math.nan)
        more = finer_than(self._enough_nodes(theta, nodes), self.population.effects)[0]
        return Comparison(self._totals, theta, nodes, more).error()

    def _mode_warnings(self, theta: Floats) -> Warnings:
        conditional = self._subjects.conditional
        if self._subjects.sampler is not None:
            return (SAMPLED,)
        return (ONE_MODE_ONLY,) if conditional.modes(theta).has_several or conditional.edges else ()

    def _sample_the_irregular(self, theta: Floats) -> bool:
        if self.integration.nodes or not self._subjects.sample_the_irregular(theta, self.integration):
            return False
        self._kept = {}
        return True

    def _nodes_at(self, theta: Floats) -> int:
        """The present number. Without a search, it is settled where the objective is first finite."""
        if self.nodes is None:
            self._sample_the_irregular(theta)
            if not math.isfinite(self._totals(theta, FEWEST_NODES).evaluation.ofv):
                return FEWEST_NODES
            self.nodes = self._enough_nodes(theta, FEWEST_NODES)
        return self.nodes

    def _is_near_settled(self, theta: Floats) -> bool:
        """Whether the nodes were chosen so near to theta that their error is still the same."""
        if self._settled_at is None:
            return False
        change = theta - self._settled_at
        return bool(change @ self(theta).curvature @ change / 2 < (_NEAR * self._leniency) ** 2)

    def _enough_nodes(self, theta: Floats, least: int) -> int:
        """The fewest that the next rule agrees with, or else the most that have a next rule."""
        nodes = least
        for nodes, more in pairwise([least, *finer_than(least, self.population.effects)]):
            comparison = Comparison(self._totals, theta, nodes, more)
            if self._has_settled(comparison):
                if self._is_confirmed(theta, nodes, more):
                    break
            elif self.integration.nodes is None and more**self.population.effects > _MANY_POINTS:
                changes = comparison.by_subject()  # Often only a few subjects need more.
                self._subjects.stop_at(more, changes < _SETTLED_OFV * self._leniency / len(changes))
        return nodes

    def _is_confirmed(self, theta: Floats, nodes: int, more: int) -> bool:
        """Whether three rules in a row agree. The error swings as nodes are added, so two may by chance.

        The cheaper third rule is tried first. Simulated trials do without.
        """
        finer = finer_than(more, self.population.effects)
        if not finer or self._leniency > 1:
            return True
        for rules in ((coarser_than(nodes), nodes, more), (nodes, more, finer[0])):
            ofvs = [self._totals(theta, count).evaluation.ofv for count in rules]
            if sum(abs(second - first) for first, second in pairwise(ofvs)) <= _SETTLED_OFV * self._size:
                return True
        return False

    @property
    def _size(self) -> float:
        """The number of subjects, as a multiple of the usual one. It is at least 1."""
        return max(len(self._subjects.row_of) / _USUAL_SUBJECTS, 1.0)

    def _has_settled(self, comparison: Comparison) -> bool:
        """The standard errors are judged last, as that takes more evaluations.

        They are not judged in a rule that only measures the error of the user's.
        """
        size = self._size
        ofv_share = comparison.ofv / (_SETTLED_OFV * size * self._leniency)
        share = comparison.estimates / (_SETTLED_ESTIMATES * math.sqrt(size) * self._leniency)
        if not (ofv_share <= 1 and share <= 1):
            return False
        if self.integration.nodes or max(ofv_share, share) < _FAR_WITHIN:
            return True
        return comparison.error().standard_errors <= _SETTLED_STANDARD_ERRORS * self._leniency

    def _totals(self, theta: Floats, nodes: int) -> Totals:
        """The latest are kept, as the search, the choice of nodes and the report ask for the same ones."""
        key = theta.tobytes(), nodes
        totals = self._kept.pop(key, None) or self._subjects.totals(theta, nodes)
        self._kept[key] = totals
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return totals
