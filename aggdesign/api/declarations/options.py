"""The arguments and options that several commands share."""

from aggdesign.api.declarations.parts import Argument, Option
from aggdesign.likelihood.registry import METHODS
from aggdesign.search.criteria.registry import alternatives, criteria_help

STUDY = Argument("study")

METHOD = Option("--method", f"{alternatives(METHODS)}.", metavar="M")
INFORMATION = METHOD._replace(help=f"{METHOD.help} Default: fo, and exact unless the model is classical.")
ESTIMATOR = METHOD._replace(
    help=f"{METHOD.help} Default: analysis.method, or else fo, and quadrature unless the model is classical."
)
CRITERION = Option("--criterion", criteria_help(), metavar="C")
FIM = Option(
    "--fim",
    "Default: block, and full with a generator or unless the model is classical.",
    choices=("block", "full"),
)
SAMPLES = Option("--samples", "Monte Carlo draws. Default: until their error is small.", int)
NODES = Option("--nodes", "Quadrature nodes a random effect. Default: the method chooses.", int)
ROBUST = Option("--robust", "Draw each trial's true values from 50% to 200% of the study's.", bool)
RESAMPLES = Option("--resamples", "Of the bootstrap. Default: 10000.", int)
PARAMETERS = Option(
    "--parameter",
    "A parameter or derived quantity that matters; repeat it.",
    metavar="NAME",
    repeated=True,
    keyword="parameters",
)

RUNNING = (
    Option("--seed", "The same seed gives the same numbers. Default: 0.", int),
    Option("--jobs", "Cores to use. Default: all.", int, metavar="N", bounds=(1, None)),
    Option("--scheduler", "Run on this Dask scheduler.", metavar="ADDRESS"),
)
"""How the work is run. Every command accepts these on the command line."""

PRESENTING = (
    Option("--json", "Print the result alone, as JSON.", bool, keyword="as_json"),
    Option("--report", "Also write a self-contained report.", metavar="FILE.html"),
    Option("--plot", "Also save the main plot, as PNG, PDF or SVG.", metavar="FILE.png"),
    Option("--csv", "Also save every table there.", metavar="FOLDER"),
    Option("--quiet", "No progress or warnings on stderr.", bool),
)
"""How the result is given out. The command line acts on these itself, and the function never sees them."""
