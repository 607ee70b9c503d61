"""The standard errors of `evaluate` in a study of another size, for `sample-size` and the Wald test."""

import numpy as np

from aggdesign.assess.evaluate import Precision
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import WarningText
from aggdesign.estimate.uncertainty import Uncertainty


class ScaledPrecision:
    """A design's uncertainty when every arm grows by one factor. A prior stays as it is."""

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self.names = precision.uncertainty.names
        self.values = precision.uncertainty.values
        self._prior = 0.0 if precision.prior is None else precision.prior
        self._of_study = precision.information - self._prior
        self._free = ~np.isin(self.names, precision.at_bound)

    def at(self, factor: float) -> Uncertainty:
        """The uncertainty with `factor` times as many subjects."""
        return Uncertainty.of(self.names, self.values, factor * self._of_study + self._prior, self._free)

    def index_of(self, name: str, place: str) -> int:
        """A parameter's index. One that has no standard error is refused, as a fault of the key `place`."""
        if name not in self.names:
            raise InputError(f"'{name}' is not an estimated parameter", suggestion(name, self.names), place)
        if name in self.precision.at_bound:
            cause = f"The fit to the generator's data puts {name} at a bound, where it has no standard error"
            raise InputError(cause, "Use `predict` for the spread of its estimates", place)
        index = self.names.index(name)
        if np.isnan(self.precision.uncertainty.errors[index]):
            cause = f"This design cannot estimate {name} with any number of subjects"
            raise InputError(cause, "See `evaluate` for why", place)
        return index

    def design_warnings(self) -> list[WarningText]:
        """The warnings of `evaluate`, but for that about a column of its own table."""
        about_table = self.precision.uncertainty.zero_warnings()
        return [warning for warning in self.precision.warnings if warning not in about_table]

    def bias_warnings(self) -> list[WarningText]:
        """Of a method whose estimates would be badly biased, which its information does not show."""
        return list(self.precision.bias_warnings())
