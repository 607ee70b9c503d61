"""Reading data sets of either kind."""

from collections.abc import Sequence

from aggdesign.core.warnings import WarningKind
from aggdesign.files.data.mapping import OUTCOME_COLUMNS, MappedTable, open_table
from aggdesign.files.data.records.reading import read_records
from aggdesign.files.data.summaries.covariances import CovarianceTable
from aggdesign.files.data.summaries.reading import read_summaries
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import TableSource
from aggdesign.study import Study
from aggdesign.study.datasets import Dataset


def read_datasets(
    sources: Sequence[TableSource], study: Study, covariance: "TableSource | None", traits: Traits
) -> list[Dataset]:
    """One data set a source. Its columns tell whether it holds individual records or summaries.

    Args:
        sources: Files or data frames.
        study: Its model and its `[data]` say what the columns mean.
        covariance: A table of covariance matrices. Each must belong to a study in one of the sources.
        traits: What the model's equations imply for its records.
    """
    matrices = None if covariance is None else CovarianceTable(covariance, study)
    tables = [open_table(source, study) for source in sources]
    for table in filter(_holds_summaries, tables):
        if study.data.initial_values == "first-record" and traits.moving_after_zero:
            text = "[data] initial_values plays no part in summaries: their initial values hold at time 0."
            table.sheet.warn(text, WarningKind.UNUSED_SETTING)
    datasets: list[Dataset] = []
    for table in tables:
        if _holds_summaries(table):
            datasets.append(read_summaries(table, matrices))
        else:
            datasets.append(read_records(table, traits))
    if matrices is not None:
        matrices.check_all_used()
    return datasets


def _holds_summaries(table: MappedTable) -> bool:
    """A table that lacks a column is taken for the kind that it is nearest to, so that the fault is apt."""
    if table.column("DV") and table.column("ID"):
        return False
    if table.column("mean"):
        return True
    if (
        table.study.model.has_outcomes
        and not table.column("ID")
        and any(map(table.outcome_column, OUTCOME_COLUMNS))
    ):
        return True
    if not table.column("n"):
        return False
    return not table.column("DV") and not table.column("ID")
