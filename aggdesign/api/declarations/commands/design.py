"""The commands that assess or choose a design by its information."""

from aggdesign.api.declarations.options import CRITERION, FIM, INFORMATION, NODES, SAMPLES, STUDY
from aggdesign.api.declarations.parts import Argument, Basis, Command, Option, Task

_PRECISION_TABLES = ("schedule", "parameters", "derived", "correlations")
_SCENARIO_TABLES = ("scenarios", "scenario_optima")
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
        options=(INFORMATION, FIM, SAMPLES, NODES),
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
        options=(INFORMATION, FIM, CRITERION, _NEW_DESIGN, SAMPLES, NODES),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PRECISION_TABLES, "designs", "errors", "support", "uncertain", *_SCENARIO_TABLES),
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
            INFORMATION,
            FIM,
            CRITERION,
            _NEW_DESIGN,
            SAMPLES,
            NODES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=("protocol", "rows", "errors", *_PRECISION_TABLES, "uncertain", *_SCENARIO_TABLES),
    ),
    Command(
        name="interim",
        module="api.commands.interim",
        task=Task.DESIGN,
        basis=Basis.INFORMATION,
        help=(
            "Given the data so far, when should I sample the rest?\n\n"
            "DATA are all the records or summaries so far. The arms of STUDY are the subjects still to come. "
            "Ctrl-C ends the search with the best design so far."
        ),
        arguments=(STUDY, Argument("data", many=True)),
        options=(
            INFORMATION._replace(help=f"For the information: {INFORMATION.help}"),
            FIM._replace(help="Default: block, and full unless the model is classical."),
            CRITERION._replace(help="As for optimize, on average over the uncertainty. Default: ED."),
            _NEW_DESIGN._replace(
                help="Write the study with the new design, and the data so far as its prior."
            ),
            Option("--fit-method", "The estimator for the data so far. Default: as for fit.", metavar="M"),
            Option("--covariance", "Covariance matrices of the summaries.", metavar="FILE"),
            Option("--starts", "Searches for the estimates, from different values. Default: 1.", int),
            SAMPLES,
            NODES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PRECISION_TABLES, "so_far", "support", *_SCENARIO_TABLES),
    ),
)
