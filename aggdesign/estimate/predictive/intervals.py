"""95% confidence intervals of an observed proportion, mean count or mean score."""

import math

from aggdesign.study import Output

_Z = 1.959964


def highest_value(output: Output) -> int | None:
    """The highest DV of a response or a score. A count, of successes too, has none that all share."""
    if output.cumulative:
        return len(output.cumulative)
    return 1 if output.form.variable == "probability" and output.trials is None else None


def mean_interval(mean: float, error: float, subjects: float, highest: int | None) -> tuple[float, float]:
    """Wilson's interval, for as many subjects as the standard error implies. For a count, one on logs."""
    if highest is None:
        if mean <= 0:
            return 0.0, _Z**2 / subjects
        factor = math.exp(min(_Z * error / mean, _Z**2))
        return mean / factor, mean * factor
    share = mean / highest
    variance = share * (1 - share)
    size = variance * (highest / error) ** 2 if error > 0 and variance > 0 else subjects
    centre = size * share + _Z**2 / 2
    margin = _Z * math.sqrt(size * variance + _Z**2 / 4)
    scale = highest / (size + _Z**2)
    return scale * (centre - margin), scale * (centre + margin)
