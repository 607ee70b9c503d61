"""Which subjects stand for an arm's population, and with what shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.covariates.cloud import cloud_of
from aggdesign.population.covariates.features import Effects, GeneratorEffects, features_of, has_values
from aggdesign.population.covariates.reduction import Reducer
from aggdesign.population.covariates.terms import Terms, terms_of
from aggdesign.study import Arm, Generator, Model
from aggdesign.study.design.covariates.forms import Correlation, Covariate
from aggdesign.study.design.covariates.joint import JointCovariates
from aggdesign.study.design.covariates.population_file import PopulationFile

_NEGLIGIBLE_TAIL = 0.002
"""The share of a distribution's subjects for whom the model may have no value, such as a weight below 0."""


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
    """

    exact_up_to: int
    tolerance: float
    most: int
    length: float = 0.7


FINE = Detail(exact_up_to=200, tolerance=2e-4, most=240)
"""For work that solves one subject a stratum."""
SHARPER = (
    Detail(200, tolerance=1e-3, most=160, length=0.35),
    Detail(200, tolerance=1e-3, most=320, length=0.18),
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
        error: That of the reduction, or 0 if there was none.
    """

    shares: tuple[float, ...]
    subjects: tuple[Mapping[str, float], ...]
    error: float = 0.0

    @classmethod
    def of(cls, drawn: Mapping[str, Floats], shares: Floats, error: float = 0.0) -> "Rule":
        """From an array for each covariate."""
        rows = np.column_stack(list(drawn.values())).tolist()
        return cls(tuple(shares.tolist()), tuple(dict(zip(drawn, row, strict=True)) for row in rows), error)


def terms_in(model: Model, arm: Arm) -> Terms:
    """The terms of the model that differ between this arm's subjects."""
    return terms_of(model.system, tuple(model.outputs), frozenset(arm.joint_covariates.varying))


def reduced_rule(
    model: Model, arm: Arm, names: tuple[str, ...], detail: Detail, generator: Generator | None
) -> Rule:
    """The rule that holds these drawn covariates. Arms that differ only in their samples share it."""
    terms = terms_in(model, arm)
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
    )
    subjects = _subjects(effects, names, arm.covariates, arm.correlations, arm.occasions, arm.population)
    return subjects.rule(detail)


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


class _Subjects:
    """One population with its effects in a model, and the rules that have been worked out for it."""

    def __init__(self, effects: Effects, joint: JointCovariates, names: tuple[str, ...]) -> None:
        self.effects = effects
        self.joint = joint
        self.cloud = cloud_of(joint, names)
        self.is_usable = has_values(effects, joint, self.cloud)
        self._rules: dict[Detail, Rule] = {}
        self._reducers: dict[float, Reducer] = {}

    def rule(self, detail: Detail) -> Rule:
        """The whole population if it is small, and else a reduction."""
        if detail not in self._rules:
            is_small = len(self.cloud.shares) <= detail.exact_up_to
            self._rules[detail] = Rule.of(*self.cloud[:2]) if is_small else self._reduced(detail)
        return self._rules[detail]

    def _reduced(self, detail: Detail) -> Rule:
        """Subjects for whom the model has no value get one stratum, for the solver to refuse by its cause."""
        shares = self.cloud.shares
        chosen = np.zeros(0, np.int64)
        kept = np.zeros(0)
        error = 0.0
        if self.is_usable.any():
            among_usable, kept, error = self._reducer(detail.length).reduced(detail.tolerance, detail.most)
            chosen = np.flatnonzero(self.is_usable)[among_usable]
        failing = shares[~self.is_usable].sum()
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
) -> _Subjects:
    return _Subjects(effects, JointCovariates(covariates, correlations, occasions, population), names)
