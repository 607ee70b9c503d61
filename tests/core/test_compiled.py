"""Compiled code on disk is reused, but never after its source has changed."""

import os
import shutil
import subprocess
import sys

from support import ROOT

CALLEE = """
from aggdesign.core.compiled import subroutine

@subroutine
def inner(x):
    return x + {}
"""
CALLER = """
from aggdesign.callee import inner
from aggdesign.core.compiled import kernel

@kernel
def outer(x):
    return inner(x)

print(outer(10), len(outer.stats.cache_hits))
"""


def test_an_upgrade_that_changes_only_a_subroutine_is_noticed(tmp_path):
    package = tmp_path / "aggdesign"
    shutil.copytree(ROOT / "aggdesign", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "caller.py").write_text(CALLER)

    def result_and_hits(added):
        (package / "callee.py").write_text(CALLEE.format(added))
        return subprocess.check_output(
            [sys.executable, "-B", "-m", "aggdesign.caller"],
            cwd=tmp_path,
            env=os.environ | {"AGGDESIGN_CACHE": str(tmp_path / "cache")},
            text=True,
        ).split()

    assert [result_and_hits(added) for added in (1, 1, 2)] == [["11", "0"], ["11", "1"], ["12", "0"]]
