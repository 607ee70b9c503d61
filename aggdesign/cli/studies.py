"""`new` and `schema`. They give text and not a result, so they have none of the other commands' steps."""

import json

import click

import aggdesign
from aggdesign.version import RESULT_FORMAT


@click.command()
@click.argument("name", required=False)
@click.option(
    "--out", metavar="FILE", help="Write it there instead of printing it. An existing file is kept."
)
@click.option("--json", "as_json", is_flag=True, hidden=True)
@click.option("--quiet", is_flag=True, hidden=True)
def new(name: str | None, out: str | None, as_json: bool, quiet: bool) -> None:
    """A commented study file to start from.

    Without NAME, list the library. Join a PK and a PD model with +.
    """
    text = aggdesign.new(name, out)
    if as_json:
        keys = {"format": RESULT_FORMAT, "command": "new", "text": text, "warnings": []}
        click.echo(json.dumps(keys, indent=2))
    elif out is None:
        click.echo(text, nl=False)
    elif not quiet:
        click.echo(f"Wrote {out}. Try: aggdesign optimize {out}")


@click.command()
def schema() -> None:
    """Print the JSON Schema of the study file, for editors."""
    click.echo(aggdesign.schema(), nl=False)
