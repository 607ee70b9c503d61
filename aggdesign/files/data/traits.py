"""What records need to know of a model. Files do no numerics, so the caller brings the engine's answers."""

from collections.abc import Mapping
from typing import Protocol

from aggdesign.core.arrays import Floats


class Traits(Protocol):
    """Each of these is described in `engine.traits`."""

    @property
    def adds_up(self) -> bool: ...

    @property
    def moving_before_zero(self) -> tuple[str, ...]: ...

    @property
    def moving_after_zero(self) -> tuple[str, ...]: ...

    def states_read_by(self, output: str) -> set[str]: ...

    def has_inflow(self, state: str) -> bool: ...

    def lags(self, state: str, times: Floats, values: Mapping[str, Floats | float]) -> Floats: ...
