"""Text to expression trees, by precedence climbing. The text is never evaluated as Python."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown
from aggdesign.study import limits
from aggdesign.study.language.expressions import Call, DoseTerm, Expression, Name, Number

NAME = r"[^\W\d]\w*"
FUNCTIONS = dict.fromkeys(("exp", "log", "log10", "sqrt", "abs", "floor", "sin", "cos", "lgamma"), 1)
FUNCTIONS |= {"expit": 1, "logit": 1, "min": 2, "max": 2, "ifelse": 3}
"""Each function's number of arguments; `min` and `max` also take more."""
DOSE_FUNCTIONS = {"last_dose": 1, "since_dose": 1}
"""Those that only equations have. The argument is the name of a state."""
_CURVE_FUNCTIONS = ("auc", "cmax", "cmin", "tmax", "at", "time_above")
_ONLY_IN = dict.fromkeys(DOSE_FUNCTIONS, "a model's equations") | dict.fromkeys(_CURVE_FUNCTIONS, "[derived]")
_UNIT = re.compile(r"(?:[mµμunpk]?(?:g|mol|[lL])|mcg|I?U|h|hrs?|min|(?:hour|minute|day|week)s?)")

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>(),])|(?P<other>\S)"
)
_TYPOGRAPHIC = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="})
# Precedence: the higher binds tighter.
_COMPARISON = 1
_SUM = 2
_PRODUCT = 3
_SIGN = 4
_POWER = 5
_PRECEDENCE = dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_PRECEDENCE |= {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}
_HINTS = {
    ",": "Write decimals with a point",
    "=": "Put one statement on a line, and compare with ==",
    ";": "Put one statement on a line, and start comments with #",
    "&": "For 'and', multiply comparisons: (a > 0) * (b > 0)",
    "|": "For 'or', write max(a > 0, b > 0)",
    "%": "Write 30% as 0.3, and a remainder as a - b * floor(a / b)",
    "[": "Use round brackets",
    "{": "Use round brackets",
    "ln": "The natural logarithm is log",
    "pow": "Write powers as a^b",
    "if": "Write ifelse(condition, a, b)",
    "invlogit": "The inverse of logit is expit",
    "plogis": "The inverse of logit is expit",
    "tad": "In equations, the time since the last dose is since_dose(state)",
    "podo": "In equations, the amount of the last dose is last_dose(state)",
}
_ON_CONSTANTS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "neg": operator.neg,
    **{name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "lgamma")},
    "logit": lambda p: math.log(p) - math.log1p(-p),
}


class _Node(NamedTuple):
    """A tree so far, with its depth, and its value if it holds numbers alone."""

    expression: Expression
    depth: int = 1
    constant: float | None = None


def parse_expression(text: str, extra_functions: Mapping[str, int] | None = None) -> Expression:
    """The tree of one expression. `^` binds tighter than a sign and groups from the right.

    Args:
        text: The expression.
        extra_functions: Those that it may call besides `FUNCTIONS`, each with its number of arguments.
    """
    limits.at_most(limits.EQUATION_CHARACTERS, len(text), "characters")
    parser = _Parser(text, {**FUNCTIONS, **(extra_functions or {})})
    node = parser.expression(0, 1)
    parser.expect("")
    return node.expression


def names_in(expression: Expression) -> Iterator[str]:
    """The names it uses, from left to right, with repeats."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, Name):
            yield node.name
        elif isinstance(node, Call):
            pending.extend(reversed(node.arguments))


class _Parser:
    """Reads tokens from left to right. `nesting` counts the calls under way, so that depth is bounded."""

    def __init__(self, text: str, functions: Mapping[str, int]) -> None:
        self.functions = functions
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHIC))
        self.tokens = [(match.lastgroup, "^" if match[0] == "**" else match[0]) for match in found]
        self.tokens.append(("end", ""))
        self.position = 0

    @property
    def next(self) -> str:
        """The text of the token that comes next. It is empty at the end."""
        return self.tokens[self.position][1]

    def expression(self, floor: int, nesting: int) -> _Node:
        """Everything that binds tighter than `floor`."""
        _check_depth(nesting)
        left = self.operand(nesting)
        while (precedence := _PRECEDENCE.get(self.next, 0)) > floor:
            symbol = self.next
            self.position += 1
            right = self.expression(_SIGN if precedence == _POWER else precedence, nesting + 1)
            left = _call(symbol, [left, right])
            if precedence == _COMPARISON == _PRECEDENCE.get(self.next):
                raise InputError("Comparisons cannot be chained", "Write a < b < c as (a < b) * (b < c)")
        return left

    def operand(self, nesting: int) -> _Node:
        """A number, a name, a call, a bracket, or any of these after a sign."""
        kind, text = self.tokens[self.position]
        if kind not in ("number", "name") and text not in ("(", "-", "+"):
            found = shown(text) if text else "the end"
            raise InputError(f"Expected a number or a name, but found {found}", _HINTS.get(text, ""))
        self.position += 1
        if kind == "number":
            if not math.isfinite(value := float(text)):
                raise InputError(f"The number {shown(text)} is too large")
            return _Node(Number(value), constant=value)
        if kind == "name":
            return self.function(text, nesting) if self.next == "(" else _Node(Name(text))
        inner = self.expression(0 if text == "(" else _SIGN, nesting + 1)
        if text == "(":
            self.expect(")")
        return _call("neg", [inner]) if text == "-" else inner

    def function(self, name: str, nesting: int) -> _Node:
        """The call of this function, whose opening bracket comes next."""
        if name in _ONLY_IN and name not in self.functions:
            raise InputError(f"{name}() cannot be used here", f"It belongs in {_ONLY_IN[name]}")
        if name not in self.functions:
            fix = _HINTS.get(name.lower()) or suggestion(name[:100], self.functions) + " A product needs *"
            raise InputError(f"There is no function {shown(name)}", fix)
        arguments: list[_Node] = []
        while not arguments or self.next == ",":
            self.position += 1
            arguments.append(self.expression(0, nesting + 1))
        self.expect(")")
        needed = self.functions[name]
        open_ended = name in ("min", "max")
        if len(arguments) < needed or (len(arguments) > needed and not open_ended):
            count = f"{needed} or more" if open_ended else str(needed)
            noun = "arguments" if needed > 1 else "argument"
            raise InputError(f"{name} takes {count} {noun}, not {len(arguments)}")
        return _dose_term(name, arguments[0]) if name in DOSE_FUNCTIONS else _call(name, arguments)

    def expect(self, wanted: str) -> None:
        """Pass the `wanted` token, or say what is wrong with the one that is there."""
        kind, text = self.tokens[self.position]
        if text == wanted:
            self.position += 1
        elif text in ("", ")"):
            raise InputError("A bracket is never opened" if text else "A bracket is never closed")
        elif _UNIT.fullmatch(text) and self.tokens[self.position - 1][0] == "number":
            fix = "If that is a unit, leave it out: nothing is converted. A product needs *"
            raise InputError(f"An operator is missing before {shown(text)}", fix)
        elif kind in ("number", "name") or text == "(":
            raise InputError(
                f"An operator is missing before {shown(text)}", _HINTS.get(text, "A product needs *")
            )
        else:
            raise InputError(f"{shown(text)} has no meaning here", _HINTS.get(text, ""))


def _dose_term(function: str, argument: _Node) -> _Node:
    if not isinstance(argument.expression, Name):
        raise InputError(f"{function} takes the name of a state", f"Write, for example, {function}(depot)")
    return _Node(Name(DoseTerm(function, argument.expression.name).name))


def _call(function: str, arguments: list[_Node]) -> _Node:
    # Many arguments of min or max amount to a chain of pairs.
    depth = max(len(arguments) - 1, 1) + max(argument.depth for argument in arguments)
    _check_depth(depth)
    call = Call(function, tuple(argument.expression for argument in arguments))
    return _Node(call, depth, _constant(function, [argument.constant for argument in arguments]))


def _constant(function: str, values: list[float | None]) -> float | None:
    """The value of arithmetic on numbers alone, which has to be finite."""
    if function == "/" and values[1] == 0:
        raise InputError("This divides by zero")
    if None in values or function not in _ON_CONSTANTS:
        return None
    try:
        value = _ON_CONSTANTS[function](*values)
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        typed = [f"{number:g}" for number in values]
        term = f" {function} ".join(typed) if len(typed) == 2 else f"{function}({typed[0]})"
        raise InputError(f"{term} is not a finite number")
    return value


def _check_depth(depth: int) -> None:
    if depth > limits.EXPRESSION_DEPTH:
        cause = f"The limit is {limits.EXPRESSION_DEPTH} levels of operators and brackets in an expression"
        raise InputError(cause, "Give its parts names, on lines of their own")
