"""`shrinkage`."""

from collections.abc import Sequence

from aggdesign.api.questions.settings import overridden
from aggdesign.api.studies import StudyLike, as_study, placing_faults
from aggdesign.assess.sizes.check import check_size_without_method
from aggdesign.questions.answer import Answer
from aggdesign.questions.shrinkage import shrinkage as answer_shrinkage


def shrinkage(
    study: StudyLike, best: int | None = None, parameters: Sequence[str] | None = None, *, seed: int = 0
) -> Answer:
    """How well will one patient's own parameters be known?

    Shrinkage comes from the first-order Bayesian information at the typical subject, or from simulated
    subjects where that cannot serve. An argument that is left out takes its key in `[questions.shrinkage]`,
    if the study has one.

    Args:
        study: A `Study`, or the path of a study file.
        best: Also find the best times for this many samples of each output from one patient, at most 20.
            Fixed samples stay besides. Default: no search.
        parameters: Those whose individual values the `best` samples are for. Default: all that vary.
        seed: The same seed gives the same numbers. Default: 0.

    Returns:
        The `shrinkage` of each random effect, as a fraction of its variance, and any `best` samples for each
            arm.

    Raises:
        InputError: The study or an option has a fault, no parameter varies, or the work would be too large.
        ComputationError: The model cannot be solved.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> for effect, fraction in ad.shrinkage(study).shrinkage.items():
        ...     print(f"{effect}: {fraction:.0%}")
        iiv_var.CL: 2%
        iiv_var.V: 17%
        iiv_var.KA: 3%
    """
    study = as_study(study)
    question = overridden(study.questions.shrinkage, best=best, parameters=parameters)
    with placing_faults(study):
        if question.best:
            check_size_without_method("shrinkage --best", study)
        return answer_shrinkage(study, question, seed)
