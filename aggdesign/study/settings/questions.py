"""The `[questions]` table: the settings of `sample_size`, `power`, `shrinkage`, `windows` and `dropout`.

Each key is also an option of its command, and the option wins.
"""

from typing import Annotated, Literal

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.study.base import Count, Frozen, FrozenDict, Named, Positive, Real
from aggdesign.study.paths import NamedFile

Fraction = Annotated[float, Field(strict=True, gt=0, lt=1)]
Chance = Annotated[float, Field(strict=True, ge=0, lt=1)]
Trials = Annotated[Count, Field(ge=2, le=1_000_000)]


class SampleSizeQuestion(Frozen):
    """How many subjects give a stated precision?"""

    rse: Positive | None = Field(None, description="The target RSE, in percent, of each of `parameters`.")
    parameters: tuple[str, ...] = Field(
        (),
        description="Those that `rse` or `within` is for, or derived quantities. Default: the typical values.",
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
    """How likely is the study to show an effect?"""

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

    def _verify(self) -> None:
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
