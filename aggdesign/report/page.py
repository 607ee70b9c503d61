"""A result as one self-contained HTML page, or as a fragment for a notebook. All text is escaped."""

import base64
import io
from collections.abc import Iterator
from functools import cache
from os import PathLike
from typing import Any

import jinja2

from aggdesign.core.results import Result
from aggdesign.core.text.files import write_text
from aggdesign.files.study_writer import text_of_study
from aggdesign.report import plots
from aggdesign.report.tables import numeric_columns, text_of
from aggdesign.version import __version__


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("aggdesign.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(cell=text_of, numeric=numeric_columns)
    return templates


def fragment(result: Result) -> str:
    return _templates().get_template("summary.html").render(result=result)


def render(result: Result, path: str | PathLike[str] | None = None) -> str:
    studies = [(label, study, text_of_study(study)) for label, study in result.studies().items()]
    page = (
        _templates()
        .get_template("page.html")
        .render(result=result, figures=list(_figures(result)), studies=studies, version=__version__)
    )
    if path is not None:
        write_text(path, page)
    return page


def _figures(result: Result) -> Iterator[dict[str, Any]]:
    for draw in plots.plots_of(result).values():
        if (figure := draw(result)) is not None:
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=140)
            yield {"caption": draw.__doc__ or "", "data": base64.b64encode(image.getvalue()).decode()}
