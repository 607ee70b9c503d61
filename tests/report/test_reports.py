"""Users' text stays text, and every result can be shown in every form."""

import io
import json
import shutil
import subprocess

import pytest
from support import oral

import aggdesign as ad

HOSTILE = "=<script>document.title='run'</script><img src=x> $\\bad{$ \x1b[31m"
STUDY = oral(
    error={"prop_var": 0.01, "add_var": 0.01},
    arm={"name": HOSTILE, "samples": {"cp": [1, 8, 72]}},
    title=HOSTILE,
    optimize={"times": [0, 120], "max_arms": 2},
)
RESULTS = {
    "evaluate": lambda: ad.evaluate(STUDY),
    "optimize": lambda: ad.optimize(STUDY),
    "predict": lambda: ad.predict(STUDY, refits=20),
    "sse": lambda: ad.sse(STUDY, replicates=20),
    "compare": lambda: ad.compare({HOSTILE: oral(), "other": oral(arm={"subjects": 50})}, replicates=20),
    "fit": lambda: ad.fit(STUDY, ad.simulate(STUDY), ad.simulate(STUDY, aggregate=True)),
    "simulate": lambda: ad.simulate(STUDY, aggregate=True),
    "sample-size": lambda: ad.sample_size(STUDY, 10),
    "power": lambda: ad.power(STUDY, {"KA": 0.8}),
    "shrinkage": lambda: ad.shrinkage(STUDY, best=2),
    "windows": lambda: ad.windows(STUDY),
    "dropout": lambda: ad.dropout(STUDY, 0.1),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_form_of_every_result(name, tmp_path):
    result = RESULTS[name]()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["command"] == name
    assert "\x1b" not in repr(result)
    for page in (result.to_html(), result._repr_html_()):
        assert (
            "<script" not in page
            and "<img src=x" not in page
            and "http" not in page.replace("http-equiv", "").split("base64")[0]
        )
    for table in result.tables():
        result.to_csv(tmp_path / "table.csv", table.name)
        assert len(result.to_frame(table.name)) == len(table.rows)
        assert not any(
            cell.startswith("=")
            for line in (tmp_path / "table.csv").read_text(encoding="utf-8").splitlines()
            for cell in line.split(",")
        )
    if result.plots:
        result.plot().savefig(io.BytesIO(), format="pdf")


def test_the_report_in_a_browser(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium")
    ad.optimize(STUDY).to_html(tmp_path / "report.html")
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    page = subprocess.run(
        [browser, *flags, (tmp_path / "report.html").as_uri()],
        capture_output=True,
        encoding="utf-8",
        check=True,
        timeout=120,
    ).stdout
    assert "<title>=&lt;script&gt;" in page and "<script" not in page and page.count("<img") == 3
    assert (
        page.index('class="conclusion"')
        < page.index("Schedule")
        < page.index("<figure")
        < page.index("To reproduce this")
    )
