"""The searches for one scenario's optimum, and for the best mean or least efficiency over several.

The least efficiency has a ridge wherever two scenarios tie, and its optimum usually lies on one. Moves of one
variable at a time stall there. So the search climbs smooth blends, each sharper than the one before.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from aggdesign.search.algorithms.mixtures import split_optima
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.splitting import EfficiencyBound, reallocated, split
from aggdesign.search.design import Design, Scored, best_first
from aggdesign.search.scenarios.stacked import StackedScorer
from aggdesign.search.scoring.combined import CombinedScorer
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.time_space import TimeSpace

_SHARPNESSES = (30.0, 100.0, 300.0, 1000.0, 3000.0, 10_000.0, 30_000.0, math.inf)
"""After a greater step than these, the climb would overshoot the ridge."""
_ALIKE = 1e-6
"""Optima whose scores differ by less are taken to be the same."""
_FOLLOWED = 3
"""How many optima of a smooth blend are followed to the least efficiency, where scores are cheap."""
_CHEAP_BUDGET = 20_000


class Found(NamedTuple):
    """The designs that a search ended on, best first, and the bound on the first if it split the arms."""

    designs: list[Design]
    bound: EfficiencyBound | None = None


def optima_of(searcher: Searcher, scorer: Scorer) -> Found:
    """Search a smooth scorer over all that may change, `max_arms` included."""
    if searcher.settings.max_arms > 1 and (additive := _additive(scorer)):
        best, bound = split(searcher, additive, searcher.run(scorer)[0])
        return Found([best.design], bound)
    return Found([optimum.design for optimum in split_optima(searcher, scorer)])


def _additive(scorer: Scorer) -> InformationScorer | None:
    """The scorer as one whose information adds up over subjects, if it does."""
    if not isinstance(scorer, CombinedScorer):
        return scorer if isinstance(scorer, InformationScorer) else None
    is_classical = all(isinstance(part, InformationScorer) for part in scorer.parts)
    return StackedScorer(scorer) if is_classical else None


def maximin_optima(searcher: Searcher, least: CombinedScorer, guesses: Sequence[Design]) -> Found:
    """Search the least efficiency. `guesses` are designs within the limits that may be near its optimum."""
    blends = [
        CombinedScorer(least.parts, least.blend._replace(sharpness=sharpness), least.baselines)
        for sharpness in _SHARPNESSES
        if sharpness * least.tolerance < 1 or sharpness in (_SHARPNESSES[0], math.inf)
    ]
    is_cheap = least.budget >= _CHEAP_BUDGET
    starts = optima_of(searcher, blends[0]).designs[: _FOLLOWED if is_cheap else 1]
    if is_cheap and searcher.settings.max_arms == 1:
        starts.append(searcher.run(blends[2])[0].design)
        if TimeSpace(searcher.start, searcher.settings).is_list:  # There are no slopes to follow.
            starts.append(searcher.run(least)[0].design)
        starts.append(best_of(least, guesses).design)
    best = best_of(least, starts)
    for blend in blends[1:]:
        starts = _with_prospects(blend, [refined(searcher, blend, design) for design in starts], best.score)
        best = best_of(least, [best.design, *starts])
    return Found([best.design])


def _with_prospects(blend: Scorer, optima: Sequence[Design], score_to_beat: float) -> list[Design]:
    """The distinct optima that may yet win. A smooth blend is never below the least efficiency."""
    kept: list[Scored] = []
    for optimum in best_first([Scored(blend.score(design), design) for design in optima]):
        is_new = not kept or optimum.score < kept[-1].score - _ALIKE
        if is_new and optimum.score > score_to_beat:
            kept.append(optimum)
    return [optimum.design for optimum in kept]


def refined(searcher: Searcher, scorer: Scorer, design: Design) -> Design:
    """The optimum that is near a design within the limits."""
    if len(design) > len(searcher.start):
        return reallocated(scorer, searcher.settle(scorer, design).design).design
    if searcher.variables or searcher.allocation.sizes:
        return searcher.climb(scorer, design, thorough=False)[0].design
    return searcher.settle(scorer, design).design


def best_of(scorer: Scorer, designs: Sequence[Design]) -> Scored:
    """The first of the designs with the highest score."""
    scores = scorer.score_each(designs)
    return Scored(float(scores.max()), designs[int(scores.argmax())])
