"""A system compiled for one order of derivatives.

A *slot* is a row of the state vector `y`: one state's value or one of its sensitivities. Sensitivities that
are always 0 have none. One spare row follows the slots.

Each compiled function is called as `f(given, constants, results)`:

    function  given                           results
    setup     the inputs                      the constants: all that stays the same between events
    initial   y                               the initial value of each slot
    rates     y                               the rate of each slot, and the longest step in the spare row
    observe   y                               each output, by component
    dosing    y                               each field of each of the `Modifiers`, by component
    advance   y, and a step in the spare row  each slot after the step; only with a closed form
    jacobian  y                               ∂rate/∂state, by rows; only if not solved as linear
"""

import math
import threading
from collections.abc import Iterable, Sequence

import numpy as np

from aggdesign.core.arrays import Ints
from aggdesign.core.errors import InputError
from aggdesign.engine.compiler import emit
from aggdesign.engine.compiler.closed_form.sylvester import closed_form, fastest_rate, transfers_to
from aggdesign.engine.compiler.derivatives import Differentiator
from aggdesign.engine.compiler.graph import ZERO, Node
from aggdesign.engine.compiler.machine_code import MachineCode
from aggdesign.engine.compiler.scope import CLOCK
from aggdesign.engine.compiler.system import STATES_A_CHANNEL, System
from aggdesign.engine.inputs import Component

# The first rows of the constants, which the solvers read too.
SHORTEST_STEP = 0
"""The closed form serves only for longer steps. Infinite where there is none."""
FASTEST_RATE = 1
"""A bound on the size of a linear system's eigenvalues."""
BREAKPOINTS = 2
"""From here on, the time of each gate, by component."""

MOST_SLOTS = 20_000
_LARGEST_CLOSED_FORM = 14_000
"""In operations. Beyond this, compiling takes longer than it saves."""
_LARGEST_EXPONENTIAL = 300_000
"""In states times slots. A larger linear system is solved as a nonlinear one is."""


class Program:
    """The machine code of a system and its sensitivity equations, with the layout of its state vector.

    Args:
        system: The equations to compile.
        order: The highest order of derivative: 0, 1 or 2.

    Attributes:
        components: The last axis of a solution.
        states: The number of states.
        sources: For each state, itself and every state that it depends on.
        slot: By state and component. The values come first, so the slot of a state's value is its index.
        is_linear: Whether it is solved exactly, and not by Runge-Kutta steps.
        depth: The most transfers on the way to a state of a linear system whose relative error matters.
        constant_rows: The number of rows that `setup` writes.
        text: The LLVM text of all the functions.
        addresses: Of the compiled functions, by name.
        local: Holds each thread's workspace.

    Raises:
        InputError: If there would be more than `MOST_SLOTS` slots.
    """

    def __init__(self, system: System, order: int) -> None:
        self.system = system
        self.components = system.signature.components(order)
        self.states = len(system.rates)
        self.sources = system.sources()
        moves_with = self._moving_directions()
        self.slot = self._assign_slots(moves_with)
        self._differentiator = Differentiator(system.graph, moves_with)

        self.is_linear = system.matrix is not None and self.states * len(self.slot) < _LARGEST_EXPONENTIAL
        self._distances: dict[int, dict[int, int]] = {}
        if system.matrix is not None:
            self._distances = {
                state: transfers_to(system.matrix, state) for state in system.relative_states()
            }
        self.depth = max((max(transfers.values()) for transfers in self._distances.values()), default=0)

        functions, constants = self._functions()
        row_of = self._hoist(functions, first_row=len(constants))
        constants += row_of
        self.constant_rows = len(constants)
        self.text = self._emit(functions, constants, row_of)
        self._code = MachineCode(self.text)
        self.addresses = {name: self._code.address(name) for name in ("setup", *functions)}
        self.local = threading.local()

    def shift_terms(self) -> Ints:
        """The terms of (δ times the rates), for `sum_products`, where δ has sensitivities but no value.

        The first factor is indexed by component, and the second by slot.
        """
        place = {component: index for index, component in enumerate(self.components)}
        return _packed(
            [(place[left], self.slot[state, right]) for left, right in _product_rule(component) if left]
            for state, component in self.slot
        )

    def matrix_terms(self) -> Ints:
        """The terms of (a matrix times `y`), for `sum_products`.

        In a linear system the matrix has sensitivities, and each of its columns is laid out as `y` is.
        Otherwise it is a plain matrix, stored by rows, that multiplies each component of `y` alike.
        """
        terms = self._linear_terms if self.is_linear else self._plain_terms
        return _packed(terms(state, component) for state, component in self.slot)

    def _linear_terms(self, state: int, component: Component) -> list[tuple[int, int]]:
        slot = self.slot
        column_length = len(slot) + 1
        return [
            (source * column_length + slot[state, left], slot[source, right])
            for source in self.sources[state]
            for left, right in _product_rule(component)
            if (source, right) in slot
        ]

    def _plain_terms(self, state: int, component: Component) -> list[tuple[int, int]]:
        return [
            (state * self.states + source, self.slot[source, component])
            for source in self.sources[state]
            if (source, component) in self.slot
        ]

    def _moving_directions(self) -> list[set[int]]:
        """For each state, the directions in which its sensitivity is not always 0."""
        system = self.system
        graph = system.graph
        directions = set(range(system.signature.directions))
        if graph.leaves(self._modifier_nodes(), "state") - {CLOCK}:
            return [directions] * self.states  # A dose passes on the sensitivities of the states it reads.

        # While a jump is moved in time, every state runs on, so all share the directions of the timing.
        timing = [time for time in system.breakpoints if time is not None]
        timing += [modifiers.lag for modifiers in system.all_modifiers]
        for name in system.infusion_state:
            timing += system.modifiers[name]
        for modifiers in system.rate_modifiers.values():
            timing += modifiers
        causes = [[rate, start, *timing] for rate, start in zip(system.rates, system.initial, strict=True)]
        for name, modifiers in system.modifiers.items():
            channel_amounts = system.channel_states(name)[::STATES_A_CHANNEL]
            for state in (system.state_index[name], *channel_amounts):
                causes[state].append(modifiers.fraction)
        direct = [graph.leaves(nodes, "input") & directions for nodes in causes]
        return [set().union(*(direct[source] for source in sources)) for sources in self.sources]

    def _assign_slots(self, moves_with: list[set[int]]) -> dict[tuple[int, Component], int]:
        keys = [
            (state, component)
            for component in self.components
            for state in range(self.states)
            if moves_with[state].issuperset(component)
        ]
        if len(keys) > MOST_SLOTS:
            raise InputError(
                f"The states and their derivatives make {len(keys):,} equations; the limit is {MOST_SLOTS:,}",
                "Fix some parameters, or use the large model as a generator",
                "model",
            )
        return {key: slot for slot, key in enumerate(keys)}

    def _modifier_nodes(self) -> list[Node]:
        return [node for modifiers in self.system.all_modifiers for node in modifiers]

    def _by_slot(self, nodes: Sequence[Node]) -> list[Node]:
        """From a node for each state to a node for each slot."""
        return [self._differentiator.component(nodes[state], component) for state, component in self.slot]

    def _by_component(self, nodes: Iterable[Node]) -> list[Node]:
        """Each node, followed by all its sensitivities."""
        differentiate = self._differentiator.component
        return [differentiate(node, component) for node in nodes for component in self.components]

    def _functions(self) -> tuple[dict[str, list[Node]], list[Node]]:
        """The results of each function but `setup`, and the constants that the solvers read."""
        system = self.system
        graph = system.graph
        functions = {
            "initial": self._by_slot(system.initial),
            "rates": [*self._by_slot(system.rates), system.longest_step],
            "observe": self._by_component(system.outputs),
            "dosing": self._by_component(self._modifier_nodes()),
        }
        never = graph.number(math.inf)
        constants = [ZERO] * BREAKPOINTS
        constants[SHORTEST_STEP] = never
        if self.is_linear and system.matrix is not None:
            constants[FASTEST_RATE] = fastest_rate(graph, system.matrix, self.sources)
            formula = closed_form(graph, system.matrix, self.sources, self._distances)
            if formula is not None:
                advanced = self._by_slot(formula.advanced)
                if len(graph.reachable(advanced)) < _LARGEST_CLOSED_FORM:
                    functions["advance"] = advanced
                    constants[SHORTEST_STEP] = formula.shortest_step
        else:
            in_state = self._differentiator.in_state
            states = range(self.states)
            functions["jacobian"] = [in_state(rate, state) for rate in system.rates for state in states]
        constants += self._by_component(never if time is None else time for time in system.breakpoints)
        return functions, constants

    def _hoist(self, functions: dict[str, list[Node]], first_row: int) -> dict[Node, int]:
        """Give a row of the constants to each node that the functions read and that only events change."""
        graph = self.system.graph
        results = (node for nodes in functions.values() for node in nodes)
        used = graph.reachable(results, stop=lambda node: not graph.varies[node])
        hoisted = [node for node in used if not graph.varies[node] and graph.constant(node) is None]
        return {node: row for row, node in enumerate(hoisted, first_row)}

    def _emit(self, functions: dict[str, list[Node]], constants: list[Node], row_of: dict[Node, int]) -> str:
        graph = self.system.graph

        def place_at_setup(node: Node) -> emit.Place | None:
            if graph.kind(node) == "input":
                return emit.GIVEN, graph.leaf_index(node)
            return None

        def place_between_events(node: Node) -> emit.Place | None:
            kind = graph.kind(node)
            if kind == "state":
                _, state, component = graph.nodes[node]
                return emit.GIVEN, self.slot[state, component]
            if kind == "step":
                return emit.GIVEN, len(self.slot)
            if node in row_of:
                return emit.CONSTANTS, row_of[node]
            return None

        texts = [emit.DECLARATIONS, emit.function("setup", graph, constants, place_at_setup)]
        for name, results in functions.items():
            texts.append(emit.function(name, graph, results, place_between_events))
        return "".join(texts)


def _product_rule(component: Component) -> list[tuple[Component, Component]]:
    """The terms of one component of a product, each as the components of its two factors."""
    if not component:
        return [((), ())]
    terms: list[tuple[Component, Component]] = [((), component), (component, ())]
    if len(component) == 2:
        i, j = component
        terms += [((i,), (j,)), ((j,), (i,))]
    return terms


def _packed(sums: Iterable[list[tuple[int, int]]]) -> Ints:
    """Sums of products in one array: for each sum the number of its terms, then each term's two factors."""
    packed: list[int] = []
    for terms in sums:
        packed.append(len(terms))
        for factors in terms:
            packed += factors
    return np.array(packed, np.int64)
