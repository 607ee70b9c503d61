"""The commands that say what simulated trials find."""

from aggdesign.api.declarations.options import ESTIMATOR, NODES, RESAMPLES, ROBUST, SAMPLES, STUDY
from aggdesign.api.declarations.parts import Argument, Basis, Command, Option, Task

_PERFORMANCE_TABLES = ("parameters", "relative", "derived", "errors", "quantiles", "statistics", "fits")

COMMANDS = (
    Command(
        name="predict",
        module="api.commands.predict",
        task=Task.SIMULATE,
        basis=Basis.SIMULATED_TRIALS,
        help="What would a simulation-estimation study (SSE) find?",
        arguments=(STUDY,),
        options=(
            ESTIMATOR,
            Option("--refits", "Refit this many resampled trials instead of using the formula.", int),
            SAMPLES,
            NODES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PERFORMANCE_TABLES, "replicates", "uncertain"),
    ),
    Command(
        name="sse",
        module="api.commands.sse",
        task=Task.SIMULATE,
        basis=Basis.SIMULATED_TRIALS,
        help="Simulate trials, fit each, and summarise the estimates.",
        arguments=(STUDY,),
        options=(
            ESTIMATOR,
            Option("--replicates", "Trials. Default: 1000.", int),
            Option(
                "--out",
                "Save replicates as they finish; the same command resumes.",
                metavar="FOLDER",
                writes="run",
            ),
            Option(
                "--alternative",
                "Also fit this file's model to the same trials; repeat it.",
                metavar="FILE",
                repeated=True,
                keyword="alternatives",
            ),
            ROBUST,
            Option(
                "--intervals",
                "The standard errors behind coverage. Default: information.",
                choices=("information", "hessian", "sandwich"),
            ),
            Option("--converged-only", "Leave fits that did not converge out of the statistics.", bool),
            RESAMPLES,
            SAMPLES,
            NODES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PERFORMANCE_TABLES, "replicates", "models", "tests", "alternatives", "model_replicates"),
    ),
    Command(
        name="compare",
        module="api.commands.compare",
        task=Task.SIMULATE,
        basis=Basis.SIMULATED_TRIALS,
        help="Which of these designs is best, and is the difference real?",
        arguments=(Argument("studies", many=True),),
        options=(
            ESTIMATOR,
            Option("--replicates", "Also simulate this many trials of each design.", int),
            ROBUST,
            RESAMPLES,
            SAMPLES,
            NODES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PERFORMANCE_TABLES, "efficiencies", "criteria"),
    ),
    Command(
        name="empirical-d",
        module="api.commands.empirical_d",
        task=Task.SIMULATE,
        basis=Basis.OTHER_FILE,
        help="The empirical D-criterion of a table of estimates, such as PsN's raw_results.",
        arguments=(Argument("estimates"),),
        options=(
            Option(
                "--parameter",
                "A column to use; repeat it. Default: every estimate.",
                repeated=True,
                keyword="parameters",
            ),
            Option(
                "--hypothesis", "The one model to use, in a table of several. Default: each.", metavar="NAME"
            ),
            RESAMPLES,
        ),
        running=("seed",),
        tables=("criterion", "parameters"),
    ),
)
