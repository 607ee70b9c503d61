"""A model with its dosing routes, as an autonomous system of graph nodes.

The states are, in order:

- the clock;
- those of the model's own that an output depends on;
- for each dosed state, its infusion rate if it is infused, and its *channels* if it has mtt(). A channel
  carries one transit dose, in two states: the dose's amount and its age;
- in a linear system with constant terms, the constant 1.

Every dose is then a jump in a state.
"""

import math
from functools import cached_property
from typing import NamedTuple

from aggdesign.engine.compiler.closed_form.sylvester import Matrix
from aggdesign.engine.compiler.derivatives import TINY
from aggdesign.engine.compiler.functions import log_gamma
from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node
from aggdesign.engine.compiler.input_rows import InputRows
from aggdesign.engine.compiler.routes import Routes
from aggdesign.engine.compiler.scope import CLOCK, Scope
from aggdesign.engine.compiler.step_limits import (
    after_dose,
    may_have_peak,
    may_have_window,
    within_periods,
    within_time,
    within_transit,
)
from aggdesign.engine.inputs import Signature
from aggdesign.study.design.schedule import form_of
from aggdesign.study.language.equations import Equations, Kind
from aggdesign.study.language.expressions import DoseTerm
from aggdesign.study.language.statements import influences

STATES_A_CHANNEL = 2
CHANNEL_AGE = 1
"""How far a channel's age lies after its amount."""

_TRANSIT_TAIL = 21.0
"""A transit dose is spent when exp(-21) of it is left."""
_HAZARD_ROUNDING = 1e-14
"""A hazard that should be 0 may be negative by this much."""
LOG_FACTORS = {"log": 1.0, "log10": 1 / math.log(10)}
"""What the natural logarithm is multiplied by, under each transform."""


class Modifiers(NamedTuple):
    """What a dosed state does to a dose.

    Attributes:
        fraction: The bioavailability, f().
        lag: The lag time.
        duration: The modelled duration; under a modelled rate, that of a unit amount.
        rate: The modelled rate; under a modelled duration, that of a unit amount.
        lifetime: How long a transit dose takes to arrive in full.
    """

    fraction: Node
    lag: Node
    duration: Node
    rate: Node
    lifetime: Node


class System:
    """The differential equations, outputs and dose modifiers that a `Program` compiles.

    Attributes:
        graph: Holds all the nodes.
        input_rows: Where the inputs that events set are kept.
        state_index: The index of each of the model's own states, by name.
        infusion_state: By the name of an infused state, the index of the state that holds its rate.
        first_channel: By the name of a state with mtt(), the index of its first channel's amount.
        rates: Each state's derivative in time.
        initial: Each state's initial value.
        outputs: The signature's outputs, after their transforms. Then those that are collected, as they are.
        gain_places: By the name of a collected output, its place among those.
        longest_step: The longest step that cannot miss a transit dose or a brief pulse.
        modifiers: By the name of a dosed state.
        rate_modifiers: Likewise, for doses at the state's modelled rate.
        all_modifiers: Both of those, in the order in which the compiled code gives them.
        modifier_places: Places in `all_modifiers`, by the state and whether the dose has a modelled rate.
        default_forms: By the name of a dosed state, how a dose enters unless it says otherwise.
        breakpoints: The time of each gate, or None for one that no rate reads.
        guarded: The states that must not be negative, as `Scope` describes.
        uses_clock: Whether a rate reads the time other than through a gate.
        matrix: A, if the system is y' = A y, and otherwise None.
    """

    def __init__(self, equations: Equations, signature: Signature, routes: Routes) -> None:
        self.equations = equations
        self.signature = signature
        self.routes = routes
        self.graph = graph = Graph()
        self._needed = influences(equations, (name for name, _ in signature.outputs), through_doses=False)
        states = [name for name in equations.states if name in self._needed]
        self.state_index = {name: index for index, name in enumerate(states, CLOCK + 1)}
        self.input_rows = rows = InputRows(equations, signature, routes, self._needed)

        # Only the rates are integrated over time, so only they need gates.
        self._scope = self._new_scope(rows.covariates, rows.occasion)
        gated_scope = self._new_scope(rows.covariates, rows.occasion, rows.first_gate)
        self.rates = [ZERO, *(self._rate(name, gated_scope) for name in states)]
        self.initial = [graph.state(CLOCK), *(self._statement("initial", name, ZERO) for name in states)]
        self.outputs = [self._output(name, transform) for name, transform in signature.outputs]
        self.gain_places = {name: place for place, name in enumerate(routes.collected, len(self.outputs))}
        self.outputs += [self._output(name, None) for name in routes.collected]
        self.longest_step = graph.number(math.inf)

        self.infusion_state: dict[str, int] = {}
        self.first_channel: dict[str, int] = {}
        self.modifiers = {name: self._add_route(name) for name in routes.dosed if name in states}
        self.rate_modifiers = {name: self._by_rate(name) for name in routes.by_rate if name in states}
        self.all_modifiers = [*self.modifiers.values(), *self.rate_modifiers.values()]
        keys = [(name, False) for name in self.modifiers] + [(name, True) for name in self.rate_modifiers]
        self.modifier_places = {key: place for place, key in enumerate(keys)}
        self.default_forms = {name: form_of(equations, name, "default") for name in self.modifiers}
        self._apply_switches()
        self._apply_direction()

        rows_in_rates = graph.leaves(self.rates, "input")
        self.breakpoints = [
            time if row in rows_in_rates else None
            for row, time in enumerate(gated_scope.breakpoints, rows.first_gate)
        ]
        self.guarded = sorted(self._scope.guarded)
        self.uses_clock = CLOCK in graph.leaves(self.rates, "state")
        self.matrix: Matrix | None = None
        if self.uses_clock:
            self.rates[CLOCK] = ONE
            self._resolve_pulses()
        elif not signature.integrals:  # Only a solver that takes steps says when a hazard turns negative.
            self.matrix = self._as_linear()

    def channel_states(self, name: str) -> range:
        """The amount and the age of each of a state's channels, in turn. Empty if it has no mtt()."""
        if name not in self.first_channel:
            return range(0)
        first = self.first_channel[name]
        return range(first, first + STATES_A_CHANNEL * self.routes.channels)

    def holders(self, name: str) -> list[int]:
        """A state, and those that hold its doses under way."""
        states = [self.state_index[name]]
        if name in self.infusion_state:
            states.append(self.infusion_state[name])
        return [*states, *self.channel_states(name)]

    def sources(self) -> list[set[int]]:
        """For each state, itself and every state that it depends on, however indirectly."""
        sources = [self.graph.leaves([rate], "state") | {state} for state, rate in enumerate(self.rates)]
        for middle, behind_middle in enumerate(sources):  # Warshall's transitive closure
            for upstream in sources:
                if middle in upstream:
                    upstream |= behind_middle
        return sources

    def relative_states(self) -> set[int]:
        """The states in outputs whose relative error matters however small they get."""
        states: set[int] = set()
        for node, (name, transform) in zip(self.outputs, self.signature.outputs, strict=False):
            if transform or name in self.signature.relative:
                own = self.graph.leaves([node], "state")
                states |= own
                if name in self.routes.collected:  # A gain is as small as what flows in.
                    inflows = self.graph.leaves([self.rates[state] for state in own], "state")
                    states |= inflows.intersection(self.state_index.values())
        return states

    @cached_property
    def doses_add_up(self) -> bool:
        """Whether a dose adds the same course whenever it is given, and whatever the amounts are then."""
        modifiers = [node for of_state in self.all_modifiers for node in of_state]
        has_gates = any(time is not None for time in self.breakpoints)
        return self.matrix is not None and not has_gates and not self.graph.leaves(modifiers, "state")

    @property
    def is_quadrature(self) -> bool:
        """Whether it holds nothing but integrals over the model's own time."""
        only_integrals = bool(self.state_index) and self.state_index.keys() <= set(self.signature.integrals)
        return only_integrals and not self.input_rows.defaults

    @property
    def has_moving_switch(self) -> bool:
        """Whether a rate may jump at a moment that the solver does not locate."""
        graph = self.graph
        varying = (node for node in graph.reachable(self.rates) if graph.varies[node])
        return any(graph.kind(node) in ("floor", "unless_nan") for node in varying)

    def _new_scope(
        self, covariate_rows: dict[str, int], occasion_row: int, first_gate: int | None = None
    ) -> Scope:
        """Every name that the outputs need, with the covariates and the occasion read from these rows."""
        graph = self.graph
        names = self._parameters(occasion_row)
        names |= {name: graph.input(row) for name, row in covariate_rows.items()}
        names[self.equations.independent] = self._model_time()
        names |= {name: graph.state(index) for name, index in self.state_index.items()}
        names |= self._dose_terms()
        scope = Scope(graph, names, first_gate)
        scope.dose_rows.update(self.input_rows.last_amounts.values())
        for name, statement in self.equations.of_kind("define").items():
            if name in self._needed:
                scope.names[name] = scope.translate(statement.expression)
        return scope

    def _parameters(self, occasion_row: int) -> dict[str, Node]:
        """The columns of `phi` on their natural scale, each with the shift of the present occasion."""
        graph = self.graph
        values: dict[str, Node] = {}
        for row, column in enumerate(self.signature.inputs):
            term = graph.input(row)
            if column.occasion is not None:
                applies = graph.apply("eq", graph.input(occasion_row), graph.number(column.occasion))
                term = graph.mul(term, applies)
            values[column.name] = graph.add(values.get(column.name, ZERO), term)
        links = {column.name: column.link for column in self.signature.inputs}
        for name, link in links.items():
            if link == "log":
                values[name] = graph.apply("exp", values[name])
            elif link == "logit":
                odds_against = graph.apply("exp", graph.neg(values[name]))
                values[name] = graph.div(ONE, graph.add(ONE, odds_against))
        return values

    def _dose_terms(self) -> dict[str, Node]:
        """last_dose() and since_dose() of each state that has them. Both are 0 before its first dose."""
        graph = self.graph
        rows = self.input_rows
        terms = {}
        for state, row in rows.last_amounts.items():
            amount = terms[DoseTerm("last_dose", state).name] = graph.input(row)
            if state in rows.last_times:
                elapsed = graph.sub(graph.state(CLOCK), graph.input(rows.last_times[state]))
                terms[DoseTerm("since_dose", state).name] = graph.select(amount, elapsed, ZERO)
        return terms

    def _model_time(self) -> Node:
        graph = self.graph
        rows = self.input_rows
        origin = ZERO if rows.origin is None else graph.input(rows.origin)
        direction = ONE if rows.direction is None else graph.input(rows.direction)
        return graph.add(origin, graph.mul(direction, graph.state(CLOCK)))

    def _statement(self, kind: Kind, state: str, default: Node, scope: Scope | None = None) -> Node:
        """The right side of a state's statement of this kind, or the default if the model has none."""
        statement = self.equations.of_kind(kind).get(state)
        if statement is None:
            return default
        return (scope or self._scope).translate(statement.expression)

    def _dosing_statement(self, kind: Kind, state: str, default: Node) -> Node:
        """As `_statement`, with the covariates of the dose's own record if this kind reads those."""
        if kind not in self.routes.recorded:
            return self._statement(kind, state, default)
        rows = self.input_rows
        occasion_row = rows.occasion if kind == "f" else rows.record_occasion
        return self._statement(kind, state, default, self._new_scope(rows.record_covariates, occasion_row))

    def _output(self, name: str, transform: str | None) -> Node:
        graph = self.graph
        value = self._scope.names[name]
        if name in self.signature.hazards:
            return self._finite_at_zero(value)
        if transform is None:
            return value
        value = self._scope.not_negative(value)
        logarithm = graph.mul(graph.apply("log", value), graph.number(LOG_FACTORS[transform]))
        is_zero = graph.apply("lt", graph.absolute(value), graph.number(TINY))
        return graph.select(is_zero, graph.number(-math.inf), logarithm)

    def _rate(self, name: str, scope: Scope) -> Node:
        graph = self.graph
        rate = self._statement("rate", name, ZERO, scope)
        if name not in self.signature.integrals:
            return rate
        is_negative = graph.apply("lt", rate, graph.number(-_HAZARD_ROUNDING))
        return self._finite_at_zero(graph.select(is_negative, graph.number(math.nan), rate))

    def _finite_at_zero(self, hazard: Node) -> Node:
        """A hazard may be infinite at time 0, where no event happens."""
        graph = self.graph
        if CLOCK not in graph.leaves([hazard], "state"):
            return hazard
        is_finite = graph.apply("lt", graph.absolute(hazard), graph.number(math.inf))
        is_at_zero = graph.apply("eq", self._model_time(), ZERO)
        return graph.select(is_at_zero, graph.select(is_finite, hazard, ZERO), hazard)

    def _new_state(self, rate: Node = ZERO, initial: Node = ZERO) -> int:
        self.rates.append(rate)
        self.initial.append(initial)
        return len(self.rates) - 1

    def _add_inflow(self, name: str, inflow: Node) -> None:
        state = self.state_index[name]
        self.rates[state] = self.graph.add(self.rates[state], inflow)

    def _add_route(self, name: str) -> Modifiers:
        """Add the states that a state's doses need, and give its modifiers."""
        graph = self.graph
        if name in self.routes.infused:
            self.infusion_state[name] = self._new_state()
            self._add_inflow(name, graph.state(self.infusion_state[name]))
        fraction = self._dosing_statement("f", name, ONE)
        duration = self._dosing_statement("dur", name, ONE)
        lifetime = self._add_transit(name) if name in self.equations.of_kind("mtt") else ZERO
        lag = self._dosing_statement("lag", name, ZERO)
        return Modifiers(fraction, lag, duration, graph.div(fraction, duration), lifetime)

    def _by_rate(self, name: str) -> Modifiers:
        """A state's modifiers for doses at its modelled rate, where f() scales the duration."""
        usual = self.modifiers[name]
        rate = self._dosing_statement("infusion_rate", name, ONE)
        return usual._replace(duration=self.graph.div(usual.fraction, rate), rate=rate)

    def _add_transit(self, name: str) -> Node:
        """Add a state's channels and their inflow, and give the lifetime of a dose.

        With n transit compartments and ktr = (n + 1) / MTT, a dose of age a arrives with the gamma density
        ktr (ktr a)ⁿ exp(-ktr a) / Γ(n + 1).
        """
        graph = self.graph
        mtt = self._statement("mtt", name, ONE)
        transits = self._statement("transits", name, ZERO)
        shape = graph.add(transits, ONE)
        ktr = graph.div(shape, mtt)
        sd = graph.div(mtt, graph.apply("sqrt", shape))
        tail = graph.div(graph.number(_TRANSIT_TAIL), shape)
        lifetime = graph.mul(mtt, graph.total([ONE, graph.apply("sqrt", graph.add(tail, tail)), tail]))

        # The density is written around the mean, as scale (a / MTT)ⁿ exp(-ktr a), and as the nth power of
        # its nth root, so that no factor overflows when there are many transits.
        log_numerator = graph.add(graph.apply("log", ktr), graph.mul(transits, graph.apply("log", shape)))
        log_scale = graph.sub(log_numerator, log_gamma(graph, shape))
        root = graph.larger(transits, ONE)
        self.first_channel[name] = len(self.rates)
        for _ in range(self.routes.channels):
            amount = graph.state(self._new_state())
            age = graph.state(self._new_state(rate=ONE))
            decay = graph.apply("exp", graph.div(graph.sub(log_scale, graph.mul(ktr, age)), root))
            relative_age = graph.div(graph.larger(age, ZERO), mtt)
            rise = graph.apply("pow", relative_age, graph.div(transits, root))
            density = graph.apply("pow", graph.mul(rise, decay), root)
            self._add_inflow(name, graph.select(amount, graph.mul(amount, density), ZERO))
            self.longest_step = within_transit(graph, self.longest_step, amount, age, mtt, sd)
        return lifetime

    def _apply_switches(self) -> None:
        """A state that is off stays empty. What would flow into it is lost, as in NONMEM."""
        graph = self.graph
        for name, row in self.input_rows.switches.items():
            state = self.state_index[name]
            is_on = graph.input(row)
            self.rates[state] = graph.select(is_on, self.rates[state], ZERO)
            self.initial[state] = graph.select(is_on, self.initial[state], ZERO)

    def _apply_direction(self) -> None:
        """Going backwards, states at rest are held: their rounding errors would grow without bound."""
        if self.input_rows.direction is None:
            return
        graph = self.graph
        is_forwards = graph.apply("lt", ZERO, graph.input(self.input_rows.direction))
        for name, state in self.state_index.items():
            backwards = graph.neg(self.rates[state]) if name in self.routes.backward else ZERO
            self.rates[state] = graph.select(is_forwards, self.rates[state], backwards)

    def _resolve_pulses(self) -> None:
        """Limit the steps where the rates read the time, or the time since a dose."""
        graph = self.graph
        self.longest_step = within_periods(graph, self.longest_step, self.rates)
        if self.signature.integrals:
            hides_peak = not self.is_quadrature and may_have_peak(graph, self.rates)  # Panels see more.
            if hides_peak or may_have_window(graph, self.rates):
                self.longest_step = within_time(graph, self.longest_step)
        for state in self.input_rows.last_times:
            amount = self._scope.names[DoseTerm("last_dose", state).name]
            elapsed = self._scope.names[DoseTerm("since_dose", state).name]
            if elapsed in graph.reachable(self.rates):
                self.longest_step = after_dose(graph, self.longest_step, amount, elapsed)

    def _as_linear(self) -> Matrix | None:
        """A, if the rates have the form y' = A y + b. They are rewritten in it, with b as a column of A."""
        graph = self.graph
        forms = []
        for form in graph.affine(self.rates):
            if form is None:
                return None
            forms.append({state: node for state, node in form.items() if node != ZERO})
        if any(None in form for form in forms):
            self._new_state(initial=ONE)
            forms.append({})
        unit_state = len(forms) - 1
        matrix = []
        for form in forms:
            matrix.append({unit_state if state is None else state: node for state, node in form.items()})
        self.rates = [
            graph.total(graph.mul(entry, graph.state(state)) for state, entry in row.items())
            for row in matrix
        ]
        return matrix
