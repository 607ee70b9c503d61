"""Residuals, empirical Bayes estimates and shrinkage, as NONMEM defines them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aggdesign.core.arrays import Bools, ColumnRows, Floats, Ints
from aggdesign.core.progress import with_progress
from aggdesign.core.results import Table
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.observation.model import observation_model
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.population.arguments import FIRST_FURTHER, PREDICTION, further_of
from aggdesign.population.draws import matrix_root
from aggdesign.population.population import Population
from aggdesign.population.samples import NO_OUTPUT, Samples
from aggdesign.study.datasets import IndividualData

_SUBJECTS_AT_ONCE = 128
_ENTRIES_AT_ONCE = 2**23
_MOST_SURVEYED = 1000
"""With more subjects, probes decide whether each needs a full survey of its modes. So they do where no
output is continuous."""


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How a fit meets each subject's data.

    Attributes:
        observations: The individual data, as the likelihood arranges them.
        columns: DV, PRED, RES, WRES, NWRES, IPRED, IWRES, CWRES and CWRESI, and CENS if any value is
            censored. Each is (subjects, samples). DV, PRED and IPRED are on the natural scale, and the
            residuals on the scale of the residual error. A missing or censored value has NaN residuals.
            PRED and IPRED are the expected DV of the typical subject and at the subject's mode; for events,
            since the last record. IWRES is Pearson's residual, which events lack. The other weighted
            residuals need a continuous output.
        etas: The empirical Bayes estimates of each random effect, (subjects,), under names like "eta.CL".
        subject_ofv: Each subject's part of the conditional objective, in -2 log-likelihood, (subjects,).
        shrinkage: Of each random effect, and under "residual" of the IWRES of any continuous outputs. In
            percent, on the scale of SDs.
        martingales: Each subject's events less those expected, (subjects,), under names like
            "martingale.death".
    """

    observations: Observations
    columns: dict[str, Floats]
    etas: dict[str, Floats]
    subject_ofv: Floats
    shrinkage: dict[str, float]
    martingales: dict[str, Floats]

    def tables(self) -> list[Table]:
        """The tables "shrinkage", "residuals" (a row an observation) and "subjects"."""
        ids = self.observations.data.ids or tuple(map(str, range(1, len(self.observations) + 1)))
        shrinkage = list(self.shrinkage.items())
        title = "Shrinkage, in percent of the SD"
        return [
            Table("shrinkage", title, ("effect", "shrinkage"), shrinkage, shown=bool(shrinkage)),
            self._residuals_table(ids),
            self._subjects_table(ids),
        ]

    def _residuals_table(self, ids: Sequence[str]) -> Table:
        data = self.observations
        subjects, places = np.nonzero(~np.isnan(data.values))
        schedules = data.schedule_of[subjects]
        labels = [
            np.array(ids, dtype=object)[subjects],
            np.array(data.population.outputs, dtype=object)[data.samples.outputs[schedules, places]],
            data.samples.times[schedules, places],
        ]
        numbers = [column[subjects, places] for column in self.columns.values()]
        rows = ColumnRows([*labels, *numbers], absent="")
        heads = ("ID", "output", "TIME", *self.columns)
        return Table("residuals", "Predictions and residuals", heads, rows, shown=False)

    def _subjects_table(self, ids: Sequence[str]) -> Table:
        columns = {**self.etas, "ofv": self.subject_ofv, **self.martingales}
        numbers = np.column_stack(list(columns.values())).tolist()
        rows = [(subject, *row) for subject, row in zip(ids, numbers, strict=True)]
        return Table("subjects", "Empirical Bayes estimates", ("ID", *columns), rows, shown=False)


def diagnose(
    population: Population, theta: Floats, parts: Sequence[IndividualData], interaction: bool
) -> Diagnostics:
    """Find each subject's conditional mode, and the residuals and shrinkage that follow.

    Args:
        population: The fitted model.
        theta: Its estimates on the natural scale, (parameters,).
        parts: The individual data.
        interaction: Whether the modes and WRES allow for the η-ε interaction. NWRES never does.
    """
    true_hessian = population.model.has_outcomes
    objective = ConditionalObjective(
        population, parts, interaction, needs_gradient=False, true_hessian=true_hessian
    )
    data = objective.observations
    objective.survey_at(theta, thorough=len(data) <= _MOST_SURVEYED and bool(data.is_continuous.any()))
    modes = objective.best_modes(theta)
    columns = _columns(data, theta, modes.etas, interaction)
    etas = dict(zip(_eta_names(population), modes.etas.T, strict=True))

    # A subject whose data say nothing of an effect, such as that of an occasion not attended, is left out.
    is_informed = np.einsum("nkk->nk", modes.informations) > 0
    variances = population.omega(theta).diagonal()
    shrinkage = {
        name: _shrinkage(estimates[informed], variance)
        for (name, estimates), informed, variance in zip(etas.items(), is_informed.T, variances, strict=True)
    }
    if data.is_continuous.any():
        iwres = columns["IWRES"][data.is_continuous[data.schedule_of]]
        shrinkage["residual"] = _shrinkage(iwres[np.isfinite(iwres)], 1.0)
    return Diagnostics(data, columns, etas, modes.ofv, shrinkage, _martingale_residuals(data, columns))


def _eta_names(population: Population) -> list[str]:
    """As in "eta.CL", and "eta.CL.2" for the second occasion."""
    return [
        f"eta.{effect.name}" if effect.occasion is None else f"eta.{effect.name}.{effect.occasion + 1}"
        for effect in population.signature.inputs[: population.effects]
    ]


def _shrinkage(estimates: Floats, variance: float) -> float:
    """How far the SD of the estimates falls short of the population's, in percent."""
    if variance > 0 and len(estimates) > 1:
        return 100 * (1 - estimates.std(ddof=1) / variance**0.5)
    return np.nan


def _columns(data: Observations, theta: Floats, etas: Floats, interaction: bool) -> dict[str, Floats]:
    """`Diagnostics.columns`, worked out for a few subjects at a time to bound the memory."""
    entries = (1 + len(theta)) * data.values.shape[1] ** 2  # of a subject's covariance matrix and its slopes
    at_once = max(1, min(_SUBJECTS_AT_ONCE, _ENTRIES_AT_ONCE // max(entries, 1)))
    chunks = [
        _residuals(data, theta, etas, slice(first, first + at_once), interaction)
        for first in with_progress("Computing residuals", range(0, len(data), at_once))
    ]
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    for index, output in enumerate(data.population.model.outputs.values()):
        of_output = data.samples.outputs[data.schedule_of] == index
        for name in ("DV", "PRED", "IPRED"):
            transformed = columns[name][of_output][:, None]
            natural = to_natural_scale(transformed, [output.transform])
            columns[name][of_output] = natural[:, 0]
    if data.censored.any():
        columns["CENS"] = data.sides.astype(np.float64)
    return columns


def _residuals(
    data: Observations, theta: Floats, etas: Floats, subjects: slice, interaction: bool
) -> dict[str, Floats]:
    """The columns of these subjects, all on the scale of the residual error."""
    population = data.population
    effects = population.effects
    rows = data.schedule_of[subjects]
    samples = data.samples.rows(rows)
    values = data.values[subjects]
    measured = np.where(data.censored[subjects], np.nan, values)
    continuous = np.where(data.is_continuous[rows], measured, np.nan)
    model = observation_model(population, theta)

    # Along its last axis, a solution has an argument and then its sensitivities to the random effects.
    phi = population.mu(theta)[None].repeat(len(rows), axis=0)
    typical = _solve(data, theta, phi, rows)
    phi[:, :effects] += etas[subjects]
    individual = _solve(data, theta, phi, rows)
    linearised = _followed_back(population, theta, individual, etas[subjects])
    conditional_mean = linearised[:, :, PREDICTION, 0]

    def asked(question: Callable[..., Floats], solution: Floats) -> Floats:
        return question(solution[:, :, PREDICTION, 0], samples.outputs, further_of(solution[..., 0]))

    def expected(solution: Floats) -> Floats:
        """Events at exact times are expected in number as the hazard's integral, which is their argument."""
        means = asked(model.means, solution)
        is_timed = np.array([output.is_timed for output in population.model.outputs.values()])[
            samples.outputs
        ]
        return np.where(is_timed, solution[:, :, FIRST_FURTHER, 0], means) if is_timed.any() else means

    def weighted_residuals(solution: Floats, mean: Floats, with_interaction: bool) -> Floats:
        if np.isnan(continuous).all():
            return continuous.copy()
        covariance = _linearised_covariance(population, theta, solution, samples, with_interaction)
        return _whitened(continuous - mean, covariance)

    with np.errstate(all="ignore"):
        pred = expected(typical)
        ipred = expected(individual)
        variances = asked(model.variances, individual)
        is_weighted = np.isfinite(variances) & ~_is_event(population)[samples.outputs]
        return {
            "DV": values.copy(),
            "PRED": pred,
            "RES": measured - pred,
            "WRES": weighted_residuals(typical, pred, interaction),
            "NWRES": weighted_residuals(typical, pred, False),
            "IPRED": ipred,
            "IWRES": np.where(is_weighted, (measured - ipred) / np.sqrt(variances), np.nan),
            "CWRES": weighted_residuals(individual, conditional_mean, False),
            "CWRESI": weighted_residuals(linearised, conditional_mean, True),
        }


def _solve(data: Observations, theta: Floats, phi: Floats, rows: Ints) -> Floats:
    """The arguments of these schedules, with any further terms that a linearisation needs of an `sd`."""
    linearisation = Linearisation(data.population, theta, False, True)
    if linearisation.has_sds:
        return linearisation.solve(data.solver, phi, 2, rows, strict=False)
    return data.arguments.solve(phi, 2, rows, strict=False)


def _followed_back(population: Population, theta: Floats, solution: Floats, etas: Floats) -> Floats:
    """The model linearised at the subjects' modes, at η = 0.

    A stated `sd` follows as a proportional error does: each term of its square is linear in its own root.
    Any other further argument stays, as a straight line could take it out of its range.
    """
    shifts = (solution[..., 1 : 1 + population.effects] @ etas[:, None, :, None])[..., 0]
    linearised = solution.copy()
    linearised[:, :, PREDICTION, 0] -= shifts[:, :, PREDICTION]
    if Linearisation(population, theta, False, True).has_sds:
        sd = FIRST_FURTHER  # The terms follow it.
        linearised[:, :, sd, 0] = np.abs(solution[:, :, sd, 0] - shifts[:, :, sd])
        terms = linearised[:, :, sd + 1 :]
        ratios = 1 - shifts[:, :, sd + 1 :] / (2 * np.where(terms[..., 0] == 0, np.inf, terms[..., 0]))
        terms *= ratios[..., None]
        terms[..., 0] *= ratios
    return linearised


def _linearised_covariance(
    population: Population, theta: Floats, solution: Floats, samples: Samples, interaction: bool
) -> Floats:
    """Of each subject's samples, (subjects, samples, samples), for the model linearised at a solution."""
    predictions = solution[:, :, PREDICTION, 0]
    linearisation = Linearisation(population, theta, False, interaction)
    if linearisation.has_sds or not population.has_arguments:
        terms = linearisation.of(solution, samples.outputs)
        return linearisation.moments(np.ascontiguousarray(predictions), terms, samples).variance

    model = observation_model(population, theta)
    residual = model.variances_with_slopes(predictions, samples.outputs, further_of(solution[..., 0]))
    variances = residual.variance
    slopes = solution[..., 1 : 1 + population.effects] @ matrix_root(linearisation.omega)
    if interaction:  # It adds the variance of the SD between subjects.
        variance_slopes = np.einsum("ani,niak->nik", [residual.slope, *residual.further_slopes], slopes)
        variances = variances + np.nan_to_num((variance_slopes**2).sum(axis=2) / (4 * variances))
    is_continuous = np.array([output.form.is_continuous for output in population.model.outputs.values()])
    between = np.where(is_continuous[samples.outputs, None], slopes[:, :, PREDICTION], 0.0)
    within = np.where(np.eye(variances.shape[1], dtype=np.bool_), variances[:, None], 0.0)
    return between @ between.swapaxes(1, 2) + within


def _is_event(population: Population) -> Bools:
    """For each output, whether it is followed for events."""
    return np.array([output.form.is_followed for output in population.model.outputs.values()])


def _martingale_residuals(data: Observations, columns: dict[str, Floats]) -> dict[str, Floats]:
    """For each output of events, each subject's events less those expected. NaN if it was not followed."""
    outputs = np.where(np.isnan(data.values), NO_OUTPUT, data.samples.outputs[data.schedule_of])
    residuals = {}
    for index in np.flatnonzero(_is_event(data.population)).tolist():
        of_output = outputs == index
        totals = np.sum(columns["DV"] - columns["IPRED"], axis=1, where=of_output)
        name = f"martingale.{data.population.outputs[index]}"
        residuals[name] = np.where(of_output.any(axis=1), totals, np.nan)
    return residuals


def _whitened(residuals: Floats, covariance: Floats) -> Floats:
    """Residuals (subjects, samples) over the symmetric root of their covariance. NaN where there is none."""
    has_variance = (np.einsum("nii->ni", covariance) > 0) & np.isfinite(covariance).all(axis=2)
    usable = np.isfinite(residuals) & has_variance
    padded = np.where(usable[:, None] & usable[:, :, None], covariance, np.eye(usable.shape[1]))
    eigenvalues, axes = np.linalg.eigh(padded)
    rotated = (np.where(usable, residuals, 0.0)[:, None] @ axes) / np.sqrt(eigenvalues)[:, None]
    return np.where(usable, (rotated @ axes.swapaxes(1, 2))[:, 0], np.nan)
