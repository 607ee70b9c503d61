"""`evaluate`."""

from aggdesign.api.options import fim_for
from aggdesign.api.studies import StudyLike, as_study, placing_faults
from aggdesign.assess import evaluate as assess
from aggdesign.assess.sizes.check import check_size
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named


def evaluate(
    study: StudyLike,
    method: str = "fo",
    fim: str | None = None,
    *,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> assess.Precision:
    """How precise will this design be?

    With a generator, the model is first fitted to the expected data, and the information is taken there.
    """
    study = as_study(study)
    chosen = method_named(method)
    kind = fim_for(study, fim)
    integration = Integration(seed, samples, nodes)
    with placing_faults(study):
        check_size("evaluate", study, chosen, integration)
        return assess.evaluate(study, chosen, kind, integration, jobs, scheduler)
