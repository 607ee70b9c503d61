"""The tables that each command may give, so that `--csv` can be refused before the work instead of after it.

A table that is missing here is still checked, when it is saved.
"""

_PRECISION = ("schedule", "parameters", "correlations")
_PERFORMANCE = ("parameters", "relative", "errors", "quantiles", "statistics", "fits")

TABLE_NAMES = {
    "evaluate": _PRECISION,
    "optimize": (*_PRECISION, "designs", "errors", "support"),
    "predict": (*_PERFORMANCE, "replicates"),
    "sse": (*_PERFORMANCE, "replicates"),
    "compare": (*_PERFORMANCE, "efficiencies", "criteria"),
    "empirical-d": ("criterion", "parameters"),
    "fit": ("parameters", "correlations", "shrinkage", "residuals", "subjects", "summaries"),
    "simulate": ("data",),
    "sample-size": ("parameters",),
    "power": ("power",),
    "shrinkage": ("parameters", "best"),
    "windows": ("windows", "parameters"),
    "dropout": ("parameters",),
    "convert": ("parameters",),
}
