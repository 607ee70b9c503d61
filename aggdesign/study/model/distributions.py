"""The distributions that an output may state, and the keys that each takes.

`observation/distributions/` has a file of the same name for each, which gives those keys their meaning.
"""

from typing import NamedTuple


class Form(NamedTuple):
    """What a study must know of a distribution.

    Attributes:
        variable: What the output's variable is, in words.
        needs: The keys that it must be given.
        takes: Those that it may be given.
        is_continuous: Whether an observation is its prediction plus an error, with `ERROR_KEYS`.
        is_followed: Whether it is followed from time 0 for events, and not read at moments.
    """

    variable: str
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()
    is_continuous: bool = False
    is_followed: bool = False


SCALE_KEYS = ("add_var", "add_sd", "prop_var", "prop_sd", "power", "combine")
"""They give the size of a continuous error, unless `sd` does."""
ERROR_KEYS = (*SCALE_KEYS, "sd", "autocorrelation", "transform", "lloq", "uloq")

FORMS = {
    "normal": Form("prediction", takes=ERROR_KEYS, is_continuous=True),
    "t": Form("prediction", needs=("df",), takes=ERROR_KEYS, is_continuous=True),
    "bernoulli": Form("probability"),
    "binomial": Form("probability", needs=("trials",)),
    "poisson": Form("mean count"),
    "negative-binomial": Form("mean count", needs=("dispersion",)),
    "ordered": Form("mean score", needs=("cumulative",)),
    "hazard": Form("hazard", takes=("repeated", "seen"), is_followed=True),
}

OWN_KEYS = tuple(dict.fromkeys(key for form in FORMS.values() for key in (*form.needs, *form.takes)))
"""The keys that only some distributions have."""


def takers_of(key: str) -> list[str]:
    """The distributions that have this key."""
    return [name for name, form in FORMS.items() if key in (*form.needs, *form.takes)]
