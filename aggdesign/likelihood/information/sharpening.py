"""A check of an arm's strata on the design itself.

Strata are chosen without regard to the samples. But a very late sample, or one near a limit of
quantification, is informative only in a narrow band of subjects, which the usual strata may follow poorly.
"""

from collections.abc import Callable

import numpy as np

from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.likelihood.method import Information
from aggdesign.population.covariates.rule import FINE, SHARPER, Detail
from aggdesign.population.draws import rule_for
from aggdesign.population.population import Population
from aggdesign.study import Arm

# Differences between two rules' information, relative to its diagonal. A standard error moves half as much.
_AGREEMENT = 0.006
_WARNING_LEVEL = 0.04
_MOST_RULE_ERROR = 0.005
"""A sharper rule with a larger error of its own has run out of strata, and is no better."""


def sharpened(
    usual: Information, population: Population, arm: Arm, by_detail: Callable[[Detail], list[Information]]
) -> Information:
    """The arm's information from ever sharper strata, until two agree. It has a warning if none do.

    Args:
        usual: The information by the `FINE` rule.
        population: The model.
        arm: The design.
        by_detail: Gives the information by another rule, in a list of one.
    """
    if not rule_for(population.nominal, arm, FINE).error:
        return usual
    best = usual
    for detail in SHARPER:
        (sharper,) = by_detail(detail)
        scales = np.sqrt(positive_diagonal(best.matrix))
        differences = np.abs(sharper.matrix - best.matrix) / np.outer(scales, scales)
        if differences.max() < _AGREEMENT:
            return best
        if rule_for(population.nominal, arm, detail).error > _MOST_RULE_ERROR:
            break
        best = best._replace(matrix=sharper.matrix)
    if differences.max() < _WARNING_LEVEL:
        return best
    worst = differences.diagonal().argmax()
    name = population.names[worst]
    text = (
        f"In {arm.name or 'an arm'}, the information about {name} comes from a narrow part of the "
        f"population. Its mean over the covariates may be off by {differences.max():.0%}."
    )
    return best._replace(warnings=(*best.warnings, WarningText(WarningKind.APPROXIMATION, text, [name])))
