"""A saved SSE: a folder with `run.json`, which says what the run is, and `replicates.csv`, which grows.

Each line of the table ends in a checksum. A line that a kill cut short fails it, and is computed again.
Several processes may share a run. Each locks the folder only while it reads or writes, and leaves out the
replicates that another has saved. The lock is the operating system's, so it ends with its process.
"""

import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice
from aggdesign.core.text.files import write_bytes, write_text
from aggdesign.version import __version__

RUN_FORMAT = 1
DESCRIPTION = "run.json"
REPLICATES = "replicates.csv"
LOCK = ".lock"
SECONDS_FOR_LOCK = 300


class SavedRun:
    """The replicates of one study, method and seed, kept as they finish."""

    def __init__(self, folder: str | os.PathLike[str], study: str) -> None:
        """`study` is a fingerprint of the model, generator and arms."""
        self.folder, self.study = Path(folder), study
        self.table = self.folder / REPLICATES
        self._saved: set[float] = set()
        """The numbers of the replicates that are known to be in the table."""
        self._known_bytes = 0
        """How much of the table has been seen."""
        self._last_line = b""
        """The line that ends there. It moves if another process rewrites the table."""
        self._told_of_other = False

    def open(self, identity: Mapping[str, Any], columns: Sequence[str]) -> Floats:
        """Start the run or check that the folder holds this one, and give the rows saved so far."""
        wanted = {
            "format": RUN_FORMAT,
            "aggdesign": __version__,
            "study": self.study,
            **identity,
            "columns": list(columns),
        }
        with self._faults():
            self._holds_run(wanted)  # A folder that is refused does not even get a lock file.
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._locked():
                if not self._holds_run(wanted):
                    write_text(self.folder / DESCRIPTION, json.dumps(wanted, indent=2) + "\n")
                return self._recover(columns)

    def append(self, rows: Floats) -> None:
        """Save those of the rows that no other process has saved."""
        with self._faults(), self._locked(), self.table.open("r+b") as file:
            self._catch_up(file)
            new = [row for row in rows.tolist() if row[0] not in self._saved]
            lines = "".join(map(_line, new)).encode()
            file.write(lines)
        self._saved.update(row[0] for row in new)
        self._advance(lines)

    def _holds_run(self, wanted: Mapping[str, Any]) -> bool:
        """Whether this run has been started here. A folder with anything else in it is refused."""
        names = os.listdir(self.folder) if self.folder.exists() else []
        if (self.folder / DESCRIPTION).exists():
            self._check(wanted)
            return True
        if any(not name.startswith(".") for name in names):
            raise self._refusal("The folder is not empty and holds no saved run")
        return False

    def _catch_up(self, file: BinaryIO) -> None:
        """Read what other processes have added, and leave the file at the end of its last whole line."""
        file.seek(self._known_bytes - len(self._last_line))
        if file.read(len(self._last_line)) != self._last_line:
            self._forget()
            file.seek(0)
        whole, line_end, unfinished = file.read().rpartition(b"\n")
        self._advance(whole + line_end)
        file.seek(self._known_bytes)
        if unfinished:
            file.truncate()
        added = [row[0] for line in whole.decode(errors="replace").splitlines() if (row := numbers_in(line))]
        self._saved.update(added)
        if added and not self._told_of_other:
            self._told_of_other = True
            notice(f"Another process is saving this run in {self.folder} too. Each replicate is kept once.")

    def _advance(self, lines: bytes) -> None:
        """Count these whole lines of the table as seen."""
        if lines:
            self._known_bytes += len(lines)
            self._last_line = lines[lines.rfind(b"\n", 0, -1) + 1 :]

    def _forget(self) -> None:
        self._saved.clear()
        self._known_bytes = 0
        self._last_line = b""

    def _check(self, wanted: Mapping[str, Any]) -> None:
        try:
            found = dict(json.loads((self.folder / DESCRIPTION).read_text(encoding="utf-8")))
        except (ValueError, TypeError, RecursionError):
            raise self._refusal(f"Its {DESCRIPTION} is not that of a saved run") from None
        for key, value in wanted.items():
            if found.get(key) == value or key == "aggdesign":
                continue
            if key in ("study", "columns"):
                raise self._refusal(
                    "The folder belongs to another study: the model, generator or arms differ"
                )
            raise self._refusal(f"The folder holds a run with {key} = {found.get(key)}, not {value}")

    def _recover(self, columns: Sequence[str]) -> Floats:
        """Read the first sound line of each replicate, and rewrite the table if it has any others."""
        header = ",".join([*columns, "crc32"]) + "\n"
        content = self.table.read_bytes() if self.table.exists() else b""
        lines = content.decode("utf-8", errors="replace").splitlines()[1:]
        sound = [row for line in lines if len(row := numbers_in(line)) == len(columns)]
        if len(sound) < len(lines):
            notice(f"{self.table}: {len(lines) - len(sound)} damaged line(s) will be computed again.")
        rows: dict[float, list[float]] = {}
        for row in sound:
            rows.setdefault(row[0], row)
        if len(rows) < len(lines) or not (content.startswith(header.encode()) and content.endswith(b"\n")):
            content = (header + "".join(map(_line, rows.values()))).encode()
            write_bytes(self.table, content)
        self._forget()
        self._advance(content)
        self._saved.update(rows)
        return np.array(list(rows.values()), dtype=np.float64).reshape(len(rows), len(columns))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        from filelock import FileLock, Timeout

        # A folder may be read-only, or on a file system without locks. The run then goes on without one:
        # a replicate that is saved twice is still read once.
        with ExitStack() as held:
            with suppress(OSError, NotImplementedError):
                try:
                    held.enter_context(FileLock(self.folder / LOCK, timeout=SECONDS_FOR_LOCK))
                except Timeout:
                    cause = f"Another process has kept this run locked for {SECONDS_FOR_LOCK} seconds"
                    fix = "End that process, and repeat the command to resume"
                    raise InputError(cause, fix, file=str(self.folder)) from None
            yield

    def _refusal(self, cause: str) -> InputError:
        return InputError(cause, "Give a new folder; this one is left as it is", file=str(self.folder))

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"The run cannot be saved here: {error.strerror or error}"
            raise InputError(cause, "Give a folder that can be written to", file=str(self.folder)) from None


def _line(row: Sequence[float]) -> str:
    """Shortest digits that read back exactly; a missing number is an empty cell."""
    body = ",".join(repr(value).removesuffix(".0") if value == value else "" for value in row)
    return f"{body},{zlib.crc32(body.encode())}\n"


def numbers_in(line: str) -> list[float]:
    """A line's numbers, or none if it is damaged."""
    body, _, checksum = line.rpartition(",")
    try:
        sound = int(checksum) == zlib.crc32(body.encode())
        return [float(cell or "nan") for cell in body.split(",")] if sound else []
    except ValueError:
        return []
