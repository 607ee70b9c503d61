"""`empirical_d`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from aggdesign.assess.simulation import empirical
from aggdesign.assess.simulation.empirical import RESAMPLES, EmpiricalD
from aggdesign.files.estimates import read_estimates
from aggdesign.likelihood.method import Integration


def empirical_d(
    estimates: Any,
    parameters: Sequence[str] = (),
    *,
    hypothesis: str | None = None,
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> EmpiricalD:
    """The empirical D-criterion of a table of estimates, with its bootstrap interval.

    It judges a design by the scatter of the estimates that it gave, whichever program made them.

    Args:
        estimates: A table with a row for each replicate, such as PsN's raw_results, as a path or a DataFrame;
            or the folder of a run of `sse`. Rows that lack a value are left out.
        parameters: The columns to use. Default: every column of estimates.
        hypothesis: In a table with the fits of several models, the one to use, such as "simulation" or
            "mc-alternative_1". Default: each of them, apart from the others.
        resamples: The size of the bootstrap behind the intervals, at least 100. Default: 10,000.
        seed: The same seed gives the same numbers. Default: 0.

    Returns:
        The `criterion` with its 95% interval, where higher is better, and each estimate's mean, SD and
            median. For several models, `hypotheses` has the same for each.

    Raises:
        InputError: The table cannot be read, lacks a column or has fewer than two complete rows, or the work
            would be too large.

    Examples:
        >>> import aggdesign as ad
        >>> simulated = ad.sse("examples/warfarin.toml", replicates=50, out="run", jobs=1)
        >>> result = ad.empirical_d("run", ["CL", "V"])
        >>> result.estimates.shape
        (50, 2)
        >>> result.criterion.low < result.criterion.value < result.criterion.high
        True
    """
    table = read_estimates(estimates, parameters, hypothesis)
    checked_seed = Integration(seed).seed
    result = empirical.empirical_d_of_each(table.by_name, resamples, checked_seed)
    return replace(result, warnings=(*table.warnings, *result.warnings))
