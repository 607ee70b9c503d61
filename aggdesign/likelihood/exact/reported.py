"""The exact information as it is reported: rules are refined, and subjects drawn, until it is precise."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.exact.covariates import strata_for
from aggdesign.likelihood.exact.drawn.drawing import Adding, Sample, Stream, draw_enough
from aggdesign.likelihood.exact.drawn.own_draws import Probe, own_draws_for
from aggdesign.likelihood.exact.drawn.quasi_random import (
    SCRAMBLES,
    drawn_subjects,
    rotation_for,
    widenings_for,
)
from aggdesign.likelihood.exact.parts import Part, split
from aggdesign.likelihood.exact.pooling import Unit, units_of
from aggdesign.likelihood.exact.rule import relative_size, rule_for
from aggdesign.likelihood.exact.shared_nodes import SharedNodes
from aggdesign.likelihood.exact.subjects import Subjects
from aggdesign.likelihood.method import Information, InformationRequest
from aggdesign.population.strata import Strata
from aggdesign.study import Arm

_FIRST_DEPTH = 4.0
_DEEPER = 1.45
_MOST_DEPTH = 200.0
_LISTED_CHANGE = 2e-3  # in the information, relative to itself, at which a rule has stopped moving
_DRAWN_CHANGE = 1.5e-3
_UNSETTLED = 0.01

_PROBING_STREAM = 2**31
_PROBES = 256  # the subjects for which a rule is refined, or posteriors are looked at
_DISTANT_SHARE = 2e-3  # of the posteriors, which may move log_det by about 0.02

# Costs are estimated seconds that come from sizes and never from a clock, so that results can be repeated.
_LISTING_COST = 1.5  # of an arm at the first depth
_REFINING_COST = 8.0
_DISCRETE_SUBJECT_COST = 4e-4  # that shared nodes may have where posteriors are not like normal ones
_WORTH_OF_SHARED = 3.0  # of a subject on shared nodes, in subjects on their own draws
_WORTH_OF_MODES = 8.0  # the same again, where only shared nodes would find a second mode
_A_DRAW = 1e-6


class _ArmInformation:
    """The sum over an arm's strata and their parts: what is known, and what is still being drawn."""

    def __init__(self, request: InformationRequest, arm: Arm, whose: str) -> None:
        size = len(request.theta)
        self.in_form = request.in_form
        self.seed = request.integration.seed
        self.known = np.zeros((size, size))
        self.rule_error: Floats | None = None
        self.drawn: list[Sample] = []
        self._probes: dict[tuple[int, ...], Probe] = {}
        self._misses_modes = False
        detail, error = strata_for(request, arm)
        if error is not None:
            self._add_error(error)
        strata = Strata(request.population, [arm], detail)
        (self._caveats,) = strata.caveats(request.theta)
        commonest_first = sorted(zip(strata.shares, strata.arms, strict=True), key=lambda own: -own[0])
        for place, (share, stratum) in enumerate(commonest_first):
            subjects = Subjects(request, stratum.schedule)
            subjects.check(whose)
            if place == 0:
                self._caveats += subjects.caveats()
            closed, parts = split(subjects, range(len(subjects.items)))
            self.known += share * closed
            for part in parts:
                self._add(part, share, len(strata.arms))

    @property
    def warnings(self) -> Warnings:
        """Of what the information misses, beyond the error that is reported."""
        if not self._misses_modes:
            return self._caveats
        text = (
            "Some subjects' data fit two distant sets of their own parameters, as in flip-flop kinetics. The "
            "exact information finds only the true set, so its standard errors may be too small. Write the "
            "model so that the two cannot be swapped, or check the design with `sse`."
        )
        return (*self._caveats, WarningText(WarningKind.APPROXIMATION, text))

    def information(self) -> Information:
        """From the subjects that have been drawn so far."""
        if not self.drawn:
            return Information(self.in_form(self.known), rule_error=self.rule_error)
        replicates = self.in_form(self.known + sum(sample.replicates for sample in self.drawn))
        subjects = SCRAMBLES * sum(sample.count for sample in self.drawn)
        return Information(replicates.mean(axis=0), replicates, subjects, rule_error=self.rule_error)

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
        if part.effects not in self._probes:  # The commonest stratum stands for all.
            generator = np.random.default_rng([self.seed, _PROBING_STREAM])
            self._probes[part.effects] = own_draws_for(part)[0].probe(_PROBES, generator)
        probe = self._probes[part.effects]
        draws = own_draws_for(part, probe.multiple)
        seconds = sum(own.allotment * own.seconds_a_subject for own in draws)
        has_modes = probe.distant_share > _DISTANT_SHARE
        if nodes and self._add_on_shared_nodes(nodes, share, seconds * (_WORTH_OF_MODES if has_modes else 1)):
            return
        self._misses_modes |= has_modes
        for own in draws:
            slopes = own.observer.slopes(part.effects)
            self._add_sample(own.drawn, slopes, own.seconds_a_subject, share, own.allotment)

    def _add_on_shared_nodes(self, nodes: SharedNodes, share: float, on_own_draws: float) -> bool:
        """False if a subject would cost too much, against the seconds that it costs on its own draws."""
        part = nodes.part
        listed = nodes.few_outcomes()
        columns = nodes.drawn_columns(listed)
        is_discrete = all(map(part.subjects.is_discrete, columns))
        most = max(_DISCRETE_SUBJECT_COST if is_discrete else 0.0, 2 * on_own_draws)
        if 2 * nodes.seconds_a_subject(listed) > most:
            return False
        slopes = nodes.observer(listed).slopes(part.effects)
        (probes,), (weights,) = drawn_subjects(
            range(_PROBES), widenings_for(*slopes.T.shape), self.seed, _PROBING_STREAM, 1
        )
        probes = probes @ rotation_for(slopes)
        refined = _refined(
            nodes,
            lambda own: (
                np.tensordot(
                    weights / _PROBES, own.drawn(listed, probes, np.random.default_rng(self.seed)), 1
                )
                + own.in_shares
            ),
            lambda own: own.seconds_a_subject(listed) <= 4 * most,
            _DRAWN_CHANGE,
        )
        if refined is None or relative_size(refined[2], refined[1]) > _UNSETTLED:
            return False
        (coarser, finer), matrix, change = refined
        # The coarser rule is far cheaper, and its error is the change.
        nodes = coarser if relative_size(change, matrix) <= _DRAWN_CHANGE else finer
        if not is_discrete and nodes.seconds_a_subject(listed) > _WORTH_OF_SHARED * on_own_draws:
            return False
        self._add_error(share * change)
        self.known += share * nodes.in_shares
        cost = nodes.seconds_a_subject(listed) + _A_DRAW * (1 + len(slopes) + len(columns) / 2)
        self._add_sample(partial(nodes.drawn, listed), slopes, cost, share)
        return True

    def _add_sample(
        self, add: Adding, slopes: Floats, cost: float, share: float, effort: float = 1.0
    ) -> None:
        stream = Stream(self.seed, len(self.drawn))
        self.drawn.append(Sample(add, slopes, stream, cost, share, share * effort))

    def _add_error(self, change: Floats) -> None:
        change = self.in_form(change)
        self.rule_error = change if self.rule_error is None else self.rule_error + change


def reported_information(request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
    """The information in one subject of each arm.

    Raises:
        InputError: If the arguments of a distribution break its rules in more than a few subjects.
    """
    sums = []
    for owner, arm in enumerate(arms):
        name = f" of {arm.name or f'arm {owner + 1}'}" if arm.name or len(arms) > 1 else ""
        sums.append(_ArmInformation(request, arm, name))

    sizes = [max(arm.subjects, 1) for arm in arms]
    known = sum(size * own.known for size, own in zip(sizes, sums, strict=True))
    drawn = [(size, sample) for size, own in zip(sizes, sums, strict=True) for sample in own.drawn]
    shortfall = draw_enough(np.asarray(known), drawn, request.integration.samples) if drawn else ()
    by_arm = [own.information() for own in sums]
    if not all(np.isfinite(information.matrix).all() for information in by_arm):
        raise ComputationError("The information is not finite. No parameter value may be extreme.")
    return [
        own._replace(warnings=of_arm.warnings + shortfall) for own, of_arm in zip(by_arm, sums, strict=True)
    ]


def _nodes_at(part: Part, units: Sequence[Unit], depth: float) -> SharedNodes | None:
    rule = rule_for(part, depth)
    return SharedNodes(part, units, rule) if math.isfinite(rule.size) else None


def _refined(
    nodes: SharedNodes,
    information_on: Callable[[SharedNodes], Floats],
    is_affordable: Callable[[SharedNodes], bool],
    tolerance: float,
) -> tuple[tuple[SharedNodes, SharedNodes], Floats, Floats] | None:
    """The last two rules, the information on the finer, and its change. None if none is finer."""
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
        if relative_size(matrix - coarse, matrix) <= tolerance:
            break
        nodes = finer
    return refined
