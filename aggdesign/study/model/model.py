"""A population model: equations, parameters and outputs."""

import math
import os
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from pydantic import Field

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.includes import Includes
from aggdesign.core.text.places import shown
from aggdesign.study import limits
from aggdesign.study.base import Frozen, FrozenDict, Named
from aggdesign.study.language.equations import Equations
from aggdesign.study.language.parser import NAME
from aggdesign.study.language.statements import influences, parse_equations
from aggdesign.study.language.vanishing import vanishing_with
from aggdesign.study.model.arguments import argument_statements, variable_of
from aggdesign.study.model.covariance_checks import check_covariances
from aggdesign.study.model.library import library_equations
from aggdesign.study.model.output import ERROR_KINDS, Output
from aggdesign.study.model.parameter import Covariance, Parameters
from aggdesign.study.paths import NamedFile

_SD_KEYS = {"iiv_var": "iiv_sd", "iov_var": "iov_sd"}


class Model(Frozen):
    """The equations of one subject, how their parameters vary, and what is observed.

    Examples:
        >>> import aggdesign as ad
        >>> model = ad.Model(
        ...     "cp = central / V\\nd/dt(central) = -CL * cp",
        ...     parameters={"CL": {"value": 2, "iiv_var": 0.09}, "V": 20},
        ...     outputs={"cp": {"add_var": 0.01}},
        ... )
        >>> model.values
        {'CL': 2.0, 'V': 20.0, 'iiv_var.CL': 0.09, 'add_var.cp': 0.01}
    """

    equations: str = Field("", description="One statement a line, in any order.")
    independent: str = Field("t", description='The independent variable: "dose" for a dose-response model.')
    library: str | tuple[str, ...] | None = Field(None, description="Built-in models: see `aggdesign new`.")
    file: NamedFile | None = Field(
        None, description="Instead of all other keys: another study file's [model]."
    )
    parameters: Parameters = Field(FrozenDict(), description="A number is a constant; a table is estimated.")
    outputs: Named[Output] = Field(FrozenDict(), description="The observed variables and their errors.")
    covariances: tuple[Covariance, ...] = Field((), description="Between random effects.")

    def __init__(self, /, equations: str | None = None, **keys: Any) -> None:
        keys = keys if equations is None else {"equations": equations, **keys}
        if isinstance(keys.get("file"), str | os.PathLike):
            keys = INCLUDES.expanded(keys)
        super().__init__(**keys)

    @cached_property
    def system(self) -> Equations:
        """The parsed equations, with the library's and with the definitions of outputs' arguments."""
        texts = self.equations, self.independent, library_equations(self.library)
        typed = parse_equations(*texts)
        further = tuple(argument_statements(typed, self.outputs))
        return parse_equations(*texts, further) if further else typed

    @property
    def argument_variables(self) -> dict[str, tuple[str, ...]]:
        """For each output, the variables of `system` that hold its further arguments, in order."""
        return {
            name: tuple(variable_of(name, key) for key in output.arguments)
            for name, output in self.outputs.items()
        }

    @property
    def observed_variables(self) -> tuple[str, ...]:
        """The outputs, and then their further arguments: all that the likelihood reads."""
        further = (variable for variables in self.argument_variables.values() for variable in variables)
        return (*self.outputs, *further)

    @property
    def has_outcomes(self) -> bool:
        """Whether any output is a response, a count, a score or a hazard."""
        return not all(output.form.is_continuous for output in self.outputs.values())

    @cached_property
    def is_classical(self) -> bool:
        """Whether every output is. For any other model, the default methods linearise nothing."""
        return all(output.is_classical for output in self.outputs.values())

    def has_additive_error(self, output: str) -> bool:
        """As `Output.has_additive_error`, but not if the output's `sd` vanishes with its prediction."""
        if self.outputs[output].sd is None:
            return self.outputs[output].has_additive_error
        return variable_of(output, "sd") not in vanishing_with(self.system, output)

    @cached_property
    def covariate_names(self) -> tuple[str, ...]:
        """The names that the equations use, and that are neither defined nor parameters."""
        return tuple(name for name in self.system.free_names if name not in self.parameters)

    @property
    def values(self) -> dict[str, float]:
        """Every population parameter, fixed ones too, under its name in results."""
        found: dict[str, float | None] = {name: item.value for name, item in self.parameters.items()}
        found |= {f"iiv_var.{name}": item.iiv for name, item in self.parameters.items()}
        found |= {pair.name: self.covariance(pair) for pair in self.covariances}
        found |= {f"iov_var.{name}": item.iov for name, item in self.parameters.items()}
        for name, output in self.outputs.items():
            found |= {f"{kind}.{name}": value for kind, value in output.error_parameters}
        return {name: value for name, value in found.items() if value is not None}

    def covariance(self, pair: Covariance) -> float:
        """The covariance of a pair, however it was typed."""
        return pair.value(self.parameters)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with these keys changed. A `file` takes the place of all the others."""
        return type(self)(**changes) if changes.get("file") else super().replace(**changes)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """A validated copy with these population parameters, named as in results.

        The others keep their values.
        """
        copy = self.at_values(values)
        for name in values:
            kind, _, owner = name.partition(".")
            try:
                if name in copy.parameters:
                    copy.parameters[name].check_bounds()
                elif kind in ("iiv_var", "iov_var"):
                    copy.parameters[owner].replace()
                elif kind != "iiv_cov":
                    copy.outputs[owner].replace()
            except InputError as error:
                raise InputError(error.cause, error.fix, name) from None
        if not values.keys() <= self.parameters.keys():
            copy._verify()
        return copy

    def at_values(self, values: Mapping[str, float]) -> Self:
        """For inner loops: `with_values` without the bounds and limits, which a trial point may pass."""
        parameters = dict(self.parameters)
        outputs = dict(self.outputs)
        pairs = {pair.name: pair for pair in self.covariances}
        for name, given in values.items():
            value = _finite(name, given)
            kind, _, owner = name.partition(".")
            try:
                if name in parameters:
                    parameters[name] = parameters[name].with_value(value)
                elif name in pairs:
                    pairs[name] = pairs[name].unchecked(cov=value, corr=None)
                elif kind in ("iiv_var", "iov_var") and owner in parameters:
                    parameters[owner] = _with_number(parameters[owner], kind, value)
                elif kind in ERROR_KINDS and owner in outputs:
                    outputs[owner] = _with_number(outputs[owner], kind, value)
                else:
                    raise InputError("The model has no such parameter", suggestion(name, self.values))
            except InputError as error:
                raise InputError(error.cause, error.fix, name) from None
        copy = self.unchecked(parameters=FrozenDict(parameters), outputs=FrozenDict(outputs))
        if pairs and any(name.startswith("iiv_") and "." in name for name in values):
            # A covariance that was typed as a correlation must not follow the new variances.
            held = (pair.unchecked(cov=self.covariance(pair), corr=None) for pair in pairs.values())
            copy = copy.unchecked(covariances=tuple(held))
            check_covariances(copy.parameters, copy.covariances)
        copy.__dict__.update(system=self.system, covariate_names=self.covariate_names)
        return copy

    def _verify(self) -> None:
        if not self.equations.strip() and not self.library:
            raise InputError("The model has no equations", "Give equations, library or file")
        if not re.fullmatch(NAME, self.independent):
            raise InputError(f"{shown(self.independent)} is not a name", place="independent")
        if self.independent == "dose" and self.system.states:
            raise InputError("A dose-response model has no states", "Remove this key", "independent")
        self._check_parameters()
        self._check_outputs()
        check_covariances(self.parameters, self.covariances)

    def _check_parameters(self) -> None:
        limits.at_most(limits.PARAMETERS, len(self.parameters), "parameters", "parameters")
        effects = sum((item.iiv is not None) + (item.iov is not None) for item in self.parameters.values())
        limits.at_most(limits.RANDOM_EFFECTS, effects, "random effects", "parameters")
        defined = {statement.name: statement for statement in reversed(self.system.statements)}
        for name in self.parameters:
            place = f"parameters.{name}"
            if not re.fullmatch(NAME, name):
                fix = "Use letters, digits and _, starting with a letter"
                raise InputError(f"{shown(name)} is not a name", fix, place)
            if name == self.independent:
                raise InputError(f"'{name}' is the independent variable", "Choose another name", place)
            if name in defined:
                cause = f"'{name}' is a parameter and also has the equation {shown(defined[name].text)}"
                raise InputError(cause, f"Rename the parameter, say to TV{name}", place)

    def _check_trials(self, name: str) -> None:
        behind = influences(self.system, [variable_of(name, "trials")])
        for other, parameter in self.parameters.items():
            varies = parameter.iiv is not None or parameter.iov is not None
            if other in behind and (varies or parameter.estimates("value")):
                cause = f"The number of trials depends on {other}, which is estimated or varies at random"
                raise InputError(cause, "Give a number, a constant or a covariate", f"outputs.{name}.trials")

    def _check_outputs(self) -> None:
        limits.at_most(limits.OUTPUTS, len(self.outputs), "outputs", "outputs")
        defined = [*self.system.of_kind("define"), *self.system.states]
        variables = [name for name in defined if re.fullmatch(NAME, name)]
        if not self.outputs:
            fix = f"Under outputs, add for example {variables[0]} = {{ prop_sd = 0.1 }}"
            raise InputError("The model has no outputs", fix)
        for name in self.outputs:
            if name not in variables:
                cause = f"The equations define no variable {shown(name)}"
                raise InputError(cause, suggestion(name, variables), f"outputs.{name}")
            if isinstance(self.outputs[name].trials, str):
                self._check_trials(name)


INCLUDES = Includes(tuple(Model.model_fields), Model, limits.FILE_BYTES, limits.INCLUDED_FILES)
"""Reads the model that a `file` key names."""


def _finite(name: str, given: Any) -> float:
    try:
        if math.isfinite(given) and not isinstance(given, bool):
            return float(given)
    except (TypeError, OverflowError):
        pass
    raise InputError(f"Expected a finite number, not {shown(given)}", place=name)


def _with_number(entry: Any, kind: str, value: float) -> Any:
    """A parameter or an output with one number changed. A number that is new to it is checked in full."""
    as_sd = ERROR_KINDS[kind].sd_key if kind in ERROR_KINDS else _SD_KEYS[kind]
    least = ERROR_KINDS[kind].lower if kind in ERROR_KINDS else 0.0
    changes = {kind: value, as_sd: None} if as_sd else {kind: value}
    is_new = all(getattr(entry, key) is None for key in changes)
    if is_new or value < least or (value == 0 and as_sd is None):
        return entry.replace(**changes)
    return entry.unchecked(**changes)
