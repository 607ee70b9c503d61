"""A click command from a command's declaration."""

from functools import cache, partial

import click

from aggdesign.api.declarations import Argument, Command, Option
from aggdesign.api.declarations.options import PRESENTING, RUNNING
from aggdesign.cli.common import run_command


def click_command(command: Command) -> click.Command:
    """The command with its own arguments and options, and then the options that all commands have."""
    arguments = map(_click_argument, command.arguments)
    options = map(_click_option, (*command.options, *RUNNING, *PRESENTING))
    return click.Command(
        command.name,
        callback=partial(run_command, command),
        params=[*arguments, *options],
        help=command.help,
        short_help=command.help.splitlines()[0],
    )


def _click_argument(argument: Argument) -> click.Argument:
    if argument.many:
        return click.Argument([argument.name], nargs=-1, required=True)
    return click.Argument([argument.name])


@cache  # Most options are shared by several commands.
def _click_option(option: Option) -> click.Option:
    names = [option.flag, option.name]
    if option.kind is bool:
        return click.Option(names, help=option.help, is_flag=True, default=None)
    if option.kind is dict:
        return click.Option(names, help=option.help, multiple=True, metavar="NAME=X", callback=_named_numbers)
    return click.Option(
        names,
        help=option.help,
        type=_click_type(option),
        metavar=option.metavar,
        multiple=option.repeated,
        required=option.required,
    )


def _click_type(option: Option) -> click.ParamType | type:
    if option.choices:
        return click.Choice(option.choices)
    if option.bounds:
        return click.IntRange(*option.bounds)
    return option.kind


def _named_numbers(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, float] | None:
    """Each NAME=NUMBER that was typed, or None if none was. A name alone has the number 0."""
    from aggdesign.study.repeats import refuse_repeats  # here, so that --help stays quick

    pairs = [text.partition("=") for text in given]
    names = [name.strip() for name, _, _ in pairs]
    refuse_repeats(names, option.opts[0], "Give each name one value, and run the command again for another")
    try:
        values = [float(value or 0) for _, _, value in pairs]
    except ValueError:
        raise click.BadParameter("Write NAME=NUMBER.") from None
    return dict(zip(names, values, strict=True)) or None
