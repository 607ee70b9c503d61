"""Refuse work that cannot fit in memory or would take many minutes, and say which size is the cause."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from aggdesign.assess.sizes import commands, dimensions
from aggdesign.assess.sizes.methods import Cost
from aggdesign.assess.sizes.shape import Shape, shape_of_data, shape_of_study, subjects_by_schedule, timed
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice
from aggdesign.likelihood.method import Integration, Method
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population, population_for
from aggdesign.study import Study
from aggdesign.study.datasets import Dataset, IndividualData
from aggdesign.study.design.schedule import Schedule

MINUTES = 1.0
"""The longest estimate that is accepted, unless the environment variable gives another."""
MINUTES_VARIABLE = "AGGDESIGN_MAX_MINUTES"
_PATIENCE_WITH_ORDINARY_SIZES = 60
"""Where no size is large, a long run comes from the choice of method, and may last so many times longer."""
_SECONDS_UNTOLD = 20.0
_PROGRAM_BYTES = 2e8
"""What Python and the libraries take before any work."""

ESTIMATES: dict[str, commands.Estimate] = {
    "evaluate": commands.evaluate,
    "optimize": commands.optimize,
    "predict": commands.predict,
    "predict --refits": commands.predict_by_refits,
    "sse": commands.sse,
    "power --test wald": commands.evaluate,
    "power --test lrt": commands.likelihood_ratio,
    "windows": commands.windows,
    "windows --within": commands.stated_windows,
    "dropout": commands.dropout,
    "shrinkage --best": commands.best_for_one_patient,
    "simulate": commands.records,
    "simulate --expected": commands.summaries,
    "fit": commands.fit,
    "fit --no-estimate": commands.objective,
}


def check_size(command: str, study: Study, method: Method, integration: Integration) -> None:
    """Before a command works on the study's arms. `command` is a key of ESTIMATES."""
    if not study.arms or (command == "evaluate" and _is_plainly_small(study, method)):
        return
    schedules = [arm.schedule for arm in study.arms]
    population = population_for(study.model, schedules)
    _check(command, shape_of_study(study, population, integration), method, population, schedules)


def check_size_without_method(command: str, study: Study) -> None:
    """Before a command that offers no choice of method."""
    check_size(command, study, method_named("fo"), Integration())


def check_size_of_data(
    command: str, study: Study, data: Sequence[Dataset], method: Method, integration: Integration
) -> None:
    """Before a fit."""
    groups = subjects_by_schedule(data)
    if not groups:
        return
    schedules = [schedule for schedule, _ in groups]
    population = population_for(study.model, schedules)
    shape = shape_of_data(groups, population, integration)
    if not any(isinstance(one, IndividualData) for one in data):
        shape = replace(shape, has_records=False)
    try:
        _check(command, shape, method, population, schedules)
    except InputError as error:
        if error.place != "arms":
            raise
        raise InputError(error.cause, error.fix, "", data[0].source or "the data") from None


def check_size_of_estimates(rows: int, parameters: int, resamples: int) -> None:
    """Before `empirical-d`."""
    cost = commands.bootstrap(rows, parameters, resamples)
    seconds = 60 * _minutes()
    cause = f"{rows:,} rows of {parameters:,} estimates are too large for empirical-d"
    if cost.memory + _PROGRAM_BYTES > memory_limit():
        cause += (
            f": they need {cost.memory / 1e9:,.1f} GB of memory, where there are {memory_limit() / 1e9:.1f}"
        )
        raise InputError(cause, "Name fewer with --parameter, or use fewer rows")
    if cost.seconds > seconds:
        cause += f" with {resamples:,} resamples, which would take roughly {_duration(cost.seconds)}."
        cause += f" The limit is about {resamples * seconds / cost.seconds:,.0f} resamples"
        raise InputError(
            cause, f"Lower --resamples, or set {MINUTES_VARIABLE}=inf to wait for it", "resamples"
        )


def out_of_memory(study: Study) -> InputError:
    """For work that passed the check and then ran out of memory all the same."""
    sizes = ""
    if study.arms:
        subjects = sum(arm.subjects for arm in study.arms)
        samples = max(sum(map(len, arm.samples.values())) for arm in study.arms)
        sizes = f", with {subjects:,} subjects and up to {samples:,} samples each,"
    available = memory_limit()
    limit = f"the {available / 1e9:.1f} GB of memory" if math.isfinite(available) else "the memory"
    fix = "Use fewer subjects, samples or Monte Carlo draws, or a computer with more memory"
    return InputError(f"This work{sizes} needs more than {limit} that there is", fix, file=study.source)


def memory_limit() -> float:
    """The bytes that this process may use, as far as the operating system tells."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max", encoding="ascii") as container:
        limits.append(int(container.read()))
    return min(limit for limit in limits if limit > 0)


def _is_plainly_small(study: Study, method: Method) -> bool:
    """An ordinary first-order evaluation takes less time than working out its cost."""
    if not method.is_first_order or study.generator is not None:
        return False
    events = sum(len(arm.schedule.events) for arm in study.arms)
    samples = sum(len(times) for arm in study.arms for times in arm.samples.values())
    # Each event is solved with second derivatives by the parameters, and the states act on each other.
    work = events * (len(study.model.system.states) * len(study.model.parameters)) ** 2
    return events <= 5000 and samples <= 500 and work <= 1e7


def _check(
    command: str, shape: Shape, method: Method, population: Population, schedules: Sequence[Schedule]
) -> None:
    seconds = 60 * _minutes()
    memory = memory_limit()

    def cost_of(shape: Shape) -> Cost:
        cost = ESTIMATES[command](shape, method)
        return replace(cost, memory=cost.memory + _PROGRAM_BYTES)

    def passes(shape: Shape) -> bool:
        cost = cost_of(shape)
        patience = 1 if dimensions.any_is_large(shape) else _PATIENCE_WITH_ORDINARY_SIZES
        return cost.seconds <= patience * seconds and cost.memory <= memory

    if cost_of(shape.with_slowest_model()).seconds > min(seconds, _SECONDS_UNTOLD):
        shape = timed(shape, population, schedules)
    cost = cost_of(shape)
    name = command if command.startswith(("simulate", "shrinkage")) else f"{command} by {method.name}"
    if not passes(shape):
        raise _refusal(name, shape, cost, passes)
    if cost.seconds > _SECONDS_UNTOLD:
        notice(f"This is long work: {name} will take roughly {_duration(cost.seconds)} on one core, or more.")


def _refusal(name: str, shape: Shape, cost: Cost, passes: Callable[[Shape], bool]) -> InputError:
    if cost.memory > memory_limit():
        need = f"{cost.memory / 1e9:,.1f} GB of memory, where there are {memory_limit() / 1e9:.1f}"
        otherwise = "use a computer with more memory"
    else:
        need = _duration(cost.seconds)
        otherwise = f"set {MINUTES_VARIABLE}=inf to wait for it"
    cause = f"This is too large for {name}, which would need roughly {need}."
    ranked = dimensions.largest_first(shape)
    for size in ranked:
        most = size.most_that_passes(shape, passes)
        if most is not None:
            cause += f" With the rest as it is, the limit is about {most:,} {size.what},"
            cause += f" and here there are {size.of(shape):,.0f}"
            return InputError(cause, f"{size.fix}, or {otherwise}", size.place)
    cause += " It has " + " and ".join(f"{size.of(shape):,.0f} {size.what}" for size in ranked[:2])
    return InputError(cause, f"Lower both, choose a simpler method, or {otherwise}")


def _minutes() -> float:
    given = os.environ.get(MINUTES_VARIABLE)
    if not given:
        return MINUTES
    with suppress(ValueError):
        if float(given) > 0:
            return float(given)
    raise InputError(
        f"'{given}' is not a number of minutes", "Give one above 0, or inf", file=MINUTES_VARIABLE
    )


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
