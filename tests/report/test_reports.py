"""Users' text stays text, and every result can be shown in every form."""

import csv
import io
import json
import re
from html.parser import HTMLParser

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
    "sse": lambda: ad.sse(STUDY, replicates=20, resamples=100),
    "compare": lambda: ad.compare(
        {HOSTILE: oral(), "other": oral(arm={"subjects": 50})}, replicates=20, resamples=100
    ),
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
        assert "<script" not in page
        assert "<img src=x" not in page
        assert "http" not in re.sub(r'http-equiv|base64,[^"]*', "", page)
    for table in result.tables():
        result.to_csv(tmp_path / "table.csv", table.name)
        assert len(result.to_frame(table.name)) == len(table.rows)
        with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert not any(cell.startswith("=") for cell in cells)
    if result.plots:
        result.plot().savefig(io.BytesIO(), format="pdf")


class Page(HTMLParser):
    """A page's elements in order, each with its attributes and the text that directly follows its tag."""

    def __init__(self, text):
        super().__init__()
        self.elements = []
        self.feed(text)
        self.close()

    def handle_starttag(self, tag, attrs):
        self.elements.append({**dict(attrs), "tag": tag, "text": ""})

    def handle_data(self, data):
        if self.elements:
            self.elements[-1]["text"] += data.strip()

    def find(self, **wanted):
        """The positions of the elements with this tag, text or attributes."""
        return [index for index, element in enumerate(self.elements) if wanted.items() <= element.items()]


def test_the_report_has_its_parts_in_order_and_nothing_that_runs_or_loads(tmp_path):
    ad.optimize(STUDY).to_html(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    (title,) = page.find(tag="title")
    assert page.elements[title]["text"].startswith("=<script>document.title='run'</script><img src=x>")
    assert not page.find(tag="script")
    assert not [name for element in page.elements for name in element if name.startswith("on")]
    sources = [element["src"] for element in page.elements if "src" in element]
    assert len(sources) == len(page.find(tag="img")) == 3
    assert all(source.startswith("data:image/png;") for source in sources)
    (conclusion,) = page.find(**{"class": "conclusion"})
    (schedule,) = page.find(tag="h2", text="Schedule")
    (reproduction,) = page.find(tag="h2", text="To reproduce this")
    assert conclusion < schedule < page.find(tag="figure")[0] < reproduction
