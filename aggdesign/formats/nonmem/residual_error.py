"""The residual error of a NONMEM model, recognised from how the variance of Y follows its prediction."""

from typing import Any

import numpy as np
import sympy

from aggdesign.core.arrays import Floats
from aggdesign.formats.nonmem.algebra import Sampler, expanded, sampler
from aggdesign.formats.nonmem.control_stream import Run, untranslatable

_FEWEST_POINTS = 5
_NEGLIGIBLE = 1e-8
"""A relative misfit, or a term's share of the whole, up to this is rounding error."""


def residual_error_of(run: Run, output: Any, selection: dict[Any, int]) -> tuple[dict[str, Any], set[str]]:
    """Recognise the residual error of one output.

    Args:
        run: The model.
        output: The expression of Y.
        selection: The values of the columns, such as DVID, on this output's records.

    Returns:
        The output's entry in `[model.outputs]`, and the THETAs and SIGMAs that it stands for.
    """
    prediction, variance = _prediction_and_variance(run, output, selection)
    evaluate = sampler(run, [prediction, variance])
    entry = _recognised(*evaluate({}))
    if entry is None:
        raise untranslatable(
            f"the error of {output} is not additive, proportional, combined or a power of the prediction"
        )
    in_variance_alone = {symbol.name for symbol in variance.free_symbols - prediction.free_symbols}
    parameters = in_variance_alone & run.values.keys()
    terms = {key: value for key, value in entry.items() if key != "combine"}
    estimated = set()
    for name in parameters - run.fixed:
        estimated |= _terms_that_follow(evaluate, terms, name, run.values[name])
    if fixed := [key for key in terms if key not in estimated]:
        entry["fixed"] = fixed
    return entry, parameters


def _prediction_and_variance(run: Run, output: Any, selection: dict[Any, int]) -> tuple[Any, Any]:
    """Y with every EPS at 0, and its variance to first order: the sum of SIGMA × (dY/dEPS)²."""
    y = expanded(run, output).subs(selection)
    without_error = {sympy.Symbol(name): 0 for name in run.epsilons}
    epsilons = [symbol for symbol in without_error if symbol in y.free_symbols]
    if not epsilons:
        raise untranslatable(f"the errors of {output} are missing")
    names = {epsilon.name for epsilon in epsilons}
    if any(names.issuperset(pair) for pair in run.covariances):
        raise untranslatable(f"the errors of {output} are correlated")

    # SymPy differentiates ABS as a real function only if the symbols are declared real.
    to_real = {symbol: sympy.Symbol(symbol.name, real=True) for symbol in y.free_symbols}
    from_real = {real: symbol for symbol, real in to_real.items()}
    variance: Any = 0
    for epsilon in epsilons:
        derivative = y.xreplace(to_real).diff(to_real[epsilon]).xreplace(from_real)
        sigma = sympy.Symbol(run.epsilons[epsilon.name])
        variance += sigma * derivative.subs(without_error) ** 2
    return y.subs(without_error), variance


def _terms_that_follow(evaluate: Sampler, terms: dict[str, float], parameter: str, value: float) -> set[str]:
    """The keys whose values change when this parameter does."""
    moved_value = 1e-3 if value == 0 else 1.1 * value
    moved = _recognised(*evaluate({parameter: moved_value})) or {}
    return {key for key, term in terms.items() if not np.isclose(moved.get(key, 0), term, rtol=1e-6, atol=0)}


def _recognised(predictions: Floats, variances: Floats) -> dict[str, Any] | None:
    """The keys of the first error model that gives these variances exactly. Each is a straight line."""
    usable = np.isfinite(predictions) & (predictions != 0) & (variances > 0) & np.isfinite(variances)
    predictions = np.abs(predictions[usable])
    variances = variances[usable]
    if len(predictions) < _FEWEST_POINTS:
        return None

    # variance = add_var + prop_var × prediction²
    if terms := _positive_terms(predictions**2, variances):
        return {key: _rounded(term) for key, term in terms.items()}
    # SD = add_sd + prop_sd × prediction
    if terms := _positive_terms(predictions, np.sqrt(variances)):
        entry: dict[str, Any] = {key: _rounded(term**2) for key, term in terms.items()}
        return entry | {"combine": "sd"}
    # ln variance = ln prop_var + 2 power × ln prediction
    if line := _exact_line(np.log(predictions), np.log(variances), scale=np.ones(len(predictions))):
        intercept, slope = line
        return {"prop_var": _rounded(np.exp(intercept)), "power": _rounded(slope / 2)}
    return None


def _positive_terms(x: Floats, y: Floats) -> dict[str, float] | None:
    """The intercept as add_var and the slope as prop_var, each unless it is negligible.

    None if y is no straight line in x, or if a term is negative.
    """
    line = _exact_line(x, y, scale=y)
    if line is None:
        return None
    intercept, slope = line
    terms = {}
    if np.abs(intercept * (1 / y)).max() > _NEGLIGIBLE:
        terms["add_var"] = intercept
    if np.abs(slope * (x / y)).max() > _NEGLIGIBLE:
        terms["prop_var"] = slope
    return terms if min(terms.values()) > 0 else None


def _exact_line(x: Floats, y: Floats, scale: Floats) -> tuple[float, float] | None:
    """The intercept and the slope, if the line misses no point by more than rounding error times `scale`."""
    design = np.column_stack([np.ones(len(x)), x]) / scale[:, None]
    norms = np.linalg.norm(design, axis=0)
    solution, *_ = np.linalg.lstsq(design / norms, y / scale)
    intercept, slope = solution / norms
    misfit = np.abs(design @ (intercept, slope) - y / scale).max()
    return None if misfit > _NEGLIGIBLE else (intercept, slope)


def _rounded(value: float) -> float:
    return float(f"{value:.9g}")
