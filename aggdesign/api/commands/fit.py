"""`fit` and `likelihood_ratio_test`."""

from collections.abc import Sequence
from typing import Any, Literal

from aggdesign.api.data import datasets_of
from aggdesign.api.studies import FilePath, StudyLike, as_study_to_fit, check_out, placing_faults, save
from aggdesign.assess.sizes.check import check_size_of_data
from aggdesign.assess.trials import planned_method
from aggdesign.core.errors import InputError
from aggdesign.estimate import fit as estimation
from aggdesign.estimate import fitted
from aggdesign.estimate.fitted import Fit, RatioTest
from aggdesign.likelihood.defaults import usual_estimator
from aggdesign.likelihood.method import Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import population_for
from aggdesign.study import Model, Study
from aggdesign.study.datasets import Dataset, IndividualData


def fit(
    model: StudyLike | Model,
    *data: Any,
    method: str | None = None,
    covariance: Any = None,
    no_estimate: bool = False,
    estimate: bool = True,
    errors: str | None = None,
    starts: int = 1,
    out: FilePath | None = None,
    kappa: Literal["exact", "linearised"] = "exact",
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Fit:
    """What do these data say?

    The model is fitted by maximum likelihood to all the data together, from its own values.

    Args:
        model: A `Model`, a `Study`, or the path of a study file.
        *data: Individual records or summaries, each as a path, a DataFrame, or a result of `read_data` or
            `simulate`; or the study of a published model, which counts as the summaries that it implies for
            its arms. A list of these will do too.
        method: The estimator: any name under `aggdesign fit --help`. Default: the study's `analysis.method`
            if it can fit these data; or else "focei" where there are individual data, and else "fo". With
            responses, counts, scores, events or a general error it is "quadrature", or "saem" for more than
            four random effects.
        covariance: A table of covariance matrices for the summaries, as a path or a DataFrame. Default: none.
        no_estimate: Give the objective at the model's own values, without a search.
        estimate: False means the same as `no_estimate=True`.
        errors: The standard errors: "sandwich", "r" (from the Hessian), "s" (from the scores) or "none".
            Default: "sandwich"; "r" where all the data are summaries with covariances, or where responses,
            counts, scores or events come from no more subjects than parameters; "none" without a search.
        starts: The number of searches from different starting values, of which the best is kept. Default: 1.
        out: A file for the study with the estimates as its values. It may be the study's own. Default: none.
        kappa: How "aggregate-irmc" corrects for a typical value without a random effect. Default: "exact".
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, for "quadrature" and "aggregate-gh". Default: the
            first adds nodes until the fit stops moving; the second takes 3 to 15.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run several `starts` on. Default: this computer.

    Returns:
        The estimates and their standard errors on the natural scale, with spreads as variances, and `ofv`,
            the -2 log-likelihood without the 2π term. A search that did not converge gives a result too, so
            look at `converged`.

    Raises:
        InputError: The model, the data or an option has a fault, `out` cannot be used, or the work would be
            too large.
        ComputationError: The objective is not finite, as when the model cannot be solved.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> fitted = ad.fit(study, ad.simulate(study, seed=1))
        >>> fitted.method, fitted.converged
        ('focei', True)
        >>> print(f"{fitted.study.model.values['CL']:.2f}")
        0.16
    """
    study = as_study_to_fit(Study(model) if isinstance(model, Model) else model)
    integration = Integration(seed, samples, nodes, kappa)
    given = _flattened(data)
    if not given:
        raise InputError("There are no data to fit", "Give at least one data set")
    check_out(study, out)
    estimator = method_named(method) if method else None  # A misspelling is refused before data are read.
    datasets = datasets_of(study, given, covariance, seed)
    estimate = estimate and not no_estimate
    with placing_faults(study):
        estimator = estimator or _default_method(study, datasets)
        estimator.check(study.model)
        command = "fit" if estimate else "fit --no-estimate"
        check_size_of_data(command, study, datasets, estimator, integration)
        result = estimation.fit(
            study, datasets, estimator, integration, estimate, errors, starts, jobs, scheduler
        )
    if out is not None:
        save(result.study, out)
    return result


def likelihood_ratio_test(first: Fit, second: Fit) -> RatioTest:
    """Does the larger of two nested models fit the same data better?

    Args:
        first: The fit of one model, the larger or the smaller.
        second: The fit of the other, to the same data by the same method.

    Returns:
        The fall in -2 log-likelihood as `statistic`, the number of further parameters as `df`, and the
            `p_value` from the chi-squared distribution.

    Raises:
        InputError: The fits differ in method, in the size of their data or in an output's transform, or they
            estimate equally many parameters.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> trial = ad.simulate(study, seed=1)
        >>> parameters = {**study.model.parameters, "V": {"value": 8}}  # V does not vary
        >>> smaller = study.model.replace(parameters=parameters)
        >>> test = ad.likelihood_ratio_test(ad.fit(study, trial), ad.fit(smaller, trial))
        >>> test.df, test.p_value < 0.001
        (1, True)
    """
    return fitted.likelihood_ratio_test(first, second)


def _flattened(data: Sequence[Any]) -> list[Any]:
    """The data sets, whether they were given one by one or in lists."""
    entries: list[Any] = []
    for entry in data:
        entries += entry if isinstance(entry, list | tuple) else [entry]
    return entries


def _default_method(study: Study, datasets: Sequence[Dataset]) -> Method:
    has_records = any(isinstance(dataset, IndividualData) for dataset in datasets)
    planned = planned_method(study)
    if planned is not None and (has_records or not planned.needs_individuals):
        return planned
    population = population_for(study.model, estimation.schedules_of(datasets))
    return usual_estimator(population, "focei" if has_records else "fo")
