"""`optimize`."""

from dataclasses import replace

from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import FilePath, StudyLike, as_study, check_out, placing_faults
from aggdesign.assess.sizes.check import check_size
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.search import optimize as search
from aggdesign.search.optimum import Optimum


def optimize(
    study: StudyLike,
    method: str | None = None,
    fim: str | None = None,
    criterion: str | None = None,
    out: FilePath | None = None,
    *,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Optimum:
    """When should I sample?

    The search changes what the study's `[optimize]` table allows. Where that names nothing, it moves the
    sampling times within their present span. Ctrl-C ends the search and gives the best design so far.

    Args:
        study: A `Study`, or the path of a study file.
        method: How the information is worked out: any name under `aggdesign evaluate --help`. Default: "fo",
            and "exact" unless the model is classical.
        fim: "block" takes typical values and variances to share no information, and "full" does not.
            Default: "block", and "full" with a generator or unless the model is classical.
        criterion: What the design is to be best by: any name under `aggdesign optimize --help`. Default: the
            study's `optimize.criterion`, or else "D", and "rmse" with a generator.
        out: A file for the study with its new design, comments kept. It may be the study's own.
            Default: none.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, where a method has any. Default: the method's choice.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        The best design as `study`, its precision as `evaluate` gives it, and its `efficiency` as a ratio to
            the starting design's.

    Raises:
        InputError: The study or an option has a fault, `out` cannot be used, or the work would be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the generator's data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> optimum = ad.optimize(study, out="best.toml", jobs=1)
        >>> print(f"{optimum.efficiency:.2f}")
        1.05
        >>> max(optimum.study.arms[0].samples["cp"])
        120.0
    """
    study = as_study(study)
    problem = problem_for(study, method, fim, criterion, Integration(seed, samples, nodes))
    check_out(study, out)
    with placing_faults(study):
        check_size("optimize", study, method_named(problem.method), problem.integration)
        optimum = search.optimize(problem, jobs, scheduler)
    if out is not None:
        from aggdesign.files.study_writer import write_study

        write_study(optimum.study, out, optimum.origins)
    return replace(optimum, given=study)
