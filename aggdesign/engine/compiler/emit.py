"""Graph nodes as the text of LLVM functions. Every value is a SIMD vector of subjects.

exp, log and pow are written out as arithmetic, so that they too act on the whole vector at once.
"""

import math
import struct
from collections.abc import Callable, Sequence
from functools import cache

from aggdesign.engine.compiler.graph import Graph, Node

SIMD_WIDTH = 4
"""The number of subjects who share each vector instruction."""

GIVEN = "%given"
CONSTANTS = "%constants"
Place = tuple[str, int]
"""Where a value is stored: one of the pointers `GIVEN` and `CONSTANTS`, and a row."""

_Operand = str | float
"""The name of an LLVM value, or a number that is the same for all subjects."""

_REAL = f"<{SIMD_WIDTH} x double>"
_WHOLE = f"<{SIMD_WIDTH} x i64>"
_FLAG = f"<{SIMD_WIDTH} x i1>"
_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq"}
"""A predicate that starts with "o" is false for NaN, and one that starts with "u" is true."""
_INTRINSICS = ("sqrt", "floor", "sin", "cos", "fabs")
DECLARATIONS = "".join(f"declare {_REAL} @llvm.{name}.v{SIMD_WIDTH}f64({_REAL})\n" for name in _INTRINSICS)

# The bits of a double.
_MANTISSA_BITS = 52
_MANTISSA_MASK = (1 << _MANTISSA_BITS) - 1
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_TWO_TO_52 = 0x4330000000000000
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in the low bits.

# ln 2 in two parts. The first is short, so that its product with an exponent is exact.
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_EXP_SERIES = [1 / math.factorial(k) for k in range(2, 14)]
_EXP_IS_ZERO_BELOW = -680.0
_EXP_IS_INFINITE_ABOVE = 709.0
_LOG_SERIES = [2 / (2 * k + 1) for k in range(10)]
_LEAST_NORMAL = 2.3e-308


def function(
    name: str, graph: Graph, results: Sequence[Node], place_of: Callable[[Node], Place | None]
) -> str:
    """The text of `void name(given, constants, results)`, whose arguments point to rows of vectors.

    Args:
        name: The symbol by which its address is found.
        graph: The graph that holds the results.
        results: The node to store in each row of the last argument.
        place_of: Where a node's value is loaded from, or None if this function has to compute it.
    """
    rows_of: dict[Node, list[int]] = {}
    for row, node in enumerate(results):
        rows_of.setdefault(node, []).append(row)
    writer = _Writer()
    values: dict[Node, str] = {}

    def value_of(node: Node) -> str:
        if node not in values:  # It is stored or literal, and is read at its first use.
            place = place_of(node)
            values[node] = writer.load(*place) if place else _real(graph.constant(node))
        return values[node]

    for node in graph.reachable(results, stop=lambda node: place_of(node) is not None):
        arguments = graph.arguments(node)
        if arguments and place_of(node) is None:
            operands = [value_of(argument) for argument in arguments]
            values[node] = writer.operation(graph.kind(node), operands)
        for row in rows_of.get(node, ()):
            writer.store(value_of(node), row)
    parameters = f"ptr noalias {GIVEN}, ptr noalias {CONSTANTS}, ptr noalias %results"
    head = f"define void @{name}({parameters}) nounwind {{"
    return "\n".join([head, *writer.lines, "ret void\n}\n"])


@cache
def _real(value: float) -> str:
    item = f"double 0x{struct.pack('>d', value).hex()}"
    return "<" + ", ".join([item] * SIMD_WIDTH) + ">"


def _whole(value: int) -> str:
    return "<" + ", ".join([f"i64 {value}"] * SIMD_WIDTH) + ">"


def _text(operand: _Operand) -> str:
    return operand if isinstance(operand, str) else _real(operand)


class _Writer:
    """Collects a function's instructions, each distinct one once. A method gives the name of its result."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._result_of: dict[str, str] = {}

    def load(self, pointer: str, row: int) -> str:
        """Read the vector in a row."""
        address = self._write(f"getelementptr {_REAL}, ptr {pointer}, i64 {row}")
        return self._write(f"load {_REAL}, ptr {address}, align 8")

    def store(self, value: str, row: int) -> None:
        """Write a vector to a row of the results."""
        address = self._write(f"getelementptr {_REAL}, ptr %results, i64 {row}")
        self.lines.append(f"store {_REAL} {value}, ptr {address}, align 8")

    def operation(self, kind: str, operands: list[str]) -> str:
        """Compute a node of this kind, as `Graph` defines it."""
        if kind in _BINARY:
            return self._binary(kind, *operands)
        if kind in _PREDICATES:
            return self._select(self._compare(_PREDICATES[kind], *operands), 1.0, 0.0)
        if kind == "select":
            condition, a, b = operands
            return self._select(self._compare("une", condition, 0.0), a, b)
        if kind == "unless_nan":
            x, a, b = operands
            return self._select(self._compare("uno", a, b), math.nan, x)
        if kind == "neg":
            return self._write(f"fneg {_REAL} {operands[0]}")
        if kind == "frozen":
            return operands[0]
        if kind in _INTRINSICS:
            return self._intrinsic(kind, *operands)
        written_out: dict[str, Callable[..., str]] = {
            "exp": self._exp,
            "expm1": self._expm1,
            "log": self._log,
            "pow": self._pow,
        }
        return written_out[kind](*operands)

    def _write(self, instruction: str) -> str:
        if instruction not in self._result_of:
            result = f"%v{len(self.lines)}"
            self._result_of[instruction] = result
            self.lines.append(f"{result} = {instruction}")
        return self._result_of[instruction]

    def _binary(self, kind: str, a: _Operand, b: _Operand) -> str:
        """`contract` lets a product and a sum be fused into one instruction."""
        return self._write(f"{_BINARY[kind]} contract {_REAL} {_text(a)}, {_text(b)}")

    def _compare(self, predicate: str, a: str, b: _Operand) -> str:
        return self._write(f"fcmp {predicate} {_REAL} {a}, {_text(b)}")

    def _select(self, flag: str, a: _Operand, b: _Operand) -> str:
        return self._write(f"select {_FLAG} {flag}, {_REAL} {_text(a)}, {_REAL} {_text(b)}")

    def _intrinsic(self, name: str, x: str) -> str:
        return self._write(f"call {_REAL} @llvm.{name}.v{SIMD_WIDTH}f64({_REAL} {x})")

    def _on_bits(self, x: str, *steps: tuple[str, int]) -> str:
        """Apply integer instructions, each with its second operand, to the bits of x."""
        bits = self._write(f"bitcast {_REAL} {x} to {_WHOLE}")
        for instruction, operand in steps:
            bits = self._write(f"{instruction} {_WHOLE} {bits}, {_whole(operand)}")
        return self._write(f"bitcast {_WHOLE} {bits} to {_REAL}")

    def _polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """By Estrin's scheme, whose short chains of dependence suit the processor. The constant is first."""
        terms = list(map(_real, coefficients))
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms = [self._binary("add", low, self._binary("mul", high, x)) for low, high in pairs]
            terms += unpaired
            x = self._binary("mul", x, x)
        return terms[0]

    def _expm1(self, x: str, offset: _Operand) -> str:
        """exp(x) - offset, as 2^n (exp(r) - 1) + (2^n - offset), where x = n ln 2 + r and |r| <= ln 2 / 2."""
        binary = self._binary
        rounded = binary("add", binary("mul", x, 1 / math.log(2)), _ROUNDER)
        n = binary("sub", rounded, _ROUNDER)
        r = binary("sub", x, binary("mul", n, _LN2_HIGH))
        r = binary("sub", r, binary("mul", n, _LN2_LOW))
        series = self._polynomial(r, _EXP_SERIES)
        expm1_r = binary("add", r, binary("mul", binary("mul", r, r), series))
        two_to_n = self._on_bits(rounded, ("add", _EXPONENT_BIAS), ("shl", _MANTISSA_BITS))
        result = binary("add", binary("mul", two_to_n, expm1_r), binary("sub", two_to_n, offset))
        underflows = self._compare("olt", x, _EXP_IS_ZERO_BELOW)
        result = self._select(underflows, binary("sub", 0.0, offset), result)
        overflows = self._compare("ogt", x, _EXP_IS_INFINITE_ABOVE)
        return self._select(overflows, math.inf, result)

    def _exp(self, x: str) -> str:
        return self._expm1(x, 0.0)

    def _log(self, x: str) -> str:
        """n ln 2 + 2 artanh(s), where x = m 2^n with m between √½ and √2, and s = (m - 1) / (m + 1)."""
        binary = self._binary
        carry = ("add", _BITS_OF_ONE - _BITS_OF_ROOT_HALF)  # Raises the exponent if the mantissa exceeds √2.
        shifted_n = self._on_bits(x, carry, ("lshr", _MANTISSA_BITS), ("or", _BITS_OF_TWO_TO_52))
        n = binary("sub", shifted_n, 2.0**52 + _EXPONENT_BIAS)
        m = self._on_bits(x, carry, ("and", _MANTISSA_MASK), ("add", _BITS_OF_ROOT_HALF))
        s = binary("div", binary("sub", m, 1.0), binary("add", m, 1.0))
        series = self._polynomial(binary("mul", s, s), _LOG_SERIES)
        result = binary("add", binary("mul", n, math.log(2)), binary("mul", s, series))
        result = self._select(self._compare("olt", x, _LEAST_NORMAL), -math.inf, result)
        result = self._select(self._compare("ult", x, 0.0), math.nan, result)
        return self._select(self._compare("oeq", x, math.inf), math.inf, result)

    def _pow(self, x: str, n: str) -> str:
        """exp(n ln |x|), with the sign of a whole power of a negative x, and NaN for a fractional one."""
        binary = self._binary
        magnitude = self._exp(binary("mul", n, self._log(self._intrinsic("fabs", x))))
        half_n = self._intrinsic("floor", binary("mul", n, 0.5))
        parity = binary("sub", n, binary("mul", half_n, 2.0))
        is_even = self._compare("oeq", parity, 0.0)
        is_odd = self._compare("oeq", parity, 1.0)
        sign_if_negative = self._select(is_even, 1.0, self._select(is_odd, -1.0, math.nan))
        sign = self._select(self._compare("olt", x, 0.0), sign_if_negative, 1.0)
        power = binary("mul", magnitude, sign)
        return self._select(self._compare("oeq", n, 0.0), 1.0, power)
