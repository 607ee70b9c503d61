"""The files that `optimize.prior` names: earlier studies, and results saved with --json."""

import json
from pathlib import Path

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import read_text
from aggdesign.files.study_file import read_study
from aggdesign.study import Study, limits
from aggdesign.study.resolved import SavedInformation

_FIX = "Save it with `aggdesign fit ... --json > FILE` or `aggdesign evaluate ... --json > FILE`"


def read_priors(study: Study) -> tuple[Study | SavedInformation, ...]:
    """What each file of `optimize.prior` holds. The prior of an earlier study is not followed."""
    try:
        return tuple(_read(Path(name.location)) for name in study.optimize.prior)
    except InputError as error:
        raise InputError(str(error), place="optimize.prior", file=study.source) from None


def _read(path: Path) -> Study | SavedInformation:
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
        saved = json.loads(read_text(path, limits.FILE_BYTES * 100))
        errors = {name: float(entry["se"]) for name, entry in saved["parameters"].items() if entry["se"]}
        if not errors:
            raise InputError("It holds no standard errors", file=str(path))
        table = saved["correlations"]
        correlations = np.array([[1.0 if a == b else float(table[a][b]) for b in errors] for a in errors])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        cause = "This is not a saved result with standard errors and correlations"
        raise InputError(cause, _FIX, file=str(path)) from None
    spreads = np.array(list(errors.values()))
    sound = np.isfinite(correlations).all() and ((spreads > 1e-100) & (spreads < 1e100)).all()
    if not (sound and np.allclose(correlations, correlations.T) and np.linalg.eigvalsh(correlations)[0] > 0):
        raise InputError(
            "Its standard errors and correlations are not those of a covariance matrix", _FIX, file=str(path)
        )
    information = np.linalg.inv(correlations) / np.outer(spreads, spreads)
    return SavedInformation(tuple(errors), tuple(map(tuple, information.tolist())))
