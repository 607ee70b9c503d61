"""An arm's subjects as the rows of a data file."""

from pydantic import Field

from aggdesign.study.base import Frozen
from aggdesign.study.language.evaluation import ExpressionText
from aggdesign.study.paths import NamedFile


class PopulationFile(Frozen):
    """A table of people, whose rows are equally likely subjects and whose columns are covariates."""

    file: NamedFile = Field(description="A data file with a row for each person.")
    where: ExpressionText | None = Field(None, description='The rows to keep, such as "AGE >= 60".')
