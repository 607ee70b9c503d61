"""The files that `optimize.prior` names: earlier studies, and results saved with --json."""

import json
from pathlib import Path

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.text.files import read_text
from aggdesign.files.study_file import read_study
from aggdesign.study import Study, limits
from aggdesign.study.resolved import SavedInformation

_FIX = "Save it with `aggdesign fit ... --json > FILE` or `aggdesign evaluate ... --json > FILE`"
_RESULT_BYTES = 100 * limits.FILE_BYTES


def read_priors(study: Study) -> tuple[Study | SavedInformation, ...]:
    """What each file of `optimize.prior` holds. The prior of an earlier study is not followed."""
    try:
        return tuple(_read_prior(Path(name.location)) for name in study.optimize.prior)
    except InputError as error:
        raise InputError(str(error), place="optimize.prior", file=study.source) from None


def _read_prior(path: Path) -> Study | SavedInformation:
    if path.suffix.lower() == ".json":
        return _saved_information(path)
    earlier = read_study(path)
    if not earlier.arms or earlier.generator is not None:
        cause = "It has no arms" if not earlier.arms else "It has a generator"
        raise InputError(f"{cause}, so its information cannot be used as it is", _FIX, file=str(path))
    return earlier


def _saved_information(path: Path) -> SavedInformation:
    """The inverse of the covariance of the parameters that have a standard error."""
    try:
        names, standard_errors, correlations = _read_saved_result(path)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        cause = "This is not a saved result with standard errors and correlations"
        raise InputError(cause, _FIX, file=str(path)) from None
    if not _describe_covariance(standard_errors, correlations):
        cause = "Its standard errors and correlations are not those of a covariance matrix"
        raise InputError(cause, _FIX, file=str(path))
    information = np.linalg.inv(correlations) / np.outer(standard_errors, standard_errors)
    return SavedInformation(names, tuple(tuple(row) for row in information.tolist()))


def _read_saved_result(path: Path) -> tuple[tuple[str, ...], Floats, Floats]:
    """The names, standard errors and correlations. JSON of another shape raises whatever Python does."""
    saved = json.loads(read_text(path, _RESULT_BYTES))
    se_of = {name: float(entry["se"]) for name, entry in saved["parameters"].items() if entry["se"]}
    if not se_of:
        raise InputError("It holds no standard errors", file=str(path))
    names = tuple(se_of)
    table = saved["correlations"]
    correlations = [
        [1.0 if row == column else float(table[row][column]) for column in names] for row in names
    ]
    return names, np.array(list(se_of.values())), np.array(correlations)


def _describe_covariance(standard_errors: Floats, correlations: Floats) -> bool:
    """Whether they make a positive definite matrix that can be inverted without overflow."""
    are_in_range = (standard_errors > 1e-100) & (standard_errors < 1e100)
    if not are_in_range.all() or not np.isfinite(correlations).all():
        return False
    if not np.allclose(correlations, correlations.T):
        return False
    smallest_eigenvalue = np.linalg.eigvalsh(correlations)[0]
    return bool(smallest_eigenvalue > 0)
