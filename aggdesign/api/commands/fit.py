"""`fit` and `likelihood_ratio_test`."""

from typing import Any, Literal

from aggdesign.api.data import datasets_of
from aggdesign.api.studies import FilePath, StudyLike, as_study, check_out, placing_faults, save
from aggdesign.assess.sizes.check import check_size_of_data
from aggdesign.core.errors import InputError
from aggdesign.estimate import fit as estimation
from aggdesign.estimate.fitted import Fit, likelihood_ratio_test
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Model, Study
from aggdesign.study.datasets import IndividualData

__all__ = ["fit", "likelihood_ratio_test"]


def fit(
    model: StudyLike | Model,
    *data: Any,
    method: str | None = None,
    covariance: Any = None,
    no_estimate: bool = False,
    estimate: bool = True,
    errors: str | None = None,
    starts: int = 1,
    out: FilePath | None = None,
    kappa: Literal["exact", "linearised"] = "exact",
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Fit:
    """What do these data say? Each of `data` is a file, a DataFrame, a simulation or a published model's
    study.

    The method is focei where there are individual data, and else fo. `no_estimate=True`, or `estimate=False`,
    gives the objective at the model's values.
    """
    study, integration = (
        as_study(Study(model) if isinstance(model, Model) else model),
        Integration(seed, samples, nodes, kappa),
    )
    given = [one for entry in data for one in (entry if isinstance(entry, list | tuple) else [entry])]
    if not given:
        raise InputError("There are no data to fit", "Give at least one data set")
    check_out(study, out)
    chosen = method_named(method) if method else None
    datasets = datasets_of(study, given, covariance, seed)
    chosen = chosen or method_named(
        "focei" if any(isinstance(one, IndividualData) for one in datasets) else "fo"
    )
    with placing_faults(study):
        command = "fit" if estimate and not no_estimate else "fit --no-estimate"
        check_size_of_data(command, study, datasets, chosen, integration)
        result = estimation.fit(
            study,
            datasets,
            chosen,
            integration,
            estimate and not no_estimate,
            errors,
            starts,
            jobs,
            scheduler,
        )
    if out is not None:
        save(result.study, out)
    return result
