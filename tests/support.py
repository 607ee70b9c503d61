"""Helpers that several test modules share."""

import gc
import io
import json
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import aggdesign as ad

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
REFERENCE = ROOT / "tests" / "reference"
SHARED = ROOT.parent / "shared"
NOT_REDISTRIBUTED = "third-party data that are not part of this repository"

ORAL = """
cp = central / V
d/dt(depot) = -KA * depot
d/dt(central) = KA * depot - CL * cp
"""


def shared(relative):
    """A third-party file, kept beside the checkout. Skips the test if it is absent."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}: {NOT_REDISTRIBUTED}")
    return path


def expected(relative):
    """The numbers in a JSON file of tests/reference, whose README gives their sources."""
    return json.loads((REFERENCE / f"{relative}.json").read_text(encoding="utf-8"))


def example(name):
    """A study of examples/."""
    return ad.load(EXAMPLES / f"{name}.toml")


def published_design(name, method, fim):
    """The optimal design that the example's paper gives for this method and form of the information."""
    designs = expected(f"cases/{name}")["published"]["designs"]
    (design,) = (design for design in designs if (design["method"], design["fim"]) == (method, fim))
    return design


def thorough(*values, **keys):
    """A parameter set that only `pytest -m thorough` runs."""
    return pytest.param(*values, marks=pytest.mark.thorough, **keys)


class Finished(NamedTuple):
    """What a command leaves for the shell."""

    returncode: int
    stdout: str
    stderr: str


def run_cli(*arguments, cwd="."):
    """Run the `aggdesign` program in this process, which spares it a second of imports."""
    from aggdesign.cli import main

    stdout = io.StringIO()
    stderr = io.StringIO()
    with (
        chdir(cwd),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        mock.patch.object(sys, "argv", ["aggdesign", *map(str, arguments)]),
        mock.patch.object(gc, "freeze"),  # The program expects its process to end with it.
        pytest.raises(SystemExit) as ending,
    ):
        main()
    return Finished(ending.value.code, stdout.getvalue(), stderr.getvalue())


def oral(extra="", parameters=None, error=None, arm=None, **keys):
    """The warfarin study, with further equations and with some of its entries replaced."""
    usual = {
        "CL": {"value": 0.15, "iiv_var": 0.07},
        "V": {"value": 8, "iiv_var": 0.02},
        "KA": {"value": 1, "iiv_var": 0.6},
    }
    model = ad.Model(
        ORAL + extra, parameters=usual | (parameters or {}), outputs={"cp": error or {"prop_var": 0.01}}
    )
    design = {
        "subjects": 32,
        "doses": [{"amount": 70, "to": "depot"}],
        "samples": {"cp": [0.5, 1, 2, 6, 24, 36, 72, 120]},
    }
    return ad.Study(model, [design | (arm or {})], **keys)


def with_times(study, times):
    """The study with only its first arm, whose first output is sampled at these times."""
    arm = study.arms[0]
    output = next(iter(arm.samples))
    return study.replace(arms=[arm.replace(samples={output: list(times)})])


def column(result, key):
    """One figure of a result, such as "se", for each parameter."""
    return {name: entry[key] for name, entry in result.to_dict()["parameters"].items()}


def warned(result, text):
    """Whether one of the result's warnings holds this text."""
    return any(text in warning for warning in result.warnings)


def differences(function, point, relative=1e-4):
    """Central differences, with one row for each coordinate."""
    steps = np.diag(relative * np.where(point == 0, 1.0, np.abs(point)))
    return np.array([(function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps])
