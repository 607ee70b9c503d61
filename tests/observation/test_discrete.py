"""Responses, counts and scores, against SciPy and differences."""

import numpy as np
import pytest
from scipy import stats

import aggdesign as ad
from aggdesign.observation.densities import densities
from aggdesign.observation.model import ObservationModel
from aggdesign.population.error_table import ErrorTable


def negative_binomial(mean, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def ordered(_, *cumulative):
    return stats.rv_discrete(values=(range(len(cumulative) + 1), -np.diff([1, *cumulative, 0])))


# The keys, the arguments, which of them can vary, and SciPy's distribution for them.
CASES = [
    ({"distribution": "bernoulli"}, [0.3], [0], stats.bernoulli),
    ({"distribution": "binomial", "trials": 7}, [0.3, 7], [0], lambda p, n: stats.binom(n, p)),
    ({"distribution": "poisson"}, [4.2], [0], stats.poisson),
    ({"distribution": "negative-binomial", "dispersion": "K"}, [4.2, 0.6], [0, 1], negative_binomial),
    ({"distribution": "negative-binomial", "dispersion": "K"}, [0.08, 0.01], [0, 1], negative_binomial),
    ({"distribution": "ordered", "cumulative": ["A", "B", "C"]}, [1.5, 0.8, 0.5, 0.2], [1, 2, 3], ordered),
]
each_case = pytest.mark.parametrize(("keys", "arguments", "varying", "reference"), CASES)


def model_of(keys):
    """The output comes second, after one of another distribution."""
    return ObservationModel(ErrorTable({"cp": ad.Output(add_sd=1), "y": ad.Output(**keys)}), np.zeros(0))


def terms_of(keys, observed, arguments):
    count = len(observed)
    rows = np.tile(np.array(arguments, float), (count, 1))
    return densities(model_of(keys), observed * 1.0, np.zeros(count, int), np.ones(count, int), rows, 2)


@each_case
def test_the_loss_is_scipys_with_its_derivatives(keys, arguments, varying, reference):
    support = np.arange(reference(*arguments).ppf(1 - 1e-12) + 1)
    terms = terms_of(keys, support, arguments)
    assert terms.loss == pytest.approx(-2 * reference(*arguments).logpmf(support), rel=1e-9)
    for place in varying:
        step = 1e-5 * arguments[place] * np.eye(len(arguments))[place]
        above = terms_of(keys, support, arguments + step)
        below = terms_of(keys, support, arguments - step)
        width = 2 * step[place]
        assert terms.slopes[:, place] == pytest.approx((above.loss - below.loss) / width, rel=1e-5, abs=1e-7)
        assert terms.bends[:, place] == pytest.approx(
            (above.slopes - below.slopes) / width, rel=1e-5, abs=1e-7
        )
    expected = np.tensordot(reference(*arguments).pmf(support), terms.bends, 1) / 2
    is_exact = "dispersion" not in keys
    assert terms.weights[0] == pytest.approx(expected, rel=1e-8 if is_exact else 0.3, abs=1e-8)
    assert terms.weights[0, 0, 0] == pytest.approx(expected[0, 0], rel=1e-8)


@each_case
def test_draws_are_scipys_quantiles(keys, arguments, varying, reference):
    normals = 2 * np.random.default_rng(1).standard_normal((300, 2))
    values = np.array(arguments, float)[:, None] * np.ones(2)
    model = model_of(keys)
    outputs = np.arange(2)
    drawn = model.draw(values[0], normals, outputs, values[1:])
    scipys = reference(*arguments)
    assert drawn[:, 1].tolist() == scipys.ppf(stats.norm.cdf(normals[:, 1])).tolist()
    assert drawn[:, 0] == pytest.approx(arguments[0] + normals[:, 0])
    assert model.means(values[0], outputs, values[1:])[1] == pytest.approx(scipys.mean())
    assert model.variances(values[0], outputs, values[1:])[1] == pytest.approx(scipys.var())


@pytest.mark.parametrize("dispersion", [1e-5, 0.02, 3.0])
def test_large_counts_have_scipys_loss_with_its_derivatives(dispersion):
    keys = CASES[3][0]
    counts = np.array([64, 65, 66, 700, 10**5, 10**9])
    terms = terms_of(keys, counts, [500, dispersion])
    assert terms.loss == pytest.approx(-2 * negative_binomial(500, dispersion).logpmf(counts), rel=1e-9)
    above, below = (terms_of(keys, counts, [500, dispersion * factor]) for factor in (1.001, 0.999))
    width = 0.002 * dispersion
    assert terms.slopes[:, 1] == pytest.approx((above.loss - below.loss) / width, rel=1e-5)
    assert terms.bends[:, 1] == pytest.approx((above.slopes - below.slopes) / width, rel=1e-5)


def test_no_dispersion_is_poisson():
    counts = np.arange(30)
    terms = terms_of({"distribution": "negative-binomial", "dispersion": 0}, counts, [4.2, 0])
    assert terms.loss == pytest.approx(-2 * stats.poisson.logpmf(counts, 4.2))


@pytest.mark.parametrize(
    ("case", "arguments", "losses"),
    [
        (0, [0], [0, np.inf]),
        (0, [1], [np.inf, 0]),
        (0, [1.2], [np.inf, np.inf]),
        (0, [-1e-20], [np.inf, np.inf]),
        (1, [0, 7], [0, np.inf]),
        (1, [1.2, 7], [np.inf, np.inf]),
        (2, [0], [0, np.inf]),
        (2, [-1], [np.inf, np.inf]),
        (3, [2, -0.1], [np.inf, np.inf]),
        (5, [1.5, 0.8, 0.2, 0.5], [np.inf, np.inf]),
    ],
)
def test_certain_and_impossible_observations(case, arguments, losses):
    assert terms_of(CASES[case][0], np.arange(2), arguments).loss.tolist() == losses
