"""The commands, in the order of the reference pages. `parts.Command` says what each field means."""

from aggdesign.api.declarations.options import (
    CRITERION,
    ESTIMATOR,
    FIM,
    METHOD,
    NODES,
    PARAMETERS,
    RESAMPLES,
    ROBUST,
    SAMPLES,
    STUDY,
)
from aggdesign.api.declarations.parts import Argument, Basis, Command, Option, Task

_PRECISION_TABLES = ("schedule", "parameters", "derived", "correlations")
_PERFORMANCE_TABLES = ("parameters", "relative", "derived", "errors", "quantiles", "statistics", "fits")
_NEW_DESIGN = Option(
    "--out",
    "Write the study with the new design, comments kept.",
    metavar="STUDY2",
    writes="file",
    may_replace="study",
)

_DECLARED = (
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
        ),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PERFORMANCE_TABLES, "replicates"),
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
            ROBUST,
            Option(
                "--intervals",
                "The standard errors behind coverage. Default: information.",
                choices=("information", "hessian", "sandwich"),
            ),
            Option("--converged-only", "Leave fits that did not converge out of the statistics.", bool),
            RESAMPLES,
            SAMPLES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=(*_PERFORMANCE_TABLES, "replicates"),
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
            RESAMPLES,
        ),
        running=("seed",),
        tables=("criterion", "parameters"),
    ),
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
    Command(
        name="sample-size",
        module="api.questions.sample_size",
        task=Task.QUESTIONS,
        basis=Basis.INFORMATION,
        help="How many subjects give a stated precision?",
        arguments=(STUDY,),
        options=(
            Option("--rse", "The target, in percent; by default for every typical value.", float),
            PARAMETERS,
            Option("--target", "One parameter's own target; repeat it.", dict, keyword="targets"),
            METHOD,
            FIM,
            SAMPLES,
        ),
        running=("seed", "jobs"),
        tables=("parameters", "derived"),
    ),
    Command(
        name="power",
        module="api.questions.power",
        task=Task.QUESTIONS,
        basis=Basis.INFORMATION,
        help="How likely is the study to show an effect, and with how many subjects?",
        arguments=(STUDY,),
        options=(
            Option("--null", "A parameter and its value if there is no effect (default 0); repeat it.", dict),
            Option("--reduced", "Instead: a nested model, for a likelihood-ratio test.", metavar="STUDY"),
            Option("--test", "Default: wald, and lrt with --reduced.", choices=("wald", "lrt")),
            Option("--alpha", "The significance level. Default: 0.05.", float),
            Option("--target", "The power to find the sample size for. Default: 0.8.", float),
            Option("--sides", "Default: 2.", int, bounds=(1, 2)),
            METHOD,
            FIM,
            SAMPLES,
        ),
        running=("seed", "jobs"),
        tables=("power", "derived"),
    ),
    Command(
        name="shrinkage",
        module="api.questions.shrinkage",
        task=Task.QUESTIONS,
        basis=Basis.STUDY,
        help="How well will one patient's own parameters be known?",
        arguments=(STUDY,),
        options=(
            Option("--best", "Also find the best N times for one patient.", int, metavar="N"),
            PARAMETERS,
        ),
        running=("seed",),
        tables=("parameters", "best"),
    ),
    Command(
        name="windows",
        module="api.questions.windows",
        task=Task.QUESTIONS,
        basis=Basis.INFORMATION_OVER_TIMES,
        help="How far may samples stray from their times?",
        arguments=(STUDY,),
        options=(
            Option("--efficiency", "The mean D-efficiency to keep. Default: 0.95.", float),
            Option("--within", "Instead: judge windows of each time plus or minus this.", float),
            METHOD,
            FIM,
            SAMPLES,
        ),
        running=("seed",),
        tables=("windows", "parameters", "derived"),
    ),
    Command(
        name="dropout",
        module="api.questions.dropout",
        task=Task.QUESTIONS,
        basis=Basis.INFORMATION_OVER_TIMES,
        help="What do missed samples and subjects who leave cost?",
        arguments=(STUDY,),
        options=(
            Option("--missed", "The chance that any one visit is missed.", float),
            Option("--dropout", "The fraction who have left by the last sample.", float),
            METHOD,
            FIM,
            SAMPLES,
        ),
        running=("seed",),
        tables=("parameters", "derived"),
    ),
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

COMMANDS = {command.name: command for command in _DECLARED}
"""By the name that is typed."""

TABLE_NAMES = {command.name: command.tables for command in _DECLARED}
"""The tables that `--csv` claims for each command."""


def commands_based_on(*bases: Basis) -> tuple[str, ...]:
    """The names of the commands whose figures come from any of these."""
    return tuple(command.name for command in _DECLARED if command.basis in bases)


def commands_taking(option: str) -> tuple[str, ...]:
    """The names of the commands whose function takes "seed", "jobs" or "scheduler"."""
    return tuple(command.name for command in _DECLARED if option in command.running)
