"""`sample_size`."""

from collections.abc import Mapping, Sequence

from aggdesign.api.commands.evaluate import evaluate
from aggdesign.api.questions.settings import overridden
from aggdesign.api.studies import StudyLike, as_study, placing_faults
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import planned_method, population_of, precision_method
from aggdesign.core.errors import InputError
from aggdesign.likelihood.defaults import method_for, usual_estimator, usual_fim
from aggdesign.likelihood.method import Fim, Integration
from aggdesign.questions.answer import Answer
from aggdesign.questions.sample_size.rse import for_targets
from aggdesign.study import Study
from aggdesign.study.settings.questions import SampleSizeQuestion


def sample_size(
    study: StudyLike,
    rse: float | None = None,
    parameters: Sequence[str] | None = None,
    targets: Mapping[str, float] | None = None,
    *,
    within: tuple[float, float] | None = None,
    power: float | None = None,
    replicates: int | None = None,
    method: str | None = None,
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Answer:
    """How many subjects give a stated precision?

    The precision is a relative standard error, or a 95% interval `within` multiples of the estimate, or both.
    The arms keep their proportions. An argument that is left out takes its key in `[questions.sample_size]`,
    if the study has one.

    Args:
        study: A `Study`, or the path of a study file.
        rse: The target relative standard error of each of `parameters`, in percent. Default: none, so that
            only `targets` count.
        parameters: The parameters or derived quantities that `rse` and `within` are for, named as in
            results. Default: for `rse`, every typical value. For `within`, the derived quantities that name
            an arm, or else clearances and volumes.
        targets: Any with a target of their own, in percent: `{"iiv_var.CL": 20}`. Default: none.
        within: The multiples of the estimate that its 95% interval must lie within. The paediatric criterion
            is `(0.6, 1.4)`. Default: none.
        power: The chance of that to find the subjects for, as a fraction. Default: 0.8.
        replicates: Also simulate and fit this many trials of the size found for `within`. Default: none,
            or 1,000 where the formula is known to be poor and the trials are quick.
        method: Any name under `aggdesign evaluate --help`. For an RSE, how the information is worked out.
            Default: "fo". For `within`, the trial's estimator. Default: `analysis.method`, or else "focei".
            For a model with more than normal errors, they are "exact" and "quadrature".
        fim: "block" takes typical values and variances to share no information, and "full" does not. It
            is for an RSE. Default: "block", and "full" with a generator or more than normal errors.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.

    Returns:
        The fewest `subjects` that meet every target, and their numbers in the `arms`. With `within`,
            `power` is the least chance among the quantities at that size, `power_now` is that of the study as
            it stands, and `bands` has the subjects for each arm that has quantities of its own.

    Raises:
        InputError: The study or an option has a fault, there is no target, or the work would be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the generator's data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> ad.sample_size(study, rse=10).subjects
        63
        >>> answer = ad.sample_size("examples/precision.toml", within=(0.6, 1.4), power=0.8)
        >>> print(f"{answer.power_now:.2f} now, and {answer.power:.2f} with {answer.subjects} subjects")
        0.22 now, and 0.81 with 13 subjects
    """
    study = as_study(study)
    question = overridden(
        study.questions.sample_size,
        rse=rse,
        parameters=parameters,
        targets=targets,
        within=within,
        power=power,
        replicates=replicates,
    )
    with placing_faults(study):
        _check_pairs(question, fim, usual_fim(study.model))
        of_targets = None
        if question.within is None or question.rse or question.targets:
            of_targets = evaluate(
                study, method or precision_method(study).name, fim, samples=samples, seed=seed, jobs=jobs
            )
            if question.within is None:
                return for_targets(of_targets, question)
        return _for_interval(study, question, method, Integration(seed, samples), jobs, of_targets)


def _check_pairs(question: SampleSizeQuestion, fim: str | None, reported: Fim) -> None:
    """Refuse a setting that belongs to the kind of target that was not given."""
    if question.within is None:
        for key in ("power", "replicates"):
            if getattr(question, key) is not None:
                fix = "Give the limits too, as in --within 0.6,1.4"
                raise InputError(f"{key} is only for within", fix, f"questions.sample_size.{key}")
    elif fim not in (None, reported) and not (question.rse or question.targets):
        cause = f"within goes by the {reported} information that a fit reports, so fim cannot be {fim}"
        raise InputError(cause, "Leave out --fim", "fim")


def _for_interval(
    study: Study,
    question: SampleSizeQuestion,
    method: str | None,
    integration: Integration,
    jobs: int | None,
    of_targets: Precision | None,
) -> Answer:
    from aggdesign.assess.simulation.trial_fits import Fitting
    from aggdesign.questions.sample_size import within

    within.check_question(study, question)
    usual = usual_estimator(population_of(study), within.USUAL_ESTIMATOR)
    estimator = method_for(study.model, method) if method else planned_method(study) or usual
    conditional = within.formula_method(study, estimator)
    check_size("evaluate", study, conditional, Integration(integration.seed))
    # Under a generator, fits scatter about the values that their own method converges to.
    located_by = precision_method(study) if study.generator is None else conditional
    precision = evaluate(study, located_by.name, usual_fim(study.model), seed=integration.seed, jobs=jobs)
    return within.for_interval(study, question, precision, Fitting(estimator, integration, jobs), of_targets)
