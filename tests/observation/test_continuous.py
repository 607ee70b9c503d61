"""A stated SD, Student's t and both limits of quantification, against SciPy and differences."""

import math

import numpy as np
import pytest
from scipy import stats

import aggdesign as ad
from aggdesign.observation.densities import densities
from aggdesign.observation.model import ObservationModel
from aggdesign.population.error_table import ErrorTable

T = {"distribution": "t", "df": "NU"}
PARTS = {"add_sd": 0.3, "prop_sd": 0.2}

# The keys, the arguments, and SciPy's distribution for them.
CASES = [
    (PARTS, [2.0], lambda f: stats.norm(f, math.hypot(0.3, 0.2 * f))),
    ({"sd": "S"}, [2.0, 0.7], stats.norm),
    ({**T, **PARTS}, [2.0, 4.5], lambda f, df: stats.t(df, f, math.hypot(0.3, 0.2 * f))),
    (
        {**T, **PARTS, "combine": "sd", "power": 0.6},
        [2, 40],
        lambda f, df: stats.t(df, f, 0.3 + 0.2 * f**0.6),
    ),
    ({**T, "sd": "S"}, [2.0, 3.0, 0.7], lambda f, df, scale: stats.t(df, f, scale)),
    ({**T, "sd": "S"}, [2.0, 0.8, 0.7], lambda f, df, scale: stats.t(df, f, scale)),
]
each_case = pytest.mark.parametrize(("keys", "arguments", "reference"), CASES)


def model_of(keys):
    """The output comes second, after a classical one."""
    return ObservationModel(ErrorTable({"cp": ad.Output(add_sd=1), "y": ad.Output(**keys)}), np.zeros(0))


def terms_of(keys, observed, side, arguments, order=2):
    count = len(observed)
    rows = np.ones((count, 1)) * np.array(arguments, float)
    return densities(model_of(keys), observed, np.full(count, side), np.ones(count, int), rows, order)


def scipys_loss(distribution, observed, side):
    if side == 0:
        return -2 * distribution.logpdf(observed) - math.log(2 * math.pi)
    return -2 * (distribution.logcdf(observed) if side == 1 else distribution.logsf(observed))


@each_case
@pytest.mark.parametrize("side", [0, 1, -1])
def test_the_loss_is_scipys_with_its_derivatives(keys, arguments, reference, side):
    observed = np.array([-9, -1, 0.9, 1.9, 2, 2.4, 3.3, 5, 14])
    terms = terms_of(keys, observed, side, arguments)
    assert terms.loss == pytest.approx(scipys_loss(reference(*arguments), observed, side), rel=1e-10)
    first_order = terms_of(keys, observed, side, arguments, order=1)
    assert first_order.slopes == pytest.approx(terms.slopes)
    for place, step in enumerate(1e-4 * np.diag(arguments)):
        above = terms_of(keys, observed, side, arguments + step)
        below = terms_of(keys, observed, side, arguments - step)
        width = 2 * step[place]
        slopes = (above.loss - below.loss) / width
        assert terms.slopes[:, place] == pytest.approx(slopes, rel=1e-5, abs=1e-7)
        bends = (above.slopes - below.slopes) / width
        assert terms.bends[:, place] == pytest.approx(bends, rel=1e-4, abs=1e-6)
    assert np.linalg.eigvalsh(terms.weights).min() > -1e-12


@each_case
def test_the_weights_are_the_expected_information(keys, arguments, reference):
    normals = np.linspace(-7, 7, 281)
    observed = reference(*arguments).ppf(stats.norm.cdf(normals))
    terms = terms_of(keys, observed, 0, arguments)
    expected = np.average(terms.bends, axis=0, weights=stats.norm.pdf(normals)) / 2
    assert terms.weights[0] == pytest.approx(expected, rel=1e-5, abs=1e-10)


@each_case
def test_draws_chances_and_variances_are_scipys(keys, arguments, reference):
    normals = 2 * np.random.default_rng(1).standard_normal((50, 2))
    values = np.array(arguments, float)[:, None] * np.ones(2)
    model = model_of(keys)
    outputs = np.arange(2)
    scipys = reference(*arguments)
    drawn = model.draw(values[0], normals, outputs, values[1:])
    assert drawn[:, 1] == pytest.approx(scipys.ppf(stats.norm.cdf(normals[:, 1])), rel=1e-6)
    assert drawn[:, 0] == pytest.approx(arguments[0] + normals[:, 0])
    variances = model.variances(values[0], outputs, values[1:])
    assert variances == pytest.approx([1, np.nan_to_num(scipys.var(), nan=np.inf)])
    given = model.given(values[0, 1:], outputs[1:], values[1:, 1:])
    chances = model.distribution_of(1).chance_reaching(given, np.sqrt(variances[1:]), drawn[:, 1])
    assert chances == pytest.approx(scipys.sf(drawn[:, 1]))


def test_the_tails_of_t_are_scipys_at_any_df():
    rng = np.random.default_rng(2)
    df = np.exp(rng.uniform(-2, 14, 2000))
    limits = rng.choice([-1, 1], 2000) * np.exp(rng.uniform(-4, 3, 2000))
    arguments = np.column_stack([np.zeros(2000), df, np.ones(2000)])
    for side in (0, 1, -1):
        terms = terms_of({**T, "sd": "S"}, limits, side, arguments, order=0)
        assert terms.loss == pytest.approx(scipys_loss(stats.t(df), limits, side), rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("side", [0, 1, -1])
def test_t_tends_to_the_normal_error(side):
    observed = np.linspace(-3, 7, 21)
    of_t = terms_of({**T, "sd": "S"}, observed, side, [2, 1e15, 0.7])
    of_normal = terms_of({"sd": "S"}, observed, side, [2, 0.7])
    assert of_t.loss == pytest.approx(of_normal.loss, abs=1e-8)
    assert of_t.weights[:, ::2, ::2] == pytest.approx(of_normal.weights, abs=1e-8)


@pytest.mark.parametrize(
    ("keys", "arguments", "cause"),
    [
        ({"sd": "S"}, [2, -0.7], "sd must be above 0"),
        ({"sd": "S"}, [2, 0], "sd must be above 0"),
        ({"sd": "S"}, [2, np.nan], "sd must be above 0"),
        ({**T, "sd": "S"}, [2, 4, -0.7], "sd must be above 0"),
        ({**T, "sd": "S"}, [2, 0, 0.7], "df must be above 0"),
        ({**T, **PARTS}, [2, -3], "df must be above 0"),
    ],
)
def test_arguments_out_of_range_break_a_rule(keys, arguments, cause):
    assert terms_of(keys, np.array([1.5]), 0, arguments).loss.tolist() == [np.inf]
    model = model_of(keys)
    values = np.array(arguments, float)[:, None]
    rules = model.distribution_of(1).rules(model.given(values[0], np.array([1]), values[1:]))
    assert [rule.cause for rule in rules if not rule.holds.all()] == [cause]


@pytest.mark.parametrize(("side", "loss"), [(1, 0), (-1, np.inf)])
@pytest.mark.parametrize(("keys", "arguments"), [({"sd": "S"}, [0, 0]), ({"add_sd": 1}, [-np.inf])])
def test_a_prediction_of_zero_is_surely_below_a_limit_and_never_above(keys, arguments, side, loss):
    assert terms_of(keys, np.array([1.5]), side, arguments).loss.tolist() == [loss]
