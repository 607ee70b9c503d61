"""Which commands use each key and option. What is not listed counts wherever it can be given.

Some tables are plainly another command's and draw no warning: [data], [analysis], each table of [questions],
and the arms under `fit`. A few keys count as used because the command says more about them itself: the keys
that a criterion does not read, the generator in `shrinkage`, and the prior in a likelihood-ratio test.

Each function of a `Call` here is the `unless` of a rule. It gives the circumstance that left its key or
option unused, in words that end the warning's sentence, or else `_USED`.
"""

from collections.abc import Callable
from typing import NamedTuple

from aggdesign.api.declarations import commands_taking
from aggdesign.api.usage.call import (
    BY_INFORMATION,
    BY_INFORMATION_OVER_TIMES,
    BY_TRIALS,
    SEARCHES,
    WITH_DATA,
    WITH_METHOD,
    WITH_STUDY,
    Call,
)
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Study
from aggdesign.study.design.covariates.changing import ByOccasion

_USED = ""


def _always_used(call: Call) -> str:
    return _USED


class Rule(NamedTuple):
    """Where one key or option counts.

    Attributes:
        commands: The commands that use it.
        unless: When even they do not: a circumstance such as "with method fo", or else an empty text.
        routine: Whether it is to be expected that it is unused, which deserves a note instead of a warning.
    """

    commands: tuple[str, ...]
    unless: Callable[[Call], str] = _always_used
    routine: Callable[[Study], bool] = lambda study: False


def _model_values(call: Call) -> str:
    simulated = call.command == "simulate" and call.generated and not call.options.get("template")
    return "with a generator" if simulated else _USED


def _bounds(call: Call) -> str:
    call = call.of_fit
    if call.command == "fit":
        return _USED if call.estimated else "without estimation"
    if call.uses_objective:
        return _USED
    return "as it searches" if call.command in SEARCHES else "where nothing is fitted"


def _limit(call: Call) -> str:
    if call.command == "fit" and call.summaries:
        return "for summaries"
    return "for expected summaries" if call.options.get("expected") else _template(call)


def _template(call: Call) -> str:
    return "for a template" if call.options.get("template") else _USED


def _occasions(call: Call) -> str:
    if call.command == "fit":
        summaries_have_occasions = any(summary.schedule.occasions > 1 for summary in call.summaries)
        if not summaries_have_occasions:
            return "where the data give the occasions"
    if call.command in ("windows", "protocol", "simulate"):
        return _USED  # A window stays within its occasion, and simulated data have a column for them.
    covariates = [covariate for arm in call.study.arms for covariate in arm.covariates.values()]
    if any(isinstance(covariate, ByOccasion) for covariate in covariates):
        return _USED
    parameters = list(call.study.model.parameters.values())
    if call.generated and call.study.generator:
        parameters += call.study.generator.parameters.values()
    return _USED if any(parameter.iov is not None for parameter in parameters) else "without iov_var"


def _under_generator(call: Call) -> str:
    if call.command == "interim" and call.study.generator:
        return "where the fit takes the generator's place"
    return _USED if call.generators else "without a generator"


def _reference(call: Call) -> str:
    return _USED if call.command in BY_TRIALS else _under_generator(call)


def _of_relative_rmse(call: Call) -> str:
    """Outside a search, the quantities of interest are those of the relative RMSE that is reported."""
    if call.command == "predict":
        return _of_drawn_generators(call)
    return _USED if call.command in SEARCHES else _under_generator(call)


def _of_drawn_generators(call: Call) -> str:
    are_drawn = any(generator.uncertainty for generator in call.generators)
    return _USED if are_drawn else "without generator.uncertainty"


def _of_scenarios(call: Call) -> str:
    return _USED if call.study.optimize.scenarios else "without scenarios"


def _interest(call: Call) -> str:
    """`compare` takes its parameters from the first design."""
    if call.command in ("predict", *BY_INFORMATION_OVER_TIMES):
        return _of_relative_rmse(call)
    if call.command == "compare":
        first = next(iter(call.result.studies().values()))
        if call.study.optimize.parameters != first.optimize.parameters:
            return "in any design but the first"
        if not set(first.optimize.parameters) & set(call.result.outcome.all_names):
            return "unless it names estimated parameters"
    return _USED


def _draws(call: Call) -> str:
    from aggdesign.search.criteria.registry import criterion_named

    unless_drawn = _of_drawn_generators(call)
    if call.command == "predict":
        return unless_drawn
    if call.command == "interim" or not unless_drawn:
        return _USED
    criterion = call.result.criterion
    return _USED if "uncertainty" in criterion_named(criterion).keys else f"with criterion {criterion}"


def _moving_times(call: Call) -> str:
    if call.command == "shrinkage":
        return _USED if "best" in call.result.fields() else "unless the best times are asked for"
    if call.command in ("optimize", "interim"):
        from aggdesign.likelihood.method import Integration
        from aggdesign.search.problem import Problem

        optimum = call.result
        problem = Problem(call.study, optimum.method, optimum.fim, optimum.criterion, Integration())
        return _USED if problem.times_are_free else "while the times stay as they are"
    return _USED


def _moving_in_shrinkage(call: Call) -> str:
    return _moving_times(call) if call.command == "shrinkage" else _USED


def _span(call: Call) -> str:
    """Besides a search, the span bounds the rich design that gives reference values under a generator."""
    if call.command == "dropout":
        return _under_generator(call)
    if call.command not in BY_TRIALS:
        return _moving_times(call)
    outcomes = [outcome for _, _, outcome in call.result.outcomes()]
    origins = [origin for outcome in outcomes for origin in outcome.reference.origins.values()]
    return _USED if "rich design" in origins else "unless a rich design gives the reference"


def _times(call: Call) -> str:
    if call.command in BY_TRIALS and call.study.optimize.allowed_times:
        return _span(call) or "beside allowed_times"
    return _span(call)


def _keeps_to_times(study: Study) -> bool:
    """Nearly every study gives one range of times for `optimize`, and its design lies within it."""
    ranges = study.optimize.times or ()
    sampled = [time for arm in study.arms for times in arm.sample_times.values() for time in times]
    return all(low <= time <= high for low, high in ranges for time in sampled)


def _outside_ratio_test(call: Call) -> str:
    return "in a likelihood-ratio test" if call.tests_ratio else _USED


def _always(study: Study) -> bool:
    return True


def _of_records(call: Call) -> str:
    call = call.of_fit
    return "without individual data" if call.command == "fit" and not call.has_records else _USED


def _denominator(call: Call) -> str:
    call = call.of_fit
    if call.command == "fit" and not any(summary.rows is not None for summary in call.summaries):
        return "without a table of summaries"
    return "for expected summaries" if call.options.get("expected") else _USED


_SEARCH = Rule(SEARCHES)
_ON_TIMES = Rule((*SEARCHES, "windows", "shrinkage"), _moving_times)
_WITH_SPAN = (*_ON_TIMES.commands, *BY_TRIALS, "dropout")
_SPAN_OF_ARM = Rule(_WITH_SPAN, _span, _always)
_OF_SAMPLE = Rule((*SEARCHES, *BY_INFORMATION_OVER_TIMES, *BY_TRIALS), _span, _always)
_OF_CLINIC = Rule(("protocol",), routine=_always)
_BOUND = Rule(WITH_METHOD, _bounds)
_WITH_RMSE = (*SEARCHES, "predict", *BY_INFORMATION_OVER_TIMES)
_OF_RECORDS = Rule(WITH_STUDY, _of_records)
_NOWHERE = Rule(())
_WITH_ESTIMATES = tuple(command for command in WITH_STUDY if command not in ("simulate", "shrinkage"))

KEYS = {
    "model.parameters": Rule(WITH_STUDY, _model_values),
    "model.parameters.*.lower": _BOUND,
    "model.parameters.*.upper": _BOUND,
    "model.outputs.*.lloq": Rule(WITH_STUDY, _limit),
    "model.outputs.*.uloq": Rule(WITH_STUDY, _limit),
    "generator": Rule(tuple(command for command in WITH_STUDY if command not in WITH_DATA), _template),
    "generator.parameters.*.lower": _NOWHERE,
    "generator.parameters.*.upper": _NOWHERE,
    "generator.uncertainty": Rule(("optimize", "protocol", "predict"), routine=_always),
    "reference": Rule((*BY_TRIALS, *SEARCHES, *BY_INFORMATION_OVER_TIMES), _reference),
    "arms.*.occasions": Rule(WITH_STUDY, _occasions),
    "arms.*.times": _SPAN_OF_ARM,
    "arms.*.allowed_times": _SPAN_OF_ARM,
    "arms.*.min_gap": _ON_TIMES._replace(routine=_always),
    "arms.*.max_samples": Rule((*SEARCHES, "shrinkage"), _moving_in_shrinkage, _always),
    "arms.*.samples.*.*.range": _OF_SAMPLE,
    "arms.*.visits.*.samples.*.*.range": _OF_SAMPLE,
    "arms.*.visits.*.times": _OF_SAMPLE,
    "derived": Rule(_WITH_ESTIMATES, _outside_ratio_test, _always),
    "protocol.hours": _OF_CLINIC,
    "protocol.grid": _OF_CLINIC,
    "protocol.efficiency": _OF_CLINIC,
    "optimize.prior": Rule((*BY_INFORMATION, *BY_INFORMATION_OVER_TIMES)),
    "optimize.criterion": _SEARCH,
    "optimize.parameters": Rule((*_WITH_RMSE, "compare"), _interest),
    "optimize.derived": Rule(_WITH_RMSE, _of_relative_rmse),
    "optimize.uncertainty": _SEARCH,
    "optimize.draws": Rule((*SEARCHES, "predict"), _draws),
    "optimize.scenarios": _SEARCH,
    "optimize.over_scenarios": Rule(SEARCHES, _of_scenarios),
    "optimize.confirm": Rule(SEARCHES, _under_generator),
    "optimize.starts": Rule(SEARCHES, _moving_times),
    "optimize.times": Rule(_WITH_SPAN, _times, _keeps_to_times),
    "optimize.allowed_times": Rule(_WITH_SPAN, _span),
    "optimize.avoid_times": _ON_TIMES,
    "optimize.avoid_every": _ON_TIMES,
    "optimize.min_gap": _ON_TIMES,
    "optimize.same_times": _ON_TIMES,
    "optimize.max_arms": _SEARCH,
    "optimize.doses": _SEARCH,
    "optimize.durations": _SEARCH,
    "optimize.intervals": _SEARCH,
    "optimize.covariates": _SEARCH,
    "optimize.covariates.*.*.dose": _NOWHERE,
    "optimize.subjects": _SEARCH,
    "optimize.subjects.*.dose": _NOWHERE,
    "optimize.sample_counts": _SEARCH,
    "optimize.budget": _SEARCH,
    "data.occasion": _OF_RECORDS,
    "data.initial_values": _OF_RECORDS,
    "data.addl_bioavailability": _OF_RECORDS,
    "data.denominator": Rule(WITH_STUDY, _denominator),
}
"""By path, in which "*" stands for any entry of a table or a list."""


def _by_method(option: str) -> Callable[[Call], str]:
    return lambda call: "" if call.method_reads(option) else f"with method {call.result.method}"


def _samples(call: Call) -> str:
    """For a method that draws nothing itself, it is the number of subjects behind the expected data."""
    if call.asks_for_interval:
        if (
            call.counts_trials
            and "samples" in method_named(call.result.simulated["method"]).objective_options
        ):
            return _USED
        question = call.study.questions.sample_size
        if not any(call.options.get(key) or getattr(question, key) for key in ("rse", "targets")):
            return "for within, unless trials are simulated and fitted by a method that draws"
    if call.fits_expected_data and call.method.is_first_order:
        exported = call.study.generator is not None and call.study.generator.profiles
        return "with an exported population" if exported else _USED
    return "where the information needs no draws" if _needs_no_draws(call) else _by_method("samples")(call)


def _needs_no_draws(call: Call) -> bool:
    """So it is where `evaluate` lists every outcome. A generator or a prior may draw for itself."""
    study = call.study
    if call.command != "evaluate" or study.model.is_classical or study.generator or study.optimize.prior:
        return False
    return not (call.result.monte_carlo and call.result.monte_carlo.samples)


def _nodes(call: Call) -> str:
    """A likelihood of individual data is integrated over the random effects alone."""
    if unless_read := _by_method("nodes")(call):
        return unless_read
    of_summaries = not call.method.needs_individuals or (call.command == "fit" and not call.has_records)
    parameters = call.study.model.parameters.values()
    has_effects = any(parameter.iiv is not None or parameter.iov is not None for parameter in parameters)
    return _USED if of_summaries or has_effects else "without random effects"


def _kappa(call: Call) -> str:
    """It corrects for moving a typical value that has no random effect."""
    if not call.method_reads("kappa"):
        return f"with method {call.result.method}"
    population = call.result.objective.population
    has_random_effect = population.columns < population.effects
    if has_random_effect.all():
        return "where every typical value has a random effect"
    return _USED if call.estimated or call.result.errors != "none" else "without estimation"


def _starts(call: Call) -> str:
    return _USED if call.of_fit.estimated else "without estimation"


def _several_starts(call: Call) -> bool:
    return call.estimated and call.options.get("starts", 1) > 1


def _seed(call: Call) -> str:
    nothing_drawn = "where nothing is drawn at random"
    if call.command == "shrinkage":
        from aggdesign.questions.shrinkage import is_simulated

        return nothing_drawn if _moving_times(call) and not is_simulated(call.study.model) else _USED
    if call.command == "simulate":
        drawn = not call.options.get("template") or any(
            arm.distributions or arm.population for arm in call.study.arms
        )
        return _USED if drawn else nothing_drawn
    if call.command == "fit":
        published = any(summary.rows is None for summary in call.summaries)
        if published or _several_starts(call) or call.method_reads("seed"):
            return _USED
        return "outside the plot of the predictive check" if call.has_records else nothing_drawn
    if call.counts_trials or call.asks_for_interval:
        return _USED
    if _needs_no_draws(call):
        return nothing_drawn
    if call.command in ("evaluate", "sample-size", "power"):
        return _USED if call.fits_expected_data or call.method_reads("seed") else nothing_drawn
    return _USED


def _scheduler(call: Call) -> str:
    if call.command == "interim" and _several_starts(call.of_fit):
        return _USED
    if call.command == "fit":
        return _USED if _several_starts(call) else "without several starts"
    if call.command == "evaluate":
        return _under_generator(call)
    if call.command in ("power", "sample-size"):
        return _USED if call.counts_trials else "without replicates"
    return _moving_times(call)


OPTIONS = {
    "samples": Rule(WITH_METHOD, _samples),
    "nodes": Rule(WITH_METHOD, _nodes),
    "kappa": Rule(("fit",), _kappa),
    "fim": Rule(WITH_METHOD, _outside_ratio_test),
    "starts": Rule(WITH_DATA, _starts),
    "seed": Rule(commands_taking("seed"), _seed),
    "jobs": Rule(commands_taking("jobs")),
    "scheduler": Rule(commands_taking("scheduler"), _scheduler),
}
"""By their names in the functions."""
