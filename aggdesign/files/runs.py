"""A saved SSE: a folder with `run.json`, which says what the run is, and `replicates.csv`, which grows.

Each line of the table ends in a checksum. A line that a kill cut short fails it, and is computed again.
Several processes may share a run. Each locks the folder only while it reads or writes, and leaves out the
replicates that another has saved. The lock is the operating system's, so it ends with its process.
"""

import json
import math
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
    """The replicates of one study, method and seed, kept as they finish.

    Args:
        folder: Where the run is kept. Nothing is read or written before `open`.
        study: A fingerprint of the model, generator and arms.
    """

    def __init__(self, folder: str | os.PathLike[str], study: str) -> None:
        self.folder = Path(folder)
        self.study = study
        self.table = self.folder / REPLICATES
        self._saved: set[float] = set()
        """The numbers of the replicates that are known to be in the table."""
        self._known_bytes = 0
        """How much of the table has been seen."""
        self._last_line = b""
        """The line that ends there. It moves if another process rewrites the table."""
        self._has_told_of_other_process = False

    def open(self, identity: Mapping[str, Any], columns: Sequence[str]) -> Floats:
        """Start the run or check that the folder holds this one.

        Args:
            identity: What else must be the same for a run to be resumed, such as its method and its seed.
            columns: The names of a row's numbers. The first is the number of the replicate.

        Returns:
            The rows saved so far, of shape (replicates, columns), in the order of the file.
        """
        description = {
            "format": RUN_FORMAT,
            "aggdesign": __version__,
            "study": self.study,
            **identity,
            "columns": list(columns),
        }
        with self._faults():
            self._holds_run(description)  # A folder that is refused does not even get a lock file.
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._locked():
                if not self._holds_run(description):
                    write_text(self.folder / DESCRIPTION, json.dumps(description, indent=2) + "\n")
                return self._recover(columns)

    def append(self, rows: Floats) -> None:
        """Save those of the rows, of shape (replicates, columns), that no other process has saved."""
        with self._faults(), self._locked(), self.table.open("r+b") as file:
            self._catch_up(file)
            new = [row for row in rows.tolist() if replicate_of(row) not in self._saved]
            lines = "".join(map(_line, new)).encode()
            file.write(lines)
        self._saved.update(map(replicate_of, new))
        self._advance(lines)

    def _holds_run(self, description: Mapping[str, Any]) -> bool:
        """Whether this run has been started here. A folder with anything else in it is refused."""
        names = os.listdir(self.folder) if self.folder.exists() else []
        if (self.folder / DESCRIPTION).exists():
            self._check_is_same_run(description)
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
        whole_lines, line_end, unfinished = file.read().rpartition(b"\n")
        self._advance(whole_lines + line_end)
        file.seek(self._known_bytes)
        if unfinished:
            file.truncate()
        rows = map(numbers_in, whole_lines.decode(errors="replace").splitlines())
        added = [replicate_of(row) for row in rows if row]
        self._saved.update(added)
        if added and not self._has_told_of_other_process:
            self._has_told_of_other_process = True
            notice(f"Another process is saving this run in {self.folder} too. Each replicate is kept once.")

    def _advance(self, lines: bytes) -> None:
        """Count these whole lines of the table as seen."""
        if lines:
            self._known_bytes += len(lines)
            start_of_last_line = lines.rfind(b"\n", 0, -1) + 1
            self._last_line = lines[start_of_last_line:]

    def _forget(self) -> None:
        self._saved.clear()
        self._known_bytes = 0
        self._last_line = b""

    def _check_is_same_run(self, description: Mapping[str, Any]) -> None:
        """Only the version of aggdesign may differ."""
        try:
            saved = dict(json.loads((self.folder / DESCRIPTION).read_text(encoding="utf-8")))
        except (ValueError, TypeError, RecursionError):
            raise self._refusal(f"Its {DESCRIPTION} is not that of a saved run") from None
        for key, value in description.items():
            if saved.get(key) == value or key == "aggdesign":
                continue
            if key in ("study", "columns"):
                cause = "The folder belongs to another study: the model, generator or arms differ"
                raise self._refusal(cause)
            raise self._refusal(f"The folder holds a run with {key} = {saved.get(key)}, not {value}")

    def _recover(self, columns: Sequence[str]) -> Floats:
        """Read the first sound line of each replicate, and rewrite the table if it has any others."""
        header = ",".join([*columns, "crc32"]) + "\n"
        content = self.table.read_bytes() if self.table.exists() else b""
        lines = content.decode("utf-8", errors="replace").splitlines()[1:]
        sound = [row for row in map(numbers_in, lines) if len(row) == len(columns)]
        if len(sound) < len(lines):
            notice(f"{self.table}: {len(lines) - len(sound)} damaged line(s) will be computed again.")
        rows: dict[float, list[float]] = {}
        for row in sound:
            rows.setdefault(replicate_of(row), row)
        is_whole = content.startswith(header.encode()) and content.endswith(b"\n")
        if len(rows) < len(lines) or not is_whole:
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
        """Turn the system's errors into messages for the user."""
        try:
            yield
        except OSError as error:
            cause = f"The run cannot be saved here: {error.strerror or error}"
            raise InputError(cause, "Give a folder that can be written to", file=str(self.folder)) from None


def _line(row: Sequence[float]) -> str:
    """Shortest digits that read back exactly; a missing number is an empty cell."""
    body = ",".join("" if math.isnan(value) else repr(value).removesuffix(".0") for value in row)
    return f"{body},{zlib.crc32(body.encode())}\n"


def replicate_of(row: Sequence[float]) -> float:
    """The number of the replicate that a row of the table holds."""
    return row[0]


def numbers_in(line: str) -> list[float]:
    """A line's numbers without its checksum, or none if it is damaged. An empty cell is NaN."""
    body, _, checksum = line.rpartition(",")
    try:
        if int(checksum) != zlib.crc32(body.encode()):
            return []
        return [float(cell or "nan") for cell in body.split(",")]
    except ValueError:
        return []
