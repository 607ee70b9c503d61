"""What the user must know of a fit to proportions, mean counts or mean scores."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.likelihood.moments.outcomes.terms import OutcomeTerms
from aggdesign.study.datasets import Summary

_NOTABLE_CORRELATION = 0.05
_RIDGE = 1e-9
_FEWEST_SUBJECTS = 5  # in a group, for its mean and its spreads to be near their distributions


def check_possible(summary: Summary, terms: OutcomeTerms, means: Floats, independent: str) -> None:
    """Refuse, with its row, a mean that the model cannot give. `means` are the predicted ones."""
    if not terms.is_impossible.any():
        return
    column = int(terms.is_impossible.argmax())
    sample = summary.schedule.samples[column]
    cause = (
        f"The mean of {sample.output} at {independent} = {sample.time:g} is {summary.mean[column]:.6g}, "
        f"which the model cannot give. It predicts {means[column]:.6g}"
    )
    fix = "Correct the mean, or the model's starting values, baseline or trials"
    place = "" if summary.rows is None else f"row {summary.rows[column]}"
    raise InputError(cause, fix, place, summary.source)


def approximations(summaries: Sequence[Summary], terms: Sequence[OutcomeTerms]) -> Iterator[WarningText]:
    """Where the objective is not the likelihood."""
    largest = max(np.abs(np.triu(each.correlation, 1)).max(initial=0.0) for each in terms)
    if largest > _NOTABLE_CORRELATION:
        text = (
            "A summary's means are of the same subjects, and so are correlated. The sandwich's standard "
            "errors allow for that. The objective does not, so AIC and likelihood-ratio tests are unreliable."
        )
        yield WarningText(WarningKind.APPROXIMATION, text)
    if any(summary.subjects < _FEWEST_SUBJECTS and summary.covariance is not None for summary in summaries):
        text = (
            f"Some groups have under {_FEWEST_SUBJECTS} subjects, whose means and covariances may bias "
            "variances. For individual records, use quadrature or saem."
        )
        yield WarningText(WarningKind.APPROXIMATION, text)


def untold_variances(
    names: Sequence[str], terms: Sequence[OutcomeTerms], is_informed: Bools
) -> Iterator[WarningText]:
    """Names the parameters that need SDs or covariances which are not there.

    Args:
        names: Of the parameters.
        terms: Each summary's.
        is_informed: Marks those on which other data bear.
    """
    in_means = np.sum([each.information_in_means() for each in terms], axis=0)
    in_spreads = np.sum([each.information_in_spreads() for each in terms], axis=0)
    in_all = np.sum([each.information() for each in terms], axis=0)
    is_variance = np.array([name.startswith(("iiv_", "iov_")) for name in names], np.bool_)
    is_dispersion = (in_means.diagonal() == 0) & (in_all.diagonal() > 0)
    is_untold = (is_variance | is_dispersion) & (in_spreads.diagonal() == 0) & ~is_informed
    if untold := list(compress(names, is_untold)):
        cause = "means say next to nothing of a variance, and the SD of a proportion adds nothing"
    elif untold := list(compress(names, _rests_on_scatter(in_means + in_spreads, in_all) & ~is_informed)):
        cause = "means do not set them apart, as with the steps between the categories of a mean score"
    else:
        return
    text = (
        f"These summaries cannot tell {', '.join(untold)}: {cause}. Every estimate and standard error may "
        "then be far off. Fix such a parameter at a published value, or add individual records, covariances, "
        "or the SDs of counts or scores."
    )
    yield WarningText(WarningKind.IMPRECISE, text, untold)


def _rests_on_scatter(in_reported: Floats, in_all: Floats) -> Bools:
    """The parameters whose precision comes mostly of how far the means happen to lie from their curve."""
    roots = np.sqrt(positive_diagonal(in_all))
    ridge = _RIDGE * np.eye(len(roots))
    without, with_scatter = (
        np.linalg.inv(matrix / np.outer(roots, roots) + ridge).diagonal() for matrix in (in_reported, in_all)
    )
    return without > 2 * with_scatter
