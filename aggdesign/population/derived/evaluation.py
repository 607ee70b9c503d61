"""The values of terms for a batch of subjects, whether a model or a generator describes them."""

from abc import ABC, abstractmethod

import numpy as np

from aggdesign.core.arrays import Bools
from aggdesign.population.derived import features
from aggdesign.population.derived.pieces import Curve, Pieces
from aggdesign.population.derived.sloped import Sloped, calculated
from aggdesign.study import limits
from aggdesign.study.language.expressions import Expression
from aggdesign.study.model.derived_terms import (
    Arithmetic,
    CurveFeature,
    ModelValue,
    PopulationValue,
    Setting,
    SubjectMean,
    Term,
)

_LOOK_BACK = 0.01
"""The slope of a curve at a time is taken from this share of the time before it."""


class Evaluation(ABC):
    """Works terms out for some subjects, each term once. NumPy's warnings must be off.

    Args:
        shape: (rows, columns): the subjects, and the derivatives that are wanted.

    Attributes:
        faults: For a term that has no value for some subject, the reason as a clause.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.faults: dict[Term, str] = {}
        self._values: dict[Term, Sloped] = {}
        self._curves: dict[tuple[Expression, Setting], Curve] = {}
        self._pieces: dict[tuple[object, ...], Pieces] = {}

    @abstractmethod
    def model_value(self, term: ModelValue) -> Sloped:
        """Each subject's own."""

    @abstractmethod
    def shared_value(self, term: PopulationValue | SubjectMean) -> Sloped:
        """What belongs to the population that each subject comes from."""

    @abstractmethod
    def curve(self, expression: Expression, setting: Setting) -> Curve:
        """The subjects' curves of an expression of the model's names."""

    def of(self, term: Term) -> Sloped:
        """The term for each subject."""
        if term not in self._values:
            if isinstance(term, Arithmetic):
                inputs = {name: self.of(inner) for name, inner in term.inputs.items()}
                self._values[term] = calculated(term.expression, inputs, self.shape)
            elif isinstance(term, CurveFeature):
                self._values[term] = self.feature(term)
            elif isinstance(term, ModelValue):
                self._values[term] = self.model_value(term)
            else:
                self._values[term] = self.shared_value(term)
        return self._values[term]

    def feature(self, term: CurveFeature) -> Sloped:
        """A function of a curve. Its derivatives are NaN if the curve has a hidden kink."""
        key = term.curve, term.setting
        if key not in self._curves:
            self._curves[key] = self.curve(*key)
        curve = self._curves[key]
        arguments = [self.of(argument) for argument in term.arguments]
        if term.function == "at":
            return self._at(term, curve, arguments[0])
        start, end = arguments[-2:]
        is_valid = np.abs(start.value) <= limits.TIME
        if term.is_endless and is_valid.any():
            end = Sloped.constant(features.horizon(curve, _held(start, is_valid).value), self.shape)
            self._note(term, np.isnan(end.value), "its curve does not fall to 0, so it cannot run to inf")
        else:
            is_valid &= np.abs(end.value) <= limits.TIME
        self._note(term, end.value < start.value, f"the interval of {term.function} ends before it starts")
        is_valid &= end.value >= start.value
        if not is_valid.any():
            return Sloped.constant(np.nan, self.shape)

        pieces = self._pieces_of(curve, _held(start, is_valid), _held(end, is_valid))
        if term.function == "auc":
            found = features.area(pieces)
        elif term.function == "time_above":
            found = features.time_above(pieces, arguments[0], end.value - start.value)
            if term.is_endless:
                never_ends = pieces.values[:, -1, -1] > arguments[0].value
                self._note(term, never_ends, "its curve stays above the level, so it cannot run to inf")
                is_valid &= ~never_ends
        else:
            is_valid &= pieces.is_wide.any(axis=1)
            extreme = features.extreme(pieces, -1.0 if term.function == "cmin" else 1.0)
            found = extreme.time if term.function == "tmax" else extreme.value
        return self._settled(term, found, pieces, is_valid)

    def _at(self, term: CurveFeature, curve: Curve, time: Sloped) -> Sloped:
        is_valid = np.abs(time.value) <= limits.TIME
        if not is_valid.any():
            return Sloped.constant(np.nan, self.shape)
        time = _held(time, is_valid)
        if time.slopes.any() and time.value.all():
            earlier = Sloped.constant(time.value - _LOOK_BACK * np.abs(time.value), self.shape)
            pieces = self._pieces_of(curve, earlier, time)
            return self._settled(term, features.value_at_end(pieces, time), pieces, is_valid)
        sample = curve.sample(time.value[:, None])[:, 0]
        self._note(term, ~np.isfinite(sample[:, 0]), "its curve is not finite at that time")
        slopes = np.where(time.slopes == 0, sample[:, 1:], np.nan)
        return Sloped(np.where(is_valid, sample[:, 0], np.nan), slopes)

    def _pieces_of(self, curve: Curve, start: Sloped, end: Sloped) -> Pieces:
        """The features of one interval share its pieces."""
        key = (curve, *(array.tobytes() for array in (*start, *end)))
        if key not in self._pieces:
            self._pieces[key] = Pieces(curve, start, end)
        return self._pieces[key]

    def _settled(self, term: CurveFeature, found: Sloped, pieces: Pieces, is_valid: Bools) -> Sloped:
        self._note(term, pieces.has_failed, "its curve is not finite throughout the interval")
        value = np.where(is_valid & ~pieces.has_failed, found.value, np.nan)
        return Sloped(value, np.full(self.shape, np.nan) if pieces.has_hidden_kink else found.slopes)

    def _note(self, term: Term, is_faulty: Bools, reason: str) -> None:
        if is_faulty.any():
            self.faults.setdefault(term, reason)


def _held(time: Sloped, is_valid: Bools) -> Sloped:
    """A subject who has no valid time takes another's, so that all can be solved together."""
    return Sloped(np.where(is_valid, time.value, time.value[is_valid.argmax()]), time.slopes)
