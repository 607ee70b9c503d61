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
from aggdesign.engine.predictor import Solver, predictor_for
from aggdesign.generators.source import Source, renamed
from aggdesign.generators.support import Feature
from aggdesign.population.draws import matrix_root
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.design.schedule import Schedule


class EquationSource(Source):
    """A subject's standard normal numbers become the random effects of a model.

    Attributes:
        rename: The generator's name for a name of the fitted model's.
        varying: The covariates that it uses and that have a distribution in some arm, under the fitted
            model's names. They are the last columns of phi.
        mu: The typical subject's row of phi.
        root: Turns standard normal numbers into a subject's departure from that, (dimension, inputs).
    """

    supports = frozenset({Feature.BETWEEN_OCCASIONS, Feature.COVARIATES})

    def __init__(self, study: Study) -> None:
        generator = study.generator
        model = study.model if generator is None or generator.model is None else generator.model
        self.rename: Mapping[str, str] = {} if generator is None else generator.rename
        self.outputs = study.model.outputs if generator is None else generator.errors(study.model)
        self.is_scaled = any(output.scale != 1 for output in self.outputs.values())

        distributed = dict.fromkeys(name for arm in study.arms for name in arm.distributions)
        self.varying = [name for name in distributed if self.rename.get(name, name) in model.covariate_names]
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
        return {key: value for key, value in vars(self).items() if key != "_solvers"}

    def curves(
        self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats], jobs: int | None = 1
    ) -> Floats:
        """All the subjects are solved in one call of the engine."""
        phi = self._phi(schedule, normals, covariates)
        curves = self._solver(schedule).solve(phi, order=0, jobs=job_count(jobs), strict=False)[:, :, 0]
        if self.is_scaled:
            return curves * [self.outputs[sample.output].scale for sample in schedule.samples]
        return curves

    def failure(self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats]) -> str:
        """The engine's own diagnosis."""
        try:
            self._solver(schedule).solve(self._phi(schedule, normals, covariates), order=0)
        except AggdesignError as error:
            return str(error)
        return super().failure(schedule, normals, covariates)

    @cached_property
    def _solvers(self) -> dict[Schedule, Solver]:
        return {}

    def _solver(self, schedule: Schedule) -> Solver:
        """It gives predictions on the natural scale, without derivatives."""
        solver = self._solvers.get(schedule)
        if solver is None:
            signature = self.population.signature
            untransformed = tuple((name, None) for name, _ in signature.outputs)
            logged = tuple(name for name, transform in signature.outputs if transform)
            plain = Signature(signature.inputs, untransformed, relative=(*signature.relative, *logged))
            predictor = predictor_for(self.population.model.system, plain)
            solver = predictor.bind((renamed(schedule, self.rename),))
            self._solvers[schedule] = solver
        return solver

    def _phi(self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats]) -> Floats:
        phi = normals @ self.root
        phi += self.mu
        first_covariate = len(self.mu) - len(self.varying)
        for column, name in enumerate(self.varying, first_covariate):
            phi[:, column] = covariates[name] if name in covariates else dict(schedule.covariates)[name]
        return phi
