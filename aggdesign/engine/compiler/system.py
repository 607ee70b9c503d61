"""A model with its dosing routes, as an autonomous system of graph nodes.

Besides the model's own states there are the clock, a rate for each infused state, a weight and an age for
each transit dose under way, and in a linear system the constant 1. Every dose is then a jump in a state.
"""

import itertools
import math
from typing import NamedTuple

from aggdesign.engine.compiler.derivatives import TINY
from aggdesign.engine.compiler.functions import log_gamma
from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node
from aggdesign.engine.compiler.routes import Routes
from aggdesign.engine.compiler.scope import CLOCK, Scope
from aggdesign.engine.inputs import Signature
from aggdesign.study.design.schedule import form_of
from aggdesign.study.language.equations import Equations, Kind
from aggdesign.study.language.statements import influences

_TAIL = 21.0  # A transit dose is spent when exp(-21) of it is left.


class Modifiers(NamedTuple):
    """What a dosed state does to a dose."""

    fraction: Node
    lag: Node
    duration: Node
    """The modelled duration; under a modelled rate, that of a unit amount."""
    speed: Node
    """The fraction over the modelled duration, or else the modelled rate."""
    lifetime: Node
    """How long a transit dose takes to arrive in full."""


class System:
    def __init__(self, equations: Equations, signature: Signature, routes: Routes) -> None:
        self.equations, self.signature, self.routes = equations, signature, routes
        self.graph = g = Graph()
        needed = influences(equations, (name for name, _ in signature.outputs))
        own = [name for name in equations.states if name in needed]
        self.index = {name: place for place, name in enumerate(own, CLOCK + 1)}
        self._assign_inputs(needed)
        self._needed = needed
        self._now = self._scope(self.covariate_rows, self.occasion_row)
        self._between = self._scope(self.covariate_rows, self.occasion_row, self.first_gate)
        self.rates = [ZERO, *(self._given("rate", name, ZERO, self._between) for name in own)]
        self.initial = [g.state(CLOCK), *(self._given("initial", name, ZERO) for name in own)]
        self.outputs = [self._output(*output) for output in signature.outputs]
        self.longest_step = g.number(math.inf)
        self.infusion: dict[str, int] = {}
        self.first_channel: dict[str, int] = {}
        self.modifiers = {name: self._route(name) for name in routes.dosed if name in self.index}
        self.rate_modifiers = {name: self._by_rate(name) for name in routes.by_rate if name in self.index}
        self.all_modifiers = [*self.modifiers.values(), *self.rate_modifiers.values()]
        keys = [*((name, False) for name in self.modifiers), *((name, True) for name in self.rate_modifiers)]
        self.modifier_places = {key: place for place, key in enumerate(keys)}
        """In `all_modifiers`, by the state and whether the dose has a modelled rate."""
        self.default_forms = {name: form_of(equations, name, "default") for name in self.modifiers}
        self._apply_switches()
        self._apply_direction()
        used = g.leaves(self.rates, "input")
        self.moments = [
            x if self.first_gate + k in used else None for k, x in enumerate(self._between.moments)
        ]
        self.guarded = sorted(self._now.guarded)
        self.uses_clock = CLOCK in g.leaves(self.rates, "state")
        self.matrix = None if self.uses_clock else self._as_linear()
        if self.uses_clock:
            self.rates[CLOCK] = ONE
            self._resolve_periods()

    def _assign_inputs(self, needed: set[str]) -> None:
        """Give a row to each input that events set. They lie between the signature's and the gates."""
        routes = self.routes
        given = {item.name for item in self.signature.inputs}
        covariates = [name for name in self.equations.free_names if name not in given and name in needed]
        rows = itertools.count(len(self.signature.inputs))
        self.covariate_rows = {name: next(rows) for name in covariates}
        self.occasion_row = next(rows)
        self.record_rows = {name: next(rows) for name in covariates if routes.recorded}
        self.record_occasion_row = next(rows) if routes.recorded else self.occasion_row
        """The covariates and the occasion of the record that a dose came from."""
        self.switch_rows = {name: next(rows) for name in routes.switched if name in self.index}
        self.origin_row = next(rows) if routes.runs_up else None
        self.direction_row = next(rows) if routes.backward else None
        """The model's time is the origin plus the direction times the solver's clock."""
        idle = ((self.origin_row, 0.0), (self.direction_row, 1.0))
        self.idle_inputs = {row: value for row, value in idle if row is not None}
        self.first_gate = next(rows)

    def _scope(self, covariate_rows: dict[str, int], occasion_row: int, gates: int | None = None) -> Scope:
        """Every name that the outputs need, with the covariates and the occasion read from these rows."""
        g = self.graph
        names = self._parameters(occasion_row) | {name: g.input(row) for name, row in covariate_rows.items()}
        origin = ZERO if self.origin_row is None else g.input(self.origin_row)
        direction = ONE if self.direction_row is None else g.input(self.direction_row)
        names[self.equations.independent] = g.add(origin, g.mul(direction, g.state(CLOCK)))
        names |= {name: g.state(place) for name, place in self.index.items()}
        scope = Scope(g, names, gates)
        for name, statement in self.equations.of_kind("define").items():
            if name in self._needed:
                scope.names[name] = scope.translate(statement.expression)
        return scope

    def _parameters(self, occasion_row: int) -> dict[str, Node]:
        g, linked = self.graph, dict[str, Node]()
        for row, item in enumerate(self.signature.inputs):
            term = g.input(row)
            if item.occasion is not None:
                term = g.mul(term, g.apply("eq", g.input(occasion_row), g.number(item.occasion)))
            linked[item.name] = g.add(linked.get(item.name, ZERO), term)
        for name, link in {item.name: item.link for item in self.signature.inputs}.items():
            if link == "log":
                linked[name] = g.apply("exp", linked[name])
            elif link == "logit":
                linked[name] = g.div(ONE, g.add(ONE, g.apply("exp", g.neg(linked[name]))))
        return linked

    def _given(self, kind: Kind, state: str, default: Node, scope: Scope | None = None) -> Node:
        statement = self.equations.of_kind(kind).get(state)
        return default if statement is None else (scope or self._now).translate(statement.expression)

    def _output(self, name: str, transform: str | None) -> Node:
        g, value = self.graph, self._now.names[name]
        if transform is None:
            return value
        value = self._now.not_negative(value)
        scaled = g.mul(g.apply("log", value), g.number(1 / math.log(10) if transform == "log10" else 1))
        return g.select(g.apply("lt", g.absolute(value), g.number(TINY)), g.number(-math.inf), scaled)

    def _new_state(self, rate: Node = ZERO, initial: Node = ZERO) -> int:
        self.rates.append(rate)
        self.initial.append(initial)
        return len(self.rates) - 1

    def _route(self, name: str) -> Modifiers:
        g, state = self.graph, self.index[name]
        if name in self.routes.infused:
            self.infusion[name] = self._new_state()
            self.rates[state] = g.add(self.rates[state], g.state(self.infusion[name]))
        fraction = self._dosing("f", name, ONE)
        duration = self._dosing("dur", name, ONE)
        lifetime = self._transit(name) if name in self.equations.of_kind("mtt") else ZERO
        lag = self._dosing("lag", name, ZERO)
        return Modifiers(fraction, lag, duration, g.div(fraction, duration), lifetime)

    def _by_rate(self, name: str) -> Modifiers:
        plain = self.modifiers[name]
        rate = self._dosing("infusion_rate", name, ONE)
        return plain._replace(duration=self.graph.div(plain.fraction, rate), speed=rate)

    def _dosing(self, kind: Kind, state: str, default: Node) -> Node:
        """A dosing statement, with the covariates of the dose's own record if it reads those."""
        if kind not in self.routes.recorded:
            return self._given(kind, state, default)
        occasion_row = self.occasion_row if kind == "f" else self.record_occasion_row
        return self._given(kind, state, default, self._scope(self.record_rows, occasion_row))

    def holders(self, name: str) -> list[int]:
        """A state, and those that hold its doses under way."""
        found = [self.index[name]]
        if name in self.infusion:
            found.append(self.infusion[name])
        if name in self.first_channel:
            first = self.first_channel[name]
            found += range(first, first + 2 * self.routes.channels)
        return found

    def _apply_switches(self) -> None:
        """A state that is off stays empty. What would flow into it is lost, as in NONMEM."""
        g = self.graph
        for name, row in self.switch_rows.items():
            state = self.index[name]
            self.rates[state] = g.select(g.input(row), self.rates[state], ZERO)
            self.initial[state] = g.select(g.input(row), self.initial[state], ZERO)

    def _apply_direction(self) -> None:
        """Going backwards, states at rest are held: their rounding errors would grow without bound."""
        if self.direction_row is None:
            return
        g = self.graph
        forwards = g.apply("lt", ZERO, g.input(self.direction_row))
        for name, state in self.index.items():
            reverse = g.neg(self.rates[state]) if name in self.routes.backward else ZERO
            self.rates[state] = g.select(forwards, self.rates[state], reverse)

    def _transit(self, name: str) -> Node:
        """Add the gamma density of each channel to the state's rate, and give the lifetime of a dose."""
        g, state = self.graph, self.index[name]
        mean, transits = self._given("mtt", name, ONE), self._given("transits", name, ZERO)
        shape = g.add(transits, ONE)
        rate, width = g.div(shape, mean), g.div(mean, g.apply("sqrt", shape))
        tail = g.div(g.number(_TAIL), shape)
        lifetime = g.mul(mean, g.total([ONE, g.apply("sqrt", g.add(tail, tail)), tail]))
        # Written around the mean, so that no factor overflows when there are many transits.
        log_peak = g.sub(
            g.add(g.apply("log", rate), g.mul(transits, g.apply("log", shape))), log_gamma(g, shape)
        )
        divisor = g.larger(transits, ONE)
        self.first_channel[name] = len(self.rates)
        for _ in range(self.routes.channels):
            weight, age = g.state(self._new_state()), g.state(self._new_state(ONE))
            decay = g.apply("exp", g.div(g.sub(log_peak, g.mul(rate, age)), divisor))
            rise = g.apply("pow", g.div(g.larger(age, ZERO), mean), g.div(transits, divisor))
            density = g.apply("pow", g.mul(rise, decay), divisor)
            self.rates[state] = g.add(self.rates[state], g.select(weight, g.mul(weight, density), ZERO))
            limit = g.smaller(self.longest_step, g.larger(width, g.sub(age, mean)))
            onset = g.larger(
                g.mul(g.number(1e-5), width), g.mul(g.number(3), age)
            )  # A fractional power is not smooth at 0.
            limit = g.smaller(limit, onset)
            self.longest_step = g.select(weight, limit, self.longest_step)
        return lifetime

    def _resolve_periods(self) -> None:
        """Keep steps well within the period of floor(t / period), so that no brief pulse is stepped over."""
        g = self.graph
        floors = [g.nodes[node][1] for node in g.reachable(self.rates) if g.nodes[node][0] == "floor"]
        for line in g.affine(floors):
            if line is not None and CLOCK in line:
                self.longest_step = g.smaller(
                    self.longest_step, g.div(g.number(0.02), g.absolute(line[CLOCK]))
                )

    def _as_linear(self) -> list[dict[int, Node]] | None:
        """The rows of A in y' = A y, if the rates have that form. They are rewritten in it."""
        g, forms = self.graph, self.graph.affine(self.rates)
        rows = [{j: node for j, node in form.items() if node != ZERO} for form in forms if form is not None]
        if len(rows) < len(forms):
            return None
        if any(None in row for row in rows):
            self._new_state(initial=ONE)
            rows.append({})
        matrix = [{len(rows) - 1 if j is None else j: node for j, node in row.items()} for row in rows]
        self.rates = [g.total(g.mul(node, g.state(j)) for j, node in row.items()) for row in matrix]
        return matrix

    def sources(self) -> list[set[int]]:
        """For each state, itself and every state that it depends on, however indirectly."""
        found = [self.graph.leaves([rate], "state") | {state} for state, rate in enumerate(self.rates)]
        for middle, behind in enumerate(found):
            for known in found:
                if middle in known:
                    known |= behind
        return found

    def relative_states(self) -> set[int]:
        """The states in outputs whose relative error matters however small they get."""
        outputs = zip(self.outputs, self.signature.outputs, strict=True)
        return self.graph.leaves(
            [node for node, (name, scale) in outputs if scale or name in self.signature.relative], "state"
        )

    @property
    def has_moving_switch(self) -> bool:
        """Whether a rate jumps at a moment that the solver does not locate."""
        g = self.graph
        return any(
            g.nodes[node][0] in ("floor", "taint") for node in g.reachable(self.rates) if g.varies[node]
        )
