"""The first page of a design's report speaks to a clinical team."""

import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import special, stats
from support import example, oral

import aggdesign as ad
from aggdesign.report import page
from aggdesign.report.clinic.figures import padded, rounded
from aggdesign.report.clinic.ranges import Scale, derived_scales
from aggdesign.report.clinic.summary import clinical_summary
from aggdesign.study.language.evaluation import value_of
from aggdesign.study.settings.derived_names import derived_terms

HOSTILE = "</td></table><script>alert(1)</script>\u202e"


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    """They take most of a page's time, and have tests of their own."""
    monkeypatch.setattr(page, "_figures", lambda result: ())


def first_page(result):
    return result.to_html().partition('<section id="modeller">')[0].partition("<body>")[2]


def table_in(html, name):
    (text,) = re.findall(rf'<table id="{name}".*?</table>', html, re.DOTALL)
    return ElementTree.fromstring(text.replace(" nowrap", ""))


def rows_of(table):
    return [[cell.text or "" for cell in row] for row in table.iter("tr")]


def summary_of(study):
    return clinical_summary(ad.evaluate(study))


def test_a_protocol_has_a_plain_table_by_visit_and_no_code_names_as_headers():
    result = ad.protocol(example("phase-3"), keep=True, jobs=1)
    html = first_page(result)
    table = table_in(html, "visits")
    header, *rows = rows_of(table)
    assert header == ["Visit", "Day and time", "Clock time", "Window", "Window by the clock"]
    assert [row[:3] for row in rows] == [
        ["Week 4", "Day 29, pre-dose", "08:00"],
        ["Week 4", "Day 29, 1 h after dose", "09:00"],
        ["Week 12", "Day 85, pre-dose", "08:00"],
        ["Week 12", "Day 85, 5 h after dose", "13:00"],
    ]
    assert [row[3:] for row in rows] == [[row.window, row.window_clock] for row in result.rows]
    assert table.get("border") == "1"
    cells = [*table.iter("th"), *table.iter("td")]
    assert all("border: 1px solid" in cell.get("style") for cell in cells)
    assert not any(cell.get("rowspan") or cell.get("colspan") for cell in cells)
    headers = " ".join(re.findall(r"<(?:h\d|th)\b[^>]*>([^<]*)", html))
    assert not re.search(r"\b(rse|se|cp|log_det)\b|_", headers)
    assert "_var" not in html
    assert "4 samples from each" in html
    assert result.to_html().count("Day 29, pre-dose") == 1
    assert "Day 29, pre-dose" in page.fragment(result)


def test_a_design_that_cannot_deliver_says_so_before_all_else():
    result = ad.evaluate(example("antibody"))
    html = first_page(result)
    assert html.index("confounded") < html.index('class="headline"') < html.index("<table")
    assert html.index("too little about central volume (V1), peripheral") < html.index("confounded")
    assert "It cannot determine central volume (V1)" in html
    assert ["Central volume (V1)", "3.6 L", "too wide to state", "not determined"] in rows_of(
        table_in(html, "precision")
    )
    assert 'class="alert"' not in first_page(ad.evaluate(oral()))
    assert "cannot be estimated" in first_page(ad.evaluate(oral(arm={"samples": {"cp": [5]}})))


def test_derived_quantities_come_first_with_units_and_intervals_on_the_log_scale():
    result = ad.evaluate(example("clinic"))
    _, *rows = rows_of(table_in(first_page(result), "precision"))
    assert [row[0].partition(":")[0] for row in rows] == [
        "Area under the curve (AUC)",
        "Peak concentration (Cmax)",
        "Clearance (CL)",
        "Volume of distribution (V)",
        "Absorption rate constant (KA)",
    ]
    figures = result.to_dict()["derived"] | result.to_dict()["parameters"]
    units = {"AUC": "h·ng/mL", "Cmax": "ng/mL", "CL": "L/h", "V": "L", "KA": "per h"}
    for (name, unit), (_, _, interval, words) in zip(units.items(), rows, strict=True):
        value = figures[name]["value"]
        expected = stats.lognorm(figures[name]["se"] / value, scale=value).interval(0.95)
        ends = re.fullmatch(rf"(\S+) to (\S+) {unit}", interval).groups()
        assert list(map(float, ends)) == pytest.approx(expected, rel=0.005)
        percent = float(re.fullmatch(r"to within (\S+)%", words)[1])
        assert percent == pytest.approx(100 * (expected[1] / value - 1), rel=0.05)


def test_a_share_is_a_percentage_with_its_interval_on_the_logit_scale():
    derived = {"high": {"of": "CL > 0.1", "over": "subjects"}, "mean": {"of": "CL", "over": "subjects"}}
    result = ad.evaluate(oral(derived=derived, arm={"subjects": 6}))
    share, mean, *_ = clinical_summary(result).estimates
    figures = result.to_dict()["derived"]["high"]
    value = figures["value"]
    assert value + 1.96 * figures["se"] > 1
    logits = stats.norm(special.logit(value), figures["se"] / value / (1 - value)).interval(0.95)
    ends = re.fullmatch(r"(\S+)% to (\S+)%", share.interval).groups()
    assert list(map(float, ends)) == pytest.approx(100 * special.expit(logits), abs=0.06)
    assert share.name.label == "Share of subjects (high): with CL > 0.1"
    assert mean.name.label == "Clearance (mean): mean over subjects"


def test_an_interval_stays_within_what_is_possible():
    random = np.random.default_rng(0)
    scales = [
        Scale("logit", 0, 1),
        Scale("log", is_ratio=True),
        Scale("log", 0.2, 0.9),
        Scale("identity", high=1),
    ]
    for value, error in zip(random.uniform(0.21, 0.89, 200), 10 ** random.uniform(-6, 6, 200), strict=True):
        for scale in scales:
            low, high = scale.interval(float(value), float(error))
            assert max(scale.low, 0 if scale.is_ratio else -math.inf) <= low < value < high <= scale.high


def test_only_what_cannot_be_negative_gets_the_log_scale():
    extra = "change = -cp\nd/dt(debt) = -CL\nd/dt(urine) = CL * cp"
    positive = ["auc(cp, 0, 9)", "log(2) * V / CL", "at(urine, 9)", "exp(B)", "sqrt(iiv_var.CL)"]
    signed = ["cmax(change, 1, 9)", "at(debt, 9) + 10", "V - CL", "B * CL", "log(V)"]
    derived = {f"q{index}": text for index, text in enumerate(positive + signed)}
    study = oral(extra, {"B": {"value": 1, "distribution": "normal"}}, derived=derived)
    scales = derived_scales(study, derived_terms(study))
    assert [scale.link for scale in scales.values()] == ["log"] * 5 + ["identity"] * 5


def test_a_random_expression_on_the_log_scale_is_never_negative():
    random = np.random.default_rng(1)
    forms = [
        "({} + {})",
        "({} - {})",
        "({} * {})",
        "({} / {})",
        "min({}, {})",
        "max({}, {})",
        "(-{})",
        "({})^2",
    ]
    forms += ["({})^3", "abs({})", "exp({})", "ifelse(B > 0, {}, {})"]

    def expression(depth):
        if not depth:
            return random.choice(["CL", "V", "B"])
        return random.choice(forms).format(expression(depth - 1), expression(depth - 1))

    derived = {f"q{index}": expression(3) for index in range(200)}
    study = oral(parameters={"B": {"value": 1, "distribution": "normal"}}, derived=derived)
    values = {"CL": random.lognormal(size=500), "V": random.lognormal(size=500), "B": random.normal(size=500)}
    logged = [name for name, scale in derived_scales(study, derived_terms(study)).items() if scale.is_ratio]
    assert len(logged) > 40
    for name in logged:
        assert not (value_of(derived[name], values) < 0).any(), derived[name]


def test_a_meaning_is_given_only_where_it_is_certain():
    derived = {"top": "cmax(cp, 0, 24)", "most": "cmax(effect, 0, 24)", "half_life": "log(2) * V / CL"}
    labels = [
        estimate.name.label for estimate in summary_of(oral("effect = 3 * cp", derived=derived)).estimates
    ]
    assert labels[:4] == [
        "Peak concentration (top): 0 to 24 h",
        "Peak of effect (most): 0 to 24 h",
        "half_life",
        "Clearance (CL)",
    ]
    first, second, *_ = summary_of(oral(derived={"top": "cmax(cp, 0, 24)"}, units={"cp": "mmHg"})).estimates
    assert first.name.meaning == "peak of cp"
    assert second.name.label == "CL"


def test_subjects_and_doses_are_put_in_words():
    infants, *_ = summary_of(example("paediatric")).groups
    assert infants.text.startswith(
        "8 subjects, with 3 samples from each. Age ranges evenly from 0 to 1 year."
    )
    assert (
        "15 mg per kg of body weight, at most 750 mg, rounded to the nearest 5 mg, given over 1 h"
        in infants.text
    )
    random = np.random.default_rng(0)
    spread = math.sqrt(math.log(1 + 0.12**2))
    weights = (3.5 + 6.5 * np.sqrt(random.random(50_000))) * random.lognormal(
        -(spread**2) / 2, spread, 50_000
    )
    doses = re.search(r"about (\S+) to (\S+) mg for 90%", infants.text).groups()
    assert list(map(float, doses)) == np.quantile(5 * np.round(3 * weights), [0.05, 0.95]).tolist()

    (adults,) = summary_of(example("phase-3").replace(units={"dose": "mg", "WT": "kg"})).groups
    assert "Sex is 0 in 60% and 1 in 40%. Body weight averages 78 kg (SD 16)." in adults.text
    assert adults.text.endswith("10 mg, every 24 h from Day 1 at 08:00 to Day 85 (85 doses).")


def test_a_population_file_is_described_as_it_was_when_the_command_ran(tmp_path):
    path = tmp_path / "people.csv"
    path.write_text("WT,AGE\n50,70\n80,70\n80,70\n80,70\n90,20\n")
    arm = {"population": {"file": str(path), "where": "AGE > 60"}, "doses": [{"amount": "WT", "to": "depot"}]}
    result = ad.evaluate(oral(arm=arm))
    path.unlink()
    (group,) = clinical_summary(result).groups
    assert f"the 4 rows of {path} where AGE > 60" in group.text
    assert "Body weight is 50 in 25% and 80 in 75%." in group.text
    assert result.plot().axes


def test_outputs_share_a_row_and_arms_share_a_schedule():
    schedule = summary_of(example("pkpd-imax").replace(arms=example("pkpd-imax").arms[:2])).schedule
    assert schedule.columns == ["Day and time", "Clock time", "Measure"]
    assert schedule.rows[-1] == ["Day 11, pre-dose", "08:00", "concentration ×2, effect ×2"]
    assert len(schedule.rows) == 4
    assert summary_of(example("emax")).schedule.columns == ["Dose"]


def test_hostile_text_stays_text():
    arm = {
        "name": HOSTILE,
        "samples": {},
        "visits": [{"name": HOSTILE, "at": 0, "samples": {"cp": [1, 8, 72]}}],
    }
    study = oral(
        arm=arm, title=HOSTILE, units=dict.fromkeys(("dose", "CL"), HOSTILE), derived={HOSTILE: "CL"}
    )
    html = first_page(ad.evaluate(study))
    assert "<script" not in html
    assert "\u202e" not in html
    assert rows_of(table_in(html, "visits"))[1][0] == HOSTILE.replace("\u202e", "\\u202e")


def test_figures_have_few_digits_and_no_exponent():
    assert [rounded(number) for number in (4612.7, 0.00001234, 999.9, -0.0)] == [
        "4610",
        "0.0000123",
        "1000",
        "0",
    ]
    assert [padded(44.0, 3, 44.0), padded(-0.0002, 3, 0.2), padded(5071, 3, 5071)] == [
        "44.0",
        "0.000",
        "5070",
    ]


def test_the_headline_says_what_its_margins_mean():
    headline = summary_of(oral(derived={"gap": "V - 20", "size": "V"})).headline
    assert re.search(r"gap to within [\d.]+ \(it is expected at -[\d.]+\) and .* within [\d.]+%\.", headline)
    assert headline.endswith("95% confidence.")


def test_the_schedule_says_if_its_unit_of_time_is_assumed():
    assert "read as hours" in summary_of(oral()).schedule.note
    assert "read as hours" not in summary_of(oral(time_unit="h")).schedule.note


@pytest.mark.thorough
def test_under_a_generator_the_headline_gives_the_bias():
    truth = oral().with_values({"CL": 0.3}).model.model_dump(exclude_unset=True, by_alias=True)
    settings = {"parameters": ["CL"], "allowed_times": [1, 8, 24, 72], "starts": 1, "confirm": 20}
    study = oral(generator=truth, reference={"CL": 0.2}, optimize=settings)
    assert summary_of(study).headline.endswith(
        "its bias comes on top of that. All this holds only if the truth is exactly as assumed."
    )
    found = ad.optimize(study, jobs=1)
    headline = clinical_summary(found).headline
    bias = re.search(r"clearance \(CL\), which should come out about (\S+)% too high", headline)[1]
    mean = found.to_dict()["designs"][-1]["parameters"]["CL"]["mean"]
    assert float(bias) == pytest.approx(100 * (mean / 0.2 - 1), abs=1)
