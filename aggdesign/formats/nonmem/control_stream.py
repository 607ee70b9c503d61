"""A control stream as Pharmpy reads it, reduced to SymPy expressions in which each name has one value."""

import re
import warnings
from collections import Counter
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


@dataclass
class Run:
    title: str
    values: dict[str, float]
    """Each THETA, OMEGA and SIGMA, from the .ext file where there is one."""
    thetas: dict[str, tuple[float, float]]
    """With their bounds."""
    fixed: set[str]
    etas: dict[str, str]
    epsilons: dict[str, str]
    """Each with the name of its variance."""
    covariances: dict[tuple[str, str], str]
    columns: list[str]
    data: Any
    data_path: Path | None
    filters_data: bool
    method: str
    ofv: float | None
    definitions: dict[Any, Any] = field(default_factory=dict)
    statements: dict[str, Any] = field(default_factory=dict)
    """Rates, initial values and dose modifiers, by their left side."""
    outputs: list[Any] = field(default_factory=list)
    compartments: dict[int, str] = field(default_factory=dict)
    dosed: list[str] = field(default_factory=list)


def untranslatable(what: str) -> InputError:
    return InputError(
        f"This model cannot be translated: {what}", "Simplify the control stream, or write the study by hand"
    )


def read_run(path: Path) -> Run:
    text = re.sub(r";.*", "", read_text(path, limits.FILE_BYTES))
    for pattern, what in _UNSUPPORTED.items():
        if match := re.search(pattern, text, re.MULTILINE | re.IGNORECASE):
            raise untranslatable(what.format(match[1]))
    if len(re.findall(r"^\s*\$PROB", text, re.MULTILINE | re.IGNORECASE)) != 1:
        raise untranslatable("a control stream needs exactly one $PROBLEM")
    try:
        from pharmpy.modeling import read_model
        from pharmpy.tools import read_modelfit_results
    except ImportError:
        raise InputError(
            "Converting needs Pharmpy", 'Install it with: python -m pip install "aggdesign[nonmem]"'
        ) from None
    with warnings.catch_warnings(action="ignore"):
        try:
            model = read_model(path)
            results = read_modelfit_results(path) if path.with_suffix(".ext").exists() else None
            run = _described(
                model,
                results,
                bool(re.search(r"\b(IGN\w*|ACC\w*)\s*=?\s*\(|\bRECORDS\b", text, re.IGNORECASE)),
            )
            _add_statements(run, model)
        except InputError:
            raise
        except Exception as error:  # Pharmpy's parsers raise many kinds
            reason = " ".join(str(error).split())[:300] or type(error).__name__
            raise InputError(
                f"Pharmpy cannot read this model or its output: {reason}", "Check that NONMEM runs it"
            ) from None
    return run


def _described(model: Any, results: Any, filters_data: bool) -> Run:
    values = {parameter.name: float(parameter.init) for parameter in model.parameters}
    estimates = None if results is None else results.parameter_estimates
    finished = estimates is not None and not estimates.isna().any()
    values |= dict(results.parameter_estimates) if finished else {}
    variables, spreads, covariances = model.random_variables, set(model.random_variables.parameter_names), {}
    names = variables.names
    matrix = variables.covariance_matrix
    for i, j in combinations(range(len(names)), 2):
        if matrix[i, j] != 0:
            covariances[names[i], names[j]] = str(matrix[i, j])
    variances = {name: str(matrix[i, i]) for i, name in enumerate(names)}
    step = model.execution_steps[-1] if len(model.execution_steps) else None
    method = {"FO": "fo", "FOCE": "foce"}.get(getattr(step, "method", "FO"), "saem")
    kept = [column.name for column in model.datainfo if not column.drop]
    try:
        data = None if model.dataset is None else model.dataset[kept]
    except OSError:
        data = None
    return Run(
        title=model.description,
        values=values,
        thetas={x.name: (float(x.lower), float(x.upper)) for x in model.parameters if x.name not in spreads},
        fixed={x.name for x in model.parameters if x.fix},
        etas={name: variances[name] for name in variables.etas.names},
        epsilons={name: variances[name] for name in variables.epsilons.names},
        covariances=covariances,
        columns=kept,
        data=data,
        data_path=model.datainfo.path,
        filters_data=filters_data,
        method=method + "i" * (method != "saem" and getattr(step, "interaction", False)),
        ofv=float(results.ofv) if finished else None,
    )


def _add_statements(run: Run, model: Any) -> None:
    import sympy

    system, now = model.statements.ode_system, dict[Any, Any]()
    parts = [system.find_compartment(name) for name in system.compartment_names] if system else []
    states = {part.name: part.name.lower() for part in parts}
    for part in parts:
        now[sympy.sympify(part.amount)] = sympy.Symbol(states[part.name])
    numbers = model.internals.compartment_map or {name: number for number, name in enumerate(states, 1)}
    run.compartments = {number: states[name] for name, number in numbers.items() if name in states}
    left = Counter(str(x.symbol) for x in model.statements if x is not system and hasattr(x, "symbol"))

    def current(expression: Any) -> Any:
        given = sympy.sympify(expression)
        return given.xreplace(
            {x: sympy.Symbol(x.name) for x in given.free_symbols if not system or x.name != "t"}
        ).xreplace(now)

    for statement in model.statements:
        if hasattr(statement, "symbol"):
            name, value = str(statement.symbol), current(statement.expression)
            if initial := re.fullmatch(r"A_(\w+)\(0\)", name):
                run.statements[f"{states[initial[1]]}(0)"] = value
                continue
            left[name] -= 1
            symbol = sympy.Symbol(f"{name}_{left[name]}" if left[name] or name in run.columns else name)
            run.definitions[symbol], now[sympy.Symbol(name)] = value, symbol
            continue
        for part, equation in zip(parts, system.eqs, strict=True):
            state = states[part.name]
            run.statements[f"d/dt({state})"] = current(sympy.sympify(equation).rhs)
            run.dosed += [state] * bool(part.doses)
            for kind, given, default in (("lag", part.lag_time, 0), ("f", part.bioavailability, 1)):
                if given != default:
                    run.statements[f"{kind}({state})"] = current(given)
            for dose in part.doses:
                if getattr(dose, "duration", None) is not None:
                    run.statements[f"dur({state})"] = current(dose.duration)
                elif str(getattr(dose, "rate", "RATE")) != "RATE":
                    raise untranslatable(
                        f"the modelled rate {dose.rate} has no counterpart, though a modelled duration has"
                    )
    run.outputs = [current(symbol) for symbol in model.dependent_variables]
