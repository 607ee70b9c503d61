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
"""Longer work is announced."""
_PROGRAM_BYTES = 2e8
"""What Python and the libraries take before any work."""
_GIGABYTE = 1e9
_COMMANDS_WITHOUT_METHOD = ("simulate", "shrinkage")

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
    "protocol": commands.protocol,
    "dropout": commands.dropout,
    "shrinkage --best": commands.best_for_one_patient,
    "simulate": commands.records,
    "simulate --expected": commands.summaries,
    "fit": commands.fit,
    "fit --no-estimate": commands.objective,
}
"""The formula for each command's cost, under the name that a refusal gives it."""


def check_size(command: str, study: Study, method: Method, integration: Integration) -> None:
    """Before a command works on the study's arms: refuse it if it is too large, and announce it if long.

    Args:
        command: A key of ESTIMATES.
        study: Its model and its arms give the sizes.
        method: The one that the command will use.
        integration: The draws and nodes that the user has set.

    Raises:
        InputError: It names the size to cut, and how far.
    """
    if not study.arms or (command == "evaluate" and _is_plainly_small(study, method)):
        return
    schedules = [arm.schedule for arm in study.arms]
    population = population_for(study.model, schedules)
    _check(command, shape_of_study(study, population, integration), method, population, schedules)


def check_size_without_method(command: str, study: Study) -> None:
    """`check_size` for a command that offers no choice of method."""
    check_size(command, study, method_named("fo"), Integration())


def check_size_of_data(
    command: str, study: Study, data: Sequence[Dataset], method: Method, integration: Integration
) -> None:
    """`check_size` for a fit, whose subjects and samples are those of the data."""
    groups = subjects_by_schedule(data)
    if not groups:
        return
    schedules = [schedule for schedule, _ in groups]
    population = population_for(study.model, schedules)
    shape = shape_of_data(groups, population, integration)
    if not any(isinstance(dataset, IndividualData) for dataset in data):
        shape = replace(shape, has_records=False)
    try:
        _check(command, shape, method, population, schedules)
    except InputError as error:
        if error.place != "arms":
            raise
        # What a design has in its arms, a fit has in its data file.
        raise InputError(error.cause, error.fix, "", data[0].source or "the data") from None


def check_size_of_estimates(rows: int, parameters: int, resamples: int) -> None:
    """Refuse a table whose bootstrap by `empirical-d` needs too much memory or time."""
    cost = commands.bootstrap(rows, parameters, resamples)
    allowed_seconds = _allowed_seconds()
    cause = f"{rows:,} rows of {parameters:,} estimates are too large for empirical-d"
    if cost.memory + _PROGRAM_BYTES > memory_limit():
        cause += f": they need {_memory_shortfall(cost)}"
        raise InputError(cause, "Name fewer with --parameter, or use fewer rows")
    if cost.seconds > allowed_seconds:
        cause += f" with {resamples:,} resamples, which would take roughly {_duration(cost.seconds)}."
        cause += f" The limit is about {resamples * allowed_seconds / cost.seconds:,.0f} resamples"
        fix = f"Lower --resamples, or set {MINUTES_VARIABLE}=inf to wait for it"
        raise InputError(cause, fix, "resamples")


def out_of_memory(study: Study) -> InputError:
    """The error for work that passed the check and then ran out of memory all the same."""
    sizes = ""
    if study.arms:
        subjects = sum(arm.subjects for arm in study.arms)
        samples = max(sum(map(len, arm.sample_times.values())) for arm in study.arms)
        sizes = f", with {subjects:,} subjects and up to {samples:,} samples each,"
    available = memory_limit()
    memory = f"the {available / _GIGABYTE:.1f} GB of memory" if math.isfinite(available) else "the memory"
    fix = "Use fewer subjects, samples or Monte Carlo draws, or a computer with more memory"
    return InputError(f"This work{sizes} needs more than {memory} that there is", fix, file=study.source)


def memory_limit() -> float:
    """The bytes that this process may use, as far as the operating system tells."""
    bounds = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        bounds.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        bounds.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max", encoding="ascii") as container:
        bounds.append(int(container.read()))
    return min(bound for bound in bounds if bound > 0)


def _is_plainly_small(study: Study, method: Method) -> bool:
    """An ordinary first-order evaluation takes less time than working out its cost."""
    if not method.is_first_order or study.generator is not None:
        return False
    events = sum(len(arm.schedule.events) for arm in study.arms)
    samples = sum(len(times) for arm in study.arms for times in arm.sample_times.values())
    # Each event is solved with second derivatives by the parameters, and the states act on each other.
    work = events * (len(study.model.system.states) * len(study.model.parameters)) ** 2
    return events <= 5000 and samples <= 500 and work <= 1e7


def _check(
    command: str, shape: Shape, method: Method, population: Population, schedules: Sequence[Schedule]
) -> None:
    allowed_seconds = _allowed_seconds()
    allowed_memory = memory_limit()

    def cost_of(shape: Shape) -> Cost:
        cost = ESTIMATES[command](shape, method)
        return replace(cost, memory=cost.memory + _PROGRAM_BYTES)

    def passes(shape: Shape) -> bool:
        cost = cost_of(shape)
        patience = 1 if dimensions.any_is_large(shape) else _PATIENCE_WITH_ORDINARY_SIZES
        return cost.seconds <= patience * allowed_seconds and cost.memory <= allowed_memory

    # The model is timed only where its speed could matter.
    if cost_of(shape.with_slowest_model()).seconds > min(allowed_seconds, _SECONDS_UNTOLD):
        shape = timed(shape, population, schedules)
    cost = cost_of(shape)
    name = command if command.startswith(_COMMANDS_WITHOUT_METHOD) else f"{command} by {method.name}"
    if not passes(shape):
        raise _refusal(name, shape, cost, passes)
    if cost.seconds > _SECONDS_UNTOLD:
        notice(f"This is long work: {name} will take roughly {_duration(cost.seconds)} on one core, or more.")


def _refusal(name: str, shape: Shape, cost: Cost, passes: Callable[[Shape], bool]) -> InputError:
    """It names the largest size that could be cut alone to pass, or else the two largest."""
    if cost.memory > memory_limit():
        need = _memory_shortfall(cost)
        otherwise = "use a computer with more memory"
    else:
        need = _duration(cost.seconds)
        otherwise = f"set {MINUTES_VARIABLE}=inf to wait for it"
    cause = f"This is too large for {name}, which would need roughly {need}."
    ranked = dimensions.largest_first(shape)
    for size in ranked:
        most = size.most_that_passes(shape, passes)
        if most is not None:
            cause += f" With the rest as it is, the limit is about {most:,} {size.label},"
            cause += f" and here there are {size.of(shape):,.0f}"
            return InputError(cause, f"{size.fix}, or {otherwise}", size.place)
    cause += " It has " + " and ".join(f"{size.of(shape):,.0f} {size.label}" for size in ranked[:2])
    return InputError(cause, f"Lower both, choose a simpler method, or {otherwise}")


def _allowed_seconds() -> float:
    given = os.environ.get(MINUTES_VARIABLE)
    if not given:
        return 60 * MINUTES
    with suppress(ValueError):
        if float(given) > 0:
            return 60 * float(given)
    cause = f"'{given}' is not a number of minutes"
    raise InputError(cause, "Give one above 0, or inf", file=MINUTES_VARIABLE)


def _memory_shortfall(cost: Cost) -> str:
    return f"{cost.memory / _GIGABYTE:,.1f} GB of memory, where there are {memory_limit() / _GIGABYTE:.1f}"


def _duration(seconds: float) -> str:
    """In the largest unit of which it is at least two."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
