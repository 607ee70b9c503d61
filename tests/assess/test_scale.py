"""One seed gives one result: on any number of cores, on a cluster, and after something is killed."""

import json
import os
import subprocess
import sys
import threading
import time

import pytest
from support import EXAMPLES, example, run_cli

import aggdesign as ad

REPLICATES = 900


@pytest.fixture(scope="module")
def alone():
    return ad.sse(example("warfarin"), "focei", REPLICATES, jobs=1).to_dict()


def saved_lines(folder):
    table = folder / "replicates.csv"
    return table.read_bytes().count(b"\n") if table.exists() else 0


def wait_for_some(folder):
    deadline = time.monotonic() + 300
    while saved_lines(folder) < 20 and time.monotonic() < deadline:
        time.sleep(0.01)


def test_two_jobs(alone):
    assert ad.sse(example("warfarin"), "focei", REPLICATES, jobs=2).to_dict() == alone


def test_fresh_and_stored_kernels_agree_whatever_was_compiled_first(tmp_path):
    script = """
import sys, aggdesign as ad
for method in sys.argv[2:]:
    found = ad.sse(sys.argv[1], method, 8, jobs=1, samples=None if method == "focei" else 64)
print(found.to_dict())
"""
    fresh, stored = (
        subprocess.check_output(
            [sys.executable, "-c", script, EXAMPLES / "warfarin.toml", *methods],
            env=os.environ | {"AGGDESIGN_CACHE": str(tmp_path)},
        )
        for methods in (["aggregate-mc", "saem", "focei"], ["focei"])
    )
    assert b"iiv_var.CL" in fresh and fresh == stored


def test_a_cluster_and_one_that_loses_a_worker(alone, tmp_path):
    distributed, study = pytest.importorskip("distributed"), example("warfarin")
    keys = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**keys) as cluster:
        address, killed_at = cluster.scheduler_address, []
        assert ad.sse(study, "focei", REPLICATES, scheduler=address).to_dict() == alone
        assert (
            ad.optimize(example("multiple-dose"), scheduler=address).log_det
            == ad.optimize(example("multiple-dose")).log_det
        )

        def kill():
            wait_for_some(tmp_path)
            cluster.workers[0].process.process._process.kill()
            killed_at.append(saved_lines(tmp_path))

        killer = threading.Thread(target=kill)
        killer.start()
        assert ad.sse(study, "focei", REPLICATES, tmp_path, scheduler=address).to_dict() == alone
        killer.join()
        assert killed_at[0] < REPLICATES


def test_a_killed_command_resumes(alone, tmp_path):
    arguments = [
        "sse",
        EXAMPLES / "warfarin.toml",
        "--method",
        "focei",
        "--replicates",
        REPLICATES,
        "--out",
        tmp_path,
        "--json",
        "--jobs",
        1,
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "aggdesign", *map(str, arguments)], stdout=subprocess.DEVNULL
    ) as process:
        wait_for_some(tmp_path)
        process.kill()
    assert 20 <= saved_lines(tmp_path) < REPLICATES
    with (tmp_path / "replicates.csv").open("ab") as file:
        file.write(b"899,0,12.")
    assert json.loads(run_cli(*arguments).stdout) == alone


def test_a_run_extends_and_refuses_another_study(alone, tmp_path):
    study = example("warfarin")
    ad.sse(study, "focei", 50, tmp_path)
    assert ad.sse(study.replace(title="Renamed"), "focei", REPLICATES, tmp_path).to_dict() == alone
    for other, method, message in (
        (study.with_values({"CL": 0.2}), "focei", "another study"),
        (study, "fo", "method = focei"),
    ):
        with pytest.raises(ad.InputError, match=message):
            ad.sse(other, method, 50, tmp_path)
    assert saved_lines(tmp_path) == REPLICATES + 1
