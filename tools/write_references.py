"""Write the pages and the stub that follow from the code: python tools/write_references.py

The pages under docs/api/ only say what stands on each. MkDocs fills them in from the source, with the help of
`public_api.py`.
"""

import inspect
from pathlib import Path
from typing import Any, get_args

import click

import aggdesign
from aggdesign.api.declarations import COMMANDS, Task
from aggdesign.api.declarations.options import PRESENTING, RUNNING
from aggdesign.api.public import PUBLIC_NAMES, definition_of
from aggdesign.cli import commands
from aggdesign.core.results import Result, Table
from aggdesign.study.base import Frozen

DOCS = Path(__file__).resolve().parent.parent / "docs"
STUB = DOCS.parent / "aggdesign" / "__init__.pyi"

SHARED_OPTIONS = {option.name for option in (*RUNNING, *PRESENTING)}

COMMANDS_INTRODUCTION = """\
# Commands

The result goes to stdout; progress and warnings go to stderr. The exit code is 0 on success, 2 for a fault in
the input and 1 when a computation fails. The method is `fo` unless stated, and `focei` for a fit to \
individuals.
Commands that fit take [the study's planned method](results.md#the-planned-method) first.

Every command but `new` and `schema` takes these options:"""

API_INTRODUCTION = """\
# Python API

Each [command](commands.md) is a function of `aggdesign` with the same options. A study may be a `Study`, a
path or a plain dict. The examples run from the root of the repository, and the tests run them.

| to | write |
| --- | --- |
| Read standard errors as pandas Series | `result.se`, `result.rse` |
| Read derived quantities as a DataFrame | `result.derived` |
| Change an arm | `study.with_arm("Infants", subjects=12, samples=[1, 6], amount=50)` |
| Change values | `study.with_values({"CL": 8})` |
| Change anything else | `study.replace(optimize={"times": [0, 24]})` |
| See a table's keys | `help(aggdesign.Arm)` |

The pages below are built from the signatures and docstrings by `mkdocs build`. Without the built manual,
`help(aggdesign.evaluate)` shows the same, and so does the source file in the last column."""

NOTE_FOR_SOURCE_READERS = """\
<!-- Written by tools/write_references.py. `mkdocs build` fills in each name below from its docstring.
To read one without it, use help() in Python, or open the source file that ../api.md names. -->"""

TASK_INTRODUCTIONS = {
    Task.STUDY: (
        "The classes take the keys of the [study file](../study-file.md), and any part may be given as a\n"
        "dict of those keys. They are frozen: `replace` gives a changed copy, and `with_values` changes\n"
        "parameters by their [names in results](../results.md#names)."
    ),
    Task.DESIGN: "See the [guide](../guides/optimise.md), and [which method](../methods.md) to choose.",
    Task.SIMULATE: "See the [guide](../guides/replace-an-sse.md).",
    Task.FIT: "See the [guide](../guides/fit.md), and the columns of [data files](../data-files.md).",
    Task.QUESTIONS: "See the [guide](../guides/questions.md).",
    Task.CONVERT: "See [Coming from PopED or NONMEM](../coming-from.md).",
    Task.RESULTS: (
        "The functions give these. Every command's result has the attributes and methods of `Result`.\n"
        "[Results](../results.md) has the JSON keys, the tables and the plots."
    ),
    Task.ERRORS: "Catch `AggdesignError` for both kinds. Their messages are written for users.",
}

RESULT_METHODS = ("conclusion", "tables", "table", "to_dict", "to_frame", "to_csv", "to_html", "plot")
STUDY_MEMBERS = ("replace", "with_values", "values", "warnings")
"""What users call on the classes of a study. The rest is pydantic's, or serves the layers above."""


def command_page() -> str:
    """The reference of the command line, from the same help that `--help` prints."""
    blocks = [COMMANDS_INTRODUCTION, _options_table(commands.commands["evaluate"], shared=True)]
    undeclared = [name for name in commands.commands if name not in COMMANDS]
    for name in (*COMMANDS, *undeclared):
        command = commands.commands[name]
        _, *arguments = command.collect_usage_pieces(click.Context(command))  # The first is "[OPTIONS]".
        usage = " ".join(["aggdesign", name, *arguments])
        blocks += [f"## {name}", f"`{usage}`", inspect.cleandoc(command.help or "")]
        blocks.append(_options_table(command, shared=False))
    return _page(blocks)


def _options_table(command: click.Command, shared: bool) -> str:
    """The options that all commands share, or else this command's own. It is empty if there are none."""
    rows = []
    for option in command.params:
        if isinstance(option, click.Option) and (option.name in SHARED_OPTIONS) == shared:
            usage, meaning = option.get_help_record(click.Context(command))
            rows.append(f"| `{usage.replace('|', ', ')}` | {meaning} |")
    if not rows:
        return ""
    return "\n".join(["| option | meaning |", "| --- | --- |", *rows])


def api_overview() -> str:
    """Every public name by task, with its first sentence and its source file."""
    blocks = [API_INTRODUCTION]
    for task in Task:
        rows = ["| name | what it is | source |", "| --- | --- | --- |"]
        for path, item in _entries(task).items():
            link = f"[`{item.__name__}`]({_page_name(task)}#{path})"
            rows.append(f"| {link} | {_summary(item)} | `{_source_file(item)}` |")
        blocks += [f"## {task.value}", "\n".join(rows)]
    return _page(blocks)


def task_page(task: Task) -> str:
    """One page of the API reference, as instructions to mkdocstrings."""
    blocks = [f"# {task.value}", NOTE_FOR_SOURCE_READERS, TASK_INTRODUCTIONS[task]]
    for path, item in _entries(task).items():
        blocks.append(f"::: {path}{_member_options(item)}")
    return _page(blocks)


def _entries(task: Task) -> dict[str, Any]:
    """The functions and classes of one page, by the paths that mkdocstrings finds them under."""
    if task is Task.RESULTS:
        return {f"{kind.__module__}.{kind.__name__}": kind for kind in _result_classes()}
    declared = [name for name in PUBLIC_NAMES.values() if name.task is task]
    return {f"aggdesign.{name.name}": definition_of(name) for name in declared}


def _result_classes() -> list[type]:
    """The classes that public functions give, and that users do not make themselves."""
    classes = [Result, Table]
    for declared in PUBLIC_NAMES.values():
        item = definition_of(declared)
        if not inspect.isfunction(item):
            continue
        returned = inspect.signature(item).return_annotation
        for kind in get_args(returned) or [returned]:
            is_ours = inspect.isclass(kind) and kind.__module__.startswith("aggdesign.")
            if is_ours and kind.__name__ not in PUBLIC_NAMES and kind not in classes:
                classes.append(kind)
    return classes


def _member_options(item: Any) -> str:
    """Which of a class's members are shown, as the lines of YAML that follow its name."""
    if not inspect.isclass(item):
        return ""
    if issubclass(item, Frozen):
        members = [name for name in STUDY_MEMBERS if hasattr(item, name)]
        options = [f"members: [{', '.join(members)}]", "inherited_members: true"]
    elif issubclass(item, Exception):
        options = ["members: false"]
    else:
        options = [f"members: [{', '.join(_methods_for_users(item))}]", "merge_init_into_class: false"]
    return "\n    options:" + "".join(f"\n      {option}" for option in options)


def _methods_for_users(kind: type) -> list[str]:
    if kind is Result:
        return list(RESULT_METHODS)
    if issubclass(kind, Result):
        return []
    methods = [name for name, member in vars(kind).items() if inspect.isfunction(member)]
    return [name for name in methods if name == "__call__" or not name.startswith("_")]


def _summary(item: Any) -> str:
    """The first paragraph of its docstring, on one line."""
    paragraph = inspect.cleandoc(item.__doc__).split("\n\n")[0]
    return " ".join(paragraph.split()).replace("|", "\\|")


def _source_file(item: Any) -> str:
    return item.__module__.replace(".", "/") + ".py"


def _page_name(task: Task) -> str:
    return f"api/{task.name.lower()}.md"


def _page(blocks: list[str]) -> str:
    return "\n\n".join(block for block in blocks if block) + "\n"


def stub() -> str:
    """The public names as plain imports, for editors and type checkers, which cannot follow a lazy one."""
    modules = {name: declared.module for name, declared in PUBLIC_NAMES.items()} | {"__version__": "version"}
    imports = [
        f"from aggdesign.{modules[name]} import {name} as {name}"
        for name in sorted(modules, key=lambda name: (modules[name], name))
    ]
    return "\n".join(["# Written by tools/write_references.py.", *imports, ""])


def pages() -> dict[str, str]:
    """The text of each page, by its path within docs/."""
    texts = {"commands.md": command_page(), "api.md": api_overview(), "study.schema.json": aggdesign.schema()}
    return texts | {_page_name(task): task_page(task) for task in Task}


if __name__ == "__main__":
    for file, text in pages().items():
        (DOCS / file).write_text(text, encoding="utf-8")
    STUB.write_text(stub(), encoding="utf-8")
