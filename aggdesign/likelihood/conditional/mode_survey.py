"""Finding all of a subject's modes that matter, and telling cheaply whether there is more than one.

Modes are separated by edges (a lag or an infusion's end that passes a sample, a threshold), or by a ridge
in a smooth objective (flip-flop, a steep response).
"""

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.engine.compiler.traits import traits_of
from aggdesign.likelihood.conditional.data_loss import data_loss
from aggdesign.likelihood.conditional.edge_barrier import UNASSIGNED
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.local_search import LocalSearch, Starts, rows_of, stacked
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.population.draws import root_and_inverse, spread_points

KEPT_WITHIN = 15.0
"""A mode this far above the subject's best has about a two-thousandth of its mass, and is dropped."""
_MOST_KEPT = 12
_SPREAD = 1.5  # of starts and scouts, in the population's SDs
_SPREAD_STARTS = 12
_SCOUTS, _BEST_SCOUTS = 256, 4
_NEIGHBOUR_WITHIN = 4.0  # of the population's SDs
_NEIGHBOUR_ROUNDS = 8
_SAME, _ROUGHLY_SAME = 0.01, 0.25  # the squared distance, in posterior SDs, below which two modes are one
_MOST_PROBES = 128
_SUSPECT_WITHIN = 40.0  # A mode this far above one subject's best may be another subject's best.
_SUBJECTS_AT_ONCE = 128


def suspect_several(search: LocalSearch, theta: Floats, known: LocalModes, first_look: bool) -> bool:
    """Whether any subject of a smooth model seems to have a mode besides the known one, a row a subject.

    A model that has several modes has them for many of its subjects, so a few distant starts show it. They go
    to the worst-fitted subjects, who have most room for a better mode. A response needs more of them than a
    concentration does, and a `first_look` at a data set can afford more than the end of each of many fits.
    """
    population = search.observations.population
    count, q = known.etas.shape
    predictor = population.predictor
    if traits_of(predictor.equations, predictor.outputs).observes_amounts:
        probes = min(max(count, 16), _MOST_PROBES) if first_look else min(count, 16)
    elif first_look:
        return _have_several(search, theta, rows_of(known, np.sort(np.argsort(-known.misfit)[:64])))
    else:
        probes = min(4 * count, _MOST_PROBES)
    subjects = np.argsort(search.observations.usual_misfit - known.misfit)[np.arange(probes) % count]
    etas, pulls = known.etas[subjects], known.pulls[subjects]
    offsets = _SPREAD * spread_points(probes, q).dot(root_and_inverse(population.omega(theta))[0].T)
    offsets[(offsets * pulls).sum(axis=1) > 0] *= -1  # away from the known mode
    found = search.probe(theta, Starts(subjects, offsets))
    distances = _squared_distances(found.etas - etas, found.pulls - pulls, known.informations[subjects])
    if ((distances > _ROUGHLY_SAME) & (found.inner < known.inner[subjects] + _SUSPECT_WITHIN)).any():
        return True
    return suspect_worst_fitted(search, theta, known, _MOST_PROBES)


def suspect_worst_fitted(search: LocalSearch, theta: Floats, known: LocalModes, most: int = 2) -> bool:
    """Whether a full survey finds another mode for one of the `most` subjects who are fitted worst.

    Only a subject whose misfit is beyond the usual is surveyed.
    """
    excess = known.misfit - search.observations.usual_misfit
    if (excess < 0).all() or not known.etas.size:
        return False
    worst = np.argsort(-excess)[:most]
    return _have_several(search, theta, rows_of(known, np.sort(worst[~(excess[worst] < 0)])))


def _have_several(search: LocalSearch, theta: Floats, known: LocalModes) -> bool:
    surveyed = survey(search, theta, known, None, 0.0)
    return len(surveyed.subjects) > len(known.subjects) or bool((surveyed.inner < known.inner - 0.01).any())


def survey(
    search: LocalSearch, theta: Floats, known: LocalModes, edges: Edges | None, softness: float
) -> LocalModes:
    """The modes that matter of the subjects in `known`, whose own rows are among the starts.

    Both are in the order of the subjects. Each subject has a row at least, and its best comes first.
    """
    blocks = np.searchsorted(known.subjects, np.unique(known.subjects)[_SUBJECTS_AT_ONCE::_SUBJECTS_AT_ONCE])
    parts = []
    for rows in np.split(np.arange(len(known.subjects)), blocks):
        starts = _first_starts(search, theta, known.subjects[rows], known.etas[rows])
        found = _distinct(search, theta, search.locate(theta, starts, edges, softness))
        if edges is not None and found.pieces.size:
            found = _with_neighbours(search, theta, found, edges, softness)
        parts.append(found)
    return stacked(*parts)


def _first_starts(search: LocalSearch, theta: Floats, known_subjects: Ints, known_etas: Floats) -> Starts:
    """The known modes, the typical subject, points spread over the population, and the best of many more."""
    data, population = search.observations, search.observations.population
    subjects, q = np.unique(known_subjects), population.effects
    scouts = _SPREAD * spread_points(_SCOUTS, q)
    etas = scouts @ root_and_inverse(population.omega(theta))[0].T
    phi = population.phi(theta, np.broadcast_to(etas, (len(subjects), *etas.shape)))
    inner = data_loss(data, theta, phi, 0, subjects).value + (scouts**2).sum(axis=1)
    best = etas[_SPREAD_STARTS + np.argsort(inner[:, _SPREAD_STARTS:], axis=1)[:, :_BEST_SCOUTS]]
    shared = np.concatenate([np.zeros((1, q)), etas[:_SPREAD_STARTS]])
    each = np.concatenate([np.broadcast_to(shared, (len(subjects), *shared.shape)), best], axis=1)
    return Starts(
        np.concatenate([known_subjects, subjects.repeat(each.shape[1])]),
        np.concatenate([known_etas, each.reshape(-1, q)]),
    )


def _with_neighbours(
    search: LocalSearch, theta: Floats, modes: LocalModes, edges: Edges, softness: float
) -> LocalModes:
    """Search across each edge near to a mode, and again from the modes that this finds."""
    crossed: set[tuple[int, bytes]] = set()
    for _ in range(_NEIGHBOUR_ROUNDS):
        labels = [
            (subject, row.tobytes())
            for subject, row in zip(modes.subjects.tolist(), modes.pieces, strict=True)
        ]
        fresh = np.array([label not in crossed for label in labels]) & np.isfinite(modes.inner)
        crossed.update(labels)
        starts = _across_edges(search, theta, rows_of(modes, fresh), edges)
        if not len(starts.subjects):
            break
        modes = _distinct(search, theta, stacked(modes, search.locate(theta, starts, edges, softness)))
    return modes


def _across_edges(search: LocalSearch, theta: Floats, modes: LocalModes, edges: Edges) -> Starts:
    """A start for each edge of these modes' pieces that is not far off, bound for the piece beyond."""
    population = search.observations.population
    schedules = search.observations.schedule_of[modes.subjects]
    jets = edges.solver.solve(population.phi(theta, modes.etas), 1, schedules, strict=False)
    slopes = jets[:, :, 1 : 1 + population.effects]
    spreads = np.sqrt(np.einsum("nej,jk,nek->ne", slopes, population.omega(theta), slopes))
    bounds = np.maximum(modes.pieces, 0)[:, :, None] + np.arange(2)
    levels = np.take_along_axis(edges.levels[schedules], bounds, axis=2)
    with np.errstate(all="ignore"):
        distances = (levels - jets[:, :, :1]) / spreads[:, :, None]
    near = (np.abs(distances) < _NEIGHBOUR_WITHIN) & (modes.pieces != UNASSIGNED)[:, :, None]
    rows, variables, sides = np.nonzero(near)
    # A lag has the same edge after each of several doses. One crossing serves them all.
    directions = np.round(slopes[rows, variables] * (distances[near] / spreads[rows, variables])[:, None], 8)
    once = np.unique(np.column_stack([rows, directions]), axis=0, return_index=True)[1]
    rows, variables, sides = rows[once], variables[once], sides[once]
    pieces = np.full((len(rows), modes.pieces.shape[1]), UNASSIGNED)
    pieces[np.arange(len(rows)), variables] = modes.pieces[rows, variables] + 2 * sides - 1
    return Starts(modes.subjects[rows], modes.etas[rows], pieces)


def _distinct(search: LocalSearch, theta: Floats, found: LocalModes) -> LocalModes:
    """Each subject's best mode and the others near it in value, each once, in order."""
    unexplained = _unexplained_zeros(search, theta, found)
    order = np.lexsort((found.inner, unexplained, found.subjects))
    subjects, inner, unexplained = found.subjects[order], found.inner[order], unexplained[order]
    best = np.searchsorted(subjects, subjects)
    is_best = best == np.arange(len(order))
    left = order[is_best | ((inner < inner[best] + KEPT_WITHIN) & (unexplained == unexplained[best]))]
    kept: list[Ints] = []
    while len(left) and len(kept) < _MOST_KEPT:
        leaders = left[np.searchsorted(found.subjects[left], found.subjects[left])]
        kept.append(np.unique(leaders))
        left = left[~_are_same(found, left, leaders)]
    rows = np.concatenate(kept)
    return rows_of(found, rows[np.argsort(found.subjects[rows], kind="stable")])


def _are_same(found: LocalModes, rows: Ints, others: Ints) -> Bools:
    distances = _squared_distances(
        found.etas[rows] - found.etas[others],
        found.pulls[rows] - found.pulls[others],
        found.informations[others],
    )
    same_piece = (found.pieces[rows] == found.pieces[others]).all(axis=1)
    return (rows == others) | (same_piece & (distances < _SAME))


@np.errstate(invalid="ignore", over="ignore")
def _squared_distances(moved: Floats, pulled: Floats, informations: Floats) -> Floats:
    """In posterior SDs, for differences in eta and in Ω⁻¹ eta."""
    return (moved * (pulled + (informations @ moved[:, :, None])[:, :, 0])).sum(axis=1)


def _unexplained_zeros(search: LocalSearch, theta: Floats, found: LocalModes) -> Ints:
    """For each mode, the observations of exactly 0 without additive error that it does not predict as 0.

    A prediction of 0 makes such a value certain, which outweighs any density. Beside it the density grows
    without limit, and that is no mode.
    """
    data, population = search.observations, search.observations.population
    without_additive = population.errors(theta)[data.samples.outputs, 0] == 0
    zeros = (data.values[found.subjects] == 0) & without_additive[data.schedule_of[found.subjects]]
    if not zeros.any():
        return np.zeros(len(zeros), np.int64)
    phi = population.phi(theta, found.etas)
    predictions = data.solver.solve(phi, 0, data.schedule_of[found.subjects], strict=False)[:, :, 0]
    return np.where(np.isfinite(found.inner), (zeros & (predictions != 0)).sum(axis=1), zeros.shape[1] + 1)
