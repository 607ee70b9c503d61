"""The engine's warnings carry a kind, and name the parameters that they are about."""

import numpy as np

from aggdesign.core.warnings import WarningKind
from aggdesign.engine.inputs import Input, Signature
from aggdesign.engine.predictor import predictor_for
from aggdesign.study.design.schedule import DoseEvent, SampleEvent, Schedule
from aggdesign.study.language.statements import parse_equations


def caveats(equations, values, events):
    inputs = tuple(Input(name, "log") for name in values)
    signature = Signature(inputs, (("y", None),), directions=len(inputs))
    solver = predictor_for(parse_equations(equations), signature).bind([Schedule(tuple(events))])
    return solver.caveats(np.log(list(values.values())))


def test_a_missed_switch_names_only_the_parameters_that_move_it():
    equations = "d/dt(a) = -K * a * ifelse(a > LEVEL, 3, 1)\ny = a / V"
    events = [DoseEvent(0, "a", 10), SampleEvent(4, "y", 0)]
    [warning] = caveats(equations, {"K": 0.3, "LEVEL": 2.0, "V": 5.0}, events)
    assert warning.kind is WarningKind.APPROXIMATION
    assert warning.parameters == ("K", "LEVEL")


def test_each_use_of_the_equations_before_time_zero_is_a_suspect_input():
    equations = "d/dt(a) = K * exp(t) - a\ny = a"
    events = [SampleEvent(-3, "y", 0), DoseEvent(-1, "a", 10, steady_interval=2), SampleEvent(1, "y", 1)]
    warnings = caveats(equations, {"K": 0.3}, events)
    assert [warning.kind for warning in warnings] == [WarningKind.SUSPECT_INPUT] * 3
