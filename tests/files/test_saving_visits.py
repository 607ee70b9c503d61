"""A saved study keeps its visits, its limits and its comments, and every key of one built in Python."""

import re

import numpy as np
import pytest
from support import EXAMPLES, example, oral

import aggdesign as ad
from aggdesign.study.design.samples import retyped

MODEL = """
[model]
library = "one-compartment-oral"
parameters.CL = { value = 2, iiv_var = 0.1 }
parameters.V = { value = 20, iiv_var = 0.1 }
parameters.KA = { value = 1, iiv_var = 0.1 }
outputs.cp = { prop_sd = 0.15, add_sd = 0.1, fixed = ["add_sd"] }
"""
HEADED = (
    MODEL
    + """
# the arm
[[arms]]
subjects = 30  # enough
max_samples = MOST
doses = [{ amount = 100, to = "depot", every = 24, count = 10 }]

# first visit
[[arms.visits]]
at = 0.7  # odd
samples.cp = [
  # inside
  { time = 1, range = [0.2, 2] },  # early
  4,  # middle
  { time = 9, range = [8, 12] },  # late
]

# second visit
[[arms.visits]]
at = 96.1
samples.cp = [{ time = 14, range = [14, 14.3] }]  # only one

# third visit
[[arms.visits]]  # heading
at = 216
[arms.visits.samples]
cp = [{ time = 0, fixed = true }, { time = 30, range = [20, 40] }] # washout

# the search
[optimize]
max_arms = SCHEDULES
"""
)
INLINE = (
    """arms = [  # all arms
  # the arm
  { subjects = 30, max_samples = MOST, doses = [{ amount = 100, to = "depot" }], visits = [
    { at = 0.7, samples.cp = [1, 2, 8] },  # first visit
    # between
    { at = 96.1, samples = { cp = [1] } },  # second visit
    { at = 24, samples.cp = [{ time = 0, fixed = true }, 4] },  # third visit
  ] },  # end of arm
]
optimize.max_arms = SCHEDULES
"""
    + MODEL
)


def optimised(text, folder, most, schedules):
    text = text.replace("MOST", str(most)).replace("SCHEDULES", str(schedules))
    (folder / "study.toml").write_bytes(text.encode())
    found = ad.optimize(folder / "study.toml", out=folder / "best.toml", jobs=1)
    assert ad.load(folder / "best.toml").arms == found.study.arms
    return text, (folder / "best.toml").read_text(encoding="utf-8"), found


@pytest.mark.parametrize(
    "text", [HEADED, INLINE, HEADED.replace("\n", "\r\n")], ids=["headed", "inline", "crlf"]
)
def test_only_the_times_change(text, tmp_path):
    before, after, found = optimised(text, tmp_path, most=6, schedules=1)
    assert found.efficiency > 1.01
    assert re.sub(r"[\d.]+", "", after) == re.sub(r"[\d.\r]+", "", before)
    assert not re.search(r"\.\d{8}", after)


@pytest.mark.parametrize("schedules", [1, 3])
@pytest.mark.parametrize("text", [HEADED, INLINE], ids=["headed", "inline"])
def test_comments_outlast_dropped_samples_and_split_arms(text, schedules, tmp_path):
    before, after, found = optimised(text, tmp_path, most=3, schedules=schedules)
    assert (len(found.study.arms) > 1) == (schedules > 1)
    assert any(len(arm.visits) == 2 for arm in found.study.arms)
    assert set(re.findall("#.*", after)) == set(re.findall("#.*", before))
    if schedules > 1:
        ad.save(found.study, tmp_path / "saved.toml")
        assert (tmp_path / "saved.toml").read_text(encoding="utf-8") == after
    if text is HEADED:
        assert after.count("# third visit\n[[arms.visits]]  # heading\nat = 216") == len(found.study.arms)
        assert after.count("# the search") == after.count("# the search\n[optimize]") == 1


def test_times_within_a_visit_have_no_rounding_noise():
    rng = np.random.default_rng(0)
    for at, elapsed in zip(rng.uniform(0, 3000, 300).round(1), rng.uniform(0, 9, 300).round(7), strict=True):
        arm = ad.Arm(subjects=1, visits=[{"at": float(at), "samples": {"cp": [10]}}])
        time = round(float(at + elapsed), 7)
        _, [visit] = retyped(arm.samples, arm.visits, [(arm.plan[0], time)])
        assert visit.samples["cp"] == (elapsed,)


@pytest.mark.parametrize("name", ["paediatric", "phase-3", "antibody", "exposure", "crossover"])
def test_a_study_without_a_file_is_saved_whole_in_short_lines(name, tmp_path):
    study = example(name).unchecked(text="")
    ad.save(study, tmp_path / "saved.toml")
    assert ad.load(tmp_path / "saved.toml").model_dump() == study.model_dump()
    assert max(map(len, (tmp_path / "saved.toml").read_text(encoding="utf-8").splitlines())) <= 100


def test_collections_populations_and_an_arms_limits_are_saved(tmp_path):
    (tmp_path / "people.csv").write_text("WT,AGE\n60,70\n80,50\n90,65\n", encoding="utf-8")
    (tmp_path / "out").mkdir()
    model = oral("d/dt(urine) = CL * cp").model
    arm = {
        "subjects": 20,
        "doses": [{"amount": "WT * SCALE", "round_to": 5, "to": "depot"}],
        "samples": {"cp": [1, 6, 48], "urine": [{"from": 0, "to": 4}]},
        "covariates": {"SCALE": "2 * X", "X": {"times": [0, 48], "values": [1, 2]}},
        "population": {"file": tmp_path / "people.csv", "where": "AGE >= 60"},
        "times": [0.5, 72],
        "allowed_times": [0.5, 3, 9, 72],
        "min_gap": 0,
        "max_samples": 4,
    }
    study = ad.Study(model.replace(outputs={"cp": {"prop_var": 0.01}, "urine": {"prop_var": 0.01}}), [arm])
    ad.save(study, tmp_path / "study.toml")
    assert ad.load(tmp_path / "study.toml").model_dump() == study.model_dump()

    text = (tmp_path / "study.toml").read_text(encoding="utf-8")
    assert "from = 0" in text
    (tmp_path / "study.toml").write_text(
        re.sub(r'file = ".*?"', 'file = "people.csv"', text), encoding="utf-8"
    )
    found = ad.optimize(tmp_path / "study.toml", out=tmp_path / "out" / "best.toml", jobs=1)
    assert ad.load(tmp_path / "out" / "best.toml").arms[0].population.file == "../people.csv"
    assert ad.evaluate(tmp_path / "out" / "best.toml").log_det == pytest.approx(found.log_det)


def test_dotted_keys_may_all_be_removed(tmp_path):
    text = (EXAMPLES / "phase-3.toml").read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_text(text.replace("subjects = 150", "subjects = 150  # agreed"))
    (tmp_path / "people.csv").write_text("SEX,WT,CRCL\n0,70,90\n1,60,80\n")
    study = ad.load(tmp_path / "study.toml")
    changed = study.with_arm(covariates={}, correlations=[], population={"file": "people.csv"})
    ad.save(changed, tmp_path / "saved.toml")
    assert ad.load(tmp_path / "saved.toml").arms == changed.arms
    assert "# agreed" in (tmp_path / "saved.toml").read_text()
