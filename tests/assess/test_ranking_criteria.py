"""A criterion of `compare` owns its direction, label and efficiency."""

import numpy as np
import pytest
from support import oral

import aggdesign as ad
from aggdesign.assess.criteria import RANKING_CRITERIA, RelativeRmse


class LargestSd(RelativeRmse):
    name = "sd"
    label = "largest SD"
    unit = ""

    def from_formula(self, outcome, chosen):
        return outcome.statistics["sd"][chosen].max(), 0.01

    def bootstrap(self, outcome, chosen, resamples, seed):
        return np.full(1 + resamples, outcome.statistics["sd"][chosen].max())


def test_a_further_criterion_needs_only_its_class(monkeypatch):
    monkeypatch.setitem(RANKING_CRITERIA, "sd", LargestSd())
    designs = {"small": oral(arm={"subjects": 100}), "large": oral(arm={"subjects": 400})}
    result = ad.compare(designs, resamples=100, jobs=1)
    rankings = {ranking.criterion: ranking for ranking in result.rankings}

    # Four times the subjects quarter every variance, and so halve every SD.
    assert rankings["D"].efficiencies["large", "small"].ratio.value == pytest.approx(4, rel=0.1)
    assert rankings["sd"].efficiencies["large", "small"].ratio.value == pytest.approx(2, rel=0.1)
    assert rankings["sd"].verdict().startswith("By the predicted largest SD, large ranks first.")
    assert result.table("criteria").note.endswith("sd is over CL, V, KA; lower is better.")
    assert result.deciding is rankings["D"]
