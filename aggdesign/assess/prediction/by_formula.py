"""A prediction by the large-sample formula: its test against refits, and the distribution that it gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.prediction.asymptotic import ROUNDING, FormulaCheck, LargeSampleFormula, usable_hessian
from aggdesign.assess.prediction.enrolment import enrolment_factors, is_mixed
from aggdesign.assess.simulation.derived import derived_fits, quantities_at
from aggdesign.assess.simulation.outcome import Outcome, describe, percent
from aggdesign.assess.simulation.replicates import CONVERGED, SEPARATED, Replicates, stream
from aggdesign.assess.simulation.separated import CAUSES
from aggdesign.assess.trials import Pool
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit
from aggdesign.assess.truth.reference import Reference
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.derived import derived_of
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Method
from aggdesign.study import Study

CHECKS = (32, 64, 128)
"""The formula is judged after this many refits, until the verdict is clear."""
SD_TOLERANCE = 0.10
"""How far the formula's SD may be from that of the refits, on the log scale."""
SCATTER_TOLERANCE = 0.5
"""The greatest `FormulaCheck.scatter` that passes."""
_MOST_ENROLMENT_FACTOR = 1.04
"""The greatest of the `enrolment_factors` that passes. A few dozen refits would not show such rare trials."""
_MOST_KURTOSIS = 10.0
"""Beyond it, a derived quantity's SD rests on the tails of the formula's draws, which no refit has tested."""


class Rejection(NamedTuple):
    """Why the large-sample formula does not hold, and in which parameters if that is known."""

    reason: str
    parameters: tuple[str, ...] = ()


class Estimands:
    """What is predicted: the parameters, and then the study's derived quantities.

    Attributes:
        study: A resolved study.
        pseudo_true: The fit to its expected data.
        derived: The derived quantities at that fit. None if there are none.
        names: Of them all.
        slopes: Their gradients at that fit, (quantities, parameters).
    """

    def __init__(self, study: Study, pseudo_true: PseudoTrueFit) -> None:
        self.study = study
        self.pseudo_true = pseudo_true
        self.derived = derived_of(study, pseudo_true.population, pseudo_true.theta)
        self.names = pseudo_true.population.names
        self.slopes = np.eye(len(self.names))
        if self.derived:
            self.names += self.derived.names
            self.slopes = np.vstack([self.slopes, self.derived.gradients])

    def at(self, thetas: Floats) -> Floats:
        """Their values (rows, quantities) at each row of estimates."""
        if self.derived is None:
            return thetas
        return np.hstack([thetas, quantities_at(self.study, self.pseudo_true.population, thetas)])


class FormulaDraws(NamedTuple):
    """The estimates of many trials by the formula, with what the refits add to it.

    Attributes:
        formula: Before that.
        estimates: (draws, parameters).
        error_of_mean: The Monte Carlo error that the refits bring, (quantities,).
        error_of_sd: The same for the SD.
    """

    formula: LargeSampleFormula
    estimates: Floats
    error_of_mean: Floats
    error_of_sd: Floats


def formula_for(
    estimands: Estimands, method: Method, pool: Pool, seed: int
) -> tuple[LargeSampleFormula, Floats] | Rejection:
    """The formula and the score of each of the pool's subjects, or else the reason why there is none."""
    pseudo_true = estimands.pseudo_true
    population = pseudo_true.population
    hessian = usable_hessian(pseudo_true)
    if hessian is None:
        return Rejection("the objective has no clear minimum on the expected data")
    if uneven := _decided_by_enrolment(estimands, seed):
        return Rejection(
            f"the precision of {listed(uneven)} depends on whom a trial happens to enrol", uneven
        )
    objective = pseudo_true.objective.with_data(method.data_from(population.model, pool.subjects))
    scores = objective.scores(pseudo_true.theta, pool.subjects)
    if not np.isfinite(scores).all():
        return Rejection("the objective is not finite for some simulated subjects")
    means, covariances = pool.gradient_moments(scores)
    if pseudo_true.information is not None:  # A true model's scores have known moments.
        means = np.zeros_like(means)
        covariances = np.broadcast_to(2 * hessian, covariances.shape)
    return LargeSampleFormula(pseudo_true, hessian, means, covariances, seed), scores


def unsound_refits(fits: Replicates, names: Sequence[str]) -> Rejection | None:
    """No formula describes trials that have no finite estimate, or whose fits fail."""
    if separated := fits.separated(names).by_parameter:
        count = (fits.status == SEPARATED).sum()
        return Rejection(f"{count} of {len(fits)} test fits had {CAUSES}", tuple(separated))
    if unconverged := (fits.status != CONVERGED).sum():
        return Rejection(f"{unconverged} of {len(fits)} test fits did not converge")
    return None


def gradients_of_refits(pool: Pool, scores: Floats, seed: int, count: int) -> Floats:
    """(count, parameters). A replicate's random stream gives the very subjects that its refit had."""
    return np.array([scores[pool.choose(stream(seed, number))].sum(axis=0) for number in range(count)])


def tested_formula(
    estimands: Estimands,
    formula: LargeSampleFormula,
    pool: Pool,
    scores: Floats,
    refits: Callable[[int], Replicates],
) -> FormulaDraws | Rejection:
    """The formula's draws if refits confirm it, or else the reason why it fails.

    `scores` are those of the pool's subjects. `refits` gives the fits of the first so many trials that the
    formula's seed draws from the pool.
    """
    for count in CHECKS:
        fits = refits(count)
        if rejection := unsound_refits(fits, estimands.pseudo_true.population.names):
            return rejection
        gradients = gradients_of_refits(pool, scores, formula.seed, count)
        refitted = estimands.at(fits.estimates)
        check = FormulaCheck(formula, refitted, estimands.at(formula.estimates(gradients)), estimands.slopes)
        log_ratio, standard_error = check.log_ratio()
        margin = 0.0 if count == CHECKS[-1] else standard_error  # The last round must decide.

        sd_is_wrong = np.abs(log_ratio) > SD_TOLERANCE + 2 * margin
        follows_refits = check.scatter <= SCATTER_TOLERANCE + 2 * margin
        wrong = sd_is_wrong | ~follows_refits
        if wrong.any():
            return _disagreement(estimands.names, wrong, log_ratio, count)
        sd_is_right = np.abs(log_ratio) + margin < 1.5 * SD_TOLERANCE
        if sd_is_right.all() and (check.scatter < SCATTER_TOLERANCE).all():
            break
    return _shifted(check)


def _shifted(check: FormulaCheck) -> FormulaDraws:
    """The formula's draws, moved by the small-sample bias that the refits show."""
    space = space_of(check.formula.pseudo_true.population)
    draws = check.formula.draws
    off_bound = (draws > space.least) & (draws < space.most)
    # Draws at a bound stay there, so the others must carry the whole shift of the mean.
    shift = check.remainder.mean(axis=0)[: draws.shape[1]] / np.maximum(off_bound.mean(axis=0), 0.5)
    of_shift = check.remainder.std(axis=0, ddof=1) / np.sqrt(len(check.refits))
    shifted = np.clip(draws + shift * off_bound, space.least, space.most)
    return FormulaDraws(check.formula, shifted, of_shift, np.zeros_like(of_shift))


def _decided_by_enrolment(estimands: Estimands, seed: int) -> tuple[str, ...]:
    if not is_mixed(estimands.study):
        return ()
    factors = enrolment_factors(estimands.study, estimands.pseudo_true, estimands.slopes, seed)
    return tuple(compress(estimands.names, factors > _MOST_ENROLMENT_FACTOR))


def _disagreement(names: Sequence[str], wrong: Bools, log_ratio: Floats, count: int) -> Rejection:
    parameters = tuple(compress(names, wrong))
    reason = f"{count} test fits departed from it in {', '.join(parameters)}"
    worst = int(np.argmax(np.where(wrong, np.abs(log_ratio), -1)))
    if abs(log_ratio[worst]) > SD_TOLERANCE:
        reason += f" (the SD of {names[worst]} was {np.exp(log_ratio[worst]):.3g} times the formula's)"
    return Rejection(reason, parameters)


def formula_outcome(
    estimands: Estimands, drawn: FormulaDraws, reference: Reference, fits: Replicates
) -> Outcome | Rejection:
    """The distribution of the draws. They pass through each derived quantity, so its curvature counts."""
    population = estimands.pseudo_true.population
    size = len(population.names)
    space = space_of(population)
    unmoved = drawn.formula.draws
    share_off_bound = ((unmoved > space.least) & (unmoved < space.most)).mean(axis=0)
    draws = estimands.at(drawn.estimates)
    if curved := tuple(compress(estimands.names[size:], rests_on_tails(draws[:, size:], _MOST_KURTOSIS))):
        return Rejection(f"its most extreme estimates would decide the SD of {listed(curved)}", curved)

    # `describe` takes the draws for independent trials, so its Monte Carlo errors do not apply.
    described = describe(draws, reference.of(estimands.names))
    statistics = {key: value for key, value in described.items() if not key.endswith("_mcse")}
    statistics |= _monte_carlo_errors(drawn, estimands.slopes, statistics)

    def outcome_of(part: slice, counted: Bools, replicates: Replicates) -> Outcome:
        return Outcome(
            study=estimands.study.description(),
            names=estimands.names[part],
            basis="asymptotic",
            reference=reference,
            statistics={key: value[part] for key, value in statistics.items()},
            covariance=np.atleast_2d(np.cov(draws[:, part].T)),
            counted=counted,
            replicates=replicates,
            estimates=draws[:, part],
        )

    outcome = outcome_of(slice(size), share_off_bound >= 0.5, fits)
    derived = None
    if estimands.derived:
        counted = np.ones(len(estimands.derived.names), np.bool_)
        derived = outcome_of(slice(size, None), counted, derived_fits(estimands.study, population, fits))
    return replace(outcome, derived=derived, warnings=tuple(_heavy_tail_warning(estimands.names, statistics)))


@np.errstate(over="ignore", invalid="ignore")
def rests_on_tails(draws: Floats, most_kurtosis: float) -> Bools:
    """The columns that have very heavy tails, or lack a value in some draw."""
    squares = (draws - draws.mean(axis=0)) ** 2
    variance = np.maximum(squares.mean(axis=0), (ROUNDING * draws.mean(axis=0)) ** 2)
    return ~((squares**2).mean(axis=0) <= most_kurtosis * variance**2)


def _monte_carlo_errors(
    drawn: FormulaDraws, slopes: Floats, statistics: dict[str, Floats]
) -> dict[str, Floats]:
    """Of the formula's statistics: from the pool's scrambles, and from the refits."""
    sd = statistics["sd"]
    share_for_mean, share_for_sd = drawn.formula.monte_carlo_errors(slopes)
    of_mean = np.hypot(share_for_mean * sd, drawn.error_of_mean)
    of_sd = np.hypot(share_for_sd * sd, drawn.error_of_sd)
    of_rmse = np.hypot(statistics["bias"] * of_mean, sd * of_sd) / np.maximum(statistics["rmse"], 1e-300)
    return {
        "mean_mcse": of_mean,
        "bias_mcse": of_mean,
        "sd_mcse": of_sd,
        "rmse_mcse": of_rmse,
        "relative_bias_mcse": percent(of_mean, statistics["reference"]),
        "relative_rmse_mcse": percent(of_rmse, statistics["reference"]),
    }


def _heavy_tail_warning(names: Sequence[str], statistics: dict[str, Floats]) -> Iterator[WarningText]:
    unstable = list(compress(names, statistics["sd_mcse"] > SD_TOLERANCE * statistics["sd"]))
    if unstable:
        yield WarningText(
            WarningKind.MONTE_CARLO_ERROR,
            f"A few extreme subjects weigh heavily on {', '.join(unstable)}: the predicted SD has a Monte "
            f"Carlo error above {SD_TOLERANCE:.0%}, and rare trials will be far off. Confirm with `sse`.",
            unstable,
        )
