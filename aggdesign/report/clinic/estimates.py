"""The precision of derived quantities and typical values, as 95% intervals and in words."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.simulation.outcome import Z95
from aggdesign.report.clinic.figures import measured, padded, rounded
from aggdesign.report.clinic.names import PlainName, derived_name, parameter_name
from aggdesign.report.clinic.ranges import Scale, derived_scales, parameter_scale
from aggdesign.study.settings.derived_names import derived_terms
from aggdesign.study.units import unit_of

_LARGEST_PERCENTAGE = 1.5
"""An interval that reaches beyond this multiple of the value is worded as a factor."""
_LARGEST_FACTOR = 1000.0
"""One that reaches beyond this says nothing, and its ends are not given."""
_NEGLIGIBLE = 1e-7
"""As a share of a value. A standard error below it is rounding error."""
_MOST_DIGITS = 8


class Estimate(NamedTuple):
    """One row of the table of precision, in words.

    Attributes:
        name: What it is called.
        value: The value to expect, with its unit.
        interval: Its 95% interval, with the unit.
        within: How far that reaches, as in "to within 6%". Empty where that cannot be said so.
        remark: What is said instead.
        width: The standard error over the value, for ranking. Infinite for a value that is not determined.
        is_ratio: Whether `within` is relative to the value.
    """

    name: PlainName
    value: str
    interval: str = "none"
    within: str = ""
    remark: str = ""
    width: float = math.inf
    is_ratio: bool = False

    @property
    def precision(self) -> str:
        """As in "to within 6%" or "cannot be estimated"."""
        return self.within or self.remark


def estimates_of(result: Precision) -> tuple[list[Estimate], list[Estimate]]:
    """Those of the derived quantities, and those of the typical values. Variances are left out."""
    study = result.resolved or result.study
    fields = result.fields()
    derived = []
    if study.derived:
        terms = derived_terms(study)
        scales = derived_scales(study, terms)
        for name in study.derived:
            plain = derived_name(study, name, terms[name])
            derived.append(_estimate(plain, fields["derived"][name], scales[name], unit_of(study, name)))
    typical = []
    for name, figures in fields["parameters"].items():
        if name in study.model.parameters:
            scale = parameter_scale(study, name)
            estimate = _estimate(parameter_name(study, name), figures, scale, unit_of(study, name))
            typical.append(
                estimate._replace(remark="held at its bound") if name in result.at_bound else estimate
            )
    return derived, typical


def _estimate(name: PlainName, figures: Mapping[str, float], scale: Scale, unit: str) -> Estimate:
    value = float(figures["value"])
    error = float(figures["se"])
    if not math.isfinite(value):
        return Estimate(name, "none", remark="has no value")
    times, unit = (100, "%") if scale.is_share else (1, unit)
    shown = measured(rounded(times * value), unit)
    if not math.isfinite(error):
        return Estimate(name, shown, remark="cannot be estimated")
    if error <= _NEGLIGIBLE * abs(value) or not error:
        return Estimate(name, shown, remark="not moved by small errors in the estimates", width=0.0)

    is_ratio = scale.is_ratio and value > 0
    size = value - scale.origin if scale.link == "log" else abs(value)
    width = error / size if size > 0 else math.inf
    if is_ratio and Z95 * width > math.log(_LARGEST_FACTOR):
        return Estimate(name, shown, "too wide to state", remark="not determined", width=width)
    low, high = scale.interval(value, error)
    ends = _interval_texts(times * low, times * value, times * high, is_ratio)
    interval = f"{ends[0]}{'%' if scale.is_share else ''} to {measured(ends[2], unit)}"
    reach = max(high - value, value - low)
    if is_ratio:
        within = _within_ratio(max(high / value, value / low))
    elif scale.is_share:
        within = f"to within {rounded(100 * reach, 2)} percentage points"
    else:
        within = f"to within {measured(rounded(reach, 2), unit)}"
    return Estimate(name, measured(ends[1], unit), interval, within, width=width, is_ratio=is_ratio)


def _within_ratio(factor: float) -> str:
    if factor > _LARGEST_PERCENTAGE:
        return f"to within a factor of {rounded(factor, 2)}"
    return f"to within {rounded(100 * (factor - 1), 2)}%"


def _interval_texts(low: float, value: float, high: float, is_ratio: bool) -> list[str]:
    """With three digits, or as many more as it takes to show the width, as in 672.9 to 673.3.

    The ends of a ratio each have their own digits. Those of any other quantity share their last decimal.
    """
    size = max(abs(low), abs(high))
    digits = 3
    if 0 < high - low < math.inf:
        digits = min(max(math.ceil(math.log10(size / (high - low))) + 1, digits), _MOST_DIGITS)
    ends = [padded(end, digits, end if is_ratio else size) for end in (low, high)]
    return [ends[0], rounded(value, digits), ends[1]]
