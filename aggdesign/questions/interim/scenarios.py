"""Scenarios at an interim. Another model's values were guesses too, so it is fitted to the same data."""

from collections.abc import Callable
from typing import NamedTuple

from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.fitted import Fit
from aggdesign.questions.interim.knowledge import knowledge_from
from aggdesign.search.problem import Problem
from aggdesign.study import Study
from aggdesign.study.resolved import contents_of
from aggdesign.study.settings.scenarios import ResolvedScenario, Scenario, in_scenario


class FittedScenarios(NamedTuple):
    """The study's scenarios after the data so far.

    Attributes:
        scenarios: For `optimize.scenarios`. Each that has a model of its own states its estimates as values.
        fits: Of those models.
        warnings: How well each of them fits, and which scenarios the data leave as they were.
    """

    scenarios: tuple[Scenario, ...]
    fits: tuple[Fit, ...]
    warnings: Warnings


def fitted_scenarios(problem: Problem, own: Fit, fit: Callable[[Study], Fit]) -> FittedScenarios:
    """Fit each scenario that has a model of its own. Mere values apply to the study's estimates as they are.

    Args:
        problem: Its study lists the scenarios.
        own: The fit of the study's own model.
        fit: Fits a study's model to the data so far.
    """
    study = problem.study
    scenarios = list(study.optimize.scenarios)
    fits = []
    warnings = []
    for index, resolved in enumerate(contents_of(study).scenarios):
        if resolved.study.generator is not None:
            text = f"Scenario '{resolved.name}' has a generator, which the data so far do not change."
            warnings.append(WarningText(WarningKind.GENERATOR, text))
        elif resolved.stated.model is not None:
            try:
                fitted = fit(resolved.study.unchecked(data=study.data, analysis=study.analysis))
                values = _values(problem, resolved, fitted)
            except InputError as error:
                raise in_scenario(error, resolved.name, index) from None
            except ComputationError as error:
                raise ComputationError(f"In scenario '{resolved.name}': {error}") from None
            scenarios[index] = scenarios[index].replace(name=resolved.name, values=values)
            fits.append(fitted)
            warnings.append(_of_fit(resolved.name, fitted, own))
    return FittedScenarios(tuple(scenarios), tuple(fits), tuple(warnings))


def _values(problem: Problem, scenario: ResolvedScenario, fit: Fit) -> dict[str, float]:
    """The values to design at. Those that it states hold, unless an earlier interim stated them all."""
    knowledge = knowledge_from(fit, scenario.study.model, {}, problem)
    estimates = {name: knowledge.model.values[name] for name in knowledge.names}
    stated = dict(scenario.stated.values)
    return stated | estimates if stated.keys() >= estimates.keys() else estimates | stated


def _of_fit(name: str, fit: Fit, own: Fit) -> WarningText:
    outcome = "" if fit.converged else ", without converging"
    text = (
        f"Scenario '{name}' was fitted to the data so far too{outcome}. Its AIC is {fit.aic:.1f} against "
        f"{own.aic:.1f} for the study's model, which does not change its weight."
    )
    return WarningText(WarningKind.COMPARISON if fit.converged else WarningKind.NOT_CONVERGED, text)
