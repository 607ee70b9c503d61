"""Which commands use each key and option. What is not listed counts wherever it can be given.

Three tables are plainly another command's and draw no warning: [data], each table of [questions], and the
arms under `fit`. A few keys count as used because the command says more about them itself: the keys that a
criterion does not read, the generator in `shrinkage`, and the prior in a likelihood-ratio test.
"""

from collections.abc import Callable
from typing import NamedTuple

from aggdesign.api.usage.call import BY_INFORMATION, BY_SURFACE, ESTIMATING, Call
from aggdesign.study import Study

_WITH_METHOD = (*BY_INFORMATION, *BY_SURFACE, *ESTIMATING, "fit")
_WITH_STUDY = (*_WITH_METHOD, "shrinkage", "simulate")


def _never(call: Call) -> str:
    return ""


class Rule(NamedTuple):
    """Where one key or option counts."""

    commands: tuple[str, ...]
    """The commands that use it."""
    unless: Callable[[Call], str] = _never
    """When even they do not: a circumstance such as "with method fo", or else ""."""
    routine: Callable[[Study], bool] = lambda study: False
    """Whether its being idle is to be expected, and deserves a note instead of a warning."""


def _model_values(call: Call) -> str:
    simulated = call.command == "simulate" and call.generated and not call.options.get("template")
    return "with a generator" if simulated else ""


def _bounds(call: Call) -> str:
    if call.command == "fit":
        return "" if call.estimated else "without estimation"
    if call.uses_objective:
        return ""
    return "as it searches" if call.command == "optimize" else "where nothing is fitted"


def _lloq(call: Call) -> str:
    if call.command == "fit" and call.summaries:
        return "for summaries"
    return "for expected summaries" if call.options.get("expected") else _template(call)


def _template(call: Call) -> str:
    return "for a template" if call.options.get("template") else ""


def _occasions(call: Call) -> str:
    if call.command == "fit":
        borrowed = any(summary.schedule.occasions > 1 for summary in call.summaries)
        if not borrowed:
            return "where the data give the occasions"
    if call.command in ("windows", "simulate"):
        return ""  # A window stays within its occasion, and simulated data have a column for them.
    parameters = list(call.study.model.parameters.values())
    if call.generated and call.study.generator:
        parameters += call.study.generator.parameters.values()
    return "" if any(parameter.iov is not None for parameter in parameters) else "without iov_var"


def _under_generator(call: Call) -> str:
    return "" if call.generated else "without a generator"


def _reference(call: Call) -> str:
    return _under_generator(call) if call.command == "optimize" else ""


def _interest(call: Call) -> str:
    """`compare` takes its parameters from the first design."""
    if call.command == "compare":
        first = next(iter(call.result.studies().values()))
        if call.study.optimize.parameters != first.optimize.parameters:
            return "in any design but the first"
        if not set(first.optimize.parameters) & set(call.result.outcome.names):
            return "unless it names estimated parameters"
    return ""


def _draws(call: Call) -> str:
    from aggdesign.search.criteria import CRITERIA

    criterion = call.result.criterion
    return "" if "uncertainty" in CRITERIA[criterion].keys else f"with criterion {criterion}"


def _moving_times(call: Call) -> str:
    if call.command == "shrinkage":
        return "" if "best" in call.result.fields() else "unless the best times are asked for"
    if call.command == "optimize":
        from aggdesign.likelihood.method import Integration
        from aggdesign.search.problem import Problem

        found = call.result
        problem = Problem(call.study, found.method, found.fim, found.criterion, Integration())
        return "" if problem.settings.times else "while the times stay as they are"
    return ""


def _span(call: Call) -> str:
    """Besides a search, the span bounds the rich design that gives reference values under a generator."""
    if call.command not in ESTIMATING:
        return _moving_times(call)
    origins = [origin for *_, one in call.result.outcomes() for origin in one.reference.origins.values()]
    return "" if "rich design" in origins else "unless a rich design gives the reference"


def _times(call: Call) -> str:
    if call.command in ESTIMATING and call.study.optimize.allowed_times:
        return _span(call) or "beside allowed_times"
    return _span(call)


def _keeps_to_times(study: Study) -> bool:
    """Nearly every study gives one range of times for `optimize`, and its design lies within it."""
    ranges = study.optimize.times or ()
    sampled = [time for arm in study.arms for times in arm.samples.values() for time in times]
    return all(low <= time <= high for low, high in ranges for time in sampled)


def _of_records(call: Call) -> str:
    return "without individual data" if call.command == "fit" and not call.has_records else ""


def _denominator(call: Call) -> str:
    if call.command == "fit" and not any(summary.rows is not None for summary in call.summaries):
        return "without a table of summaries"
    return "for expected summaries" if call.options.get("expected") else ""


_SEARCH = Rule(("optimize",))
_LIMIT = Rule(("optimize", "windows", "shrinkage"), _moving_times)
_BOUND = Rule((*BY_INFORMATION, *ESTIMATING, "fit"), _bounds)
_OF_RECORDS = Rule(_WITH_STUDY, _of_records)
_NOWHERE = Rule(())

KEYS = {
    "model.parameters": Rule(_WITH_STUDY, _model_values),
    "model.parameters.*.lower": _BOUND,
    "model.parameters.*.upper": _BOUND,
    "model.outputs.*.lloq": Rule(_WITH_STUDY, _lloq),
    "generator": Rule(tuple(command for command in _WITH_STUDY if command != "fit"), _template),
    "generator.parameters.*.lower": _NOWHERE,
    "generator.parameters.*.upper": _NOWHERE,
    "reference": Rule((*ESTIMATING, "optimize"), _reference),
    "arms.*.occasions": Rule(_WITH_STUDY, _occasions),
    "optimize.prior": Rule((*BY_INFORMATION, *BY_SURFACE)),
    "optimize.criterion": _SEARCH,
    "optimize.parameters": Rule(("optimize", "compare"), _interest),
    "optimize.derived": _SEARCH,
    "optimize.uncertainty": _SEARCH,
    "optimize.draws": Rule(("optimize",), _draws),
    "optimize.confirm": Rule(("optimize",), _under_generator),
    "optimize.starts": Rule(("optimize",), _moving_times),
    "optimize.times": Rule((*_LIMIT.commands, *ESTIMATING), _times, _keeps_to_times),
    "optimize.allowed_times": Rule((*_LIMIT.commands, *ESTIMATING), _span),
    "optimize.avoid_times": _LIMIT,
    "optimize.avoid_every": _LIMIT,
    "optimize.min_gap": _LIMIT,
    "optimize.same_times": _LIMIT,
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
    "data.denominator": Rule(_WITH_STUDY, _denominator),
}
"""By path, in which "*" stands for any entry of a table or a list."""


def _by_method(option: str) -> Callable[[Call], str]:
    return lambda call: "" if call.method_reads(option) else f"with method {call.result.method}"


def _samples(call: Call) -> str:
    """For a method that draws nothing itself, it is the number of subjects behind the expected data."""
    if call.fits_expected_data and call.method.is_first_order:
        exported = call.study.generator is not None and call.study.generator.profiles
        return "with an exported population" if exported else ""
    return _by_method("samples")(call)


def _kappa(call: Call) -> str:
    """It corrects for moving a typical value that has no random effect."""
    if not call.method_reads("kappa"):
        return f"with method {call.result.method}"
    population = call.result.objective.population
    if (population.columns < population.effects).all():
        return "where every typical value has a random effect"
    return "" if call.estimated or call.result.errors != "none" else "without estimation"


def _fim(call: Call) -> str:
    return "in a likelihood-ratio test" if call.tests_ratio else ""


def _starts(call: Call) -> str:
    return "" if call.estimated else "without estimation"


def _several_starts(call: Call) -> bool:
    return call.estimated and call.options.get("starts", 1) > 1


def _seed(call: Call) -> str:
    nothing_drawn = "where nothing is drawn at random"
    if call.command == "shrinkage":
        return nothing_drawn if _moving_times(call) else ""
    if call.command == "simulate":
        drawn = not call.options.get("template") or any(arm.distributions for arm in call.study.arms)
        return "" if drawn else nothing_drawn
    if call.command == "fit":
        published = any(summary.rows is None for summary in call.summaries)
        if published or _several_starts(call) or call.method_reads("seed"):
            return ""
        return "outside the plot of the predictive check" if call.has_records else nothing_drawn
    if call.command in ("evaluate", "sample-size", "power"):
        return "" if call.fits_expected_data or call.method_reads("seed") else nothing_drawn
    return ""


def _scheduler(call: Call) -> str:
    if call.command == "fit":
        return "" if _several_starts(call) else "without several starts"
    if call.command == "evaluate":
        return _under_generator(call)
    return _moving_times(call)


OPTIONS = {
    "samples": Rule(_WITH_METHOD, _samples),
    "nodes": Rule(_WITH_METHOD, _by_method("nodes")),
    "kappa": Rule(("fit",), _kappa),
    "fim": Rule(_WITH_METHOD, _fim),
    "starts": Rule(("fit",), _starts),
    "seed": Rule((*_WITH_STUDY, "empirical-d"), _seed),
    "jobs": Rule((*BY_INFORMATION, *ESTIMATING, "fit", "simulate")),
    "scheduler": Rule((*ESTIMATING, "evaluate", "optimize", "fit"), _scheduler),
}
