"""Information that is already in hand, from earlier studies and fits."""

from collections.abc import Sequence

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Fim, InformationRequest, Integration, Method
from aggdesign.study import Study
from aggdesign.study.resolved import contents_of


def prior_information(
    study: Study, names: Sequence[str], method: Method, fim: Fim, integration: Integration
) -> Floats | None:
    """The sum over `optimize.prior`, for the parameters `names`; None where there is no prior.

    Each source is a Study, or a pair of names and their information matrix. Parameters are matched by name.
    Those that only the source estimates stay unknown, which takes their share out of the information.
    """
    settings = study.optimize
    if not settings.prior:
        return None
    total = np.zeros((len(names), len(names)))
    for file, source in zip(settings.prior, contents_of(study).priors, strict=True):
        known, matrix = _of_study(source, method, fim, integration) if isinstance(source, Study) else source
        common = [name for name in known if name in names]
        if not common:
            cause = f"'{file}' estimates {', '.join(known)}, and this model estimates none of them"
            raise InputError(cause, "Use the same parameter names in both", place="optimize.prior")
        places = [names.index(name) for name in common]
        total[np.ix_(places, places)] += _marginal(np.array(matrix), np.isin(known, common))
    return total


def _of_study(
    study: Study, method: Method, fim: Fim, integration: Integration
) -> tuple[Sequence[str], Floats]:
    population = population_of(study)
    found = method.information(InformationRequest(population, population.theta, fim, integration), study.arms)
    return population.names, np.sum(
        [arm.subjects * item.matrix for arm, item in zip(study.arms, found, strict=True)], axis=0
    )


def _marginal(matrix: Floats, kept: np.ndarray) -> Floats:
    """The Schur complement of the other parameters' block."""
    diagonal = np.diag(matrix)[~kept]
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    cross = matrix[np.ix_(kept, ~kept)] / scale
    others = matrix[np.ix_(~kept, ~kept)] / np.outer(scale, scale)
    return matrix[np.ix_(kept, kept)] - cross @ np.linalg.pinv(others, 1e-12, hermitian=True) @ cross.T
