"""The information in subjects who have been studied already: that of their design, at any values.

Only when and how they were dosed and sampled counts, and not what was measured. So it can be had at each
draw of the parameters, and it exists where a fit has no standard errors.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.likelihood.exact.subjects import with_only
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.likelihood.method import Fim, InformationRequest, Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population, population_for
from aggdesign.study import Arm, Model
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData, Summary
from aggdesign.study.design.schedule import Schedule

_LEAST_EIGENVALUE = 1e-10
"""Of a matrix with a unit diagonal, for its direction to count."""


class SubjectsSoFar:
    """The design that some data came from.

    Args:
        data: Individual records, summaries, or both.
        model: Says which outputs have a limit of quantification.
    """

    def __init__(self, data: Sequence[Dataset], model: Model) -> None:
        self._subjects: dict[Schedule, float] = defaultdict(float)
        self._marginal: list[Summary] = []
        for dataset in data:
            if isinstance(dataset, IndividualData):
                for schedule in _observed_schedules(dataset, model):
                    self._subjects[schedule] += 1
                continue
            for summary in dataset.summaries:
                if summary.covariance is None:
                    self._marginal.append(summary)
                elif (schedule := with_only(summary.schedule, np.isfinite(summary.mean))).samples:
                    self._subjects[schedule] += summary.subjects
        self._arms = [_arm_with(schedule) for schedule in self._subjects]

    def information(self, model: Model, method: Method, fim: Fim, integration: Integration) -> Floats:
        """Of all the subjects if this model is true, (parameters, parameters), on the natural scale."""
        population = population_for(model, [*self._subjects, *(each.schedule for each in self._marginal)])
        total = np.zeros((len(population.names), len(population.names)))
        if self._arms:
            request = InformationRequest(population, population.theta, fim, integration)
            by_arm = method.information(request, self._arms)
            for subjects, of_subject in zip(self._subjects.values(), by_arm, strict=True):
                total += subjects * of_subject.matrix
        if self._marginal:
            total += self._of_means_and_sds(population, method, integration)
        return _semidefinite(total)

    def _of_means_and_sds(self, population: Population, method: Method, integration: Integration) -> Floats:
        """The inverse of the sandwich, as these tell less than the records behind them."""
        estimator = method_named("fo") if method.needs_individuals else method
        objective = estimator.objective(population, [AggregateData(tuple(self._marginal))], integration)
        evaluation = objective(population.theta)
        if not np.isfinite(evaluation.ofv):
            raise ComputationError("The model cannot be solved for the summaries so far.")
        scatter = objective.score_covariance(population.theta)
        scale = np.sqrt(positive_diagonal(scatter))
        inverse = np.linalg.pinv(scatter / np.outer(scale, scale), _LEAST_EIGENVALUE, hermitian=True)
        slopes = evaluation.curvature / scale
        return slopes @ inverse @ slopes.T


def _semidefinite(information: Floats) -> Floats:
    """Without the negative eigenvalues that rounding gives a design that determines too little."""
    roots = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    scales = np.outer(roots, roots)
    values, vectors = np.linalg.eigh(information / scales)
    return information if values[0] >= 0 else (vectors * np.maximum(values, 0.0)) @ vectors.T * scales


def _observed_schedules(records: IndividualData, model: Model) -> Iterator[Schedule]:
    """Each subject's, without the samples that were missed.

    A sample below a limit stays only if the model has an `lloq`, by which the information allows for it.
    """
    for subject, place in enumerate(records.schedule_of.tolist()):
        schedule = records.schedules[place]
        has_lloq = [model.outputs[sample.output].lloq is not None for sample in schedule.samples]
        counts = np.isfinite(records.values[subject, : len(has_lloq)])
        if records.limits is not None:
            counts &= ~np.isfinite(records.limits[subject, : len(has_lloq)]) | np.array(has_lloq, np.bool_)
        if counts.any():
            yield with_only(schedule, counts)


def _arm_with(schedule: Schedule) -> Arm:
    """An arm for `Method.information` alone, which reads only the schedule where no covariate is drawn."""
    arm = Arm(subjects=1, samples={schedule.samples[0].output: [0]})
    vars(arm)["schedule"] = schedule
    return arm
