"""`power`."""

from collections.abc import Mapping

from aggdesign.api.options import fim_for
from aggdesign.api.questions.settings import overridden
from aggdesign.api.studies import StudyLike, as_study, described, placing_faults
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.answer import Answer
from aggdesign.questions.power import power as answer_power
from aggdesign.study import Model

_GIVEN_SEPARATELY = "given"
"""Stands in the question for the path of a reduced model, which is passed on as an object."""


def power(
    study: StudyLike,
    null: Mapping[str, float] | None = None,
    reduced: StudyLike | Model | None = None,
    *,
    test: str | None = None,
    alpha: float | None = None,
    target: float | None = None,
    sides: int | None = None,
    method: str | None = None,
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Answer:
    """How likely is the study to show an effect, and with how many subjects?

    The effect is the one that the study's values state, and the power is a large-sample result. An argument
    that is left out takes its key in `[questions.power]`, if the study has one.

    Args:
        study: A `Study`, or the path of a study file.
        null: The parameters to test, with their values if there is no effect, on the natural scale:
            `{"BETA": 0}`. A Wald test takes derived quantities too. Default: none, so that `reduced` is
            needed.
        reduced: Instead of `null`, a nested model, as a `Model`, a `Study`, a dict of either or a path.
            Default: none.
        test: "wald", or "lrt" for the likelihood-ratio test. Default: "wald", and "lrt" with `reduced`.
        alpha: The significance level, as a fraction. Default: 0.05.
        target: The power to find the number of subjects for, as a fraction. Default: 0.8.
        sides: 2, or 1 to test only in the direction of the assumed effect. Default: 2.
        method: Any name under `aggdesign power --help`. Default: "fo" for the Wald test. For the
            likelihood-ratio test, the study's `analysis.method`, or else "focei".
        fim: The form of the information in a Wald test: "block" or "full". Default: "block", and "full" with
            a generator.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.

    Returns:
        The `power` of the study as it is, as a fraction, and the fewest `subjects` that reach `target`, with
            their numbers in the `arms`. Those two are None if no study within the limits reaches it.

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
    """
    study = as_study(study)
    stored = study.questions.power
    # A null hypothesis among the arguments, in either form, takes the place of the study's.
    if reduced is None and null is None and stored.reduced is not None:
        reduced = stored.reduced.location
    if reduced is None:
        question = stored.replace(test=test or stored.test, null=null or stored.null, reduced=None)
    else:
        question = stored.replace(test=test or stored.test, null=null or {}, reduced=_GIVEN_SEPARATELY)
    question = overridden(question, alpha=alpha, target=target, sides=sides)
    reduced_model = None if reduced is None else _model_of(reduced)
    with placing_faults(study):
        estimator = method_named(method) if method else None
        form = fim_for(study, fim)
        integration = Integration(seed, samples)
        return answer_power(study, question, reduced_model, estimator, form, integration, jobs)


def _model_of(given: StudyLike | Model) -> Model:
    if isinstance(given, Mapping) and "model" not in given:
        return Model(**given)
    return given if isinstance(given, Model) else described(given).model
