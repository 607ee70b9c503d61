"""`convert`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from aggdesign.api.studies import FilePath
from aggdesign.core.errors import InputError
from aggdesign.core.results import Result, Table
from aggdesign.core.text.files import write_new
from aggdesign.core.text.ledger import note_input
from aggdesign.files.csv_writer import csv_text
from aggdesign.files.study_file import folder_of, parse_study
from aggdesign.files.study_writer import text_of_study
from aggdesign.formats.nonmem.control_stream import read_run
from aggdesign.study import Study


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Conversion(Result):
    """A NONMEM model as a `study`, with the `text` of its file and the `data` as NONMEM selects them."""

    command: ClassVar[str] = "convert"

    study: Study
    text: str
    data: Any
    method: str
    ofv: float | None
    """NONMEM's, where there is an .ext file."""
    out: str | None

    def conclusion(self) -> str:
        values = (
            "initial values"
            if self.ofv is None
            else f"final estimates, at which NONMEM's objective is {self.ofv:.3f}"
        )
        return (
            f"The study{f' in {self.out}' if self.out else ''} has the run's {values}. The matching "
            f"method is {self.method}."
        )

    def as_text(self) -> str | None:
        return None if self.out else self.text.rstrip()

    def tables(self) -> Sequence[Table]:
        return [Table("parameters", "Values", ("parameter", "value"), list(self.study.model.values.items()))]

    def fields(self) -> Mapping[str, Any]:
        parameters = {name: {"value": value} for name, value in self.study.model.values.items()}
        return {
            "method": self.method,
            "ofv": self.ofv,
            "parameters": parameters,
            "study": self.text,
            "out": self.out,
        }


def convert(run: FilePath, out: FilePath | None = None, data_out: FilePath | None = None) -> Conversion:
    """A study from a NONMEM control stream, with the final estimates of its .ext file if it has one.

    `data_out` is a file for the data set, with the names of $INPUT and without the records that $DATA
    ignores.
    """
    try:
        found = read_run(Path(run))
        for path in (found.data_path, Path(run).with_suffix(".ext")):  # Pharmpy has read these.
            if path is not None:
                note_input(path)
        from aggdesign.formats.nonmem.translate import Translation

        translation = Translation(found)
        study = Study(**translation.keys())
    except InputError as error:
        raise error.at(file=str(run)) from None
    text = (
        f"# Converted from {Path(run).name!r}. Its estimation method is {found.method} here.\n"
        + text_of_study(study)
        + _example_arm(study, found.dosed)
    )
    notes = list(translation.notes)
    if found.ofv is None and Path(run).with_suffix(".ext").exists():
        notes.append("The .ext file has no final estimates, so the initial values are used.")
    if found.data is not None and found.data_path is not None and not found.filters_data:
        with open(found.data_path, encoding="utf-8-sig", errors="replace") as file:
            header = file.readline(100_000).lstrip("#@").replace(",", " ").replace('"', "").upper().split()
        if header != [name.upper() for name in found.columns]:
            notes.append(
                "The data file's header differs from $INPUT. Fit the data set that --data-out writes."
            )
    if data_out is not None and found.data is None:
        raise InputError(
            "The data set of $DATA was not found", "Put it where the control stream says", file=str(run)
        )
    if out is not None:
        write_new(out, text)
    if data_out is not None:
        write_new(data_out, csv_text(list(found.data), found.data.itertuples(index=False)))
    study = parse_study(text, str(out or ""), folder_of(out) if out else "")
    return Conversion(
        study=study,
        text=text,
        data=found.data,
        method=found.method,
        ofv=found.ofv,
        out=None if out is None else str(out),
        warnings=(*notes, *study.warnings),
    )


def _example_arm(study: Study, dosed: list[str]) -> str:
    lines = [
        "To plan a study, fill in an arm:",
        "[[arms]]",
        "subjects = 30",
        *(f'doses = [{{ amount = 100, to = "{state}" }}]' for state in dosed[:1]),
    ]
    lines += [f"samples.{name} = [1, 4, 12, 24]" for name in study.model.outputs]
    lines += [f"covariates.{name} = 1" for name in study.model.covariate_names]
    return "\n" + "".join(f"# {line}\n" for line in lines)
