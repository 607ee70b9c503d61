"""The `[questions]` table: the settings of `sample_size`, `power`, `shrinkage`, `windows` and `dropout`.

Each key is also an option of its command, and the option wins.
"""

import math
from typing import Annotated, Literal

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.study.base import Count, Frozen, FrozenDict, Named, Positive, Real
from aggdesign.study.paths import NamedFile

Fraction = Annotated[float, Field(strict=True, gt=0, lt=1)]
Chance = Annotated[float, Field(strict=True, ge=0, lt=1)]
Trials = Annotated[Count, Field(ge=2, le=1_000_000)]
Limit = Annotated[float, Field(strict=True, allow_inf_nan=True)]


class SampleSizeQuestion(Frozen):
    """How many subjects give a stated precision?"""

    rse: Positive | None = Field(None, description="The target RSE, in percent, of each of `parameters`.")
    parameters: tuple[str, ...] = Field(
        (), description="The parameters or derived quantities of `rse` or `within`. Default: typical values."
    )
    targets: Named[Positive] = Field(
        FrozenDict(), description="Target RSEs by name: { CL = 5, 'iiv_var.CL' = 30 }."
    )
    within: tuple[Real, Real] | None = Field(
        None,
        description="Instead of an RSE: the multiples of the estimate that the 95% interval must lie within, "
        "as in [0.6, 1.4].",
    )
    power: Fraction | None = Field(
        None, description="The chance of that to find the subjects for. Default: 0.8."
    )
    replicates: Trials | None = Field(
        None, description="Also simulate and fit this many trials of the size found for `within`."
    )

    def _verify(self) -> None:
        if self.parameters and self.rse is None and self.within is None:
            fix = "Give rse, in percent, or within"
            raise InputError("These parameters have no target", fix, place="parameters")


class PowerQuestion(Frozen):
    """How likely is the study to show an effect, or equivalence?"""

    null: Named[Real] = Field(
        FrozenDict(),
        description="The parameters or derived quantities tested, with their values if there is no effect.",
    )
    reduced: NamedFile | None = Field(
        None, description="Instead of `null`: the study file of a nested model."
    )
    test: Literal["wald", "lrt"] | None = Field(None, description="Default: wald, and lrt with `reduced`.")
    alpha: Fraction = Field(0.05, description="The significance level.")
    target: Fraction = Field(0.8, description="The power that the sample size is worked out for.")
    sides: Literal[1, 2] = Field(2, description="1 tests only in the direction of the assumed effect.")
    equivalence: Named[tuple[Limit, Limit]] = Field(
        FrozenDict(),
        description="Instead of `null`: the limits that parameters or derived quantities must be shown to "
        "lie within, as in { ratio = [0.8, 1.25] }. One of a pair may be -inf or inf.",
    )
    replicates: Trials | None = Field(
        None, description="Also simulate this many trials as the study is, and as many under each null."
    )

    def _verify(self) -> None:
        if self.equivalence:
            self._verify_equivalence()
        if self.null and self.reduced is not None:
            raise InputError("null and reduced both state the null hypothesis", "Keep one", place="reduced")
        if self.reduced is not None and self.test == "wald":
            raise InputError(
                "A Wald test fits one model only",
                "Use the lrt test, or name parameters in null",
                place="test",
            )
        if self.target <= self.alpha:
            raise InputError(
                f"A power of {self.target:g} is no more than the significance level, {self.alpha:g}",
                "Give a target such as 0.8",
                place="target",
            )

    def _verify_equivalence(self) -> None:
        if self.null or self.reduced is not None:
            cause = f"equivalence and {'null' if self.null else 'reduced'} both state the null hypothesis"
            raise InputError(cause, "Keep one, and run the command again for the other", "equivalence")
        if self.test == "lrt":
            cause = "equivalence is shown by one-sided Wald tests, and not by the lrt test"
            raise InputError(cause, "Leave out test", "test")
        if self.sides == 1:
            raise sides_with_equivalence()
        for name, (low, high) in self.equivalence.items():
            place = f"equivalence.{name}"
            if not low < high:
                cause = f"The low limit, {low:g}, is not below the high one, {high:g}"
                raise InputError(cause, "Give the low one first, as in 0.8, 1.25", place)
            if math.isinf(low) and math.isinf(high):
                raise InputError("Both limits are infinite, so there is nothing to test", "Give one", place)


def sides_with_equivalence() -> InputError:
    """The fault of a number of sides for a test that always has one at each limit."""
    cause = "There is no choice of sides with equivalence, which has a one-sided test at each limit"
    return InputError(cause, "Leave it out. For one side alone, make the other limit -inf or inf", "sides")


class ShrinkageQuestion(Frozen):
    """How well will one patient's own parameters be known?"""

    best: Annotated[Count, Field(le=20)] | None = Field(
        None, description="Also find the best times for this many samples of each output from one patient."
    )
    parameters: tuple[str, ...] = Field((), description="Those that `best` is for. Default: all that vary.")

    def _verify(self) -> None:
        if self.parameters and self.best is None:
            raise InputError(
                "parameters chooses what the best samples are for",
                "Give best, the number of samples",
                place="parameters",
            )


class WindowsQuestion(Frozen):
    """How far may samples stray from their times?"""

    efficiency: Fraction | None = Field(None, description="The D-efficiency to keep. Default: 0.95.")
    within: Positive | None = Field(None, description="Instead: judge windows of each time ± this much.")

    def _verify(self) -> None:
        if self.efficiency is not None and self.within is not None:
            raise InputError("efficiency and within both set the windows", "Keep one", place="within")


class DropoutQuestion(Frozen):
    """What do missed samples and subjects who leave cost?"""

    missed: Chance = Field(0.0, description="The chance that any one visit is missed.")
    dropout: Chance = Field(0.0, description="The fraction of subjects who have left by the last sample.")


class Questions(Frozen):
    """Settings for the commands that answer further questions about a design."""

    sample_size: SampleSizeQuestion = Field(default_factory=SampleSizeQuestion)
    power: PowerQuestion = Field(default_factory=PowerQuestion)
    shrinkage: ShrinkageQuestion = Field(default_factory=ShrinkageQuestion)
    windows: WindowsQuestion = Field(default_factory=WindowsQuestion)
    dropout: DropoutQuestion = Field(default_factory=DropoutQuestion)
