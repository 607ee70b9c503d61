"""How time and memory grow when one part of a study is ten times its usual size."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from peer import EXAMPLES
from timing import Row, best_time, duration

import aggdesign as ad


def _study(
    samples: int = 8, arms: int = 2, doses: int = 36, effects: int = 0, states: int = 0, subjects: int = 32
) -> ad.Study:
    chain = ["depot", *(f"gut{k}" for k in range(states))]
    lines = [
        "cp = central / V" + "".join(f" + P{k} * cos({k + 1} * t / 50)" for k in range(effects)),
        "d/dt(depot) = -KA * depot",
    ]
    lines += [f"d/dt({this}) = KA * ({before} - {this})" for before, this in pairwise(chain)]
    lines += [f"d/dt(central) = KA * {chain[-1]} - CL * central / V"]
    values = {"CL": 0.15, "V": 8, "KA": 1 + states} | {f"P{k}": 0.1 for k in range(effects)}
    model = ad.Model(
        "\n".join(lines),
        parameters={name: {"value": x, "iiv_sd": 0.3} for name, x in values.items()},
        outputs={"cp": {"prop_sd": 0.1}},
    )
    times = np.geomspace(0.5, 24 * doses + 96, samples).tolist()
    dosing = [[{"amount": 70 + k, "to": "depot", "every": 24, "count": doses}] for k in range(arms)]
    return ad.Study(
        model, [ad.Arm(subjects=subjects, doses=given, samples={"cp": times}) for given in dosing]
    )


def growth_row(work: str, small: Callable[[], object], large: Callable[[], object], repeats: int = 20) -> Row:
    """The time and memory of the large work, beside those of a tenth of it."""
    seconds = [best_time(call, repeats) for call in (small, large)]
    peaks = []
    for call in (small, large):
        tracemalloc.start()
        call()
        _, peak = tracemalloc.get_traced_memory()
        peaks.append(peak / 1e6)
        tracemalloc.stop()
    memory = f"{peaks[0]:.2g} MB, then {peaks[1]:.2g} MB"
    return Row(
        work,
        duration(seconds[1]),
        f"a tenth {duration(seconds[0])}",
        f"grows {seconds[1] / seconds[0]:.1f}",
        "10",
        memory,
    )


def rows() -> Iterator[Row]:
    """Measure this part of the table."""
    for work, small, large in (
        ("80 samples", {}, {"samples": 80}),
        ("20 arms", {}, {"arms": 20}),
        ("360 daily doses", {}, {"doses": 360}),
        ("30 parameters with random effects", {"samples": 40}, {"samples": 40, "effects": 27}),
        ("30 states", {"states": 1}, {"states": 28}),
    ):
        yield growth_row(
            f"`evaluate`, {work}", *(partial(ad.evaluate, _study(**keys)) for keys in (small, large))
        )
    studies = [_study(arms=1, doses=1, subjects=count) for count in (1000, 10_000)]
    yield growth_row(
        "`fit` focei, 10,000 subjects",
        *(partial(ad.fit, study, ad.simulate(study).data) for study in studies),
        repeats=2,
    )
    searches = (
        partial(ad.optimize, EXAMPLES / "three-as-two.toml", samples=count, jobs=1) for count in (4096, 40960)
    )
    yield growth_row("`optimize` three-as-two, 40,960 simulated subjects", *searches, repeats=1)
