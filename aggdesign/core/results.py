"""What every result shares. Results are frozen data, and are shown through `core.presentation`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.presentation import presenter
from aggdesign.core.warnings import Warnings, WarningText
from aggdesign.version import RESULT_FORMAT

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

    from aggdesign.study import Study

Cell = str | int | float | None
"""One entry of a table. None is a number that does not exist."""
LazyWarnings = Warnings | Callable[[], Warnings]
"""Warnings, or a function that gives them when they are first read."""
_LazyTexts = tuple[str, ...] | Callable[[], tuple[str, ...]]


@dataclass(frozen=True)
class Table:
    """Rows of plain values. The first column labels the rows."""

    name: str
    """Its key in `to_frame` and `to_csv`, such as "parameters"."""
    title: str
    """Its heading in the terminal and the report."""
    columns: Sequence[str]
    """The name of each column."""
    rows: Sequence[Sequence[Any]]
    """Of cells: text, numbers, or None."""
    note: str = ""
    """A remark that is shown below it."""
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
            return ()  # The dataclass takes this as the field's default.
        stored = vars(result)[self.name]
        if callable(stored):
            stored = stored()
            vars(result)[self.name] = stored
        return stored

    def __set__(self, result: object, texts: _LazyTexts) -> None:
        vars(result)[self.name] = texts


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(ABC):
    """The answer to one command.

    Printing a result shows its conclusion, its main tables and its warnings. A notebook shows them as HTML.
    """

    command: ClassVar[str]
    """The command that gives it, as it is typed on the command line."""
    plots: ClassVar[str] = ""
    """The module of `report.plots` that draws this kind of result."""

    study: "Study | None" = None
    """The study that it is about. After `optimize` it has the new design, and after `fit` the estimates."""
    seed: int | None = None
    """The seed of its random draws."""
    warnings: Warnings = _Messages()  # type: ignore[assignment]
    """Sentences to read before the numbers are used. Each is a `str`."""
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
        if self.study is not None:
            described = self.study.description()
            if described is not self.study:
                object.__setattr__(self, "resolved", self.study)
                object.__setattr__(self, "study", described)
        if self.given is not None:
            object.__setattr__(self, "given", self.given.description())

    def amended(self, warnings: LazyWarnings = (), **changes: Any) -> Self:
        """A quick copy with further warnings and other fields. Lazy warnings stay lazy."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        if warnings:
            vars(copy)["warnings"] = partial(_joined, vars(self)["warnings"], warnings)
        return copy

    def studies(self) -> Mapping[str, "Study"]:
        """What the result was computed from, by label."""
        study = self.given or self.study
        if not study:
            return {}
        return {study.source or "The study": study}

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
        """What `--json` prints, as plain dicts, lists, numbers and text. A missing number is None."""
        keys = {
            "format": RESULT_FORMAT,
            "command": self.command,
            **self.fields(),
            "warnings": self.warnings,
            "notes": self.notes,
        }
        return _plain(keys)

    @property
    def se(self) -> "Series":
        """Each parameter's standard error, by name. After `predict` or `sse` it is the estimates' SD."""
        figures = self._figures("parameters")
        for column in ("se", "sd"):
            if column in figures:
                return figures[column].rename("se")
        raise AttributeError(f"The result of `{self.command}` has no standard errors")

    @property
    def rse(self) -> "Series":
        """Each parameter's relative standard error in percent, by name. NaN for a value of 0."""
        figures = self._figures("parameters")
        if "rse" in figures:
            return figures["rse"]
        if "reference" not in figures:
            raise AttributeError(f"The result of `{self.command}` has no relative standard errors")
        sizes = figures["reference"].abs().replace(0, math.nan)
        return (100 * self.se / sizes).rename("rse")

    @property
    def derived(self) -> "DataFrame":
        """A row for each of the study's derived quantities, with the figures that its parameters have."""
        if "derived" in self.fields():
            return self._figures("derived", label="quantity")
        return self._figures("parameters", label="quantity").iloc[:0]

    def _figures(self, key: str, label: str = "parameter") -> "DataFrame":
        """The JSON's table under this key, with a row for each name."""
        by_name = self.fields().get(key)
        if not isinstance(by_name, Mapping):
            raise AttributeError(f"The result of `{self.command}` has no one table of {key}. See to_frame")
        columns = list(dict.fromkeys(column for figures in by_name.values() for column in figures))
        rows = [(name, *map(figures.get, columns)) for name, figures in by_name.items()]
        return presenter().frame(Table(key, "", (label, *columns), rows))

    def table(self, name: str | None = None) -> Table:
        """One of the tables.

        Args:
            name: The table's name. Default: "parameters", or else the first.

        Raises:
            InputError: The result has no such table.
        """
        tables = {table.name: table for table in self.tables()}
        if name is None:
            return tables.get("parameters") or next(iter(tables.values()))
        if name not in tables:
            raise InputError(f"This result has no table '{name}'", suggestion(name, tables))
        return tables[name]

    def to_frame(self, name: str | None = None) -> "DataFrame":
        """A table as a pandas DataFrame, indexed by its first column.

        Args:
            name: The table's name. Default: "parameters", or else the first.

        Raises:
            InputError: The result has no such table.
        """
        return presenter().frame(self.table(name))

    def to_csv(self, path: "str | PathLike[str]", name: str | None = None) -> None:
        """Save a table as CSV.

        Args:
            path: The file to write.
            name: The table's name. Default: "parameters", or else the first.

        Raises:
            InputError: There is no such table, or the file is an input of the result or cannot be written.
        """
        presenter().save_csv(self, path, name)

    def to_html(self, path: "str | PathLike[str] | None" = None) -> str:
        """The report: one page that works offline, with all plots and what reproduces it.

        Args:
            path: A file to write it to. Default: none.

        Raises:
            InputError: The file is an input of the result, or cannot be written.
        """
        return presenter().html_page(self, path)

    def plot(self, name: str | None = None) -> "Figure":
        """A plot, as a Matplotlib figure.

        Args:
            name: The plot's name, such as "precision" or "vpc". Default: the main one.

        Raises:
            InputError: The result has no such plot, or nothing to show in it.
        """
        return presenter().figure(self, name)

    def __repr__(self) -> str:
        return presenter().text(self)

    def _repr_html_(self) -> str:
        return presenter().html_fragment(self)


def _joined(*parts: LazyWarnings) -> Warnings:
    warnings: list[WarningText] = []
    for part in parts:
        warnings += part() if callable(part) else part
    return tuple(warnings)


def _plain(value: Any) -> Any:
    """The value in the built-in types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, WarningText):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
