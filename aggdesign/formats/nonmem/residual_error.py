"""The residual error of a NONMEM model, recognised from how the variance of Y follows its prediction."""

from typing import Any

import numpy as np
import sympy

from aggdesign.core.arrays import Floats
from aggdesign.formats.nonmem.algebra import expanded, sampler
from aggdesign.formats.nonmem.control_stream import Run, untranslatable


def error_of(run: Run, output: Any, selection: dict[Any, int]) -> tuple[dict[str, Any], set[str]]:
    """An output's entry, for the records with these column values, and the parameters that it stands for."""
    y, quiet = expanded(run, output).subs(selection), {sympy.Symbol(name): 0 for name in run.epsilons}
    used = [symbol for symbol in quiet if symbol in y.free_symbols]
    if not used or any({a, b} <= {symbol.name for symbol in used} for a, b in run.covariances):
        raise untranslatable(f"the errors of {output} are {'correlated' if used else 'missing'}")
    real = {symbol: sympy.Symbol(symbol.name, real=True) for symbol in y.free_symbols}
    slopes = [
        y.xreplace(real).diff(real[x]).xreplace({value: key for key, value in real.items()}).subs(quiet)
        for x in used
    ]
    variance: Any = sum(
        sympy.Symbol(run.epsilons[x.name]) * slope**2 for x, slope in zip(used, slopes, strict=True)
    )
    prediction = y.subs(quiet)
    at = sampler(run, [prediction, variance])
    found = _recognised(*at({}))
    if found is None:
        raise untranslatable(
            f"the error of {output} is not additive, proportional, combined or a power of the prediction"
        )
    own = {symbol.name for symbol in variance.free_symbols - prediction.free_symbols} & run.values.keys()
    estimated = set()
    for name in own - run.fixed:
        moved = _recognised(*at({name: 1.1 * run.values[name] + 1e-3 * (run.values[name] == 0)})) or {}
        estimated |= {
            key
            for key, value in found.items()
            if key != "combine" and not np.isclose(moved.get(key, 0), value, rtol=1e-6, atol=0)
        }
    fixed = [key for key in found if key != "combine" and key not in estimated]
    return found | ({"fixed": fixed} if fixed else {}), own


def _recognised(predictions: Floats, variances: Floats) -> dict[str, Any] | None:
    kept = np.isfinite(predictions) & (predictions != 0) & (variances > 0) & np.isfinite(variances)
    f, v = np.abs(predictions[kept]), variances[kept]
    if len(f) < 5:
        return None
    forms: list[tuple[Floats, Floats, Floats]] = [
        (f**2, v, v),
        (f, np.sqrt(v), np.sqrt(v)),
        (np.log(f), np.log(v), np.ones(len(f))),
    ]
    for form, (x, y, scale) in enumerate(forms):
        design = np.column_stack([np.ones(len(x)), x]) / scale[:, None]
        norms = np.linalg.norm(design, axis=0)
        a, b = np.linalg.lstsq(design / norms, y / scale)[0] / norms
        if np.abs(design @ (a, b) - y / scale).max() > 1e-8:
            continue
        if form == 2:
            return {"prop_var": _tidy(np.exp(a)), "power": _tidy(b / 2)}
        parts = {
            key: value
            for key, value, share in zip(("add_var", "prop_var"), (a, b), design.T, strict=True)
            if np.abs(value * share).max() > 1e-8
        }
        if min(parts.values()) > 0:
            return {key: _tidy(value ** (1 + form)) for key, value in parts.items()} | (
                {"combine": "sd"} if form else {}
            )
    return None


def _tidy(value: float) -> float:
    return float(f"{value:.9g}")
