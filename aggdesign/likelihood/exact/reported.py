"""The exact information as it is reported: rules are refined, and subjects drawn, until it is precise."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.progress import with_progress
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.exact.own_draws import SOLVES, OwnDraws
from aggdesign.likelihood.exact.parts import Part, split
from aggdesign.likelihood.exact.pooling import Unit, units_of
from aggdesign.likelihood.exact.quasi_random import SCRAMBLES, drawn_subjects, widenings_for
from aggdesign.likelihood.exact.rule import rule_for
from aggdesign.likelihood.exact.shared_nodes import SharedNodes
from aggdesign.likelihood.exact.subjects import Subjects
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.likelihood.method import Information, InformationRequest
from aggdesign.likelihood.monte_carlo import scatter_errors
from aggdesign.population.strata import Strata
from aggdesign.study import Arm

_FIRST_DEPTH = 4.0
_DEEPER = 1.45
_MOST_DEPTH = 200.0
_LISTED_CHANGE = 2e-3  # in the information, relative to itself, at which a rule has stopped moving
_DRAWN_CHANGE = 5e-3
_RIDGE = 1e-3  # on a unit diagonal: what an arm all but cannot estimate need not stop moving

_LOG_DET_ERROR = 0.008
_RELATIVE_ERROR = 0.004  # of a standard error
_WHILE_CHEAP = 0.2  # of both, as long as more subjects cost next to nothing
_FIRST_COUNT = 256  # subjects in each scramble, of an arm
_FEWEST_COUNT = 4  # and of a stratum
_MOST_COUNT = 2**14
_PROBING_STREAM = 2**31
_PROBES = 256  # the subjects for which a rule is refined
_AT_ONCE = 8192

# Costs are rough seconds that come from sizes and never from a clock, so that results can be repeated.
_LISTING_COST = 0.4  # of an arm at the first depth
_REFINING_COST = 4.0
_CHEAP_COST = 0.7
_DRAWING_COST = 8.0  # of the whole design
_SUBJECT_COST = 2.5e-4  # above which a subject's own draws serve better than shared nodes
_A_SOLVED_NUMBER = 2e-8
_A_SOLVE = 1e-6


class _Sample:
    """A part's drawn subjects, which can be added to.

    Args:
        add: From the subjects' normal numbers, what each adds to the information.
        widenings: The SDs that those numbers are drawn with.
        cost: Of one subject.
    """

    def __init__(self, add: Callable[[Floats], Floats], widenings: Floats, cost: float) -> None:
        self.cost = cost
        self.count = 0
        self._add = add
        self._widenings = widenings
        self._sums: Floats | float = 0.0

    def replicates(self, count: int, seed: int, stream: int) -> Floats:
        """From at least `count` subjects in each scramble, (scrambles, parameters, parameters)."""
        if count > self.count:
            normals, weights = drawn_subjects(
                range(self.count, count), self._widenings, seed, stream, SCRAMBLES
            )
            step = _AT_ONCE // SCRAMBLES
            for start in with_progress("Simulating subjects", range(0, count - self.count, step)):
                rows = slice(start, start + step)
                matrices = self._add(normals[:, rows].reshape(-1, len(self._widenings)))
                by_scramble = matrices.reshape(SCRAMBLES, -1, *matrices.shape[1:])
                self._sums += np.einsum("sn,snpq->spq", weights[:, rows], by_scramble)
            self.count = count
        return np.asarray(self._sums) / self.count


class _ArmInformation:
    """The sum over an arm's strata and their parts: what is known, and what is still being drawn."""

    def __init__(self, request: InformationRequest, strata: Sequence[tuple[float, Arm]], whose: str) -> None:
        size = len(request.theta)
        self.in_form = request.in_form
        self.seed = request.integration.seed
        self.known = np.zeros((size, size))
        self.rule_error: Floats | None = None
        self.drawn: list[tuple[float, _Sample]] = []
        for share, stratum in strata:
            subjects = Subjects(request, stratum.schedule)
            subjects.check(whose)
            closed, parts = split(subjects, range(len(subjects.items)))
            self.known += share * closed
            for part in parts:
                self._add(part, share, len(strata))

    def cost(self, count: int) -> float:
        """Of drawing so many subjects in each scramble."""
        return SCRAMBLES * sum(_count_for(share, count) * drawn.cost for share, drawn in self.drawn)

    def information(self, count: int) -> Information:
        """From about so many subjects in each scramble, shared out among the strata."""
        if not self.drawn:
            return Information(self.in_form(self.known), rule_error=self.rule_error)
        replicates = self.known + sum(
            share * drawn.replicates(_count_for(share, count), self.seed, stream)
            for stream, (share, drawn) in enumerate(self.drawn)
        )
        replicates = self.in_form(replicates)
        return Information(replicates.mean(axis=0), replicates, SCRAMBLES * count, rule_error=self.rule_error)

    def _add(self, part: Part, share: float, strata: int) -> None:
        units = units_of(part)
        nodes = _nodes_at(part, units, _FIRST_DEPTH)
        allowance = max(strata**-0.5, share)
        if nodes and nodes.seconds_to_list() <= _LISTING_COST * allowance:

            def is_affordable(finer: SharedNodes) -> bool:
                return finer.seconds_to_list() <= _REFINING_COST * allowance

            if refined := _refined(
                nodes, lambda own: own.listed() + own.in_shares, is_affordable, _LISTED_CHANGE
            ):
                _, matrix, change = refined
                self.known += share * matrix
                self._add_error(share * change)
                return
        drawn = self._on_shared_nodes(nodes, share) if nodes else None
        self.drawn.append((share, drawn or self._on_own_draws(part)))

    def _on_shared_nodes(self, nodes: SharedNodes, share: float) -> _Sample | None:
        listed = nodes.few_outcomes()
        if 2 * nodes.seconds_a_subject(listed) > _SUBJECT_COST:
            return None
        sizes = len(nodes.part.effects), len(nodes.drawn_columns(listed))
        widenings = widenings_for(*sizes)
        (probes,), (weights,) = drawn_subjects(range(_PROBES), widenings, self.seed, _PROBING_STREAM, 1)
        refined = _refined(
            nodes,
            lambda own: np.tensordot(weights / _PROBES, own.drawn(listed, probes), 1) + own.in_shares,
            lambda own: own.seconds_a_subject(listed) <= 4 * _SUBJECT_COST,
            _DRAWN_CHANGE,
        )
        if refined is None:
            return None
        (coarser, finer), matrix, change = refined
        # The coarser rule is far cheaper, and its error is the change.
        nodes = coarser if _relative_size(change, matrix) <= _DRAWN_CHANGE else finer
        self._add_error(share * change)
        self.known += share * nodes.in_shares
        return _Sample(
            partial(nodes.drawn, listed), widenings, nodes.seconds_a_subject(listed) + 4 * _A_SOLVE
        )

    def _on_own_draws(self, part: Part) -> _Sample:
        draws = OwnDraws(part)
        generator = np.random.default_rng([self.seed, len(self.drawn), SCRAMBLES])
        cost = SOLVES * (_A_SOLVE + _A_SOLVED_NUMBER * part.subjects.at_pilots[0].size)
        widenings = widenings_for(len(part.effects), len(draws.columns))
        return _Sample(partial(draws.drawn, generator=generator), widenings, cost)

    def _add_error(self, change: Floats) -> None:
        change = self.in_form(change)
        self.rule_error = change if self.rule_error is None else self.rule_error + change


def reported_information(request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
    """The information in one subject of each arm.

    Raises:
        InputError: If the arguments of a distribution break its rules in more than a few subjects.
    """
    design = Strata(request.population, arms)
    sums = []
    for owner, arm in enumerate(arms):
        rows = zip(design.owners, design.shares, design.arms, strict=True)
        strata = [(share, stratum) for own, share, stratum in rows if own == owner]
        name = f" of {arm.name or f'arm {owner + 1}'}" if arm.name or len(arms) > 1 else ""
        sums.append(_ArmInformation(request, strata, name))

    samples = request.integration.samples
    count = _FIRST_COUNT if samples is None else math.ceil(samples / SCRAMBLES)
    while samples is None and count > _FEWEST_COUNT and sum(own.cost(count) for own in sums) > _DRAWING_COST:
        count //= 2
    while True:
        by_arm = [own.information(count) for own in sums]
        if not all(np.isfinite(information.matrix).all() for information in by_arm):
            raise ComputationError("The information is not finite. No parameter value may be extreme.")
        excess = _excess(arms, by_arm)
        cost = sum(own.cost(2 * count) for own in sums)
        is_precise = excess <= (_WHILE_CHEAP if cost <= _CHEAP_COST else 1)
        if samples is not None or is_precise or count >= _MOST_COUNT or cost > _DRAWING_COST:
            break
        count *= 2
    shortfall = _shortfall(excess, count) if samples is None else ()
    caveats = design.caveats(request.theta)
    return [own._replace(warnings=of_arm + shortfall) for own, of_arm in zip(by_arm, caveats, strict=True)]


def _nodes_at(part: Part, units: Sequence[Unit], depth: float) -> SharedNodes | None:
    rule = rule_for(part, depth)
    return SharedNodes(part, units, rule) if math.isfinite(rule.size) else None


def _refined(
    nodes: SharedNodes,
    information_on: Callable[[SharedNodes], Floats],
    is_affordable: Callable[[SharedNodes], bool],
    tolerance: float,
) -> tuple[tuple[SharedNodes, SharedNodes], Floats, Floats] | None:
    """The last two rules, the information on the finer, and its change. None if it cannot be refined at all."""
    refined = None
    matrix = None
    depth = nodes.rule.depth
    while (depth := depth * _DEEPER) < _MOST_DEPTH:
        finer = _nodes_at(nodes.part, nodes.units, depth)
        if finer is None or not is_affordable(finer):
            break
        coarse = information_on(nodes) if matrix is None else matrix
        matrix = information_on(finer)
        refined = (nodes, finer), matrix, matrix - coarse
        if _relative_size(matrix - coarse, matrix) <= tolerance:
            break
        nodes = finer
    return refined


def _relative_size(change: Floats, matrix: Floats) -> float:
    """The largest relative change in the information about any combination of the parameters."""
    if not np.isfinite(change).all():
        return 0.0  # No finer rule would mend it.
    scale = positive_diagonal(matrix) ** -0.5
    scales = np.outer(scale, scale)
    ratios = np.linalg.solve(matrix * scales + _RIDGE * np.eye(len(matrix)), change * scales)
    return float(np.abs(np.linalg.eigvals(ratios)).max(initial=0))


def _count_for(share: float, count: int) -> int:
    """A stratum's subjects in each scramble. A power of two is the most even."""
    return count if share == 1 else max(2 ** round(math.log2(share * count)), min(_FEWEST_COUNT, count))


def _excess(arms: Sequence[Arm], by_arm: Sequence[Information]) -> float:
    """The Monte Carlo error of the whole design, as a multiple of what is wanted."""
    if all(own.replicates is None for own in by_arm):
        return 0.0
    replicates = sum(
        max(arm.subjects, 1) * (own.matrix if own.replicates is None else own.replicates)
        for arm, own in zip(arms, by_arm, strict=True)
    )
    of_log_det, relative = scatter_errors(np.asarray(replicates))
    return max(of_log_det / _LOG_DET_ERROR, relative / _RELATIVE_ERROR)


def _shortfall(excess: float, count: int) -> Warnings:
    if excess <= 3:
        return ()
    text = (
        f"Drawing stopped at {SCRAMBLES * count:,} subjects an arm, to save time, so the information has a Monte Carlo "
        "error that may move a standard error by a few percent. Set --samples higher to lessen it."
    )
    return (WarningText(WarningKind.APPROXIMATION, text),)
