"""Graph nodes as LLVM functions on vectors, each lane of which is one subject."""

import math
import struct
from collections.abc import Callable, Sequence
from functools import cache

from aggdesign.engine.compiler.graph import Graph, Node

LANES = 4
_REAL, _WHOLE, _FLAG = (f"<{LANES} x {kind}>" for kind in ("double", "i64", "i1"))
_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = ("sqrt", "floor", "sin", "cos", "fabs")
DECLARATIONS = "".join(f"declare {_REAL} @llvm.{name}.v{LANES}f64({_REAL})\n" for name in _INTRINSICS)
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in the low bits.

Place = tuple[str, int]
"""One of the pointers "%given" and "%constants", and a row."""


@cache
def _real(value: float) -> str:
    return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex()}"] * LANES) + ">"


def _whole(value: int) -> str:
    return "<" + ", ".join([f"i64 {value}"] * LANES) + ">"


def function(name: str, g: Graph, results: Sequence[Node], place_of: Callable[[Node], Place | None]) -> str:
    """`void name(given, constants, results)`. A node that has a place is loaded, not computed."""
    rows: dict[Node, list[int]] = {}
    for row, node in enumerate(results):
        rows.setdefault(node, []).append(row)
    writer = _Writer()
    values: dict[Node, str] = {}

    def value(node: Node) -> str:
        if node not in values:
            place = place_of(node)
            values[node] = writer.load(*place) if place else _real(g.nodes[node][1])
        return values[node]

    for node in g.reachable(results, lambda node: place_of(node) is not None):
        if g.arguments(node) and place_of(node) is None:
            values[node] = writer.operation(g.nodes[node][0], [value(x) for x in g.arguments(node)])
        for row in rows.get(node, ()):
            writer.store(value(node), row)
    head = (
        f"define void @{name}(ptr noalias %given, ptr noalias %constants, ptr noalias %results) nounwind {{"
    )
    return "\n".join([head, *writer.lines, "ret void\n}\n"])


class _Writer:
    """Writes each distinct instruction once."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._written: dict[str, str] = {}

    def write(self, text: str) -> str:
        if text not in self._written:
            self._written[text] = f"%v{len(self.lines)}"
            self.lines.append(f"{self._written[text]} = {text}")
        return self._written[text]

    def load(self, pointer: str, row: int) -> str:
        address = self.write(f"getelementptr {_REAL}, ptr {pointer}, i64 {row}")
        return self.write(f"load {_REAL}, ptr {address}, align 8")

    def store(self, value: str, row: int) -> None:
        address = self.write(f"getelementptr {_REAL}, ptr %results, i64 {row}")
        self.lines.append(f"store {_REAL} {value}, ptr {address}, align 8")

    def binary(self, name: str, a: str | float, b: str | float) -> str:
        return self.write(f"{_BINARY[name]} contract {_REAL} {_operand(a)}, {_operand(b)}")

    def compare(self, predicate: str, a: str, b: str | float) -> str:
        return self.write(f"fcmp {predicate} {_REAL} {a}, {_operand(b)}")

    def select(self, flag: str, a: str | float, b: str | float) -> str:
        return self.write(f"select {_FLAG} {flag}, {_REAL} {_operand(a)}, {_REAL} {_operand(b)}")

    def intrinsic(self, name: str, x: str) -> str:
        return self.write(f"call {_REAL} @llvm.{name}.v{LANES}f64({_REAL} {x})")

    def on_bits(self, x: str, *steps: tuple[str, int]) -> str:
        bits = self.write(f"bitcast {_REAL} {x} to {_WHOLE}")
        for instruction, number in steps:
            bits = self.write(f"{instruction} {_WHOLE} {bits}, {_whole(number)}")
        return self.write(f"bitcast {_WHOLE} {bits} to {_REAL}")

    def operation(self, name: str, x: list[str]) -> str:
        if name in _BINARY:
            return self.binary(name, *x)
        if name in _PREDICATES:
            return self.select(self.compare(_PREDICATES[name], *x), 1.0, 0.0)
        if name == "select":
            return self.select(self.compare("une", x[0], 0.0), x[1], x[2])
        if name == "taint":
            return self.select(self.compare("uno", x[1], x[2]), math.nan, x[0])
        if name == "neg":
            return self.write(f"fneg {_REAL} {x[0]}")
        if name == "frozen":
            return x[0]
        return self.intrinsic(name, x[0]) if name in _INTRINSICS else getattr(self, name)(*x)

    def polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """By Estrin's scheme, whose short chains of dependence suit the processor."""
        terms = list(map(_real, coefficients))
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd = terms[-1:] if len(terms) % 2 else []
            terms = [self.binary("add", low, self.binary("mul", high, x)) for low, high in pairs] + odd
            x = self.binary("mul", x, x)
        return terms[0]

    def expm1(self, x: str, less: str | float) -> str:
        """exp(x) - less, as 2^n (exp(r) - 1) + (2^n - less) with |r| at most ln(2) / 2."""
        rounded = self.binary("add", self.binary("mul", x, 1 / math.log(2)), _ROUNDER)
        n = self.binary("sub", rounded, _ROUNDER)
        r = self.binary(
            "sub", self.binary("sub", x, self.binary("mul", n, _LN2_HIGH)), self.binary("mul", n, _LN2_LOW)
        )
        series = self.polynomial(r, [1 / math.factorial(k) for k in range(2, 14)])
        rest = self.binary("add", r, self.binary("mul", self.binary("mul", r, r), series))
        scale = self.on_bits(rounded, ("add", 1023), ("shl", 52))
        found = self.binary("add", self.binary("mul", scale, rest), self.binary("sub", scale, less))
        found = self.select(self.compare("olt", x, -680.0), self.binary("sub", 0.0, less), found)
        return self.select(self.compare("ogt", x, 709.0), math.inf, found)

    def exp(self, x: str) -> str:
        return self.expm1(x, 0.0)

    def log(self, x: str) -> str:
        """n ln 2 + 2 artanh((m - 1) / (m + 1)) for x = m 2^n, with m between √½ and √2."""
        offset = 0x3FF0000000000000 - 0x3FE6A09E667F3BCD
        n = self.binary(
            "sub", self.on_bits(x, ("add", offset), ("lshr", 52), ("or", 0x433 << 52)), 2.0**52 + 1023
        )
        m = self.on_bits(x, ("add", offset), ("and", (1 << 52) - 1), ("add", 0x3FE6A09E667F3BCD))
        s = self.binary("div", self.binary("sub", m, 1.0), self.binary("add", m, 1.0))
        series = self.polynomial(self.binary("mul", s, s), [2 / (2 * k + 1) for k in range(10)])
        found = self.binary("add", self.binary("mul", n, math.log(2)), self.binary("mul", s, series))
        found = self.select(self.compare("olt", x, 2.3e-308), -math.inf, found)
        found = self.select(self.compare("ult", x, 0.0), math.nan, found)
        return self.select(self.compare("oeq", x, math.inf), math.inf, found)

    def pow(self, x: str, n: str) -> str:
        size = self.exp(self.binary("mul", n, self.log(self.intrinsic("fabs", x))))
        parity = self.binary(
            "sub", n, self.binary("mul", self.intrinsic("floor", self.binary("mul", n, 0.5)), 2.0)
        )
        sign = self.select(
            self.compare("oeq", parity, 0.0),
            1.0,
            self.select(self.compare("oeq", parity, 1.0), -1.0, math.nan),
        )
        signed = self.binary("mul", size, self.select(self.compare("olt", x, 0.0), sign, 1.0))
        return self.select(self.compare("oeq", n, 0.0), 1.0, signed)


def _operand(value: str | float) -> str:
    return value if isinstance(value, str) else _real(value)
