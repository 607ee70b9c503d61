"""`convert`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from aggdesign.api.studies import FilePath
from aggdesign.core.errors import InputError
from aggdesign.core.results import Result, Table
from aggdesign.core.text.files import write_new
from aggdesign.core.text.ledger import note_input
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.files.csv_writer import csv_text
from aggdesign.files.study_file import folder_of, parse_study
from aggdesign.files.study_writer import text_of_study
from aggdesign.formats.nonmem.control_stream import Run, read_run
from aggdesign.study import Study

_LONGEST_HEADER = 100_000
"""In characters."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Conversion(Result):
    """A NONMEM model as a study.

    Attributes:
        study: The model, without arms.
        text: The text of its study file.
        data: The data set as NONMEM selects and names it, as a DataFrame. None if it was not found.
        method: The method that matches the run's estimation method.
        ofv: NONMEM's objective, where there is an .ext file with final estimates.
        out: The study file, if one was asked for.
    """

    command: ClassVar[str] = "convert"

    study: Study
    text: str
    data: Any
    method: str
    ofv: float | None
    out: str | None

    def conclusion(self) -> str:
        """Which of the run's values the study has, and which method to fit it by."""
        study = f"The study in {self.out}" if self.out else "The study"
        if self.ofv is None:
            values = "initial values"
        else:
            values = f"final estimates, at which NONMEM's objective is {self.ofv:.3f}"
        return f"{study} has the run's {values}. The matching method is {self.method}."

    def as_text(self) -> str | None:
        """The study file itself, unless it was saved, so that it can be piped to a file."""
        return None if self.out else self.text.rstrip()

    def tables(self) -> Sequence[Table]:
        """The model's values."""
        return [Table("parameters", "Values", ("parameter", "value"), list(self.study.model.values.items()))]

    def fields(self) -> Mapping[str, Any]:
        """With the text of the study file under `study`."""
        parameters = {name: {"value": value} for name, value in self.study.model.values.items()}
        return {
            "method": self.method,
            "ofv": self.ofv,
            "parameters": parameters,
            "study": self.text,
            "out": self.out,
        }


def convert(run: FilePath, out: FilePath | None = None, data_out: FilePath | None = None) -> Conversion:
    """A study from a NONMEM control stream.

    The study has the final estimates of the run's .ext file if there is one, and else its initial values.
    Converting needs Pharmpy: install `aggdesign[nonmem]`.

    Args:
        run: The path of the control stream.
        out: A new file for the study. Default: none.
        data_out: A new CSV file for the data set, with the names of $INPUT and without the records that $DATA
            ignores. Default: none.

    Returns:
        The `study`, the `text` of its file, the `data`, and the `method` that matches the run's.

    Raises:
        InputError: The control stream cannot be read or translated, Pharmpy is not installed, an output
            exists already, or `data_out` is given and the data set is not found.

    Examples:
        >>> from pathlib import Path
        >>> import aggdesign as ad
        >>> trial = ad.simulate("examples/warfarin.toml", out="trial.csv")
        >>> _ = Path("run1.mod").write_text('''$PROBLEM Warfarin
        ... $INPUT ID TIME DV AMT EVID MDV CMT ARM
        ... $DATA trial.csv IGNORE=@
        ... $SUBROUTINES ADVAN2 TRANS2
        ... $PK
        ... CL = THETA(1) * EXP(ETA(1))
        ... V = THETA(2)
        ... KA = THETA(3)
        ... S2 = V
        ... $ERROR
        ... Y = F + F * EPS(1)
        ... $THETA (0, 0.15) (0, 8) (0, 1)
        ... $OMEGA 0.07
        ... $SIGMA 0.01
        ... $ESTIMATION METHOD=1 INTER
        ... ''')
        >>> print(ad.convert("run1.mod", out="run1.toml").conclusion())
        The study in run1.toml has the run's initial values. The matching method is focei.
    """
    control_stream = Path(run)
    try:
        nonmem_run = read_run(control_stream)
        for path in (nonmem_run.data_path, control_stream.with_suffix(".ext")):  # Pharmpy has read these.
            if path is not None:
                note_input(path)
        study, translation_warnings = _translated(nonmem_run)
    except InputError as error:
        raise error.at(file=str(run)) from None
    heading = f"# Converted from {control_stream.name!r}.\n"
    text = heading + text_of_study(study) + _example_arm(study, nonmem_run.dosed)
    file_warnings = tuple(_file_warnings(nonmem_run, control_stream))
    data = nonmem_run.data
    if data_out is not None and data is None:
        raise InputError(
            "The data set of $DATA was not found", "Put it where the control stream says", file=str(run)
        )
    if out is not None:
        write_new(out, text)
    if data_out is not None:
        write_new(data_out, csv_text(list(data), data.itertuples(index=False)))
    # The result's study is the one that its text gives, so that saving it keeps the comments.
    study = parse_study(text, str(out or ""), folder_of(out) if out else "")
    return Conversion(
        study=study,
        text=text,
        data=data,
        method=nonmem_run.method,
        ofv=nonmem_run.ofv,
        out=None if out is None else str(out),
        warnings=(*translation_warnings, *file_warnings, *study.warnings),
    )


def _translated(run: Run) -> tuple[Study, Warnings]:
    # It needs SymPy, which comes with Pharmpy, and `read_run` has said so if that is missing.
    from aggdesign.formats.nonmem.translate import Translation

    translation = Translation(run)
    study = Study(**translation.keys(), analysis={"method": run.method})
    return study, tuple(translation.warnings)


def _file_warnings(run: Run, control_stream: Path) -> Iterator[WarningText]:
    """About the files beside the control stream."""
    if run.ofv is None and control_stream.with_suffix(".ext").exists():
        text = "The .ext file has no final estimates, so the initial values are used."
        yield WarningText(WarningKind.CONVERSION, text)
    if run.data is None or run.data_path is None or run.filters_data:
        return
    if _header_of(run.data_path) != [name.upper() for name in run.columns]:
        text = "The data file's header differs from $INPUT. Fit the data set that --data-out writes."
        yield WarningText(WarningKind.CONVERSION, text)


def _header_of(data_path: Path) -> list[str]:
    """The words of a data file's first line, in capitals."""
    with open(data_path, encoding="utf-8-sig", errors="replace") as file:
        line = file.readline(_LONGEST_HEADER)
    names = line.lstrip("#@").replace(",", " ").replace('"', "")
    return names.upper().split()


def _example_arm(study: Study, dosed_states: list[str]) -> str:
    """An arm that suits the model, as comments for the end of its file."""
    lines = ["To plan a study, fill in an arm:", "[[arms]]", "subjects = 30"]
    if dosed_states:
        lines.append(f'doses = [{{ amount = 100, to = "{dosed_states[0]}" }}]')
    lines += [f"samples.{name} = [1, 4, 12, 24]" for name in study.model.outputs]
    lines += [f"covariates.{name} = 1" for name in study.model.covariate_names]
    return "\n" + "".join(f"# {line}\n" for line in lines)
