"""The commands that answer further questions about a design."""

from typing import Any

import click
from click import Choice, Option

from aggdesign.cli.common import FIM, METHOD, SAMPLES, STUDY, command


def _pairs(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, float] | None:
    from aggdesign.study.repeats import refuse_repeats  # here, so that --help stays quick

    pairs = [text.partition("=") for text in given]
    names = [name.strip() for name, _, _ in pairs]
    refuse_repeats(names, option.opts[0], "Give each name one value, and run the command again for another")
    try:
        values = [float(value or 0) for _, _, value in pairs]
    except ValueError:
        raise click.BadParameter("Write NAME=NUMBER.") from None
    return dict(zip(names, values, strict=True)) or None


def _named(*names: str, **keys: Any) -> Option:
    return Option(names, multiple=True, metavar="NAME=X", callback=_pairs, **keys)


_PARAMETERS = Option(
    ["--parameter", "parameters"], multiple=True, metavar="NAME", help="One that matters; repeat it."
)

COMMANDS = [
    command(
        "sample-size",
        "How many subjects give a stated precision?",
        STUDY,
        Option(["--rse"], type=float, help="The target, in percent; by default for every typical value."),
        _PARAMETERS,
        _named("--target", "targets", help="One parameter's own target; repeat it."),
        METHOD,
        FIM,
        SAMPLES,
    ),
    command(
        "power",
        "How likely is the study to show an effect, and with how many subjects?",
        STUDY,
        _named("--null", help="A parameter and its value if there is no effect (default 0); repeat it."),
        Option(["--reduced"], metavar="STUDY", help="Instead: a nested model, for a likelihood-ratio test."),
        Option(["--test"], type=Choice(["wald", "lrt"]), help="Default: wald, and lrt with --reduced."),
        Option(["--alpha"], type=float, help="The significance level. Default: 0.05."),
        Option(["--target"], type=float, help="The power to find the sample size for. Default: 0.8."),
        Option(["--sides"], type=click.IntRange(1, 2), help="Default: 2."),
        METHOD,
        FIM,
        SAMPLES,
    ),
    command(
        "shrinkage",
        "How well will one patient's own parameters be known?",
        STUDY,
        Option(["--best"], type=int, metavar="N", help="Also find the best N times for one patient."),
        _PARAMETERS,
    ),
    command(
        "windows",
        "How far may samples stray from their times?",
        STUDY,
        Option(["--efficiency"], type=float, help="The mean D-efficiency to keep. Default: 0.95."),
        Option(["--within"], type=float, help="Instead: judge windows of each time plus or minus this."),
        METHOD,
        FIM,
        SAMPLES,
    ),
    command(
        "dropout",
        "What do missed samples and subjects who leave cost?",
        STUDY,
        Option(["--missed"], type=float, help="The chance that any one visit is missed."),
        Option(["--dropout"], type=float, help="The fraction who have left by the last sample."),
        METHOD,
        FIM,
        SAMPLES,
    ),
]
