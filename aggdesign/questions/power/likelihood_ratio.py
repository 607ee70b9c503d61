"""The likelihood-ratio test, of parameters at their null values or of any nested model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from aggdesign.assess.simulation.alternatives.fitting import within_reach
from aggdesign.assess.simulation.alternatives.matching import check_same_kinds
from aggdesign.assess.simulation.alternatives.special_case import special_case
from aggdesign.assess.simulation.nesting import Nesting, nesting_of
from aggdesign.assess.simulation.replicates import stream
from aggdesign.assess.simulation.trial_fits import Fitted, Fitting, TrialFits
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.assess.wording import counted
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.defaults import usual_estimator
from aggdesign.likelihood.method import Method
from aggdesign.questions.power.base import PLACE, VARIANCE_AT_BOUND, ChiSquaredTest, Experiment, null_in_words
from aggdesign.questions.power.nulls import Null, NullMaker
from aggdesign.study import Model, Study
from aggdesign.study.base import FrozenDict
from aggdesign.study.resolved import ResolvedStudy, contents_of
from aggdesign.study.settings.generator import as_generator
from aggdesign.study.settings.questions import PowerQuestion


class LikelihoodRatioTest(ChiSquaredTest):
    """The statistic is the fall in the objective from the reduced model to the study's.

    Its non-centrality is that fall between the two models' fits to the expected data. Without `reduced`, the
    reduced model is the study's with the parameters of `question.null` fixed.
    """

    kind = "lrt"
    name = "likelihood-ratio"
    with_separation = "The ratio of likelihoods is still finite in them, so they are tested like any other."

    def __init__(
        self, study: Study, question: PowerQuestion, reduced: Model | None, fitting: Fitting
    ) -> None:
        method, integration, jobs, _ = fitting
        reduced = reduced or _restricted(study, question.null)
        full_study, reduced_study = _on_same_data(study, reduced)
        names = population_of(full_study).names
        df = len(names) - len(population_of(reduced_study).names)
        if df <= 0 or _transforms(reduced) != _transforms(study.model):
            cause = "The reduced model is not nested in the study's"
            raise InputError(cause, "It needs fewer parameters and the same outputs", f"{PLACE}.reduced")
        if reduced.outputs.keys() == study.model.outputs.keys():
            check_same_kinds(reduced, study)
        method.check(reduced)
        super().__init__(question, df)
        nesting = nesting_of(study.model, reduced)
        self.study = study
        self.tested = nesting.tested
        self._null_values = question.null
        if question.replicates and not question.null:
            self._null_values = _held_values(study, reduced)
        if question.sides == 1 and question.replicates and not self._null_values:
            cause = "With --replicates, one side needs a null value, and none gives the reduced model"
            raise InputError(cause, "Use --null, or two sides", f"{PLACE}.sides")

        full_fit = pseudo_true_fit(full_study, method, integration, jobs, starts=1)
        reduced_fit = pseudo_true_fit(reduced_study, method, integration, jobs, starts=1, data_of=full_study)
        self._fall = max(reduced_fit.ofv - full_fit.ofv, 0.0)
        self._theta = population_of(study).theta if study.generator is None else full_fit.theta
        self._assumed = dict(zip(names, self._theta.tolist(), strict=True))
        self._reduced = Fitted(reduced_study, reduced_fit.theta)

        if question.null:
            self.hypothesis = null_in_words(question, self._assumed)
        elif nesting.unmatched:
            self.hypothesis = f"the study's model against one with {counted(df, 'parameter')} fewer"
        else:
            self.hypothesis = ", ".join(nesting.tested)
        self.statistic = "the fall in the objective"
        if question.sides == 1:
            self.statistic = f"the signed root of {self.statistic}"
        self.estimator = f"Both models are fitted by method {method.name}."
        if nesting.renamed:
            pairs = [f"{old} is taken to be {new}" for old, new in nesting.renamed.items()]
            self.estimator += f" The reduced model's {listed(pairs)}."
        of_test = _ratio_warnings(study, method, nesting, reduced_fit)
        self.warnings = (*study.warnings, *full_fit.warnings, *of_test)

    def noncentrality(self, factor: float) -> float:
        """It grows with the subjects."""
        return factor * self._fall

    def experiment(self, fitting: Fitting) -> Experiment:
        """Both models. A reduced model of the user's makes the null's trials, unless a generator can."""
        # Under the null, a parameter that the data have no use for may run off until rounding favours it.
        full = Fitted(
            self.study.unchecked(model=within_reach(self.study.model), derived=FrozenDict()), self._theta
        )
        maker = NullMaker(self.study, self._theta, fitting.integration.seed, f"{PLACE}.null")
        if self.question.null:
            null = maker.at(self.question.null)
        else:
            of_generator = maker.in_generator(self._null_values) if self._null_values else None
            null = of_generator or self._of_reduced_model()
        return Experiment([full, self._reduced], [null])

    def statistics(self, fits: Sequence[TrialFits], case: Null) -> Floats:
        """A full model that ends above the reduced one shows nothing against it."""
        full, reduced = fits
        falls = np.maximum(reduced.ofv - full.ofv, 0.0)
        if self.question.sides == 2:
            return falls
        ((name, value),) = self._null_values.items()
        side = -1 if self._assumed[name] < value else 1
        return side * np.sign(full.estimates[:, full.names.index(name)] - value) * np.sqrt(falls)

    def _of_reduced_model(self) -> Null:
        """At its fit to the expected data, as the values in its file need only be starting values."""
        study, theta = self._reduced
        assert theta is not None
        values = dict(zip(population_of(study).names, theta.tolist(), strict=True))
        truth = study.unchecked(generator=None).at_values(values)
        return Null("the reduced model", truth, "reduced model", {}, self._theta)


def _held_values(study: Study, reduced: Model) -> dict[str, float]:
    """Those of the tested parameters at which the study's model is the reduced one. Empty if none are found.

    A variance or a covariance that the reduced model lacks is 0.
    """
    schedules = TrialSimulator(study, every_covariate=True).draw(stream(0, 0)).schedules
    case = special_case(study.model, reduced, schedules)
    if case is None:
        return {}
    return {name: case.held.get(name, reduced.values.get(name, 0.0)) for name in case.tested}


def _restricted(study: Study, null: Mapping[str, float]) -> Model:
    """The study's model with some population parameters fixed at their null values."""
    names = population_of(study).names
    parameters = dict(study.model.parameters)
    outputs = dict(study.model.outputs)
    for name, value in null.items():
        if name in study.derived:
            cause = f"A likelihood-ratio test fixes parameters, and '{name}' is a derived quantity"
            fix = "Use the Wald test, or name the parameter that it follows from, or give a reduced model"
            raise InputError(cause, fix, f"{PLACE}.null")
        prefix, _, owner = name.rpartition(".")
        if name not in names or prefix.startswith("iiv_cov"):
            fix = suggestion(name, names) + " Or give a reduced model"
            raise InputError(f"'{name}' cannot be fixed here", fix, f"{PLACE}.null")
        table: dict[str, Any] = outputs if prefix and owner in outputs else parameters
        key = prefix or "value"
        changes: dict[str, Any] = {key: value, "fixed": (*table[owner].fixed, key)}
        if key.endswith("_var"):  # The file may state it as an SD, and may not state both.
            changes[key.replace("_var", "_sd")] = None
        table[owner] = table[owner].replace(**changes)
    return study.model.replace(parameters=parameters, outputs=outputs)


def _on_same_data(study: Study, reduced: Model) -> tuple[Study, Study]:
    """Studies of the full and the reduced model under one generator: the study's, or else the full model."""
    generator = study.generator or as_generator(study.model)
    full_study = study.unchecked(generator=generator)
    reduced_study = Study(reduced, study.arms, time_unit=study.time_unit).unchecked(generator=generator)
    return full_study, ResolvedStudy.of(reduced_study, contents_of(study))


def _transforms(model: Model) -> list[str | None]:
    return [output.transform for output in model.outputs.values()]


def _ratio_warnings(
    study: Study, method: Method, nesting: Nesting, reduced_fit: PseudoTrueFit
) -> Iterator[WarningText]:
    if not reduced_fit.minimum.converged:
        yield WarningText(
            WarningKind.NOT_CONVERGED,
            f"The fit of the reduced model did not converge ({reduced_fit.minimum.message}), so this power "
            "may be too high.",
        )
    if nesting.unmatched:
        yield WarningText(
            WarningKind.COMPARISON,
            f"The reduced model estimates {listed(nesting.unmatched)}, for which the study's model has no "
            "clear counterpart. The test holds only if it is a special case of the study's.",
            nesting.unmatched,
        )
    if not method.needs_individuals:
        yield WarningText(
            WarningKind.APPROXIMATION,
            f"{method.name} takes the observations as normal, which can overstate the power of a "
            "likelihood-ratio test. For individual data, use --method "
            f"{usual_estimator(population_of(study), 'focei').name}.",
        )
    reduced = reduced_fit.population.model.outputs
    drops_dispersion = any(
        output.dispersion is not None and name in reduced and reduced[name].dispersion is None
        for name, output in study.model.outputs.items()
    )
    if nesting.tests_zero_variance or drops_dispersion:
        yield VARIANCE_AT_BOUND
    if study.optimize.prior:
        yield WarningText(
            WarningKind.UNUSED_SETTING,
            "optimize.prior plays no part in a likelihood-ratio test, which fits this study's data alone. "
            "The Wald test uses it.",
        )
