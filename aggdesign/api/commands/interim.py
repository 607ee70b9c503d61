"""`interim`."""

from dataclasses import replace
from typing import Any

from aggdesign.api.commands.fit import fit
from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import FilePath, StudyLike, as_study, check_out, described, placing_faults
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import population_of
from aggdesign.core.errors import InputError
from aggdesign.core.text.ledger import same_file
from aggdesign.core.text.places import place_of
from aggdesign.files.study_file import file_of
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.interim.next_stage import next_stage, over_uncertainty
from aggdesign.questions.interim.result import Interim
from aggdesign.search import optimize as search
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.problem import Problem
from aggdesign.study import Study
from aggdesign.study.base import FrozenDict


def interim(
    study: StudyLike,
    *data: Any,
    method: str | None = None,
    fim: str | None = None,
    criterion: str | None = None,
    out: FilePath | None = None,
    fit_method: str | None = None,
    covariance: Any = None,
    starts: int = 1,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Interim:
    """Given the data so far, when should I sample the subjects still to come?

    The model is fitted to the data. The study's arms are then optimised at the estimates, on average over
    their uncertainty, with the information of the data in hand. The arms are further subjects, so leave those
    of the data out of them. Ctrl-C ends the search and gives the best design so far.

    Args:
        study: A `Study`, or the path of a study file. The fit takes the place of any generator.
        *data: All the data so far: individual records or summaries, in any form that `fit` takes.
        method: How the information is worked out: any name under `aggdesign evaluate --help`. Default: "fo",
            and "exact" unless the model is classical.
        fim: "block" takes typical values and variances to share no information, and "full" does not.
            Default: "block".
        criterion: What the design is to be best by, on average over the uncertainty. Default: the study's
            `optimize.criterion`, or else "D", whose average is "ED".
        out: A file for the study with its new design, the estimates, and the data so far as its prior.
            It may be the study's own. Default: none.
        fit_method: The estimator for the data so far. Default: as in `fit`, which heeds `analysis.method`.
        covariance: A table of covariance matrices for the summaries, as a path or a DataFrame. Default: none.
        starts: The number of searches for the estimates, from different starting values. Default: 1.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, where a method has any. Default: the method's choice.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        All that `optimize` gives, with standard errors for all subjects together, and the fit as `so_far`.

    Raises:
        InputError: The study, the data or an option has a fault, `out` cannot be used, or the work would be
            too large.
        ComputationError: The model cannot be solved or fitted.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> first = ad.simulate(study.with_arm(subjects=12).with_values({"CL": 0.45}), seed=1)
        >>> result = ad.interim(study.with_arm(subjects=20), first, jobs=1)
        >>> result.subjects_so_far, result.subjects_to_come
        (12, 20)
        >>> print(f"{result.so_far.study.model.values['CL']:.1f}")
        0.5
    """
    _check_estimator(fit_method)
    given = described(study)
    with placing_faults(given):
        study = as_study(_without_generator(given, out))
    problem = over_uncertainty(problem_for(study, method, fim, criterion, Integration(seed, samples, nodes)))
    check_out(study, out)
    options = {"method": fit_method, "covariance": covariance, "starts": starts, "samples": samples}
    options |= {"nodes": nodes, "seed": seed, "jobs": jobs, "scheduler": scheduler}
    with placing_faults(study):
        _check_before_fit(problem)
        stage = next_stage(problem, lambda model: fit(model, *data, **options))
        problem = replace(problem, study=stage.with_data(as_study(stage.study)))
        optimum = search.optimize(problem, jobs, scheduler)
    if out is not None:
        from aggdesign.files.study_writer import write_study

        write_study(optimum.study, out, optimum.origins)
    return Interim.of(optimum, stage, given)


def _check_estimator(fit_method: str | None) -> None:
    """`fit` would place the fault at `method`, which here is another option."""
    try:
        if fit_method:
            method_named(fit_method)
    except InputError as error:
        raise InputError(error.cause, error.fix, "fit_method") from None


def _without_generator(study: Study, out: FilePath | None) -> Study:
    """The data are real, so their fit is taken as true. What is stated of the generator goes with it."""
    if study.generator is None:
        return study
    for index, scenario in enumerate(study.optimize.scenarios):
        if scenario.values and scenario.generator is None:
            cause = "These are values of the generator, and interim takes its fit in the generator's place"
            fix = "Remove this scenario, or remove [generator] so that they are values of the model"
            raise InputError(cause, fix, place_of("optimize", "scenarios", index, "values"))
    source = file_of(study)
    if out is not None and source is not None and same_file(source, out):
        cause = "interim saves a study without the generator, so this file would lose it"
        raise InputError(cause, "Save the study under another name", "generator")
    stated = study.description()
    settings = stated.optimize.replace(uncertainty={})
    return stated.unchecked(generator=None, reference=FrozenDict(), optimize=settings)


def _check_before_fit(problem: Problem) -> None:
    """Refuse what the search would refuse whatever the estimates."""
    population = population_of(problem.study)
    check_size("optimize", problem.study, method_named(problem.method), problem.integration)
    problem.check()
    problem.criterion_type(problem.study, population, population.theta)
    Searcher(problem)
