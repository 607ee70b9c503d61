"""An arm's subjects as the rows of a data file."""

import hashlib
import itertools
import re
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.text.places import Fault
from aggdesign.core.warnings import Warnings
from aggdesign.study.base import Frozen
from aggdesign.study.language.evaluation import ExpressionText
from aggdesign.study.paths import NamedFile

_HALVINGS = 10
_CONNECTIVE = re.compile(r"\b(?:and|or)\b|[&|]", re.IGNORECASE)


class Rows:
    """The subjects that a file gives an arm. The order of its rows and columns plays no part.

    Args:
        columns: Each covariate's finite values, one a subject.
        warnings: About how the file was read.

    Attributes:
        columns: By name, with like subjects side by side, so that even draws cover them evenly.
        count: The number of subjects. It is 0 if no column is needed.
        typical: Each column's median. Of two middle values it is the lower, so that a code stays a code.
        digest: The SHA-256 of the names and the values.
    """

    def __init__(self, columns: Mapping[str, Floats], warnings: Warnings = ()) -> None:
        names = sorted(columns)
        order = _like_with_like([columns[name] for name in names]) if names else np.arange(0)
        self.columns = {name: columns[name][order] for name in names}
        self.count = len(order)
        self.warnings = warnings
        middle = (self.count - 1) // 2
        self.typical = {name: float(np.partition(columns[name], middle)[middle]) for name in names}
        digest = hashlib.sha256(repr(names).encode())
        for values in self.columns.values():
            digest.update(values.astype("<f8").tobytes())
        self.digest = digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rows) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _like_with_like(columns: list[Floats]) -> Ints:
    """An order of the rows that halves them by one column after another, as a k-d tree does."""
    finest_first = sorted(columns, key=lambda column: -len(np.unique(column)))
    order = np.lexsort(finest_first)
    places = np.arange(len(order))
    for level, column in zip(range(_HALVINGS), itertools.cycle(reversed(finest_first))):
        starts = np.flatnonzero(np.diff((places << level) // len(order))) + 1
        for part in np.split(order, starts):
            part[:] = part[np.argsort(column[part], kind="stable")]
    return order


def _a_condition(where: Any) -> Any:
    """Refuse a blank, and what other languages' filters have. The parser finds any other fault."""
    if isinstance(where, str) and not where.strip():
        fix = 'Write a condition, such as "AGE >= 60", or remove where to keep every row'
        raise Fault("This where is empty", fix)
    if isinstance(where, str) and (word := _CONNECTIVE.search(where)):
        fix = 'Write "(AGE >= 60) * (SEX == 1)" for both conditions, and + in the place of * for either'
        raise Fault(f"'{word[0]}' has no meaning here", fix)
    if isinstance(where, str) and re.search("['\"]", where):
        raise Fault(
            "A condition cannot compare text", "Give each category a number in the file, as in SEX == 1"
        )
    return where


class PopulationFile(Frozen):
    """A table of people, whose rows are equally likely subjects and whose columns are covariates."""

    file: NamedFile = Field(description="A data file with a row for each person.")
    where: Annotated[ExpressionText | None, BeforeValidator(_a_condition)] = Field(
        None, description='The rows to keep, such as "AGE >= 60".'
    )


class ReadPopulation(PopulationFile):
    """The same within one command, with the `Rows` that the file held when the command began."""

    rows: Any = Field(None, exclude=True, repr=False)
