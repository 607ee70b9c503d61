"""A population of a nonlinear model beside deSolve, and how near the generated code is to bare arithmetic."""

import re
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
from peer import Timing, beside, in_r
from timing import Row, best_time, duration

import aggdesign as ad
from aggdesign.engine.compiler.machine_code import target_machine
from aggdesign.population.population import Population

EQUATIONS = """
cp = central / V1
exchange = Q * (cp - peripheral / V2)
d/dt(depot) = -KA * depot
d/dt(central) = KA * depot - VMAX * cp / (KM + cp) - exchange
d/dt(peripheral) = exchange
"""
VALUES = {"VMAX": 8, "V1": 30, "KA": 1, "KM": 1, "Q": 5, "V2": 60}


def rows() -> Iterator[Row]:
    """Measure this part of the table."""
    parameters = {name: {"value": value, "iiv_sd": 0.3} for name, value in VALUES.items()}
    population = Population(ad.Model(EQUATIONS, parameters=parameters, outputs={"cp": {"add_sd": 1}}))
    arm = ad.Arm(
        subjects=1, doses=[{"amount": 100, "to": "depot"}], samples={"cp": [0.5, 1, 2, 4, 8, 12, 24, 48]}
    )
    phi = population.mu_start + 0.3 * np.random.default_rng(0).standard_normal((10_000, len(VALUES)))
    solver = population.predictor.bind([arm.schedule])
    one, two = (best_time(partial(solver.solve, phi, jobs=jobs), 20) for jobs in (1, 2))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "subjects.csv"), np.exp(phi), delimiter=",")
        peer = in_r("population", Path(folder, "subjects.csv"))
    yield beside(
        "10,000 subjects, saturable model",
        Timing(one, solver.solve(phi).mean()),
        peer,
        "deSolve",
        "10",
        "mean",
    )
    yield Row("The same on two cores", duration(two), f"one core {duration(one)}", f"{one / two:.2f}", "1.8")
    code = target_machine().emit_assembly(
        llvm.parse_assembly(population.predictor.program(solver.routes, 0).text)
    )
    rates = code[code.index("rates:") : code.index(".size\trates")]
    arithmetic = re.findall(r"\tv?(?:add|sub|mul|div|fn?m(?:add|sub)\d*)([ps])d\t(.*)", rates)
    wide = sum(kind == "p" and "ymm" in operands for kind, operands in arithmetic)
    total = len(re.findall(r"^\t[a-z]", rates, re.MULTILINE))
    yield Row(
        "Its rates, as machine code",
        f"{total} instructions",
        accuracy=f"{len(arithmetic)} are arithmetic, {wide} of them on 4 subjects at once",
    )
