"""The aggregate likelihood, for users' own calculations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aggdesign.api.data import datasets_of
from aggdesign.api.studies import StudyLike, as_study
from aggdesign.api.usage import sentence
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.progress import notice
from aggdesign.likelihood.method import Integration, Method
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import population_for
from aggdesign.study import Study
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData, Summary

Values = Mapping[str, float] | Sequence[float] | Floats | None


class AggregateLikelihood:
    """-2 log-likelihood without the 2π term (Välitalo 2021, equation 14), as a function of the parameters.

    Values are a vector in the order of `names`, or a dict of those that differ from the model's own `values`.
    """

    def __init__(self, objective: MomentObjective) -> None:
        self._objective, self.names, self.values = (
            objective,
            objective.population.names,
            objective.population.theta.copy(),
        )

    def _vector(self, values: Values) -> Floats:
        if values is None or isinstance(values, Mapping):
            for name in (values or {}).keys() - set(self.names):
                raise InputError(f"'{name}' is not an estimated parameter", suggestion(name, self.names))
            return np.array(
                [(values or {}).get(name, own) for name, own in zip(self.names, self.values, strict=True)]
            )
        if np.shape(values) != self.values.shape:
            raise InputError(f"Expected {len(self.names)} values", f"They are for {', '.join(self.names)}")
        return np.array(values, dtype=np.float64)

    def __call__(self, values: Values = None) -> float:
        return self._objective(self._vector(values)).ofv

    def gradient(self, values: Values = None) -> Floats:
        return self._objective(self._vector(values)).gradient

    def moments(self, values: Values = None) -> list[tuple[Floats, Floats]]:
        """The predicted means and covariance matrix for each distinct schedule."""
        found = self._objective.predicted(self._vector(values), strict=True)
        return [
            (mean[:size], variance[:size, :size])
            for batch, own in found
            for mean, variance, size in zip(
                own.mean, own.variance, (len(x.samples) for x in batch.solver.schedules), strict=True
            )
        ]


def _tell_of_idle(study: Study, method: Method, integration: Integration, has_data: bool) -> None:
    """A likelihood has no warnings, so what a user may wrongly think to be in it is a notice."""
    idle = [
        f"`{option}`"
        for option in ("samples", "nodes")
        if getattr(integration, option) is not None and option not in method.objective_options
    ]
    if study.optimize.prior:
        idle.append("optimize.prior")
    if has_data and study.generator is not None:
        idle.append("generator")
    if any(output.lloq is not None for output in study.model.outputs.values()):
        idle.append("model.outputs.lloq")
    if idle:
        notice(sentence("aggregate_likelihood", dict.fromkeys(idle, "")))


def aggregate_likelihood(
    study: StudyLike,
    *data: Any,
    method: str = "fo",
    covariance: Any = None,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
) -> AggregateLikelihood:
    """The likelihood of these data or, with none, of the study's expected data.

    Those are the generator's or else the method's own predictions, so that half the Hessian is the
    information.
    """
    study, chosen, integration = as_study(study), method_named(method), Integration(seed, samples, nodes)
    if chosen.needs_individuals:
        raise InputError(
            f"{method} has no aggregate likelihood", "Use fo, foi or an aggregate method", "method"
        )
    _tell_of_idle(study, chosen, integration, bool(data))

    def bound(datasets: Sequence[Dataset]) -> MomentObjective:
        schedules = [
            x
            for one in datasets
            for x in (
                one.schedules if isinstance(one, IndividualData) else [y.schedule for y in one.summaries]
            )
        ]
        objective = chosen.objective(population_for(study.model, schedules), datasets, integration)
        assert isinstance(objective, MomentObjective)
        return objective

    if data:
        return AggregateLikelihood(bound(datasets_of(study, data, covariance, seed)))
    from aggdesign.generators.expected import expected_data

    theta, expected = (
        population_of(study).theta,
        expected_data(study, seed, None if study.generator else 16).data,
    )
    if study.generator is None:
        own = [AggregateLikelihood(bound([AggregateData((x,))])) for x in expected.summaries]
        moments = (one.moments(theta)[0] for one in own)
        expected = AggregateData(
            tuple(
                Summary(
                    x.name,
                    x.subjects,
                    x.schedule,
                    np.where(np.isinf(mean), np.nan, mean),
                    variance.diagonal(),
                    variance,
                )
                for x, (mean, variance) in zip(expected.summaries, moments, strict=True)
            )
        )
    return AggregateLikelihood(bound([expected]))
