"""The methods by name.

A method's module is imported only when it is asked for, so `--help` can list the names without the wait.
"""

import importlib
from functools import cache
from typing import TYPE_CHECKING

from aggdesign.core.errors import InputError, suggestion

if TYPE_CHECKING:
    from aggdesign.likelihood.method import Method

METHODS = {
    "fo": "first_order:FO",
    "foi": "first_order:FOI",
    "aggregate-foce": "aggregate_foce:AGGREGATE_FOCE",
    "aggregate-mc": "aggregate_mc:AGGREGATE_MC",
    "aggregate-gh": "aggregate_gh:AGGREGATE_GH",
    "aggregate-irmc": "aggregate_irmc:AGGREGATE_IRMC",
    "foce": "foce:FOCE",
    "focei": "foce:FOCEI",
    "laplace": "laplace:LAPLACE",
    "quadrature": "quadrature:QUADRATURE",
    "exact": "exact:EXACT",
    "saem": "exact:SAEM",
}
"""Each name, with the module in `methods` and the object in it."""


@cache
def method_named(name: str) -> "Method":
    """The method that the user calls `name`, in any case. An unknown name is an `InputError`."""
    location = METHODS.get(name.strip().lower())
    if location is None:
        raise InputError(f"There is no method '{name}'", suggestion(name, METHODS), place="method")
    module, attribute = location.split(":")
    return getattr(importlib.import_module(f"aggdesign.likelihood.methods.{module}"), attribute)
