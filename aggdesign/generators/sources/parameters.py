"""The parameters of a generator that is not itself a model, drawn for each subject."""

from collections.abc import Mapping, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.draws import matrix_root
from aggdesign.study import Parameter
from aggdesign.study.model.parameter import Covariance


class DrawnParameters:
    """Turns standard normal numbers into subjects' values.

    Attributes:
        parameters: Each has a typical value.
        random: Those that vary between subjects, in the order of a subject's normal numbers.
        root: Of their covariance matrix, (random, random).
    """

    def __init__(self, parameters: Mapping[str, Parameter], covariances: Sequence[Covariance]) -> None:
        self.parameters = parameters
        self.random = [name for name, parameter in parameters.items() if parameter.iiv]
        omega = np.diag([parameters[name].iiv or 0.0 for name in self.random])
        for pair in covariances:
            i, j = map(self.random.index, pair.between)
            omega[i, j] = omega[j, i] = pair.value(parameters)
        self.root = matrix_root(omega.reshape(len(self.random), len(self.random)))

    def values(self, normals: Floats) -> dict[str, Floats]:
        """Each parameter's values (subjects,) on the natural scale, from the last columns of `normals`."""
        own = normals[:, normals.shape[1] - len(self.random) :]
        etas = dict(zip(self.random, (own @ self.root.T).T, strict=True))
        return {
            name: np.broadcast_to(_individual(parameter, etas.get(name)), len(normals))
            for name, parameter in self.parameters.items()
        }


def _individual(parameter: Parameter, etas: Floats | None) -> Floats | float:
    if etas is None:
        return parameter.value
    if parameter.link == "logit":
        return 1 / (1 + (1 / parameter.value - 1) * np.exp(-etas))
    if parameter.link == "log":
        return parameter.value * np.exp(etas)
    return parameter.value + etas
