"""The commands that fit data and make them."""

from aggdesign.api.declarations.options import METHOD, NODES, SAMPLES, STUDY
from aggdesign.api.declarations.parts import Argument, Basis, Command, Option, Task

COMMANDS = (
    Command(
        name="fit",
        module="api.commands.fit",
        task=Task.FIT,
        basis=Basis.DATA,
        help=(
            "What do these data say?\n\n"
            "DATA are individual records, summaries, or study files of published models."
        ),
        arguments=(Argument("model"), Argument("data", many=True)),
        options=(
            METHOD,
            Option("--covariance", "Covariance matrices of the summaries.", metavar="FILE"),
            Option("--no-estimate", "Give the objective at the file's values.", bool),
            Option(
                "--errors",
                "Default: sandwich, and r for summaries with covariances.",
                choices=("sandwich", "r", "s", "none"),
            ),
            Option("--starts", "Searches from different starting values. Default: 1.", int),
            Option(
                "--out",
                "Write the study with the estimates as its values.",
                metavar="STUDY2",
                writes="file",
                may_replace="model",
            ),
            Option(
                "--kappa",
                "The correction of aggregate-irmc. Default: exact.",
                choices=("exact", "linearised"),
            ),
            SAMPLES,
            NODES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=("parameters", "derived", "correlations", "shrinkage", "residuals", "subjects", "summaries"),
    ),
    Command(
        name="simulate",
        module="api.commands.simulate",
        task=Task.SIMULATE,
        basis=Basis.STUDY,
        help="One trial's data, its summary, or the expected summary.",
        arguments=(STUDY,),
        options=(
            Option("--out", "The file to write.", metavar="FILE.csv", required=True, writes="file"),
            Option("--aggregate", "The trial's means and covariances.", bool),
            Option("--expected", "The means and covariances that trials show on average.", bool),
            Option("--template", "Records with no observations, for simulation in another program.", bool),
        ),
        running=("seed", "jobs"),
        tables=("data",),
    ),
)
