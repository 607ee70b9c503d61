"""A command's declaration agrees with its function, and declaring costs no heavy import."""

import inspect
import pickle
import subprocess
import sys

import pytest

import aggdesign as ad
from aggdesign.api.declarations import COMMANDS
from aggdesign.api.declarations.options import RUNNING
from aggdesign.core.results import Result
from aggdesign.likelihood.registry import METHODS
from aggdesign.search.criteria.registry import CRITERIA


def output_of(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("name", COMMANDS)
def test_a_declaration_agrees_with_its_function(name):
    command = COMMANDS[name]
    signature = inspect.signature(getattr(ad, command.public_name.name))
    parameters = signature.parameters
    assert issubclass(signature.return_annotation, Result)
    for argument, parameter in zip(command.arguments, parameters.values(), strict=False):
        assert argument.name == parameter.name
        assert argument.many == (parameter.kind is parameter.VAR_POSITIONAL)
    assert set(command.running) == {option.name for option in RUNNING} & parameters.keys()
    declared = {part.name for part in (*command.arguments, *command.options)} | set(command.running)
    only_in_python = {"estimate"} if name == "fit" else set()
    assert declared == parameters.keys() - only_in_python


@pytest.mark.parametrize("name", COMMANDS)
def test_every_output_is_declared_as_one(name):
    command = COMMANDS[name]
    for option in command.options:
        assert bool(option.writes) == option.flag.endswith("-out"), option.flag
        assert option.may_replace in (None, *(argument.name for argument in command.arguments))


def test_the_help_lists_every_method_and_criterion():
    helps = {option.flag: option.help for option in COMMANDS["optimize"].options}
    for flag, registry in (("--method", METHODS), ("--criterion", CRITERIA)):
        first_sentence = helps[flag].split(".")[0]
        assert first_sentence.replace(" or ", ", ").split(", ") == list(registry)


def test_listing_the_names_imports_nothing_heavy():
    code = (
        "import sys, aggdesign\n"
        "print('evaluate' in aggdesign.__all__, dir(aggdesign) == sorted(aggdesign.__all__))\n"
        "print({'numpy', 'numba', 'pydantic', 'click'} & set(sys.modules))"
    )
    assert output_of(code) == "True True\nset()\n"


def test_a_public_function_is_one_object_that_pickle_finds():
    assert ad.evaluate is ad.evaluate
    assert pickle.loads(pickle.dumps(ad.evaluate)) is ad.evaluate
    with pytest.raises(AttributeError, match="no attribute 'evalute'"):
        ad.evalute  # noqa: B018
