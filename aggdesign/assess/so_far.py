"""The information in subjects who have been studied already: that of their design, at any values.

Only when and how they were dosed and sampled counts, and not what was measured. So it can be had at each
draw of the parameters, and it exists where a fit has no standard errors.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from heapq import merge

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.likelihood.exact.subjects import with_only
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.likelihood.method import Fim, InformationRequest, Integration, Method
from aggdesign.likelihood.methods.aggregate_gh import method_for_summaries
from aggdesign.likelihood.moments.outcomes.groups import samples_outcomes
from aggdesign.likelihood.registry import method_named
from aggdesign.observation.assay import assay_range
from aggdesign.population.population import Population, population_for
from aggdesign.study import Arm, Model
from aggdesign.study.datasets import BELOW, AggregateData, Dataset, IndividualData, Summary
from aggdesign.study.design.schedule import Event, SampleEvent, Schedule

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
                if summary.covariance is None or samples_outcomes(model, summary.schedule):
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
        estimator = method
        if not population.model.is_classical:
            estimator = method_for_summaries(population)
        elif method.needs_individuals:
            estimator = method_named("fo")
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

    A sample beyond a limit stays only if the model has such a limit, by which the information allows for it.
    """
    follow_ups = _event_free_follow_ups(records, model)
    all_sides = records.sides
    for subject, place in enumerate(records.schedule_of.tolist()):
        schedule = records.schedules[place]
        counts = np.isfinite(records.values[subject, : len(schedule.samples)])
        sides = all_sides[subject, : len(counts)]
        if sides.any():
            limits = assay_range(schedule, model.outputs)
            counts &= (sides == 0) | np.isfinite(np.where(sides == BELOW, limits.lower, limits.upper))
        if counts.any():
            values = records.values[subject, : len(counts)][counts]
            yield _without_event_times(_followed_on(with_only(schedule, counts), follow_ups, values), model)


def _without_event_times(schedule: Schedule, model: Model) -> Schedule:
    """Of events that are seen exactly only the end of follow-up is design, so subjects share schedules."""
    timed = [sample for sample in schedule.samples if model.outputs[sample.output].is_timed]
    if not timed:
        return schedule
    last = {sample.output: sample.column for sample in sorted(timed, key=lambda sample: sample.time)}
    is_kept = [last.get(sample.output, sample.column) == sample.column for sample in schedule.samples]
    return with_only(schedule, np.array(is_kept))


def _event_free_follow_ups(records: IndividualData, model: Model) -> dict[str, list[list[float]]]:
    """For each output that a first event ends: the times of its samples in each subject who had none.

    Last come those of the subject who was followed for longest, with an event or without.
    """
    ended = [
        name for name, output in model.outputs.items() if output.form.is_followed and not output.repeated
    ]
    follow_ups: dict[str, list[list[float]]] = {name: [] for name in ended}
    for name, of_output in follow_ups.items():
        longest = [0.0]
        for values, place in zip(records.values, records.schedule_of.tolist(), strict=True):
            own = [sample for sample in records.schedules[place].samples if sample.output == name]
            times = [sample.time for sample in own if values[sample.column] >= 0]
            if times and not any(values[sample.column] > 0 for sample in own):
                of_output.append(times)
            longest = max(longest, times or longest, key=max)
        of_output.append(longest)
    return follow_ups


def _followed_on(schedule: Schedule, follow_ups: dict[str, list[list[float]]], values: Floats) -> Schedule:
    """With the follow-up that a first event cut short, which the expected information allows for itself.

    It is taken to be the middle one of those that went on for longer without an event, or else the longest.
    """
    samples = schedule.samples
    added: list[Event] = []
    for sample in samples:
        if sample.output in follow_ups and values[sample.column] > 0:
            *event_free, longest = follow_ups[sample.output]
            longer = sorted((times for times in event_free if max(times) > sample.time), key=max)
            for time in longer[len(longer) // 2] if longer else longest:
                if time > sample.time:
                    added.append(SampleEvent(time, sample.output, len(samples) + len(added)))
    if not added:
        return schedule
    return schedule._replace(events=tuple(merge(added, schedule.events, key=lambda event: event.time)))


def _arm_with(schedule: Schedule) -> Arm:
    """An arm for `Method.information` alone, which reads only the schedule where no covariate is drawn."""
    arm = Arm(subjects=1, samples={schedule.samples[0].output: [0]})
    vars(arm)["schedule"] = schedule
    return arm
