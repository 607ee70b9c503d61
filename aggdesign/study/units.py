"""The unit of a name, as a label for tables and plots. Nothing is converted."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from aggdesign.core.errors import did_you_mean
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.study.language.parser import NAME

if TYPE_CHECKING:
    from aggdesign.study.study import Study

_TIMES = ("t", "time")
_OUTERMOST = re.compile(rf"\s*(?:(?P<function>\w+)\s*\(\s*(?P<curve>{NAME})\s*,[^()]*\)|(?P<name>{NAME}))\s*")


def unit_of(study: "Study", name: str) -> str:
    """From the study's `units`, or else inferred where that is certain. Empty if it is not known.

    Args:
        study: Any study.
        name: "dose", or a parameter as in results, an output, a covariate or a derived quantity.
    """
    if name in study.units:
        return study.units[name]
    if name == study.model.independent:
        return study.time_unit if name in _TIMES else ""
    if name not in study.derived:
        return ""
    entry = study.derived[name]
    found = _OUTERMOST.fullmatch(entry if isinstance(entry, str) else entry.of)
    if not found:
        return ""
    if found["name"]:
        return study.units.get(found["name"], "")
    along = unit_of(study, study.model.independent)
    height = study.units.get(found["curve"], "")
    if found["function"] in ("tmax", "time_above"):
        return along
    if found["function"] == "auc":
        return f"{along}·{height}" if along and height else ""
    return height if found["function"] in ("cmax", "cmin", "at") else ""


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
    names = ["dose", *model.values, *model.covariate_names, *study.derived]
    names += [statement.name for statement in model.system.statements]
    if model.independent not in _TIMES:
        names.append(model.independent)
    for arm in study.arms:
        names += [*arm.covariates, *arm.dose_covariates, *arm.joint_covariates.drawn]
    return names
