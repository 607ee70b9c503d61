"""`optimize`."""

from dataclasses import replace

from aggdesign.api.options import fim_for
from aggdesign.api.studies import FilePath, StudyLike, as_study, check_out, placing_faults
from aggdesign.assess.sizes.check import check_size
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.search import optimize as search
from aggdesign.search.criteria import criterion_name
from aggdesign.search.optimum import Optimum
from aggdesign.search.problem import Problem


def optimize(
    study: StudyLike,
    method: str = "fo",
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
    """When should I sample? `out` is a file for the study with its new design, comments kept.

    Ctrl-C ends the search and gives the best design so far.
    """
    study = as_study(study)
    with placing_faults(study):
        usual = "D" if study.generator is None else "rmse"
        criterion = criterion_name(criterion or study.optimize.criterion or usual)
    problem = Problem(
        study, method_named(method).name, fim_for(study, fim), criterion, Integration(seed, samples, nodes)
    )
    check_out(study, out)
    with placing_faults(study):
        check_size("optimize", study, method_named(method), problem.integration)
        result = search.optimize(problem, jobs, scheduler)
    if out is not None:
        from aggdesign.files.study_writer import write_study

        write_study(result.study, out, result.origins)
    return replace(result, given=study)
