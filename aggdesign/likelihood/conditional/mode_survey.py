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
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.observation.model import observation_model
from aggdesign.population.draws import root_and_inverse, spread_points
from aggdesign.population.population import Population

# In -2 log-likelihood:
_KEPT_WITHIN = 15.0  # A mode this far above the subject's best has about a two-thousandth of its mass.
_SUSPECT_WITHIN = 40.0  # A mode this far above one subject's best may be another subject's best.
_BETTER_BY = 0.01  # A mode this far below the known one is another.

# The squared distance, in posterior SDs, below which two modes are one:
_SAME = 0.01
_SAME_AS_PROBED = 0.25

# A survey:
_MOST_KEPT = 12
_SPREAD = 1.5  # of the starts, in the population's SDs
_SPREAD_STARTS = 12
_SCREENED_POINTS = 256  # at which the objective is only evaluated
_SCREENED_STARTS = 4  # the best of those
_NEIGHBOUR_WITHIN = 4.0  # of the population's SDs
_NEIGHBOUR_ROUNDS = 8
_SUBJECTS_AT_ONCE = 128

# Probes, which are single searches from a distant start:
_FEW_PROBES = 16
_MOST_PROBES = 128
_PROBES_A_RESPONSE = 4  # for each subject
_SURVEYED_AT_FIRST = 64  # subjects with a response


def suspect_several(search: LocalSearch, theta: Floats, known: LocalModes, first_look: bool) -> bool:
    """Whether any subject of a smooth model seems to have a mode besides the known one.

    A model that has several modes has them for many of its subjects, so a few distant starts show it. They go
    to the worst-fitted subjects, who have most room for a better mode. A response needs more of them than a
    concentration does.

    Args:
        search: Finds a local mode from a start.
        theta: The population parameters.
        known: One mode for each subject.
        first_look: Whether the data set is new, which can afford more than the end of each of many fits.
    """
    predictor = search.observations.population.predictor
    count = len(known.etas)
    if traits_of(predictor.equations, predictor.outputs).observes_amounts:
        probes = min(max(count, _FEW_PROBES), _MOST_PROBES) if first_look else min(count, _FEW_PROBES)
    elif first_look:
        worst_fitted = np.argsort(-known.misfit)[:_SURVEYED_AT_FIRST]
        return _have_several(search, theta, rows_of(known, np.sort(worst_fitted)))
    else:
        probes = min(_PROBES_A_RESPONSE * count, _MOST_PROBES)
    if _probes_find_another(search, theta, known, probes):
        return True
    return suspect_worst_fitted(search, theta, known, _MOST_PROBES)


def _probes_find_another(search: LocalSearch, theta: Floats, known: LocalModes, probes: int) -> bool:
    """Whether any of so many searches, dealt out to the worst-fitted subjects first, ends at another mode."""
    count, effects = known.etas.shape
    worst_first = np.argsort(search.observations.usual_misfit - known.misfit)
    subjects = worst_first[np.arange(probes) % count]
    omega_inv_eta = known.omega_inv_etas[subjects]
    root, _ = root_and_inverse(search.observations.population.omega(theta))
    starts = _SPREAD * spread_points(probes, effects).dot(root.T)
    towards_known = (starts * omega_inv_eta).sum(axis=1) > 0
    starts[towards_known] *= -1

    probed = search.probe(theta, Starts(subjects, starts))
    distances = _squared_distances(
        probed.etas - known.etas[subjects],
        probed.omega_inv_etas - omega_inv_eta,
        known.informations[subjects],
    )
    is_elsewhere = distances > _SAME_AS_PROBED
    could_matter = probed.inner < known.inner[subjects] + _SUSPECT_WITHIN
    return bool((is_elsewhere & could_matter).any())


def suspect_worst_fitted(search: LocalSearch, theta: Floats, known: LocalModes, most: int = 2) -> bool:
    """Whether a full survey finds another mode for one of the `most` subjects who are fitted worst.

    Only a subject whose misfit is beyond the usual is surveyed. `known` has one mode for each subject.
    """
    excess = known.misfit - search.observations.usual_misfit
    is_usual = excess < 0
    if is_usual.all() or not known.etas.size:
        return False
    worst_fitted = np.argsort(-excess)[:most]
    unusual = worst_fitted[~is_usual[worst_fitted]]
    return _have_several(search, theta, rows_of(known, np.sort(unusual)))


def _have_several(search: LocalSearch, theta: Floats, known: LocalModes) -> bool:
    surveyed = survey(search, theta, known, None, 0.0)
    if len(surveyed.subjects) > len(known.subjects):
        return True
    return bool((surveyed.inner < known.inner - _BETTER_BY).any())


def survey(
    search: LocalSearch, theta: Floats, known: LocalModes, edges: Edges | None, softness: float
) -> LocalModes:
    """The modes that matter of some subjects, by searches from many starts.

    Args:
        search: Finds a local mode from a start.
        theta: The population parameters.
        known: Their modes so far, in the order of the subjects. These are among the starts.
        edges: Where the predictions bend or jump, if anywhere.
        softness: The scale of the barrier beside an edge, in -2 log-likelihood.

    Returns:
        At least one row a subject, in the order of the subjects, with each one's best first.
    """
    first_of_blocks = np.unique(known.subjects)[_SUBJECTS_AT_ONCE::_SUBJECTS_AT_ONCE]
    blocks = np.split(np.arange(len(known.subjects)), np.searchsorted(known.subjects, first_of_blocks))
    parts = []
    for rows in blocks:
        starts = _first_starts(search, theta, known.subjects[rows], known.etas[rows])
        modes = _distinct(search, theta, search.locate(theta, starts, edges, softness))
        if edges is not None and modes.pieces.size:
            modes = _with_neighbours(search, theta, modes, edges, softness)
        parts.append(modes)
    return stacked(*parts)


def _first_starts(search: LocalSearch, theta: Floats, known_subjects: Ints, known_etas: Floats) -> Starts:
    """The known modes, the typical subject, points spread over the population, and the best of many more."""
    effects = search.observations.population.effects
    subjects = np.unique(known_subjects)
    _, etas = _spread_etas(search.observations.population, theta)
    screened = best_screened(search.observations, theta, subjects, _SCREENED_STARTS)
    shared = np.concatenate([np.zeros((1, effects)), etas[:_SPREAD_STARTS]])
    by_subject = np.concatenate([np.broadcast_to(shared, (len(subjects), *shared.shape)), screened], axis=1)
    return Starts(
        np.concatenate([known_subjects, subjects.repeat(by_subject.shape[1])]),
        np.concatenate([known_etas, by_subject.reshape(-1, effects)]),
    )


def best_screened(data: Observations, theta: Floats, subjects: Ints, count: int) -> Floats:
    """Each subject's best of many etas spread over the population, (subjects, count, effects)."""
    points, etas = _spread_etas(data.population, theta)
    phi = data.population.phi(theta, np.broadcast_to(etas, (len(subjects), *etas.shape)))
    inner = data_loss(data, theta, phi, 0, subjects).value + (points**2).sum(axis=1)
    best_first = _SPREAD_STARTS + np.argsort(inner[:, _SPREAD_STARTS:], axis=1)
    return etas[best_first[:, :count]]


def _spread_etas(population: Population, theta: Floats) -> tuple[Floats, Floats]:
    """Points in the population's SDs, and the same as random effects."""
    root, _ = root_and_inverse(population.omega(theta))
    points = _SPREAD * spread_points(_SCREENED_POINTS, population.effects)
    return points, points @ root.T


def _with_neighbours(
    search: LocalSearch, theta: Floats, modes: LocalModes, edges: Edges, softness: float
) -> LocalModes:
    """Search across each edge near to a mode, and again from the modes that this finds."""
    already_left: set[tuple[int, bytes]] = set()
    for _ in range(_NEIGHBOUR_ROUNDS):
        places = [
            (subject, pieces.tobytes())
            for subject, pieces in zip(modes.subjects.tolist(), modes.pieces, strict=True)
        ]
        is_new = np.array([place not in already_left for place in places]) & np.isfinite(modes.inner)
        already_left.update(places)
        starts = _across_edges(search, theta, rows_of(modes, is_new), edges)
        if not len(starts.subjects):
            break
        neighbours = search.locate(theta, starts, edges, softness)
        modes = _distinct(search, theta, stacked(modes, neighbours))
    return modes


def _across_edges(search: LocalSearch, theta: Floats, modes: LocalModes, edges: Edges) -> Starts:
    """A start for each edge of these modes' pieces that is not far off, bound for the piece beyond."""
    population = search.observations.population
    schedules = search.observations.schedule_of[modes.subjects]
    solution = edges.solver.solve(population.phi(theta, modes.etas), 1, schedules, strict=False)
    values = solution[:, :, :1]
    slopes = solution[:, :, 1 : 1 + population.effects]
    sds = np.sqrt(np.einsum("nej,jk,nek->ne", slopes, population.omega(theta), slopes))
    below_and_above = np.maximum(modes.pieces, 0)[:, :, None] + np.arange(2)
    levels = np.take_along_axis(edges.levels[schedules], below_and_above, axis=2)
    with np.errstate(all="ignore"):
        distances = (levels - values) / sds[:, :, None]
    is_near = (np.abs(distances) < _NEIGHBOUR_WITHIN) & (modes.pieces != UNASSIGNED)[:, :, None]
    rows, variables, sides = np.nonzero(is_near)

    # A lag has the same edge after each of several doses. One crossing serves them all.
    crossings = slopes[rows, variables] * (distances[is_near] / sds[rows, variables])[:, None]
    _, distinct = np.unique(np.column_stack([rows, np.round(crossings, 8)]), axis=0, return_index=True)
    rows = rows[distinct]
    variables = variables[distinct]
    down_or_up = 2 * sides[distinct] - 1

    pieces = np.full((len(rows), modes.pieces.shape[1]), UNASSIGNED)
    pieces[np.arange(len(rows)), variables] = modes.pieces[rows, variables] + down_or_up
    return Starts(modes.subjects[rows], modes.etas[rows], pieces)


def _distinct(search: LocalSearch, theta: Floats, modes: LocalModes) -> LocalModes:
    """Each subject's best mode and the others near it in value, each once, in order."""
    remaining = _worth_keeping(search, theta, modes)
    kept: list[Ints] = []
    while len(remaining) and len(kept) < _MOST_KEPT:
        subjects = modes.subjects[remaining]
        best_remaining = remaining[np.searchsorted(subjects, subjects)]
        kept.append(np.unique(best_remaining))
        remaining = remaining[~_are_same(modes, remaining, best_remaining)]
    rows = np.concatenate(kept)
    return rows_of(modes, rows[np.argsort(modes.subjects[rows], kind="stable")])


def _worth_keeping(search: LocalSearch, theta: Floats, modes: LocalModes) -> Ints:
    """The rows that are near their subject's best in value, in the order of subjects and then best first."""
    unexplained = _unexplained_zeros(search, theta, modes)
    order = np.lexsort((modes.inner, unexplained, modes.subjects))
    subjects = modes.subjects[order]
    inner = modes.inner[order]
    unexplained = unexplained[order]
    best = np.searchsorted(subjects, subjects)
    is_best = best == np.arange(len(order))
    is_near_best = (inner < inner[best] + _KEPT_WITHIN) & (unexplained == unexplained[best])
    return order[is_best | is_near_best]


def _are_same(modes: LocalModes, rows: Ints, others: Ints) -> Bools:
    distances = _squared_distances(
        modes.etas[rows] - modes.etas[others],
        modes.omega_inv_etas[rows] - modes.omega_inv_etas[others],
        modes.informations[others],
    )
    same_piece = (modes.pieces[rows] == modes.pieces[others]).all(axis=1)
    return (rows == others) | (same_piece & (distances < _SAME))


@np.errstate(invalid="ignore", over="ignore")
def _squared_distances(differences: Floats, omega_inv_differences: Floats, informations: Floats) -> Floats:
    """d·(Ω⁻¹ + A)·d for differences d in eta, which is their squared length in posterior SDs."""
    weighted = omega_inv_differences + (informations @ differences[:, :, None])[:, :, 0]
    return (differences * weighted).sum(axis=1)


def _unexplained_zeros(search: LocalSearch, theta: Floats, modes: LocalModes) -> Ints:
    """For each mode, the observations of exactly 0 without additive error that it does not predict as 0.

    A prediction of 0 makes such a value certain, which outweighs any density. Beside it the density grows
    without limit, and that is no mode.
    """
    data = search.observations
    population = data.population
    schedules = data.schedule_of[modes.subjects]
    is_singular = observation_model(population, theta).is_singular_at_zero(data.samples.outputs)
    zeros = (data.values[modes.subjects] == 0) & is_singular[schedules]
    if not zeros.any():
        return np.zeros(len(zeros), np.int64)
    predictions = data.solver.solve(population.phi(theta, modes.etas), 0, schedules, strict=False)[:, :, 0]
    unexplained = (zeros & (predictions != 0)).sum(axis=1)
    worse_than_any = zeros.shape[1] + 1
    return np.where(np.isfinite(modes.inner), unexplained, worse_than_any)
