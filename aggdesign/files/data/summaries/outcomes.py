"""The means of a table of summaries, from what papers print: a mean, responders, events or a percentage.

Each becomes the mean of a subject's observation. For a binomial output that is a number of successes.
"""

import re
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import OUTCOME_COLUMNS, MappedTable
from aggdesign.files.tables import Column, Sheet
from aggdesign.files.tables.coded import Coded
from aggdesign.study import Output

_COUNT_AS_PRINTED = re.compile(
    r"(?P<count>[^/()]+?)\s*(?:(?:/|of)\s*(?P<size>[^/()]+?)\s*)?(?:\((?P<percent>[^()%]+?)\s*%?\s*\))?"
)
"""12, 12/40, 12 of 40, 12 (30%), or 12/40 (30.0)."""
_TOTALS = ("responders", "events")
_AGREEMENT = 0.01
"""Two statements of a row's mean agree within this, or within this share of a mean above 1."""


class Stated(NamedTuple):
    """What one column says of each row. Arrays have shape (rows,), with NaN where it says nothing.

    Attributes:
        name: The column's standard name.
        column: As it is in the file.
        numbers: With a percentage as a share of 1.
        is_percentage: Which were written so.
        sizes: The N of a count that is written as 12/40.
        shares: The percentage of one that is written as 12 (30%), as a share of 1.
    """

    name: str
    column: Column
    numbers: Floats
    is_percentage: Bools
    sizes: Floats
    shares: Floats


class _Kinds(NamedTuple):
    """What each row's output is, (rows,). `largest` is NaN for trials that an expression gives."""

    is_continuous: Bools
    is_chance: Bools
    is_count: Bools
    largest: Floats

    @property
    def has_trials(self) -> Bools:
        """Whether an observation is the successes in what may be several trials."""
        return self.is_chance & (self.largest != 1)


def stated_means(table: MappedTable) -> list[Stated]:
    """Each column that may give a row's mean, with the most exact first."""
    sheet = table.sheet
    nothing = np.full(len(sheet), np.nan)
    if not table.study.model.has_outcomes:
        column = table.require("mean")
        return [
            Stated("mean", column, sheet.numbers(column), np.zeros(len(sheet), np.bool_), nothing, nothing)
        ]
    columns = {name: table.outcome_column(name) for name in OUTCOME_COLUMNS}
    stated = [_stated(sheet, name, column) for name, column in columns.items() if column]
    if not stated:
        fix = "Give mean, proportion, percent, responders or events, or name it under columns in [data]"
        raise sheet.missing_column("mean", fix)
    return stated


def read_sizes(table: MappedTable, stated: list[Stated]) -> tuple[Column, Floats]:
    """Each row's number of subjects, from the column n or from a count that is written as 12/40."""
    with_sizes = [each for each in stated if not np.isnan(each.sizes).all()]
    column = table.column("n") if with_sizes else table.require("n")
    sizes = table.sheet.numbers(column)
    for each in with_sizes:
        differs = np.abs(each.sizes - sizes) > 0
        table.sheet.refuse(differs, each.column, "{cell} disagrees with the row's n", "Correct one")
        sizes = np.where(np.isnan(sizes), each.sizes, sizes)
    return column or with_sizes[0].column, sizes


def read_means(
    table: MappedTable, stated: list[Stated], sizes: Floats, outputs: Coded, kept: Bools
) -> tuple[Floats, Floats]:
    """Each row's mean observation, and the factor that takes a spread beside it to the same scale."""
    sheet = table.sheet
    kinds = _kinds_of(table, outputs, kept)
    means = np.full(len(sheet), np.nan)
    spread_factors = np.ones(len(sheet))
    for each in stated:
        is_given = ~np.isnan(each.numbers)
        is_share = is_given & ~kinds.is_continuous & (each.is_percentage | (each.name == "proportion"))
        _check_suits_output(sheet, each, is_given, is_share, kinds)
        if each.name == "mean" and not table.is_simulated:
            _refuse_ambiguous(sheet, each, outputs, is_given & ~is_share & kinds.has_trials)
        factors = np.where(is_share, kinds.largest, 1.0)
        per_cent = np.where(each.is_percentage, 100.0, 1.0)
        own = each.numbers * np.where(kinds.is_continuous, per_cent, factors)
        if each.name in _TOTALS:
            own = np.where(is_share, own, own / np.where(kept, sizes, np.nan))
        _check_range(sheet, each, own, is_share, kinds)

        differs = np.abs(own - means) > _AGREEMENT * np.fmax(means, factors)
        differs |= np.abs(each.shares - own / kinds.largest) > _AGREEMENT
        sheet.refuse(differs, each.column, "{cell} disagrees with the rest of its row", "Check it, and n")
        spread_factors = np.where(is_share, factors / per_cent, spread_factors)
        means = np.where(np.isnan(means), own, means)
    return means, spread_factors


def is_response(output: Output) -> bool:
    """Whether its observations are 0 or 1, so that their mean settles their spread."""
    return _largest(output) == 1


def _stated(sheet: Sheet, name: str, column: Column) -> Stated:
    cells = [cell.strip() for cell in column.cells]
    matches = [_COUNT_AS_PRINTED.fullmatch(cell) if name in _TOTALS else None for cell in cells]
    # "n/a" is a missing value, and no count out of a size.
    matches = [match if given else None for match, given in zip(matches, column.given(), strict=True)]
    firsts = [match["count"] if match else cell for match, cell in zip(matches, cells, strict=True)]

    def part(key: str) -> Floats:
        return sheet.numbers(column.with_cells([(match and match[key]) or "" for match in matches]))

    sizes = part("size")
    shares = part("percent") / 100
    is_percentage = np.array([cell.endswith("%") for cell in firsts])
    if name == "percent" or column.unit == "%":
        is_percentage |= np.isnan(sizes) & np.isnan(shares)
    numbers = sheet.numbers(column.with_cells([cell.removesuffix("%").strip() for cell in firsts]))
    if (
        name == "percent"
        and 0 < np.nanmax(numbers, initial=0.0) < 1
        and "%" not in "".join(cells) + column.unit
    ):
        cause = "It is unclear whether {cell} is a percentage, as all are below 1"
        sheet.refuse(numbers > 0, column, cause, "Head the column proportion, or write % after each")
    return Stated(name, column, np.where(is_percentage, numbers / 100, numbers), is_percentage, sizes, shares)


def _largest(output: Output) -> float:
    if output.cumulative:
        return len(output.cumulative)
    if output.form.variable != "probability":
        return np.inf
    return np.nan if isinstance(output.trials, str) else output.trials or 1.0


def _kinds_of(table: MappedTable, outputs: Coded, kept: Bools) -> _Kinds:
    size = len(kept)
    kinds = _Kinds(
        np.ones(size, np.bool_), np.zeros(size, np.bool_), np.zeros(size, np.bool_), np.full(size, np.inf)
    )
    for name, output in table.study.model.outputs.items():
        rows = kept & outputs.equal_to(name)
        if output.form.is_followed:
            cause = f"{name} is a hazard, which summaries cannot describe"
            fix = "Give individual records, or model the share with an event by a bernoulli output"
            table.sheet.refuse(rows, table.column("output"), cause, fix)
        kinds.is_continuous[rows] = output.form.is_continuous
        kinds.is_chance[rows] = output.form.variable == "probability"
        kinds.is_count[rows] = output.form.variable == "mean count"
        kinds.largest[rows] = _largest(output)
    return kinds


def _check_suits_output(
    sheet: Sheet, stated: Stated, is_given: Bools, is_share: Bools, kinds: _Kinds
) -> None:
    column = stated.column
    if stated.name == "events":
        cause = "A total of events needs an output of responses or counts"
        sheet.refuse(is_given & ~kinds.is_chance & ~kinds.is_count, column, cause, "Give this row's mean")
    needs_chance = is_share if stated.name in ("mean", "events") else is_given
    cause = "{cell} is a share of subjects, but this row's output is not a probability"
    sheet.refuse(needs_chance & ~kinds.is_chance, column, cause, "Give its mean, or for a count its events")
    if stated.name == "responders":
        cause = "It is unclear what a responder is, as each subject has several trials"
        sheet.refuse(is_given & kinds.has_trials, column, cause, "Give the successes of all, under events")
    cause = "{cell} is a share of the trials, whose number is an expression"
    fix = "Give the successes of all subjects, under events"
    sheet.refuse(is_share & np.isnan(kinds.largest), column, cause, fix)
    if stated.name in _TOTALS:
        is_fraction = ~is_share & (stated.numbers % 1 > 0)
        fix = "Give a share under proportion or percent, and a mean count under mean"
        sheet.refuse(is_fraction, column, "A count must be a whole number, not {cell}", fix)


def _refuse_ambiguous(sheet: Sheet, stated: Stated, outputs: Coded, of_trials: Bools) -> None:
    """A binomial output's means may be shares of its trials, unless one of them is above 1."""
    for name in outputs.distinct:
        rows = of_trials & outputs.equal_to(name)
        if not (stated.numbers[rows] > 1).any():
            cause = (
                "It is unclear whether {cell} is a subject's mean number of successes, or a share of trials"
            )
            fix = "Give a share under proportion, or the successes of all subjects under events"
            sheet.refuse(rows & (stated.numbers > 0), stated.column, cause, fix)


def _check_range(sheet: Sheet, stated: Stated, means: Floats, is_share: Bools, kinds: _Kinds) -> None:
    column = stated.column
    is_outside = ~kinds.is_continuous & ((means < 0) | (means > kinds.largest))
    if not is_outside.any():
        return
    row = int(is_outside.argmax())
    fix = "Correct it"
    if is_share[row] and stated.is_percentage[row]:
        cause = "A percentage must lie from 0 to 100, not {cell}"
    elif stated.name in _TOTALS and means[row] < 0:
        cause = "A count cannot be negative, but this is {cell}"
    elif stated.name in _TOTALS:
        excess = "successes than trials" if kinds.has_trials[row] else "responders than subjects"
        cause = f"There cannot be more {excess}, but this is {{cell}}"
        fix = "Check it against n"
    elif is_share[row] or (kinds.is_chance[row] and not kinds.has_trials[row]):
        cause = "A proportion must lie from 0 to 1, not {cell}"
        fix = "Give a percentage under percent, and a number of subjects under responders"
    elif means[row] < 0:
        cause = "A mean count or score cannot be negative, but this is {cell}"
    else:
        cause = (
            f"A mean cannot be above the largest observation, {kinds.largest[row]:g}, but this is {{cell}}"
        )
        fix = "Correct it. Scores count from 0"
    sheet.refuse(is_outside, column, cause, fix)
