"""The refusal of a name that an option is given twice."""

from collections import Counter
from collections.abc import Iterable

from aggdesign.core.errors import InputError


def refuse_repeats(names: Iterable[str], place: str, fix: str = "Give each name once") -> None:
    """One of the two would be dropped in silence, or counted double."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"'{name}' is given more than once", fix, place)
