"""The command line: arguments in, one library call, a result out."""

import gc
import io
import os
import sys

import click

from aggdesign.api.declarations import COMMANDS
from aggdesign.cli import studies
from aggdesign.cli.building import click_command
from aggdesign.core.errors import AggdesignError, InputError
from aggdesign.core.progress import printable
from aggdesign.version import __version__

_EXIT_FAILED_COMPUTATION = 1
_EXIT_FAULTY_INPUT = 2


@click.group(
    commands=[studies.new, studies.schema, *map(click_command, COMMANDS.values())],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="aggdesign")
def commands() -> None:
    """Sampling times and expected precision for population PK/PD studies.

    Start with `aggdesign new`.
    """


def main() -> None:
    """Exit with 0 on success, 2 for a fault in the input and 1 when a computation fails."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are small; threads only cost time.
    gc.set_threshold(200_000)  # Importing and compiling make many objects and little garbage.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        commands(prog_name="aggdesign")
    except AggdesignError as error:
        click.echo(f"Error: {printable(str(error))}", err=True)
        sys.exit(_EXIT_FAULTY_INPUT if isinstance(error, InputError) else _EXIT_FAILED_COMPUTATION)
    except MemoryError:
        click.echo(
            "Error: There is not enough memory for this work. Use a smaller study or table, or a computer "
            "with more memory.",
            err=True,
        )
        sys.exit(_EXIT_FAULTY_INPUT)
    finally:
        gc.freeze()  # The interpreter need not look for garbage on its way out.
