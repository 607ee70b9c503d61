"""Which rows of a table of estimates are fits of the same model.

PsN's `sse` names the model in the column `hypothesis`, and numbers every fit in `model`. Its `execute` gives
the subproblems of one model file the same `model`. In both, a further $PROBLEM has rows of its own.
"""

from collections import Counter

import numpy as np

from aggdesign.core.arrays import Bools
from aggdesign.core.errors import at_most
from aggdesign.files.tables import Sheet
from aggdesign.files.tables.numerals import is_missing

MOST_HYPOTHESES = 100


def hypotheses_of(sheet: Sheet) -> dict[str, Bools]:
    """The rows of each model, by a name such as "simulation", "model 2" or "simulation, problem 2".

    The name is empty for the one model of a table that names none.
    """
    names = [""] * len(sheet)
    if hypothesis := sheet.find("hypothesis"):
        is_given = hypothesis.given()
        if is_given.any():
            sheet.refuse(~is_given, hypothesis, "The hypothesis is missing", "Give it on every row")
            spellings: dict[str, str] = {}
            names = [spellings.setdefault(_plain(text), text) for text in hypothesis.texts()]
    names = _divided(names, "problem", _cells(sheet, "problem"))
    models = _cells(sheet, "model")
    if _are_models(names, models, _cells(sheet, "subproblem", "replicate", "rep", "sample")):
        names = _divided(names, "model", models)
    samples = [pair for pair in zip(names, _cells(sheet, "sample"), strict=True) if pair[1]]
    if len(set(samples)) < len(samples):
        sheet.warn("A sample has several rows. If they are of different models, add a column hypothesis.")
    distinct = dict.fromkeys(names or [""])
    at_most(MOST_HYPOTHESES, len(distinct), "models in a table of estimates", fix="Split the table")
    of_rows = np.array(names, dtype=object)
    return {name: of_rows == name for name in distinct}


def _plain(name: str) -> str:
    """Neither letter case nor a stray mark at its end makes it another model's name."""
    return name.casefold().rstrip(" .,;:")


def _cells(sheet: Sheet, *names: str) -> list[str]:
    """Empty where a cell or the column is missing."""
    column = sheet.find(*names)
    if column is None:
        return [""] * len(sheet)
    return ["" if is_missing(cell) else cell for cell in column.texts()]


def _divided(names: list[str], word: str, cells: list[str]) -> list[str]:
    """The names, with the row's cell added to each name whose rows differ in it."""
    kinds = Counter(name for name, cell in set(zip(names, cells, strict=True)) if cell)
    return [
        f"{name}, {word} {cell or 'unknown'}".removeprefix(", ") if kinds[name] > 1 else name
        for name, cell in zip(names, cells, strict=True)
    ]


def _are_models(names: list[str], models: list[str], counters: list[str]) -> bool:
    """Whether `model` tells models apart, and does not only number the fits.

    It does if there are few of them with many rows each, or if another column numbers the fits of each.
    """
    distinct = len(set(zip(names, models, strict=True)))
    numbered = len(set(zip(names, models, counters, strict=True)))
    return distinct**2 <= len(names) or numbered >= 2 * distinct
