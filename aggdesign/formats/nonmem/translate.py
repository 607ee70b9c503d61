"""A NONMEM run as the keys of a study. What has no exact counterpart is refused by name."""

from collections import Counter
from typing import Any

import numpy as np
import sympy

from aggdesign.formats.nonmem.algebra import POINTS, expanded, sampler, text_of
from aggdesign.formats.nonmem.control_stream import Run, untranslatable
from aggdesign.formats.nonmem.residual_error import error_of

_RECORD_ITEMS = {"AMT", "DV", "EVID", "MDV", "RATE", "II", "ADDL", "SS", "CMT"}


class Translation:
    def __init__(self, run: Run) -> None:
        self.run, self.data, self.outputs, self.notes = run, dict[str, Any](), dict[str, Any](), list[str]()
        self.lines = {sympy.Symbol(left): right for left, right in run.statements.items()}
        self._add_outputs()
        self.ends = [expanded(run, right) for right in self.lines.values()]
        self.used = {symbol.name for end in self.ends for symbol in end.free_symbols}
        self._check_names()
        self.parameters = {name: self._theta(name) for name in run.thetas if name in self.used}
        self.replaced: dict[Any, Any] = {} if run.statements else {sympy.Symbol("TIME"): sympy.Symbol("t")}
        self.owner: dict[str, str] = {}
        self._add_etas()
        self._map_data()

    def keys(self) -> dict[str, Any]:
        pairs = [
            {"between": [self.owner[a], self.owner[b]], "cov": self.run.values[name]}
            | ({"fixed": True} if name in self.run.fixed else {})
            for (a, b), name in self.run.covariances.items()
            if a in self.owner and b in self.owner
        ]
        model = {"equations": self._equations(), "parameters": self.parameters, "outputs": self.outputs}
        return {"title": self.run.title, "model": model | ({"covariances": pairs} if pairs else {})} | (
            {"data": self.data} if self.data else {}
        )

    def _observed(self, column: str) -> list[int]:
        data = self.run.data
        if data is None:
            raise untranslatable(f"its data set is needed to see which values {column} takes")
        flag = next((name for name in ("MDV", "EVID", "AMT") if name in data), None)
        return sorted({int(value) for value in (data if flag is None else data[data[flag] == 0])[column]})

    def _add_outputs(self) -> None:
        run = self.run
        names = {symbol.name for symbol in expanded(run, run.outputs[0]).free_symbols}
        column = (
            "DVID"
            if len(run.outputs) > 1
            else next((name for name in ("DVID", "CMT") if name in names), None)
        )
        values = self._observed(column) if column else [0]
        if len(run.outputs) not in (1, len(values)):
            raise untranslatable("its outputs do not match the values of DVID")
        shared: Counter[str] = Counter()
        for place, value in enumerate(values):
            output, selection = (
                run.outputs[place % len(run.outputs)],
                {sympy.Symbol(column): value} if column else {},
            )
            name = "y" if len(values) == 1 else f"y{value}"
            self.outputs[name], own = error_of(run, output, selection)
            shared.update(own - run.fixed)
            self.lines[sympy.Symbol(name)] = self._inlined(
                output, {sympy.Symbol(x): 0 for x in run.epsilons} | selection
            )
            if column:
                self.data.setdefault("observed", {})[str(value)] = name
        if twice := [name for name, count in shared.items() if count > 1]:
            self.notes.append(
                f"{', '.join(twice)} serves several outputs in NONMEM. Here each output has its own copy."
            )

    def _inlined(self, expression: Any, values: dict[Any, int]) -> Any:
        """With these values put in, opening only the definitions that depend on them."""
        for symbol, definition in reversed(self.run.definitions.items()):
            if (
                symbol in expression.free_symbols
                and expanded(self.run, definition).free_symbols & values.keys()
            ):
                expression = expression.xreplace({symbol: definition}).subs(values)
        return expression

    def _check_names(self) -> None:
        run = self.run
        known = {"t", *run.values, *run.etas, *run.columns, *run.compartments.values()} - _RECORD_ITEMS
        if unknown := sorted(self.used - known):
            raise untranslatable(
                f"the predictions depend on {', '.join(unknown)}, which NONMEM takes from the record "
                "or keeps between records"
            )
        if spreads := sorted(self.used & run.values.keys() - run.thetas.keys()):
            raise untranslatable(f"the predictions use the variance {spreads[0]}")

    def _theta(self, name: str) -> Any:
        (lower, upper), value = self.run.thetas[name], self.run.values[name]
        if name in self.run.fixed:
            return {"value": value, "fixed": ["value"]}
        entry: dict[str, Any] = {"value": value} | (
            {"distribution": "normal"} if lower < 0 or value <= 0 else {}
        )
        return (
            entry
            | ({"lower": lower} if lower > -1e6 and (lower or "distribution" in entry) else {})
            | ({"upper": upper} if upper < 1e6 else {})
        )

    def _add_etas(self) -> None:
        """An ETA joins the THETA that it only ever multiplies or shifts; otherwise it is a parameter of its
        own.
        """
        run, groups = self.run, dict[str, list[str]]()
        for eta, variance in run.etas.items():
            if eta in self.used and (run.values[variance] or variance not in run.fixed):
                groups.setdefault(variance, []).append(eta)
            else:
                self.replaced[sympy.Symbol(eta)] = sympy.S.Zero
        weights = iter(np.random.default_rng(1).uniform(0.5, 1.5, 10**5).tolist())
        tests = [x.lhs - x.rhs for end in self.ends for x in end.atoms(sympy.core.relational.Relational)]
        # Each branch gets a random weight, so that none is hidden by its condition.
        blended = [
            end.replace(
                sympy.Piecewise, lambda *parts: sum(next(weights) * part[0] for part in parts) / len(parts)
            )
            for end in (*self.ends, *tests)
        ]
        at = sampler(run, blended)
        for variance, etas in groups.items():
            kind, eta = "iiv_var" if len(etas) == 1 else "iov_var", etas[0]
            if len(etas) > 1:
                self._check_occasions(etas)
            joins = (
                x
                for x in self.parameters
                if kind == "iiv_var" and x in run.thetas and x not in self.owner.values()
            )
            name, shape = next(
                ((x, shape) for x in joins if (shape := _joined(at, x, run.values[x], eta))), (eta, "normal")
            )
            entry = self.parameters.setdefault(name, {"value": 0.0, "fixed": ["value"]})
            entry |= {"distribution": shape, kind: run.values[variance]} | (
                {"fixed": [*entry.get("fixed", ()), kind]} if variance in run.fixed else {}
            )
            if shape == "lognormal":
                del entry["distribution"]
            self.replaced |= {
                sympy.Symbol(x): sympy.Symbol(eta) if name == eta else sympy.S.Zero for x in etas
            }
            self.owner |= {eta: name} if kind == "iiv_var" else {}

    def _check_occasions(self, etas: list[str]) -> None:
        """ETAs that share a variance must each belong to one value of one column."""
        symbols, data = set(map(sympy.Symbol, etas)), self.run.data
        if data is not None and not any(set(pair) & set(etas) for pair in self.run.covariances):
            for column in sorted(
                self.used & set(data) if "occasion" not in self.data else {self.data["occasion"]}
            ):
                levels = data[column].unique().tolist()
                found = [
                    {
                        x
                        for end in self.ends
                        for x in end.subs({sympy.Symbol(column): int(level)}).free_symbols & symbols
                    }
                    for level in levels
                    if len(levels) <= len(etas)
                ]
                if found and all(len(own) == 1 for own in found) and len(set().union(*found)) == len(found):
                    self.data["occasion"] = column
                    return
        raise untranslatable(
            f"{', '.join(etas)} share a variance, but are not independent effects of the occasions in "
            "one column"
        )

    def _map_data(self) -> None:
        run = self.run
        if run.dosed:
            self.data["dose_to"] = (
                {str(key): name for key, name in run.compartments.items()}
                if "CMT" in run.columns and len(run.compartments) > 1
                else run.dosed[0]
            )
        if "DVID" in run.columns and "observed" not in self.data and run.data is not None:
            self.data["observed"] = {str(value): "y" for value in self._observed("DVID")}
        if any(left.startswith("d/dt(") for left in run.statements):
            self.data["initial_values"] = "first-record"
        if "ADDL" in run.columns and any(left.startswith("f(") for left in run.statements):
            self.data["addl_bioavailability"] = "next-record"
        if run.filters_data:
            self.notes.append(
                "$DATA selects records, which a study file cannot do. Fit the data set that "
                "--data-out writes."
            )

    def _equations(self) -> str:
        lines = {
            left: right.subs(self.replaced) for left, right in (self.run.definitions | self.lines).items()
        }
        live, kept = set(self.lines), []
        for left, right in reversed(lines.items()):
            if left in live:
                live |= right.free_symbols
                kept.append(f"{left} = {text_of(right)}")
        return "\n".join(reversed(kept)) + "\n"


def _joined(at: Any, theta: str, value: float, eta: str) -> str | None:
    """The distribution under which the ETA can be moved into the THETA without changing any equation."""
    shifts = np.linspace(-0.3, 0.3, POINTS)
    before = np.array(at({eta: shifts}))
    for shape, moved in (("lognormal", value * np.exp(shifts)), ("normal", value + shifts)):
        same = np.allclose(np.array(at({eta: 0.0, theta: moved})), before, rtol=1e-10, atol=0, equal_nan=True)
        if (
            same
            and np.isfinite(before).mean() > 0.9
            and (value > 0 or shape == "normal")
            and not np.allclose(at({eta: 0.0}), before, rtol=1e-6, atol=0, equal_nan=True)
        ):
            return shape
    return None
