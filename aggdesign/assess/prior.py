"""Information that is already in hand, from earlier studies and fits."""

from collections.abc import Sequence

import numpy as np

from aggdesign.assess.trials import population_of, total_information
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Fim, InformationRequest, Integration, Method
from aggdesign.study import Study
from aggdesign.study.resolved import contents_of


def prior_information(
    study: Study, names: Sequence[str], method: Method, fim: Fim, integration: Integration
) -> Floats | None:
    """The information in all the sources that `optimize.prior` lists.

    Each source is a Study, or a pair of names and their information matrix. Parameters are matched by name.
    Those that only the source estimates stay unknown, which takes their share out of the information.

    Args:
        study: A resolved study.
        names: The parameters that the information is wanted for.
        method: Gives the information of a source that is a study, at that study's own values.
        fim: Whether that is "block" or "full".
        integration: The method's seed, and its draws or nodes.

    Returns:
        A matrix (names, names) on the natural scale, or None where there is no prior.
    """
    files = study.optimize.prior_names
    if not files:
        return None
    total = np.zeros((len(names), len(names)))
    for file, source in zip(files, contents_of(study).priors, strict=True):
        if isinstance(source, Study):
            estimated, information = _of_study(source, method, fim, integration)
        else:
            estimated = source.names
            information = np.linalg.inv(source.correlations) / np.outer(source.se, source.se)
        shared = [name for name in estimated if name in names]
        if not shared:
            cause = f"'{file}' estimates {', '.join(estimated)}, and this model estimates none of them"
            raise InputError(cause, "Use the same parameter names in both", place="optimize.prior")
        places = [names.index(name) for name in shared]
        total[np.ix_(places, places)] += _marginal(np.array(information), np.isin(estimated, shared))
    return total


def _of_study(
    study: Study, method: Method, fim: Fim, integration: Integration
) -> tuple[Sequence[str], Floats]:
    population = population_of(study)
    request = InformationRequest(population, population.theta, fim, integration)
    return population.names, total_information(study, method, request)


def _marginal(information: Floats, kept: Bools) -> Floats:
    """The information about the kept parameters while the others are unknown: a Schur complement."""
    diagonal = np.diag(information)[~kept]
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    cross = information[np.ix_(kept, ~kept)] / scale
    others = information[np.ix_(~kept, ~kept)] / np.outer(scale, scale)
    lost = cross @ np.linalg.pinv(others, 1e-12, hermitian=True) @ cross.T
    return information[np.ix_(kept, kept)] - lost
