"""The result of `interim`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aggdesign.assess.wording import counted
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.wording import listed, with_units
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.interim.knowledge import Knowledge
from aggdesign.questions.interim.next_stage import NextStage
from aggdesign.search.optimum import Optimum
from aggdesign.study import Study

_OF_A_DESIGN = (WarningKind.NOT_IDENTIFIABLE, WarningKind.IMPRECISE)
"""In a design's result, these kinds say that the finished trial cannot deliver."""
_MOST_MOVES_NAMED = 3
_NOTABLE_MOVE = 2.0
"""In standard errors."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Interim(Optimum):
    """The result of `interim`: the best design for the subjects still to come.

    Its standard errors are those of all subjects together. `study` has the new design and the values that it
    is for, with the data so far as its `prior` and its `uncertainty`.

    Attributes:
        so_far: The fit of the data so far.
        knowledge: The values that the design is for, with their covariance.
    """

    command: ClassVar[str] = "interim"
    plots: ClassVar[str] = "interim"

    so_far: Fit
    knowledge: Knowledge

    @classmethod
    def of(cls, optimum: Optimum, stage: NextStage, given: Study) -> "Interim":
        """From the search of the next stage, and the study as the user gave it."""
        fit = stage.fits[0]
        of_fit = [_of_fit(warning) for warning in fit.warnings if warning not in optimum.warnings]
        warnings = (*_of_generator(given), *stage.warnings, *of_fit, *optimum.warnings)
        keys: dict[str, Any] = {**vars(optimum), "given": given, "warnings": warnings}
        return cls(**keys, so_far=fit, knowledge=stage.knowledge)

    @property
    def subjects_so_far(self) -> int:
        """How many the data hold."""
        return round(self.so_far.subjects)

    @property
    def subjects_to_come(self) -> int:
        """How many the study's arms have. They are further subjects."""
        return sum(arm.subjects for arm in self.study.arms)

    @property
    def estimator(self) -> Method:
        """The finished trial is taken to be fitted as the data so far were."""
        return method_named(self.so_far.method)

    def size_in_words(self) -> str:
        """The subjects that its standard errors are of."""
        return f"all {self.subjects_so_far + self.subjects_to_come} subjects"

    def _findings(self) -> list[str]:
        """What the data say, who is still to come, and then what `optimize` would say."""
        count = (
            f"The study's arms are taken as the {counted(self.subjects_to_come, 'subject')} still to come, "
            f"which makes {self.subjects_so_far + self.subjects_to_come} in all. Their design completes the "
            "data so far, and may be a poor one by itself."
        )
        return [*self._of_data(), count, *super()._findings()]

    def _of_data(self) -> Iterator[str]:
        fit = self.so_far
        guesses = self._guesses()
        values = self.study.model.values
        errors = self._errors()
        typical = [name for name in errors if name in self.study.model.parameters]
        moves = {name: abs(values[name] - guesses[name]) / errors[name] for name in typical}
        notable = sorted(
            (name for name in typical if moves[name] > _NOTABLE_MOVE), key=lambda name: -moves[name]
        )
        phrases = [
            f"{name} from {guesses[name]:.3g} to {values[name]:.3g}" for name in notable[:_MOST_MOVES_NAMED]
        ]
        if further := notable[_MOST_MOVES_NAMED:]:
            phrases.append(counted(len(further), "other typical value"))
        change = listed(phrases) or "no typical value by more than two standard errors"
        subjects = counted(self.subjects_so_far, "subject")
        yield f"The data so far, of {subjects} fitted by {fit.method}, move {change}."
        if not fit.converged:
            yield "The fit did not converge, so check it before the design is used."
        if weak := [name for name in self.knowledge.weak if name in typical]:
            yield f"The data hardly determine {listed(weak)}, and the design allows for that."

    def _guesses(self) -> Mapping[str, float]:
        return (self.given or self.study).model.values

    def _errors(self) -> dict[str, float]:
        """The SD with which each estimated parameter is drawn."""
        sds = np.sqrt(self.knowledge.covariance.diagonal())
        return dict(zip(self.knowledge.drawn, sds.tolist(), strict=True))

    def fields(self) -> Mapping[str, Any]:
        """The keys of `optimize`, `so_far` with those of `fit`, and the count of each stage's subjects."""
        return {
            **super().fields(),
            "so_far": self.so_far.to_dict(),
            "subjects_so_far": self.subjects_so_far,
            "subjects_to_come": self.subjects_to_come,
            "hardly_determined": self.knowledge.weak,
        }

    def tables(self) -> Sequence[Table]:
        """Those of `optimize`, with the table "so_far" after the schedule."""
        schedule, *others = super().tables()
        return [schedule, self._so_far_table(), *others]

    def _so_far_table(self) -> Table:
        guesses = self._guesses()
        values = self.study.model.values
        errors = self._errors()
        rows = [
            (name, guesses[name], estimate, rse, values[name], errors.get(name))
            for name, estimate, _, rse in self.so_far.uncertainty.rows()
        ]
        columns = ("parameter", "guess", "estimate", "rse", "designed_at", "sd_of_draws")
        note = (
            f"The design is the best on average over {self.study.optimize.draws} draws about designed_at. "
            "rse is the fit's, in percent."
        )
        return with_units(Table("so_far", "The data so far", columns, rows, note), self.study)


def _of_generator(given: Study) -> Iterator[WarningText]:
    if given.generator is not None and given.optimize.uncertainty:
        text = (
            "optimize.uncertainty is of the generator's values, so it plays no part: the fit takes its place."
        )
        yield WarningText(WarningKind.UNUSED_SETTING, text)


def _of_fit(warning: WarningText) -> WarningText:
    kind = WarningKind.STANDARD_ERRORS if warning.kind in _OF_A_DESIGN else warning.kind
    return WarningText(kind, f"The data so far: {warning}", warning.parameters)
