"""`evaluate`."""

from aggdesign.api.options import fim_for
from aggdesign.api.studies import StudyLike, as_study, placing_faults
from aggdesign.assess import evaluate as assess
from aggdesign.assess.evaluate import Precision
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import precision_method
from aggdesign.likelihood.defaults import method_for
from aggdesign.likelihood.method import Integration


def evaluate(
    study: StudyLike,
    method: str | None = None,
    fim: str | None = None,
    *,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Precision:
    """How precise will this design be?

    The standard errors come from the expected Fisher information, with that of any `optimize.prior`. With a
    generator, the model is first fitted to the expected data, and the information is taken there.

    Args:
        study: A `Study`, or the path of a study file.
        method: How the information is worked out: any name under `aggdesign evaluate --help`. Default: "fo",
            and "exact" unless the model is classical, or "quadrature" if it then has a generator.
        fim: "block" takes typical values and variances to share no information, and "full" does not.
            Default: "block", and "full" with a generator or unless the model is classical.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, where a method has any. Default: the method's choice.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        The standard errors on each parameter's natural scale and in percent, their correlations, and the
            information matrix with its log determinant.

    Raises:
        InputError: The study or an option has a fault, or the work would be too large.
        ComputationError: The model cannot be solved, or cannot be fitted to the generator's data.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> precision = ad.evaluate(study)
        >>> print(f"{precision.log_det:.2f}")
        52.45
        >>> precision.to_frame()["rse"].round(1).head(3).to_dict()  # in percent
        {'CL': 4.7, 'V': 2.8, 'KA': 13.9}
    """
    study = as_study(study)
    named = None if method is None else method_for(study.model, method)
    form = fim_for(study, fim)
    integration = Integration(seed, samples, nodes)
    with placing_faults(study):
        estimator = named or precision_method(study)
        check_size("evaluate", study, estimator, integration)
        return assess.evaluate(study, estimator, form, integration, jobs, scheduler)
