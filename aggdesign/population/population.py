"""A model's population parameters as one vector, and what that vector means for a subject.

A subject's inputs are `phi = mu(theta) + eta`, with `eta ~ N(0, omega(theta))` on the first `effects`
columns. A parameter that varies between occasions has one further column an occasion, with mean 0.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.inputs import Input, Signature
from aggdesign.engine.predictor import predictor_for
from aggdesign.study import Model, Output
from aggdesign.study.design.schedule import Schedule

Kind = Literal["value", "iiv_var", "iov_var", "iiv_cov", "add_var", "prop_var", "power", "autocorrelation"]

ERROR_COLUMNS = ("add_var", "prop_var", "power", "autocorrelation")
LINK_CODES = {"identity": 0, "log": 1, "logit": 2}


class Entry(NamedTuple):
    """One population parameter, estimated or not."""

    name: str
    kind: Kind
    owners: tuple[str, ...]
    """The parameter, pair of parameters or output it belongs to."""
    value: float
    estimated: bool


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
        given: tuple[tuple[Kind, float | None], ...] = (
            ("add_var", output.add),
            ("prop_var", output.prop),
            ("power", output.power),
            ("autocorrelation", output.autocorrelation),
        )
        for kind, value in given:
            if value is not None:
                yield Entry(f"{kind}.{name}", kind, (name,), value, output.estimates(kind))


_layouts: dict[tuple[object, ...], dict[str, object]] = {}


class Population:
    """The map from `theta`, the estimated parameters on their natural scale, to mu, omega and the errors.

    `theta` starts with its `typical` typical values. Omega and the error table are linear in it:
    `omega = omega_fixed + theta @ omega_basis`, and likewise `errors`.
    """

    def __init__(self, model: Model, occasions: int = 1, varying: tuple[str, ...] = ()) -> None:
        """`varying` names covariates given subject by subject, as the last columns of phi."""
        known = list(entries(model))
        outputs = [(x.transform, x.combine, x.lloq) for x in model.outputs.values()]
        links = [parameter.link for parameter in model.parameters.values()]
        key = (
            model.system,
            occasions,
            varying,
            *model.outputs,
            *outputs,
            *links,
            *[(x[0], x[4] or x[3]) for x in known],
            *[x[4] for x in known],
        )
        layout = _layouts.get(key)
        if layout is None:
            if len(_layouts) > 256:
                _layouts.clear()
            self._lay_out(model, occasions, varying, known)
            layout = _layouts[key] = dict(vars(self))
        self.__dict__.update(layout)
        self.model, self.entries = model, tuple([entry for entry in known if entry.estimated])
        self.theta = np.array([entry.value for entry in self.entries], dtype=np.float64)
        self.mu_start, self._start = self._mu(self.theta), self.theta.tobytes()

    def _lay_out(self, model: Model, occasions: int, varying: tuple[str, ...], known: list[Entry]) -> None:
        """All that models share if they differ only in the values of estimated parameters."""
        self.layout, self.occasions, self.varying = object(), occasions, varying
        self.entries = tuple(entry for entry in known if entry.estimated)
        self.names = tuple(entry.name for entry in self.entries)
        self.typical = sum(entry.kind == "value" for entry in self.entries)
        self.outputs = tuple(model.outputs)
        self.signature = _signature(model, occasions, varying)
        self.predictor = predictor_for(model.system, self.signature)
        self.effects = self.signature.curved
        self.between_subjects = sum(item.occasion is None for item in self.signature.inputs[: self.effects])

        column = {(item.name, item.occasion): index for index, item in enumerate(self.signature.inputs)}
        self.columns = np.array([column[name, None] for name in self.names[: self.typical]], dtype=np.int64)
        """The column of phi that each typical value moves."""
        codes = [LINK_CODES[self.signature.inputs[index].link] for index in self.columns]
        self.links = np.array(codes, dtype=np.int64)
        self.mu_start = np.zeros(len(column))
        for name, parameter in model.parameters.items():
            self.mu_start[column[name, None]] = _to_link(parameter.value, LINK_CODES[parameter.link])

        self.omega_fixed = np.zeros((self.effects, self.effects))
        self.omega_basis = np.zeros((len(self.names), self.effects, self.effects))
        self.errors_fixed = np.zeros((len(self.outputs), len(ERROR_COLUMNS)))
        self.errors_fixed[:, 2] = [output.power is None for output in model.outputs.values()]
        self.errors_basis = np.zeros((len(self.names), *self.errors_fixed.shape))
        self.adds_sds = np.array([output.combine == "sd" for output in model.outputs.values()])
        self.autocorrelated = any(output.autocorrelation for output in model.outputs.values())
        self.limits = np.array([_limit(output) for output in model.outputs.values()])
        """Each output's limit of quantification on the scale of its error, or -inf."""
        self.censored = any(output.lloq is not None for output in model.outputs.values())
        for entry in known:
            if entry.kind != "value":
                self._place(entry, column)
        self._omega_rows = self.omega_basis.reshape(len(self.names), self.omega_fixed.size).T.copy()
        self._error_rows = self.errors_basis.reshape(len(self.names), self.errors_fixed.size).T.copy()
        self.first_error = sum(entry.kind not in ERROR_COLUMNS for entry in self.entries)
        self.error_places = np.where(
            self.errors_basis.any(axis=0), self.errors_basis.argmax(axis=0) if self.names else 0, -1
        )
        """The place in theta of each entry of the error table, or -1."""
        self.no_effects = np.zeros((1, 0))
        of_omega = np.argwhere(np.tril(self.omega_basis))
        of_typical = [(a, k, -1) for a in range(self.typical) for k in range(self.effects)]
        self.terms = (
            np.array(of_omega, order="C"),
            np.array([*of_omega, *of_typical], np.int64).reshape(-1, 3),
        )
        """Each entry of omega that theta sets, as (parameter, row, column). The second list adds a row
        (parameter, effect, -1) for each typical value and effect."""

    def _place(self, entry: Entry, column: dict[tuple[str, int | None], int]) -> None:
        omega, errors, value = self.omega_fixed, self.errors_fixed, entry.value
        if entry.estimated:
            index = self.names.index(entry.name)
            omega, errors, value = self.omega_basis[index], self.errors_basis[index], 1.0
        if entry.kind in ERROR_COLUMNS:
            errors[self.outputs.index(entry.owners[0]), ERROR_COLUMNS.index(entry.kind)] = value
            return
        for occasion in range(self.occasions) if entry.kind == "iov_var" else [None]:
            i, j = column[entry.owners[0], occasion], column[entry.owners[-1], occasion]
            omega[i, j] = omega[j, i] = value

    def mu(self, theta: Floats) -> Floats:
        """The typical subject's row of phi."""
        return self.mu_start.copy() if theta.tobytes() == self._start else self._mu(theta)

    def phi(self, theta: Floats, etas: Floats) -> Floats:
        """The rows of phi for subjects with these random effects, (..., effects)."""
        rows = np.empty((*etas.shape[:-1], len(self.mu_start)))
        rows[...] = self.mu(theta)
        rows[..., : self.effects] += etas
        return rows

    def _mu(self, theta: Floats) -> Floats:
        mu = self.mu_start.copy()
        mu[self.columns] = list(map(_to_link, theta.tolist(), self.links.tolist()))
        return mu

    def mu_slope(self, theta: Floats) -> Floats:
        """The derivative of `mu[columns]` in each typical value."""
        return np.array(list(map(_link_slope, theta.tolist(), self.links.tolist())), dtype=np.float64)

    def omega(self, theta: Floats) -> Floats:
        return self.omega_fixed + self._omega_rows.dot(theta).reshape(self.omega_fixed.shape)

    def errors(self, theta: Floats) -> Floats:
        """One row an output, with `ERROR_COLUMNS`. An autocorrelation of 0 means none."""
        return self.errors_fixed + self._error_rows.dot(theta).reshape(self.errors_fixed.shape)


def _signature(model: Model, occasions: int, varying: tuple[str, ...]) -> Signature:
    random: list[Input] = []
    shifts: list[Input] = []
    estimated: list[Input] = []
    constant: list[Input] = []
    for name, parameter in model.parameters.items():
        group = (
            random if parameter.iiv is not None else estimated if parameter.estimates("value") else constant
        )
        group.append(Input(name, parameter.link))
        if parameter.iov is not None:
            shifts += [Input(name, parameter.link, occasion) for occasion in range(occasions)]
    return Signature(
        inputs=(*random, *shifts, *estimated, *constant, *map(Input, varying)),
        outputs=tuple((name, output.transform) for name, output in model.outputs.items()),
        directions=len(random) + len(shifts) + len(estimated),
        curved=len(random) + len(shifts),
        relative=tuple(name for name, x in model.outputs.items() if x.add is None and x.prop is not None),
    )


def population_for(model: Model, schedules: Iterable[Schedule]) -> Population:
    """The population with as many occasions as these schedules have."""
    varies = any(parameter.iov is not None for parameter in model.parameters.values())
    return Population(model, max((schedule.occasions for schedule in schedules), default=1) if varies else 1)


def _limit(output: Output) -> float:
    if output.lloq is None:
        return -math.inf
    return getattr(math, output.transform)(output.lloq) if output.transform else output.lloq


def _to_link(value: float, link: int) -> float:
    return value if link == 0 else math.log(value if link == 1 else value / (1 - value))


def _link_slope(value: float, link: int) -> float:
    return 1.0 if link == 0 else 1 / (value if link == 1 else value * (1 - value))
