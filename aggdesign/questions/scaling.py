"""The standard errors of `evaluate` in a study of another size, for `sample-size` and the Wald test."""

import numpy as np

from aggdesign.assess.evaluate import Precision
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import WarningText
from aggdesign.estimate.uncertainty import Uncertainty


class ScaledPrecision:
    """A design's uncertainty when every arm grows by one factor. A prior stays as it is.

    Attributes:
        precision: That of the study as it is.
        names: The parameters, and then the derived quantities.
        values: Theirs.
        now: Their uncertainty at the study's own size.
    """

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self._parameters = precision.uncertainty
        self.names = self._parameters.names
        self.values = self._parameters.values
        self._gradients = np.eye(len(self.names))
        if derived := precision.derived_values:
            self.names += derived.names
            self.values = np.concatenate([self.values, derived.values])
            self._gradients = np.vstack([self._gradients, derived.gradients])
        self.now = self._with_derived(self._parameters)
        self._prior = 0.0 if precision.prior is None else precision.prior
        self._of_study = precision.information - self._prior
        self._free = ~np.isin(self._parameters.names, precision.at_bound)

    def at(self, factor: float) -> Uncertainty:
        """The uncertainty with `factor` times as many subjects."""
        information = factor * self._of_study + self._prior
        parameters = self._parameters
        return self._with_derived(
            Uncertainty.of(parameters.names, parameters.values, information, self._free)
        )

    def _with_derived(self, of_parameters: Uncertainty) -> Uncertainty:
        if self.precision.derived_values is None:
            return of_parameters
        return of_parameters.propagated(self.names, self.values, self._gradients)

    def index_of(self, name: str, place: str) -> int:
        """A name's index. One that has no standard error is refused, as a fault of the key `place`."""
        if name not in self.names:
            kinds = "an estimated parameter"
            if self.precision.derived_values:
                kinds += " or a derived quantity"
            raise InputError(f"'{name}' is not {kinds}", suggestion(name, self.names), place)
        if name in self.precision.at_bound:
            cause = f"The fit to the generator's data puts {name} at a bound, where it has no standard error"
            raise InputError(cause, "Use `predict` for the spread of its estimates", place)
        index = self.names.index(name)
        if np.isnan(self.now.errors[index]):
            cause = f"This design cannot estimate {name} with any number of subjects"
            raise InputError(cause, "See `evaluate` for why", place)
        if self.now.errors[index] == 0:
            cause = f"{name} does not change with any estimated parameter here, so it has no standard error"
            raise InputError(cause, "Name a quantity that does", place)
        return index

    def design_warnings(self) -> list[WarningText]:
        """The warnings of `evaluate`, but for that about a column of its own table."""
        about_table = self.precision.uncertainty.zero_warnings()
        if of_derived := self.precision.derived_uncertainty:
            about_table += of_derived.zero_warnings()
        return [warning for warning in self.precision.warnings if warning not in about_table]

    def bias_warnings(self) -> list[WarningText]:
        """Of a method whose estimates would be badly biased, which its information does not show."""
        return list(self.precision.bias_warnings())
