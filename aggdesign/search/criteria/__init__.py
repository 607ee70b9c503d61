"""The criteria that judge an information matrix: one file each, and one line here."""

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.population.population import Population
from aggdesign.search.criteria.a import A
from aggdesign.search.criteria.base import Criterion
from aggdesign.search.criteria.d import D
from aggdesign.search.criteria.ds import Ds
from aggdesign.search.criteria.ed import ED
from aggdesign.search.criteria.rmse import RMSE
from aggdesign.study import Study

CRITERIA: dict[str, type[Criterion]] = {"D": D, "Ds": Ds, "A": A, "ED": ED, "rmse": RMSE}


def criterion_name(typed: str) -> str:
    """The criterion's own spelling, whatever the case it was typed in."""
    for name in CRITERIA:
        if name.casefold() == typed.strip().casefold():
            return name
    raise InputError(
        f"There is no criterion '{typed}'", f"Choose from: {', '.join(CRITERIA)}", "optimize.criterion"
    )


def criterion_for(name: str, study: Study, population: Population, theta: Floats) -> Criterion:
    return CRITERIA[name](study, population, theta)
