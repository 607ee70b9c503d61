"""Why some parameters have no standard error: a status for code, and warnings for the user."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed

_INVOLVED = 1e-6
"""An entry of the projector onto the flat directions above this is more than rounding."""


class Status(IntEnum):
    """Whether standard errors are what they should be. Of two that apply, the greater is reported.

    Attributes:
        DETERMINED: Every parameter has a standard error, but for any that is held at a bound.
        AT_KINK: So too, but the objective has no Hessian, and the expected information stood in.
        NOT_IDENTIFIABLE: Some parameters have no information, or cannot be told apart.
        NOT_A_MINIMUM: The objective curves downwards in some direction.
        NOT_COMPUTED: Standard errors were not asked for, or nothing is estimated.
    """

    DETERMINED = 0
    AT_KINK = 1
    NOT_IDENTIFIABLE = 2
    NOT_A_MINIMUM = 3
    NOT_COMPUTED = 4


class FlatDirections(NamedTuple):
    """The directions in which the parameters can move without the data noticing.

    Attributes:
        scale: What brings the information to a diagonal of ones, (parameters,). It is 0 for a parameter that
            is held or has no information.
        projector: Onto the flat directions of that scaled matrix, (parameters, parameters).
        uninformed: The parameters that are free and have no information.
    """

    scale: Floats
    projector: Floats
    uninformed: Bools

    def moves(self, gradients: Floats, theta: Floats) -> Bools:
        """Whether each quantity changes along one of them, so that the data cannot determine it.

        Args:
            gradients: Of the quantities, (quantities, parameters).
            theta: The parameters' values. They give a scale to those that have no information.
        """
        scaled = gradients * self.scale
        along_flat = np.einsum("qi,ij,qj->q", scaled, self.projector, scaled)
        is_confounded = along_flat > _INVOLVED * (scaled**2).sum(axis=1)
        effects = np.abs(gradients) * np.where(theta == 0, 1.0, np.abs(theta))
        needs_uninformed = effects[:, self.uninformed].sum(axis=1) > _INVOLVED * effects.sum(axis=1)
        return is_confounded | needs_uninformed


def involved_in(projector: Floats) -> Bools:
    """The parameters that move along a flat direction, given the projector onto all such directions."""
    return projector.diagonal() > _INVOLVED


def confounded_groups(names: Sequence[str], projector: Floats) -> list[tuple[str, ...]]:
    """Those parameters, in groups that share no flat direction with each other."""
    involved = involved_in(projector)
    if not involved.any():
        return []
    # A power of a boolean matrix links whatever a chain of links joins.
    linked = np.linalg.matrix_power(np.abs(projector) > _INVOLVED, len(projector))
    groups = [tuple(compress(names, row & involved)) for row in linked[involved]]
    return list(dict.fromkeys(groups))


def no_information_warning(names: Sequence[str]) -> WarningText:
    """For parameters that the data do not depend on."""
    text = f"There is no information about {listed(names)}, so it has no standard error."
    return WarningText(WarningKind.NOT_IDENTIFIABLE, text, names)


def confounded_warning(group: Sequence[str]) -> WarningText:
    """For parameters along a combination of which the objective is flat."""
    text = (
        f"{listed(group)} cannot be told apart: only a combination of them is determined, so they have no "
        "standard errors. Fix one of them, or add samples, outputs or routes that separate them."
    )
    return WarningText(WarningKind.NOT_IDENTIFIABLE, text, group)


def undetermined_quantities_warning(names: Sequence[str]) -> WarningText:
    """For derived quantities that change along a flat direction."""
    text = (
        f"There is no standard error for {listed(names)}: the value changes with parameters that are not "
        "determined."
    )
    return WarningText(WarningKind.NOT_IDENTIFIABLE, text, names)


def not_a_minimum_warning(group: Sequence[str]) -> WarningText:
    """For such a group, where the objective also curves downwards."""
    text = f"The objective is not at a minimum in {listed(group)}, so they have no standard errors."
    return WarningText(WarningKind.NOT_A_MINIMUM, text, group)
