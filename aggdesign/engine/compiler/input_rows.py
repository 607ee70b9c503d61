"""Where each of a subject's inputs is kept."""

import itertools
from collections.abc import Container

from aggdesign.engine.compiler.routes import Routes
from aggdesign.engine.inputs import Signature
from aggdesign.study.language.equations import Equations


class InputRows:
    """The rows of the inputs that events set. They follow the columns of `phi`, and the gates follow them.

    Args:
        equations: The model's equations.
        signature: Its inputs take the first rows.
        routes: Rows that these do not ask for are left out.
        needed: The names that the outputs depend on.

    Attributes:
        covariates: By name, those that a schedule gives.
        occasion: The number of the occasion.
        record_covariates: The covariates of the record that a dose came from.
        record_occasion: The occasion of that record.
        switches: By the name of a state: 1 while it is on, and 0 while it is off.
        last_amounts: By the name of a state that last_dose() or since_dose() reads: the amount of its latest
            dose, or 0 before any.
        last_times: Likewise for since_dose() alone: when that dose was given, by the solver's clock.
        origin: The model's time when the solver's clock is at 0. Only the run-up to a steady state moves it.
        direction: 1, or -1 while the model is solved backwards. The model's time is the origin plus the
            direction times the solver's clock.
        defaults: By row, the values of the origin and the direction at all other times.
        first_gate: The row after all these.
    """

    def __init__(
        self, equations: Equations, signature: Signature, routes: Routes, needed: Container[str]
    ) -> None:
        in_phi = {column.name for column in signature.inputs}
        covariates = [name for name in equations.free_names if name not in in_phi and name in needed]
        switched = [name for name in routes.switched if name in equations.states and name in needed]
        free_rows = itertools.count(len(signature.inputs))

        self.covariates = {name: next(free_rows) for name in covariates}
        self.occasion = next(free_rows)

        self.record_covariates: dict[str, int] = {}
        self.record_occasion = self.occasion
        if routes.recorded:
            self.record_covariates = {name: next(free_rows) for name in covariates}
            self.record_occasion = next(free_rows)

        self.switches = {name: next(free_rows) for name in switched}

        terms = [term for term in equations.dose_terms if term.name in needed]
        self.last_amounts = {state: next(free_rows) for state in dict.fromkeys(term.state for term in terms)}
        self.last_times = {term.state: next(free_rows) for term in terms if term.function == "since_dose"}

        self.origin: int | None = None
        self.direction: int | None = None
        self.defaults: dict[int, float] = {}
        if routes.runs_up:
            self.origin = next(free_rows)
            self.defaults[self.origin] = 0.0
        if routes.backward:
            self.direction = next(free_rows)
            self.defaults[self.direction] = 1.0

        self.first_gate = next(free_rows)
