"""The RMSE under drawn generators by a method that is too costly to search with.

The search's first-order stand-in has biases of its own, which can be many times those of the trial's method.
So that method itself chooses among the optima and gives the figures, on fewer draws and from one start each.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_near
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.estimate.covariance import is_definite, sandwich
from aggdesign.likelihood.method import Method
from aggdesign.search.criteria.rmse import RMSE
from aggdesign.search.design import Design
from aggdesign.search.one_step import on_stored_subjects, refit_integration
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.uncertain.draws import Drawn, DrawnGenerators, Purpose


def rmse_scores(
    generators: DrawnGenerators,
    purpose: Purpose,
    designs: Sequence[Design],
    jobs: int | None,
    scheduler: str | None,
) -> Floats:
    """Scores by `rmse` on one set of draws, (designs, draws). They are -inf wherever a fit fails."""
    method = generators.own_method
    stated = generators.stated
    start = _fit(method, stated, stated.rich_design, stated.scorer(RMSE.name).population.theta).theta
    by_draw = generators.each(purpose, partial(_of_draw, method, designs, start), jobs, scheduler)
    return np.array([scores or [-math.inf] * len(designs) for scores in by_draw]).T


def _of_draw(method: Method, designs: Sequence[Design], start: Floats, drawn: Drawn) -> list[float]:
    rich_fit = _fit(method, drawn, drawn.rich_design, start).minimum
    scorer = drawn._replace(rich_fit=rich_fit).scorer(RMSE.name)
    scores = [-math.inf] * len(designs)
    for index, design in enumerate(designs if rich_fit.converged else ()):
        with suppress(AggdesignError, np.linalg.LinAlgError):
            scores[index] = _score(scorer, design, _fit(method, drawn, design, rich_fit.theta))
    return scores


def _fit(method: Method, drawn: Drawn, design: Design, start: Floats) -> PseudoTrueFit:
    problem = drawn.problem
    arms = tuple(problem.arm_of(group).unchecked(subjects=round(group.subjects)) for group in design)
    study = on_stored_subjects(problem.study.unchecked(arms=arms), drawn.source)
    return pseudo_true_near(study, method, refit_integration(problem), start)


def _score(scorer: RefitScorer, design: Design, fit: PseudoTrueFit) -> float:
    """From the fit's bias, and the variances that its Hessian gives."""
    free = fit.free
    if not fit.minimum.converged or not free[: fit.population.typical].all():
        return -math.inf
    if scorer.is_unidentified(design):
        return -math.inf
    curvature = fit.hessian
    if not is_definite(curvature[np.ix_(free, free)]):  # Small jumps in the objective can spoil it.
        curvature = fit.weight * fit.minimum.curvature
    score = scorer.score_by_errors(design, fit.theta, sandwich(curvature, 2 * curvature, free))
    return score if math.isfinite(score) else -math.inf
