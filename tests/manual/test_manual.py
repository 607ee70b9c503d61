"""The manual's commands and code, the notebook and the paper scripts all run."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import EXAMPLES, ROOT

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in sorted((ROOT / "docs").rglob("*.md"))
    if re.search("```(bash|python)", page.read_text(encoding="utf-8"))
]


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_pages(page, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for _, name, text in blocks:
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
    for language, command in (("bash", ["bash", "-ec"]), ("python", [sys.executable, "-c"])):
        run([*command, "\n".join(text for kind, _, text in blocks if kind == language)], tmp_path)


def test_the_notebook():
    cells = json.loads((EXAMPLES / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    run(
        [
            sys.executable,
            "-c",
            "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"),
        ],
        EXAMPLES,
    )


@pytest.mark.parametrize(("script", "prefix"), [("valitalo", "valitalo"), ("stromberg_hooker", "stromberg")])
def test_the_paper_scripts_draw_the_published_figures(script, prefix, tmp_path):
    run([sys.executable, EXAMPLES / "papers" / f"{script}.py", "--quick", "--out", tmp_path], tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {
        path.name for path in (ROOT / "figures").glob(f"{prefix}*.png")
    }


def test_the_references_are_current():
    for name, text in runpy.run_path(str(ROOT / "tools" / "write_references.py"))["pages"]().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "run tools/write_references.py"
