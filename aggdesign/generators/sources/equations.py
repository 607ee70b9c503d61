"""A population given by equations and solved by the engine: a generator's, or the fitted model's own."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.parallel import job_count
from aggdesign.engine.clock_warnings import clock_warnings
from aggdesign.engine.inputs import Signature
from aggdesign.engine.predictor import predictor_for
from aggdesign.generators.source import Source, renamed
from aggdesign.generators.support import Feature
from aggdesign.population.draws import matrix_root
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.design.schedule import Schedule


class EquationSource(Source):
    supports = frozenset({Feature.BETWEEN_OCCASIONS, Feature.COVARIATES})

    def __init__(self, study: Study) -> None:
        generator = study.generator
        model = study.model if generator is None or generator.model is None else generator.model
        self.rename: Mapping[str, str] = {} if generator is None else generator.rename
        self.outputs = study.model.outputs if generator is None else generator.errors(study.model)
        distributed = dict.fromkeys(name for arm in study.arms for name in arm.distributions)
        self.varying = [name for name in distributed if self.rename.get(name, name) in model.covariate_names]
        occasions = max((arm.schedule.occasions for arm in study.arms), default=1)
        varying = tuple(self.rename.get(name, name) for name in self.varying)
        self.population = Population(model, occasions, varying)
        self.scaled = any(output.scale != 1 for output in self.outputs.values())
        self.dimension = self.population.effects
        self.mu = self.population.mu(self.population.theta)
        self.root = np.zeros((self.dimension, len(self.mu)))
        self.root[:, : self.dimension] = matrix_root(self.population.omega(self.population.theta)).T
        schedules = [renamed(arm.schedule, self.rename) for arm in study.arms]
        self.notes = tuple(clock_warnings(model.system, tuple(model.outputs), schedules))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_solvers"}

    @cached_property
    def _solvers(self) -> dict[Schedule, Any]:
        return {}

    def _solver(self, schedule: Schedule) -> Any:
        solver = self._solvers.get(schedule)
        if solver is None:
            signature = self.population.signature
            plain = Signature(
                signature.inputs,
                tuple((name, None) for name, _ in signature.outputs),
                relative=(*signature.relative, *(name for name, scale in signature.outputs if scale)),
            )
            predictor = predictor_for(self.population.model.system, plain)
            solver = self._solvers[schedule] = predictor.bind((renamed(schedule, self.rename),))
        return solver

    def _inputs(self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats]) -> Floats:
        phi = normals @ self.root
        phi += self.mu
        for column, name in enumerate(self.varying, len(self.mu) - len(self.varying)):
            phi[:, column] = covariates[name] if name in covariates else dict(schedule.covariates)[name]
        return phi

    def curves(
        self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats], jobs: int | None = 1
    ) -> Floats:
        phi = self._inputs(schedule, normals, covariates)
        curves = self._solver(schedule).solve(phi, order=0, jobs=job_count(jobs), strict=False)[:, :, 0]
        return curves * [self.outputs[x.output].scale for x in schedule.samples] if self.scaled else curves

    def failure(self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats]) -> str:
        try:
            self._solver(schedule).solve(self._inputs(schedule, normals, covariates), order=0)
        except AggdesignError as error:
            return str(error)
        return super().failure(schedule, normals, covariates)
