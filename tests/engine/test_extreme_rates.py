"""Linear models whose rates differ by many orders of magnitude, against the limits that they tend to."""

import pytest
from engine_support import arm_solver

from aggdesign.errors import ComputationError

PK = {"CL": 4.1, "V": 15.3}
TIMES = [0.5, 4, 24]
SHARED = "VP = 49\nKA = 1.3\nQ2 = 2.3\nV2 = 71\nd/dt(depot) = -KA * depot\n"
FLOWS = """
d/dt(central) = KA * depot - CL * cp - Q * (cp - peripheral / VP)
d/dt(peripheral) = Q * (cp - peripheral / VP)
cp = central / V"""
RATE_CONSTANTS = """
K12 = Q / V
d/dt(central) = KA * depot - (CL + Q) / V * central + Q / VP * peripheral
d/dt(peripheral) = K12 * central - Q * peripheral / VP
cp = central / V"""
CONCENTRATIONS = """
d/dt(cp) = (KA * depot - CL * cp - Q * (cp - ct)) / V
d/dt(ct) = Q / VP * (cp - ct)"""
ONE_COMPARTMENT = "d/dt(central) = KA * depot - CL * cp\ncp = central / (V + VP)"
DEEP = " - Q2 * (cp - deep / V2)\nd/dt(deep) = Q2 * (cp - deep / V2)"


def solution(text, values):
    """The predictions with their first and second derivatives."""
    solver, phi = arm_solver(SHARED + text, values, [{"amount": 100, "to": "depot"}], {"cp": TIMES})
    return solver.solve(phi, 2)[0]


def with_deep(text):
    return text.replace("\n", DEEP + "\n", 1)


@pytest.mark.parametrize("text", [FLOWS, RATE_CONSTANTS, CONCENTRATIONS], ids=["flows", "rates", "levels"])
def test_two_compartments_with_an_endless_flow_are_one(text):
    for flow in (1e12, 3e15, 1e30):
        values = PK | {"Q": flow}
        assert solution(text, values) == pytest.approx(solution(ONE_COMPARTMENT, values), abs=1e-9)


@pytest.mark.thorough
def test_three_compartments_with_an_endless_flow_are_two():
    values = PK | {"Q": 3e15}
    limit = solution(with_deep(ONE_COMPARTMENT), values)
    assert solution(with_deep(FLOWS.strip()), values) == pytest.approx(limit, abs=1e-9)


def test_a_flow_that_cancels_only_in_its_value_gives_no_prediction_rather_than_a_wrong_one():
    text = FLOWS.replace("= Q * (cp - peripheral / VP)", "= Q * cp - exp(log(Q)) * peripheral / VP")
    assert solution(text, PK | {"Q": 8}) == pytest.approx(solution(FLOWS, PK | {"Q": 8}), abs=1e-9)
    with pytest.raises(ComputationError, match="a rate constant is too large"):
        solution(text, PK | {"Q": 3e15})
