"""A result as one self-contained HTML page, or as a fragment for a notebook. All text is escaped."""

import base64
import io
import re
from collections.abc import Iterator
from functools import cache
from os import PathLike
from typing import NamedTuple

import jinja2

from aggdesign.core.progress import printable
from aggdesign.core.results import Result
from aggdesign.core.text.files import write_text
from aggdesign.files.study_writer import text_of_study
from aggdesign.report import plots
from aggdesign.report.clinic.summary import clinical_summary
from aggdesign.report.tables import numeric_columns, text_of
from aggdesign.version import __version__

_DPI = 140
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class _EmbeddedFigure(NamedTuple):
    caption: str
    data: str
    """A PNG, in base 64."""


def fragment(result: Result) -> str:
    """The conclusion, the main tables, the warnings and the notes, without plots or styles."""
    return _templates().get_template("summary.html").render(result=result)


def render(result: Result, path: str | PathLike[str] | None = None) -> str:
    """The whole report, with every plot and the text of each study. It is also written to any `path`.

    That of a design begins with a page for the clinical team.
    """
    studies = [(label, text_of_study(study)) for label, study in result.studies().items()]
    template = _templates().get_template("page.html")
    page = template.render(
        result=result,
        clinic=clinical_summary(result),
        figures=list(_figures(result)),
        studies=studies,
        version=__version__,
    )
    if path is not None:
        write_text(path, page)
    return page


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("aggdesign.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(cell=text_of, numeric=numeric_columns, printable=_without_controls)
    return templates


def _without_controls(text: str) -> str:
    """With control characters spelled out. One in a name could turn round the digits of a dose after it."""
    return _CONTROLS.sub(lambda control: printable(control[0]), text)


def _figures(result: Result) -> Iterator[_EmbeddedFigure]:
    for draw in plots.plots_of(result).values():
        figure = draw(result)
        if figure is None:
            continue
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=_DPI)
        yield _EmbeddedFigure(caption=draw.__doc__ or "", data=base64.b64encode(image.getvalue()).decode())
