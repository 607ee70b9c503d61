"""Designs under a generator, judged by what `predict` says of their estimates."""

import numpy as np

from aggdesign.assess.prediction.predict import FEWEST_REFITS, predict_outcome
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.truth.reference import Reference
from aggdesign.core.errors import ComputationError
from aggdesign.core.progress import silenced
from aggdesign.likelihood.method import Integration, Method
from aggdesign.search.optimum import Candidate
from aggdesign.search.scoring.truth import Target
from aggdesign.study import Study

_AMBIGUITY_PENALTY = 1.5
"""The factor on the RMSE of a design whose fit has a competing minimum, when the best is chosen."""


def predicted_outcome(
    study: Study, method: Method, integration: Integration, reference: Reference, jobs: int | None = 1
) -> Outcome | None:
    """What `predict` gives with `optimize.confirm` refits; None if the trials cannot be fitted."""
    confirm = study.optimize.confirm
    refits = max(confirm, FEWEST_REFITS) if confirm else None
    try:
        with silenced():
            return predict_outcome(study, method, integration, reference, refits, jobs)
    except ComputationError:
        return None


def candidate_of(label: str, study: Study, outcome: Outcome, target: Target) -> Candidate:
    """A design with the errors in its quantities of interest, relative to their reference values."""
    estimated = target.quantities.values(outcome.estimates[np.isfinite(outcome.estimates).all(axis=1)])
    estimated = estimated[np.isfinite(estimated).all(axis=1)]
    if not len(estimated):
        return Candidate(label, study.description(), outcome)
    with np.errstate(divide="ignore", invalid="ignore"):
        percent_errors = 100 * (estimated - target.truth) / np.abs(target.truth)
    bias = percent_errors.mean(axis=0)
    rmse = np.sqrt((percent_errors**2).mean(axis=0))
    rows = zip(target.truth.tolist(), bias.tolist(), rmse.tolist(), strict=True)
    return Candidate(
        label,
        study.description(),
        outcome,
        rmse=float(np.sqrt((rmse**2).mean())),
        quantities=dict(zip(target.quantities.names, rows, strict=True)),
        ambiguous=outcome.ambiguous,
    )


def penalised_rmse(candidate: Candidate) -> float:
    """What the best is chosen by. A design whose trials could not be fitted comes last."""
    rmse = float(np.nan_to_num(candidate.rmse, nan=np.inf))
    return rmse * _AMBIGUITY_PENALTY if candidate.ambiguous else rmse
