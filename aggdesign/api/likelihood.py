"""The aggregate likelihood, for users' own calculations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aggdesign.api.data import datasets_of
from aggdesign.api.studies import StudyLike, as_study
from aggdesign.api.usage import ALWAYS, sentence
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.progress import notice
from aggdesign.likelihood.method import Integration, Method
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import population_for
from aggdesign.study import Model, Study
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData, Summary
from aggdesign.study.design.schedule import Schedule

Values = Mapping[str, float] | Sequence[float] | Floats | None

_FEWEST_DRAWS = 16
"""For expected data of which only the schedules and the numbers of subjects are kept."""


class AggregateLikelihood:
    """-2 log-likelihood without the 2π term (Välitalo 2021, equation 14), as a function of the parameters.

    Each method takes the parameters on their natural scale: as a vector in the order of `names`, or as a dict
    of those that differ from `values`. Without any, it takes `values`.

    Attributes:
        names (tuple[str, ...]): The estimated parameters, named as in results.
        values (Floats): The model's own values of them.
    """

    def __init__(self, objective: MomentObjective) -> None:
        self._objective = objective
        self.names = objective.population.names
        self.values = objective.population.theta.copy()

    def __call__(self, values: Values = None) -> float:
        """The -2 log-likelihood. It is infinite where the model cannot be solved."""
        return self._objective(self._vector(values)).ofv

    def gradient(self, values: Values = None) -> Floats:
        """The derivatives of the -2 log-likelihood, in the order of `names`."""
        return self._objective(self._vector(values)).gradient

    def moments(self, values: Values = None) -> list[tuple[Floats, Floats]]:
        """The predicted means and covariance matrix for each distinct schedule."""
        moments = []
        for batch, predicted in self._objective.predicted(self._vector(values), strict=True):
            rows = zip(batch.solver.schedules, predicted.mean, predicted.variance, strict=True)
            for schedule, mean, covariance in rows:
                size = len(schedule.samples)  # A batch is padded to its longest schedule.
                moments.append((mean[:size], covariance[:size, :size]))
        return moments

    def _vector(self, values: Values) -> Floats:
        if values is None:
            values = {}
        if isinstance(values, Mapping):
            for name in values:
                if name not in self.names:
                    raise InputError(f"'{name}' is not an estimated parameter", suggestion(name, self.names))
            defaults = zip(self.names, self.values, strict=True)
            return np.array([values.get(name, default) for name, default in defaults])
        if np.shape(values) != self.values.shape:
            raise InputError(f"Expected {len(self.names)} values", f"They are for {', '.join(self.names)}")
        return np.array(values, dtype=np.float64)


def aggregate_likelihood(
    study: StudyLike,
    *data: Any,
    method: str | None = None,
    covariance: Any = None,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
) -> AggregateLikelihood:
    """The likelihood of means and covariances, as a function for your own calculations.

    Args:
        study: A `Study`, or the path of a study file.
        *data: Anything that `fit` takes. Without any, the data are the study's expected data: the
            generator's, or else the method's own predictions. For continuous outputs, half the Hessian is
            then the information.
        method: "fo", "foi" or one of the aggregate methods. Default: "fo", and "aggregate-mc" unless the
            model is classical.
        covariance: A table of covariance matrices for the summaries, as a path or a DataFrame. Default: none.
        samples: The number of Monte Carlo draws, for a method that makes any. Default: the method's own.
        nodes: Quadrature nodes for each random effect, for "aggregate-gh". Default: 3 to 15, fewer with more
            random effects.
        seed: The same seed gives the same numbers. Default: 0.

    Returns:
        The -2 log-likelihood as a function of the parameters, with its gradient and the predicted moments.

    Raises:
        InputError: The study, the data or an option has a fault, or the method needs individual data.

    Examples:
        >>> import aggdesign as ad
        >>> objective = ad.aggregate_likelihood("examples/warfarin.toml")
        >>> objective.names[:3]
        ('CL', 'V', 'KA')
        >>> print(f"{objective({'CL': 0.2}) - objective():.1f}")
        238.8
    """
    study = as_study(study)
    if method is None:
        method = "fo" if study.model.is_classical else "aggregate-mc"
    estimator = method_named(method)
    integration = Integration(seed, samples, nodes)
    if estimator.needs_individuals:
        raise InputError(
            f"{method} has no aggregate likelihood", "Use fo, foi or an aggregate method", "method"
        )
    _check_serves(estimator, study.model)
    _tell_of_unused(study, estimator, integration, has_data=bool(data))
    if data:
        datasets = datasets_of(study, data, covariance, seed)
    else:
        datasets = [_expected_summaries(study, estimator, integration)]
    return _likelihood_of(datasets, study, estimator, integration)


def _check_serves(method: Method, model: Model) -> None:
    """As `Method.check`, whose usual advice names methods that have no aggregate likelihood."""
    try:
        method.check(model)
    except InputError as error:
        has_other = all(map(method_named("aggregate-mc").serves, model.outputs.values()))
        fix = "Use aggregate-mc or aggregate-gh" if has_other else "Fit individual records with `fit`"
        raise InputError(error.cause, fix, error.place) from None


def _tell_of_unused(study: Study, method: Method, integration: Integration, has_data: bool) -> None:
    """A likelihood has no warnings, so what a user may wrongly think to be in it is a notice."""
    unused = [
        f"`{option}`"
        for option in ("samples", "nodes")
        if getattr(integration, option) is not None and option not in method.objective_options
    ]
    if study.optimize.prior:
        unused.append("optimize.prior")
    if has_data and study.generator is not None:
        unused.append("generator")
    of_generator = study.generator.outputs.values() if study.generator and not has_data else ()
    for table, outputs in (("model", study.model.outputs.values()), ("generator", of_generator)):
        for limit in ("lloq", "uloq"):
            if any(getattr(output, limit) is not None for output in outputs):
                unused.append(f"{table}.outputs.{limit}")
    if unused:
        notice(sentence("aggregate_likelihood", dict.fromkeys(unused, ALWAYS)))


def _likelihood_of(
    datasets: Sequence[Dataset], study: Study, method: Method, integration: Integration
) -> AggregateLikelihood:
    schedules: list[Schedule] = []
    for dataset in datasets:
        if isinstance(dataset, IndividualData):
            schedules += dataset.schedules
        else:
            schedules += [summary.schedule for summary in dataset.summaries]
    objective = method.objective(population_for(study.model, schedules), datasets, integration)
    assert isinstance(objective, MomentObjective)
    return AggregateLikelihood(objective)


def _expected_summaries(study: Study, method: Method, integration: Integration) -> AggregateData:
    """The generator's means and covariances, or else those that the method predicts at the model's values."""
    from aggdesign.generators.expected import expected_data

    theta = population_of(study).theta
    if study.generator is not None:
        return expected_data(study, integration.seed).data
    summaries = []
    for layout in expected_data(study, integration.seed, _FEWEST_DRAWS).data.summaries:
        likelihood = _likelihood_of([AggregateData((layout,))], study, method, integration)
        mean, covariance = likelihood.moments(theta)[0]
        mean = np.where(np.isinf(mean), np.nan, mean)  # The log of a prediction of 0 is not observed.
        summaries.append(
            Summary(layout.name, layout.subjects, layout.schedule, mean, covariance.diagonal(), covariance)
        )
    return AggregateData(tuple(summaries))
