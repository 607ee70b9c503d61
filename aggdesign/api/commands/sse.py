"""`sse`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aggdesign.api.commands.trials import TrialFitting, estimator_for, label_of
from aggdesign.api.studies import FilePath, StudyLike, as_study, described, placing_faults
from aggdesign.assess.identity import fingerprint
from aggdesign.assess.performance import Design, Performance
from aggdesign.assess.simulation.alternatives.choice import model_choice
from aggdesign.assess.simulation.alternatives.fitting import AlternativeFitting
from aggdesign.assess.simulation.alternatives.matching import Alternative, matched
from aggdesign.assess.simulation.empirical import RESAMPLES
from aggdesign.assess.simulation.replicates import Intervals
from aggdesign.assess.simulation.robust import check_robust
from aggdesign.assess.simulation.sse import Plan
from aggdesign.core.errors import ComputationError, InputError, at_most
from aggdesign.files.alternatives import alternative_run, with_columns
from aggdesign.files.retrying_run import RetryingRun
from aggdesign.likelihood.method import Integration
from aggdesign.study import Model, Study

MOST_ALTERNATIVES = 20


def sse(
    study: StudyLike,
    method: str | None = None,
    replicates: int = 1000,
    out: FilePath | None = None,
    *,
    alternatives: Sequence[StudyLike | Model] = (),
    robust: bool = False,
    intervals: Intervals = "information",
    converged_only: bool = False,
    resamples: int = RESAMPLES,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Performance:
    """Simulate trials, fit each, and summarise the estimates.

    Args:
        study: A `Study`, or the path of a study file.
        method: The estimator that the trial will use, such as "focei". Default: the study's
            `analysis.method`, or else "fo", and "quadrature" unless the model is classical.
        replicates: The number of trials, at least 2. Default: 1,000.
        out: A folder that keeps the replicates as they finish. The same call then resumes the run, and one
            with more `replicates` extends it. Default: none.
        alternatives: Other models to fit to the same trials, each a path, a `Study` or a `Model`. Of a
            study, `model`, `derived` and `reference` count. Default: none.
        robust: Draw each trial's true values from 50% to 200% of the study's.
        intervals: The standard errors behind the coverage: "information", "hessian" or "sandwich".
            Default: "information".
        converged_only: Leave fits that did not converge out of the statistics.
        resamples: The size of the bootstrap behind the intervals, at least 100. Default: 10,000.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, where a method has any. Default: the method's choice.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        The mean, bias, SD, RMSE and coverage of each estimate with their Monte Carlo errors, the empirical
            D-criterion, and every trial's estimates in the table "replicates". With alternatives, the same
            for each of them, and how often each model is chosen by AIC, BIC and a likelihood-ratio test.

    Raises:
        InputError: The study or an option has a fault, `out` holds a different run, an alternative cannot
            be compared, or the work would be too large.
        ComputationError: The model cannot be solved, or too few trials can be fitted.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> simulated = ad.sse(study, "focei", replicates=50, out="run", jobs=1)
        >>> clearance = simulated.to_dict()["parameters"]["CL"]
        >>> print(f"{clearance['mean']:.2f}, SD {clearance['sd']:.3f}")
        0.15, SD 0.006
    """
    study = as_study(study)
    fitting = TrialFitting(estimator_for(study, method), Integration(seed, samples, nodes), jobs, scheduler)
    plan = Plan(replicates, robust, intervals, converged_only, resamples)
    with placing_faults(study):
        fitting.check_size("sse", study)
        if robust:
            check_robust(study)
    others = _prepared(alternatives, study, fitting, plan)
    with placing_faults(study):
        store = None if out is None else RetryingRun(out, fingerprint(study))
        outcome = fitting.simulate(study, plan, store=store)
    performance = fitting.performance("sse", study, Design(label_of(study), simulated=outcome), robust)
    if not others:
        return performance

    outcomes = []
    for other in others:
        alternative = other.alternative
        with _naming_faults(alternative.name, alternative.given):
            store = None if out is None else _run_of(alternative, out)
            outcomes.append((alternative, other.outcome(outcome, store, scheduler)))
    choice = model_choice(_name_of(study, 0), outcome, outcomes, fitting.method)
    return performance.amended(choice.warnings, choice=choice)


def _prepared(
    given: Sequence[StudyLike | Model], study: Study, fitting: TrialFitting, plan: Plan
) -> list[AlternativeFitting]:
    """Every alternative, read and checked before any trial is fitted. A single one need not be in a list."""
    items = list(given or ()) if isinstance(given, list | tuple | None) else [given]
    at_most(MOST_ALTERNATIVES, len(items), "alternatives", "alternatives")
    studies = [_as_described(item) for item in items]
    names = [_name_of(one, number) for number, one in enumerate([study, *studies])]
    prepared = []
    for number, other in enumerate(studies, 1):
        name = f"{names[number]} ({number})" if names.count(names[number]) > 1 else names[number]
        with _naming_faults(name, other):
            alternative = matched(
                name, other, with_columns(study, other.model.covariate_names), fitting.method
            )
            fitting.check_size("sse", alternative.fitted)
            prepared.append(
                AlternativeFitting(alternative, fitting.method, fitting.integration, plan, fitting.jobs)
            )
    return prepared


def _as_described(given: Any) -> Study:
    if isinstance(given, Mapping) and "model" not in given:
        given = Model(**given)
    return Study(given) if isinstance(given, Model) else described(given)


def _name_of(study: Study, number: int) -> str:
    """After its file, or else its title, or else its number. The study itself is number 0."""
    return Path(study.source).stem or study.title or (f"alternative {number}" if number else "the study")


def _run_of(alternative: Alternative, out: FilePath) -> RetryingRun:
    fingerprints = [fingerprint(alternative.truth), fingerprint(alternative.fitted)]
    return alternative_run(out, alternative.name, fingerprints)


@contextmanager
def _naming_faults(name: str, given: Study) -> Iterator[None]:
    """Say which alternative a fault is about. One that lies in the arms is not placed in its own arms."""
    try:
        with placing_faults(given):
            try:
                yield
            except InputError as error:
                cause = f"The alternative '{name}' cannot be fitted to the study's trials. {error.cause}"
                if error.place.startswith("arms"):
                    raise InputError(f"{cause} (the study's {error.place})", error.fix, "model") from None
                raise InputError(cause, error.fix, error.place, error.file) from None
    except ComputationError as error:
        raise ComputationError(f"The alternative '{name}': {error}") from error
