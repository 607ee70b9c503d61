"""The files that `prior` and `uncertainty` name: earlier studies, and results saved with --json."""

import json
from pathlib import Path

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import read_text
from aggdesign.files.study_file import located_in, read_study
from aggdesign.study import Study, limits
from aggdesign.study.paths import NamedFile
from aggdesign.study.resolved import uncertainty_files
from aggdesign.study.settings.uncertainty import Estimates

_FIX = "Save it with `aggdesign fit ... --json > FILE` or `aggdesign evaluate ... --json > FILE`"
_RESULT_BYTES = 100 * limits.FILE_BYTES


def read_priors(study: Study) -> tuple[Study | Estimates, ...]:
    """What each entry of `optimize.prior` holds. The prior of an earlier study is not followed."""
    try:
        return tuple(
            prior if isinstance(prior, Estimates) else _read_prior(prior) for prior in study.optimize.prior
        )
    except InputError as error:
        raise InputError(str(error), place="optimize.prior", file=study.source) from None


def read_uncertainties(study: Study) -> dict[str, Estimates]:
    """The fit that each table's `uncertainty` names, by the table's name."""
    fits = {}
    for table, file in uncertainty_files(study).items():
        try:
            fits[table] = _read_result(file)
        except InputError as error:
            raise located_in(InputError(str(error), place=f"{table}.uncertainty"), study) from None
    return fits


def _read_prior(file: NamedFile) -> Study | Estimates:
    path = Path(file.location)
    if path.suffix.lower() == ".json":
        return _read_result(file)
    earlier = read_study(path)
    if not earlier.arms or earlier.generator is not None:
        cause = "It has no arms" if not earlier.arms else "It has a generator"
        raise InputError(f"{cause}, so its information cannot be used as it is", _FIX, file=str(path))
    return earlier


def _read_result(file: NamedFile) -> Estimates:
    text = read_text(file.location, _RESULT_BYTES)
    try:
        return Estimates.of_result(_keys_in(text), str(file))
    except InputError as error:
        raise InputError(error.cause, _FIX, file=file.location) from None


def _keys_in(text: str) -> object:
    if not text.strip():
        raise InputError("It is empty, as when the command that was to write it failed")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"This is not a saved result: it is not JSON at line {error.lineno}") from None
    except (ValueError, RecursionError):
        return None
