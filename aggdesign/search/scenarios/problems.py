"""Each scenario as a problem of its own, with the study's design and limits."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.search.problem import Problem
from aggdesign.study import Optimize, Study
from aggdesign.study.base import FrozenDict
from aggdesign.study.language.expressions import Name
from aggdesign.study.model.derived_terms import Arithmetic, ModelValue, Term, terms_in
from aggdesign.study.resolved import DataSoFar, ResolvedStudy, contents_of
from aggdesign.study.settings.derived_names import derived_terms
from aggdesign.study.settings.scenarios import OWN_NAME, ResolvedScenario, Scenario, in_scenario


class ScenarioProblem(NamedTuple):
    """The study's problem, if one scenario were known to be true.

    Attributes:
        name: The scenario's.
        number: Its index in `optimize.scenarios`; None for the study's own.
        weight: As stated.
        truth: What is taken as true, and what is fitted, in words.
        problem: It has no scenarios.
        warnings: About how the scenario was put into the study.
    """

    name: str
    number: int | None
    weight: float
    truth: str
    problem: Problem
    warnings: Warnings = ()

    @contextmanager
    def named_in_faults(self) -> Iterator[None]:
        """A failure within says which scenario it is of, unless that is the study's own."""
        try:
            yield
        except InputError as error:
            raise error if self.number is None else in_scenario(error, self.name, self.number) from None
        except ComputationError as error:
            raise error if self.number is None else ComputationError(self.prefixed(str(error))) from None

    def named_in(self, warning: WarningText) -> WarningText:
        """The warning, as one about this scenario."""
        return warning.reworded(self.prefixed(warning))

    def prefixed(self, text: str) -> str:
        """Sentences, as ones about this scenario."""
        return f"In scenario '{self.name}': {text}"


def scenario_problems(problem: Problem) -> list[ScenarioProblem]:
    """The study's own, and then one for each of `optimize.scenarios`."""
    study = problem.study
    settings = study.optimize.unchecked(scenarios=())
    contents = replace(contents_of(study), scenarios=())
    own = ResolvedStudy.of(study.unchecked(optimize=settings), contents)
    found = [ScenarioProblem(OWN_NAME, None, 1.0, _truth(own, None), replace(problem, study=own))]
    for number, scenario in enumerate(contents_of(study).scenarios):
        stated = scenario.stated
        named = ScenarioProblem(scenario.name, number, stated.weight, _truth(own, stated), problem)
        with named.named_in_faults():
            changed = _put_into(own, scenario)
            _check_interest(changed)
            _check_ranges(changed, stated, problem)
        brings_generator = own.generator is None and changed.generator is not None
        of_scenario = replace(problem, study=changed, fim="full" if brings_generator else problem.fim)
        warnings = (*scenario.warnings, *map(named.named_in, _warnings(own, of_scenario, stated)))
        found.append(named._replace(problem=of_scenario, warnings=warnings))
    return found


def _put_into(own: Study, scenario: ResolvedScenario) -> Study:
    """A command such as `interim` may have changed the study's values and settings since it was resolved."""
    other = scenario.study
    model = other.model
    if scenario.stated.model is None:
        model = own.model if other.generator else own.model.with_values(scenario.stated.values)
    changed = own.unchecked(
        model=model,
        generator=other.generator,
        derived=other.derived,
        reference=other.reference,
        units=FrozenDict(),
        ambiguous_lists=(),
        source="",
    )
    of_own = contents_of(own)
    of_other = contents_of(other)
    fits = {table: fit for table, fit in of_own.uncertainties.items() if table != "generator"}
    contents = replace(of_other, priors=of_own.priors, uncertainties={**fits, **of_other.uncertainties})
    return ResolvedStudy.of(changed.unchecked(optimize=_with_known_uncertainty(changed)), contents)


def _with_known_uncertainty(study: Study) -> Optimize:
    """[optimize] without the uncertainty of parameters that the true model does not have."""
    settings = study.optimize
    if study.generator is not None or not isinstance(settings.uncertainty, Mapping):
        return settings
    known = study.model.values
    kept = {name: spread for name, spread in settings.uncertainty.items() if name in known}
    return settings.unchecked(uncertainty=FrozenDict(kept)) if kept else settings


def _check_interest(study: Study) -> None:
    known = {*study.model.values, *study.derived, *study.optimize.derived}
    for name in study.optimize.parameters:
        if name not in known:
            cause = f"It has no parameter '{name}', which optimize.parameters names"
            raise InputError(
                cause,
                f"Define {name} under derived in the scenario or its file, or name what all models have",
            )


def _check_ranges(study: Study, stated: Scenario, problem: Problem) -> None:
    """Draws from a range take no account of the parameter's value, so a scenario's would be lost."""
    tables = {"generator": study.generator.uncertainty if study.generator else None}
    if "uncertainty" in problem.used_keys:
        tables["optimize"] = study.optimize.uncertainty
    for table, spreads in tables.items():
        if not isinstance(spreads, Mapping):
            continue
        for name in stated.values:
            if name in spreads and spreads[name].range is not None:
                cause = f"Its value of {name} would be lost, as {table}.uncertainty draws {name} from a range"
                raise InputError(cause, "Give that uncertainty as rse or sd")


def _warnings(own: Study, problem: Problem, stated: Scenario) -> Iterator[WarningText]:
    study = problem.study
    criterion = problem.criterion_type
    spreads = own.optimize.uncertainty
    if (
        "uncertainty" in problem.used_keys
        and isinstance(spreads, Mapping)
        and study.optimize.uncertainty != spreads
    ):
        lacking = [name for name in spreads if name not in study.model.values]
        text = f"It has no {', '.join(lacking)}, so only the rest of optimize.uncertainty is drawn."
        yield WarningText(WarningKind.UNUSED_SETTING, text, lacking)
    has_prior_by_names = not all(isinstance(prior, DataSoFar) for prior in contents_of(study).priors)
    if has_prior_by_names and study.model.values.keys() != own.model.values.keys():
        text = (
            "The prior's information goes to its parameters of the same names. Check that they mean the same "
            "in this model."
        )
        yield WarningText(WarningKind.COMPARISON, text)
    if inherited := _inherited_formulas(own, study):
        text = (
            f"It has other parameters than the study, but takes the study's formula for {listed(inherited)}. "
            "If that does not hold for its equations, give the scenario its own under derived."
        )
        yield WarningText(WarningKind.SUSPECT_INPUT, text, inherited)
    if own.generator is None and stated.generator is not None and not criterion.includes_bias:
        remedy = " Criterion rmse does." if study.model.is_classical else ""
        text = f"Criterion {problem.criterion} takes no account of the bias under its generator.{remedy}"
        yield WarningText(WarningKind.BIAS, text)


def _inherited_formulas(own: Study, other: Study) -> list[str]:
    """The quantities of interest that a model with other parameters takes as the study's formulas of them.

    A target dose is the inverse of one curve, so its formula seldom holds for another.
    """
    is_restated = any(own.derived.get(name) != entry for name, entry in other.derived.items())
    if own.model.is_classical or is_restated or own.model.parameters.keys() == other.model.parameters.keys():
        return []
    settings = other.optimize
    named = [*(name for name in settings.parameters if name in other.derived), *settings.derived]
    parameters = [Name(name) for name in other.model.parameters]

    def is_of_parameters(term: Term) -> bool:
        return isinstance(term, Arithmetic) or (
            isinstance(term, ModelValue) and term.expression in parameters
        )

    terms = derived_terms(other, named)
    return [name for name, term in terms.items() if all(map(is_of_parameters, terms_in(term)))]


def _truth(own: Study, stated: Scenario | None) -> str:
    """As in "the study's generator with CL = 8, fitted by its own model"."""
    has_model = stated is not None and stated.model is not None
    has_generator = stated is not None and stated.generator is not None
    model = "its own model" if has_model else "the study's model"
    values = ", ".join(f"{name} = {value:g}" for name, value in stated.values.items()) if stated else ""
    with_values = f" with {values}" if values else ""
    if not has_generator and own.generator is None:
        return model + with_values
    generator = "its own generator" if has_generator else "the study's generator"
    return f"{generator}{with_values}, fitted by {model}"
