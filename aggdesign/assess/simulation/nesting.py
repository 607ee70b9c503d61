"""What a likelihood-ratio test is a test of, though its two models may name a parameter differently."""

from typing import NamedTuple

from aggdesign.population.population import Entry, entries
from aggdesign.study import Model
from aggdesign.study.language.parser import names_in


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


class _Likeness(NamedTuple):
    """How alike two parameters are. Comparisons go by `use` first."""

    use: float
    """The share of the statements that mention either which mention both."""
    declaration: int
    """How many features of their declarations agree."""


def nesting_of(full: Model, reduced: Model) -> Nesting:
    """Match the two models' estimated parameters: by name, or else by their part in the equations."""
    renamed = _renamed(full, reduced)
    in_full = {_key(entry, {}): entry.name for entry in entries(full) if entry.estimated}
    in_reduced = {_key(entry, renamed): entry.name for entry in entries(reduced) if entry.estimated}
    return Nesting(
        tested=[name for key, name in in_full.items() if key not in in_reduced],
        renamed=renamed,
        unmatched=[name for key, name in in_reduced.items() if key not in in_full],
        tests_zero_variance=_variance_count(full) > _variance_count(reduced),
    )


def _key(entry: Entry, renamed: dict[str, str]) -> tuple[str, frozenset[str]]:
    """What a population parameter is, in the full model's names."""
    return entry.kind, frozenset(renamed.get(owner, owner) for owner in entry.owners)


def _variance_count(model: Model) -> int:
    return sum(entry.is_variance and (entry.estimated or entry.value > 0) for entry in entries(model))


def _renamed(full: Model, reduced: Model) -> dict[str, str]:
    """Pairs of parameters that only one model has, each of which is the other's one best match."""
    only_full = [name for name in full.parameters if name not in reduced.parameters]
    only_reduced = [name for name in reduced.parameters if name not in full.parameters]
    likeness = {(old, new): _likeness(reduced, old, full, new) for old in only_reduced for new in only_full}
    renamed = {}
    for (old, new), match in likeness.items():
        competing = [likeness[old, other] for other in only_full if other != new]
        competing += [likeness[other, new] for other in only_reduced if other != old]
        if match.use > 0 and all(match > other for other in competing):
            renamed[old] = new
    return renamed


def _likeness(reduced: Model, old: str, full: Model, new: str) -> _Likeness:
    """A parameter from which the full model defines the old name is as alike in use as can be."""
    before = _uses(reduced, old)
    after = _uses(full, new)
    is_part_of_old = ("define", old) in after
    use = 1.0 if is_part_of_old else len(before & after) / max(len(before | after), 1)
    of_reduced = reduced.parameters[old]
    of_full = full.parameters[new]
    agreements = (
        (of_reduced.iiv is None) == (of_full.iiv is None),
        (of_reduced.iov is None) == (of_full.iov is None),
        of_reduced.link == of_full.link,
        of_reduced.value == of_full.value,
    )
    return _Likeness(use, sum(agreements))


def _uses(model: Model, name: str) -> set[tuple[str, str]]:
    """The statements that mention a name."""
    return {
        (statement.kind, statement.name)
        for statement in model.system.statements
        if name in names_in(statement.expression)
    }
