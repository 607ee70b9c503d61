"""The estimates that the Wald test and the test of equivalence rest on, with their covariance."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.prior import prior_information
from aggdesign.assess.simulation.trial_fits import Fitted, Fitting, TrialFits
from aggdesign.assess.trials import population_of, total_information
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.assess.wording import information_sentence
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.derived import derived_fields, derived_tables
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.power.nulls import NullMaker
from aggdesign.questions.scaling import ScaledPrecision
from aggdesign.study.base import FrozenDict

_OVERSTATED = 0.95
"""A standard error by the full matrix that is below this share of the block one's gets a warning."""


class Estimates:
    """Some parameters and derived quantities of a design, at any size of it.

    Args:
        precision: The design's.
        names: Of those that are tested.
        integration: That of `precision`.
        place: The key that names them, for faults.

    Attributes:
        values: Those that are taken as true, (names,).
        source: The sentence that names the information.
        tables: Of the study's derived quantities.
        fields: The same for the JSON.
    """

    def __init__(
        self, precision: Precision, names: Sequence[str], integration: Integration, place: str
    ) -> None:
        self.precision = precision
        self.study = precision.resolved or precision.study
        self.names = list(names)
        self.integration = integration
        self.place = place
        self._scaled = ScaledPrecision(precision)
        self._indices = [self._scaled.index_of(name, place) for name in names]
        self.values: Floats = self._scaled.values[self._indices]
        self.source = information_sentence(precision.study, precision.method, precision.fim)
        self.tables = derived_tables(precision.study, precision.derived_uncertainty)
        self.fields: Mapping[str, object] = derived_fields(precision.derived_uncertainty)

    def covariance(self, factor: float) -> Floats:
        """With `factor` times the study's subjects, (names, names). It is by the delta method."""
        return self._scaled.at(factor).covariance[np.ix_(self._indices, self._indices)]

    def warnings(self) -> list[WarningText]:
        """Those of the design, and of a matrix that promises too much."""
        return [*self._scaled.design_warnings(), *self._scaled.bias_warnings(), *self._full_matrix_warning()]

    def for_trials(self, fitting: Fitting) -> tuple[Fitted, NullMaker]:
        """The model to fit to simulated trials, and what makes its null hypotheses true."""
        study = self.study
        theta = self.precision.uncertainty.values
        if study.generator is not None and fitting.method.name != self.precision.method:
            theta = pseudo_true_fit(study, fitting.method, fitting.integration, fitting.jobs).theta
        maker = NullMaker(
            study, theta, fitting.integration.seed, self.place, self.precision.uncertainty.errors
        )
        if study.derived.keys().isdisjoint(self.names):
            study = study.unchecked(derived=FrozenDict())
        return Fitted(study, theta), maker

    def in_trials(self, fits: TrialFits) -> tuple[Floats, Floats]:
        """Each trial's estimates (trials, names), and their covariances (trials, names, names)."""
        columns = [fits.names.index(name) for name in self.names]
        return fits.estimates[:, columns], fits.covariances[:, columns][:, :, columns]

    def _full_matrix_warning(self) -> Iterator[WarningText]:
        """The full matrix reads a linearised model's variances as evidence about its typical values.

        Under a generator it is the objective's own Hessian, which misleads so only for a first-order method.
        """
        precision = self.precision
        is_own_hessian = (
            self.study.generator is not None and not method_named(precision.method).is_first_order
        )
        is_exact = not self.study.model.is_classical and method_named(precision.method).needs_individuals
        if precision.fim != "full" or is_own_hessian or is_exact:
            return
        of_full = self._scaled.now.errors[self._indices]
        of_block = self._block_errors()
        overstated = np.flatnonzero(of_full < _OVERSTATED * of_block).tolist()
        if overstated:
            pairs = [f"{self.names[i]} {of_full[i]:.3g} against {of_block[i]:.3g}" for i in overstated]
            yield WarningText(
                WarningKind.APPROXIMATION,
                f"The full information of {precision.method} gives smaller standard errors than the block "
                f"one ({'; '.join(pairs)}). A real trial is unlikely to reach them, so this power is too "
                "high. Use --fim block, or check it with --replicates.",
                [self.names[i] for i in overstated],
            )

    def _block_errors(self) -> Floats:
        """At the same values, (names,)."""
        population = population_of(self.study)
        method = method_named(self.precision.method)
        theta = self.precision.uncertainty.values
        request = InformationRequest(population, theta, "block", self.integration)
        information = total_information(self.study, method, request)
        prior = prior_information(self.study, population.names, method, "block", self.integration)
        if prior is not None:
            information = information + prior
        free = ~np.isin(population.names, self.precision.at_bound)
        of_parameters = Uncertainty.of(population.names, theta, information, free)
        errors = of_parameters.errors
        if derived := self.precision.derived_values:
            of_derived = of_parameters.propagated(derived.names, derived.values, derived.gradients)
            errors = np.concatenate([errors, of_derived.errors])
        return errors[self._indices]
