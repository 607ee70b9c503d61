"""Which model each trial chooses: by AIC, by BIC, and by the likelihood-ratio test where one is nested."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.assess.simulation.alternatives.fitting import REACH
from aggdesign.assess.simulation.alternatives.matching import Alternative
from aggdesign.assess.simulation.alternatives.special_case import SpecialCase, special_case
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.simulation.replicates import SEPARATED, stream
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.optimiser.restarts import TIE
from aggdesign.estimate.wording import listed
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Method
from aggdesign.study import Study

ALPHA = 0.05
_CLEARLY_WORSE = -1.0
"""A full model whose objective falls by less than this has missed its minimum."""


class Share(NamedTuple):
    """So many of some trials."""

    hits: int
    trials: int

    @property
    def value(self) -> float:
        """As a fraction. NaN of no trials."""
        return self.hits / self.trials if self.trials else math.nan

    @property
    def mcse(self) -> float:
        """Its Monte Carlo standard error."""
        return math.sqrt(self.value * (1 - self.value) / max(self.trials, 1))


class NestedTest(NamedTuple):
    """The likelihood-ratio test between the study's model and an alternative, at the level ALPHA.

    Attributes:
        full: The name of the larger model.
        reduced: That of its special case.
        case: What is tested.
        cutoff: The fall in the objective above which the reduced model is rejected.
        falls: In each trial in which both models were fitted.
    """

    full: str
    reduced: str
    case: SpecialCase
    cutoff: float
    falls: Floats

    @property
    def rejected(self) -> Share:
        """The trials that reject the reduced model."""
        return Share(int((self.falls > self.cutoff).sum()), len(self.falls))


class FittedModel(NamedTuple):
    """One of the models that were fitted to the same trials.

    Attributes:
        name: What results call it.
        given: Its study, as the user gave it.
        outcome: The distribution of its estimates.
        delta_ofv: Its objective minus that of the study's model, (trials,). NaN where either is left out.
        aic: (trials,). NaN where its fit is left out.
        bic: The same.
        test: Against the study's model, if either is a special case of the other.
    """

    name: str
    given: Study
    outcome: Outcome
    delta_ofv: Floats
    aic: Floats
    bic: Floats
    test: NestedTest | None


class ModelChoice(NamedTuple):
    """The study's model and its alternatives, fitted to the same trials.

    Attributes:
        models: The study's own first.
        warnings: Each alternative's, after its name, and those about the comparison.
    """

    models: tuple[FittedModel, ...]
    warnings: Warnings = ()

    def chosen(self, criterion: str) -> list[Share]:
        """How often each model has the least "aic" or "bic", of the trials in which all were fitted.

        A tie goes to the earlier model.
        """
        values = np.column_stack([getattr(model, criterion) for model in self.models])
        complete = values[np.isfinite(values).all(axis=1)]
        winners = np.argmax(complete < complete.min(axis=1, keepdims=True) + TIE, axis=1)
        counts = np.bincount(winners, minlength=len(self.models))
        return [Share(count, len(complete)) for count in counts.tolist()]


def model_choice(
    name: str, own: Outcome, others: Sequence[tuple[Alternative, Outcome]], method: Method
) -> ModelChoice:
    """Set the fits of the alternatives against those of the study's model, which is called `name`."""
    models = [_fitted_model(name, own.study, own, own, None)]
    warnings: list[WarningText] = []
    for alternative, outcome in others:
        test = _nested_test(name, alternative, _objectives(outcome) - _objectives(own))
        models.append(_fitted_model(alternative.name, alternative.given, outcome, own, test))
        for warning in (*outcome.warnings, *_test_warnings(test)):
            warnings.append(warning.reworded(f"{alternative.name}: {warning}"))
    choice = ModelChoice(tuple(models))
    return choice._replace(warnings=(*warnings, *_runaway_warning(own), *_choice_warnings(choice, method)))


def _objectives(outcome: Outcome) -> Floats:
    """NaN for a fit that the statistics leave out, unless for separation, which spoils no objective."""
    counts = np.isfinite(outcome.estimates[:, 0]) | (outcome.replicates.status == SEPARATED)
    return np.where(counts, outcome.replicates.ofv, np.nan)


def _fitted_model(
    name: str, given: Study, outcome: Outcome, own: Outcome, test: NestedTest | None
) -> FittedModel:
    """AIC and BIC are those of `fit`."""
    ofv = _objectives(outcome)
    observations = sum(arm.subjects * len(arm.plan) for arm in own.study.arms)
    return FittedModel(
        name=name,
        given=given,
        outcome=outcome,
        delta_ofv=ofv - _objectives(own),
        aic=ofv + 2 * len(outcome.names),
        bic=ofv + math.log(observations) * len(outcome.names),
        test=test,
    )


def _nested_test(own_name: str, alternative: Alternative, delta_ofv: Floats) -> NestedTest | None:
    own = alternative.truth.model
    other = alternative.fitted.model
    schedules = TrialSimulator(alternative.truth, every_covariate=True).draw(stream(0, 0)).schedules
    deltas = delta_ofv[np.isfinite(delta_ofv)]
    if case := special_case(own, other, schedules):
        return NestedTest(own_name, alternative.name, case, case.cutoff(ALPHA), deltas)
    if case := special_case(other, own, schedules):
        return NestedTest(alternative.name, own_name, case, case.cutoff(ALPHA), -deltas)
    return None


def _test_warnings(test: NestedTest | None) -> Iterator[WarningText]:
    if test is None:
        return
    if not test.case.is_regular:
        yield WarningText(
            WarningKind.AT_BOUND,
            f"The test of {listed(test.case.tested)} is on the edge of what they can be, where its level is "
            f"only roughly {ALPHA:.0%}. An SSE in which {test.reduced} is true gives the real level.",
            test.case.tested,
        )
    if missed := int((test.falls < _CLEARLY_WORSE).sum()):
        yield WarningText(
            WarningKind.SEVERAL_MINIMA,
            f"In {missed} of {len(test.falls)} trials {test.full} fits worse than its special case "
            f"{test.reduced}, so its fit missed the minimum. It may be chosen too seldom.",
        )


def _runaway_warning(own: Outcome) -> Iterator[WarningText]:
    """The study's own fits are those of any SSE, so they lack the bounds that `within_reach` gives."""
    model = own.study.model
    positive = [
        name for name in own.names if name in model.parameters and model.parameters[name].link == "log"
    ]
    estimates = dict(zip(own.names, own.estimates.T, strict=True))
    if names := [
        name for name in positive if (estimates[name] > REACH**2 * model.parameters[name].value).any()
    ]:
        yield WarningText(
            WarningKind.COMPARISON,
            f"In some fits of the study's own model {listed(names)} grew without limit. A formula that loses "
            "its digits there can lower the objective, and favour that model. Give an upper bound.",
            names,
        )


def _choice_warnings(choice: ModelChoice, method: Method) -> Iterator[WarningText]:
    trials = len(choice.models[0].aic)
    compared = choice.chosen("aic")[0].trials
    if compared < trials:
        yield WarningText(
            WarningKind.FAILURES,
            f"In {trials - compared} of {trials} trials the fit of some model failed or is left out. How "
            f"often each is chosen is of the other {compared}.",
        )
    if not method.needs_individuals:
        individual = "focei" if choice.models[0].given.model.is_classical else "quadrature"
        yield WarningText(
            WarningKind.APPROXIMATION,
            f"{method.name} takes the observations as normal, so its objective can favour a larger model too "
            f"often. To choose between models on individual data, use --method {individual}.",
        )
    if "samples" in method.objective_options:
        yield WarningText(
            WarningKind.MONTE_CARLO_ERROR,
            f"The objectives of {method.name} have Monte Carlo error, which blurs a close choice between "
            "models. A higher --samples lessens it.",
        )
