"""Event records followed one at a time with SciPy, by the rules of NONMEM. No code here is the package's."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import ode

RUN_IN = 120.0
"""A steady state is this many hours of real doses. The models here forget a dose well within that."""


@dataclass
class Input:
    """A bolus if it ends when it starts. `size` is then its amount, and otherwise its rate."""

    start: float
    end: float
    state: int
    size: float


class Patient:
    """`model` has `size`, `initial(row)`, `rates(t, y, row)`, `outputs(y, row)` and `dosing(row)`.

    A row is a dict of a record's columns. `dosing` gives the fraction, lag, duration and rate of its dose.
    """

    def __init__(self, model, first_row):
        self.model = model
        self.off = set()
        self.start_afresh(0.0, first_row)

    def start_afresh(self, time, row):
        self.time = time
        self.amounts = np.array(self.model.initial(row), dtype=float)
        self.amounts[list(self.off)] = 0.0
        self.inputs = []

    def follow(self, row):
        """The prediction, if the record is an observation."""
        state = abs(row["CMT"]) - 1
        if row["EVID"] in (3, 4):
            self.off.clear()
            self.start_afresh(row["TIME"], row)
        self.advance(row["TIME"], row)
        prediction = self.model.outputs(self.amounts, row)[row["DVID"] - 1] if row["EVID"] == 0 else None
        if row["EVID"] in (1, 4):
            self.off.discard(state)
            if row["SS"]:
                self.reach_steady_state(row)
            for repeat in range(row["ADDL"] + 1 if row["AMT"] else 0):
                self.inputs.append(self.input_of(row, row["TIME"] + repeat * row["II"]))
        elif row["CMT"] < 0:
            self.off.add(state)
            self.amounts[state] = 0.0
            self.inputs = [given for given in self.inputs if given.state != state]
        elif row["EVID"] == 2:
            self.off.discard(state)
        return prediction

    def input_of(self, row, time):
        fraction, lag, duration, rate = self.model.dosing(row)
        amount = fraction * row["AMT"]
        start = time + lag
        if row["RATE"] == 0:
            return Input(start, start, row["CMT"] - 1, amount)
        if row["RATE"] == -2:
            return Input(start, start + duration, row["CMT"] - 1, amount / duration)
        rate = rate if row["RATE"] == -1 else row["RATE"]
        return Input(start, start + amount / rate, row["CMT"] - 1, rate)

    def reach_steady_state(self, row):
        amounts_before = self.amounts
        inputs_before = self.inputs
        now = row["TIME"]
        if row["AMT"]:
            count = int(RUN_IN / row["II"])
            self.start_afresh(now - count * row["II"], row)
            self.inputs = [self.input_of(row, now - back * row["II"]) for back in range(count, 0, -1)]
        else:
            self.start_afresh(now - RUN_IN, row)
            rate = self.model.dosing(row)[3] if row["RATE"] == -1 else row["RATE"]
            self.inputs = [Input(self.time, now, row["CMT"] - 1, rate)]
        self.advance(now, row)
        if row["SS"] == 2:
            self.amounts = self.amounts + amounts_before
            self.inputs += inputs_before

    def advance(self, until, row):
        """With this row's covariates. Every bolus that is due by then is given."""
        edges = {
            edge for given in self.inputs for edge in (given.start, given.end) if self.time <= edge < until
        }
        for edge in sorted({*edges, until}):
            if edge > self.time:
                self.integrate(edge, row)
            for given in self.inputs:
                if given.start == given.end == edge:
                    self.amounts[given.state] += given.size
            self.inputs = [given for given in self.inputs if given.end > edge]

    def integrate(self, until, row):
        inflow = np.zeros(self.model.size)
        for given in self.inputs:
            if given.start <= self.time < given.end:
                inflow[given.state] += given.size
        is_on = np.array([state not in self.off for state in range(self.model.size)])

        def slopes(t, y):
            return is_on * (self.model.rates(t, y, row) + inflow)

        solver = ode(slopes).set_integrator("dop853", rtol=1e-10, atol=1e-12, nsteps=100_000)
        self.amounts = solver.set_initial_value(self.amounts, self.time).integrate(until).copy()
        assert solver.successful()
        self.time = until


def predictions(model, rows):
    """For one subject's observations, in order."""
    patient = Patient(model, rows[0])
    found = [patient.follow(row) for row in rows]
    return [value for value in found if value is not None]
