"""What records need to know of a model. Files do no numerics, so the caller brings the engine's answers."""

from collections.abc import Mapping
from typing import Protocol

from aggdesign.core.arrays import Floats


class Traits(Protocol):
    """What a model's equations imply for its records. The engine's `model_traits` gives such an object."""

    @property
    def adds_up(self) -> bool:
        """Whether the amounts from two regimens together are the sum of those from each alone."""

    @property
    def moving_before_zero(self) -> tuple[str, ...]:
        """The states that move with no dose before time 0, as a tumour does and a baseline does not."""

    @property
    def moving_after_zero(self) -> tuple[str, ...]:
        """The states that move with no dose after time 0."""

    def states_read_by(self, output: str) -> set[str]:
        """The states that appear in the output itself, so that it jumps when they do."""

    def has_inflow(self, state: str) -> bool:
        """Whether anything but a dose may fill this state."""

    def lags(self, state: str, times: Floats, values: Mapping[str, Floats | float]) -> Floats:
        """The lags of doses at these times, given the parameters and covariates. NaN if they read a state."""
