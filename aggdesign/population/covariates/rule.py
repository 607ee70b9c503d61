"""Which subjects stand for an arm's population, and with what shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.population.covariates.cloud import Cloud, cloud_of
from aggdesign.population.covariates.features import (
    Effects,
    GeneratorEffects,
    features_of,
    has_values,
    past_zero,
)
from aggdesign.population.covariates.hermite import hermite_pair, is_plain
from aggdesign.population.covariates.reduction import Reducer
from aggdesign.population.covariates.terms import terms_of
from aggdesign.study import Arm, Generator, Model
from aggdesign.study.design.covariates.forms import Correlation, Covariate
from aggdesign.study.design.covariates.joint import JointCovariates
from aggdesign.study.design.covariates.population_file import PopulationFile

_NEGLIGIBLE_TAIL = 0.002
"""The share of a distribution's subjects for whom the model may have no value, such as a weight below 0."""
_NEGLIGIBLE_ERROR = 0.004
"""With no more, Gauss-Hermite's rule needs no check on the design."""

DOUBTFUL_ERROR = 0.03
"""With a larger `Reduction.error`, a standard error may be off by 1%."""


class Detail(NamedTuple):
    """How closely a population is followed.

    Attributes:
        exact_up_to: A population with no more distinct subjects is taken whole.
        tolerance: Otherwise it is reduced until `Reduction.error` is below this.
        most: Or until it has this many subjects. A model with many covariate effects may get more.
        length: The difference in a logarithm, such as that of a clearance, over which the information is
            taken to be smooth.
        sharpness: Its place among the rules that check each other, from 0.
    """

    exact_up_to: int
    tolerance: float
    most: int
    length: float = 0.7
    sharpness: int = 0


FINE = Detail(exact_up_to=200, tolerance=2e-4, most=240)
"""For work that solves one subject a stratum."""
SHARPER = (
    Detail(200, tolerance=1e-3, most=160, length=0.35, sharpness=1),
    Detail(200, tolerance=1e-3, most=320, length=0.18, sharpness=2),
)
"""To check `FINE`, and to replace it where the information is sharp, as it is in a very late sample."""
USUAL = Detail(exact_up_to=48, tolerance=2e-4, most=96)
"""For work that solves many."""
COARSE = Detail(exact_up_to=16, tolerance=3e-3, most=40)
"""For comparing the candidates of a search."""


@dataclass(frozen=True, eq=False)
class Rule:
    """The strata of an arm.

    Attributes:
        shares: Of the arm's subjects.
        subjects: Each stratum's values of the covariates that it holds at numbers.
        error: As `Reduction.error`. It is 0 for a rule that needs no check on the design.
    """

    shares: tuple[float, ...]
    subjects: tuple[Mapping[str, float], ...]
    error: float = 0.0

    @classmethod
    def of(cls, drawn: Mapping[str, Floats], shares: Floats, error: float = 0.0) -> "Rule":
        """From an array for each covariate."""
        rows = np.column_stack(list(drawn.values())).tolist()
        return cls(tuple(shares.tolist()), tuple(dict(zip(drawn, row, strict=True)) for row in rows), error)


def subjects_of(
    model: Model, arm: Arm, names: tuple[str, ...], generator: Generator | None = None
) -> "Subjects":
    """The population in these drawn covariates. Arms that differ only in their samples share it."""
    terms = terms_of(model.system, tuple(model.outputs), frozenset(arm.joint_covariates.varying))
    parameters = {name: item for name, item in model.parameters.items() if name in terms.names}
    effects = Effects(
        terms,
        # A mere factor moves every subject alike, so one rule serves all its values.
        parameters=tuple(
            (name, 1.0 if name in terms.factors else item.value) for name, item in parameters.items()
        ),
        estimated=tuple(name for name, item in parameters.items() if "value" not in item.fixed or item.iiv),
        doses=tuple(dose for dose in arm.doses if dose.uses),
        generator=_effects_in(generator, arm.joint_covariates) if generator else None,
        has_chances=not model.is_classical,
    )
    return _subjects(effects, names, arm.covariates, arm.correlations, arm.occasions, arm.population)


def _effects_in(generator: Generator, joint: JointCovariates) -> GeneratorEffects | None:
    model = generator.model
    if model is None:
        return None
    ours = {generator.rename.get(name, name): name for name in joint.order}
    varying = frozenset(theirs for theirs in model.covariate_names if ours[theirs] in joint.varying)
    terms = terms_of(
        model.system, tuple(output.source or name for name, output in model.outputs.items()), varying
    )
    return GeneratorEffects(
        terms,
        parameters=tuple(
            (name, item.value) for name, item in model.parameters.items() if name in terms.names
        ),
        names=tuple((theirs, ours[theirs]) for theirs in model.covariate_names),
    )


class Subjects:
    """One population with its effects in a model, and the rules that have been worked out for it."""

    def __init__(self, effects: Effects, joint: JointCovariates, names: tuple[str, ...]) -> None:
        self.effects = effects
        self.joint = joint
        self.names = names
        self._rules: dict[Detail, Rule] = {}
        self._reducers: dict[float, Reducer] = {}

    @cached_property
    def hermite_rules(self) -> tuple[Rule, ...]:
        """Gauss-Hermite's usual rule and a denser one, or none if they do not serve."""
        if not is_plain(self.effects, self.joint, self.names):
            return ()
        few, many, error, is_cut_short = hermite_pair(self.effects, self.joint, self.names)
        if is_cut_short and self.cloud.shares[~self.is_usable | self._is_past_zero].sum() > _NEGLIGIBLE_TAIL:
            return (Rule.of(few.drawn, few.shares),)  # No closer rule exists, and the study has a warning.
        if not error <= DOUBTFUL_ERROR:
            return ()
        usual = Rule.of(few.drawn, few.shares, error if error > _NEGLIGIBLE_ERROR else 0.0)
        return usual, Rule.of(many.drawn, many.shares)

    @cached_property
    def cloud(self) -> Cloud:
        """The subjects from whom any other rule is chosen."""
        return cloud_of(self.joint, sorted(self.names))

    @cached_property
    def is_usable(self) -> Bools:
        """Those of them for whom the model has a value, but for a negligible tail that is `past_zero`."""
        is_usable = has_values(self.effects, self.joint, self.cloud)
        is_negligible = self.cloud.shares[~is_usable | self._is_past_zero].sum() <= _NEGLIGIBLE_TAIL
        return is_usable & ~self._is_past_zero if is_negligible else is_usable

    @cached_property
    def _is_past_zero(self) -> Bools:
        return past_zero(self.effects, self.joint, self.cloud)

    def rule(self, detail: Detail) -> Rule:
        """Gauss-Hermite's if that serves, or the whole population if it is small, and else a reduction."""
        if detail.sharpness < len(self.hermite_rules):
            return self.hermite_rules[detail.sharpness]
        if detail not in self._rules:
            is_small = len(self.cloud.shares) <= detail.exact_up_to
            self._rules[detail] = Rule.of(*self.cloud[:2]) if is_small else self._reduced(detail)
        return self._rules[detail]

    def _reduced(self, detail: Detail) -> Rule:
        """Subjects for whom the model has no value get one stratum, for the solver to refuse by its cause."""
        chosen = np.zeros(0, np.int64)
        kept = np.zeros(0)
        error = 0.0
        if self.is_usable.any():
            among_usable, kept, error = self._reducer(detail.length).reduced(detail.tolerance, detail.most)
            chosen = np.flatnonzero(self.is_usable)[among_usable]
        failing = self.cloud.shares[~self.is_usable].sum()
        if failing > (0.0 if self.cloud.is_complete else _NEGLIGIBLE_TAIL):
            chosen = np.append(chosen, np.argmin(self.is_usable))
            kept = np.append(kept * (1 - failing), failing)
        order = np.argsort(chosen)
        reduced = self.cloud.taken(chosen[order], kept[order])
        return Rule.of(reduced.drawn, reduced.shares, error)

    def _reducer(self, length: float) -> Reducer:
        if length not in self._reducers:
            usable = self.cloud.taken(np.flatnonzero(self.is_usable), self.cloud.shares[self.is_usable])
            features = features_of(self.effects, self.joint, usable)
            self._reducers[length] = Reducer(features, usable.shares, length)
        return self._reducers[length]


@lru_cache(maxsize=256)
def _subjects(
    effects: Effects,
    names: tuple[str, ...],
    covariates: Mapping[str, Covariate],
    correlations: tuple[Correlation, ...],
    occasions: tuple[float, ...],
    population: PopulationFile | None,
) -> Subjects:
    return Subjects(effects, JointCovariates(covariates, correlations, occasions, population), names)
