"""A system compiled for one order of derivatives.

A slot is a row of the state vector: one state's value or one of its sensitivities. Sensitivities that are
always 0 have none.
"""

import threading
from collections.abc import Iterable, Sequence

import numpy as np

from aggdesign.core.arrays import Ints
from aggdesign.core.errors import InputError
from aggdesign.engine.compiler import emit
from aggdesign.engine.compiler.closed_form import closed_form, distances, fastest_rate
from aggdesign.engine.compiler.derivatives import Differentiator
from aggdesign.engine.compiler.graph import ZERO, Node
from aggdesign.engine.compiler.machine_code import MachineCode
from aggdesign.engine.compiler.system import System

Component = tuple[int, ...]
MOST_SLOTS = 20_000
_LARGEST_CLOSED_FORM = 14_000  # operations; beyond this, compiling takes longer than it saves
_LARGEST_EXPONENTIAL = 300_000


class Program:
    def __init__(self, system: System, order: int) -> None:
        self.system, self.components = system, system.signature.components(order)
        self.sources = system.sources()
        self.states = len(system.rates)
        moves = self._directions()
        pairs = [(s, c) for c in self.components for s in range(self.states) if moves[s].issuperset(c)]
        if len(pairs) > MOST_SLOTS:
            cause = (
                f"The states and their derivatives make {len(pairs):,} equations; the limit is {MOST_SLOTS:,}"
            )
            raise InputError(cause, "Fix some parameters, or use the large model as a generator", "model")
        self.slot = {pair: index for index, pair in enumerate(pairs)}
        """The values come first, so the slot of a state's value is its index."""
        self._differentiator = Differentiator(system.graph, moves)
        self.is_linear = system.matrix is not None and self.states * len(pairs) < _LARGEST_EXPONENTIAL
        self._distances = (
            {i: distances(system.matrix, i) for i in system.relative_states()} if system.matrix else {}
        )
        self.depth = max((max(found.values()) for found in self._distances.values()), default=0)
        """The most transfers on the way to a state of a linear system whose relative error matters."""
        self.addresses = self._compile()
        self.local = threading.local()
        """Holds each thread's workspace."""

    def _directions(self) -> list[set[int]]:
        """For each state, the directions that move it."""
        system, g = self.system, self.system.graph
        every = set(range(system.signature.directions))
        modifiers = system.all_modifiers
        # While a jump is moved in time, every state runs on, so all share the directions of the timing.
        timing = [x for x in system.moments if x is not None] + [one.lag for one in modifiers]
        timing += [x for name in system.infusion for x in system.modifiers[name]]
        timing += [x for one in system.rate_modifiers.values() for x in one]
        own = [[rate, initial, *timing] for rate, initial in zip(system.rates, system.initial, strict=True)]
        for name, one in system.modifiers.items():
            first = system.first_channel.get(name)
            channels = () if first is None else range(first, first + 2 * system.routes.channels, 2)
            for state in (system.index[name], *channels):
                own[state].append(one.fraction)
        if g.leaves([x for one in modifiers for x in one], "state") - {0}:
            return [every] * self.states
        direct = [g.leaves(nodes, "input") & every for nodes in own]
        return [set().union(*(direct[j] for j in found)) for found in self.sources]

    def _slotted(self, nodes: Sequence[Node]) -> list[Node]:
        return [self._differentiator.component(nodes[state], component) for state, component in self.slot]

    def _jets(self, nodes: Iterable[Node]) -> list[Node]:
        return [self._differentiator.component(node, c) for node in nodes for c in self.components]

    def _compile(self) -> dict[str, int]:
        system, g = self.system, self.system.graph
        results = {
            "initial": self._slotted(system.initial),
            "rates": [*self._slotted(system.rates), system.longest_step],
            "observe": self._jets(system.outputs),
            "dosing": self._jets(node for one in system.all_modifiers for node in one),
        }
        never = g.number(np.inf)
        shortest, bound = never, ZERO
        if self.is_linear and system.matrix is not None:
            bound = fastest_rate(g, system.matrix, self.sources)
            modes = closed_form(g, system.matrix, self.sources, self._distances)
            if modes and len(g.reachable(advanced := self._slotted(modes.advanced))) < _LARGEST_CLOSED_FORM:
                results["advance"], shortest = advanced, modes.shortest
        else:
            along = self._differentiator.along
            results["jacobian"] = [along(rate, -1 - j) for rate in system.rates for j in range(self.states)]
        constants = [shortest, bound, *self._jets(never if x is None else x for x in system.moments)]
        everything = (node for nodes in results.values() for node in nodes)
        used = g.reachable(everything, lambda node: not g.varies[node])
        row_of = {
            node: row
            for row, node in enumerate(
                (x for x in used if not g.varies[x] and g.constant(x) is None), len(constants)
            )
        }
        self.constants = len(constants) + len(row_of)

        def between_events(node: Node) -> emit.Place | None:
            kind, *key = g.nodes[node]
            if kind in ("state", "step"):
                return "%given", self.slot[key[0], key[1]] if key else len(self.slot)
            return ("%constants", row_of[node]) if node in row_of else None

        def at_setup(node: Node) -> emit.Place | None:
            return ("%given", g.nodes[node][1]) if g.nodes[node][0] == "input" else None

        texts = [emit.function(name, g, nodes, between_events) for name, nodes in results.items()]
        self.text = "".join(
            [emit.DECLARATIONS, emit.function("setup", g, [*constants, *row_of], at_setup), *texts]
        )
        self._code = MachineCode(self.text)
        return {name: self._code.address(name) for name in ("setup", *results)}

    def shift_terms(self) -> Ints:
        """A jet, by component, times each state's jet."""
        place = {component: index for index, component in enumerate(self.components)}
        return _packed([(place[a], self.slot[s, b]) for a, b in _splits(c) if a] for s, c in self.slot)

    def matrix_terms(self) -> Ints:
        """In a linear system, a matrix of jets stored by columns times the state.

        Otherwise a plain matrix stored by rows, times each component of the state.
        """
        slot, size = self.slot, len(self.slot) + 1
        if self.is_linear:
            return _packed(
                [
                    (j * size + slot[i, a], slot[j, b])
                    for j in self.sources[i]
                    for a, b in _splits(c)
                    if (j, b) in slot
                ]
                for i, c in slot
            )
        return _packed(
            [(i * self.states + j, slot[j, c]) for j in self.sources[i] if (j, c) in slot] for i, c in slot
        )


def _splits(component: Component) -> list[tuple[Component, Component]]:
    """The terms of the product rule."""
    ends: list[tuple[Component, Component]] = [((), component), (component, ())] if component else [((), ())]
    if len(component) == 2:
        return [*ends, (component[:1], component[1:]), (component[1:], component[:1])]
    return ends


def _packed(rows: Iterable[list[tuple[int, int]]]) -> Ints:
    """Sums of products: for each result the number of its terms, then each term's two factors."""
    return np.array(
        [x for row in rows for x in (len(row), *(index for pair in row for index in pair))], np.int64
    )
