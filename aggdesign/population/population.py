"""A model's population parameters as one vector, and what that vector means for a subject.

A subject's inputs are `phi = mu(theta) + eta`, with `eta ~ N(0, omega(theta))` on the first `effects`
columns. A parameter that varies between occasions has one further column an occasion, with mean 0.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.inputs import Input, Signature
from aggdesign.engine.predictor import predictor_for
from aggdesign.population.error_table import ErrorTable
from aggdesign.study import Model
from aggdesign.study.design.schedule import Schedule
from aggdesign.study.model.output import ERROR_KINDS, ErrorKind

NO_PARTNER = -1
"""The last item of a row of `Population.full_terms` that belongs to a typical value."""

_IDENTITY, _LOG, _LOGIT = range(3)
_LINK_CODES = {"identity": _IDENTITY, "log": _LOG, "logit": _LOGIT}
_OMEGA_KINDS = ("iiv_var", "iov_var", "iiv_cov")
_MOST_LAYOUTS = 256

_Columns = dict[tuple[str, int | None], int]
"""The column of phi for each name and occasion."""


class Entry(NamedTuple):
    """One population parameter, estimated or not.

    Attributes:
        name: As in results, such as "CL" or "iiv_var.CL".
        kind: "value" for a typical value; "iiv_var", "iov_var" or "iiv_cov"; or one of `ERROR_KINDS`.
        owners: The parameter, pair of parameters or output that it belongs to.
        value: On the natural scale.
        estimated: Whether it is part of theta.
    """

    name: str
    kind: str
    owners: tuple[str, ...]
    value: float
    estimated: bool

    @property
    def error_kind(self) -> ErrorKind | None:
        """For an error parameter, its link and bounds. None for any other."""
        return ERROR_KINDS.get(self.kind)

    @property
    def is_variance(self) -> bool:
        """Whether it is the variance of a random effect or of a residual error."""
        if self.error_kind is not None:
            return self.error_kind.is_variance
        return self.kind in ("iiv_var", "iov_var")


def entries(model: Model) -> Iterator[Entry]:
    """Every population parameter, under its name in results and in their order."""
    parameters = model.parameters
    for name, parameter in parameters.items():
        yield Entry(name, "value", (name,), parameter.value, parameter.estimates("value"))
    for name, parameter in parameters.items():
        if parameter.iiv is not None:
            yield Entry(f"iiv_var.{name}", "iiv_var", (name,), parameter.iiv, parameter.estimates("iiv_var"))
    for pair in model.covariances:
        name = "iiv_cov." + ".".join(pair.between)
        yield Entry(name, "iiv_cov", tuple(pair.between), model.covariance(pair), not pair.fixed)
    for name, parameter in parameters.items():
        if parameter.iov is not None:
            yield Entry(f"iov_var.{name}", "iov_var", (name,), parameter.iov, parameter.estimates("iov_var"))
    for name, output in model.outputs.items():
        for kind, value in output.error_parameters:
            yield Entry(f"{kind}.{name}", kind, (name,), value, output.estimates(kind))


_layouts: dict[tuple[object, ...], dict[str, object]] = {}
_latest: dict[tuple[int, tuple[str, ...]], dict[str, object]] = {}


class Population:
    """The map from `theta`, the estimated parameters on their natural scale, to mu, omega and the errors.

    `theta` holds the typical values, then the entries of omega, then the error parameters. Omega is linear
    in it: `omega = omega_fixed + theta @ omega_basis`.

    Args:
        model: Its values become `theta`.
        occasions: How many occasions a subject has, where a parameter varies between them.
        varying: Covariates that are given subject by subject, as the last columns of phi.
        nominal: The model for which arms are split into strata, if not `model`. Draws about one share it.

    Attributes:
        entries: The estimated parameters, in the order of theta.
        names: Their names.
        typical: How many of them are typical values.
        first_error: The index in theta of the first error parameter.
        effects: How many random effects a subject has.
        between_subjects: How many of those, the first, are the same on every occasion.
        columns: (typical,): the column of phi that each typical value moves.
        mu_start: The typical subject's row of phi at the model's own values.
        omega_terms: (terms, 3): each entry of omega's lower triangle that theta sets, as (parameter, row,
            column).
        full_terms: Those, then (parameter, effect, `NO_PARTNER`) for each typical value and effect.
        error_table: Where the error parameters lie in theta. See `observation.model` for their meaning.
        limits: Each output's limit of quantification on the scale of its error, or -inf.
        censored: Whether any output has such a limit.
        autocorrelated: Whether any output's errors are correlated in time.
        has_arguments: Whether any output's distribution reads more than its prediction. See `arguments.py`.
        is_followed: Whether any output is followed for events, so that its samples depend on those before.
    """

    def __init__(
        self, model: Model, occasions: int = 1, varying: tuple[str, ...] = (), nominal: Model | None = None
    ) -> None:
        # Designs are tried one after another on the same model, and a model cannot change.
        latest = _latest.get((occasions, varying))
        if latest is not None and latest["model"] is model:
            self.__dict__.update(latest)
        else:
            self._read(model, occasions, varying)
            _latest.clear()
            _latest[occasions, varying] = dict(vars(self))
        self.nominal = nominal or model
        self.theta: Floats = self.theta.copy()
        self.mu_start: Floats = self.mu_start.copy()

    def mu(self, theta: Floats) -> Floats:
        """The typical subject's row of phi, (inputs,), with each parameter on the scale of its link."""
        return self.mu_start.copy() if theta.tobytes() == self._start_bytes else self._mu(theta)

    def phi(self, theta: Floats, etas: Floats) -> Floats:
        """The rows of phi (..., inputs) for subjects with these random effects, (..., effects)."""
        mu = self.mu(theta)
        subjects = etas.shape[:-1]
        rows = mu[None].repeat(math.prod(subjects), axis=0).reshape(*subjects, len(mu))
        rows[..., : self.effects] += etas
        return rows

    def mu_slope(self, theta: Floats) -> Floats:
        """The derivative of `mu[columns]` in each typical value, (typical,)."""
        return np.array(list(map(_link_slope, theta.tolist(), self._links)), dtype=np.float64)

    def omega(self, theta: Floats) -> Floats:
        """The covariance matrix of the random effects, (effects, effects)."""
        return self.omega_fixed + self._flat_omega_basis.dot(theta).reshape(self.omega_fixed.shape)

    def _mu(self, theta: Floats) -> Floats:
        mu = self.mu_start.copy()
        mu[self.columns] = list(map(_to_link, theta.tolist(), self._links))
        return mu

    def _read(self, model: Model, occasions: int, varying: tuple[str, ...]) -> None:
        """Set every attribute. The layout is shared with any earlier model that differs only in theta."""
        all_entries = list(entries(model))
        key = _layout_key(model, occasions, varying, all_entries)
        layout = _layouts.get(key)
        if layout is None:
            if len(_layouts) > _MOST_LAYOUTS:
                _layouts.clear()
            self._lay_out(model, occasions, varying, all_entries)
            layout = dict(vars(self))
            _layouts[key] = layout
        self.__dict__.update(layout)
        self.model = model
        self.entries = tuple([entry for entry in all_entries if entry.estimated])
        self.theta = np.array([entry.value for entry in self.entries], dtype=np.float64)
        self.mu_start = self._mu(self.theta)
        self._start_bytes = self.theta.tobytes()

    def _lay_out(self, model: Model, occasions: int, varying: tuple[str, ...], known: list[Entry]) -> None:
        """All that models share if they differ only in the values of estimated parameters."""
        estimated = [entry for entry in known if entry.estimated]
        self.occasions = occasions
        self.varying = varying
        self.names = tuple(entry.name for entry in estimated)
        self.typical = sum(entry.kind == "value" for entry in estimated)
        self.first_error = sum(entry.error_kind is None for entry in estimated)
        self.outputs = tuple(model.outputs)

        self.signature = _signature(model, occasions, varying)
        self.predictor = predictor_for(model.system, self.signature)
        self.effects = self.signature.curved
        self.between_subjects = sum(item.occasion is None for item in self.signature.inputs[: self.effects])
        column_of = {(item.name, item.occasion): index for index, item in enumerate(self.signature.inputs)}
        self._lay_out_mu(model, column_of)
        self._lay_out_omega(known, column_of)

        self.error_table = ErrorTable(model.outputs, self.names)
        self.limits = self.error_table.limits
        self.censored = any(traits.has_limit for traits in self.error_table.traits)
        self.autocorrelated = any(traits.is_autocorrelated for traits in self.error_table.traits)
        self.has_arguments = self.error_table.most_arguments > 0
        self.is_followed = bool(self.signature.hazards)

    def _lay_out_mu(self, model: Model, column_of: _Columns) -> None:
        typical_names = self.names[: self.typical]
        self.columns = np.array([column_of[name, None] for name in typical_names], dtype=np.int64)
        self._links = [_LINK_CODES[model.parameters[name].link] for name in typical_names]
        self.mu_start = np.zeros(len(column_of))
        for name, parameter in model.parameters.items():
            self.mu_start[column_of[name, None]] = _to_link(parameter.value, _LINK_CODES[parameter.link])

    def _lay_out_omega(self, known: list[Entry], column_of: _Columns) -> None:
        self.omega_fixed = np.zeros((self.effects, self.effects))
        self.omega_basis = np.zeros((len(self.names), self.effects, self.effects))
        for entry in known:
            if entry.kind in _OMEGA_KINDS:
                self._place_in_omega(entry, column_of)
        self._flat_omega_basis = self.omega_basis.reshape(len(self.names), self.omega_fixed.size).T.copy()

        of_omega = np.argwhere(np.tril(self.omega_basis))
        of_typical = [
            (parameter, effect, NO_PARTNER)
            for parameter in range(self.typical)
            for effect in range(self.effects)
        ]
        self.omega_terms = np.array(of_omega, order="C")
        self.full_terms = np.array([*of_omega, *of_typical], np.int64).reshape(-1, 3)

    def _place_in_omega(self, entry: Entry, column_of: _Columns) -> None:
        matrix = self.omega_basis[self.names.index(entry.name)] if entry.estimated else self.omega_fixed
        value = 1.0 if entry.estimated else entry.value
        occasions = range(self.occasions) if entry.kind == "iov_var" else [None]
        for occasion in occasions:
            row = column_of[entry.owners[0], occasion]
            column = column_of[entry.owners[-1], occasion]
            matrix[row, column] = matrix[column, row] = value


def population_for(model: Model, schedules: Iterable[Schedule]) -> Population:
    """The population with as many occasions as these schedules have."""
    if all(parameter.iov is None for parameter in model.parameters.values()):
        return Population(model)
    return Population(model, max((schedule.occasions for schedule in schedules), default=1))


def _layout_key(
    model: Model, occasions: int, varying: tuple[str, ...], all_entries: list[Entry]
) -> tuple[object, ...]:
    """Everything about a model but the values of its estimated parameters."""
    return (
        model.system,
        occasions,
        varying,
        *model.outputs,
        *[output.error_form for output in model.outputs.values()],
        *[parameter.link for parameter in model.parameters.values()],
        *[(entry.name, None if entry.estimated else entry.value) for entry in all_entries],
    )


def _signature(model: Model, occasions: int, varying: tuple[str, ...]) -> Signature:
    """The columns of phi: those with random effects first, then the others that need derivatives."""
    random: list[Input] = []
    shifts: list[Input] = []
    estimated: list[Input] = []
    constant: list[Input] = []
    for name, parameter in model.parameters.items():
        if parameter.iiv is not None:
            random.append(Input(name, parameter.link))
        elif parameter.estimates("value"):
            estimated.append(Input(name, parameter.link))
        else:
            constant.append(Input(name, parameter.link))
        if parameter.iov is not None:
            shifts += [Input(name, parameter.link, occasion) for occasion in range(occasions)]
    return Signature(
        inputs=(*random, *shifts, *estimated, *constant, *map(Input, varying)),
        outputs=tuple((name, output.transform) for name, output in model.outputs.items()),
        directions=len(random) + len(shifts) + len(estimated),
        curved=len(random) + len(shifts),
        relative=tuple(name for name, output in model.outputs.items() if output.needs_relative_accuracy),
        hazards=tuple(name for name, output in model.outputs.items() if output.form.is_followed),
    )


def _to_link(value: float, link: int) -> float:
    if link == _LOG:
        return math.log(value)
    if link == _LOGIT:
        return math.log(value / (1 - value))
    return value


def _link_slope(value: float, link: int) -> float:
    if link == _LOG:
        return 1 / value
    if link == _LOGIT:
        return 1 / (value * (1 - value))
    return 1.0
