"""`power`."""

from collections.abc import Mapping

from aggdesign.api.options import fim_for
from aggdesign.api.questions.settings import overridden
from aggdesign.api.studies import StudyLike, as_study, described, placing_faults
from aggdesign.likelihood.defaults import method_for
from aggdesign.likelihood.method import Integration
from aggdesign.questions.answer import Answer
from aggdesign.questions.power.answering import power as answer_power
from aggdesign.study import Model
from aggdesign.study.settings.questions import PowerQuestion, sides_with_equivalence

_GIVEN_SEPARATELY = "given"
"""Stands in the question for the path of a reduced model, which is passed on as an object."""


def power(
    study: StudyLike,
    null: Mapping[str, float] | None = None,
    reduced: StudyLike | Model | None = None,
    *,
    equivalence: Mapping[str, tuple[float, float]] | None = None,
    replicates: int | None = None,
    test: str | None = None,
    alpha: float | None = None,
    target: float | None = None,
    sides: int | None = None,
    method: str | None = None,
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Answer:
    """How likely is the study to show an effect or equivalence, and with how many subjects?

    The effect is the one that the study's values state, and the power is a large-sample result. An argument
    that is left out takes its key in `[questions.power]`, if the study has one.

    Args:
        study: A `Study`, or the path of a study file.
        null: The parameters to test, with their values if there is no effect, on the natural scale:
            `{"BETA": 0}`. A Wald test takes derived quantities too. Default: none, so that `reduced` or
            `equivalence` is needed.
        reduced: Instead of `null`, a nested model, as a `Model`, a `Study`, a dict of either or a path.
            Default: none.
        equivalence: Instead, the limits that parameters or derived quantities must all be shown within:
            `{"ratio": (0.8, 1.25)}`. Each finite limit has a one-sided test at `alpha`, which is on the log
            scale if both limits are positive. Default: none.
        replicates: Also simulate the test in this many trials of the study as it is, and in as many under the
            null hypothesis, or on each limit of equivalence. Default: none.
        test: "wald", or "lrt" for the likelihood-ratio test. Default: "wald", and "lrt" with `reduced`.
        alpha: The significance level, as a fraction. Default: 0.05.
        target: The power to find the number of subjects for, as a fraction. Default: 0.8.
        sides: 2, or 1 to test only in the direction of the assumed effect. Default: 2.
        method: Any name under `aggdesign power --help`. Default: "fo" for a formula that rests on standard
            errors. For the likelihood-ratio test and simulated trials, the study's `analysis.method`, or
            else "focei". For a model with more than normal errors, they are "exact" and "quadrature".
        fim: The form of the information in a Wald test: "block" or "full". Default: "block". With a
            generator it is "full", but for equivalence by "fo" or "foi". It is also "full" for a model
            with more than normal errors.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to fit the simulated trials on. Default: this computer.

    Returns:
        The `power` of the study as it is, as a fraction, and the fewest `subjects` that reach `target`, with
            their numbers in the `arms`. Those two are None if no study within the limits reaches it. With
            `replicates`, `simulated` has the `power` and the `type_1_error` with their intervals, and the
            `corrected_cut_off` that keeps the level, with the `corrected_power` at it.

    Raises:
        InputError: The study or an option has a fault, there is not exactly one null hypothesis, or the work
            would be too large.
        ComputationError: A model cannot be solved, or cannot be fitted to the expected data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> answer = ad.power(study, null={"KA": 0.7})
        >>> print(f"{answer.power:.2f} now, and 0.8 with {answer.subjects} subjects")
        0.58 now, and 0.8 with 55 subjects
        >>> answer = ad.power("examples/crossover.toml", equivalence={"ratio": (0.8, 1.25)}, target=0.9)
        >>> print(f"{answer.power:.3f} now, and 0.9 with {answer.subjects} subjects")
        0.982 now, and 0.9 with 26 subjects
    """
    study = as_study(study)
    stored = study.questions.power
    if reduced is None and not null and not equivalence:
        question = stored
        reduced = None if stored.reduced is None else stored.reduced.location
    else:
        question = _for_another_hypothesis(stored, is_equivalence=bool(equivalence))
    question = overridden(
        question,
        null=null or None,
        reduced=None if reduced is None else _GIVEN_SEPARATELY,
        equivalence=equivalence or None,
        test=test,
        alpha=alpha,
        target=target,
        sides=sides,
        replicates=replicates,
    )
    if question.equivalence and sides is not None:
        raise sides_with_equivalence()
    reduced_model = None if reduced is None else _model_of(reduced)
    with placing_faults(study):
        estimator = method_for(study.model, method) if method else None
        form = None if fim is None else fim_for(study, fim)
        integration = Integration(seed, samples)
        return answer_power(study, question, reduced_model, estimator, form, integration, jobs, scheduler)


def _for_another_hypothesis(stored: PowerQuestion, is_equivalence: bool) -> PowerQuestion:
    """The study's settings without its null hypothesis, whose place one among the arguments takes.

    The test and its sides go with that hypothesis, where equivalence could not use them.
    """
    question = stored.replace(null={}, reduced=None, equivalence={})
    return question.replace(test=None, sides=2) if is_equivalence else question


def _model_of(given: StudyLike | Model) -> Model:
    if isinstance(given, Mapping) and "model" not in given:
        return Model(**given)
    return given if isinstance(given, Model) else described(given).model
