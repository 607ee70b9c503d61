"""The `[optimize]` table: what may change in a design, within which limits, and to what end."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from aggdesign.core.errors import InputError, suggestion
from aggdesign.study.base import Count, Flag, Frozen, FrozenDict, Named, NonNegative, Positive
from aggdesign.study.language.parser import parse_expression
from aggdesign.study.ranges import Bound, Pair, Pairs, is_flat, listed, ordered
from aggdesign.study.settings.scenarios import OverScenarios, Scenarios
from aggdesign.study.settings.uncertainty import Estimates, Prior, UncertaintyOrFit

if TYPE_CHECKING:
    from aggdesign.study.study import Study


def _choices(value: Any) -> Any:
    """`[low, high]` alone stands for `{ range = [low, high] }`, and one table for a list of one."""
    if is_flat(value) and len(value) != 2:
        raise InputError(
            "A range has two numbers", f"To choose from a list write {{ allowed = {list(value)} }}"
        )
    return ({"range": value},) if is_flat(value) else listed(value)


Names = Annotated[tuple[str, ...], BeforeValidator(listed, json_schema_input_type=str | tuple[str, ...])]
Priors = Annotated[
    tuple[Prior, ...], BeforeValidator(listed, json_schema_input_type=Prior | tuple[Prior, ...])
]
SampleCount = Annotated[Count, Field(le=100)]


class Choice(Frozen):
    """A quantity that the search chooses, from a range or from a list."""

    range: Pair | None = Field(None, description="Any value from low to high.")
    allowed: tuple[Bound, ...] | None = Field(None, min_length=1, max_length=1000, description="Only these.")
    arms: Annotated[tuple[str | Count, ...], BeforeValidator(listed)] = Field(
        (), description="The arms it applies to, by name or by number from 1. Default: all."
    )
    dose: Count | None = Field(None, description="Which entry of an arm's doses, from 1. Default: each.")
    shared: Flag = Field(False, description="One value for everything it applies to.")

    def _verify(self) -> None:
        if (self.range is None) == (self.allowed is None):
            raise InputError("Give either range = [low, high] or allowed = [...], and not both")

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that may be chosen."""
        values = self.range or self.allowed or ()
        return min(values), max(values)


Choices = Annotated[
    tuple[Choice, ...], BeforeValidator(_choices, json_schema_input_type=Pair | Choice | tuple[Choice, ...])
]


class Budget(Frozen):
    """The most that the study may cost."""

    total: Positive = Field(description="The most that subjects and samples may cost together.")
    per_subject: NonNegative = Field(0.0, description="The cost of one subject, without samples.")
    per_sample: NonNegative | Named[NonNegative] = Field(0.0, description="One cost, or one for each output.")

    def sample_cost(self, output: str) -> float:
        """The cost of one sample of this output. An output that a table of costs leaves out is free."""
        if isinstance(self.per_sample, float | int):
            return self.per_sample
        return self.per_sample.get(output, 0.0)


class Optimize(Frozen):
    """What `optimize` may change, and the criterion it serves.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Optimize(times=[0, 24], min_gap=0.5).times
        ((0.0, 24.0),)
    """

    criterion: str | None = Field(None, description="The criterion's name, as `optimize --help` lists them.")
    parameters: Names = Field((), description="The parameters of interest, for criteria such as Ds and A.")
    derived: Named[str] = Field(FrozenDict(), description="Further quantities of interest, as expressions.")
    uncertainty: UncertaintyOrFit = Field(
        FrozenDict(), description="What ED averages over: a table by parameter, or a fit."
    )
    draws: Count = Field(64, le=1024, description="Parameter sets drawn from the uncertainty.")
    prior: Priors = Field((), description="Study files or results whose information is in hand.")
    scenarios: Scenarios = Field(
        (), description="Other models, values or generators that the design should serve."
    )
    over_scenarios: OverScenarios = Field(
        "mean", description="Maximise the mean log efficiency, or the least."
    )
    confirm: int = Field(
        200, ge=0, le=100_000, strict=True, description="Resampled trials a finalist, for rmse."
    )
    starts: Count | None = Field(
        None, le=1000, description="Starting designs. Default: by the problem's size."
    )

    times: Pairs | None = Field(None, description="[low, high] for every sample, or a pair for each.")
    allowed_times: tuple[Bound, ...] | None = Field(
        None, min_length=1, max_length=10_000, description="Only these times."
    )
    avoid_times: Pairs = Field((), description="No samples between the two times of each pair.")
    avoid_every: Positive | None = Field(None, description="The period with which avoid_times repeat.")
    min_gap: NonNegative = Field(
        0.0, description="Least distance between two samples of one output in an arm."
    )
    same_times: Annotated[tuple[Literal["arms", "outputs"], ...], BeforeValidator(listed)] = Field(
        (), description="Schedules that move together."
    )
    max_arms: Count = Field(1, le=50, description="Split each arm over up to this many schedules.")

    doses: Choices = Field((), description="Dose amounts to choose.")
    durations: Choices = Field((), description="Infusion durations to choose.")
    intervals: Choices = Field((), description="Dosing intervals to choose.")
    covariates: Named[Choices] = Field(FrozenDict(), description="Covariate values to choose.")
    subjects: Choices = Field((), description="Subjects in an arm. Without a budget their total stays.")
    sample_counts: Annotated[tuple[SampleCount, SampleCount], AfterValidator(ordered)] | None = Field(
        None, description="[fewest, most] samples of an output in an arm, chosen within the budget."
    )
    budget: Budget | None = Field(None, description="The most that the study may cost.")

    @property
    def prior_names(self) -> tuple[str, ...]:
        """What results call each entry of `prior`."""
        return tuple(prior.title if isinstance(prior, Estimates) else prior for prior in self.prior)

    def _verify(self) -> None:
        if self.times == ():
            raise InputError("There is no range here", "Write [low, high]", place="times")
        if self.avoid_every and not self.avoid_times:
            raise InputError("There are no avoid_times to repeat", "Add them", place="avoid_every")
        for name, text in self.derived.items():
            try:
                parse_expression(text)
            except InputError as error:
                raise InputError(error.cause, error.fix, f"derived.{name}") from None

    def check(self, study: "Study") -> None:
        """Refuse names that the model does not have.

        Whether the limits suit the arms is asked when a search starts, so that other commands can change
        the arms freely.
        """
        model = study.model
        if self.covariates:
            used = [*model.covariate_names, *(name for arm in study.arms for name in arm.dose_covariates)]
            behind = {name for arm in study.arms for name in arm.joint_covariates.sources(used)}
            _check_names("covariates", self.covariates, "covariate", sorted({*used, *behind}))
        if self.budget and isinstance(self.budget.per_sample, dict):
            _check_names("budget.per_sample", self.budget.per_sample, "output", model.outputs)
        for name in self.derived:
            if name in model.parameters:
                cause = f"'{name}' is already a parameter"
                raise InputError(cause, "Give the derived quantity another name", place="optimize.derived")


def _check_names(key: str, names: Iterable[str], kind: str, known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"The model has no {kind} '{name}'", suggestion(name, known), f"optimize.{key}")
