"""Studies from and to files, and the study that a command works on."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from numpy.linalg import LinAlgError

from aggdesign.core.errors import ComputationError, InputError, suggestion
from aggdesign.core.text.files import check_writable, write_new
from aggdesign.core.text.ledger import current_ledger
from aggdesign.files.study_file import files_of, located_in, read_study
from aggdesign.likelihood.registry import METHODS
from aggdesign.study import Study
from aggdesign.study.resolved import ResolvedStudy, has_contents, names_files

FilePath = str | os.PathLike[str]
StudyLike = Study | FilePath | Mapping[str, Any]
"""A study, the path of a study file, or a dict with that file's keys."""


def new(name: str | None = None, out: FilePath | None = None) -> str:
    """A commented study file to start from, for a model of the library.

    Args:
        name: The model, such as "one-compartment-oral". Join a PK and a PD model with "+". By default, the
            library is listed instead.
        out: A new file to write the text to. Default: none.

    Returns:
        The text of the study file, or of the list.

    Raises:
        InputError: The library has no such model, or `out` exists already or cannot be written.

    Examples:
        >>> import aggdesign as ad
        >>> text = ad.new("one-compartment-oral", out="study.toml")
        >>> list(ad.load("study.toml").model.outputs)
        ['cp']
    """
    from aggdesign.files.new_study import library_listing, study_text

    text = library_listing() if name is None else study_text(name)
    if out is not None:
        write_new(out, text)
    return text


def load(path: FilePath) -> Study:
    """Read a study file.

    The population files, priors, profiles and SBML files that it names are checked now, and read again by
    each command.

    Args:
        path: The TOML file.

    Returns:
        The study, which is frozen. `replace` and `with_values` give changed copies.

    Raises:
        InputError: The file, or one that it names, cannot be read or has a fault.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> study.arms[0].subjects
        32
        >>> study.model.values["CL"]
        0.15
    """
    return as_study(read_study(path)).description()


def save(study: Study | Mapping[str, Any], path: FilePath) -> None:
    """Write a study file.

    A study that came from a file keeps its comments. The paths in it are rewritten for the new folder.

    Args:
        study: The study to write, or a dict with a study file's keys.
        path: The TOML file. One that exists is replaced.

    Raises:
        InputError: The file cannot be written or is one that the study names, or the study's generator is a
            Python function.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> ad.save(study.with_values({"CL": 0.2}), "faster.toml")
        >>> ad.load("faster.toml").model.values["CL"]
        0.2
    """
    from aggdesign.files.study_writer import write_study

    write_study(_from_keys(study) if isinstance(study, Mapping) else study, path)


def check_out(study: Study, out: FilePath | None) -> None:
    """Refuse a study that could not be saved to `out`, before the work that would be lost with it."""
    if out is None:
        return
    from aggdesign.files.study_writer import check_savable

    check_writable(out)
    check_savable(study, out)


def as_study(given: StudyLike) -> Study:
    """The study as a command works on it: resolved, with what its files hold now."""
    study = described(given)
    _check_planned_method(study)
    if isinstance(study, ResolvedStudy) or not names_files(study):
        return study
    from aggdesign.files.named.resolving import resolve

    return resolve(study)


def as_study_to_fit(given: StudyLike) -> Study:
    """As `as_study`. But data bring their own subjects, so only derived quantities need a population file."""
    study = described(given)
    if study.derived or has_contents(study):
        return as_study(study)
    _check_planned_method(study)
    return study


def _check_planned_method(study: Study) -> None:
    """Refuse a method in `[analysis]` that does not exist, without the wait of importing one that does."""
    name = study.analysis.method
    if name is not None and name.strip().lower() not in METHODS:
        error = InputError(f"There is no method '{name}'", suggestion(name, METHODS), "analysis.method")
        raise located_in(error, study)


def described(given: StudyLike) -> Study:
    """The study, or the one in a file, without reading the files that it names."""
    study = read_study(given) if isinstance(given, str | os.PathLike) else given
    if isinstance(study, Mapping):
        study = _from_keys(study)
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study or the path of a study file, not a {type(given).__name__}")
    ledger = current_ledger()
    if ledger is not None and ledger.claims:
        for path in files_of(study):  # They are kept even if they were read earlier, or are not needed now.
            ledger.note_input(path)
    return study


def _from_keys(keys: Mapping[str, Any]) -> Study:
    for key in keys:
        if not isinstance(key, str):
            raise InputError(f"The keys of a study are text, and {key!r} is not", "Use those of a study file")
    return Study(**keys)


@contextmanager
def placing_faults(study: Study) -> Iterator[None]:
    """Name the study's file, and the line, in any fault that names no file. Give numerical failures words."""
    try:
        yield
    except InputError as error:
        placed = error if error.file else located_in(error, study)
        raise placed from None
    except MemoryError as error:
        from aggdesign.assess.sizes.check import out_of_memory

        raise out_of_memory(study) from error
    except (ArithmeticError, LinAlgError) as error:
        cause = (
            f"The computation failed ({error}). Check for extreme values and for parameters that cannot "
            "be told apart."
        )
        raise ComputationError(cause) from error
