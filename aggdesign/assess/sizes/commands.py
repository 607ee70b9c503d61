"""What each command costs at the least, from the steps that it takes.

Factors are in seconds of one core, or in bytes.
Replicates, refits and starts that the user asks for count as one. Their number is the user's own choice.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aggdesign.assess.sizes.methods import FLOAT, Cost, FirstOrderCosts, costs_of, in_turn, moments_memory
from aggdesign.assess.sizes.shape import Shape
from aggdesign.assess.trials import enlarged_total
from aggdesign.likelihood.method import Method

Estimate = Callable[[Shape, Method], Cost]
"""The formula for one command. A command that takes no method ignores it."""

# The work of the commands, as their own modules set it.
_TEST_REFITS = 32
_POOL_SCRAMBLES = 8
_EXPECTED_SUBJECTS = 4096
_WINDOW_STEPS = 162
_WINDOW_WIDTHS = 25
_WINDOW_SUBJECTS = 512
_WINDOW_SCHEDULES = 32
_WINDOW_REFITS_A_SAMPLE = 16
_DROPOUT_SCHEDULES = 128


def evaluate(shape: Shape, method: Method) -> Cost:
    """The information of the design; under a generator, the pseudo-true fit with its Hessian."""
    if shape.has_generator:
        return _pseudo_true_fit(shape, method, with_hessian=True)
    return costs_of(method).information(shape)


def optimize(shape: Shape, method: Method) -> Cost:
    """Three evaluations, and a search whose candidates grow with the samples that may move."""
    costs = costs_of(method)
    movable = shape.movable_share * shape.samples
    times = movable.sum()
    if shape.has_generator:
        search = 130 * times * _first_order_refit(shape) + 200 * _fit(shape, method)
    else:
        # A search tries fewer candidates where a reduced population makes each cost more.
        candidate = costs.candidate(replace(shape, strata=shape.sets))
        search = in_turn(300 * movable * costs.search_share * candidate)
    # Each move adds up all arms again, and the polish keeps a matrix of all times against all times.
    bookkeeping = Cost(5e-4 * shape.groups**2, 5 * FLOAT * times**2)
    return 3 * evaluate(shape, method) + search + bookkeeping


def predict(shape: Shape, method: Method) -> Cost:
    """By the formula, with the fewest refits that can confirm it."""
    return _before_refits(shape, method) + _TEST_REFITS * _refit(shape, method)


def predict_by_refits(shape: Shape, method: Method) -> Cost:
    """Without the formula, and with one of the refits."""
    return _before_refits(shape, method) + _refit(shape, method)


def sse(shape: Shape, method: Method) -> Cost:
    """One replicate; under a generator, with the pseudo-true fit that it starts from."""
    replicate = _simulation(shape) + _fit(shape, method)
    if shape.has_generator:
        return replicate + _pseudo_true_fit(shape, method, with_hessian=False)
    return replicate


def likelihood_ratio(shape: Shape, method: Method) -> Cost:
    """The pseudo-true fits of the full and the reduced model."""
    return 2 * _pseudo_true_fit(shape, method, with_hessian=False)


def windows(shape: Shape, method: Method) -> Cost:
    """Each sample is moved in steps, and subjects are drawn for each width that is tried."""
    if shape.has_generator:
        refits = _WINDOW_WIDTHS * _WINDOW_SCHEDULES + _WINDOW_REFITS_A_SAMPLE * shape.samples.sum()
        return evaluate(shape, method) + refits * _first_order_refit(shape)
    candidates = _WINDOW_STEPS * shape.samples + _WINDOW_WIDTHS * _WINDOW_SUBJECTS
    memory = FLOAT * _WINDOW_STEPS * shape.samples**2
    search = in_turn(candidates * costs_of(method).candidate(shape), memory)
    return evaluate(shape, method) + search


def stated_windows(shape: Shape, method: Method) -> Cost:
    """Subjects are drawn once, within the windows that the user gives."""
    if shape.has_generator:
        return evaluate(shape, method) + _WINDOW_SCHEDULES * _first_order_refit(shape)
    return evaluate(shape, method) + in_turn(_WINDOW_SUBJECTS * costs_of(method).candidate(shape))


def protocol(shape: Shape, method: Method) -> Cost:
    """A free search, a short one on the clinic's grid, and subjects drawn in the windows."""
    return optimize(shape, method) + stated_windows(shape, method)


def dropout(shape: Shape, method: Method) -> Cost:
    """Up to 1,024 patterns of visits, most of them shorter than the whole."""
    patterns = 2 ** np.minimum(shape.samples, 10)
    if shape.has_generator:
        return evaluate(shape, method) + min(patterns.max(), _DROPOUT_SCHEDULES) * _first_order_refit(shape)
    return evaluate(shape, method) + in_turn(patterns / 4 * costs_of(method).candidate(shape))


def best_for_one_patient(shape: Shape, method: Method) -> Cost:
    """A search in each arm, on a grid that follows every dose."""
    return in_turn(0.02 + 1e-5 * shape.effects**3 + 5e-4 * shape.doses + 10 * shape.solving(1))


def summaries(shape: Shape, method: Method) -> Cost:
    """The expected means and covariances, which are kept for every arm."""
    a_subject = shape.solving(0) + 5e-8 * shape.samples + 2e-10 * shape.samples**2
    seconds = _EXPECTED_SUBJECTS * shape.sets * a_subject
    return in_turn(seconds, FLOAT * (shape.strata * shape.samples**2).sum())


def records(shape: Shape, method: Method) -> Cost:
    """One simulated trial."""
    return _simulation(shape)


def fit(shape: Shape, method: Method) -> Cost:
    """The search, the covariance step and the residuals."""
    return _fit(shape, method) + _hessian(shape, method) + objective(shape, method)


def objective(shape: Shape, method: Method) -> Cost:
    """A fit that estimates nothing still gives the residuals, which take four roots of a matrix a subject."""
    if not shape.has_records:
        return costs_of(method).objective(shape)
    rows = (shape.subjects * shape.samples).sum()
    roots = shape.subjects * (4 * shape.solving(2) + 6e-10 * shape.samples**3)
    residuals = in_turn(roots, 2 * moments_memory(shape)) + Cost(1.5e-5 * rows, 200 * rows)
    return costs_of(method).objective(shape) + residuals


def bootstrap(rows: int, parameters: int, resamples: int) -> Cost:
    """Of the empirical D-criterion, which keeps every product of two estimates for each row."""
    products = (parameters + 1) * (parameters + 2) / 2
    a_product = 5e-10 * min(rows / 1e5, 1.0)  # Short tables share one pass over the products among resamples.
    resample = rows * (1e-8 + a_product * products) + 1e-10 * parameters**3
    return Cost(resamples * resample, 2 * FLOAT * rows * products)


def _evaluations(shape: Shape) -> float:
    """Of the objective, in a fit that starts near its minimum."""
    return 4 + shape.parameters / 4


def _fit(shape: Shape, method: Method) -> Cost:
    return _evaluations(shape) * costs_of(method).objective(shape)


def _first_order_refit(shape: Shape) -> Cost:
    return _evaluations(shape) * FirstOrderCosts().objective(_by_stratum(shape))


def _hessian(shape: Shape, method: Method) -> Cost:
    return shape.parameters * costs_of(method).objective(shape)


def _simulation(shape: Shape) -> Cost:
    values = shape.subjects.sum() * shape.samples.max()
    individual_schedules = shape.subjects[shape.strata > 1].sum()
    solving = (shape.subjects * shape.solving(0)).sum()
    return Cost(
        solving + 1e-7 * values + 1e-5 * individual_schedules, 130 * values + 500 * individual_schedules
    )


def _refit(shape: Shape, method: Method) -> Cost:
    values = shape.subjects.sum() * shape.samples.max()
    return Cost(3e-8 * values, 32 * values) + _fit(shape, method)


def _pseudo_true_fit(shape: Shape, method: Method, with_hessian: bool) -> Cost:
    if method.needs_individuals:
        fitted = _enlarged(shape, times=16, least=1024)
        data = _simulation(fitted)
    else:
        fitted = _by_stratum(shape)
        data = summaries(shape, method)
    starts = 4 if shape.has_generator and not method.needs_individuals else 1
    cost = data + starts * _fit(fitted, method)
    return cost + _hessian(fitted, method) if with_hessian else cost


def _before_refits(shape: Shape, method: Method) -> Cost:
    """The pseudo-true fit, and the pool that trials are drawn from."""
    if method.needs_individuals:
        subjects_differ = shape.strata.max() > 1
        scramble = _enlarged(shape, times=8, least=1024 if subjects_differ else 256)
    else:
        scramble = _enlarged(shape, times=32, least=2048)
    pool = replace(scramble, subjects=_POOL_SCRAMBLES * scramble.subjects)
    stored = replace(_simulation(pool), memory=3 * FLOAT * pool.subjects.sum() * pool.samples.max())
    return _pseudo_true_fit(shape, method, with_hessian=True) + stored


def _enlarged(shape: Shape, times: int, least: int) -> Shape:
    """As `trials.enlarged` has it, but for the rounding."""
    total = enlarged_total(shape.subjects, times, least)
    return replace(shape, subjects=shape.subjects * total / shape.subjects.sum())


def _by_stratum(shape: Shape) -> Shape:
    """Expected data have one summary for each stratum, however many subjects there are."""
    return replace(shape, subjects=shape.strata)
