"""A click command from a command's declaration."""

from functools import cache, partial

import click

from aggdesign.api.declarations import Argument, Command, Option
from aggdesign.api.declarations.options import PRESENTING, RUNNING
from aggdesign.cli.common import run_command

_PAIR_IN_WORDS = "two numbers, with points for decimals and no percent signs"


class _PointingCommand(click.Command):
    """It answers a flag of a kindred command with what to type instead, and not with a guess at a typo."""

    pointers: dict[str, str]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            flag = error.option_name
            if flag not in self.pointers:
                raise
            raise click.UsageError(f"No such option '{flag}'. {self.pointers[flag]}", ctx) from None


def click_command(command: Command) -> click.Command:
    """The command with its own arguments and options, and then the options that all commands have."""
    arguments = map(_click_argument, command.arguments)
    options = map(_click_option, (*command.options, *RUNNING, *PRESENTING))
    built = _PointingCommand(
        command.name,
        callback=partial(run_command, command),
        params=[*arguments, *options],
        help=command.help,
        short_help=command.help.splitlines()[0],
    )
    built.pointers = dict(command.pointers)
    return built


def _click_argument(argument: Argument) -> click.Argument:
    if argument.many:
        return click.Argument([argument.name], nargs=-1, required=True)
    return click.Argument([argument.name])


@cache  # Most options are shared by several commands.
def _click_option(option: Option) -> click.Option:
    names = [option.flag, option.name]
    if option.kind is bool:
        return click.Option(names, help=option.help, is_flag=True, default=None)
    if option.kind is tuple:
        return click.Option(names, help=option.help, metavar="LOW,HIGH", callback=_limits)
    if option.kind is dict and option.each is tuple:
        return click.Option(
            names, help=option.help, multiple=True, metavar="NAME=LOW,HIGH", callback=_named_limits
        )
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


def _limits(context: click.Context, option: click.Parameter, given: str | None) -> tuple[float, float] | None:
    """The LOW,HIGH that was typed, or None if it was not."""
    try:
        return None if given is None else _pair(given)
    except ValueError:
        raise click.BadParameter(f"Write LOW,HIGH: {_PAIR_IN_WORDS}.") from None


def _named_limits(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, tuple[float, float]] | None:
    """Each NAME=LOW,HIGH that was typed, or None if none was."""
    texts = _by_name(option, given)
    try:
        return {name: _pair(text) for name, text in texts.items()} or None
    except ValueError:
        raise click.BadParameter(f"Write NAME=LOW,HIGH, as in ratio=0.8,1.25: {_PAIR_IN_WORDS}.") from None


def _named_numbers(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, float] | None:
    """Each NAME=NUMBER that was typed, or None if none was. A name alone has the number 0."""
    texts = _by_name(option, given)
    if any(name[:1].isdigit() for name in texts):
        raise click.BadParameter("Write NAME=NUMBER, with the name of a parameter first.")
    try:
        return {name: float(text or 0) for name, text in texts.items()} or None
    except ValueError:
        raise click.BadParameter("Write NAME=NUMBER.") from None


def _by_name(option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    """What follows each NAME=. A name that is given twice is refused."""
    from aggdesign.study.repeats import refuse_repeats  # here, so that --help stays quick

    parts = [text.partition("=") for text in given]
    names = [name.strip() for name, _, _ in parts]
    refuse_repeats(names, option.opts[0], "Give each name one value, and run the command again for another")
    return {name: text for name, (_, _, text) in zip(names, parts, strict=True)}


def _pair(text: str) -> tuple[float, float]:
    low, high = text.split(",")
    return float(low), float(high)
