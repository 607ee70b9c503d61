"""What every result shares. Results are frozen data; `_report` is their one seam to presentation."""

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from aggdesign.core.errors import InputError, suggestion
from aggdesign.version import RESULT_FORMAT

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from aggdesign.study import Study

Cell = str | int | float | None
Texts = tuple[str, ...] | Callable[[], tuple[str, ...]]


@dataclass(frozen=True)
class Table:
    """Rows of plain values. The first column labels the rows."""

    name: str
    """Its key in `to_frame` and `to_csv`, such as "parameters"."""
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    """Of cells: text, numbers, or None."""
    note: str = ""
    shown: bool = True
    """False for a long table that is saved on request, and left out of the terminal and the report."""


class _Messages:
    """A result's warnings or notes. A function may stand for them, and is called when they are first read.

    So a loop that reads only numbers does not pay for warnings that take a computation of their own.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: object, owner: type | None = None) -> tuple[str, ...]:
        if result is None:
            return ()
        stored = vars(result)[self.name]
        if callable(stored):
            stored = vars(result)[self.name] = stored()
        return stored

    def __set__(self, result: object, texts: Texts) -> None:
        vars(result)[self.name] = texts


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(ABC):
    """The answer to one command."""

    command: ClassVar[str]
    plots: ClassVar[str] = ""
    """The module of `report.plots` that draws this kind of result."""

    study: "Study | None" = None
    seed: int | None = None
    warnings: tuple[str, ...] = _Messages()  # type: ignore[assignment]
    notes: tuple[str, ...] = _Messages()  # type: ignore[assignment]
    """Remarks that need no action."""
    given: "Study | None" = None
    """The study as it was given, where `study` is a changed one."""
    invocation: str = ""
    """The command line that made it, for the report."""
    resolved: "Study | None" = None
    """For the plots: `study` with what its files held when the result was computed."""
    inputs: tuple[str, ...] = ()
    """The files that the command read. `to_csv` and `to_html` do not replace them."""
    save_failures: tuple[str, ...] = ()
    """Why `out` was not saved, if it was not. These are among the warnings too."""

    def __post_init__(self) -> None:
        """A result's studies only describe, so that a command that is given one reads its files afresh."""
        if self.study is not None and (described := self.study.description()) is not self.study:
            object.__setattr__(self, "resolved", self.study)
            object.__setattr__(self, "study", described)
        if self.given is not None:
            object.__setattr__(self, "given", self.given.description())

    def amended(self, warnings: Texts = (), **changes: Any) -> Self:
        """A quick copy with further warnings and other fields. Lazy warnings stay lazy."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        if warnings:
            vars(copy)["warnings"] = partial(_joined, vars(self)["warnings"], warnings)
        return copy

    def studies(self) -> Mapping[str, "Study"]:
        """What the result was computed from, by label."""
        study = self.given or self.study
        return {study.source or "The study": study} if study else {}

    @abstractmethod
    def conclusion(self) -> str:
        """The answer, in a few plain sentences."""

    @abstractmethod
    def tables(self) -> Sequence[Table]:
        """Every table, in reading order."""

    @abstractmethod
    def fields(self) -> Mapping[str, Any]:
        """The JSON keys besides `format`, `command`, `warnings` and `notes`."""

    def as_text(self) -> str | None:
        """What the terminal shows instead of the conclusion and tables, if anything."""
        return None

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. A number that does not exist is None."""
        head = {"format": RESULT_FORMAT, "command": self.command}
        return _plain({**head, **self.fields(), "warnings": self.warnings, "notes": self.notes})

    def table(self, name: str | None = None) -> Table:
        """One table by name. The default is "parameters", or else the first."""
        tables = {table.name: table for table in self.tables()}
        if name is None:
            return tables.get("parameters") or next(iter(tables.values()))
        if name not in tables:
            raise InputError(f"This result has no table '{name}'", suggestion(name, tables))
        return tables[name]

    def to_frame(self, name: str | None = None) -> "DataFrame":
        """A table as a pandas DataFrame, indexed by its first column."""
        return _report("tables").frame(self.table(name))

    def to_csv(self, path: "str | PathLike[str]", name: str | None = None) -> None:
        """Save a table as CSV."""
        _report("saving").check_spares_inputs(self, path, "`to_csv`")
        _report("tables").save(self.table(name), path)

    def to_html(self, path: "str | PathLike[str] | None" = None) -> str:
        """The self-contained report, also written to `path` when one is given."""
        if path is not None:
            _report("saving").check_spares_inputs(self, path, "`to_html`")
        return _report("page").render(self, path)

    def plot(self, name: str | None = None) -> "Figure":
        """A plot by name; the default is the main one."""
        return _report("plots").figure(self, name)

    def __repr__(self) -> str:
        return _report("terminal").render(self)

    def _repr_html_(self) -> str:
        return _report("page").fragment(self)


def _joined(*parts: Texts) -> tuple[str, ...]:
    return tuple(text for part in parts for text in (part() if callable(part) else part))


def _report(module: str) -> Any:
    return importlib.import_module(f"aggdesign.report.{module}")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
