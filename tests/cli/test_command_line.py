import json
import subprocess
import sys

import pytest
from support import EXAMPLES, run_cli

import aggdesign as ad
from aggdesign.cli import commands

WARFARIN = EXAMPLES / "warfarin.toml"


def test_json_is_alone_on_stdout_and_equals_the_api():
    done = run_cli("optimize", WARFARIN, "--json", "--fim", "full", "--seed", 3)
    assert (
        done.returncode == 0
        and json.loads(done.stdout) == ad.optimize(WARFARIN, fim="full", seed=3).to_dict()
    )


def test_exit_codes_and_single_messages(tmp_path):
    (tmp_path / "explodes.toml").write_text(WARFARIN.read_text().replace("- CL * cp", "+ CL * central^2"))
    for arguments, code, text in (
        (["evaluate", tmp_path / "absent.toml"], 2, "no such file"),
        (["evaluate", WARFARIN, "--method", "focie"], 2, "Did you mean"),
        (["sse", WARFARIN, "--report", tmp_path / "explodes.toml"], 2, ".html"),
        (["evaluate", tmp_path / "explodes.toml"], 1, "could not get past"),
    ):
        done = run_cli(*arguments, "--quiet")
        assert (
            done.returncode == code
            and text in done.stderr
            and done.stderr.count("\n") == 1
            and not done.stdout
        )


def test_help_imports_nothing_heavy():
    code = "import sys, aggdesign.cli; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "set()\n"
    )


@pytest.mark.parametrize("name", commands.commands)
def test_each_command_is_a_function_with_the_same_options(name):
    import inspect

    shown = {"as_json", "report", "plot", "csv", "quiet", "seed", "jobs", "scheduler"}
    assert {x.name for x in commands.commands[name].params} - shown <= inspect.signature(
        getattr(ad, name.replace("-", "_"))
    ).parameters.keys()
