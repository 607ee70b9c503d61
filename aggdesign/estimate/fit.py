"""`fit`: the search, the covariance step, and what the user should know about both."""

from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.errors import ComputationError, InputError
from aggdesign.estimate.covariance import covariance_step
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.optimiser.restarts import Minima, minimise_from_several
from aggdesign.estimate.uncertainty import Uncertainty, listed
from aggdesign.likelihood.method import Integration, Method
from aggdesign.population.population import population_for
from aggdesign.study import Study
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData

ERRORS = ("sandwich", "r", "s", "none")
MOST_STARTS = 1000
_WEAK = 50.0  # percent
_NOISY = 0.5  # standard errors


def fit(
    study: Study,
    data: Sequence[Dataset],
    method: Method,
    integration: Integration,
    estimate: bool,
    errors: str | None,
    starts: int,
    jobs: int | None,
    scheduler: str | None,
) -> Fit:
    summaries = [summary for one in data if isinstance(one, AggregateData) for summary in one.summaries]
    individuals = [one for one in data if isinstance(one, IndividualData)]
    marginal = any(summary.covariance is None for summary in summaries)
    if errors not in (None, *ERRORS):
        raise InputError(
            f"There are no standard errors called '{errors}'", f"Choose from: {', '.join(ERRORS)}", "errors"
        )
    if not 1 <= starts <= MOST_STARTS:
        raise InputError(f"A fit cannot have {starts} starts", f"Give 1 to {MOST_STARTS}", "starts")
    schedules = [
        *(summary.schedule for summary in summaries),
        *(x for one in individuals for x in one.schedules),
    ]
    population = population_for(study.model, schedules)
    objective, theta, names = (
        method.objective(population, data, integration),
        population.theta,
        population.names,
    )
    notes = [*study.warnings, *(note for one in data for note in one.notes), *objective.check(theta)]
    estimate, free, converged, verdict = estimate and bool(names), np.ones(len(names), np.bool_), None, ""
    errors = errors or ("none" if not estimate else "sandwich" if individuals or marginal else "r")
    at_kink = False
    if estimate:
        minima = minimise_from_several(objective, theta, starts, integration.seed, jobs, scheduler)
        theta, free, converged, verdict = (
            minima.best.theta,
            ~minima.best.at_bound,
            minima.best.converged,
            minima.best.message,
        )
        at_kink = minima.best.at_kink
        notes += _search_warnings(names, minima)
        notes += objective.caveats(theta)
    ofv = objective(theta).ofv
    if not np.isfinite(ofv):
        raise ComputationError(f"The fit failed: {verdict}.")
    if errors == "none" or not names:
        uncertainty = Uncertainty(
            names, theta, np.full((len(names),) * 2, np.nan), warnings=("Standard errors were not computed.",)
        )
    else:
        uncertainty, errors = covariance_step(objective, theta, free, errors, at_kink)
        if converged and any("not at a minimum" in text for text in uncertainty.warnings):
            converged, verdict = False, "it ended where the objective is flat or falls in some direction"
    notes += [*uncertainty.warnings, *uncertainty.zero_warnings()]
    if marginal and estimate and not individuals:
        notes.append(_without_covariances(uncertainty))
    monte_carlo = objective.integration_error(theta) if names else None
    if estimate and monte_carlo and monte_carlo.estimates > _NOISY:
        notes.append(
            f"The Monte Carlo error is up to {monte_carlo.estimates:.2g} standard errors. Raise --samples."
        )
    counts = [(float(len(one.values)), float(np.isfinite(one.values).sum())) for one in individuals]
    largest = {
        (
            x.source,
            x.name,
            x.schedule.covariates,
            *(e for e in x.schedule.events if not hasattr(e, "column")),
        ): x.subjects
        for x in sorted(summaries, key=lambda x: x.subjects)
    }
    return Fit(
        study=study.at_values(dict(zip(names, theta.tolist(), strict=True))),
        given=study,
        seed=integration.seed,
        method=method.name,
        objective=objective,
        data=tuple(data),
        uncertainty=uncertainty,
        errors=errors,
        ofv=ofv,
        converged=converged,
        verdict=verdict,
        at_bound=tuple(name for name, own in zip(names, free, strict=True) if not own),
        subjects=round(sum(largest.values()) + sum(count for count, _ in counts)),
        observations=round(
            sum(x.subjects * np.isfinite(x.mean).sum() for x in summaries) + sum(count for _, count in counts)
        ),
        monte_carlo=monte_carlo,
        warnings=tuple(dict.fromkeys(notes)),
    )


def _search_warnings(names: Sequence[str], minima: Minima) -> Iterator[str]:
    best = minima.best
    if not best.converged:
        yield (
            f"The fit did not converge: {best.message}. Try other starting values, more starts, or fewer "
            "parameters."
        )
    if best.at_bound.any():
        held = [
            f"{name} = {value:.3g}"
            for name, value, own in zip(names, best.theta, best.at_bound, strict=True)
            if own
        ]
        yield (
            f"The fit ends at a bound: {listed(held)}. Those have no standard errors; the others' take "
            "them as known."
        )
    for tie in minima.ties[:2]:
        moved = [
            f"{name} = {there:.3g}"
            for name, there, here in zip(names, tie.theta, best.theta, strict=True)
            if abs(there - here) > 0.05 * abs(here)
        ]
        yield (
            f"Another minimum fits equally well, with {listed(moved) or 'nearly the same values'}. Bounds "
            "can rule it out."
        )
    if minima.others:
        yield (
            "Some starts ended at other local minima, the best of them "
            f"{minima.others[0].ofv - best.ofv:.2f} higher."
        )


def _without_covariances(found: Uncertainty) -> str:
    random = [
        (name, error)
        for name, error in zip(found.names, found.relative_errors, strict=True)
        if name.startswith(("iiv_", "iov_"))
    ]
    weak = [name for name, error in random if not error < _WEAK]
    which = (
        f"Weakly identified, with an RSE over {_WEAK:.0f}% or none: {listed(weak)}."
        if weak
        else "Read their standard errors with care."
    )
    return (
        "Without covariances between times, the random effects and the residual error are hard to tell "
        f"apart. {which}"
    )
