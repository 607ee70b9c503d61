"""What `optimize` and `protocol` share."""

from aggdesign.api.options import fim_for
from aggdesign.api.studies import placing_faults
from aggdesign.likelihood.defaults import information_method
from aggdesign.likelihood.method import Integration
from aggdesign.search.criteria.registry import criterion_named, default_criterion
from aggdesign.search.problem import Problem
from aggdesign.study import Study


def problem_for(
    study: Study, method: str | None, fim: str | None, criterion: str | None, integration: Integration
) -> Problem:
    """The search that these options ask for. The criterion defaults to the study's, and then to the usual."""
    default = default_criterion(has_generator=study.generator is not None)
    with placing_faults(study):
        criterion = criterion_named(criterion or study.optimize.criterion or default).name
    return Problem(
        study, information_method(study.model, method).name, fim_for(study, fim), criterion, integration
    )
