"""The unit of a name, as a label for tables and plots. Nothing is converted."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

from aggdesign.core.errors import did_you_mean
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.study.covariate_uses import derived_covariates
from aggdesign.study.language.equations import Equations
from aggdesign.study.language.evaluation import names_used
from aggdesign.study.language.expressions import Name, Number
from aggdesign.study.model.derived_terms import Arithmetic, CurveFeature, ModelValue, SubjectMean, Term
from aggdesign.study.model.dimensions import (
    Unit,
    implied_units,
    parsed_unit,
    unit_in,
    unit_label,
    unit_product,
    unnamed_unit,
)
from aggdesign.study.settings.derived_names import derived_terms

if TYPE_CHECKING:
    from aggdesign.study.study import Study

_TIMES = ("t", "time")
_LEAST_BIOAVAILABILITY = 0.05
"""An f() below this or above 1 may be there to convert the dose's unit."""


def unit_of(study: "Study", name: str) -> str:
    """From the study's `units`, or else inferred where that is certain. Empty if it is not known.

    A share of subjects has none. Nothing is inferred for the model of a study that gives no units at all.

    Args:
        study: Any study.
        name: "dose", or a parameter as in results, an output, a covariate or a derived quantity.
    """
    if name in study.units:
        return study.units[name]
    if name in study.derived:
        return _derived_unit(study, name)
    if name == study.model.independent:
        return study.time_unit if name in _TIMES else ""
    if not study.units:
        return ""
    kind, _, output = name.partition(".")
    if kind == "add_var" and output in study.model.outputs:
        unit = "" if study.model.outputs[output].transform else unit_of(study, output)
        return unit and f"({unit})²"
    return unit_label(_model_units(study).get(name))


def with_unit(study: "Study", name: str) -> str:
    """A label such as "CL (L/h)", or the name alone."""
    unit = unit_of(study, name)
    return f"{name} ({unit})" if unit else name


def unit_warnings(study: "Study") -> Iterator[WarningText]:
    """One for each key of `units` that names nothing in the study."""
    if not study.units:
        return
    known = _names_in(study)
    for name in study.units:
        in_generator = study.generator is not None and study.generator.uses_covariate(name)
        if name in _TIMES and name not in known:
            text = f"units.{name}: this labels nothing. The unit of all times is time_unit."
        elif name not in known and not in_generator:
            text = f"units.{name}: nothing in the study has this name. {did_you_mean(name, known)}"
        else:
            continue
        yield WarningText(WarningKind.SUSPECT_INPUT, text.rstrip())


def _names_in(study: "Study") -> list[str]:
    model = study.model
    names = ["dose", *model.values, *model.covariate_names]
    names += [*study.derived, *study.optimize.derived, *derived_covariates(study)]
    names += [statement.name for statement in model.system.statements]
    if model.independent not in _TIMES:
        names.append(model.independent)
    for arm in study.arms:
        names += [*arm.joint_covariates.order, *arm.dose_covariates]
        names += names_used(arm.population.where) if arm.population else ()
    return names


def _model_units(study: "Study") -> Mapping[str, Unit]:
    """Those of the model's names, as far as they follow from the study's."""
    model = study.model
    independent = model.independent
    given = {name: parsed_unit(label) for name, label in study.units.items() if label and name != "dose"}
    dose = parsed_unit(study.units["dose"]) if study.units.get("dose") else unnamed_unit("dose")
    if independent in _TIMES:
        given[independent] = parsed_unit(study.time_unit)
    elif independent == "dose":
        given[independent] = dose
    else:
        given.setdefault(independent, unnamed_unit(independent))
    for name, parameter in model.parameters.items():
        if parameter.link == "logit":
            given.setdefault(name, parsed_unit("1"))
    for state in sorted({dose.to for arm in study.arms for dose in arm.doses}):
        given.setdefault(state, dose if _keeps_dose_unit(study, state) else unnamed_unit(state))
    return _implied(model.system, tuple(given.items()), tuple(model.outputs))


@lru_cache(maxsize=16)
def _implied(
    system: Equations, given: tuple[tuple[str, Unit], ...], outputs: tuple[str, ...]
) -> Mapping[str, Unit]:
    return implied_units(system, dict(given), outputs)


def _keeps_dose_unit(study: "Study", state: str) -> bool:
    """Whether a dosed state has no f(), or one that is plainly a fraction."""
    statement = study.model.system.of_kind("f").get(state)
    match statement and statement.expression:
        case None:
            return True
        case Number(value):
            return _LEAST_BIOAVAILABILITY <= value <= 1
        case Name(name) if name in study.model.parameters:
            return _LEAST_BIOAVAILABILITY <= study.model.parameters[name].value <= 1
    return False


def _derived_unit(study: "Study", name: str) -> str:
    """One function of a curve has its curve's label as that was typed. Others are worked out."""
    terms = derived_terms(study)
    along = unit_of(study, study.model.independent)
    match terms[name]:
        case ModelValue(Name(other)) | SubjectMean(ModelValue(Name(other))) if other in study.units:
            return study.units[other]
        case CurveFeature(function, Name(curve)) | SubjectMean(CurveFeature(function, Name(curve))) if (
            function not in ("tmax", "time_above") and study.units.get(curve)
        ):
            height = study.units[curve]
            if function != "auc":
                return height
            return along and (f"{along}·({height})" if height[0].isdigit() else f"{along}·{height}")
    known: dict[Term, Unit | None] = {
        terms[other]: parsed_unit(label) for other, label in study.units.items() if label and other in terms
    }
    return unit_label(_of_term(terms[name], _model_units(study), study.model.independent, known))


def _of_term(
    term: Term, units: Mapping[str, Unit], independent: str, known: dict[Term, Unit | None]
) -> Unit | None:
    """`known` keeps the terms that are done, since quantities share them."""
    if term in known:
        return known[term]
    unit = None
    match term:
        case SubjectMean(inner):
            unit = _of_term(inner, units, independent, known)
        case ModelValue(expression) | CurveFeature("cmax" | "cmin" | "at", expression):
            unit = unit_in(expression, units)
        case CurveFeature("auc", curve):
            unit = unit_product(unit_in(curve, units), units[independent])
        case CurveFeature():
            unit = units[independent]
        case Arithmetic(expression, inputs):
            of_inputs = {key: _of_term(part, units, independent, known) for key, part in inputs.items()}
            unit = unit_in(expression, of_inputs)
    known[term] = unit
    return unit
