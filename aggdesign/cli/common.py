"""The steps that every declared command takes: claim its outputs, compute, show the result, save."""

import shlex
import sys
from typing import TYPE_CHECKING, Any

import click

from aggdesign.api.declarations import TABLE_NAMES, Command
from aggdesign.core.errors import AggdesignError
from aggdesign.core.progress import printable, silenced

if TYPE_CHECKING:
    from aggdesign.core.results import Result


def run_command(
    command: Command,
    /,
    *,
    as_json: bool | None,
    report: str | None,
    plot: str | None,
    csv: str | None,
    quiet: bool | None,
    **typed: Any,
) -> None:
    """Call the command's function, and give out its result.

    The result is shown before anything is saved, so that a file that cannot be written does not lose it.

    Args:
        command: Its declaration.
        as_json: Whether to print JSON instead of text.
        report: The file for the HTML report.
        plot: The file for the main plot.
        csv: The folder for the tables.
        quiet: Whether to keep progress and warnings off stderr.
        **typed: Every other argument and option, by its name in the function. None or () if it was not typed.
    """
    # These are imported here, so that --help stays quick. The first imports Numba.
    from aggdesign.api.invocation import Invocation
    from aggdesign.api.public import definition_of
    from aggdesign.files.outputs import noting_failure, save_held
    from aggdesign.report.saving import Targets

    invocation = Invocation(command, definition_of(command.public_name), on_command_line=True)
    ledger = invocation.ledger
    targets = Targets(report, plot, csv)
    targets.claim(ledger, TABLE_NAMES[command.name])
    arguments, options = _split(command, typed)
    with silenced(bool(quiet)):
        result = invocation.compute(*arguments, **options)
        try:
            with noting_failure(ledger):  # A reader such as `head` may close the pipe.
                _show(result, bool(as_json), bool(quiet))
        finally:
            save_held(ledger)  # Even after Ctrl-C.
        targets.save(ledger, result, shlex.join(["aggdesign", *sys.argv[1:]]))
    _raise_failures(ledger.failures)


def _split(command: Command, typed: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
    """The positional arguments, and the options that were typed."""
    options = {name: value for name, value in typed.items() if value not in (None, ())}
    arguments: list[str] = []
    for argument in command.arguments:
        value = options.pop(argument.name)
        arguments += value if argument.many else [value]
    return arguments, options


def _show(result: "Result", as_json: bool, quiet: bool) -> None:
    """The result on stdout, and its warnings and notes on stderr."""
    import json

    from aggdesign.report.terminal import render

    if as_json:
        click.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        click.echo(render(result, warnings=False))
    if not quiet:
        for warning in result.warnings:
            click.echo(f"Warning: {printable(warning)}", err=True)
        for note in result.notes:
            click.echo(f"Note: {printable(note)}", err=True)
    elif result.warnings and not as_json:
        click.echo(f"\n--quiet hid {len(result.warnings)} warning(s).")


def _raise_failures(failures: list[Exception]) -> None:
    """Tell of each failure. One is raised, for the exit code: an unexpected one, if there is any."""
    if not failures:
        return
    *others, last = sorted(failures, key=lambda error: not isinstance(error, AggdesignError))
    for error in others:
        click.echo(f"Error: {printable(str(error))}", err=True)
    raise last
