"""Which search serves a study that has a generator."""

from collections.abc import Mapping

from aggdesign.core.errors import InputError, suggestion
from aggdesign.estimate.wording import listed
from aggdesign.generators.registry import source_for
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.one_step import OneStep
from aggdesign.search.problem import Problem
from aggdesign.search.uncertain.about_fit import AboutFit
from aggdesign.search.uncertain.search import UncertainStep
from aggdesign.study import Study
from aggdesign.study.resolved import uncertainty_of

_PLACE = "optimize.uncertainty"


def one_step_for(searcher: Searcher) -> OneStep:
    """The search for a problem whose study has a generator."""
    return _kind_for(searcher.problem).where_defined(searcher)


def _kind_for(problem: Problem) -> type[OneStep]:
    study = problem.study
    assert study.generator is not None
    if study.generator.uncertainty:
        return UncertainStep
    if "uncertainty" not in problem.used_keys:
        return OneStep
    if not study.optimize.uncertainty:
        cause = f"Criterion {problem.criterion} needs the uncertainty of at least one parameter"
        where = "optimize.uncertainty" if study.generator.profiles else "[generator.uncertainty]"
        raise InputError(cause, f"Add {where}, with for example CL = {{ rse = 30 }}", _PLACE)
    return UncertainStep if _is_of_generator(study) else AboutFit


def _is_of_generator(study: Study) -> bool:
    """Whether `optimize.uncertainty` is about the generator's values, or else the model's.

    A table that could be either is the generator's, as the model's values are only where fits start. A fit
    that could be either is the model's, which is what is fitted.
    """
    spreads = uncertainty_of(study, "optimize")
    names = list(spreads if isinstance(spreads, Mapping) else spreads.names)
    of_generator = source_for(study).typical_values(names)
    of_model = study.model.values
    if not isinstance(spreads, Mapping):
        return any(name in of_generator and name not in of_model for name in names)
    for name in names:
        if name not in of_generator and name not in of_model:
            cause = f"Neither the model nor the generator has a parameter '{name}'"
            raise InputError(cause, suggestion(name, {*of_model, *of_generator}), _PLACE)
    only_model = [name for name in names if name not in of_generator]
    only_generator = [name for name in names if name not in of_model]
    if only_model and only_generator:
        cause = f"It names {listed(only_model)} of the model, and {listed(only_generator)} of the generator"
        raise InputError(
            cause, "Name the generator's typical values alone, or the model's parameters", _PLACE
        )
    return not only_model
