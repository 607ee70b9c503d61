"""A result is shown through the presenter wherever it is, and its JSON holds only built-in types."""

import pickle
import subprocess
import sys

from support import oral

import aggdesign as ad
from aggdesign.core.warnings import WarningKind


def test_a_result_that_is_unpickled_in_a_new_process_prints():
    result = ad.evaluate(oral())
    code = "import pickle, sys; sys.stdout.buffer.write(repr(pickle.load(sys.stdin.buffer)).encode())"
    done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(result), capture_output=True)
    assert done.stdout.decode() == repr(result), done.stderr.decode()
    assert "Expected precision" in repr(result)


def test_a_warning_has_a_kind_in_the_result_and_is_plain_text_in_its_dict():
    result = ad.evaluate(oral(), nodes=3)
    (warning,) = result.warnings
    assert warning.kind is WarningKind.UNUSED_SETTING
    (text,) = result.to_dict()["warnings"]
    assert type(text) is str
    assert text == "`nodes` plays no part in `evaluate` with method fo."
