"""The warning that responses or events will be so few that large-sample standard errors mislead."""

from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.exact.subjects import USUAL, Outcomes, Subjects
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import strata
from aggdesign.population.population import Population
from aggdesign.study import Arm, Study

_FEW_SUBJECTS = 10  # in a study, whose records are not all the usual value
_LIKELY = 0.05  # a chance that a whole arm has only the usual value
_RELIED_ON = 0.9  # of the information about some combination of parameters, in one arm
_RIDGE = 1e-9
_MOST_ARMS = 50
_CHECK = "The standard errors hold for large samples, so check the design with `sse`."


def few_event_warnings(
    study: Study, population: Population, theta: Floats, of_arms: Sequence[Floats], information: Floats
) -> Iterator[WarningText]:
    """For each discrete output that will hardly vary in the study, or in an arm that the study relies on.

    Args:
        study: A resolved study.
        population: Its model's parameters.
        theta: Their values.
        of_arms: The information in all the subjects of each arm.
        information: That of the study, with any prior.
    """
    names = [name for name, output in study.model.outputs.items() if not output.form.is_continuous]
    if not names or not of_arms or len(study.arms) > _MOST_ARMS:
        return
    request = InformationRequest(population, theta, "full", Integration(effort="rough"))
    sizes = np.array([arm.subjects for arm in study.arms])
    alike = np.array([_chances_alike(request, arm) for arm in study.arms])
    for name in names:
        chances = alike[:, population.outputs.index(name)]
        is_sampled = np.array([bool(arm.sample_times.get(name)) for arm in study.arms])
        unusual = (sizes * is_sampled) @ (1 - chances)
        of_whole_arms = (chances ** sizes[:, None]).max(axis=1) * is_sampled
        at_risk = [
            f"{label} (in {chance:.0%} of trials)"
            for label, chance, own in zip(study.arm_names, of_whole_arms, of_arms, strict=True)
            if chance >= _LIKELY and _largest_share(own, information) >= _RELIED_ON
        ]
        if at_risk:
            text = (
                f"{name} may have one value throughout {listed(at_risk)}. That is likely to give complete "
                f"separation, where some estimates do not exist. {_CHECK}"
            )
            yield WarningText(WarningKind.SEPARATION, text)
        elif is_sampled.any() and unusual.min() < min(_FEW_SUBJECTS, sizes @ is_sampled / 2):
            what = "above 0" if unusual.argmin() == 0 else "below its highest value"
            text = f"Only about {unusual.min():.2g} subjects are expected to have {name} {what}. {_CHECK}"
            yield WarningText(WarningKind.SEPARATION, text)


def _chances_alike(request: InformationRequest, arm: Arm) -> Floats:
    """(outputs, 2): that a subject's records of a discrete output are all 0, and that all are the highest."""
    population = request.population
    chances = np.zeros((len(population.outputs), 2))
    for share, stratum in strata(population.nominal, arm, COARSE):
        subjects = Subjects(request, stratum.schedule)
        arguments = subjects.at_pilots[:USUAL, ..., :1]
        for output in np.unique(subjects.outputs).tolist():
            columns = np.flatnonzero(subjects.outputs == output)
            if not subjects.is_discrete(columns[0]):
                continue
            highest = np.maximum(np.nan_to_num(subjects.highest(columns)), 1.0)
            records = Outcomes.uncensored(np.array([np.zeros(len(columns)), highest]))
            losses = subjects.loss(arguments[None][:, :, columns], columns, records).value
            # That every subject has an event is no separation, unless it is known only to precede one sample.
            is_possible = [
                True,
                len(columns) == 1 or not subjects.model.ends_series(subjects.outputs[columns]).any(),
            ]
            chances[output] += share * np.exp(-losses / 2).mean(axis=1) * is_possible
    return chances


def _largest_share(part: Floats, whole: Floats) -> float:
    """Of the information about any combination of the parameters."""
    scale = positive_diagonal(whole) ** -0.5
    scales = np.outer(scale, scale)
    shares = np.linalg.solve(whole * scales + _RIDGE * np.eye(len(whole)), part * scales)
    return float(np.linalg.eigvals(shares).real.max(initial=0))
