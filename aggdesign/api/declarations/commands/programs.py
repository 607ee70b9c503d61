"""The commands that exchange models with other programs."""

from aggdesign.api.declarations.parts import Argument, Basis, Command, Option, Task

COMMANDS = (
    Command(
        name="convert",
        module="api.commands.convert",
        task=Task.CONVERT,
        basis=Basis.OTHER_FILE,
        help="A study file from a NONMEM control stream.",
        arguments=(Argument("run"),),
        options=(
            Option(
                "--out",
                "Write it there instead of printing it. An existing file is kept.",
                metavar="FILE",
                writes="file",
            ),
            Option(
                "--data-out",
                "Also write the data set as NONMEM selects and names it.",
                metavar="FILE.csv",
                writes="file",
            ),
        ),
        running=(),
        tables=("parameters",),
    ),
)
