"""A NONMEM run as the keys of a study. What has no exact counterpart is refused by name."""

from collections import Counter
from typing import Any

import numpy as np
import sympy

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.formats.nonmem.algebra import POINTS, Sampler, expanded, sampler, text_of
from aggdesign.formats.nonmem.control_stream import Run, untranslatable
from aggdesign.formats.nonmem.residual_error import residual_error_of

_RECORD_ITEMS = {"AMT", "DV", "EVID", "MDV", "RATE", "II", "ADDL", "SS", "CMT"}
_NO_BOUND = 1e6
"""NONMEM's stand-in for an infinite bound."""


class Translation:
    """Translates a run when it is made, or raises an `InputError` that names what cannot be translated.

    Attributes:
        warnings: Where the study does not mean quite what the run does.
    """

    def __init__(self, run: Run) -> None:
        self.warnings: list[WarningText] = []
        self._run = run
        self._data_table: dict[str, Any] = {}
        self._outputs: dict[str, Any] = {}
        # What the study must state: rates, initial values, dose modifiers and predictions, by left side.
        self._statements = {sympy.Symbol(left): right for left, right in run.statements.items()}
        self._add_outputs()
        self._right_sides = [expanded(run, right) for right in self._statements.values()]
        self._used_names = {symbol.name for right in self._right_sides for symbol in right.free_symbols}
        self._check_names()
        self._parameters = {name: self._theta_entry(name) for name in run.thetas if name in self._used_names}
        self._replacements: dict[Any, Any] = {}
        if not run.statements:  # Without compartments, TIME is the independent variable.
            self._replacements[sympy.Symbol("TIME")] = sympy.Symbol("t")
        self._parameter_of_eta: dict[str, str] = {}
        self._add_etas()
        self._map_data()

    def keys(self) -> dict[str, Any]:
        """The keyword arguments of the `Study`."""
        model: dict[str, Any] = {
            "equations": self._equations(),
            "parameters": self._parameters,
            "outputs": self._outputs,
        }
        if covariances := self._covariances():
            model["covariances"] = covariances
        keys = {"title": self._run.title, "model": model}
        if self._data_table:
            keys["data"] = self._data_table
        return keys

    def _warn(self, text: str) -> None:
        self.warnings.append(WarningText(WarningKind.CONVERSION, text))

    def _covariances(self) -> list[dict[str, Any]]:
        entries = []
        for etas, name in self._run.covariances.items():
            if not all(eta in self._parameter_of_eta for eta in etas):
                continue
            between = [self._parameter_of_eta[eta] for eta in etas]
            entry: dict[str, Any] = {"between": between, "cov": self._run.values[name]}
            if name in self._run.fixed:
                entry["fixed"] = True
            entries.append(entry)
        return entries

    def _observed_values(self, column: str) -> list[int]:
        """The values that a column takes on the records of observations."""
        data = self._run.data
        if data is None:
            raise untranslatable(f"its data set is needed to see which values {column} takes")
        zero_at_observations = next((name for name in ("MDV", "EVID", "AMT") if name in data), None)
        if zero_at_observations is not None:
            data = data[data[zero_at_observations] == 0]
        return sorted({int(value) for value in data[column]})

    def _column_of_outputs(self) -> str | None:
        """The column that tells one output from another. None if there is but one."""
        run = self._run
        names = {symbol.name for symbol in expanded(run, run.outputs[0]).free_symbols}
        if len(run.outputs) > 1 or "DVID" in names:
            return "DVID"
        return "CMT" if "CMT" in names else None

    def _add_outputs(self) -> None:
        run = self._run
        column = self._column_of_outputs()
        values = self._observed_values(column) if column else [0]
        if len(run.outputs) not in (1, len(values)):
            raise untranslatable("its outputs do not match the values of DVID")
        without_error = {sympy.Symbol(epsilon): 0 for epsilon in run.epsilons}
        outputs_served: Counter[str] = Counter()
        for index, value in enumerate(values):
            output = run.outputs[index] if len(run.outputs) > 1 else run.outputs[0]
            selection = {sympy.Symbol(column): value} if column else {}
            name = "y" if len(values) == 1 else f"y{value}"
            self._outputs[name], error_parameters = residual_error_of(run, output, selection)
            outputs_served.update(error_parameters - run.fixed)
            self._statements[sympy.Symbol(name)] = self._with_values(output, without_error | selection)
            if column:
                self._data_table.setdefault("observed", {})[str(value)] = name
        if shared := [name for name, count in outputs_served.items() if count > 1]:
            self._warn(
                f"{', '.join(shared)} serves several outputs in NONMEM. Here each output has its own copy."
            )

    def _with_values(self, expression: Any, values: dict[Any, int]) -> Any:
        """With these values put in, opening only the definitions that depend on them."""
        for symbol, definition in reversed(self._run.definitions.items()):
            if symbol not in expression.free_symbols:
                continue
            if expanded(self._run, definition).free_symbols & values.keys():
                expression = expression.xreplace({symbol: definition}).subs(values)
        return expression

    def _check_names(self) -> None:
        run = self._run
        known = {"t", *run.values, *run.etas, *run.columns, *run.compartments.values()} - _RECORD_ITEMS
        if unknown := sorted(self._used_names - known):
            raise untranslatable(
                f"the predictions depend on {', '.join(unknown)}, which NONMEM takes from the record "
                "or keeps between records"
            )
        omegas_and_sigmas = run.values.keys() - run.thetas.keys()
        if variances := self._used_names & omegas_and_sigmas:
            raise untranslatable(f"the predictions use the variance {min(variances)}")

    def _theta_entry(self, name: str) -> dict[str, Any]:
        """A THETA that must be positive keeps the default distribution, which needs no lower bound of 0."""
        lower, upper = self._run.thetas[name]
        value = self._run.values[name]
        if name in self._run.fixed:
            return {"value": value, "fixed": ["value"]}
        entry: dict[str, Any] = {"value": value}
        is_normal = lower < 0 or value <= 0
        if is_normal:
            entry["distribution"] = "normal"
        if lower > -_NO_BOUND and (lower != 0 or is_normal):
            entry["lower"] = lower
        if upper < _NO_BOUND:
            entry["upper"] = upper
        return entry

    def _add_etas(self) -> None:
        """ETAs that share a variance vary between occasions, and the others between subjects."""
        run = self._run
        etas_by_variance: dict[str, list[str]] = {}
        for eta, variance in run.etas.items():
            is_always_zero = run.values[variance] == 0 and variance in run.fixed
            if eta in self._used_names and not is_always_zero:
                etas_by_variance.setdefault(variance, []).append(eta)
            else:
                self._replacements[sympy.Symbol(eta)] = sympy.S.Zero
        evaluate = sampler(run, _with_every_branch(self._right_sides))
        for variance, etas in etas_by_variance.items():
            if len(etas) == 1:
                self._add_eta_between_subjects(etas[0], variance, evaluate)
            else:
                self._add_etas_between_occasions(etas, variance)

    def _add_eta_between_subjects(self, eta: str, variance: str, evaluate: Sampler) -> None:
        """An ETA joins the THETA that it only ever multiplies or shifts, or is a parameter of its own."""
        run = self._run
        taken = self._parameter_of_eta.values()
        free_thetas = [name for name in self._parameters if name in run.thetas and name not in taken]
        for theta in free_thetas:
            if distribution := _joint_distribution(evaluate, theta, run.values[theta], eta):
                self._add_variability(theta, distribution, "iiv_var", variance)
                self._replacements[sympy.Symbol(eta)] = sympy.S.Zero
                self._parameter_of_eta[eta] = theta
                return
        self._add_variability(eta, "normal", "iiv_var", variance)
        self._parameter_of_eta[eta] = eta

    def _add_etas_between_occasions(self, etas: list[str], variance: str) -> None:
        """They become one parameter, named after the first."""
        self._data_table["occasion"] = self._occasion_column(etas)
        self._add_variability(etas[0], "normal", "iov_var", variance)
        for eta in etas:
            self._replacements[sympy.Symbol(eta)] = sympy.Symbol(etas[0])

    def _add_variability(self, parameter: str, distribution: str, key: str, variance: str) -> None:
        """Give a parameter an OMEGA as its iiv_var or iov_var. A new parameter has the typical value 0."""
        entry = self._parameters.setdefault(parameter, {"value": 0.0, "fixed": ["value"]})
        if distribution == "lognormal":  # the default
            entry.pop("distribution", None)
        else:
            entry["distribution"] = distribution
        entry[key] = self._run.values[variance]
        if variance in self._run.fixed:
            entry["fixed"] = [*entry.get("fixed", ()), key]

    def _occasion_column(self, etas: list[str]) -> str:
        """ETAs that share a variance must each belong to one value of one column."""
        data = self._run.data
        are_correlated = any(set(pair) & set(etas) for pair in self._run.covariances)
        if data is not None and not are_correlated:
            if "occasion" in self._data_table:
                candidates = [self._data_table["occasion"]]
            else:
                candidates = sorted(self._used_names & set(data))
            for column in candidates:
                if self._has_one_eta_a_level(column, etas):
                    return column
        raise untranslatable(
            f"{', '.join(etas)} share a variance, but are not independent effects of the occasions in "
            "one column"
        )

    def _has_one_eta_a_level(self, column: str, etas: list[str]) -> bool:
        """Whether each value of the column leaves just one of the ETAs in the equations, and each another."""
        levels = self._run.data[column].unique().tolist()
        if not levels or len(levels) > len(etas):
            return False
        symbols = set(map(sympy.Symbol, etas))
        etas_by_level = []
        for level in levels:
            right_sides = [right.subs({sympy.Symbol(column): int(level)}) for right in self._right_sides]
            etas_by_level.append({eta for right in right_sides for eta in right.free_symbols & symbols})
        if any(len(left_over) != 1 for left_over in etas_by_level):
            return False
        return len(set().union(*etas_by_level)) == len(levels)

    def _map_data(self) -> None:
        """Fill in `[data]`, so that records are read by NONMEM's rules."""
        run = self._run
        table = self._data_table
        if run.dosed:
            if "CMT" in run.columns and len(run.compartments) > 1:
                table["dose_to"] = {str(number): state for number, state in run.compartments.items()}
            else:
                table["dose_to"] = run.dosed[0]
        if "DVID" in run.columns and "observed" not in table and run.data is not None:
            table["observed"] = {str(value): "y" for value in self._observed_values("DVID")}
        if any(left.startswith("d/dt(") for left in run.statements):
            table["initial_values"] = "first-record"
        if "ADDL" in run.columns and any(left.startswith("f(") for left in run.statements):
            table["addl_bioavailability"] = "next-record"
        if run.filters_data:
            self._warn(
                "$DATA selects records, which a study file cannot do. Fit the data set that "
                "--data-out writes."
            )

    def _equations(self) -> str:
        """The statements, and the definitions that they depend on, in NONMEM's order."""
        all_lines = self._run.definitions | self._statements
        right_side_of = {left: right.subs(self._replacements) for left, right in all_lines.items()}
        needed = set(self._statements)
        lines = []
        for left, right in reversed(right_side_of.items()):
            if left in needed:
                needed |= right.free_symbols
                lines.append(f"{left} = {text_of(right)}")
        return "\n".join(reversed(lines)) + "\n"


def _with_every_branch(expressions: list[Any]) -> list[Any]:
    """The expressions, and both sides of their comparisons, with each IF replaced by a mean of its branches.

    Each branch gets a random weight, so that none is hidden by its condition.
    """
    weights = iter(np.random.default_rng(1).uniform(0.5, 1.5, 10**5).tolist())

    def weighted_mean(*branches: Any) -> Any:
        return sum(next(weights) * value for value, _ in branches) / len(branches)

    differences = [
        comparison.lhs - comparison.rhs
        for expression in expressions
        for comparison in expression.atoms(sympy.core.relational.Relational)
    ]
    return [expression.replace(sympy.Piecewise, weighted_mean) for expression in (*expressions, *differences)]


def _joint_distribution(evaluate: Sampler, theta: str, value: float, eta: str) -> str | None:
    """The distribution under which the ETA can be moved into the THETA without changing any equation."""
    shifts = np.linspace(-0.3, 0.3, POINTS)
    with_eta = np.array(evaluate({eta: shifts}))

    def gives_the_same(changes: dict[str, Floats | float], rtol: float) -> bool:
        return np.allclose(evaluate(changes), with_eta, rtol=rtol, atol=0, equal_nan=True)

    is_mostly_finite = np.isfinite(with_eta).mean() > 0.9
    if not is_mostly_finite:
        return None
    if value > 0 and gives_the_same({eta: 0.0, theta: value * np.exp(shifts)}, rtol=1e-10):
        distribution = "lognormal"
    elif gives_the_same({eta: 0.0, theta: value + shifts}, rtol=1e-10):
        distribution = "normal"
    else:
        return None
    eta_has_no_effect = gives_the_same({eta: 0.0}, rtol=1e-6)
    return None if eta_has_no_effect else distribution
