"""What a user of FOCE should know when subjects' modes are not single and smooth."""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Bools, any_along
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes

_COMPETING = 4.0  # A mode this far above the best has about a seventh of its mass.
_TIED = 0.1
_PRESSED = 0.01  # of the barrier's width


def mode_warnings(
    data: Observations, every: LocalModes, best: LocalModes, edges: Edges | None, methods: str
) -> Iterator[WarningText]:
    """Warnings that FOCE's approximation is poor for these subjects.

    Args:
        data: The subjects' observations.
        every: All the modes that matter.
        best: Each subject's best, taken right up to any edge.
        edges: Where the predictions bend or jump, if anywhere.
        methods: Those that the warnings name, in the plural.
    """
    above_best = every.inner - best.inner[every.subjects]
    if edges is not None and data.population.autocorrelated:
        yield WarningText(
            WarningKind.APPROXIMATION,
            f"With autocorrelated errors, {methods} find a subject's mode only roughly where a lag or a "
            "threshold meets a sampling time, and often do not converge. Use --method saem.",
        )
    elif edges is not None:
        # The mode on a kink is found from both sides. On one side alone, the other is a step higher.
        on_one_side = np.bincount(every.subjects[above_best < _TIED], minlength=len(data)) == 1
        if (on_one_side & _pressed_to_an_edge(data, best, edges)).any():
            yield WarningText(
                WarningKind.APPROXIMATION,
                "A prediction jumps as a random effect changes, as with a threshold or a lagged bolus. "
                f"{methods} cannot see a jump, so their objective and variances may be far off. Use "
                "--method saem.",
            )
    if (above_best < _COMPETING).sum() > len(data):
        yield WarningText(
            WarningKind.APPROXIMATION,
            f"Some subjects' random effects have several modes. {methods} take the best, so their "
            "objective jumps by a few units where modes change places, and small differences in it mean "
            "little. --method saem counts every mode.",
        )


def _pressed_to_an_edge(data: Observations, modes: LocalModes, edges: Edges) -> Bools:
    schedules = data.schedule_of[modes.subjects]
    distances = np.abs(edges.levels[schedules] - modes.edge_values[:, :, None]).min(axis=2)
    return any_along(distances < _PRESSED * edges.widths[schedules], 1)
