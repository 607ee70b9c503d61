"""The commands that assess or choose a design by its information."""

from aggdesign.api.declarations.options import CRITERION, FIM, METHOD, NODES, SAMPLES, STUDY
from aggdesign.api.declarations.parts import Basis, Command, Option, Task

_PRECISION_TABLES = ("schedule", "parameters", "derived", "correlations")
_NEW_DESIGN = Option(
    "--out",
    "Write the study with the new design, comments kept.",
    metavar="STUDY2",
    writes="file",
    may_replace="study",
)

COMMANDS = (
    Command(
        name="evaluate",
        module="api.commands.evaluate",
        task=Task.DESIGN,
        basis=Basis.INFORMATION,
        help="How precise will this design be?",
        arguments=(STUDY,),
        options=(METHOD, FIM, SAMPLES, NODES),
        running=("seed", "jobs", "scheduler"),
        tables=_PRECISION_TABLES,
    ),
    Command(
        name="optimize",
        module="api.commands.optimize",
        task=Task.DESIGN,
        basis=Basis.INFORMATION,
        help="When should I sample?\n\nCtrl-C ends the search with the best design so far.",
        arguments=(STUDY,),
        options=(METHOD, FIM, CRITERION, _NEW_DESIGN, SAMPLES, NODES),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PRECISION_TABLES, "designs", "errors", "support"),
    ),
    Command(
        name="protocol",
        module="api.commands.protocol",
        task=Task.DESIGN,
        basis=Basis.INFORMATION,
        help="Which schedule goes into the protocol: visits, clock times and windows?",
        arguments=(STUDY,),
        options=(
            Option("--keep", "Keep the file's times, and only add labels and windows.", bool),
            METHOD,
            FIM,
            CRITERION,
            _NEW_DESIGN,
            SAMPLES,
            NODES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=("protocol", "rows", "errors", *_PRECISION_TABLES),
    ),
)
