"""`protocol`."""

from dataclasses import replace

from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import FilePath, StudyLike, as_study, check_out, placing_faults
from aggdesign.assess.sizes.check import check_size
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.protocol import planning
from aggdesign.questions.protocol.schedule import Protocol


def protocol(
    study: StudyLike,
    keep: bool = False,
    *,
    method: str | None = None,
    fim: str | None = None,
    criterion: str | None = None,
    out: FilePath | None = None,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Protocol:
    """Which schedule goes into the protocol?

    It searches within the study's limits for distinct times on a grid that clinics use, and gives each a
    label, a clock time and a window. The study's `[protocol]` table has the clock, the hours and the grid.

    Args:
        study: A `Study`, or the path of a study file.
        keep: Keep the study's own times, and only add labels and windows. Default: False.
        method: How the information is worked out: any name under `aggdesign evaluate --help`. Default: "fo",
            and "exact" unless the model is classical.
        fim: The form of the information: "block" or "full". Default: "block", and "full" with a generator
            or unless the model is classical.
        criterion: What the schedule is to be best by: any name under `aggdesign optimize --help`. Default:
            the study's `optimize.criterion`, or else "D", and "rmse" with a generator.
        out: A file for the study with the schedule's times, visits and comments kept. It may be the study's
            own. Default: none.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, where a method has any. Default: the method's choice.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        The schedule as `rows` and as `study`, its precision as `evaluate` gives it, and its `efficiency` and
            `efficiency_with_windows` as fractions of that of the design that `optimize` finds. Like that,
            it has `scenarios` and `uncertain` where the study calls for them.

    Raises:
        InputError: The study or an option has a fault, the study has no time axis, its samples do
            not fit on the grid, `out` cannot be used, or the work would be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the generator's data.

    Examples:
        >>> import aggdesign as ad
        >>> schedule = ad.protocol("examples/phase-3.toml", jobs=1)
        >>> row = schedule.rows[0]
        >>> row.visit, row.label, row.clock, row.window
        ('Week 4', 'Day 29, pre-dose', '08:00', 'within 30 min before dose')
    """
    study = as_study(study)
    with placing_faults(study):
        planning.check_plannable(study)
    problem = problem_for(study, method, fim, criterion, Integration(seed, samples, nodes))
    check_out(study, out)
    with placing_faults(study):
        check_size("protocol", study, method_named(problem.method), problem.integration)
        schedule = planning.protocol(problem, keep, jobs, scheduler)
    if out is not None:
        from aggdesign.files.study_writer import write_study

        write_study(schedule.study, out, schedule.origins)
    return replace(schedule, given=study)
