"""What a model's equations imply for its schedules, whatever the values of its parameters."""

from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.compiler.formula import operation
from aggdesign.engine.compiler.functions import call
from aggdesign.engine.compiler.graph import ZERO, Graph, Node
from aggdesign.engine.compiler.scope import CLOCK, Scope
from aggdesign.study.language.equations import Equations
from aggdesign.study.language.statements import influences
from aggdesign.study.model.model import Model

_TRIALS = 256
_NUDGE = 1e-6
_ROUNDING = 1e-4
"""A rate is rounding error if it is below this share of what a nudge of the states adds to it."""


@lru_cache(maxsize=128)
def traits_of(equations: Equations, outputs: tuple[str, ...]) -> "Traits":
    """The traits of the part of the equations that these outputs depend on."""
    return Traits(equations, outputs)


def model_traits(model: Model) -> "Traits":
    """For all of a model's outputs."""
    return traits_of(model.system, tuple(model.outputs))


class Traits:
    """Each trait is worked out when it is first asked for."""

    def __init__(self, equations: Equations, outputs: tuple[str, ...]) -> None:
        self._graph = g = Graph()
        self._free_names = equations.free_names
        needed = influences(equations, outputs)
        states = [name for name in equations.states if name in needed]
        self._index = {name: place for place, name in enumerate(states, CLOCK + 1)}
        names = {name: g.input(row) for row, name in enumerate(equations.free_names)}
        names |= {name: g.state(place) for name, place in self._index.items()}
        names[equations.independent] = g.state(CLOCK)
        scope = Scope(g, names)
        self._statements: dict[tuple[str, str], Node] = {}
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
        if state not in self._index:
            return False
        rate = self._statements["rate", state]
        return bool(self._states_in([rate]) - {state}) or not self._are_proportional([rate])

    def lags(self, state: str, times: Floats, values: Mapping[str, Floats | float]) -> Floats:
        """Of doses at these times, given the parameters and covariates. NaN if the lag reads a state."""
        g = self._graph
        lag = self._statements.get(("lag", state), ZERO)
        known: dict[Node, Floats | float] = {}
        with np.errstate(all="ignore"):
            for node in g.reachable([lag]):
                name, *key = g.nodes[node]
                if name == "state":
                    known[node] = times if key[0] == CLOCK else np.nan
                elif name == "input":
                    known[node] = values[self._free_names[key[0]]]
                elif name == "number":
                    known[node] = key[0]
                else:
                    known[node] = operation(name)(*(known[argument] for argument in key))
        return np.broadcast_to(known[lag], times.shape)

    @cached_property
    def follows_clock(self) -> bool:
        """Whether the states' course depends on the time itself, and not only on the time since a dose."""
        return CLOCK in self._graph.leaves(self._statements.values(), "state")

    @cached_property
    def may_not_hold_before_zero(self) -> bool:
        """Whether the states' course reads the time other than in a rhythm, a comparison or max(t, 0)."""
        g = self._graph
        time = g.state(CLOCK)
        from_zero = {call(g, "max", [time, ZERO]), call(g, "max", [ZERO, time])}

        def is_harmless(node: Node) -> bool:
            name, *arguments = g.nodes[node]
            is_comparison = name == "taint" and g.nodes[arguments[0]][0] in ("lt", "le", "eq")
            return name in ("sin", "cos") or is_comparison or node in from_zero

        return time in g.reachable(self._statements.values(), is_harmless)

    @cached_property
    def observes_amounts(self) -> bool:
        """Whether every output is a scaled sum of states, as a concentration is and a response is not."""
        return self._are_proportional(list(self._outputs.values()))

    @cached_property
    def adds_up(self) -> bool:
        """Whether the amounts from two regimens together are the sum of those from each alone."""
        rates = [node for (kind, _), node in self._statements.items() if kind == "rate"]
        initial = [node for (kind, _), node in self._statements.items() if kind == "initial"]
        dosing = [node for (kind, _), node in self._statements.items() if kind != "rate"]
        has_transits = any(kind == "mtt" for kind, _ in self._statements)
        if has_transits or any(node != ZERO for node in initial) or self._states_in(dosing):
            return False
        return self._are_proportional(rates)

    @cached_property
    def moving_before_zero(self) -> tuple[str, ...]:
        """The states that move with no dose, as a tumour does and a baseline does not."""
        return self._restless(-1.0)

    @cached_property
    def moving_after_zero(self) -> tuple[str, ...]:
        return self._restless(1.0)

    def _restless(self, sign: float) -> tuple[str, ...]:
        """Algebra would miss many forms of a baseline, so the rates are tried at random values and times."""
        found = {
            name
            for name in self._index
            if CLOCK in self._graph.leaves([self._statements.get(("initial", name), ZERO)], "state")
        }
        while more := self._moved_by(found, sign) - found:
            found |= more
        return tuple(name for name in self._index if name in found)

    def _states_in(self, nodes: Iterable[Node]) -> set[str]:
        used = self._graph.leaves(nodes, "state")
        return {name for name, place in self._index.items() if place in used}

    def _are_proportional(self, roots: list[Node]) -> bool:
        """Whether each is a sum of states, with coefficients that may depend on the time."""
        g = self._graph
        stateless: set[Node] = set()
        proportional = {ZERO}
        for node in g.reachable(roots):
            name = g.nodes[node][0]
            arguments = g.arguments(node)
            if name == "state" and g.nodes[node][1] != CLOCK:
                proportional.add(node)
            elif stateless.issuperset(arguments):
                stateless.add(node)
            else:
                factors = [place for place, argument in enumerate(arguments) if argument not in stateless]
                linear_in = {
                    "add": [0, 1],
                    "sub": [0, 1],
                    "neg": [0],
                    "div": [0],
                    "mul": factors[:1],
                    "select": [1, 2],
                    "taint": [0],
                }.get(name, [])
                if set(factors) <= set(linear_in) and all(arguments[k] in proportional for k in linear_in):
                    proportional.add(node)
        return proportional.issuperset(roots)

    def _moved_by(self, restless: set[str], sign: float) -> set[str]:
        """The states with a rate, when the `restless` ones are anywhere and the rest are as they start."""
        rng = np.random.default_rng(0)
        times = sign * 10 ** rng.uniform(-3, 4, _TRIALS)
        initial = [self._statements.get(("initial", name), ZERO) for name in self._index]
        rates = [self._statements["rate", name] for name in self._index]
        states = np.array([times, *self._tried(initial, times[None])])
        for name in restless:
            states[self._index[name]] = 10 ** rng.uniform(-2, 2, _TRIALS)
        nudges = _NUDGE * rng.uniform(0.5, 1, states.shape) * (np.abs(states) + 1e-3)
        nudges[CLOCK] = 0.0
        later = states.copy()
        later[CLOCK] = np.abs(times)

        def judged(at: Floats) -> tuple[Floats, Floats]:
            slopes = np.array(self._tried(rates, at))
            nudged = np.array(self._tried(rates, at + nudges))
            with np.errstate(invalid="ignore"):
                return slopes, (slopes == 0) | (np.abs(slopes) <= _ROUNDING * np.abs(nudged - slopes))

        slopes, at_rest = judged(states)
        # A term such as t^0.5 has no value before 0, which does no harm to a state that is at rest.
        at_rest = np.where(np.isfinite(slopes), at_rest, judged(later)[1])
        return {name for name, still in zip(self._index, at_rest, strict=True) if not still.all()}

    def _tried(self, roots: list[Node], states: Floats) -> list[Floats]:
        """Their values at random parameters, which are the same in every call, and on random branches."""
        g = self._graph
        values: dict[Node, Floats] = {}
        with np.errstate(all="ignore"):
            for node in g.reachable(roots):
                name, *key = g.nodes[node]
                arguments = [values[argument] for argument in g.arguments(node)]
                if name == "state":
                    value = states[key[0]]
                elif name == "number":
                    value = np.full(_TRIALS, key[0])
                elif name == "input":
                    value = _random_numbers(node)
                else:
                    value = operation(name)(*arguments)
                if name in ("lt", "le", "eq") and not self._reads_clock_alone(node):
                    is_guard = g.varies[node] & ((arguments[0] == 0) | (arguments[1] == 0))
                    value = np.where(is_guard, value, _random_numbers(node) < 1)
                if not g.varies[node] and not np.isfinite(value).all():
                    value = np.where(np.isfinite(value), value, _random_numbers(node))
                values[node] = value
        return [values[root] for root in roots]

    def _reads_clock_alone(self, node: Node) -> bool:
        g = self._graph
        return g.leaves([node], "state") == {CLOCK} and not g.leaves([node], "input")


def _random_numbers(seed: int) -> Floats:
    return 10 ** np.random.default_rng(seed).uniform(-2, 2, _TRIALS)
