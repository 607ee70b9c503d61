"""How names are put into sentences."""

from collections.abc import Sequence


def listed(names: Sequence[str]) -> str:
    """As in "CL", "CL and V" and "CL, V and KA". Empty for no names."""
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"
