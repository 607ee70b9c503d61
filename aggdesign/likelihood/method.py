"""What a method is. `fit`, `evaluate`, `optimize`, `predict` and `sse` are written against this alone.

A `Method` answers two questions. Given data, it makes an `Objective`, whose minimum is the estimate. Given a
design, it gives the expected `Information`, whose inverse is the covariance of that estimate.

Two conventions hold throughout:

- `theta` is the vector of estimated population parameters, (parameters,), in the order of `Population.names`.
  It is on the natural scale, with variances and not SDs. Derivatives and information are in `theta`.
- `ofv`, the objective function value, is -2 log-likelihood without the 2π term. So its expected Hessian is
  twice the information, and the covariance of its gradient is four times the information.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Literal, NamedTuple, Protocol

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.integration_error import DrawError, IntegrationError, NodeError
from aggdesign.population.population import Population
from aggdesign.study import Arm, Model, Output
from aggdesign.study.datasets import Dataset, IndividualData

Fim = Literal["block", "full"]
"""The form of a Fisher information matrix. With "block", typical values and variances share none."""

Cost = Literal[
    "first-order",
    "sampled-moments",
    "linearised-draws",
    "quadrature",
    "conditional",
    "importance-sampling",
    "adaptive-quadrature",
]
"""The ways in which a method's work grows with a study. `assess.sizes` has a formula for each."""

Effort = Literal["report", "drawn", "search", "rough"]
"""What an information is for: to be reported, to polish a design, or to explore designs."""

Stretches = Sequence[tuple[float, float]] | None
"""Closed intervals of time, each perhaps a single moment. None stands for a whole span."""

MOST_SAMPLES = 2**20
_LEAST_SAMPLES = 16
_MOST_NODES = 100
_LARGEST_SEED = 2**63 - 1


@dataclass(frozen=True)
class Integration:
    """How a method integrates over the random effects. Each method reads only the fields that it lists.

    Attributes:
        seed: Fixes every draw, so that a result can be repeated.
        samples: The number of quasi-random draws. None leaves it to the method, which may let it grow until
            the Monte Carlo error is small.
        nodes: The number of quadrature nodes for each random effect. None leaves it to the method.
        kappa: How reweighted draws follow a typical value that has no random effect: by solving the typical
            subject anew ("exact"), or by extrapolating it ("linearised").
        effort: No user's option. Below "report", the exact information of a model that is not classical
            has no error estimate and no warnings. It is smooth in the design at "search" and "rough", which
            approximate it where outcomes are too many. "drawn" takes common random numbers there.
    """

    seed: int = 0
    samples: int | None = None
    nodes: int | None = None
    kappa: Literal["exact", "linearised"] = "exact"
    effort: Effort = field(default="report", repr=False)

    def __post_init__(self) -> None:
        _check_whole_number("seed", self.seed, 0, _LARGEST_SEED)
        if self.samples is not None:
            _check_whole_number("samples", self.samples, _LEAST_SAMPLES, MOST_SAMPLES)
        if self.nodes is not None:
            _check_whole_number("nodes", self.nodes, 1, _MOST_NODES)
        if self.kappa not in ("exact", "linearised"):
            raise InputError(f"There is no correction '{self.kappa}'", "Choose exact or linearised", "kappa")


def _check_whole_number(name: str, value: object, least: int, most: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{value} cannot be used", f"Give a whole number from {least} to {most:,}", name)


class Evaluation(NamedTuple):
    """An objective at one `theta`.

    Attributes:
        ofv: -2 log-likelihood without the 2π term. It is infinite where the model cannot be solved, and the
            derivatives then mean nothing.
        gradient: Of `ofv`, (parameters,).
        curvature: A cheap positive semi-definite stand-in for the Hessian of `ofv`, such as its expected
            value, (parameters, parameters).
    """

    ofv: float
    gradient: Floats
    curvature: Floats

    def plus(self, other: "Evaluation") -> "Evaluation":
        """The evaluation of the sum of two objectives."""
        return Evaluation(
            ofv=self.ofv + other.ofv,
            gradient=self.gradient + other.gradient,
            curvature=self.curvature + other.curvature,
        )


class Objective(ABC):
    """A method bound to a model and its data: the function of `theta` that a fit minimises.

    A subclass must give `__call__`, `scores` and `with_data`. The defaults of the rest suit an objective that
    is smooth and draws nothing. A fit uses them in this order:

    1. `check`, to refuse a start that cannot work.
    2. `approach`, for the point where the gradient search begins.
    3. `__call__` and `walls`, at every step of the search.
    4. `refresh`, when the search ends. While it gives True, the fit returns to step 3.
    5. `caveats`, `is_smooth`, `score_covariance` and `integration_error`, to describe the estimates.

    An objective may keep state between calls, such as each subject's conditional modes. A search that must
    leave that state alone takes a `copy.copy`.

    A new member must also be combined in `joint.JointObjective`.

    Attributes:
        population: The model's parameters, which give `theta` its meaning.
        resolution: A fall in `ofv` that is far below its Monte Carlo error, and not worth a long search.
        slack: A fall in `ofv` that is not worth a single step, as the objective is about to be renewed.
        ofv_at_start: The `ofv` at the point that was given to `approach`. It is set only where the search
            may be led to another minimum, and a search that ends higher is then made again from the start.
        is_composite: Whether it adds up terms that are correlated, as the model says. Only the sandwich is
            then right, and it is taken with the expected Hessian.
    """

    population: Population
    resolution: float = 0.0
    slack: float = 0.0
    ofv_at_start: float = math.inf
    is_composite: bool = False

    @abstractmethod
    def __call__(self, theta: Floats) -> Evaluation:
        """`ofv` with its derivatives. Where the model fails, `ofv` is infinite and nothing is raised."""

    @abstractmethod
    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """Each subject's gradient of `ofv`, (subjects, parameters).

        Args:
            theta: Where the gradients are taken.
            subjects: Subjects to take in the place of the bound ones, of which summaries have none.
        """

    @abstractmethod
    def with_data(self, data: Sequence[Dataset]) -> "Objective":
        """The objective for other observations. It is cheap when the schedules are the same objects."""

    def check(self, theta: Floats) -> Warnings:
        """Raise an error that names why the objective is not finite at `theta`; else give any warnings."""
        return ()

    def approach(self, theta: Floats) -> Floats:
        """Where the gradient search starts, for a fit that starts at `theta`.

        A method with its own iteration (SAEM) runs it here. Any other gives back the very same array.
        """
        return theta

    def walls(self, theta: Floats) -> Floats | None:
        """More curvature, (parameters, parameters), across nearby steep steps in `ofv`; None without any.

        It guides a search, and is no information.
        """
        return None

    def may_be_separated(self) -> bool:
        """False where the data show that no fitted chance or mean is drawn to 0 or 1."""
        return True

    def refresh(self, theta: Floats) -> bool:
        """Renew whatever was frozen during a search that ended at `theta`. True asks for another search."""
        return False

    def caveats(self, theta: Floats) -> Warnings:
        """Those of `check`'s warnings that are about the method's approximation, and change with `theta`."""
        return ()

    def is_smooth(self, theta: Floats) -> bool:
        """False where `ofv` has a kink or a step so near that differences do not give its Hessian."""
        return True

    def score_covariance(self, theta: Floats) -> Floats:
        """The covariance of the gradient of `ofv` from study to study, (parameters, parameters).

        It is the middle of the sandwich estimator.
        """
        scores = self.scores(theta)
        return scores.T @ scores

    def draw_error(self, theta: Floats) -> DrawError | None:
        """The Monte Carlo error of `ofv` and its gradient. None where nothing is drawn."""
        return None

    def node_error(self, theta: Floats) -> NodeError | None:
        """How far endless quadrature nodes would move a fit that ends at `theta`. None without nodes."""
        return None

    def integration_error(self, theta: Floats) -> IntegrationError | None:
        """What `draw_error` means for the estimates of a fit that ends at `theta`."""
        draw_error = self.draw_error(theta)
        if draw_error is None:
            return None
        return draw_error.of_fit(self(theta).curvature)


class InformationRequest(NamedTuple):
    """Which expected information is wanted, whatever the design.

    Attributes:
        population: The model's parameters.
        theta: The values that are taken as true.
        fim: The form of the matrix.
        integration: How to integrate over the random effects.
    """

    population: Population
    theta: Floats
    fim: Fim
    integration: Integration

    def in_form(self, matrices: Floats) -> Floats:
        """Full matrices (..., parameters, parameters), put in place into the form that is wanted."""
        if self.fim == "block":
            typical = self.population.typical
            matrices[..., :typical, typical:] = 0.0
            matrices[..., typical:, :typical] = 0.0
        return matrices


class Information(NamedTuple):
    """The expected Fisher information in one subject of an arm.

    Attributes:
        matrix: (parameters, parameters). Summed over a study's subjects and inverted, it is the covariance
            of the estimates.
        replicates: The same from each independent set of draws, (scrambles, parameters, parameters). None
            where there is no Monte Carlo error.
        samples: The number of draws in all those sets together.
        warnings: About this arm's samples, or about how the model was solved for them.
        rule_error: How far the matrix moved when its rule of nodes was last refined. None without one.
    """

    matrix: Floats
    replicates: Floats | None = None
    samples: int | None = None
    warnings: Warnings = ()
    rule_error: Floats | None = None


class InformationOverTimes(Protocol):
    """One subject's information as a function of the sampling times, with the model solved once.

    Attributes:
        strata: The groups of subjects that each design's information is averaged over. Its cost grows with
            them. They may be fewer than those of `Method.information`.
    """

    strata: int

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        """The information of many candidate designs at once.

        Args:
            outputs: The output of each sample, as an index into `Population.outputs`, (samples,).
            times: Each design's sampling times, (designs, samples).

        Returns:
            (designs, parameters, parameters). A design on which the model is not finite gives NaN.
        """


class Method(ABC):
    """A way to approximate the likelihood. Callers ask it for what they need, and never test its name.

    To add one, write a subclass in a file of `methods/` and name an instance in `registry.METHODS`.
    `methods/first_order.py` is a short example.

    Attributes:
        name: What the user calls it.
        cost: How its work grows, by which a request that is too large is refused before it starts.
        interaction: Whether the residual variance follows the subject's own prediction, and not the typical
            one.
        needs_individuals: Whether it integrates each subject's own likelihood. It then cannot be fitted to
            expected means and covariances, and a large simulated trial stands for the expected data.
        draws_moments: Whether it predicts means and covariances from draws or nodes of the random effects.
        is_first_order: Whether it solves only the typical subject, so that it draws nothing and costs one
            solve an arm.
        refit_stand_in: The name of a cheaper method, for searches that refit the model at every candidate.
        information_stand_in: What `stand_in_for` gives for a classical model.
        objective_options: The fields of `Integration` that `objective` reads. The user is told of others
            that were given.
        information_options: Those that `information` and `information_over_times` read.
    """

    name: str
    cost: Cost
    interaction: bool = True
    needs_individuals: bool = False
    draws_moments: bool = False
    is_first_order: bool = False
    refit_stand_in: str | None = None
    information_stand_in: str | None = None
    objective_options: tuple[str, ...] = ()
    information_options: tuple[str, ...] = ()

    def serves(self, output: Output) -> bool:
        """Whether it can take this output. Unless a method says otherwise, it takes continuous ones."""
        return output.form.is_continuous

    def check(self, model: Model) -> None:
        """Refuse, by name, a model with an output that it does not serve."""
        for name, output in model.outputs.items():
            if not self.serves(output):
                cause = f"{self.name} cannot take the {output.distribution} distribution of {name}"
                if output.sd is not None:
                    cause += " with its sd"
                fix = "Use exact for the information, and quadrature or saem for a fit"
                raise InputError(cause, fix, "method")

    def stand_in_for(self, model: Model) -> str | None:
        """The name of the method whose information `information_over_times` gives, if not its own."""
        return self.information_stand_in if model.is_classical else None

    def seconds_a_schedule(self, request: InformationRequest, arm: Arm) -> float:
        """Roughly what one more schedule like the arm's costs `information_over_times`, by its sizes."""
        return 0.0

    def is_approximate(self, request: InformationRequest, arm: Arm) -> bool:
        """Whether the request's effort gives only an approximation to the information that is reported."""
        return False

    def data_from(self, model: Model, trial: IndividualData) -> list[Dataset]:
        """A simulated trial as this method's estimator receives it: whole, unless it fits summaries."""
        return [trial]

    @abstractmethod
    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """The objective of all the data sets together.

        Args:
            population: The model's parameters, with their starting values.
            data: Individual data, summaries, or both.
            integration: How to integrate over the random effects.

        Raises:
            InputError: If the method cannot fit data of this kind.
        """

    @abstractmethod
    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """The information in one subject of each arm, averaged over any covariate distribution."""

    @abstractmethod
    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float], stretches: Stretches = None
    ) -> InformationOverTimes:
        """The information in one subject of the arm, as the function that a search for times maximises.

        Args:
            request: Which information.
            arm: Gives the doses, covariates and collections. A collection is asked for by the time of its
                end. The arm's other sampling times play no part.
            span: The earliest and the latest time that will be asked for.
            stretches: The only parts of the span that will be asked for, if not all.
        """
