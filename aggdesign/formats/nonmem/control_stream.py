"""A control stream as Pharmpy reads it, reduced to SymPy expressions in which each name has one value."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import read_text
from aggdesign.study import limits

_UNSUPPORTED = {
    r"^\s*\$(MIX|PRIOR|AES|INFN|LEVEL|NONP|CONTR|BIND)": "${0} has no counterpart",
    r"^\s*\$EST[^$]*?\b(LIKE\w*|-2LL|-2LOG\w*)": "the likelihood is written by hand ({0})",
    r"^\s*(\")": "it has verbatim code",
    r"\b(F_FLAG|MTIME|DO\s*WHILE|YLO|YUP|CORRL2|SIMEPS|SIMETA)\b": "{0} has no counterpart",
}
"""Patterns that are refused, each with its reason. {0} stands for the pattern's group."""
_SELECTS_RECORDS = re.compile(r"\b(IGN\w*|ACC\w*)\s*=?\s*\(|\bRECORDS\b", re.IGNORECASE)
_METHODS = {("FO", False): "fo", ("FO", True): "foi", ("FOCE", False): "foce", ("FOCE", True): "focei"}
"""By Pharmpy's name for NONMEM's method, and whether it has INTERACTION."""
_ANY_OTHER_METHOD = "saem"


@dataclass
class Run:
    """A NONMEM model, with its estimates and its data.

    Attributes:
        title: That of $PROBLEM.
        values: Each THETA, OMEGA and SIGMA: its final estimate in the .ext file, or else its initial value.
        thetas: The lower and upper bound of each THETA.
        fixed: The names in `values` that are not estimated.
        etas: The name of each ETA's variance.
        epsilons: The name of each EPS's variance.
        covariances: The name of the covariance of each pair of ETAs, or of EPSs, that has one.
        columns: Those of $INPUT that are not dropped.
        data: A data frame of the records that $DATA selects. None if the file was not found.
        data_path: Where $DATA says that it is.
        filters_data: Whether $DATA has a list of records to ignore or accept, or a number of them.
        method: The method here that matches the last $ESTIMATION.
        ofv: NONMEM's objective at the final estimates, if there are any.
        definitions: Each assignment in order, from its symbol to its expression. A name that is assigned
            again, or that is also a column, has a suffix.
        statements: Rates, initial values and dose modifiers, by their left side in a study file.
        outputs: The expression of each dependent variable, with its residual error.
        compartments: The state that each value of CMT stands for.
        dosed: The states that get doses.
    """

    title: str
    values: dict[str, float]
    thetas: dict[str, tuple[float, float]]
    fixed: set[str]
    etas: dict[str, str]
    epsilons: dict[str, str]
    covariances: dict[tuple[str, str], str]
    columns: list[str]
    data: Any
    data_path: Path | None
    filters_data: bool
    method: str
    ofv: float | None
    definitions: dict[Any, Any] = field(default_factory=dict)
    statements: dict[str, Any] = field(default_factory=dict)
    outputs: list[Any] = field(default_factory=list)
    compartments: dict[int, str] = field(default_factory=dict)
    dosed: list[str] = field(default_factory=list)


def untranslatable(reason: str) -> InputError:
    """The error to raise for a model that a study file cannot express exactly."""
    fix = "Simplify the control stream, or write the study by hand"
    return InputError(f"This model cannot be translated: {reason}", fix)


def read_run(path: Path) -> Run:
    """Read a control stream, with its data set and the .ext file of the same name, where they are found."""
    code = re.sub(r";.*", "", read_text(path, limits.FILE_BYTES))
    _check_is_supported(code)
    try:
        from pharmpy.modeling import read_model
        from pharmpy.tools import read_modelfit_results
    except ImportError:
        fix = 'Install it with: python -m pip install "aggdesign[nonmem]"'
        raise InputError("Converting needs Pharmpy", fix) from None
    with warnings.catch_warnings(action="ignore"):
        try:
            model = read_model(path)
            results = read_modelfit_results(path) if path.with_suffix(".ext").exists() else None
            run = _run_without_statements(model, results, filters_data=bool(_SELECTS_RECORDS.search(code)))
            _add_statements(run, model)
        except InputError:
            raise
        except Exception as error:  # Pharmpy's parsers raise many kinds
            reason = " ".join(str(error).split())[:300] or type(error).__name__
            cause = f"Pharmpy cannot read this model or its output: {reason}"
            raise InputError(cause, "Check that NONMEM runs it") from None
    return run


def _check_is_supported(code: str) -> None:
    for pattern, reason in _UNSUPPORTED.items():
        if match := re.search(pattern, code, re.MULTILINE | re.IGNORECASE):
            raise untranslatable(reason.format(match[1]))
    if len(re.findall(r"^\s*\$PROB", code, re.MULTILINE | re.IGNORECASE)) != 1:
        raise untranslatable("a control stream needs exactly one $PROBLEM")


def _run_without_statements(model: Any, results: Any, filters_data: bool) -> Run:
    values = {parameter.name: float(parameter.init) for parameter in model.parameters}
    estimates = None if results is None else results.parameter_estimates
    has_estimates = estimates is not None and not estimates.isna().any()
    if has_estimates:
        values |= dict(results.parameter_estimates)

    variables = model.random_variables
    names = variables.names
    matrix = variables.covariance_matrix
    variances = {name: str(matrix[index, index]) for index, name in enumerate(names)}
    covariances = {
        (names[row], names[column]): str(matrix[row, column])
        for row, column in combinations(range(len(names)), 2)
        if matrix[row, column] != 0
    }
    omegas_and_sigmas = set(variables.parameter_names)
    thetas = [parameter for parameter in model.parameters if parameter.name not in omegas_and_sigmas]

    method = _method_of(model)
    columns = [column.name for column in model.datainfo if not column.drop]
    try:
        data = None if model.dataset is None else model.dataset[columns]
    except OSError:
        data = None
    return Run(
        title=model.description,
        values=values,
        thetas={theta.name: (float(theta.lower), float(theta.upper)) for theta in thetas},
        fixed={parameter.name for parameter in model.parameters if parameter.fix},
        etas={name: variances[name] for name in variables.etas.names},
        epsilons={name: variances[name] for name in variables.epsilons.names},
        covariances=covariances,
        columns=columns,
        data=data,
        data_path=model.datainfo.path,
        filters_data=filters_data,
        method=method,
        ofv=float(results.ofv) if has_estimates else None,
    )


def _method_of(model: Any) -> str:
    """That of the last step. With no step, or one that is no estimation, it is NONMEM's default."""
    step = model.execution_steps[-1] if len(model.execution_steps) else None
    name = getattr(step, "method", "FO")
    has_interaction = bool(getattr(step, "interaction", False))
    return _METHODS.get((name, has_interaction), _ANY_OTHER_METHOD)


def _add_statements(run: Run, model: Any) -> None:
    """Follow the code in order, and give each assignment a symbol of its own."""
    import sympy

    system = model.statements.ode_system
    compartments = [system.find_compartment(name) for name in system.compartment_names] if system else []
    states = {compartment.name: compartment.name.lower() for compartment in compartments}
    numbers = model.internals.compartment_map or {name: number for number, name in enumerate(states, 1)}
    run.compartments = {number: states[name] for name, number in numbers.items() if name in states}
    assignments_to_come = Counter(
        str(statement.symbol) for statement in model.statements if hasattr(statement, "symbol")
    )
    latest_symbol = {
        sympy.sympify(compartment.amount): sympy.Symbol(states[compartment.name])
        for compartment in compartments
    }

    def as_it_stands(expression: Any) -> Any:
        """With each name replaced by the symbol of its latest assignment."""
        expression = sympy.sympify(expression)
        # Pharmpy's symbols carry assumptions, which are dropped. The t in A(t) stays, for A(t) to be found.
        plain = {
            symbol: sympy.Symbol(symbol.name)
            for symbol in expression.free_symbols
            if not system or symbol.name != "t"
        }
        return expression.xreplace(plain).xreplace(latest_symbol)

    for statement in model.statements:
        if not hasattr(statement, "symbol"):  # the system of compartments
            for compartment, equation in zip(compartments, system.eqs, strict=True):
                state = states[compartment.name]
                run.statements[f"d/dt({state})"] = as_it_stands(sympy.sympify(equation).rhs)
                _add_dosing(run, state, compartment, as_it_stands)
            continue
        name = str(statement.symbol)
        expression = as_it_stands(statement.expression)
        if initial := re.fullmatch(r"A_(?P<compartment>\w+)\(0\)", name):
            state = states[initial["compartment"]]
            run.statements[f"{state}(0)"] = expression
            continue
        assignments_to_come[name] -= 1
        needs_suffix = assignments_to_come[name] or name in run.columns
        symbol = sympy.Symbol(f"{name}_{assignments_to_come[name]}" if needs_suffix else name)
        run.definitions[symbol] = expression
        latest_symbol[sympy.Symbol(name)] = symbol
    run.outputs = [as_it_stands(symbol) for symbol in model.dependent_variables]


def _add_dosing(run: Run, state: str, compartment: Any, as_it_stands: Callable[[Any], Any]) -> None:
    """A compartment's lag, bioavailability and duration, where it has them."""
    if compartment.doses:
        run.dosed.append(state)
    if compartment.lag_time != 0:
        run.statements[f"lag({state})"] = as_it_stands(compartment.lag_time)
    if compartment.bioavailability != 1:
        run.statements[f"f({state})"] = as_it_stands(compartment.bioavailability)
    for dose in compartment.doses:
        if getattr(dose, "duration", None) is not None:
            run.statements[f"dur({state})"] = as_it_stands(dose.duration)
        elif str(getattr(dose, "rate", "RATE")) != "RATE":
            reason = f"the modelled rate {dose.rate} has no counterpart, though a modelled duration has"
            raise untranslatable(reason)
