"""The commands that answer further questions about a design."""

from aggdesign.api.declarations.options import FIM, INFORMATION, METHOD, PARAMETERS, SAMPLES, STUDY
from aggdesign.api.declarations.parts import Basis, Command, Option, Task

COMMANDS = (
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
            Option(
                "--within",
                "Instead: multiples of the estimate that its 95% interval must lie within, as in 0.6,1.4.",
                tuple,
            ),
            Option("--power", "The chance of that to find the subjects for. Default: 0.8.", float),
            Option(
                "--replicates", "Also simulate and fit this many trials of the size found.", int, metavar="N"
            ),
            METHOD,
            FIM,
            SAMPLES,
        ),
        running=("seed", "jobs"),
        tables=("parameters", "derived", "within", "bands", "intervals", "simulated"),
        pointers=(
            ("--equivalence", "For the subjects that show equivalence, use `power --equivalence`."),
            ("--null", "For the subjects that show an effect, use `power --null`."),
        ),
    ),
    Command(
        name="power",
        module="api.questions.power",
        task=Task.QUESTIONS,
        basis=Basis.INFORMATION,
        help="How likely is the study to show an effect or equivalence, and with how many subjects?",
        arguments=(STUDY,),
        options=(
            Option("--null", "A parameter and its value if there is no effect (default 0); repeat it.", dict),
            Option("--reduced", "Instead: a nested model, for a likelihood-ratio test.", metavar="STUDY"),
            Option(
                "--equivalence",
                "Instead: limits to show a quantity within, as in ratio=0.8,1.25; repeat it.",
                dict,
                each=tuple,
            ),
            Option("--test", "Default: wald, and lrt with --reduced.", choices=("wald", "lrt")),
            Option("--alpha", "The significance level. Default: 0.05.", float),
            Option("--target", "The power to find the sample size for. Default: 0.8.", float),
            Option("--sides", "Default: 2.", int, bounds=(1, 2)),
            Option(
                "--replicates",
                "Also simulate the test in this many trials, and under the null.",
                int,
                metavar="N",
            ),
            METHOD,
            FIM._replace(
                help="Default: block. With a generator it is full, but for equivalence by fo or foi."
            ),
            SAMPLES,
        ),
        running=("seed", "jobs", "scheduler"),
        tables=("power", "equivalence", "derived", "simulated", "replicates"),
        pointers=(
            ("--power", "Give the power to find the subjects for as --target."),
            ("--within", "Use --equivalence for fixed limits, or `sample-size --within` for precision."),
        ),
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
            INFORMATION,
            FIM,
            SAMPLES,
        ),
        running=("seed",),
        tables=("windows", "parameters", "derived", "errors"),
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
            INFORMATION,
            FIM,
            SAMPLES,
        ),
        running=("seed",),
        tables=("parameters", "derived", "errors"),
    ),
)
