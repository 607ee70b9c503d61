"""Every public function is documented in full, and every example in the API reference gives what it shows."""

import doctest
import importlib.util
import inspect
import re
import shutil

import pytest
from support import EXAMPLES

import aggdesign as ad

PUBLIC = {name: getattr(ad, name) for name in ad.__all__ if name != "__version__"}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]


def section(name, title):
    """The lines under a title of a Google-style docstring, or an empty text."""
    match = re.search(rf"^{title}:\n((?:(?:    .*)?\n)+)", inspect.getdoc(PUBLIC[name]) + "\n", re.MULTILINE)
    return match[1] if match else ""


def described_arguments(name):
    entries = re.findall(r"^    \*{0,2}(\w+): (.+(?:\n        .+)*)", section(name, "Args"), re.MULTILINE)
    return {argument: " ".join(text.split()) for argument, text in entries}


def examples_in(name):
    """Those of a function, or of a class and its methods."""
    item = PUBLIC[name]
    module = inspect.getmodule(inspect.unwrap(item))
    tests = doctest.DocTestFinder().find(item, name, module=module, globs={})
    return [test for test in tests if test.examples]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_is_described_with_its_default(name):
    parameters = inspect.signature(PUBLIC[name]).parameters
    descriptions = described_arguments(name)
    assert list(descriptions) == list(parameters)
    for argument, parameter in parameters.items():
        default = parameter.default
        if default is parameter.empty or isinstance(default, bool):
            continue
        if isinstance(default, str):
            assert f'Default: "{default}".' in descriptions[argument], argument
        elif isinstance(default, int):
            assert f"Default: {default:,}." in descriptions[argument], argument
        else:
            assert "default" in descriptions[argument].lower(), argument


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_result_its_errors_and_an_example(name):
    signature = inspect.signature(PUBLIC[name])
    assert section(name, "Returns") or signature.return_annotation is None
    assert section(name, "Raises") or not signature.parameters
    assert f"ad.{name}(" in section(name, "Examples")
    assert any(example.want for test in examples_in(name) for example in test.examples)


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples_in(name)])
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    if name == "convert" and importlib.util.find_spec("pharmpy") is None:
        pytest.skip("needs the nonmem extra")
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in examples_in(name):
        report = []
        outcome = runner.run(test, out=report.append)
        assert not outcome.failed, "".join(report)
