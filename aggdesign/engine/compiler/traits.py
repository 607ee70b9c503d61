"""What a model's equations imply for its schedules, whatever the values of its parameters."""

from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.compiler.derivatives import Differentiator
from aggdesign.engine.compiler.formula import interpret, operation
from aggdesign.engine.compiler.functions import call
from aggdesign.engine.compiler.graph import COMPARISON_NODES, ZERO, Graph, Node, linear_places
from aggdesign.engine.compiler.scope import CLOCK, Scope
from aggdesign.study.language.equations import Equations
from aggdesign.study.language.expressions import DoseTerm
from aggdesign.study.language.statements import influences
from aggdesign.study.model.model import Model

_PROBES = 256
"""The number of random points at which the rates are tried."""
_TIME_DECADES = (-3, 4)
_VALUE_DECADES = (-2, 2)
_NUDGE = 1e-6
_ROUNDING = 1e-4
"""A rate is rounding error if it is below this share of what a nudge of the states adds to it."""


@lru_cache(maxsize=128)
def traits_of(equations: Equations, outputs: tuple[str, ...]) -> "Traits":
    """The traits of the part of the equations that these outputs depend on."""
    return Traits(equations, outputs)


def model_traits(model: Model) -> "Traits":
    """The traits for all of a model's outputs and their further arguments."""
    return traits_of(model.system, model.observed_variables)


class Traits:
    """Facts about equations, found without compiling them. Each is worked out when it is first asked for."""

    def __init__(self, equations: Equations, outputs: tuple[str, ...]) -> None:
        self._graph = graph = Graph()
        self._free_names = equations.free_names
        needed = influences(equations, outputs, through_doses=False)
        states = [name for name in equations.states if name in needed]
        self._state_index = {name: index for index, name in enumerate(states, CLOCK + 1)}
        names = {name: graph.input(row) for row, name in enumerate(equations.free_names)}
        names |= {name: graph.state(index) for name, index in self._state_index.items()}
        names[equations.independent] = graph.state(CLOCK)
        # Dose terms change with time, so here they follow the states. With no dose they stay at 0.
        self._dose_terms = dict(enumerate(equations.dose_terms, CLOCK + 1 + len(states)))
        names |= {term.name: graph.state(index) for index, term in self._dose_terms.items()}
        scope = Scope(graph, names)
        self._statements: dict[tuple[str, str], Node] = {}
        """The right side of each statement about a state, by its kind and the state's name."""
        for statement in equations.statements:
            if statement.name not in needed:
                continue
            node = scope.translate(statement.expression)
            if statement.kind == "define":
                scope.names[statement.name] = node
            else:
                self._statements[statement.kind, statement.name] = node
        self._outputs = {name: scope.names[name] for name in outputs}

    def states_read_by(self, output: str) -> set[str]:
        """The states that appear in the output itself, so that it jumps when they do."""
        return self._states_in([self._outputs[output]])

    def has_inflow(self, state: str) -> bool:
        """Whether anything but a dose may fill this state."""
        if state not in self._state_index:
            return False
        rate = self._statements["rate", state]
        reads_other_states = bool(self._states_in([rate]) - {state} or self._dose_terms_in([rate]))
        return reads_other_states or not self._are_proportional([rate])

    def lags(self, state: str, times: Floats, values: Mapping[str, Floats | float]) -> Floats:
        """The lag times of doses into a state, in the shape of `times`. NaN if the lag reads a state.

        Args:
            state: The dosed state.
            times: When the doses are given.
            values: The parameters and covariates on their natural scale, each a number or one for each dose.
                A lag that reads a dose term is NaN, unless that is among them, as "last_dose(depot)".
        """

        def leaf_value(kind: str, key: Any) -> Floats | float:
            if kind == "state" and key in self._dose_terms:
                return values.get(self._dose_terms[key].name, np.nan)
            if kind == "state":
                return times if key == CLOCK else np.nan
            if kind == "input":
                return values[self._free_names[key]]
            return key

        [lags] = interpret(self._graph, [self._statements.get(("lag", state), ZERO)], leaf_value)
        return np.broadcast_to(lags, times.shape)

    @cached_property
    def follows_clock(self) -> bool:
        """Whether the states' course depends on the time itself, and not only on the time since a dose."""
        return CLOCK in self._graph.leaves(self._statements.values(), "state")

    @cached_property
    def may_not_hold_before_zero(self) -> bool:
        """Whether the states' course reads the time other than in a rhythm, a comparison or max(t, 0)."""
        graph = self._graph
        time = graph.state(CLOCK)
        time_from_zero = {call(graph, "max", [time, ZERO]), call(graph, "max", [ZERO, time])}

        def is_harmless(node: Node) -> bool:
            kind = graph.kind(node)
            is_comparison = kind == "unless_nan" and graph.kind(graph.arguments(node)[0]) in COMPARISON_NODES
            return kind in ("sin", "cos") or is_comparison or node in time_from_zero

        return time in graph.reachable(self._statements.values(), stop=is_harmless)

    @cached_property
    def observes_amounts(self) -> bool:
        """Whether every output is a scaled sum of states, as a concentration is and a response is not."""
        return self._are_proportional(list(self._outputs.values()))

    @cached_property
    def adds_up(self) -> bool:
        """Whether superposition holds: the amounts from two regimens are the sum of those from each alone."""
        rates = []
        for (kind, state), node in self._statements.items():
            # A dose may depend on its own amount. Any other dose term would mix up the regimens.
            own_amount = set() if kind == "rate" else {DoseTerm("last_dose", state)}
            if self._dose_terms_in([node]) - own_amount:
                return False
            if kind == "rate":
                rates.append(node)
            elif kind == "mtt" or (kind == "initial" and node != ZERO) or self._states_in([node]):
                return False
        return self._are_proportional(rates)

    @cached_property
    def moving_before_zero(self) -> tuple[str, ...]:
        """The states that move with no dose at negative times, as a tumour does and a baseline does not."""
        return self._moving_without_dose(-1.0)

    @cached_property
    def moving_after_zero(self) -> tuple[str, ...]:
        """The states that move with no dose at positive times."""
        return self._moving_without_dose(1.0)

    @cached_property
    def cumulative(self) -> dict[str, dict[str, set[str] | None]]:
        """The states that only outputs read, such as the amount in urine, each with those outputs.

        An output has the names that its slope in the state depends on, or None if that changes with time.
        """
        graph = self._graph
        fed_back = self._states_in(self._statements.values())
        slopes = Differentiator(graph, [set()] * (CLOCK + 1 + len(self._state_index) + len(self._dose_terms)))

        def names_in_slope(output: Node, state: int) -> set[str] | None:
            slope = slopes.in_state(output, state)
            rows = graph.leaves([slope], "input")
            return None if graph.varies[slope] else {self._free_names[row] for row in rows}

        return {
            state: {
                output: names_in_slope(node, index)
                for output, node in self._outputs.items()
                if state in self.states_read_by(output)
            }
            for state, index in self._state_index.items()
            if state not in fed_back
        }

    def _dose_terms_in(self, nodes: Iterable[Node]) -> set[DoseTerm]:
        used = self._graph.leaves(nodes, "state")
        return {term for index, term in self._dose_terms.items() if index in used}

    def _initial(self, state: str) -> Node:
        return self._statements.get(("initial", state), ZERO)

    def _states_in(self, nodes: Iterable[Node]) -> set[str]:
        used = self._graph.leaves(nodes, "state")
        return {name for name, index in self._state_index.items() if index in used}

    def _are_proportional(self, roots: list[Node]) -> bool:
        """Whether each is a sum of states, with coefficients that may depend on the time."""
        graph = self._graph
        stateless: set[Node] = set()
        proportional = {ZERO}
        for node in graph.reachable(roots):
            kind = graph.kind(node)
            arguments = graph.arguments(node)
            if kind == "state" and graph.leaf_index(node) != CLOCK:
                proportional.add(node)
            elif stateless.issuperset(arguments):
                stateless.add(node)
            else:
                with_states = [place for place, argument in enumerate(arguments) if argument not in stateless]
                places = linear_places(kind, with_states)
                is_linear = set(with_states) <= set(places)
                if is_linear and all(arguments[place] in proportional for place in places):
                    proportional.add(node)
        return proportional.issuperset(roots)

    def _moving_without_dose(self, sign: float) -> tuple[str, ...]:
        """Algebra would miss many forms of a baseline, so the rates are tried at random values and times."""
        states = self._state_index
        moving = {name for name in states if CLOCK in self._graph.leaves([self._initial(name)], "state")}
        while newly_moving := self._moved_by(moving, sign) - moving:
            moving |= newly_moving
        return tuple(name for name in states if name in moving)

    def _moved_by(self, moving: set[str], sign: float) -> set[str]:
        """The states with a rate, when the `moving` ones are anywhere and the rest are as they start."""
        rng = np.random.default_rng(0)
        times = sign * 10 ** rng.uniform(*_TIME_DECADES, _PROBES)
        initial = [self._initial(name) for name in self._state_index]
        rates = [self._statements["rate", name] for name in self._state_index]
        states = np.array([times, *self._probe(initial, times[None])])
        for name in moving:
            states[self._state_index[name]] = 10 ** rng.uniform(*_VALUE_DECADES, _PROBES)
        nudges = _NUDGE * rng.uniform(0.5, 1, states.shape) * (np.abs(states) + 1e-3)
        nudges[CLOCK] = 0.0

        def slopes_and_rest(points: Floats) -> tuple[Floats, Floats]:
            slopes = np.array(self._probe(rates, points))
            nudged = np.array(self._probe(rates, points + nudges))
            with np.errstate(invalid="ignore"):
                is_rounding = np.abs(slopes) <= _ROUNDING * np.abs(nudged - slopes)
            return slopes, (slopes == 0) | is_rounding

        slopes, at_rest = slopes_and_rest(states)
        # A term such as t^0.5 has no value before 0, which does no harm to a state that is at rest.
        later = states.copy()
        later[CLOCK] = np.abs(times)
        _, at_rest_later = slopes_and_rest(later)
        at_rest = np.where(np.isfinite(slopes), at_rest, at_rest_later)
        return {name for name, rests in zip(self._state_index, at_rest, strict=True) if not rests.all()}

    def _probe(self, roots: list[Node], states: Floats) -> list[Floats]:
        """The roots' values at random parameters, which are the same in every call, and on random branches.

        Args:
            roots: The nodes to work out.
            states: Shape (states, probes), with the clock first.
        """
        graph = self._graph
        values: dict[Node, Floats] = {}
        with np.errstate(all="ignore"):
            for node in graph.reachable(roots):
                kind = graph.kind(node)
                operands = [values[argument] for argument in graph.arguments(node)]
                if kind == "state" and graph.leaf_index(node) in self._dose_terms:
                    value = np.zeros(_PROBES)
                elif kind == "state":
                    value = states[graph.leaf_index(node)]
                elif kind == "number":
                    value = np.full(_PROBES, graph.constant(node))
                elif kind == "input":
                    value = _random_values(seed=node)
                else:
                    value = operation(kind)(*operands)
                if kind in COMPARISON_NODES and not self._reads_clock_alone(node):
                    # A test of a state against 0 keeps its answer. Any other may go either way.
                    is_guard = graph.varies[node] & ((operands[0] == 0) | (operands[1] == 0))
                    value = np.where(is_guard, value, _random_values(seed=node) < 1)
                if not graph.varies[node] and not np.isfinite(value).all():
                    value = np.where(np.isfinite(value), value, _random_values(seed=node))
                values[node] = value
        return [values[root] for root in roots]

    def _reads_clock_alone(self, node: Node) -> bool:
        graph = self._graph
        return graph.leaves([node], "state") == {CLOCK} and not graph.leaves([node], "input")


def _random_values(seed: int) -> Floats:
    """Positive numbers, as likely to be below 1 as above it."""
    return 10 ** np.random.default_rng(seed).uniform(*_VALUE_DECADES, _PROBES)
