"""Whether an arm's covariates make a population: first by their form, and then by probing its subjects."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown, within
from aggdesign.study import limits
from aggdesign.study.design.covariates.changing import ByOccasion
from aggdesign.study.design.covariates.distributions import Drawn, whose
from aggdesign.study.design.covariates.joint import START, JointCovariates

_PROBES = 2048
FARTHEST_SCORE = 3.72
"""One subject in 10,000 lies further out than this in any one direction."""
_LEAST_EIGENVALUE = 1e-9


def check_form(joint: JointCovariates) -> None:
    """Refuse covariates that do not fit the arm's occasions, each other or their correlations."""
    limits.at_most(limits.COVARIATES, len(joint.covariates), "covariates in an arm", "covariates")
    for name, item in joint.covariates.items():
        if isinstance(item, ByOccasion):
            _check_occasions(name, len(item.by_occasion), len(joint.occasions))
        if isinstance(item, Drawn) and (changing := [use for use in item.uses if use in joint.changing]):
            cause = (
                f"A subject's {name} is drawn once, but its mean uses {changing[0]}, which changes over time"
            )
            fix = f'Draw a baseline under another name, and compute {name} from both, as "{name}0 * ..."'
            raise InputError(cause, fix, f"covariates.{name}.mean")
    if joint.correlations:
        _check_correlations(joint)


def _check_occasions(name: str, values: int, occasions: int) -> None:
    if values == max(occasions, 1):
        return
    place = f"covariates.{name}.by_occasion"
    if not occasions:
        fix = "Give the start time of each, as in occasions = [0, 168]"
        raise InputError(f"It has values for {values} occasions, but the arm lists none", fix, place)
    cause = f"The number of values, {values}, is not that of the arm's occasions, {occasions}"
    raise InputError(cause, "Give one value for each occasion", place)


def _check_correlations(joint: JointCovariates) -> None:
    seen: set[frozenset[str]] = set()
    for number, pair in enumerate(joint.correlations, 1):
        place = f"correlations[{number}].between"
        for name in pair.between:
            if name not in joint.scored:
                raise InputError(*_why_uncorrelated(name, joint), place)
        if frozenset(pair.between) in seen:
            raise InputError(f"{' and '.join(pair.between)} are correlated twice", "Keep one", place)
        seen.add(frozenset(pair.between))
    if np.linalg.eigvalsh(joint.correlation_matrix)[0] < _LEAST_EIGENVALUE:
        cause = "These correlations cannot all hold: their matrix is not positive definite"
        fix = "Bring them nearer to 0, or check their signs. A pair that is not listed has a correlation of 0"
        raise InputError(cause, fix, "correlations")


def _why_uncorrelated(name: str, joint: JointCovariates) -> tuple[str, str]:
    """The cause and the fix for a correlation that names this."""
    if name in joint.covariates:
        fix = "Give it an sd, a range or several values, or remove this correlation"
        return f"{name} has no spread of its own between subjects, so it cannot be correlated", fix
    cause = f"This arm's covariates do not include {shown(name)}"
    if joint.has_file:
        fix = f'A column of the population file takes no correlation. Let a mean use it, as "2 * {name}"'
        return cause, fix
    return cause, suggestion(name, joint.covariates) or "Add it to them"


def probed_subjects(joint: JointCovariates) -> dict[str, Floats]:
    """The drawn covariates of subjects who cover the population: every row of a file, and far tails.

    Raises:
        InputError: If a covariate cannot be drawn or computed for one of them.
    """
    normals = _probes(len(joint.scored))
    count = max(len(normals), joint.rows.count if joint.columns else 0)
    everyone = np.arange(count)
    rows = everyone % joint.rows.count if joint.columns else None
    drawn = joint.subjects(normals[everyone % len(normals)], rows)
    for time in (START, *joint.change_times):
        values = joint.values(drawn, time)
        for name in joint.order if time == START else joint.changing:
            _check_values(name, joint, values)
    return drawn


def _check_values(name: str, joint: JointCovariates, values: Mapping[str, Any]) -> None:
    item = joint.covariates.get(name)
    if isinstance(item, Drawn):
        try:
            item.check(values)
        except InputError as error:
            raise within(f"covariates.{name}", error) from None
    is_faulty = ~np.isfinite(values[name])
    if is_faulty.any():
        cause = f"{name} is not a finite number{whose(joint.uses[name], values, is_faulty)}"
        fix = "Bound what it uses with max(), or narrow those covariates with range"
        raise InputError(cause, fix, f"covariates.{name}")


@cache
def _probes(dimension: int) -> Floats:
    """Independent normal scores: the centre, random ones, and then the farthest in many directions."""
    centre = np.zeros((1, dimension))
    if not dimension:
        return centre
    normals = np.random.default_rng(0).standard_normal((_PROBES, dimension))
    directions = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    farthest = FARTHEST_SCORE * np.concatenate([np.eye(dimension), -np.eye(dimension), directions])
    return np.concatenate([centre, np.clip(normals, -FARTHEST_SCORE, FARTHEST_SCORE), farthest])
