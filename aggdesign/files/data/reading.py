"""Reading data sets of either kind."""

from collections.abc import Sequence

from aggdesign.files.data.covariances import CovarianceTable
from aggdesign.files.data.mapping import Mapped, open_table
from aggdesign.files.data.records import read_records
from aggdesign.files.data.summaries import read_summaries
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
