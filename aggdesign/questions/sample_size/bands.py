"""The subjects that each age band needs, where arms have derived quantities of their own."""

from collections.abc import Mapping, Sequence
from typing import Any

from aggdesign.core.results import Table
from aggdesign.questions.sample_size.criterion import Criterion, least_count
from aggdesign.questions.sample_size.widths import Sizes
from aggdesign.study import Study, limits

FEWEST_IN_A_BAND = 2
_GROWTH = 8
"""A band that falls short grows by one part in so many, or by one subject."""
_TIE = 2
"""Chances that agree to so many decimals are level, and the smaller band grows."""
_KEYS = ("subjects_now", "power_now", "subjects", "power", "own_share")

Bands = Mapping[int, Sequence[str]]
"""The quantities of each band, by the index of its arm."""


def band_sizes(criterion: Criterion, bands: Bands) -> Sizes | None:
    """Arms at which every band has the power, and from which no band can spare a subject.

    The bands share one fit, so they are sized together: the one with the least chance grows, until all pass.
    Arms that are not bands keep their sizes. None if a band's own subjects cannot give it the power.
    """

    def chances(arms: Sizes) -> dict[int, float]:
        return {band: criterion.least_chance(arms, names) for band, names in bands.items()}

    def all_pass(arms: Sizes) -> bool:
        return min(chances(arms).values()) >= criterion.power

    arms = tuple(FEWEST_IN_A_BAND if arm in bands else size for arm, size in enumerate(criterion.now))
    while not all_pass(arms):
        short = [
            (round(chance, _TIE), arms[band], band)
            for band, chance in chances(arms).items()
            if chance < criterion.power
        ]
        _, size, band = min(short)
        if size >= limits.SUBJECTS:
            return None
        arms = _with(arms, band, min(size + max(size // _GROWTH, 1), limits.SUBJECTS))

    def trimmed(arms: Sizes, band: int) -> Sizes:
        if arms[band] == FEWEST_IN_A_BAND or not all_pass(_with(arms, band, arms[band] - 1)):
            return arms
        size = least_count(lambda size: all_pass(_with(arms, band, size)), arms[band] - 1, FEWEST_IN_A_BAND)
        return _with(arms, band, size or arms[band])

    for band in sorted(bands, key=lambda band: -arms[band]):
        arms = trimmed(arms, band)
    return arms


def _with(arms: Sizes, band: int, size: int) -> Sizes:
    return (*arms[:band], size, *arms[band + 1 :])


def band_fields(
    study: Study, criterion: Criterion, bands: Bands, needed: Sizes | None
) -> list[dict[str, Any]]:
    """The JSON's `bands`, with `needed` from `band_sizes`."""
    now = criterion.now
    rows = []
    for band, names in sorted(bands.items()):
        row = {"arm": study.arm_names[band], "quantities": list(names), **dict.fromkeys(_KEYS)}
        row |= {"subjects_now": now[band], "power_now": criterion.least_chance(now, names)}
        if needed is not None:
            columns = criterion.columns(names)
            weakest = columns[criterion.chances(needed)[columns].argmin()]
            row["subjects"] = needed[band]
            row["power"] = criterion.least_chance(needed, names)
            row["own_share"] = float(criterion.widths.at(needed).shares[band, weakest])
        rows.append(row)
    return rows


def band_table(fields: Sequence[Mapping[str, Any]]) -> Table:
    """The table "bands"."""
    note = (
        "A band's chance is that of its weakest quantity. The bands are fitted together, so each borrows "
        "from the others through the parameters that they share, and these subjects suffice only together. "
        "own_share is the part of that quantity's precision that the band's own subjects give; the rest "
        "relies on the model. To borrow less, give the band parameters of its own."
    )
    rows = [(row["arm"], *(row[key] for key in _KEYS)) for row in fields]
    return Table("bands", "Each band at its own size", ("arm", *_KEYS), rows, note)
