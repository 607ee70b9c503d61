"""Several processes on one run folder save each replicate once, and every reader counts it once."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support import EXAMPLES, example, warned

import aggdesign as ad
from aggdesign.files import runs

COLUMNS = ["replicate", "CL"]


def opened(folder):
    run = runs.SavedRun(folder, "study")
    run.open({}, COLUMNS)
    return run


def rows(*numbers):
    return np.array([[number, number / 7] for number in numbers])


def saved(folder):
    return [runs.numbers_in(line) for line in (folder / runs.REPLICATES).read_text().splitlines()[1:]]


def test_two_commands_at_once(tmp_path):
    command = [sys.executable, "-m", "aggdesign", "sse", EXAMPLES / "warfarin.toml", "--replicates", "300"]
    command += ["--out", tmp_path, "--jobs", "1", "--json"]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    results = [json.loads(process.communicate()[0]) for process in processes]
    assert results == [ad.sse(example("warfarin"), replicates=300, jobs=1).to_dict()] * 2
    assert [row[0] for row in saved(tmp_path)] == list(range(300))


def test_each_leaves_out_what_the_other_saved(tmp_path):
    first = opened(tmp_path)
    second = opened(tmp_path)
    first.append(rows(0, 1))
    second.append(rows(1, 2))
    first.append(rows(2, 3))
    second.append(rows(0, 3, 4))
    assert saved(tmp_path) == rows(0, 1, 2, 3, 4).tolist()


def test_a_line_that_the_other_left_unfinished_is_dropped(tmp_path):
    run = opened(tmp_path)
    run.append(rows(0))
    with run.table.open("ab") as file:
        file.write(b"1,0.14285714285714285714285714285714285714285714")
    run.append(rows(1))
    assert saved(tmp_path) == rows(0, 1).tolist()


def test_the_other_may_rewrite_the_table(tmp_path):
    first = opened(tmp_path)
    first.append(rows(0, 1, 2))
    first.table.write_bytes(first.table.read_bytes().replace(b"0.14", b"0.15"))
    opened(tmp_path).append(rows(3, 4))
    first.append(rows(3, 5))
    assert saved(tmp_path) == rows(0, 2, 3, 4, 5).tolist()


def test_a_lock_holds_others_off_and_ends_with_its_process(tmp_path, monkeypatch):
    run = opened(tmp_path)
    hold = "import sys, filelock\nwith filelock.FileLock(sys.argv[1]):\n print(flush=True)\n input()"
    command = [sys.executable, "-c", hold, tmp_path / runs.LOCK]
    monkeypatch.setattr(runs, "SECONDS_FOR_LOCK", 0.1)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ad.InputError, match="Another process has kept this run locked"):
            run.append(rows(0))
        holder.kill()
    run.append(rows(0))
    assert saved(tmp_path) == rows(0).tolist()


def test_a_refused_folder_gets_no_lock_file(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ad.InputError, match="not empty"):
        opened(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_folder_that_holds_repeats_already(tmp_path):
    folder = tmp_path / "run"
    table = tmp_path / "run" / runs.REPLICATES
    result = ad.sse(example("warfarin"), replicates=60, out=folder, jobs=1).to_dict()
    once = ad.empirical_d(folder).to_dict()
    header, *lines = table.read_text().splitlines(keepends=True)
    (tmp_path / "copy.csv").write_text("".join([header, *lines, *lines]))
    table.write_text("".join([header, *reversed(lines), *lines, lines[0][:40]]))
    for source in (folder, table, tmp_path / "copy.csv"):
        found = ad.empirical_d(source)
        assert warned(found, "60 rows (62, 63, 64, 65, 66, ...): the same replicate")
        assert found.to_dict() | {"warnings": []} == once | {"warnings": []}
    assert warned(ad.empirical_d(folder), "Row 122: damaged")
    assert ad.sse(example("warfarin"), replicates=60, out=folder, jobs=1).to_dict() == result
    assert len(saved(folder)) == 60
