"""Every example runs from a plain clone, or says in its first lines which public file it needs."""

import json
import re
import runpy
import shutil
import sys

import matplotlib as mpl
import pytest
from support import EXAMPLES, ROOT, example, shared, thorough

import aggdesign as ad

STUDIES = sorted(path.relative_to(EXAMPLES).as_posix() for path in EXAMPLES.rglob("*.toml"))
FIGURES_OF_SCRIPTS = {
    "draw_figures.py": (
        "protocol",
        "schedule",
        "compare",
        "goodness",
        "misfit",
        "proportions",
        "kaplan-meier",
    ),
    "papers/valitalo.py": ("valitalo-",),
    "papers/stromberg_hooker.py": ("stromberg-",),
}
"""How the names start of the files in figures/ that each script draws."""
NEEDS = re.compile(r"Needs (\S+) in \.\./shared/(\w+).*https://\S+", re.DOTALL)
FIRST_LINES = 6


def needed_file(name):
    """The shared file that the example's first lines ask for, if they also say where to get it."""
    lines = (EXAMPLES / name).read_text(encoding="utf-8").splitlines()
    notice = NEEDS.search("\n".join(lines[:FIRST_LINES]))
    return f"{notice[2]}/{notice[1]}" if notice else None


@pytest.fixture
def plain_clone(tmp_path):
    """The examples, in a checkout that has no shared folder beside it."""
    return shutil.copytree(EXAMPLES, tmp_path / "clone" / "examples")


def run_study(path, data=None):
    study = ad.load(path)
    if path.parent.name == "scenarios":  # only a model, for the arms of the study that names it
        study = study.replace(arms=example("either-model").arms)
    if study.arms:
        assert ad.simulate(study).to_frame()["DV"].notna().any()
    else:
        assert ad.fit(study, data or path.with_suffix(".csv"), no_estimate=True).subjects > 0


def test_every_example_is_run_here():
    files = {path.relative_to(EXAMPLES).as_posix() for path in EXAMPLES.rglob("*.*") if path.suffix != ".pyc"}
    assert files == {
        *STUDIES,
        *FIGURES_OF_SCRIPTS,
        "outcomes/published.csv",
        "papers/common.py",
        "tour.ipynb",
    }


@pytest.mark.parametrize("name", [name for name in STUDIES if not needed_file(name)])
def test_a_study_that_asks_for_no_file_runs_in_a_plain_clone(name, plain_clone):
    run_study(plain_clone / name)


@pytest.mark.parametrize("name", [name for name in STUDIES if needed_file(name)])
def test_a_study_runs_with_the_file_that_it_asks_for(name, plain_clone, tmp_path):
    data = tmp_path / "shared" / needed_file(name)
    data.parent.mkdir(parents=True)
    shutil.copy(shared(needed_file(name)), data)
    run_study(plain_clone / name, data)


def test_the_notebook(plain_clone, monkeypatch):
    monkeypatch.chdir(plain_clone)
    cells = json.loads((plain_clone / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    (plain_clone / "tour.py").write_text("\n".join(code), encoding="utf-8")
    assert runpy.run_path("tour.py")["fit"].converged


@pytest.fixture
def run_script(plain_clone, monkeypatch):
    """Runs a script of the plain clone under a module name, and gives its globals."""

    def run(name, module_name, *arguments):
        script = plain_clone / name
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        return runpy.run_path(str(script), run_name=module_name)

    with mpl.rc_context():
        yield run
    sys.modules.pop("common", None)


@pytest.mark.parametrize("name", [thorough(name) for name in FIGURES_OF_SCRIPTS])
def test_a_script_draws_its_published_figures(name, run_script, plain_clone):
    run_script(name, "__main__", "--quick")
    drawn = {path.name for path in (plain_clone.parent / "figures").glob("*.png")}
    published = {path.name for path in (ROOT / "figures").glob("*.png")}
    assert drawn
    assert drawn == {figure for figure in published if figure.startswith(FIGURES_OF_SCRIPTS[name])}


def test_one_figure_of_each_paper(run_script, tmp_path):
    run_script("papers/valitalo.py", "valitalo")["precision"](tmp_path, samples=64)
    run_script("papers/stromberg_hooker.py", "stromberg_hooker")["narrowing"](tmp_path, replicates=30)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == {"valitalo-3-precision.png", "stromberg-narrowing.png"}


def test_valitalos_first_case_is_left_out_without_its_file(run_script, tmp_path, capsys):
    assert needed_file("papers/valitalo.py") == "data/wang2007.csv"
    run_script("papers/valitalo.py", "valitalo")["objectives"](tmp_path)
    assert "Case 1 is left out" in capsys.readouterr().out


def test_valitalos_first_case_finds_its_file(run_script, tmp_path):
    folder = tmp_path / "shared" / "data"
    folder.mkdir(parents=True)
    shutil.copy(shared("data/wang2007.csv"), folder)
    run_script("papers/valitalo.py", "valitalo")["objectives"](tmp_path)
    assert (tmp_path / "valitalo-1-objectives.csv").exists()
