"""Sampling times and expected precision for population PK/PD studies.

Names are imported on first use, so that `import aggdesign` and `--help` stay quick.
"""

import importlib
from typing import Any

from aggdesign.version import __version__

_HOMES = {
    "core.errors": "AggdesignError ComputationError InputError",
    "study": "Arm Covariance Dose Generator Model Optimize Output Parameter Study",
    "api.studies": "load new save",
    "api.schema": "schema",
    "api.commands.convert": "convert",
    "api.data": "read_data",
    "api.commands.evaluate": "evaluate",
    "api.likelihood": "aggregate_likelihood",
    "api.commands.optimize": "optimize",
    "api.commands.fit": "fit likelihood_ratio_test",
    "api.commands.simulate": "simulate",
    "api.commands.sse": "compare empirical_d predict sse",
    "api.questions.power": "dropout power sample_size shrinkage windows",
}
_COMMANDS = (
    "compare convert dropout empirical_d evaluate fit optimize power predict sample_size shrinkage simulate "
    "sse windows"
)
"""The functions that `api.invocation` wraps."""
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = ["__version__"]
__all__ += sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'aggdesign' has no attribute '{name}'")
    commands = importlib.import_module("aggdesign.api.invocation") if name in _COMMANDS.split() else None
    value = getattr(importlib.import_module(f"aggdesign.{_MODULE_OF[name]}"), name)
    if commands is not None:
        value = commands.as_command(value)
    return globals().setdefault(name, value)


def __dir__() -> list[str]:
    return __all__
