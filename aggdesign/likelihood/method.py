"""What a method is. `fit`, `evaluate`, `optimize`, `predict` and `sse` are written against this alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, NamedTuple, Protocol

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.likelihood.integration_error import DrawError, IntegrationError
from aggdesign.population.population import Population
from aggdesign.study import Arm, Model
from aggdesign.study.datasets import Dataset, IndividualData

Fim = Literal["block", "full"]
MOST_SAMPLES = 2**20


@dataclass(frozen=True)
class Integration:
    """How a method integrates over the random effects."""

    seed: int = 0
    samples: int | None = None
    """Quasi-random draws. None lets their number grow until the Monte Carlo error is small."""
    nodes: int | None = None
    """Quadrature nodes a random effect."""
    kappa: Literal["exact", "linearised"] = "exact"

    def __post_init__(self) -> None:
        for name, least, most in (("seed", 0, 2**63 - 1), ("samples", 16, MOST_SAMPLES), ("nodes", 1, 100)):
            value = getattr(self, name)
            if (value is not None or name == "seed") and not (
                isinstance(value, Integral) and least <= int(value) <= most
            ):
                raise InputError(
                    f"{value} cannot be used", f"Give a whole number from {least} to {most:,}", name
                )
        if self.kappa not in ("exact", "linearised"):
            raise InputError(f"There is no correction '{self.kappa}'", "Choose exact or linearised", "kappa")


class Evaluation(NamedTuple):
    """An objective at one `theta`. Where the model cannot be solved, `ofv` is infinite."""

    ofv: float
    """-2 log-likelihood without the 2π term."""
    gradient: Floats
    curvature: Floats
    """A cheap positive semi-definite stand-in for the Hessian of `ofv`, such as its expected value."""


class Objective(ABC):
    """A method bound to a model and its data."""

    population: Population
    resolution: float = 0.0
    """A fall in `ofv` that is far below its Monte Carlo error, and not worth a long search."""
    slack: float = 0.0
    """A fall in `ofv` that is not worth a single step, as the objective is about to be renewed."""
    ofv_at_start: float = math.inf
    """Set by an `approach` that may lead to another minimum. A search that ends higher is made again."""

    @abstractmethod
    def __call__(self, theta: Floats) -> Evaluation: ...

    @abstractmethod
    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """Each subject's gradient of `ofv`, a row each: of the bound subjects, or of others on their
        schedules.
        """

    @abstractmethod
    def with_data(self, data: Sequence[Dataset]) -> "Objective":
        """The objective for other observations. It is cheap when the schedules are the same objects."""

    def check(self, theta: Floats) -> tuple[str, ...]:
        """Raise an error that names why the objective is not finite at `theta`; else give any warnings."""
        return ()

    def caveats(self, theta: Floats) -> tuple[str, ...]:
        """Those of `check`'s warnings that are about the method's approximation, and change with `theta`."""
        return ()

    def walls(self, theta: Floats) -> Floats | None:
        """More curvature, across nearby steep steps in `ofv`. It guides a search, and is no information."""
        return None

    def is_smooth(self, theta: Floats) -> bool:
        """False where `ofv` has a kink or a step so near that differences do not give its Hessian."""
        return True

    def score_covariance(self, theta: Floats) -> Floats:
        """The covariance of the gradient from study to study: the middle of the sandwich."""
        scores = self.scores(theta)
        return scores.T @ scores

    def draw_error(self, theta: Floats) -> DrawError | None:
        """None where nothing is sampled."""
        return None

    def integration_error(self, theta: Floats) -> IntegrationError | None:
        """What that noise means for a fit that ends at `theta`."""
        noise = self.draw_error(theta)
        return None if noise is None else noise.error(self(theta).curvature)

    def refresh(self, theta: Floats) -> bool:
        """Renew whatever was frozen during a search that ended at `theta`. True asks for another search."""
        return False

    def approach(self, theta: Floats) -> Floats:
        """Where the gradient search starts. A method with its own iteration (SAEM) runs it here."""
        return theta


class Information(NamedTuple):
    """The expected information in one subject of an arm."""

    matrix: Floats
    replicates: Floats | None = None
    """The same from independent scrambles, stacked, where there is Monte Carlo error."""
    samples: int | None = None
    warnings: tuple[str, ...] = ()


class InformationOverTimes(Protocol):
    """One subject's information as a function of the sampling times, with the model solved once."""

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        """`outputs` (samples) index the model's; `times` is (designs, samples). Gives (designs, p, p).

        A design on which the model is not finite gives NaN.
        """


class InformationRequest(NamedTuple):
    """Which expected information is wanted, whatever the design."""

    population: Population
    theta: Floats
    """The values that are taken as true, on their natural scale, (parameters,)."""
    fim: Fim
    """With "block", typical values and variances are taken to share no information."""
    integration: Integration


Cost = Literal[
    "first-order", "sampled-moments", "linearised-draws", "quadrature", "conditional", "importance-sampling"
]
"""The ways in which a method's work grows with a study. `assess.sizes` has a formula for each."""


class Method(ABC):
    """A way to approximate the likelihood. Callers ask it for what they need, and never test its name."""

    name: str
    cost: Cost
    """How its work grows, by which a request that is too large is refused before it starts."""
    interaction: bool = True
    """Whether the residual variance follows the subject's own prediction, and not the typical one."""
    needs_individuals: bool = False
    """Whether it integrates each subject's own likelihood. It then cannot be fitted to expected means and
    covariances, and a large simulated trial stands for the expected data."""
    draws_moments: bool = False
    """Whether it predicts means and covariances from draws or nodes of the random effects."""
    is_first_order: bool = False
    """Whether it solves only the typical subject, so that it draws nothing and costs one solve an arm."""
    refit_stand_in: str | None = None
    """A cheaper method for searches that refit the model at every candidate."""
    information_stand_in: str | None = None
    """The method whose information `information_over_times` gives, where this one's is too costly."""
    objective_options: tuple[str, ...] = ()
    """The fields of Integration that `objective` reads. The user is told of others that were given."""
    information_options: tuple[str, ...] = ()
    """Those that `information` and `information_over_times` read."""

    def data_from(self, model: Model, trial: IndividualData) -> list[Dataset]:
        """A simulated trial as this method's estimator receives it: whole, unless it fits summaries."""
        return [trial]

    @abstractmethod
    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """The objective of all the data sets together."""

    @abstractmethod
    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """The information in one subject of each arm, averaged over any covariate distribution."""

    @abstractmethod
    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float]
    ) -> InformationOverTimes:
        """The information in one subject of the arm, for any sampling times within `span`."""
