"""Terms for the subjects of a source that gives its outputs at any times, and nothing else."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.effort import population_normals
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import MOST_FAILED, curves_at
from aggdesign.generators.truth.rewriting import NotGiven
from aggdesign.population.derived.curves import distinct_schedules
from aggdesign.population.derived.evaluation import Evaluation
from aggdesign.population.derived.knots import given_knots
from aggdesign.population.derived.people import Dosing, People
from aggdesign.population.derived.pieces import COARSE, FINE, Accuracy, Curve, Knots
from aggdesign.population.derived.sloped import Sloped
from aggdesign.study import Arm
from aggdesign.study.language.evaluation import tree_value
from aggdesign.study.language.expressions import Expression, Number
from aggdesign.study.language.parser import names_in
from aggdesign.study.model.derived_terms import (
    Arithmetic,
    CurveFeature,
    ModelValue,
    PopulationValue,
    Setting,
    SubjectMean,
    Term,
)

_OF_TYPICAL = FINE._replace(panel=1e-6, most_added=200)
_OF_MANY = COARSE._replace(panel=1e-3, most_added=24)
"""Each round of refinement simulates every subject anew. An area is far more exact than its panels."""
_SUBJECTS = 1024
_TERMINAL_SHARE = 0.2
"""The last part of an export, whose rate of fall is carried on to give an area to inf."""
_MOST_EXTRAPOLATED = 0.2
"""Of the median subject's area, as is usual in non-compartmental analysis."""
_SPENT = 1e-4
"""A curve is spent if holding its last value for as long again would add less than this share to its area."""


class SourceEvaluation(Evaluation):
    """A row for each of some subjects of a source. No derivatives are taken.

    Args:
        source: Gives the curves.
        people: The typical person, or one for each row.
        normals: The source's own numbers for each row, (rows, dimension).
        independent: The model's name of the time.
        seed: Of the subjects of a mean.

    Attributes:
        extrapolated: For each area that runs past the end of an export, the median share that lies there.
    """

    def __init__(self, source: Source, people: People, normals: Floats, independent: str, seed: int) -> None:
        super().__init__((len(normals), 0))
        self.source = source
        self.people = people
        self.normals = normals
        self.independent = independent
        self.seed = seed
        self.extrapolated: dict[Term, float] = {}
        self.parent: SourceEvaluation = self
        self._population: SourceEvaluation | None = None

    @classmethod
    def typical(cls, source: Source, arms: Sequence[Arm], independent: str, seed: int) -> "SourceEvaluation":
        """One subject with no random effects, or else all of an export, whose medians then count."""
        people = People(arms)
        normals = np.zeros((1, source.dimension))
        if source.size is not None:
            normals = population_normals(source, people.arms[0], source.size, seed)[:, : source.dimension]
        return cls(source, people, normals, independent, seed)

    def model_value(self, term: ModelValue) -> Sloped:
        """It uses covariates alone."""
        return Sloped.constant(tree_value(term.expression, self.people.covariates(term.setting)), self.shape)

    def curve(self, expression: Expression, setting: Setting) -> Curve:
        """An expression of the source's outputs, the time and covariates."""
        return _SourceCurve(self, expression, setting, _OF_TYPICAL if self.parent is self else _OF_MANY)

    def feature(self, term: CurveFeature) -> Sloped:
        """For the typical subject it is the median over the rows."""
        is_cut_short = term.function == "auc" and term.is_endless and self.source.last < math.inf
        found = self._extrapolated_area(term) if is_cut_short else super().feature(term)
        return Sloped.constant(float(np.median(found.value)), self.shape) if self.parent is self else found

    def _extrapolated_area(self, term: CurveFeature) -> Sloped:
        """The area to the end of the export, and then under each subject's terminal exponential."""
        last = self.source.last
        start = term.arguments[0]
        curve = self.curve(term.curve, term.setting)
        undisturbed_from = max(np.nanmax(curve.knots().times), self.of(start).value.max())
        if not undisturbed_from < last:
            raise NotGiven(f"Its curves end at {last:g}, before their final fall begins")
        area = super().feature(replace(term, arguments=(start, Arithmetic(Number(last), {})))).value
        span = _TERMINAL_SHARE * (last - undisturbed_from)
        earlier, final = curve.sample(np.tile([last - span, last], (len(area), 1)))[..., 0].T
        rates = np.log(earlier / final) / span
        is_spent = np.abs(final) * last <= _SPENT * np.abs(area)
        tails = np.where(rates > 0, final / rates, np.where(is_spent, 0.0, np.inf))
        share = float(np.median(np.where(tails == 0, 0.0, 1 / (1 + area / tails))))
        if share > _MOST_EXTRAPOLATED:
            raise NotGiven(
                f"Its curves end at {last:g}, with over {_MOST_EXTRAPOLATED:.0%} of the area to come"
            )
        self.parent.extrapolated[term] = share
        return Sloped.constant(area + tails, self.shape)

    def shared_value(self, term: PopulationValue | SubjectMean) -> Sloped:
        """A mean over quasi-random subjects, or over all of an export."""
        assert isinstance(term, SubjectMean)
        if self.parent is not self:
            return Sloped.constant(self.parent.of(term).value[0], self.shape)
        if self._population is None:
            arms = self.people.arms
            widest = max(arms, key=lambda arm: arm.joint_covariates.dimension)
            normals = population_normals(self.source, widest, _SUBJECTS, self.seed)
            own, scores = np.hsplit(normals, [self.source.dimension])
            self._population = SourceEvaluation(
                self.source, People(arms, scores), own, self.independent, self.seed
            )
            self._population.parent = self
        values = self._population.of(term.term).value
        self.faults |= self._population.faults
        has_value = np.isfinite(values)
        mean = values[has_value].mean() if has_value.mean() >= 1 - MOST_FAILED else np.nan
        return Sloped.constant(mean, self.shape)


class _SourceCurve(Curve):
    """A source's knots are those of the design. Any lag of its own is found by refinement."""

    def __init__(
        self, evaluation: SourceEvaluation, expression: Expression, setting: Setting, accuracy: Accuracy
    ) -> None:
        self.source = evaluation.source
        self.independent = evaluation.independent
        self.expression = expression
        self.accuracy = accuracy
        people = evaluation.people
        rows = len(evaluation.normals)
        self.arm = people.arm(setting)
        joint = self.arm.joint_covariates
        covariates = people.covariates(setting)
        names = list(dict.fromkeys(names_in(expression)))
        if changing := [name for name in names if name in joint.changing]:
            raise NotGiven(f"Its curves cannot be combined with '{changing[0]}', which changes over time")
        self.outputs = [name for name in names if name in self.source.outputs]
        self.covariates = {
            name: np.reshape(covariates[name], (-1, 1)) for name in names if name in covariates
        }
        self.normals = evaluation.normals
        if people.scores is None:
            self.arm = self.arm.for_subject({name: float(covariates[name]) for name in joint.drawn})
        else:
            self.normals = np.hstack([self.normals, people.scores])
        arms, kinds = people.dosing(setting, ())
        self._knots = given_knots(Dosing(arms, np.broadcast_to(kinds, rows)))

    def knots(self) -> Knots:
        """Doses, the ends of infusions, and changes of covariates."""
        return self._knots

    def sample(self, times: Floats) -> Floats:
        """Subjects who have the same times are simulated together."""
        curves = np.empty((len(times), len(self.outputs), times.shape[1]))
        firsts, group_of = distinct_schedules(np.zeros(len(times), np.int64), times)
        outputs = [output for output in self.outputs for _ in times[0]]
        for group, first in enumerate(firsts.tolist() if outputs else ()):
            rows = np.flatnonzero(group_of == group)
            repeated = times[first].tolist() * len(self.outputs)
            found = curves_at(self.source, self.arm, self.normals[rows], outputs, repeated)
            curves[rows] = found.reshape(len(rows), len(self.outputs), -1)
        values = dict(zip(self.outputs, curves.swapaxes(0, 1), strict=True))
        combined = tree_value(self.expression, {**self.covariates, self.independent: times, **values})
        return np.broadcast_to(combined, times.shape)[..., None].copy()
