"""One seed gives one result: on any number of cores, on a cluster, and after something is killed."""

import json
import os
import subprocess
import sys
import time

import distributed
import pytest
from support import EXAMPLES, example, run_cli

import aggdesign as ad
from aggdesign.files import runs

WARFARIN = EXAMPLES / "warfarin.toml"
REPLICATES = 200
RESAMPLES = 100
SSE_BY_EACH_METHOD = """
import sys, aggdesign as ad
for method in sys.argv[2:]:
    result = ad.sse(sys.argv[1], method, 8, jobs=1, samples=None if method == "focei" else 64)
print(result.to_dict())
"""


def sse(study=WARFARIN, out=None, **options):
    return ad.sse(study, "focei", REPLICATES, out, resamples=RESAMPLES, **options).to_dict()


@pytest.fixture(scope="module")
def alone():
    return sse(jobs=1)


def saved_lines(folder):
    table = folder / "replicates.csv"
    return table.read_bytes().count(b"\n") if table.exists() else 0


def printed_by_a_new_process(*methods, **variables):
    """The SSE by the last of these methods, after one by each of the others."""
    command = [sys.executable, "-c", SSE_BY_EACH_METHOD, WARFARIN, *methods]
    return subprocess.check_output(command, env=os.environ | variables, text=True)


@pytest.mark.compiles
@pytest.mark.thorough
def test_a_new_process_agrees_with_one_that_used_other_kernels_first():
    """With an empty cache, this process compiles the kernels and the new one loads them."""
    for method in ("fo", "aggregate-mc", "saem"):
        ad.sse(WARFARIN, method, 2, jobs=1, samples=None if method == "fo" else 64)
    here = ad.sse(WARFARIN, "focei", 8, jobs=1).to_dict()
    assert printed_by_a_new_process("focei") == f"{here}\n"


@pytest.mark.thorough
def test_fresh_and_stored_kernels_agree_whatever_was_compiled_first(tmp_path):
    fresh = printed_by_a_new_process("aggregate-mc", "saem", "focei", AGGDESIGN_CACHE=str(tmp_path))
    stored = printed_by_a_new_process("focei", AGGDESIGN_CACHE=str(tmp_path))
    assert "iiv_var.CL" in fresh
    assert fresh == stored


def test_two_jobs(alone):
    assert sse(jobs=2) == alone


@pytest.mark.thorough
def test_a_cluster_and_one_that_loses_a_worker(alone, tmp_path, monkeypatch):
    keys = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**keys) as cluster:
        address = cluster.scheduler_address
        assert sse(scheduler=address) == alone
        study = example("multiple-dose")
        assert ad.optimize(study, scheduler=address).log_det == ad.optimize(study).log_det

        append = runs.SavedRun.append
        killed_at = []

        def append_and_kill_a_worker(run, rows):
            append(run, rows)
            if not killed_at:
                cluster.workers[0].process.process._process.kill()
                killed_at.append(saved_lines(tmp_path))

        monkeypatch.setattr(runs.SavedRun, "append", append_and_kill_a_worker)
        assert sse(out=tmp_path, scheduler=address) == alone
        assert killed_at[0] < REPLICATES


def test_a_killed_command_resumes(alone, tmp_path):
    arguments = ["sse", WARFARIN, "--method", "focei", "--out", tmp_path, "--json", "--jobs", 1]
    arguments += ["--replicates", REPLICATES, "--resamples", RESAMPLES]
    command = [sys.executable, "-m", "aggdesign", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while saved_lines(tmp_path) < 5 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert 5 <= saved_lines(tmp_path) < REPLICATES
    with (tmp_path / "replicates.csv").open("ab") as file:
        file.write(f"{REPLICATES - 1},0,12.".encode())
    assert json.loads(run_cli(*arguments).stdout) == alone


def test_a_run_extends_and_refuses_another_study(alone, tmp_path):
    study = example("warfarin")
    ad.sse(study, "focei", 50, tmp_path, resamples=RESAMPLES)
    assert sse(study.replace(title="Renamed"), tmp_path) == alone
    with pytest.raises(ad.InputError, match="another study"):
        ad.sse(study.with_values({"CL": 0.2}), "focei", 50, tmp_path)
    with pytest.raises(ad.InputError, match="method = focei"):
        ad.sse(study, "fo", 50, tmp_path)
    assert saved_lines(tmp_path) == REPLICATES + 1
