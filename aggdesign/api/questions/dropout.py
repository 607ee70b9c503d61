"""`dropout`."""

from aggdesign.api.questions.settings import check_size_of_problem, d_efficiency_problem, overridden
from aggdesign.api.studies import StudyLike, placing_faults
from aggdesign.questions.answer import Answer
from aggdesign.questions.dropout import dropout as answer_dropout


def dropout(
    study: StudyLike,
    missed: float | None = None,
    dropout: float | None = None,
    *,
    method: str | None = None,
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Answer:
    """What do missed samples and subjects who leave cost?

    Visits are missed independently, and subjects leave at a constant rate. Neither may depend on what is
    observed. Samples outside an arm's `visits` make a visit for each time. An argument that is left out takes
    its key in `[questions.dropout]`, if the study has one.

    Args:
        study: A `Study`, or the path of a study file.
        missed: The chance that any one visit is missed, as a fraction. Default: 0.
        dropout: The fraction of subjects who have left by the last sample. Default: 0.
        method: How the information is worked out: any name under `aggdesign evaluate --help`. Default: "fo",
            and "exact" unless the model is classical.
        fim: The form of the information: "block" or "full". Default: "block", and "full" with a generator
            or unless the model is classical.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        seed: The same seed gives the same numbers. Default: 0.

    Returns:
        The D-`efficiency` that is left, as a fraction, and the number of `subjects` that makes up for the
            loss. That is None if no study within the limits does. Under a generator, also the bias and the
            `relative_rmse`, and those `planned`.

    Raises:
        InputError: The study or an option has a fault, `missed` and `dropout` are both 0, or the work would
            be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the generator's data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> answer = ad.dropout(study, missed=0.1, dropout=0.2)
        >>> print(f"{answer.efficiency:.2f}, made up by {answer.subjects} subjects")
        0.91, made up by 36 subjects
    """
    problem = d_efficiency_problem(study, method, fim, samples, seed)
    question = overridden(problem.study.questions.dropout, missed=missed, dropout=dropout)
    with placing_faults(problem.study):
        check_size_of_problem("dropout", problem)
        return answer_dropout(problem, question)
