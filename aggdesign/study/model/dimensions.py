"""The units that a model's equations force on its names, once those of some names are given.

The terms of a sum share a unit, and a product multiplies those of its factors. A number has no certain unit,
since the 1000 of `1000 * central / V` converts one, and the 70 of `WT / 70` is a weight. Nor has
`exp(LOG_CL)`, which may be a clearance.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from aggdesign.study.language.equations import Equations
from aggdesign.study.language.expressions import Call, Expression, Name, Number

Unit = frozenset[tuple[str, int]]
"""Symbols such as "mg" and "L", each with its power. Nothing is converted, so "mL" has no link to "L"."""

_NONE: Unit = frozenset()
_UNNAMED = "?"
"""Begins a symbol that stands for a unit which the study does not give. It may cancel, as in V / CL."""
_SYMBOL = r"[^\W\d_]+"
_SIMPLE = re.compile(rf"(?:1|{_SYMBOL}(?:[·*]{_SYMBOL})*)(?:/{_SYMBOL})*")
_LENGTHS_OF_TIME = ("lag", "dur", "mtt")
_LIKE_THEIR_TERMS = ("+", "-", "neg", "abs", "min", "max")
_TIME_SYMBOLS = ("s", "min", "h", "day")


def parsed_unit(label: str) -> Unit:
    """One such as "h·mg/L". Any other label is taken as one symbol."""
    if not _SIMPLE.fullmatch(label):
        return frozenset({(label, 1)})
    above, *below = label.split("/")
    powers = Counter(symbol for symbol in re.split("[·*]", above) if symbol != "1")
    powers.subtract(below)
    return _from_powers(powers)


def unnamed_unit(name: str) -> Unit:
    """The unit of this name, whatever it is."""
    return frozenset({(_UNNAMED + name, 1)})


def unit_label(unit: Unit | None) -> str:
    """As in "L/h" or "h·mg/L". Empty for none, and for one that nobody would write, such as "mg·mL/ng"."""
    if not unit or any(abs(power) > 1 or symbol.startswith(_UNNAMED) for symbol, power in unit):
        return ""
    above = sorted((symbol for symbol, power in unit if power > 0), key=_times_first)
    below = sorted((symbol for symbol, power in unit if power < 0), key=_times_first)
    has_odd_symbol = not all(re.fullmatch(_SYMBOL, symbol) for symbol in above + below)
    if len(set(above) - set(_TIME_SYMBOLS)) > 1 or (has_odd_symbol and (below or len(above) > 1)):
        return ""
    return "/".join(["·".join(above) or "1", *below])


def _times_first(symbol: str) -> tuple[bool, str]:
    return symbol not in _TIME_SYMBOLS, symbol


def implied_units(system: Equations, given: Mapping[str, Unit], outputs: Iterable[str]) -> dict[str, Unit]:
    """The units that are given, and all that follow from them.

    Args:
        system: A model's equations.
        given: That of the independent variable must be among them.
        outputs: Any of these whose unit does not follow gets an unnamed one, from which others may.
    """
    units = dict(given)
    _spread(system, units)
    for output in outputs:
        if output not in units:
            units[output] = unnamed_unit(output)
            _spread(system, units)
    return units


def unit_in(expression: Expression, units: Mapping[str, Unit | None]) -> Unit | None:
    """The unit of an expression whose names have these. None if it is not certain."""
    match expression:
        case Name(name):
            return units.get(name)
        case Call("*" | "/" as operator, (left, right)):
            return unit_product(unit_in(left, units), unit_in(right, units), 1 if operator == "*" else -1)
        case Call(function, terms) if function in _LIKE_THEIR_TERMS:
            known = {unit_in(term, units) for term in terms} - {None}
            return known.pop() if len(known) == 1 else None
        case Call("exp" | "expit", (argument,)) if unit_in(argument, units) == _NONE:
            return _NONE
        case Call("log", (Number(2),)):
            return _NONE
    return None


def _spread(system: Equations, units: dict[str, Unit]) -> None:
    """Go through the equations, forwards and backwards, until they tell nothing new."""
    time = units[system.independent]
    known = -1
    while len(units) > known:
        known = len(units)
        for statement in (*system.statements, *reversed(system.statements)):
            expression = statement.expression
            if statement.kind in _LENGTHS_OF_TIME:
                _impose(expression, time, units)
            elif statement.kind in ("define", "initial", "rate"):
                per = time if statement.kind == "rate" else _NONE
                _impose(expression, unit_product(units.get(statement.name), per, -1), units)
                _impose(Name(statement.name), unit_product(unit_in(expression, units), per), units)


def _impose(expression: Expression, unit: Unit | None, units: dict[str, Unit]) -> None:
    """Add to `units` what follows from an expression's having this unit, or with None from its own sums."""
    match expression:
        case Name(name) if unit is not None:
            units.setdefault(name, unit)
        case Call("*", (left, right)):
            _impose(left, unit_product(unit, unit_in(right, units), -1), units)
            _impose(right, unit_product(unit, unit_in(left, units), -1), units)
        case Call("/", (left, right)):
            _impose(left, unit_product(unit, unit_in(right, units)), units)
            _impose(right, unit_product(unit_in(left, units), unit, -1), units)
        case Call(function, terms) if function in _LIKE_THEIR_TERMS:
            shared = unit_in(expression, units) if unit is None else unit
            for term in terms:
                _impose(term, shared, units)
        case Call(_, arguments):
            for argument in arguments:
                _impose(argument, None, units)


def unit_product(first: Unit | None, second: Unit | None, power: int = 1) -> Unit | None:
    """The first times a power of the second. None if either is unknown."""
    if first is None or second is None:
        return None
    powers = Counter(dict(first))
    powers.update({symbol: power * own for symbol, own in second})
    return _from_powers(powers)


def _from_powers(powers: Mapping[str, int]) -> Unit:
    return frozenset((symbol, power) for symbol, power in powers.items() if power)
