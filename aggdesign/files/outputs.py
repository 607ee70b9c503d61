"""Claiming a command's outputs, and saving them so that one failure loses nothing else."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import write_now
from aggdesign.core.text.ledger import AnyPath, Claim, Ledger
from aggdesign.files.runs import DESCRIPTION, LOCK, REPLICATES

_DESCRIPTION_BYTES = 10_000_000


def claim_file(ledger: Ledger, path: AnyPath, option: str, updates_input: bool = False) -> None:
    """Claim one file. It may not be part of a saved run, whether or not this command reads that run.

    Args:
        ledger: The command's.
        path: The file that it will write.
        option: What asks for the file, as the user would say: "--csv".
        updates_input: The file is the study that the command was given, and is meant to be replaced.
    """
    ledger.claim(Claim(os.fspath(path), option, updates_input))
    if _belongs_to_run(path):
        cause = f"This file belongs to a saved run, and {option} would replace it"
        raise InputError(cause, f"Choose another place for {option}", file=os.fspath(path))


def claim_run(ledger: Ledger, folder: AnyPath, option: str) -> None:
    """Claim the files of a saved run, which grow while the command works."""
    for name in (DESCRIPTION, REPLICATES, LOCK):
        ledger.claim(Claim(os.path.join(folder, name), option, held_back=False))


def save_held(ledger: Ledger) -> None:
    """Write what was held back. Each failure is entered in the ledger, with the place of a spare copy."""
    while ledger.held:
        path = next(iter(ledger.held))
        content = ledger.held.pop(path)
        try:
            write_now(path, content)
        except InputError as error:
            spare = _spare_copy(path, content)
            fix = f"It was saved as {spare} instead" if spare else error.fix
            ledger.failures.append(InputError(error.cause, fix, file=error.file))


@contextmanager
def noting_failure(ledger: Ledger) -> Iterator[None]:
    """Enter any failure of the block in the ledger, so that the steps after it still run."""
    try:
        yield
    except Exception as error:
        ledger.failures.append(error)


def _spare_copy(path: str, content: bytes) -> Path | None:
    """The content under the same name in a new private folder, unless that fails too."""
    try:
        folder = tempfile.mkdtemp(prefix="aggdesign-")
        spare = Path(folder, os.path.basename(path))
        write_now(spare, content)
    except (OSError, InputError):
        return None
    return spare


def _belongs_to_run(path: AnyPath) -> bool:
    try:
        # Either the link or its target may be the one that lies in the run's folder.
        for place in (Path(path), Path(os.path.realpath(path))):
            has_name_of_run = place.name.casefold() in (DESCRIPTION, REPLICATES)
            if has_name_of_run and _describes_run(place.parent / DESCRIPTION):
                return True
    except (OSError, ValueError):
        pass
    return False


def _describes_run(description: Path) -> bool:
    """Whether this is a run's description, and not some other file of the same name."""
    if not description.is_file() or description.stat().st_size > _DESCRIPTION_BYTES:
        return False
    try:
        keys = json.loads(description.read_bytes())
    except (ValueError, RecursionError):
        return False
    return isinstance(keys, dict) and "study" in keys and "columns" in keys
