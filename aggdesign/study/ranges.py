"""The types of keys that hold times, ranges and lists, with the shorthands that a file may use for them."""

from fractions import Fraction
from numbers import Real as AnyNumber
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from aggdesign.core.errors import InputError
from aggdesign.study import limits
from aggdesign.study.base import Real


def plain(value: Any) -> Any:
    """A NumPy array counts as a list."""
    return value.tolist() if hasattr(value, "tolist") else value


def listed(value: Any) -> Any:
    """A single value stands for a list of one."""
    return plain(value) if isinstance(plain(value), list | tuple | range) else (value,)


def is_flat(value: Any) -> bool:
    """Whether this is a list of numbers, and not of lists or tables."""
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(x, AnyNumber) for x in value)


def ordered(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    """The pair, unless its lower limit comes last."""
    if pair[0] > pair[1]:
        raise InputError(
            f"The range [{pair[0]:g}, {pair[1]:g}] runs backwards", "Write the lower limit first"
        )
    return pair


def as_typed(number: float) -> Fraction:
    """The fraction that a number was typed for: 7/10 for 0.7, and not its binary neighbour."""
    simple = Fraction(number).limit_denominator(10**6)
    return simple if float(simple) == number else Fraction(repr(float(number)))


def shifted(time: float, by: float) -> float:
    """The sum of two times as they were typed, so that 0.7 after 1.4 meets a dose at 2.1."""
    if time == 0 or by == 0 or time % 1 == by % 1 == 0:
        return time + by
    return float(as_typed(time) + as_typed(by))


def _pairs(value: Any) -> Any:
    """`[low, high]` alone stands for a list of one pair."""
    value = plain(value)
    pairs = (value,) if is_flat(value) else value
    if not isinstance(pairs, list | tuple) or not all(is_flat(pair) and len(pair) == 2 for pair in pairs):
        raise InputError("This is not a range of two numbers", "Write [low, high], or a list of such pairs")
    return pairs


Time = Annotated[float, Field(strict=True, ge=-limits.TIME, le=limits.TIME)]
Bound = Annotated[Real, Field(ge=-1e15, le=1e15)]
Pair = Annotated[tuple[Bound, Bound], AfterValidator(ordered)]
Pairs = Annotated[tuple[Pair, ...], BeforeValidator(_pairs, json_schema_input_type=Pair | tuple[Pair, ...])]
