"""`windows`."""

from aggdesign.api.questions.settings import check_size_of_problem, d_efficiency_problem
from aggdesign.api.studies import StudyLike, placing_faults
from aggdesign.questions.answer import Answer
from aggdesign.questions.windows import windows as answer_windows


def windows(
    study: StudyLike,
    efficiency: float | None = None,
    within: float | None = None,
    *,
    method: str | None = None,
    fim: str | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Answer:
    """How far may samples stray from their times?

    Each subject's times are taken as uniform within their windows, and as recorded correctly. With neither
    `efficiency` nor `within`, the study's `[questions.windows]` holds, if it has one.

    Args:
        study: A `Study`, or the path of a study file.
        efficiency: The mean D-efficiency that the windows are to keep, as a fraction. Default: 0.95.
        within: Instead, judge windows of each time plus or minus this much, in the study's time unit.
            Default: none.
        method: How the information is worked out: any name under `aggdesign evaluate --help`. Default: "fo",
            and "exact" unless the model is classical.
        fim: The form of the information: "block" or "full". Default: "block", and "full" with a generator
            or unless the model is classical.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        seed: The same seed gives the same numbers. Default: 0.

    Returns:
        The `windows` of each arm and output, and the D-`efficiency` with them, as a fraction of that at the
            planned times. Under a generator, also the bias and the `relative_rmse`, and those `planned`.

    Raises:
        InputError: The study or an option has a fault, both `efficiency` and `within` are given, or the work
            would be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the generator's data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> window = ad.windows(study, efficiency=0.99).windows[4]
        >>> print(f"{window['time']:.0f} h: from {window['low']:.0f} to {window['high']:.0f}")
        24 h: from 15 to 30
    """
    problem = d_efficiency_problem(study, method, fim, samples, seed)
    question = problem.study.questions.windows
    if efficiency is not None or within is not None:  # Either takes the place of both of the study's keys.
        question = question.replace(efficiency=efficiency, within=within)
    with placing_faults(problem.study):
        check_size_of_problem("windows" if question.within is None else "windows --within", problem)
        return answer_windows(problem, question)
