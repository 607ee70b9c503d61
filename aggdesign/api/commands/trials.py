"""What `predict`, `sse` and `compare` share."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from aggdesign.api.studies import placing_faults
from aggdesign.assess.performance import Design, Performance
from aggdesign.assess.prediction.predict import predict_outcome
from aggdesign.assess.simulation.outcome import Outcome
from aggdesign.assess.simulation.sse import Plan, Store, simulate_outcome
from aggdesign.assess.sizes.check import check_size
from aggdesign.assess.trials import planned_method, population_of
from aggdesign.assess.truth.reference import Reference
from aggdesign.core.errors import InputError
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.defaults import method_for, usual_estimator
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study

_DEFAULT_METHOD = "fo"


class TrialFitting(NamedTuple):
    """How simulated trials are fitted, and where.

    Attributes:
        method: The estimator.
        integration: The seed, and the estimator's draws.
        jobs: The number of cores, or None for all.
        scheduler: The address of a Dask scheduler, or None for this computer.
    """

    method: Method
    integration: Integration
    jobs: int | None
    scheduler: str | None

    def check_size(self, command: str, study: Study) -> None:
        """Refuse a study that is too large for the command."""
        check_size(command, study, self.method, self.integration)

    def predict(self, study: Study, reference: Reference | None = None, refits: int | None = None) -> Outcome:
        """What fits to the study's trials would find, by formula or from `refits` resampled trials."""
        return predict_outcome(
            study, self.method, self.integration, reference, refits, self.jobs, self.scheduler
        )

    def simulate(
        self, study: Study, plan: Plan, reference: Reference | None = None, store: Store | None = None
    ) -> Outcome:
        """What fits to simulated trials of the study do find. `store` keeps them as they finish."""
        return simulate_outcome(
            study, self.method, self.integration, plan, reference, store, self.jobs, self.scheduler
        )

    def performance(self, command: str, study: Study, design: Design, robust: bool = False) -> Performance:
        """The result of a command that has one design, with one outcome."""
        (outcome,) = design.outcomes().values()
        return Performance(
            command=command,
            method=self.method.name,
            designs=(design,),
            robust=robust,
            study=study,
            seed=self.integration.seed,
            warnings=outcome.warnings,
        )


def estimator_for(study: Study, method: str | None) -> Method:
    """The method that was asked for, or else the one that the study plans, or else the default."""
    if method is not None:
        return method_for(study.model, method)
    with placing_faults(study):
        return planned_method(study) or usual_estimator(population_of(study), _DEFAULT_METHOD)


def shared_estimator(studies: Mapping[str, Study], method: str | None) -> Method:
    """The same for several designs, by their labels. One that plans no method follows the others."""
    planning = {label: study for label, study in studies.items() if study.analysis.method is not None}
    if method is not None or not planning:
        # The design with the most occasions has the most random effects.
        return estimator_for(max(studies.values(), key=_occasions), method)
    planned = {label: estimator_for(study, None) for label, study in planning.items()}
    first, *others = planned.values()
    if any(other is not first for other in others):
        plans = listed([f"{estimator.name} in {label}" for label, estimator in planned.items()])
        fix = f"Choose one for the comparison, as in --method {first.name}"
        raise InputError(f"The designs plan different methods: {plans}", fix, "analysis.method")
    return first


def _occasions(study: Study) -> int:
    return max((arm.schedule.occasions for arm in study.arms), default=1)


def label_of(study: Study, number: int = 1) -> str:
    """What a design is called in results: after its file, or else its title, or else its number."""
    return Path(study.source).stem or study.title or f"design {number}"
