"""Every key and option changes the result of a command, or is refused, or a warning says that it is idle.

The converse is tested too: what is said to play no part changes nothing.
"""

import inspect
import json
import math
import pickle
import random
import re
from collections.abc import Mapping
from contextlib import chdir
from typing import get_args

import pytest
import usage_cases as cases
from support import thorough
from usage_cases import METHOD_OPTIONS, OPTION_CHANGES, STUDY_CHANGES, USES, Change, Use

import aggdesign as ad
from aggdesign.api.declarations import TABLE_NAMES
from aggdesign.api.usage.rules import KEYS, OPTIONS
from aggdesign.cli import commands
from aggdesign.core import parallel
from aggdesign.likelihood.registry import METHODS
from aggdesign.study import Optimize
from aggdesign.study.base import Frozen

SLOW_METHODS = ("exact", "saem")
MAY_AGREE = {
    "optimize": ("optimize.starts", "seed"),
    "protocol": ("optimize.starts", "seed", "optimize.max_arms", "occasions, no iov"),
    "interim": ("starts",),
    "shrinkage": ("seed",),
    "fit": ("starts", "data.initial_values", "data.addl_bioavailability", "data.occasion"),
    "dropout": ("seed",),
}
"""Used, and yet the figures may stay: more searches find the same optimum, these data have no record that
the key bears on, one schedule is best, no window reaches an occasion's start, and `dropout` draws only for
long schedules."""


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("usage")
    cases.write_files(path)
    with chdir(path):
        yield


def idle_names(result):
    """The keys and options that the result says play no part, in the one sentence for all."""
    sentences = [text for text in result.warnings + result.notes if f"no part in `{result.command}`" in text]
    assert len(sentences) <= 1
    before, _, after = "".join(sentences).partition(f" no part in `{result.command}`")
    lists = [before, *re.findall(r"; nor do(?:es)? (\S+(?:, \S+)*(?: and \S+)?)", after)]
    return {word.strip("`,") for text in lists for word in text.split()} - {"and", "play", "plays"}


def key_of(change):
    """The key or option that a change sets, without the names and numbers of entries."""
    if change.options:
        return next(iter(change.options))
    parts = next(iter(change.study)).split(".")
    return ".".join(part for part in parts if not part.isdigit() and part not in ("CL", "V", "cp", "WT"))


def may_be_silent(use, name):
    table = name.split(".")[0]
    if table == "analysis":
        return use.command not in ("predict", "sse", "compare")
    if name == "protocol.start":  # The report of any design has a clock.
        return use.command != "protocol"
    if table == "questions":
        return name != f"questions.{use.command}"
    return name.startswith(use.quiet) or (table == "data" and use.command != "fit")


def fault_of(use, name, change, known):
    """What is wrong with how this command takes this change, if anything. `known` keeps results."""
    try:
        given = repr((change.given, change.given_options))
        if given not in known:
            known[given] = cases.call(use, [change.given], change.given_options)
        before = known[given]
        after = cases.call(use, [change.given, change.study], {**change.given_options, **change.options})
    except ad.InputError:
        return None
    assert {table.name for table in after.tables()} <= set(TABLE_NAMES[after.command])
    key = key_of(change)
    changed = not cases.agree(before, after)
    called_idle = any(f"{key}.".startswith(f"{idle}.") for idle in idle_names(after))
    if called_idle:
        return "is said to play no part, but changes the result" if changed else None
    word = key.split(".")[-1] if use.command != "shrinkage" or "generator" not in key else "generator"
    explained = any(
        word in text and re.search("not use|not tie|no part|ignore", text) for text in after.warnings
    )
    if changed or explained or may_be_silent(use, name) or name in MAY_AGREE.get(use.command, ()):
        return None
    return "is ignored in silence"


def changes_for(use, changes):
    """Those of the changes that this use is tried with."""
    return {
        name: change
        for name, change in changes.items()
        if name.startswith(use.only)
        and not name.startswith(use.but)
        and cases.takes(use, {**change.given_options, **change.options})
    }


def faults_of(use, changes):
    known = {}
    faults = {name: fault_of(use, name, change, known) for name, change in changes_for(use, changes).items()}
    assert known, "Every call was refused"
    return {name: fault for name, fault in faults.items() if fault}


@pytest.mark.parametrize("share", [0.08, thorough(1)], ids=["some", "all"])
@pytest.mark.parametrize("name", USES)
def test_each_change_counts_or_is_said_not_to(name, share):
    changes = list(changes_for(USES[name], STUDY_CHANGES | OPTION_CHANGES).items())
    tried = random.Random(name).sample(changes, math.ceil(share * len(changes)))
    assert faults_of(USES[name], dict(tried)) == {}


@pytest.mark.parametrize("method", [thorough(name) if name in SLOW_METHODS else name for name in METHODS])
def test_each_method_declares_the_options_that_it_reads(method):
    """In its information, in its objective, and on the way to expected data."""
    changes = {name: Change(options={name: value}) for name, value in METHOD_OPTIONS.items()}
    changes["samples"] = Change(options={"samples": 96})
    few = {"method": method, "samples": 64}
    data = ("records.csv",)
    for use in (
        Use("evaluate", few),
        Use("fit", few, data=data),
        Use("fit", few | {"no_estimate": True}, data=data),
        Use("fit", few, {"model.parameters.V": {"value": 10}}, data, only=("kappa",)),
        Use("dropout", few | {"missed": 0.2}),
        Use("sse", few | {"replicates": 2, "resamples": 100}, only=("samples",)),
    ):
        assert faults_of(use, changes) == {}, use


def test_a_scheduler_is_used_or_said_not_to_be(monkeypatch):
    asked = []

    def on_cluster(function, tasks, scheduler):
        asked.append(scheduler)
        return ((index, parallel._run(function, item)) for index, item in tasks)

    monkeypatch.setattr(parallel, "_on_cluster", on_cluster)
    uses = [use for use in USES.values() if cases.takes(use, {"scheduler": ""})]
    for use in [*uses, Use("fit", {"starts": 2}, data=("summaries.csv",))]:
        asked.clear()
        result = cases.call(use, [], {"scheduler": "a stand-in"})
        assert bool(asked) != ("scheduler" in idle_names(result)), use


def warnings_of(line, capsys):
    commands.main([*line.split(), "--json"], standalone_mode=False)
    return json.loads(capsys.readouterr().out)["warnings"]


def test_the_command_line_names_all_in_one_sentence(capsys):
    keys = cases.edited(
        cases.STUDY, {"optimize.times": [0, 24], "reference.CL": 1, "data.dose_to": "central"}
    )
    ad.save(ad.Study(**keys), "idle.toml")
    assert warnings_of("evaluate idle.toml --nodes 3 --samples 64 --jobs 2", capsys) == [
        "reference and optimize.times play no part in `evaluate`; "
        "nor do --samples and --nodes with method fo."
    ]
    assert warnings_of("shrinkage earlier.toml --jobs 2 --scheduler unused", capsys)[-1] == (
        "--jobs and --scheduler play no part in `shrinkage`."
    )
    assert not warnings_of("dropout earlier.toml --missed 0.1 --jobs 1", capsys)


def test_a_range_is_a_note_until_the_design_leaves_it(capsys):
    said = ("optimize.times plays no part in `evaluate`.",)
    within = ad.evaluate(ad.Study(**cases.STUDY, optimize={"times": [0, 24]}))
    assert (within.warnings, within.notes) == ((), said)
    assert said[0] in repr(within)
    assert said[0] in within._repr_html_()
    assert pickle.loads(pickle.dumps(ad.evaluate(within.study))).notes == said
    outside = ad.evaluate(ad.Study(**cases.STUDY, optimize={"times": [0, 12]}))
    assert (outside.warnings, outside.notes) == (said, ())
    ad.save(within.study, "within.toml")
    commands.main(["evaluate", "within.toml"], standalone_mode=False)
    assert capsys.readouterr().err == f"Note: {said[0]}\n"


def test_an_earlier_study_does_not_bring_its_own_prior():
    ad.save(ad.Study(**cases.STUDY, optimize={"prior": "earlier.json"}), "second.toml")
    third = ad.Study(**cases.STUDY, optimize={"prior": "second.toml"})
    assert "optimize.prior of 'second.toml' plays no part in `evaluate`." in ad.evaluate(third).warnings


def test_the_aggregate_likelihood_tells_what_it_leaves_out(capsys):
    study = ad.Study(**cases.STUDY)
    plain = ad.aggregate_likelihood(study, "summaries.csv")()
    assert not capsys.readouterr().err
    with_prior = study.replace(optimize={"prior": "earlier.json"})
    assert ad.aggregate_likelihood(with_prior, "summaries.csv", nodes=3)() == plain
    assert "`nodes` and optimize.prior play no part" in capsys.readouterr().err


def test_compare_looks_at_every_design():
    first = ad.Study(**cases.STUDY)
    second = first.replace(optimize={"parameters": ["V"], "prior": "earlier.json"})
    assert idle_names(ad.compare(first, second, jobs=1)) == {"optimize.parameters", "optimize.prior"}
    misspelt = first.replace(optimize={"parameters": ["Vc"]})
    assert idle_names(ad.compare(misspelt, misspelt, jobs=1)) == {"optimize.parameters"}


USED_WHEREVER_THEY_MAY_STAND = {
    "Study": "title time_unit units",
    "Model": "independent library file",
    "Parameter": "iiv_sd iov_sd",
    "Output": "add_sd prop_sd fixed source df trials dispersion cumulative repeated seen",
    "Covariance": "cov fixed",
    "Arm": "name",
    "PopulationFile": "file",
    "Dose": "amount to time rate every count steady_state",
    "CovariateDistribution": "distribution",
    "Generator": "independent library file covariances rename doses linear dose_scale",
    "Uncertainty": "sd distribution range",
    "Estimates": "title names values se correlations without_se so_far",
    "Choice": "arms shared",
    "DataMapping": "dose_to observed columns",
    "Questions": "windows",
    "SampleSizeQuestion": "rse parameters within power replicates",
    "PowerQuestion": "null reduced test target sides equivalence replicates",
    "Scenario": "name file model generator derived",
    "WindowsQuestion": "efficiency within",
    "DropoutQuestion": "missed",
}
"""Keys without a change in the table. Each is a label, another form of a key that has one, or a detail that
is read wherever its table is. Their own tests are with their subjects."""
OPTIONS_OF_ONE_PURPOSE = (
    "study studies model data estimates run out data_out as_json report plot csv quiet name "
    "no_estimate estimate converged_only aggregate expected template parameters rse targets null "
    "reduced test alpha target sides best efficiency within missed dropout keep equivalence power "
    "alternatives hypothesis fit_method"
)
"""Inputs, outputs, and options that say what is asked for, whatever the method and the study."""


def tables_in(kind, found):
    """Every class of table that a study may hold."""
    if isinstance(kind, type) and issubclass(kind, Frozen):
        found.add(kind)
        parts = [field.annotation for field in kind.model_fields.values()]
    else:
        parts = get_args(kind)
    for part in parts:
        tables_in(part, found)
    return found


def table_name(kind):
    return kind.__name__.replace("GeneratorParameter", "Parameter")


def keys_that_differ(before, after):
    if isinstance(after, Frozen):
        for key in after.model_fields_set:
            if getattr(after, key) != getattr(before, key, None):
                yield table_name(type(after)), key
                yield from keys_that_differ(getattr(before, key, None), getattr(after, key))
    elif isinstance(after, Mapping):
        for name, entry in after.items():
            yield from keys_that_differ((before or {}).get(name), entry)
    elif isinstance(after, tuple):
        for place, entry in enumerate(after):
            yield from keys_that_differ(dict(enumerate(before or ())).get(place), entry)


def test_every_key_has_an_entry():
    entered = {(table, key) for table, keys in USED_WHEREVER_THEY_MAY_STAND.items() for key in keys.split()}
    for change in STUDY_CHANGES.values():
        keys = cases.edited(cases.STUDY, change.given)
        entered.update(keys_that_differ(ad.Study(**keys), ad.Study(**cases.edited(keys, change.study))))
    every = {
        (table_name(kind), key)
        for kind in tables_in(ad.Study, set())
        for key, field in kind.model_fields.items()
        if not field.exclude
    }
    assert every - entered == set()
    assert {f"optimize.{key}" for key in Optimize.file_keys()} <= KEYS.keys()


def test_every_option_and_command_has_an_entry():
    entered = {*OPTION_CHANGES, "jobs", "scheduler", *OPTIONS_OF_ONE_PURPOSE.split()}
    for name, command in commands.commands.items():
        function = getattr(ad, name.replace("-", "_"))
        taken = inspect.signature(function).parameters.keys()
        assert {option.name for option in command.params} | taken <= entered, name
        if name not in ("new", "schema"):
            assert name in TABLE_NAMES
            assert hasattr(function, "__wrapped__")
            for running in ("seed", "jobs", "scheduler"):
                assert (running in taken) == (name in OPTIONS[running].commands), (name, running)
    tried = {use.command.replace("_", "-") for use in USES.values()}
    assert commands.commands.keys() - tried == {"new", "schema", "convert", "empirical-d"}
