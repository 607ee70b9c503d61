"""How much a trial's precision depends on whom it happens to enrol.

The large-sample formula gives every trial the information of the average one. A trial that draws few of the
subjects who inform a parameter, such as newborns, loses more than one that draws many gains.
"""

import numpy as np

from aggdesign.assess.truth.pseudo_true import PseudoTrueFit
from aggdesign.core.arrays import Floats
from aggdesign.estimate.covariance import SINGULAR
from aggdesign.likelihood.defaults import information_method, usual_fim
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.population.draws import is_reduced, normal_draws
from aggdesign.study import Arm, Study
from aggdesign.study.design.covariates.distributions import CovariateDistribution

_SUBJECTS = 256
_TRIALS = 1000
_EXACT_DRAWS = 128
_RANDOM_STREAM = 4
"""Sets these draws apart from others that come from the same seed."""


def is_mixed(study: Study) -> bool:
    """Whether subjects differ by more than narrow bell-shaped covariates, so a trial may lack a kind."""
    return any(_is_mixed_arm(arm) or is_reduced(study.model, arm) for arm in study.arms)


def enrolment_factors(study: Study, pseudo_true: PseudoTrueFit, slopes: Floats, seed: int) -> Floats:
    """By what factor drawing the covariates afresh widens each quantity's SD.

    It goes by first-order information, or beyond classical models by the exact one on few draws.

    Args:
        study: A resolved study.
        pseudo_true: Where the information is taken. Its parameters at a bound count as known.
        slopes: The quantities' gradients, (quantities, parameters).
        seed: Of the trials that are drawn.
    """
    model = study.model
    integration = Integration() if model.is_classical else Integration(seed, _EXACT_DRAWS)
    request = InformationRequest(pseudo_true.population, pseudo_true.theta, usual_fim(model), integration)
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    free = np.flatnonzero(pseudo_true.free)
    information = np.zeros((1 + _TRIALS, len(free), len(free)))  # The average trial is the first.
    for arm in study.arms:
        subjects = _subjects_of(arm, seed)
        by_subject = np.array(
            [part.matrix for part in information_method(model).information(request, subjects)]
        )
        shares = np.full(len(subjects), 1 / len(subjects))
        counts = np.vstack([arm.subjects * shares, rng.multinomial(arm.subjects, shares, _TRIALS)])
        information += np.tensordot(counts, by_subject[:, free[:, None], free], 1)
    # The ridge gives a trial that determines too little a vast variance, in the place of none.
    ridge = SINGULAR * np.diag(information[0].diagonal() + (information[0].diagonal() == 0))
    variances = np.einsum(
        "qi,kij,qj->kq", slopes[:, free], np.linalg.inv(information + ridge), slopes[:, free]
    )
    of_average = variances[0]
    return np.sqrt(
        np.divide(variances[1:].mean(axis=0), of_average, np.ones(len(slopes)), where=of_average > 0)
    )


def _subjects_of(arm: Arm, seed: int) -> list[Arm]:
    """An even sample of its covariates. Strata would give the mean information, but not how it varies."""
    joint = arm.joint_covariates
    if not joint.drawn:
        return [arm]
    drawn = joint.draw(normal_draws(_SUBJECTS, joint.dimension, seed))
    rows = np.column_stack(list(drawn.values())).tolist()
    return [arm.for_subject(dict(zip(drawn, row, strict=True))) for row in rows]


def _is_mixed_arm(arm: Arm) -> bool:
    joint = arm.joint_covariates
    is_bell_shaped = [
        isinstance(item, CovariateDistribution) and item.range is None and not item.uses
        for item in arm.distributions.values()
    ]
    has_own_doses = not set(arm.dose_covariates).isdisjoint(joint.varying)
    return bool(joint.columns or arm.correlations or has_own_doses or not all(is_bell_shaped))
