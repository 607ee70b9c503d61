"""The covariates and doses of the subjects whom a derived quantity is about."""

from collections.abc import Container, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.study import Arm
from aggdesign.study.base import FrozenDict
from aggdesign.study.design.covariates.joint import START
from aggdesign.study.design.schedule import Schedule
from aggdesign.study.model.derived_terms import Setting

_MOST_NUMBERS = 2**16
"""Subjects times doses in one batch, which bounds its memory."""
_MOST_ROWS = 4096


class Dosing(NamedTuple):
    """The arm of each kind of person, and the kind of each person or subject."""

    arms: Sequence[Arm]
    kinds: Ints


class People:
    """The people of each arm: one typical person, or a sample of them.

    Args:
        arms: The study's. With none, there is one with no doses and no covariates.
        scores: Standard normal numbers (people, dimension) that draw the covariates. Every arm reads the
            same row for one person. None stands for the typical person.
        rename: The equations' name for a state or a covariate of the arms, where they are a generator's.
    """

    def __init__(
        self, arms: Sequence[Arm], scores: Floats | None = None, rename: Mapping[str, str] = FrozenDict()
    ) -> None:
        self.rename = rename
        self._samples: dict[int, Self] = {}
        self.arms = tuple(arms) or (_empty_arm(),)
        self.scores = scores
        self._arms: dict[Setting, Arm] = {}
        self._drawn: dict[Setting, dict[str, Floats]] = {}
        self._dosings: dict[tuple[Setting, tuple[str, ...]], Dosing] = {}

    @property
    def count(self) -> int:
        """How many there are."""
        return 1 if self.scores is None else len(self.scores)

    @property
    def batch_size(self) -> int:
        """How many subjects' curves can be held at once."""
        doses = max(arm.dose_count for arm in self.arms)
        return min(max(_MOST_NUMBERS // (doses + 16), 4), _MOST_ROWS)

    def sample(self, scores: Floats) -> Self:
        """A sample from the same arms. One of each size is kept, as making doses costs more than solving."""
        if len(scores) not in self._samples:
            self._samples[len(scores)] = type(self)(self.arms, scores, self.rename)
        return self._samples[len(scores)]

    def schedule(self, plain: Schedule) -> Schedule:
        """One of an arm's schedules as the equations take it."""
        return plain

    def arm(self, setting: Setting) -> Arm:
        """The arm with the setting's covariates, which the other covariates and the doses follow."""
        if not setting.covariates:
            return self.arms[setting.arm]
        if setting not in self._arms:
            self._arms[setting] = self.arms[setting.arm].for_subject(dict(setting.covariates))
        return self._arms[setting]

    def drawn(self, setting: Setting) -> dict[str, Floats]:
        """Each person's drawn covariates. The typical person has none."""
        if self.scores is None:
            return {}
        if setting not in self._drawn:
            joint = self.arm(setting).joint_covariates
            self._drawn[setting] = joint.draw(self.scores[:, : joint.dimension]) if joint.dimension else {}
        return self._drawn[setting]

    def covariates(self, setting: Setting, time: float = START) -> dict[str, Any]:
        """Every covariate at this time, as one number or as one for each person."""
        values = self.arm(setting).joint_covariates.values(self.drawn(setting), time)
        return {self.rename.get(name, name): value for name, value in values.items()}

    def dosing(self, setting: Setting, names: Container[str]) -> Dosing:
        """Each person's events, for equations that read these `names`.

        People of one kind get the same doses. If covariates or occasions change, they share those too.
        """
        arm = self.arm(setting)
        drawn = self.drawn(setting)
        joint = arm.joint_covariates
        in_changes = self._varying(setting, names) if arm.regimen.changes else ()
        needed = joint.sources([*in_changes, *arm.dose_covariates])
        used = tuple(name for name in drawn if name in needed)
        if not used:
            return Dosing([arm], np.zeros(self.count, np.int64))
        if (setting, used) not in self._dosings:
            traits = [drawn[name] for name in used]
            if not arm.regimen.changes:
                values = joint.values(drawn)
                traits = [number for dose in arm.doses for number in dose.numbers_for(values).values()]
            table = np.column_stack([np.broadcast_to(trait, self.count) for trait in traits])
            _, firsts, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
            arms = [arm.for_subject({name: float(drawn[name][row]) for name in used}) for row in firsts]
            self._dosings[setting, used] = Dosing(arms, kinds.ravel())
        return self._dosings[setting, used]

    def own_covariates(self, setting: Setting, names: Container[str]) -> dict[str, list[float]]:
        """Those of the equations' `names` that differ between people, with each person's first value."""
        values = self.covariates(setting)
        own_names = [self.rename.get(name, name) for name in self._varying(setting, names)]
        return {name: np.broadcast_to(values[name], self.count).tolist() for name in own_names}

    def _varying(self, setting: Setting, names: Container[str]) -> list[str]:
        varying = () if self.scores is None else self.arm(setting).joint_covariates.varying
        return [name for name in varying if self.rename.get(name, name) in names]


@cache
def _empty_arm() -> Arm:
    return Arm(subjects=1, samples={"none": [0.0]}).with_samples(FrozenDict())
