"""`predict`, `sse`, `compare` and `empirical_d`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aggdesign.api.studies import FilePath, StudyLike, as_study, placing_faults
from aggdesign.assess.compare import check_comparable, rankings, references
from aggdesign.assess.identity import fingerprint
from aggdesign.assess.performance import Design, Performance
from aggdesign.assess.prediction.predict import predict_outcome
from aggdesign.assess.simulation import empirical
from aggdesign.assess.simulation.replicates import Intervals
from aggdesign.assess.simulation.sse import Plan, simulate_outcome
from aggdesign.assess.sizes.check import check_size
from aggdesign.core.errors import InputError
from aggdesign.files.retrying_run import RetryingRun
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Study


def predict(
    study: StudyLike,
    method: str = "fo",
    *,
    refits: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Performance:
    """What would an SSE find: mean, bias, SD and RMSE? Giving `refits` resamples instead of using the
    formula.
    """
    study, estimator, integration = as_study(study), method_named(method), Integration(seed, samples)
    with placing_faults(study):
        check_size("predict" if refits is None else "predict --refits", study, estimator, integration)
        outcome = predict_outcome(study, estimator, integration, None, refits, jobs, scheduler)
    designs = (Design(_label(study, 1), predicted=outcome),)
    return Performance(
        command="predict",
        method=estimator.name,
        designs=designs,
        study=study,
        seed=seed,
        warnings=outcome.warnings,
    )


def sse(
    study: StudyLike,
    method: str = "fo",
    replicates: int = 1000,
    out: FilePath | None = None,
    *,
    robust: bool = False,
    intervals: Intervals = "information",
    converged_only: bool = False,
    resamples: int = empirical.RESAMPLES,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Performance:
    """Simulate trials and fit each. With `out`, a folder, the same call resumes or extends the run.

    `robust` draws each trial's true values from 50% to 200% of the study's.
    """
    study, estimator, integration = as_study(study), method_named(method), Integration(seed, samples)
    plan = Plan(replicates, robust, intervals, converged_only, resamples)
    with placing_faults(study):
        check_size("sse", study, estimator, integration)
        store = None if out is None else RetryingRun(out, fingerprint(study))
        outcome = simulate_outcome(study, estimator, integration, plan, None, store, jobs, scheduler)
    designs = (Design(_label(study, 1), simulated=outcome),)
    return Performance(
        command="sse",
        method=estimator.name,
        designs=designs,
        robust=robust,
        study=study,
        seed=seed,
        warnings=outcome.warnings,
    )


def compare(
    *studies: StudyLike | Sequence[StudyLike] | Mapping[str, StudyLike],
    method: str = "fo",
    replicates: int | None = None,
    robust: bool = False,
    resamples: int = empirical.RESAMPLES,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Performance:
    """Which of these designs is best, and is the difference real? Give studies, a list, or a dict by label.

    Each design is predicted and, with `replicates`, simulated too. `robust` needs `replicates`.
    """
    named, estimator, integration = _labelled(studies), method_named(method), Integration(seed, samples)
    empirical.check_resamples(resamples)
    if robust and replicates is None:
        cause = "robust draws the true values of simulated trials, and without replicates there are none"
        raise InputError(cause, "Give replicates too, or leave out robust", "robust")
    plan = None if replicates is None else Plan(replicates, robust, resamples=resamples)
    check_comparable(named)
    for study in named.values():
        with placing_faults(study):
            check_size("predict", study, estimator, integration)
    designs = []
    for label, reference in references(named, estimator, integration, jobs).items():
        with placing_faults(study := named[label]):
            predicted = predict_outcome(study, estimator, integration, reference, None, jobs, scheduler)
            simulated = (
                simulate_outcome(study, estimator, integration, plan, reference, None, jobs, scheduler)
                if plan
                else None
            )
        designs.append(Design(label, predicted, simulated))
    ranked = [
        ranking
        for source in designs[0].outcomes()
        for ranking in rankings(
            {design.label: design.outcomes()[source] for design in designs}, source, resamples, seed
        )
    ]
    warnings = [
        f"{one.label}: {text}"
        for one in designs
        for outcome in one.outcomes().values()
        for text in outcome.warnings
    ]
    if robust:
        warnings.append(
            "robust applies to the simulated figures. The predicted ones are at the study's values."
        )
    return Performance(
        command="compare",
        method=estimator.name,
        designs=tuple(designs),
        rankings=tuple(ranked),
        robust=robust,
        study=next(iter(named.values())),
        seed=seed,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def empirical_d(
    estimates: Any, parameters: Sequence[str] = (), *, resamples: int = empirical.RESAMPLES, seed: int = 0
) -> empirical.EmpiricalD:
    """The empirical D-criterion of a table with a row for each replicate, such as PsN's raw_results."""
    from aggdesign.files.estimates import read_estimates

    names, values, notes = read_estimates(estimates, parameters)
    return empirical.empirical_d(names, values, resamples, Integration(seed).seed, notes)


def _label(study: Study, number: int) -> str:
    return Path(study.source).stem or study.title or f"design {number}"


def _labelled(given: Sequence[Any]) -> dict[str, Study]:
    if len(given) == 1 and isinstance(given[0], Mapping):
        return {str(label): as_study(study) for label, study in given[0].items()}
    studies = list(
        map(as_study, given[0] if len(given) == 1 and isinstance(given[0], list | tuple) else given)
    )
    labels = [_label(study, number) for number, study in enumerate(studies, 1)]
    return {
        f"{x} ({n})" if labels.count(x) > 1 else x: study
        for n, (x, study) in enumerate(zip(labels, studies, strict=True), 1)
    }
