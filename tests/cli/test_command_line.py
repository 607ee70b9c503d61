"""The program gives what the library gives, and ends with the right code and one message."""

import inspect
import json
import subprocess
import sys

import click
import pytest
from support import EXAMPLES, run_cli

import aggdesign as ad
from aggdesign.cli import commands

WARFARIN = EXAMPLES / "warfarin.toml"


def test_json_is_alone_on_stdout_and_equals_the_api():
    """In a process of its own, so that whatever a library prints on import would show."""
    options = ["--json", "--fim", "full", "--seed", "3"]
    printed = subprocess.check_output([sys.executable, "-m", "aggdesign", "optimize", WARFARIN, *options])
    assert json.loads(printed) == ad.optimize(WARFARIN, fim="full", seed=3).to_dict()


def test_exit_codes_and_single_messages(tmp_path):
    (tmp_path / "explodes.toml").write_text(WARFARIN.read_text().replace("- CL * cp", "+ CL * central^2"))
    for arguments, code, text in (
        (["evaluate", tmp_path / "absent.toml"], 2, "no such file"),
        (["evaluate", WARFARIN, "--method", "focie"], 2, "Did you mean"),
        (["sse", WARFARIN, "--report", tmp_path / "explodes.toml"], 2, ".html"),
        (["evaluate", tmp_path / "explodes.toml"], 1, "could not get past"),
    ):
        done = run_cli(*arguments, "--quiet")
        assert done.returncode == code
        assert text in done.stderr
        assert done.stderr.count("\n") == 1
        assert not done.stdout


def test_help_imports_nothing_heavy():
    code = "import sys, aggdesign.cli; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("name", commands.commands)
def test_each_command_is_a_function_with_the_same_options(name):
    of_the_program = {"as_json", "report", "plot", "csv", "quiet", "seed", "jobs", "scheduler"}
    options = {option.name for option in commands.commands[name].params}
    function = getattr(ad, name.replace("-", "_"))
    assert options - of_the_program <= inspect.signature(function).parameters.keys()


@pytest.mark.parametrize(
    ("command", "flag", "pointer"),
    [
        ("sample-size", "--target", "NAME=NUMBER"),
        ("power", "--power", "--target"),
        ("sample-size", "--equivalence", "`power --equivalence`"),
    ],
)
def test_a_flag_of_a_kindred_command_gets_a_pointer(command, flag, pointer):
    with pytest.raises(click.UsageError, match=pointer):
        commands.main([command, "study.toml", flag, "0.9"], standalone_mode=False)
