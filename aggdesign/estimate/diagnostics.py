"""Residuals, empirical Bayes estimates and shrinkage, as NONMEM defines them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aggdesign.core.arrays import ColumnRows, Floats
from aggdesign.core.progress import with_progress
from aggdesign.core.results import Table
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.observation.residual import residual_at, to_natural_scale
from aggdesign.population.population import Population
from aggdesign.study.datasets import IndividualData

_SUBJECTS_AT_ONCE = 128
_ENTRIES_AT_ONCE = 2**23
_SURVEYED = 1000  # With more subjects, probes decide whether each needs a full survey of its modes.


@dataclass(frozen=True, eq=False)
class Diagnostics:
    observations: Observations
    columns: dict[str, Floats]
    """(subjects, samples) each. DV, PRED and IPRED are on the natural scale, and residuals on the error's."""
    etas: dict[str, Floats]
    subject_ofv: Floats
    shrinkage: dict[str, float]
    """In percent, on the scale of SDs."""

    def tables(self) -> list[Table]:
        data, outputs = self.observations, self.observations.population.outputs
        ids = data.data.ids or tuple(map(str, range(1, len(data) + 1)))
        subjects, places = np.nonzero(~np.isnan(data.values))
        samples = data.schedule_of[subjects], places
        labels = [
            np.array(ids, dtype=object)[subjects],
            np.array(outputs, dtype=object)[data.samples.outputs[samples]],
            data.samples.times[samples],
        ]
        numbers = [column[subjects, places] for column in self.columns.values()]
        effects = np.column_stack([*self.etas.values(), self.subject_ofv]).tolist()
        return [
            Table(
                "shrinkage",
                "Shrinkage, in percent of the SD",
                ("effect", "shrinkage"),
                list(self.shrinkage.items()),
            ),
            Table(
                "residuals",
                "Predictions and residuals",
                ("ID", "output", "TIME", *self.columns),
                ColumnRows([*labels, *numbers], absent=""),
                shown=False,
            ),
            Table(
                "subjects",
                "Empirical Bayes estimates",
                ("ID", *self.etas, "ofv"),
                [(x, *y) for x, y in zip(ids, effects, strict=True)],
                shown=False,
            ),
        ]


def diagnose(
    population: Population, theta: Floats, parts: Sequence[IndividualData], interaction: bool
) -> Diagnostics:
    """With `interaction`, WRES allows for the η-ε interaction; NWRES never does."""
    objective = ConditionalObjective(population, parts, interaction, needs_gradient=False)
    objective.survey_at(theta, thorough=len(objective.observations) <= _SURVEYED)
    data, modes = objective.observations, objective.best_modes(theta)
    entries = (1 + len(theta)) * data.values.shape[1] ** 2  # of a subject's covariance matrix and its slopes
    step = max(1, min(_SUBJECTS_AT_ONCE, _ENTRIES_AT_ONCE // max(entries, 1)))
    chunks = [
        _residuals(data, theta, modes.etas, slice(at, at + step), interaction)
        for at in with_progress("Computing residuals", range(0, len(data), step))
    ]
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    for index, output in enumerate(population.model.outputs.values()):
        chosen = data.samples.outputs[data.schedule_of] == index
        for name in ("DV", "PRED", "IPRED"):
            columns[name][chosen] = to_natural_scale(columns[name][chosen][:, None], [output.transform])[:, 0]
    if data.censored.any():
        columns["CENS"] = data.censored.astype(np.float64)
    names = [
        f"eta.{x.name}" + ("" if x.occasion is None else f".{x.occasion + 1}")
        for x in population.signature.inputs[: population.effects]
    ]
    informed, shrinkage = np.einsum("nkk->nk", modes.informations) > 0, {}
    for name, etas, used, variance in zip(
        names, modes.etas.T, informed.T, population.omega(theta).diagonal(), strict=True
    ):
        shrinkage[name] = (
            100 * (1 - etas[used].std(ddof=1) / variance**0.5) if variance > 0 and used.sum() > 1 else np.nan
        )
    weighted = columns["IWRES"][np.isfinite(columns["IWRES"])]
    shrinkage["residual"] = 100 * (1 - weighted.std(ddof=1)) if len(weighted) > 1 else np.nan
    return Diagnostics(data, columns, dict(zip(names, modes.etas.T, strict=True)), modes.ofv, shrinkage)


def _residuals(
    data: Observations, theta: Floats, etas: Floats, part: slice, interaction: bool
) -> dict[str, Floats]:
    population, rows, values = data.population, data.schedule_of[part], data.values[part]
    samples, measured = data.samples.rows(rows), np.where(data.censored[part], np.nan, values)
    phi = population.mu(theta)[None].repeat(len(rows), axis=0)
    typical = data.solver.solve(phi, 2, rows, strict=False)
    phi[:, : population.effects] += etas[part]
    own = data.solver.solve(phi, 2, rows, strict=False)
    linearised = own.copy()
    linearised[:, :, 0] -= (own[:, :, 1 : 1 + population.effects] @ etas[part, :, None])[:, :, 0]

    def whitened(jets: Floats, mean: Floats, interacting: bool) -> Floats:
        """By the symmetric root of the covariance matrix."""
        at = Linearisation(population, theta, False, interacting)
        variance = at.moments(mean, at.of(jets, samples.outputs), samples).variance
        seen = (
            np.isfinite(measured - mean)
            & (np.einsum("nii->ni", variance) > 0)
            & np.isfinite(variance).all(axis=2)
        )
        spreads, axes = np.linalg.eigh(
            np.where(seen[:, None] & seen[:, :, None], variance, np.eye(seen.shape[1]))
        )
        rotated = (np.where(seen, measured - mean, 0.0)[:, None] @ axes) / np.sqrt(spreads)[:, None]
        return np.where(seen, (rotated @ axes.swapaxes(1, 2))[:, 0], np.nan)

    pred, ipred, mean = typical[:, :, 0], own[:, :, 0], linearised[:, :, 0]
    with np.errstate(all="ignore"):
        found = {
            "DV": values.copy(),
            "PRED": pred,
            "RES": measured - pred,
            "WRES": whitened(typical, pred, interaction),
            "NWRES": whitened(typical, pred, False),
        }
        found |= {
            "IPRED": ipred,
            "IWRES": (measured - ipred)
            / np.sqrt(residual_at(population, theta, ipred[None], samples.outputs).variance[0]),
        }
        return found | {"CWRES": whitened(own, mean, False), "CWRESI": whitened(linearised, mean, True)}
