"""The `[analysis]` table: how the trial's data will be fitted."""

from pydantic import Field

from aggdesign.study.base import Frozen


class Analysis(Frozen):
    """The analysis that is planned for the trial."""

    method: str | None = Field(
        None, description="The estimator, which is the default of predict, sse, compare and fit."
    )
