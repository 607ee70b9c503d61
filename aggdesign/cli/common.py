"""What the commands share: their options, and the ways a result is given out."""

import shlex
import sys
from collections.abc import Callable
from typing import Any

import click

import aggdesign
from aggdesign.core.errors import AggdesignError
from aggdesign.core.progress import printable, silenced

Parameter = click.Parameter
STUDY = click.Argument(["study"])
METHOD = click.Option(
    ["--method"],
    metavar="M",
    help="fo, foi, aggregate-foce, aggregate-mc, aggregate-gh, aggregate-irmc, foce, focei, exact or saem.",
)
FIM = click.Option(
    ["--fim"], type=click.Choice(["block", "full"]), help="Default: block, and full with a generator."
)
SAMPLES = click.Option(
    ["--samples"], type=int, help="Monte Carlo draws. Default: until their error is small."
)
NODES = click.Option(["--nodes"], type=int, help="Quadrature nodes a random effect, for aggregate-gh.")
_RUNNING = [
    click.Option(["--seed"], type=int, help="The same seed gives the same numbers. Default: 0."),
    click.Option(["--jobs"], type=click.IntRange(1), metavar="N", help="Cores to use. Default: all."),
    click.Option(["--scheduler"], metavar="ADDRESS", help="Run on this Dask scheduler."),
]
_OUTPUT = [
    click.Option(["--json", "as_json"], is_flag=True, help="Print the result alone, as JSON."),
    click.Option(["--report"], metavar="FILE.html", help="Also write a self-contained report."),
    click.Option(["--plot"], metavar="FILE.png", help="Also save the main plot, as PNG, PDF or SVG."),
    click.Option(["--csv"], metavar="FOLDER", help="Also save every table there."),
    click.Option(["--quiet"], is_flag=True, help="No progress or warnings on stderr."),
]


def flag(name: str, text: str) -> click.Option:
    return click.Option([name], is_flag=True, default=None, help=text)


def command(
    name: str, summary: str, *parameters: Parameter, call: Callable[..., Any] | None = None
) -> click.Command:
    """A command that calls the function of its name with the given options, and shows the result."""

    def run(
        as_json: bool, report: str | None, plot: str | None, csv: str | None, quiet: bool, **options: Any
    ) -> None:
        import inspect

        from aggdesign.api.invocation import Command
        from aggdesign.files.outputs import noting_failure, save_held
        from aggdesign.report.saving import Targets

        function = inspect.unwrap(getattr(aggdesign, name.replace("-", "_")))
        running = Command(function, on_command_line=True)
        targets = Targets(report, plot, csv)
        targets.claim(running.ledger, name)
        given = {key: value for key, value in options.items() if value not in (None, ())}
        with silenced(quiet):
            result = running.compute(**given) if call is None else call(running.compute, **given)
            try:
                with noting_failure(running.ledger):  # A reader such as `head` may close the pipe.
                    _show(result, as_json, quiet)
            finally:
                save_held(running.ledger)  # Even after Ctrl-C.
            targets.save(running.ledger, result, shlex.join(["aggdesign", *sys.argv[1:]]))
        _raise_failures(running.ledger.failures)

    return click.Command(
        name,
        callback=run,
        params=[*parameters, *_RUNNING, *_OUTPUT],
        help=summary,
        short_help=summary.split("\n")[0],
    )


def _show(result: Any, as_json: bool, quiet: bool) -> None:
    import json

    from aggdesign.report.terminal import render

    click.echo(
        json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else render(result, warnings=False)
    )
    for warning in () if quiet else result.warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)
    for note in () if quiet else result.notes:
        click.echo(f"Note: {printable(note)}", err=True)
    if quiet and result.warnings and not as_json:
        click.echo(f"\n--quiet hid {len(result.warnings)} warning(s).")


def _raise_failures(failures: list[Exception]) -> None:
    """Tell of each failure. One is raised, for the exit code: an unexpected one, if there is any."""
    if failures:
        *others, last = sorted(failures, key=lambda error: not isinstance(error, AggdesignError))
        for error in others:
            click.echo(f"Error: {printable(str(error))}", err=True)
        raise last
