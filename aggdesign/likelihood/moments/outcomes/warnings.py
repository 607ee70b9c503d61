"""What the user must know of a fit to proportions, mean counts or mean scores."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.moments.outcomes.terms import OutcomeTerms
from aggdesign.study.datasets import Summary

_NOTABLE_CORRELATION = 0.05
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
    """Names the variances and dispersions on which no SD or covariance bears, unless others inform them."""
    in_means = sum(each.information_in_means().diagonal() for each in terms)
    in_spreads = sum(each.information_in_spreads().diagonal() for each in terms)
    in_all = sum(each.information().diagonal() for each in terms)
    is_variance = np.array([name.startswith(("iiv_", "iov_")) for name in names], np.bool_)
    is_untold = (is_variance | ((in_means == 0) & (in_all > 0))) & (in_spreads == 0) & ~is_informed
    if untold := list(compress(names, is_untold)):
        text = (
            f"These summaries cannot tell {', '.join(untold)}: means say next to nothing of a variance, and "
            "the SD of a proportion adds nothing. Other estimates and their standard errors depend on it. "
            "Fix it at a published value, or add individual records, covariances, or the SDs of counts or "
            "scores."
        )
        yield WarningText(WarningKind.IMPRECISE, text, untold)
