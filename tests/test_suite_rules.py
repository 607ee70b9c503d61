"""The rules of conftest.py hold, in a small project that has the same conftest.py."""

import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT

TESTS = """
import warnings

import pytest
from support import shared

def test_third_party():
    shared("data/absent.csv")

def test_other_skip():
    pytest.skip("no browser")

def test_warning():
    warnings.warn("soon gone", DeprecationWarning)

def test_folder(tmp_path):
    assert "folder" not in tmp_path.name

@pytest.mark.thorough
def test_sweep():
    pass
"""


@pytest.fixture
def outcomes(tmp_path):
    """Runs that project's tests with some options, and gives the names of those that passed and failed."""
    tests = tmp_path / "project" / "tests"
    tests.mkdir(parents=True)
    for name in ("conftest.py", "support.py"):
        shutil.copy(ROOT / "tests" / name, tests)
    (tests / "test_some.py").write_text(TESTS)
    (tests / "test_module.py").write_text("import pytest\npytest.importorskip('an_absent_package')")

    def run(*options):
        command = [sys.executable, "-m", "pytest", "-rpfE", "--continue-on-collection-errors", *options]
        done = subprocess.run(command, cwd=tests.parent, capture_output=True, text=True, check=False)
        passed = re.findall(r"^PASSED \S*test_(\w+)", done.stdout, re.MULTILINE)
        failed = re.findall(r"^(?:FAILED|ERROR) \S*test_(\w+)", done.stdout, re.MULTILINE)
        return set(passed), set(failed)

    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTEST_ADDOPTS", raising=False)
        patch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
        yield run


def test_a_warning_fails_and_sweeps_run_only_when_asked_for(outcomes):
    assert outcomes() == ({"folder"}, {"warning"})
    assert outcomes("-m", "thorough") == ({"sweep"}, set())


def test_only_absent_third_party_data_excuse_a_skip(outcomes):
    _, failed = outcomes("--strict-skips")
    assert failed == {"warning", "other_skip", "module"}


def test_nothing_excuses_a_skip_where_the_shared_folder_is(outcomes, tmp_path):
    (tmp_path / "shared").mkdir()
    _, failed = outcomes("--strict-skips")
    assert failed == {"warning", "other_skip", "module", "third_party"}
