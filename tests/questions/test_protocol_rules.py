"""Over random studies, a protocol's times and windows keep every rule. The checks use only its JSON."""

from itertools import pairwise

import numpy as np
import pytest
from support import ORAL, thorough

import aggdesign as ad

HOURS_IN = {"min": 1 / 60, "h": 1.0, "day": 24.0}
ROUND_MINUTES = {0, 1, 2, 3, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, 1440, 2880, 4320, 10_080}


def random_study(rng):
    """The study, with its doses, ends of infusions, ranges and avoided stretches in hours."""
    unit = str(rng.choice(list(HOURS_IN)))
    per_hour = 1 / HOURS_IN[unit]
    every = float(rng.choice([12, 24, 168]))
    count = int(rng.integers(1, 5))
    duration = float(rng.choice([0, 0, 0.5, 1.5]))
    is_steady = rng.random() < 0.3
    dose = {"amount": 70, "to": "depot", "every": every * per_hour, "count": count, "steady_state": is_steady}
    if duration:
        dose["duration"] = duration * per_hour
    doses = every * np.arange(count + is_steady)
    last = every * (count - 1)
    ranges = [(last + 0.25, last + 3), (last + 1, last + 10), (last + 1, last + 10), (last + 2, last + every)]
    samples = [{"time": 0.0, "fixed": True}]
    for low, high in ranges:
        relative = [(low - last) * per_hour, (high - last) * per_hour]
        samples.append({"time": relative[0], "range": relative})
    outputs = ["cp", "effect"] if rng.random() < 0.4 else ["cp"]
    visit = {"at": last * per_hour, "samples": dict.fromkeys(outputs, samples)}
    avoided = (last + 4.25, last + 5.5)
    optimize = {"avoid_times": [time * per_hour for time in avoided], "starts": 2}
    if len(outputs) > 1 and rng.random() < 0.5:
        optimize["same_times"] = "outputs"
    start = f"{rng.integers(7, 10):02}:{rng.choice([0, 30]):02}"
    protocol = {"start": start} | (
        {"hours": ["07:00", "16:45"]} if rng.random() < 0.7 and last % 24 == 0 else {}
    )
    model = ad.Model(
        ORAL + "effect = 100 / (1 + cp)",
        parameters={
            "CL": {"value": rng.uniform(0.3, 2) / per_hour, "iiv_var": 0.07},
            "V": {"value": 8, "iiv_var": 0.02},
            "KA": {"value": rng.uniform(0.5, 3) / per_hour},
        },
        outputs={name: {"prop_var": 0.01, "add_var": 0.01, "fixed": ["add_var"]} for name in outputs},
    )
    arm = {"subjects": 30, "doses": [dose], "visits": [visit]}
    study = ad.Study(model, [arm], time_unit=unit, optimize=optimize, protocol=protocol)
    return study, doses, (doses[:count] + duration if duration else []), ranges, avoided


@pytest.mark.parametrize("seed", [*range(12), *map(thorough, range(12, 150))])
def test_times_and_windows_keep_every_rule(seed):
    study, doses, infusion_ends, ranges, avoided = random_study(np.random.default_rng(seed))
    found = ad.protocol(study, jobs=1).to_dict()
    scale = HOURS_IN[study.time_unit]
    rows = [[round(row[key] * scale, 7) for key in ("low", "time", "high")] for row in found["rows"]]
    hours, minutes = map(int, study.protocol.start.split(":"))
    start = hours + minutes / 60
    trough = ranges[0][0] - 0.25

    for output in study.model.outputs:
        of_output = [row for row, named in zip(rows, found["rows"], strict=True) if named["output"] == output]
        assert len({time for _, time, _ in of_output}) == 5
        assert of_output[0][1:] == [trough, trough]
        for first, last in ranges:
            assert any(first <= low and high <= last for low, _, high in of_output)
    draws = sorted(set(map(tuple, rows)))
    assert len(draws) == len({time for _, time, _ in rows})
    assert all(earlier[2] < later[0] for earlier, later in pairwise(draws))
    for low, time, high in draws:
        assert low <= time <= high
        assert {round(60 * (time - low), 3), round(60 * (high - time), 3)} <= ROUND_MINUTES
        assert round(60 * time, 3) % 1 == 0
        for moment in (*doses, *infusion_ends):
            assert high <= moment or low > moment
        assert high <= avoided[0] or low >= avoided[1]
        if study.protocol.hours:
            midnight = 24 * ((start + time) // 24)
            is_open = 7 <= start + time - midnight <= 16.75
            assert is_open or (low == time == high == trough)
            assert (
                not is_open or 7 - 1e-6 <= start + low - midnight <= start + high - midnight <= 16.75 + 1e-6
            )
        else:
            assert low < high
    assert 0.98 * found["efficiency"] <= found["efficiency_with_windows"]
    assert found["efficiency"] <= 1 + 1e-9
