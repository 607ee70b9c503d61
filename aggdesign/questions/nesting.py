"""What a likelihood-ratio test is a test of, though its two models may name a parameter differently."""

from typing import NamedTuple

from aggdesign.population.population import Entry, entries
from aggdesign.study import Model
from aggdesign.study.language.parser import names_in

_VARIANCES = ("iiv_var", "iov_var", "add_var", "prop_var")


class Nesting(NamedTuple):
    """The estimated parameters of a full and a reduced model, set against each other."""

    tested: list[str]
    """Those of the full model that the reduced one lacks."""
    renamed: dict[str, str]
    """The full model's name for each parameter that the reduced one calls otherwise."""
    unmatched: list[str]
    """Those of the reduced model for which the full one has no clear counterpart."""
    tests_zero_variance: bool
    """Whether the reduced model has fewer variances above 0."""


def nesting_of(full: Model, reduced: Model) -> Nesting:
    renamed = _renamed(full, reduced)
    ours = {_key(entry, {}): entry.name for entry in entries(full) if entry.estimated}
    theirs = {_key(entry, renamed): entry.name for entry in entries(reduced) if entry.estimated}
    return Nesting(
        tested=[name for key, name in ours.items() if key not in theirs],
        renamed=renamed,
        unmatched=[name for key, name in theirs.items() if key not in ours],
        tests_zero_variance=_variance_count(full) > _variance_count(reduced),
    )


def _key(entry: Entry, renamed: dict[str, str]) -> tuple[str, frozenset[str]]:
    return entry.kind, frozenset(renamed.get(owner, owner) for owner in entry.owners)


def _variance_count(model: Model) -> int:
    return sum(entry.kind in _VARIANCES and (entry.estimated or entry.value > 0) for entry in entries(model))


def _renamed(full: Model, reduced: Model) -> dict[str, str]:
    """Pairs of parameters that only one model has, each of which is the other's one best match."""
    ours = [name for name in full.parameters if name not in reduced.parameters]
    theirs = [name for name in reduced.parameters if name not in full.parameters]
    likeness = {(old, new): _likeness(reduced, old, full, new) for old in theirs for new in ours}
    renamed = {}
    for (old, new), own in likeness.items():
        others = [value for pair, value in likeness.items() if (pair[0] == old) != (pair[1] == new)]
        if own[0] > 0 and all(own > other for other in others):
            renamed[old] = new
    return renamed


def _likeness(reduced: Model, old: str, full: Model, new: str) -> tuple[float, int]:
    """How alike two parameters are: first in where the equations use them, then in how they are declared."""
    before = _uses(reduced, old)
    after = _uses(full, new)
    is_part_of_old = ("define", old) in after
    place = 1.0 if is_part_of_old else len(before & after) / max(len(before | after), 1)
    one = reduced.parameters[old]
    other = full.parameters[new]
    agreements = (
        (one.iiv is None) == (other.iiv is None),
        (one.iov is None) == (other.iov is None),
        one.link == other.link,
        one.value == other.value,
    )
    return place, sum(agreements)


def _uses(model: Model, name: str) -> set[tuple[str, str]]:
    """The statements that mention a name."""
    return {(one.kind, one.name) for one in model.system.statements if name in names_in(one.expression)}
