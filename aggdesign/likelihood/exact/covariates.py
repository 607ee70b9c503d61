"""Strata that follow an arm's covariates closely enough for its design.

Strata are chosen without regard to the samples, but a steep response is informative only in a narrow band of
subjects. The approximation of `large_sample.py` is cheap enough to try several sets of them.
"""

from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.exact.large_sample import large_sample_information
from aggdesign.likelihood.exact.parts import split
from aggdesign.likelihood.exact.rule import relative_size
from aggdesign.likelihood.exact.subjects import Subjects
from aggdesign.likelihood.method import InformationRequest
from aggdesign.population.covariates.rule import USUAL, Detail
from aggdesign.population.draws import rule_for, strata
from aggdesign.study import Arm

_SHARPER = (
    Detail(USUAL.exact_up_to, tolerance=1e-4, most=96, length=0.25, sharpness=1),
    Detail(USUAL.exact_up_to, tolerance=1e-5, most=200, length=0.1, sharpness=2),
)
_AGREEMENT = 5e-3  # in the information, relative to itself
_MOST_RULE_ERROR = 5e-3  # A sharper rule with a larger error of its own has run out of strata.
_MARGIN = 2.0  # on a change, as the sharper strata have an error too


def strata_for(request: InformationRequest, arm: Arm) -> tuple[Detail, Floats | None]:
    """How closely to follow the arm's subjects, and the error of that. It is None if all are taken."""
    model = request.population.nominal
    detail = USUAL
    if len(strata(model, arm, detail)) == 1:
        return detail, None
    if rule_for(model, arm, detail).subjects == rule_for(model, arm, _SHARPER[0]).subjects:
        return detail, None
    matrix = _approximate(request, arm, detail)
    for sharper in _SHARPER:
        change = _approximate(request, arm, sharper) - matrix
        if relative_size(change, matrix) <= _AGREEMENT:
            break
        if rule_for(model, arm, sharper).error > _MOST_RULE_ERROR:
            break
        detail = sharper
        matrix = matrix + change
    return detail, _MARGIN * np.nan_to_num(change)


def _approximate(request: InformationRequest, arm: Arm, detail: Detail) -> Floats:
    rough = request._replace(integration=replace(request.integration, effort="rough"))
    total = np.zeros((len(request.theta),) * 2)
    for share, stratum in strata(request.population.nominal, arm, detail):
        subjects = Subjects(rough, stratum.schedule)
        closed, parts = split(subjects, range(len(subjects.items)))
        total += share * sum(map(large_sample_information, parts), closed)
    return total
