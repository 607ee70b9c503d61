"""How near `over_scenarios = "worst"` comes to the true maximin design, on random scenarios for warfarin.

Among listed times the reference is every schedule. On continuous times it is SciPy's SLSQP, which maximises a
bound on every scenario's efficiency, from the design that was found and from random times.

    python benchmarks/decisions/scenarios_maximin.py [PROBLEMS]
"""

import itertools
import math
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import aggdesign as ad
from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import as_study
from aggdesign.likelihood.method import Integration
from aggdesign.progress import silenced
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.optimize import search_for

WARFARIN = Path(__file__).resolve().parents[2] / "examples" / "warfarin.toml"
LISTED = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48, 72, 96, 120]
RANGE = (0.1, 120.0)
RANDOM_STARTS = 7


def searched(study, **settings):
    """The finished search for the least efficiency."""
    study = as_study(study.replace(optimize={"over_scenarios": "worst", **settings}))
    search = search_for(Searcher(problem_for(study, "fo", None, None, Integration())), [])
    with silenced():
        search.run()
    return search


def scores_at(search, times):
    """Each scenario's score (scenarios, ...) of schedules (..., samples)."""
    return np.array([part.score_times(search.best.design, [times]) for part in search.scorer.parts])


def loss_among_listed(study, scenarios):
    """The share of the least efficiency that is lost against the best of all schedules."""
    search = searched(study, allowed_times=LISTED, scenarios=scenarios)
    found = search.best.design[0].times
    scores = scores_at(search, np.array(list(itertools.combinations_with_replacement(LISTED, len(found)))))
    optima = scores.max(axis=1)
    best = (scores - optima[:, None]).min(axis=0).max()
    return 1 - math.exp((scores_at(search, found) - optima).min() - best)


def loss_on_range(study, scenarios, rng):
    """The same against SLSQP, in the logarithms of the times."""
    search = searched(study, times=RANGE, scenarios=scenarios)
    found = np.log(search.best.design[0].times)

    def efficiencies(log_times):
        return scores_at(search, np.clip(np.exp(log_times), *RANGE)) - search.scorer.offsets

    best = -math.inf
    for start in [found, *rng.uniform(*np.log(RANGE), (RANDOM_STARTS, len(found)))]:
        minimum = minimize(
            lambda point: -point[-1],
            [*start, efficiencies(start).min()],
            method="SLSQP",
            bounds=[np.log(RANGE)] * len(found) + [(None, None)],
            constraints={"type": "ineq", "fun": lambda point: efficiencies(point[:-1]) - point[-1]},
            options={"eps": 1e-6, "ftol": 1e-9},
        )
        best = max(best, efficiencies(minimum.x[:-1]).min())
    return 1 - math.exp(efficiencies(found).min() - best)


def main(problems):
    """Print the greatest loss of each kind."""
    rng = np.random.default_rng(0)
    losses = []
    for number in range(problems):
        study = ad.load(WARFARIN).with_arm(samples=np.linspace(1, 100, 3 + number % 2).tolist())
        factors = np.exp(rng.normal(size=(1 + number % 3, 2))).tolist()
        scenarios = [{"values": {"CL": 0.15 * of_cl, "KA": of_ka}} for of_cl, of_ka in factors]
        losses.append((loss_among_listed(study, scenarios), loss_on_range(study, scenarios, rng)))
    among_listed, on_range = np.max(losses, axis=0)
    print(f"{problems} problems. Greatest loss: {among_listed:.3%} on a list, {on_range:.3%} on a range.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
