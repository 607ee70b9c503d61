"""Reading data sets of either kind."""

from collections.abc import Sequence

from aggdesign.files.data.mapping import Mapped, open_table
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
    """One data set a source. Every matrix of `covariance` must belong to a study in one of them."""
    matrices = None if covariance is None else CovarianceTable(covariance, study)
    tables = [open_table(source, study) for source in sources]
    for table in filter(_is_aggregate, tables):
        if study.data.initial_values == "first-record" and traits.moving_after_zero:
            remark = "[data] initial_values plays no part in summaries: their initial values hold at time 0."
            table.sheet.notes.append(remark)
    datasets = [
        read_summaries(table, matrices) if _is_aggregate(table) else read_records(table, traits)
        for table in tables
    ]
    if matrices is not None:
        matrices.check_all_used()
    return datasets


def _is_aggregate(table: Mapped) -> bool:
    if table.column("DV") and table.column("ID"):
        return False
    return bool(
        table.column("mean") or (table.column("n") and not (table.column("DV") or table.column("ID")))
    )
