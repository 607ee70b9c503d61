"""The manual's commands and code all run."""

import re
import runpy
import shlex
import shutil

import pytest
from support import EXAMPLES, ROOT, run_cli

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in sorted((ROOT / "docs").rglob("*.md"))
    if re.search("```(bash|python)", page.read_text(encoding="utf-8"))
]


def code_in(blocks, language):
    return "\n".join(text for kind, _, text in blocks if kind == language)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_pages(page, tmp_path, monkeypatch):
    """A block with a title is a file. The commands run first, and then the Python."""
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for _, name, text in blocks:
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
    commands = code_in(blocks, "bash").replace("\\\n", " ")
    python = code_in(blocks, "python")
    assert commands or python
    for line in commands.splitlines():
        if words := shlex.split(line, comments=True):
            assert words[0] == "aggdesign", "A bash block holds only commands of aggdesign"
            done = run_cli(*words[1:])
            assert done.returncode == 0, f"{line}\n{done.stderr}"
    (tmp_path / "page.py").write_text(python, encoding="utf-8")
    runpy.run_path("page.py", run_name="__main__")


def test_the_references_are_current():
    pages = runpy.run_path(str(ROOT / "tools" / "write_references.py"))["pages"]()
    assert "commands.md" in pages
    for name, text in pages.items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "run tools/write_references.py"


def test_the_readme_shows_what_its_first_command_prints(monkeypatch):
    monkeypatch.chdir(ROOT)
    blocks = BLOCK.findall((ROOT / "README.md").read_text(encoding="utf-8"))
    first_command = code_in(blocks, "bash").splitlines()[0].rpartition("/aggdesign ")[2]
    printed = run_cli(*first_command.split()).stdout
    for paragraph in code_in(blocks, "text").split("\n\n"):
        assert paragraph in printed
