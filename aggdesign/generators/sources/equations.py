"""A population given by equations and solved by the engine: a generator's, or the fitted model's own."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import AggdesignError
from aggdesign.core.parallel import job_count
from aggdesign.engine.clock_warnings import clock_warnings
from aggdesign.engine.inputs import Signature
from aggdesign.engine.predictor import TOLERANCE, Predictor, Solver, predictor_for
from aggdesign.generators.arguments import argument_curves
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.source import Source, renamed
from aggdesign.generators.support import Feature
from aggdesign.population.draws import matrix_root
from aggdesign.population.population import Population
from aggdesign.study import Parameter, Study
from aggdesign.study.design.schedule import Schedule

_EVENTS_A_BATCH = 500_000  # bounds the memory that subjects' own schedules take


class EquationSource(Source):
    """A subject's standard normal numbers become the random effects of a model.

    Attributes:
        rename: The generator's name for a name of the fitted model's.
        varying: The covariates that it uses and that differ between the subjects of some arm, under the
            fitted model's names. They are the last columns of phi.
        scheduled: Those that also change over time, and so go into each subject's schedule instead.
        mu: The typical subject's row of phi.
        root: Turns standard normal numbers into a subject's departure from that, (dimension, inputs).
    """

    supports = frozenset({Feature.BETWEEN_OCCASIONS, Feature.COVARIATES})

    def __init__(self, study: Study) -> None:
        generator = study.generator
        model = study.model if generator is None or generator.model is None else generator.model
        self.table = "model" if generator is None else "generator"
        self.independent = model.independent
        self.rename = {} if generator is None else dict(generator.rename)
        self.outputs = study.model.outputs if generator is None else generator.errors(study.model)
        self.scales = {name: output.scale for name, output in self.outputs.items() if output.scale != 1}
        for name, curves in argument_curves(self.outputs).items():
            if self.rename.get(name) in model.outputs:
                self.rename |= zip(curves, model.argument_variables[self.rename[name]], strict=True)

        joints = [arm.joint_covariates for arm in study.arms]
        differing = dict.fromkeys(name for joint in joints for name in joint.varying)
        used = [name for name in differing if self.rename.get(name, name) in model.covariate_names]
        self.scheduled = [name for name in used if any(name in joint.changing for joint in joints)]
        self.varying = [name for name in used if name not in self.scheduled]
        renamed_varying = tuple(self.rename.get(name, name) for name in self.varying)
        occasions = max((arm.schedule.occasions for arm in study.arms), default=1)
        self.population = Population(model, occasions, renamed_varying)

        theta = self.population.theta
        self.dimension = self.population.effects
        self.mu = self.population.mu(theta)
        self.root = np.zeros((self.dimension, len(self.mu)))
        self.root[:, : self.dimension] = matrix_root(self.population.omega(theta)).T

        schedules = [renamed(arm.schedule, self.rename) for arm in study.arms]
        self.warnings = tuple(clock_warnings(model.system, tuple(model.outputs), schedules))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_solvers", "_predictor")}

    def cohort_curves(self, cohort: Cohort, normals: Floats, jobs: int | None = 1) -> Floats:
        """Thousands of subjects are solved in one call of the engine, each on their own schedule."""
        phi = self._phi(cohort, normals)
        threads = job_count(jobs)
        if not cohort.own_doses and cohort.periods[0].keys().isdisjoint(self.scheduled):
            curves = self._solver(cohort.schedule).solve(phi, order=0, jobs=threads, strict=False)[:, :, 0]
        else:
            curves = np.empty((cohort.size, len(cohort.schedule.samples)))
            for rows in _batches(cohort):
                solver, schedule_of = self._own_solver(cohort.part(rows))
                curves[rows] = solver.solve(phi[rows], 0, schedule_of, threads, strict=False)[:, :, 0]
        if self.scales:
            return curves * [self.scales.get(sample.output, 1.0) for sample in cohort.schedule.samples]
        return curves

    def typical_values(self, names: Iterable[str] = ()) -> Mapping[str, Parameter]:
        """Those of its model."""
        return self.population.model.parameters

    def failure(self, subject: Cohort, normals: Floats) -> str:
        """The engine's own diagnosis."""
        try:
            solver, _ = self._own_solver(subject)
            solver.solve(self._phi(subject, normals), order=0)
        except AggdesignError as error:
            return str(error)
        return super().failure(subject, normals)

    @cached_property
    def _predictor(self) -> Predictor:
        """It gives predictions on the natural scale and further arguments, without derivatives."""
        signature = self.population.signature
        further = chain.from_iterable(self.population.model.argument_variables.values())
        untransformed = tuple((name, None) for name in (*dict(signature.outputs), *further))
        logged = tuple(name for name, transform in signature.outputs if transform)
        plain = Signature(
            signature.inputs,
            untransformed,
            relative=(*signature.relative, *logged),
            hazards=signature.hazards,
        )
        return predictor_for(self.population.model.system, plain)

    @cached_property
    def _solvers(self) -> dict[Schedule, Solver]:
        return {}

    def _solver(self, schedule: Schedule) -> Solver:
        """For subjects who share a schedule."""
        solver = self._solvers.get(schedule)
        if solver is None:
            solver = self._predictor.bind((renamed(schedule, self.rename),))
            self._solvers[schedule] = solver
        return solver

    def _own_solver(self, cohort: Cohort) -> tuple[Solver, Ints]:
        """For subjects on their own schedules, with the index of each one's. These seldom recur."""
        schedules, schedule_of = cohort.schedules(self.scheduled)
        bound = tuple(renamed(schedule, self.rename) for schedule in schedules)
        return Solver(self._predictor, bound, TOLERANCE), schedule_of

    def _phi(self, cohort: Cohort, normals: Floats) -> Floats:
        phi = normals @ self.root
        phi += self.mu
        covariates: dict[str, Floats | float] = {**dict(cohort.schedule.covariates), **cohort.periods[0]}
        first_covariate = len(self.mu) - len(self.varying)
        for column, name in enumerate(self.varying, first_covariate):
            phi[:, column] = covariates[name]
        return phi


def _batches(cohort: Cohort) -> list[Ints]:
    """The rows of a few subjects at a time. Those with equal doses are neighbours, and share the work."""
    size = max(_EVENTS_A_BATCH // len(cohort.schedule.events), 1)
    by_dose = [dose.size_of for dose in cohort.own_doses]
    rows = np.lexsort(by_dose) if by_dose and cohort.size > size else np.arange(cohort.size)
    return [rows[start : start + size] for start in range(0, len(rows), size)]
