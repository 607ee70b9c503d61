"""The ways in which a request can be large, and how far each would have to be cut."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aggdesign.assess.sizes.shape import Shape


@dataclass(frozen=True, kw_only=True)
class Size:
    """One way in which a request can be large.

    Attributes:
        label: What is counted, as it follows a number in a sentence.
        place: The key or option that sets it.
        usual: Nobody is asked to go below this.
        large: Hardly any real study passes this.
        of: Counts it in a shape.
        cut_to: Gives the shape with only so many, and the rest as it is.
        fix: How the user can lower it.
    """

    label: str
    place: str
    usual: int
    large: int
    of: Callable[[Shape], float]
    cut_to: Callable[[Shape, int], Shape]
    fix: str

    def most_that_passes(self, shape: Shape, passes: Callable[[Shape], bool]) -> int | None:
        """By bisection, rounded down to two digits. None if cutting this size alone is not enough."""
        low = self.usual
        high = round(self.of(shape))
        if high <= low or not passes(self.cut_to(shape, low)):
            return None
        while high - low > 1:
            middle = (low + high) // 2
            if passes(self.cut_to(shape, middle)):
                low = middle
            else:
                high = middle
        dropped_digits = max(len(str(low)) - 2, 0)
        return low - low % 10**dropped_digits


def any_is_large(shape: Shape) -> bool:
    """Whether the request is, in some way, beyond what real studies ask."""
    return any(size.of(shape) > size.large for size in SIZES)


def largest_first(shape: Shape) -> list[Size]:
    """The sizes, by how near each is to what counts as large, or how far past it."""
    return sorted(SIZES, key=lambda size: -size.of(shape) / size.large)


def _fewer_groups(shape: Shape, count: int) -> Shape:
    return replace(
        shape,
        subjects=shape.subjects[:count],
        samples=shape.samples[:count],
        doses=shape.doses[:count],
        strata=shape.strata[:count],
        sets=shape.sets[:count],
    )


def _fewer_subjects(shape: Shape, count: int) -> Shape:
    """Arms shrink alike. Data lose their last subjects, and with them their schedules."""
    if not shape.is_design:
        last_group = int(np.searchsorted(shape.subjects.cumsum(), count))
        shape = _fewer_groups(shape, last_group + 1)
    return replace(shape, subjects=shape.subjects * count / shape.subjects.sum())


def _fewer_parameters(shape: Shape, count: int) -> Shape:
    share = count / shape.parameters
    typical_values = math.ceil(share * shape.typical_values)
    effects = math.ceil(share * shape.effects)
    return replace(shape, parameters=count, typical_values=typical_values, effects=effects)


def _fewer_states(shape: Shape, count: int) -> Shape:
    share = count / shape.states
    return replace(shape, states=count, seconds_an_event=shape.seconds_an_event * share**2)


SIZES = (
    Size(
        label="samples a subject",
        place="arms",
        usual=10,
        large=100,
        of=lambda shape: shape.samples.max(),
        cut_to=lambda shape, count: replace(shape, samples=np.minimum(shape.samples, count)),
        fix="Use fewer samples",
    ),
    Size(
        label="subjects",
        place="arms",
        usual=100,
        large=10_000,
        of=lambda shape: shape.subjects.sum(),
        cut_to=_fewer_subjects,
        fix="Use fewer subjects",
    ),
    Size(
        label="arms",
        place="arms",
        usual=4,
        large=50,
        of=lambda shape: shape.groups if shape.is_design else 0,
        cut_to=_fewer_groups,
        fix="Merge arms that are alike",
    ),
    Size(
        label="doses a subject",
        place="arms",
        usual=20,
        large=500,
        of=lambda shape: shape.doses.max(),
        cut_to=lambda shape, count: replace(shape, doses=np.minimum(shape.doses, count)),
        fix="Give a long regimen as a steady state",
    ),
    Size(
        label="Monte Carlo draws",
        place="samples",
        usual=128,
        large=16_384,
        of=lambda shape: shape.draws or 0,
        cut_to=lambda shape, count: replace(shape, draws=count),
        fix="Lower --samples",
    ),
    Size(
        label="nodes a random effect",
        place="nodes",
        usual=3,
        large=15,
        of=lambda shape: shape.nodes or 0,
        cut_to=lambda shape, count: replace(shape, nodes=count),
        fix="Lower --nodes",
    ),
    Size(
        label="estimated parameters",
        place="model",
        usual=10,
        large=50,
        of=lambda shape: shape.parameters,
        cut_to=_fewer_parameters,
        fix="Fix some of them",
    ),
    Size(
        label="random effects, counting each occasion's",
        place="model",
        usual=4,
        large=20,
        of=lambda shape: shape.effects,
        cut_to=lambda shape, count: replace(shape, effects=count),
        fix="Use fewer effects or occasions",
    ),
    Size(
        label="states",
        place="model",
        usual=4,
        large=30,
        of=lambda shape: shape.states,
        cut_to=_fewer_states,
        fix="Fit a smaller model, with this one as its generator",
    ),
)
