"""`sample_size`."""

from collections.abc import Mapping, Sequence

from aggdesign.api.commands.evaluate import evaluate
from aggdesign.api.questions.settings import overridden
from aggdesign.api.studies import StudyLike, as_study, placing_faults
from aggdesign.questions.answer import Answer
from aggdesign.questions.sample_size import sample_size as answer_sample_size


def sample_size(
    study: StudyLike,
    rse: float | None = None,
    parameters: Sequence[str] | None = None,
    targets: Mapping[str, float] | None = None,
    *,
    method: str = "fo",
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Answer:
    """How many subjects give a stated precision?

    The arms keep their proportions. An argument that is left out takes its key in `[questions.sample_size]`,
    if the study has one.

    Args:
        study: A `Study`, or the path of a study file.
        rse: The target relative standard error of each of `parameters`, in percent. Default: none, so that
            only `targets` count.
        parameters: The parameters or derived quantities that `rse` is for, named as in results. Default:
            every typical value.
        targets: Any with a target of their own, in percent: `{"iiv_var.CL": 20}`. Default: none.
        method: How the information is worked out: any name under `aggdesign evaluate --help`. Default: "fo".
        fim: "block" takes typical values and variances to share no information, and "full" does not.
            Default: "block", and "full" with a generator.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.

    Returns:
        The fewest `subjects` that meet every target, and their numbers in the `arms`.

    Raises:
        InputError: The study or an option has a fault, there is no target, or the work would be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the generator's data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> ad.sample_size(study, rse=10).subjects
        63
    """
    study = as_study(study)
    question = overridden(study.questions.sample_size, rse=rse, parameters=parameters, targets=targets)
    with placing_faults(study):
        precision = evaluate(study, method, fim, samples=samples, seed=seed, jobs=jobs)
        return answer_sample_size(precision, question)
