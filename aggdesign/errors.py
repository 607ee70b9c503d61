"""The errors, for programs that import them from here. The package itself uses `core.errors`."""

from aggdesign.core.errors import AggdesignError, ComputationError, InputError

__all__ = ["AggdesignError", "ComputationError", "InputError"]
