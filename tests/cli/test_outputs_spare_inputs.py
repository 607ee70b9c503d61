"""No output replaces an input or another output, and a failed save loses nothing."""

import errno
import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support import EXAMPLES

import aggdesign as ad
from aggdesign.api.declarations import TABLE_NAMES
from aggdesign.cli import commands
from aggdesign.core.text import files as text
from aggdesign.files import runs

WARFARIN = (EXAMPLES / "warfarin.toml").read_text()
ARMS = '[[arms]]\nsubjects = 20\ndoses = [{ amount = 70, to = "depot" }]\nsamples.cp = [1, 2, 6, 24, 72]\n'
PROFILES = "ID,time,cp\n" + "".join(
    f"{subject},{time},{(8 + subject / 10) * 0.98**time}\n" for subject in range(20) for time in range(80)
)


def run(line):
    commands.main(line.split(), standalone_mode=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working directory with an input of each kind."""
    work = tmp_path / "work"
    (work / "sub").mkdir(parents=True)
    monkeypatch.chdir(work)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    including = '[model]\nfile = "middle.toml"\n' + ARMS
    for name, content in {
        "base.toml": WARFARIN,
        "middle.toml": '[model]\nfile = "base.toml"\n',
        "study.toml": including,
        "earlier.toml": including,
        "reduced.toml": including,
        "with-prior.toml": including + '[optimize]\nprior = "earlier.toml"\n',
        "with-reduced.toml": including + '[questions.power]\nreduced = "reduced.toml"\n',
        "parameters.csv": PROFILES,
        "with-profiles.toml": including
        + '[generator]\nprofiles = "parameters.csv"\ndose = 70\noutputs.cp = { prop_var = 0.01 }\n',
        "criterion.csv": "a,b\n1,2\n2,1\n3,5\n4,4\n",
    }.items():
        Path(name).write_text(content)
    ad.simulate("study.toml", out="residuals.csv")
    ad.simulate("study.toml", aggregate=True, out="summaries.csv")
    os.symlink("residuals.csv", "link.html")
    os.link("residuals.csv", "hard.png")
    os.symlink(".", "here")
    ad.sse("study.toml", replicates=4, out="run", resamples=100, jobs=1)


@pytest.fixture
def no_work(monkeypatch):
    """Nothing can be computed without a population, so a refusal that comes too late fails the test."""
    from aggdesign.population.population import Population

    monkeypatch.setattr(Population, "__init__", lambda *_, **__: pytest.fail("The work began"))


READS = "reads this file"
CLASHES = {
    "simulate study.toml --out study.toml": READS,
    "simulate study.toml --out sub/../base.toml": READS,
    "simulate with-reduced.toml --out reduced.toml": READS,
    "simulate with-profiles.toml --out here/parameters.csv": READS,
    "optimize study.toml --out middle.toml": READS,
    "optimize study.toml --out base.toml": READS,
    "optimize with-prior.toml --out earlier.toml": READS,
    "evaluate with-profiles.toml --csv .": READS,
    "compare study.toml with-profiles.toml --csv here": READS,
    "fit study.toml residuals.csv --out residuals.csv": READS,
    "fit study.toml residuals.csv --csv .": READS,
    "fit study.toml residuals.csv --report link.html": READS,
    "fit study.toml link.html --out residuals.csv": READS,
    "fit study.toml residuals.csv --plot hard.png": READS,
    "fit study.toml residuals.csv --covariance summaries.csv --out summaries.csv": READS,
    "fit study.toml earlier.toml --out earlier.toml": READS,
    "empirical-d criterion.csv --csv .": READS,
    "sse study.toml --replicates 5 --out run --csv run": "saved run",
    "sse study.toml --replicates 5 --csv here/run": "saved run",
    "predict study.toml --csv run": "saved run",
    "simulate study.toml --out run/replicates.csv": "saved run",
    "optimize study.toml --out run/run.json": "saved run",
    "sse study.toml --replicates 5 --out new --csv here/new": "--csv and --out would both write",
    "optimize study.toml --out a.html --report sub/../a.html": "--report and --out would both write",
    "optimize study.toml --out new/schedule.csv --csv new": "both write",
    "optimize study.toml --out new --csv new": "--out would make this a file, and --csv a folder",
    "sse study.toml --out a.png --plot a.png": "--plot would make this a file, and --out a folder",
    "convert run1.mod --out a --data-out a": "--out and --data-out would both write",
}


def test_a_clash_is_refused_before_the_work(no_work):
    before = contents()
    for line, cause in CLASHES.items():
        with pytest.raises(ad.InputError, match=cause):
            run(line)
        assert contents() == before, line


def test_python_spares_the_files_behind_objects(monkeypatch):
    study = ad.load("study.toml").replace(title="A copy")
    data = ad.read_data(study, "residuals.csv")
    fitted = ad.fit(study, "residuals.csv", method="fo", no_estimate=True)
    evaluated = ad.evaluate(study)
    before = contents()
    for call in (
        lambda: ad.simulate(study, False, False, "study.toml"),
        lambda: ad.optimize(study, out=Path("base.toml")),
        lambda: ad.fit(study, data, out="residuals.csv"),
        lambda: ad.fit(study, ["residuals.csv"], out="hard.png"),
        lambda: fitted.to_csv("residuals.csv", "residuals"),
        lambda: fitted.to_html("link.html"),
        lambda: evaluated.to_csv("middle.toml"),
        lambda: evaluated.to_csv("run/replicates.csv"),
    ):
        with pytest.raises(ad.InputError, match="would replace it"):
            call()
    with monkeypatch.context() as elsewhere:
        elsewhere.chdir("sub")
        with pytest.raises(ad.InputError, match=READS):
            ad.simulate(study, out="../study.toml")
    assert contents() == before


def test_what_clashes_with_nothing_is_saved():
    Path("run.json").write_text(json.dumps(ad.evaluate("study.toml").to_dict()))
    os.rename("residuals.csv", "data.csv")
    for line in (
        "optimize study.toml --out here/study.toml --jobs 1",
        "fit earlier.toml data.csv --method fo --out earlier.toml --csv .",
        "sse reduced.toml --replicates 5 --resamples 100 --jobs 1 --out run --csv run/tables",
        "sse reduced.toml --replicates 5 --resamples 100 --jobs 1 --csv .",
        "empirical-d run --parameter CL --csv run",
    ):
        run(line)
    assert ad.load("study.toml").arms != ad.load("reduced.toml").arms
    assert ad.load("earlier.toml").model.values != ad.load("base.toml").model.values
    assert Path("base.toml").read_text() == WARFARIN
    assert len(Path("run/replicates.csv").read_text().splitlines()) == 6
    assert Path("residuals.csv").exists()
    assert Path("replicates.csv").exists()


def test_a_table_that_was_not_foreseen_is_still_checked(monkeypatch, capsys):
    monkeypatch.setitem(TABLE_NAMES, "fit", ())
    data = Path("residuals.csv").read_bytes()
    with pytest.raises(ad.InputError, match=READS):
        run("fit study.toml residuals.csv --method fo --no-estimate --csv .")
    assert "objective" in capsys.readouterr().out
    assert Path("residuals.csv").read_bytes() == data
    assert Path("subjects.csv").exists()


@pytest.fixture
def locked(monkeypatch):
    """Files whose names start with "locked", and tables of parameters, fail only when they are written."""
    replace = text._replace

    def failing(target, content):
        if target.name.startswith(("locked", "parameters")) and target.is_relative_to(Path.cwd()):
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(target, content)

    monkeypatch.setattr(text, "_replace", failing)


def test_the_result_is_shown_and_the_other_files_are_saved(locked, capsys):
    with pytest.raises(ad.InputError, match=r"parameters\.csv: It cannot be written"):
        run("optimize study.toml --jobs 1 --json --out locked.toml --csv tables --plot plot.svg")
    shown = capsys.readouterr()
    assert json.loads(shown.out)["efficiency"] > 1
    assert Path("tables/support.csv").exists()
    assert Path("plot.svg").exists()
    spare = re.search(r"Error: locked.toml: .* saved as (.*) instead", shown.err)[1]
    Path("best.toml").write_bytes(Path(spare).read_bytes())
    assert ad.evaluate("best.toml").log_det == pytest.approx(json.loads(shown.out)["log_det"])


def test_nothing_is_saved_before_the_result_is_shown(monkeypatch):
    from aggdesign.cli import common

    seen = []
    monkeypatch.setattr(common, "_show", lambda *_: seen.append(os.path.exists("new")))
    for line in ("simulate study.toml", "fit study.toml summaries.csv", "optimize study.toml --jobs 1"):
        run(f"{line} --out new")
        os.remove("new")
    assert seen == [False, False, False]


def test_python_gives_the_result_of_a_failed_save(locked, capsys):
    for result in (
        ad.optimize("study.toml", out="locked.toml", jobs=1),
        ad.fit("study.toml", "summaries.csv", out="locked.toml"),
        ad.simulate("study.toml", out="locked.csv"),
    ):
        (failure,) = result.save_failures
        assert "cannot be written" in failure
        assert failure in result.to_dict()["warnings"]
    assert capsys.readouterr().err.count("cannot be written") == 3


@pytest.mark.parametrize(("failing", "rows", "failures"), [(1, 150, 0), (1000, 0, 1)])
def test_trials_go_on_when_the_disk_is_full(monkeypatch, failing, rows, failures):
    append = runs.SavedRun.append
    calls = []

    def full(self, batch):
        calls.append(batch)
        if len(calls) <= failing:
            raise ad.InputError("The run cannot be saved here: No space left on device", file="new")
        append(self, batch)

    monkeypatch.setattr(runs.SavedRun, "append", full)
    result = ad.sse("study.toml", replicates=150, out="new", resamples=100, jobs=1)
    saved = len(Path("new/replicates.csv").read_text().splitlines()) - 1
    assert result.to_dict()["replicates"] == 150
    assert saved == rows
    assert len(result.save_failures) == failures


def test_a_closed_pipe_does_not_stop_the_saving():
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "aggdesign", "simulate", "study.toml", "--out=new.csv", "--csv=tables"]
    done = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writer)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    assert Path("new.csv").read_bytes() == Path("tables/data.csv").read_bytes()


def test_commands_can_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps(ad.evaluate)) is ad.evaluate


def test_a_wrong_call_is_refused_as_by_any_function():
    with pytest.raises(TypeError, match="unexpected keyword argument 'sed'"):
        ad.evaluate("study.toml", sed=1)


def test_the_data_of_a_control_stream_are_spared():
    Path("sub/parameters.csv").write_text("ID,TIME,DV\n1,1,2.0\n1,2,2.5\n2,1,1.5\n")
    Path("sub/run1.mod").write_text(
        "$PROBLEM Level\n$INPUT ID TIME DV\n$DATA parameters.csv IGNORE=@\n"
        "$PRED\nY = THETA(1) + ETA(1) + EPS(1)\n"
        "$THETA 2\n$OMEGA 0.1\n$SIGMA 0.1\n$ESTIMATION METHOD=1\n"
    )
    before = contents()
    with pytest.raises(ad.InputError, match=READS):
        run("convert sub/run1.mod --out new.toml --csv sub")
    assert contents() == before
