"""Plain names for outputs, covariates, parameters and derived quantities, where their meaning is certain.

Anything else keeps the name that its user gave it.
"""

import math
import re
from typing import NamedTuple

from aggdesign.estimate.wording import listed
from aggdesign.report.clinic.figures import measured, moment, typed
from aggdesign.report.clinic.ranges import is_share, number_of, of_one_subject
from aggdesign.study import Study
from aggdesign.study.clinic.clock import Clock, has_clock
from aggdesign.study.language.expressions import Call, Name, Number
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import influences
from aggdesign.study.model.derived import Derived
from aggdesign.study.model.derived_terms import (
    Arithmetic,
    CurveFeature,
    ModelValue,
    SubjectMean,
    Term,
    terms_in,
)
from aggdesign.study.model.library import entries_named
from aggdesign.study.settings.derived_names import as_table
from aggdesign.study.settings.protocol import DAY
from aggdesign.study.units import unit_of

_CONCENTRATION_UNIT = re.compile(r"(?:(?:mc|[kmµμunpf])?(?:g|mol)/[dmµμu]?[lL]|[mµμunpf]?M)")
_CONCENTRATION = "concentration"
_CURVE_MEANINGS = {
    "auc": ("area under the curve", "area under the curve of {curve}"),
    "cmax": ("peak concentration", "peak of {curve}"),
    "cmin": ("lowest concentration", "lowest value of {curve}"),
    "tmax": ("time of peak concentration", "{along} of the peak of {curve}"),
    "at": ("concentration", "value of {curve}"),
    "time_above": ("time above {level}", "{along} with {curve} above {level}"),
}
"""For each function of a curve: where that is the model's only concentration, and where it is another."""
_CUSTOMARY = {
    "CL": "clearance",
    "V": "volume of distribution",
    "VC": "central volume",
    "VP": "peripheral volume",
    "KA": "absorption rate constant",
}
"""Names that mean one thing throughout pharmacokinetics. V2, for one, does not."""
_CUSTOMARY_COVARIATES = {
    "AGE": "age",
    "SEX": "sex",
    "WT": "body weight",
    "HT": "height",
    "BMI": "body mass index",
    "BSA": "body surface area",
    "CRCL": "creatinine clearance",
}


class PlainName(NamedTuple):
    """What a quantity is called on the first page.

    Attributes:
        name: The user's own.
        meaning: In lower case, as in "peak concentration". Empty where it is not certain.
        detail: Which times and subjects it is about, as in "0 to 12 h". It may be empty.
    """

    name: str
    meaning: str = ""
    detail: str = ""

    @property
    def in_sentence(self) -> str:
        """As in "peak concentration (Cmax)"."""
        return f"{self.meaning} ({self.name})" if self.meaning else self.name

    @property
    def label(self) -> str:
        """The same with its detail, to begin a row. A user's name keeps its case."""
        head = capitalised(self.in_sentence) if self.meaning else self.name
        return f"{head}: {self.detail}" if self.detail else head


def capitalised(text: str) -> str:
    """With a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]


def output_name(study: Study, output: str) -> str:
    """The word "concentration" for a model's only one, or else the output's own name."""
    concentrations = [name for name in {*study.model.outputs, output} if _is_concentration(study, name)]
    return _CONCENTRATION if concentrations == [output] else output


def covariate_name(name: str, begins_sentence: bool = False) -> str:
    """As in "body weight" for WT. A name that is not customary stays as it is, in its own case."""
    meaning = _CUSTOMARY_COVARIATES.get(name.upper())
    if meaning is None:
        return name
    return capitalised(meaning) if begins_sentence else meaning


def parameter_name(study: Study, name: str) -> PlainName:
    """A library model says what its parameters mean. So do customary names, in a model of a concentration."""
    library = study.model.library
    for entry in entries_named(library) if library else ():
        if name in entry.parameters:
            _, meaning = entry.parameters[name]
            return PlainName(name, meaning.partition(";")[0])
    if not any(_is_concentration(study, output) for output in study.model.outputs):
        return PlainName(name)
    return PlainName(name, _CUSTOMARY.get(name.upper().removeprefix("TV"), ""))


def derived_name(study: Study, name: str, term: Term) -> PlainName:
    """A quantity that is one function of a curve is named for it, with its times. `term` is its own."""
    entry = as_table(study.derived[name])
    meaning = times = ""
    match of_one_subject(term):
        case _ if is_share(study, term):
            meaning = "share of subjects"
            times = f"with {entry.of.strip()}" if entry.over else ""
        case ModelValue(Name(other)) if other != name:
            meaning = parameter_name(study, other).meaning
            times = "" if meaning else other
        case CurveFeature("at", Name(curve)) as feature:
            meaning = f"{_curve_meaning(study, feature, curve)} {_times(study, feature)}".rstrip()
        case CurveFeature(curve=Name(curve)) as feature:
            meaning = _curve_meaning(study, feature, curve)
            times = _times(study, feature)
    return PlainName(name, meaning, ", ".join(filter(None, (times, *_whose(study, entry, term)))))


def _curve_meaning(study: Study, feature: CurveFeature, curve: str) -> str:
    of_concentration, of_other = _CURVE_MEANINGS[feature.function]
    level = ""
    match feature.arguments[0]:
        case Arithmetic(Number(value)):
            level = measured(typed(value), unit_of(study, curve))
        case ModelValue(Name(other)):
            level = other
    is_the_concentration = has_clock(study) and output_name(study, curve) == _CONCENTRATION
    meaning = of_concentration if is_the_concentration else of_other
    along = "time" if has_clock(study) else study.model.independent
    return meaning.format(curve=curve, along=along, level=level or "its threshold")


def _times(study: Study, feature: CurveFeature) -> str:
    """As in "0 to 12 h". Empty where they are not plain numbers."""
    unit = _along(study)
    match [number_of(term) for term in feature.arguments[-2:]]:
        case [float(time)]:
            return f"at {measured(typed(time), unit)}{_day(study, time, 'on')}"
        case [float(start), math.inf]:
            return f"from {measured(typed(start), unit)}{_day(study, start, 'on')} to infinity"
        case [float(start), float(end)] if _is_late(study, start) and feature.function != "tmax":
            clock = Clock.of(study)
            return f"over {clock.length_text(end - start)} from {moment(clock, start)}"
        case [float(start), float(end)]:
            return f"{typed(start)} to {measured(typed(end), unit)}{_day(study, start, 'starting on')}"
    return ""


def _along(study: Study) -> str:
    return unit_of(study, study.model.independent)


def _is_late(study: Study, time: float) -> bool:
    """Whether a count of hours no longer tells the day at a glance."""
    return has_clock(study) and time * Clock.of(study).unit >= 2 * DAY


def _day(study: Study, time: float, preposition: str) -> str:
    return f" {preposition} {Clock.of(study).day_text(time)}" if _is_late(study, time) else ""


def _whose(study: Study, entry: Derived, term: Term) -> list[str]:
    parts = []
    if isinstance(term, SubjectMean) and not is_share(study, term):
        parts.append("mean over subjects")
    arms = _arms_behind(study, term)
    if len(study.arms) > 1 and len(arms) == 1:
        parts.append(f"in {study.arm_names[arms.pop()]}")
    if entry.covariates:
        given = [
            f"{covariate_name(key)} {measured(typed(value), unit_of(study, key))}"
            for key, value in entry.covariates.items()
        ]
        parts.append(f"at {listed(given)}")
    return parts


def _arms_behind(study: Study, term: Term) -> set[int]:
    """The arms whose doses or covariates a quantity takes."""
    system = study.model.system
    arms = set()
    for part in terms_in(term):
        if isinstance(part, CurveFeature):
            arms.add(part.setting.arm)
        elif isinstance(part, ModelValue):
            not_the_arms = {
                *study.model.parameters,
                *system.of_kind("define"),
                *dict(part.setting.covariates),
            }
            if influences(system, names_in(part.expression)) - not_the_arms:
                arms.add(part.setting.arm)
    return arms


def _is_concentration(study: Study, name: str) -> bool:
    """By its unit; or without one, by being an amount of drug over a volume, as in `central / V`."""
    if name in study.model.outputs and not study.model.outputs[name].form.is_continuous:
        return False
    if name in study.units:
        return bool(_CONCENTRATION_UNIT.fullmatch(study.units[name].strip()))
    system = study.model.system
    statement = system.of_kind("define").get(name)
    match statement and statement.expression:
        case Call("/", (Name(amount) | Call("*", (Number(), Name(amount))), Name(volume))):
            is_drug = amount in system.states and amount not in system.of_kind("initial")
            return is_drug and bool(re.fullmatch(r"V(?:[0-9]|[CcDdMm]|SS|ss)?", volume))
    return False
