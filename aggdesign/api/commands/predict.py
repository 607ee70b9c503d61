"""`predict`."""

from aggdesign.api.commands.trials import TrialFitting, estimator_for, label_of
from aggdesign.api.studies import StudyLike, as_study, placing_faults
from aggdesign.assess.performance import Design, Performance
from aggdesign.assess.uncertain.classical import require_exact_generator
from aggdesign.likelihood.method import Integration
from aggdesign.study import Study


def predict(
    study: StudyLike,
    method: str | None = None,
    *,
    refits: int | None = None,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Performance:
    """What would a simulation-estimation study (SSE) find?

    The model is fitted to the expected data, and the sandwich formula gives the spread of the estimates.
    Refits of resampled trials check the formula. Where they do not bear it out, more refits take its place.
    With `[generator.uncertainty]`, `uncertain` gives the spread of the relative RMSE over drawn generators.

    Args:
        study: A `Study`, or the path of a study file.
        method: The estimator that the trial will use, such as "focei". Default: the study's
            `analysis.method`, or else "fo", and "quadrature" unless the model is classical.
        refits: Refit this many resampled trials, at least 20, instead of using the formula. By default the
            formula is tried first.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, where a method has any. Default: the method's choice.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        The mean, bias, SD and RMSE of each estimate, on its natural scale and in percent of its reference
            value.

    Raises:
        InputError: The study or an option has a fault, or the work would be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the expected data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> predicted = ad.predict(study, "focei", jobs=1)
        >>> clearance = predicted.to_dict()["parameters"]["CL"]
        >>> print(f"{clearance['mean']:.2f}, SD {clearance['sd']:.3f}")
        0.15, SD 0.007
    """
    study = as_study(study)
    fitting = TrialFitting(estimator_for(study, method), Integration(seed, samples, nodes), jobs, scheduler)
    with placing_faults(study):
        require_exact_generator(study)
        fitting.check_size("predict" if refits is None else "predict --refits", study)
        outcome = fitting.predict(study, refits=refits)
        performance = fitting.performance("predict", study, Design(label_of(study), predicted=outcome))
        if study.generator is None or not study.generator.uncertainty:
            return performance
        return _with_spread(performance, study, fitting)


def _with_spread(performance: Performance, study: Study, fitting: TrialFitting) -> Performance:
    """With the figures over `[generator.uncertainty]`. A search's parts are imported only for these."""
    from aggdesign.search.uncertain.judging import predicted_spread

    spread = predicted_spread(study, fitting.method, fitting.integration, fitting.jobs, fitting.scheduler)
    notes = (*performance.notes, *spread.notes)
    return performance.amended(spread.warnings, uncertain=spread.uncertain, notes=notes)
