"""Programs import the errors, and the switch for progress bars, from modules of their own."""

import pytest

import aggdesign as ad
from aggdesign.core.progress import notice
from aggdesign.errors import InputError
from aggdesign.progress import silenced


def test_the_error_is_the_one_that_commands_raise(tmp_path):
    with pytest.raises(InputError, match="There is no such file"):
        ad.load(tmp_path / "absent.toml")


def test_silenced_hides_a_notice_only_inside_its_block(capsys):
    with silenced():
        notice("hidden")
    notice("shown")
    assert capsys.readouterr().err == "shown\n"
