"""An uncertain generator, mostly on a line fitted to a parabola, where every figure has a closed form."""

import json
import math
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, example, expected, shared

import aggdesign as ad
from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import as_study
from aggdesign.assess.uncertain.spread import Gain, Spread
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.uncertain.draws import DrawnGenerators, Purpose
from aggdesign.search.uncertain.judging import Judge, predicted_spread
from aggdesign.search.uncertain.minima import best_fit, minima_of, other_starts
from aggdesign.search.uncertain.search import UncertainStep
from aggdesign.search.uncertain.searches import one_step_for
from aggdesign.search.uncertain.slopes import Centre, slopes_at

SUBJECTS = 40
IIV_SD = 1.0
ERROR_SD = 0.5
LINE = {"A": {"value": 10, "distribution": "normal", "iiv_sd": IIV_SD}, "B": {"value": 2}}
ERROR = {"y": {"add_sd": ERROR_SD}}
RICH = np.linspace(0, 8, 16)
ALLOWED = [0, 1, 2, 4, 6, 7, 8]
BEND = {"C": {"range": [0.0, 0.4]}}
BENDS = np.linspace(0, 0.4, 401)
PARABOLA = {"equations": "y = A + B * t + C * t^2"}


def parabola(subject, doses, times):
    return subject["A"] + subject["B"] * times + subject["C"] * times**2


def study_of(
    times, uncertainty=BEND, source=PARABOLA, bend=0.2, reference=None, derived_table=None, **optimize
):
    return ad.Study(
        model={"equations": "y = A + B * t", "parameters": LINE, "outputs": ERROR},
        generator={**source, "parameters": LINE | {"C": bend}, "outputs": ERROR, "uncertainty": uncertainty},
        arms=[{"subjects": SUBJECTS, "samples": {"y": times}}],
        reference=reference or {},
        derived=derived_table or {},
        optimize={"allowed_times": ALLOWED, "starts": 1, "draws": 4, "confirm": 20} | optimize,
    )


def line_through(times, bend):
    """With equal correlations within a subject, the generalised least squares are the ordinary ones."""
    times = np.array(times, dtype=float)
    return np.polynomial.polynomial.polyfit(times, 10 + 2 * times + bend * times**2, 1)


def true_rmse(times, bend, factors=1.0):
    reference = line_through(RICH, bend) * factors
    rows = np.vander(np.array(times, dtype=float), 2, increasing=True)
    variances = (np.array([IIV_SD**2, 0]) + ERROR_SD**2 * np.linalg.inv(rows.T @ rows).diagonal()) / SUBJECTS
    return 100 * math.sqrt(np.mean(((line_through(times, bend) - reference) ** 2 + variances) / reference**2))


def true_spread(times, **keys):
    return np.quantile([true_rmse(times, bend, **keys) for bend in BENDS], [0.5, 0.1, 0.9])


def spread_in(result):
    return [result.to_dict()["uncertain"][key] for key in ("median", "low", "high")]


def generators_of(study, criterion="rmse"):
    problem = problem_for(as_study(study), "fo", None, criterion, Integration())
    return DrawnGenerators(problem, method_named("fo"), "generator")


def predicted(study):
    """What `predict` adds, without the cost of its figures for the generator as stated."""
    return predicted_spread(as_study(study), method_named("fo"), Integration(), 1, None)


def test_predict_leads_with_the_spread_of_the_closed_form():
    """Each of 32 equal parts of the range holds one quasi-random draw, which brackets the quantiles."""
    result = ad.predict(study_of([0, 1, 2], draws=8), refits=20, jobs=1)
    for figure, share in zip(spread_in(result), (0.5, 0.1, 0.9), strict=True):
        below, above = (true_rmse([0, 1, 2], 0.4 * (share + step)) for step in (-1 / 32, 1 / 32))
        assert below < figure < above
    assert result.conclusion().startswith("Over 32 drawn generators, the relative RMSE of A and B has a")
    assert result.tables()[0].name == "uncertain"


def test_a_stated_reference_moves_with_each_draw():
    reference = {"B": 0.8 * line_through(RICH, 0.2)[1]}
    uncertain, _, notes = predicted(study_of([1, 4, 7], reference=reference))
    wanted = true_spread([1, 4, 7], factors=np.array([1.0, 0.8]))
    assert uncertain.spread[:3] == pytest.approx(wanted, rel=0.03)
    assert any("move in proportion" in note for note in notes)


def test_each_draw_gives_its_own_derived_truth():
    study = study_of([0, 1, 2], parameters=["Last"], derived_table={"Last": "at(y, 8)"})
    errors = [100 * abs((line_through([0, 1, 2], c) @ [1, 8]) / (26 + 64 * c) - 1) for c in BENDS]
    assert predicted(study).uncertain.spread.median == pytest.approx(np.median(errors), rel=0.06)


def test_a_draw_that_fails_is_the_worst_and_is_not_dropped():
    def fails_when_bent(subject, doses, times):
        return parabola(subject, doses, times) * (1 if subject["C"] < 0.3 else np.nan)

    uncertain = predicted(study_of([0, 1, 2], source={"function": fails_when_bent})).uncertain
    assert (uncertain.spread.failed, uncertain.draws, uncertain.spread.high) == (4, 16, math.inf)
    assert uncertain.spread.median == pytest.approx(true_spread([0, 1, 2])[0], rel=0.08)
    assert "For 4 of them the fit fails" in uncertain.findings()[1]


def test_the_search_serves_the_uncertainty_and_not_the_stated_generator():
    """As stated there is no bend, and the ends are best. With one, they are the most biased."""
    found = ad.optimize(study_of([0, 1, 2], bend=0.0), jobs=1)
    by_label = {design.label: design.study.arms[0].sample_times["y"] for design in found.uncertain.designs}
    assert set(by_label["exact-generator"]) == {0, 8}
    times = found.study.arms[0].sample_times["y"]
    assert true_spread(times)[0] < true_spread(by_label["exact-generator"])[0] / 2
    assert spread_in(found)[0] == pytest.approx(true_spread(times)[0], rel=0.1)
    assert found.uncertain.spread == predicted(found.study).uncertain.spread
    result = json.loads(json.dumps(found.to_dict()))
    assert result["uncertain"]["is_better"] and result["criterion_value"] == result["uncertain"]["median"]
    assert result["designs"][0]["uncertain"]["median"] == pytest.approx(true_spread([0, 1, 2])[0], rel=0.1)
    assert found.conclusion().index("drawn generators") < found.conclusion().index("as stated")
    by_name = {table.name: table for table in found.tables()}
    assert all("if the generator is exact" in by_name[name].title for name in ("designs", "errors"))
    assert "Over the drawn generators, the relative RMSE" in by_name["parameters"].note


@pytest.mark.thorough
def test_a_start_that_cannot_be_bettered_is_kept():
    best = min(combinations_with_replacement(ALLOWED, 3), key=mean_log_rmse)
    found = ad.optimize(study_of(list(best)), jobs=1)
    assert found.study.arms[0].sample_times["y"] == best and found.efficiency == 1
    assert "No design is better than the starting one beyond Monte Carlo error" in found.conclusion()


def mean_log_rmse(times):
    return (
        np.mean(np.log([true_rmse(times, bend) for bend in BENDS[::40]])) if len(set(times)) > 1 else np.inf
    )


@pytest.mark.thorough
def test_a_lower_minimum_elsewhere_is_the_one_that_counts():
    """On this design most draws fit better with absorption and distribution swapped."""
    study = example("pbpk/whole-body")
    generators = generators_of(study.replace(optimize=study.optimize.replace(draws=4)))
    start = generators.problem.start
    others = other_starts(generators.stated.scorer("rmse"), start)
    gaps = []
    for scorer in generators.each(Purpose.SEARCH, lambda drawn: drawn.scorer("rmse"), 1, None):
        lowest = minima_of(scorer, start)[0].ofv
        assert best_fit(scorer, start, others).ofv == pytest.approx(lowest, abs=0.05)
        gaps.append(scorer.fit_to(start)[1].ofv - lowest)
    assert max(gaps) > 1


def oral_study(draws):
    """One compartment fitted to two."""
    absorbed = "cp = central / V\nd/dt(gut) = -KA * gut\nd/dt(central) = KA * gut - CL * cp"
    values = {"CL": (4, 0.3), "V": (30, 0.25), "KA": (1, 0.4)}
    parameters = {name: {"value": value, "iiv_sd": sd} for name, (value, sd) in values.items()}
    outputs = {"cp": {"prop_sd": 0.15}}
    return ad.Study(
        model={"equations": absorbed, "parameters": parameters, "outputs": outputs},
        generator={
            "equations": absorbed + " - Q * (cp - far / VP)\nd/dt(far) = Q * (cp - far / VP)",
            "parameters": parameters | {"Q": 3, "VP": 20},
            "outputs": outputs,
            "uncertainty": {name: {"rse": 40} for name in ("KA", "V", "Q", "VP")},
        },
        arms=[{"subjects": 40, "doses": [{"amount": 100, "to": "gut"}], "samples": {"cp": [0.5, 2, 8, 24]}}],
        optimize={"times": [0.25, 36], "draws": draws},
    )


@pytest.mark.thorough
def test_a_draw_whose_rich_fit_leads_astray_still_finds_the_lowest_minimum():
    """A rich design may explain the second compartment by a huge variance of KA, and a sparse one not."""
    generators = generators_of(oral_study(draws=10))
    start = generators.problem.start

    def from_many_starts(drawn):
        scorer = drawn.scorer("rmse")
        scorer.start = minima_of(scorer, start)[0].theta
        return scorer.score(start)

    [[scores]] = generators.scores(Purpose.SEARCH, ["rmse"], [start], 1, None)
    assert scores == pytest.approx(generators.each(Purpose.SEARCH, from_many_starts, 1, None), abs=0.02)


@pytest.mark.thorough
def test_the_spread_is_by_the_trials_own_method():
    """An `sse` of 200 trials by focei gives 7.7%. By the stand-in, foi, the spread lies about 24%."""
    study = oral_study(draws=8)
    nearly_exact = as_study(study.replace(generator=study.generator.replace(uncertainty={"Q": {"rse": 1}})))
    uncertain = predicted_spread(nearly_exact, method_named("focei"), Integration(), 1, None).uncertain
    assert uncertain.method == "focei"
    assert uncertain.spread.median == pytest.approx(7.7, rel=0.15)


@pytest.mark.thorough
def test_an_interrupted_search_says_that_its_figures_are_from_draws_that_it_saw(monkeypatch):
    """Ctrl-C comes at the last step, when the figures of another design are at hand."""
    steps = []

    def interrupt(step, *_):
        steps.append(step)
        raise KeyboardInterrupt

    monkeypatch.setattr(UncertainStep, "_side_by_side", interrupt)
    found = ad.optimize(study_of([0, 1, 2]), jobs=1)
    assert found.interrupted and found.uncertain is None
    assert any("generators that the search saw" in warning for warning in found.warnings)
    assert steps[0].verdict is None


def drawn_bends(generators, purpose):
    return generators.each(
        purpose, lambda drawn: drawn.problem.study.generator.parameters["C"].value, 1, None
    )


def test_the_three_sets_of_draws_share_nothing():
    generators = generators_of(study_of([0, 4, 8]))
    bends = [drawn_bends(generators, purpose) for purpose in Purpose]
    assert list(map(len, bends)) == [4, 8, 16]
    assert len({bend for of_purpose in bends for bend in of_purpose}) == 28


@pytest.mark.thorough
def test_without_an_uncertainty_the_conclusion_says_what_it_assumes():
    study = study_of([0, 4, 8], uncertainty={})
    for result in (ad.predict(study, refits=20, jobs=1), ad.optimize(study, jobs=1)):
        assert "only if the generator is exact" in result.conclusion()
        assert "uncertain" not in result.to_dict()


def log_det(times, error_variance, iiv_variance=IIV_SD**2):
    rows = np.vander(np.array(times, dtype=float), 2, increasing=True)
    slopes = [np.ones((len(times), len(times))), np.eye(len(times))]
    precision = np.linalg.inv(iiv_variance * slopes[0] + error_variance * slopes[1])
    of_variances = [[np.trace(precision @ a @ precision @ b) / 2 for a in slopes] for b in slopes]
    blocks = (rows.T @ precision @ rows, np.array(of_variances))
    return sum(np.linalg.slogdet(SUBJECTS * block)[1] for block in blocks)


@pytest.mark.thorough
def test_ed_averages_over_the_drawn_generators():
    """A sample midway would show the bend as error, so the ends are best, and the bend then costs nothing."""
    by_generator = ad.optimize(study_of([0, 1, 2]), criterion="ED", jobs=1)
    times = by_generator.study.arms[0].sample_times["y"]
    assert set(times) == {0, 8}
    assert by_generator.measure[1] == pytest.approx(log_det(times, ERROR_SD**2), abs=0.1)
    study = study_of([0, 1, 2], uncertainty={})
    study = as_study(study.replace(optimize=study.optimize.replace(uncertainty=BEND)))
    by_optimize = one_step_for(Searcher(problem_for(study, "fo", None, "ED", Integration())))
    wanted = drawn_bends(generators_of(study_of([0, 1, 2])), Purpose.SEARCH)
    assert drawn_bends(by_optimize.generators, Purpose.SEARCH) == wanted
    assert any("differ in C, as optimize.uncertainty states" in note for note in by_optimize.notes)


def test_ed_draws_the_models_own_parameters_about_their_fit():
    study = study_of([0, 1, 2], uncertainty={}, bend=0.0)
    settings = study.optimize.replace(uncertainty={"add_var.y": {"range": [0.5, 4]}}, draws=32)
    found = ad.optimize(study.replace(optimize=settings), criterion="ED", jobs=1)
    times = found.study.arms[0].sample_times["y"]
    mean = np.mean([log_det(times, variance) for variance in np.linspace(0.5, 4, 200)])
    assert found.measure[1] == pytest.approx(mean, abs=0.05)
    assert any("the model's own parameters" in note for note in found.notes)


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ({}, "ED needs the uncertainty"),
        ({"D": {"rse": 5}}, "Neither the model nor the generator has a parameter 'D'"),
        ({"C": {"rse": 5}, "add_var.y": {"rse": 5}}, "add_var.y of the model, and C of the generator"),
    ],
)
def test_what_ed_cannot_draw_is_refused(uncertainty, message):
    study = study_of([0, 1, 2], uncertainty={})
    with pytest.raises(ad.InputError, match=message):
        ad.optimize(study.replace(optimize=study.optimize.replace(uncertainty=uncertainty)), criterion="ED")


def test_an_uncertainty_needs_a_parameter():
    with pytest.raises(ad.InputError, match=r"uncertainty\.CC.*no typical value 'CC'.*'C'"):
        study_of([0, 1], uncertainty={"CC": {"rse": 5}})
    with pytest.raises(ad.InputError, match=r"exported population \(profiles\).*takes no uncertainty"):
        ad.Generator(profiles="a.csv", dose=1, outputs=ERROR, uncertainty=BEND)


def test_a_fit_gives_the_uncertainty(tmp_path):
    fit = {"parameters": {"C": {"value": 0.2, "se": 0.06}}, "correlations": {"C": {"C": 1}}}
    (tmp_path / "fit.json").write_text(json.dumps(fit))
    study = study_of([0, 1, 2], uncertainty=tmp_path / "fit.json", draws=8)
    wanted = [true_rmse([0, 1, 2], bend) for bend in stats.lognorm(0.3, scale=0.2).ppf([0.5, 0.1, 0.9])]
    assert predicted(study).uncertain.spread[:3] == pytest.approx(wanted, rel=0.06)


def test_an_id_of_an_sbml_file_is_drawn_about_the_files_value():
    shared("data/icg_body_flat.xml")
    generators = generators_of(example("pbpk/icg"))
    assert generators.domains["LI__ICGIM_Km"].value == pytest.approx(0.021659178617926)


@pytest.mark.parametrize("lloq", [{}, {"lloq": 0.3}])
def test_batched_slopes_are_those_of_each_candidates_own_objective(lloq):
    study = example("uncertain-generator")
    outputs = {"cp": study.generator.outputs["cp"].replace(**lloq)}
    study = study.replace(generator=study.generator.replace(outputs=outputs), optimize={"draws": 2})
    generators = generators_of(study)
    centres = generators.each(
        Purpose.SEARCH, lambda drawn: Centre(drawn.scorer("rmse"), drawn.rich_fit.theta, None), 1, None
    )
    [group] = generators.problem.start
    times = np.exp(np.random.default_rng(0).uniform(np.log(0.2), np.log(36), (14, 5)))
    times[0, 1] = times[0, 3]
    slopes = slopes_at(centres, group, times)
    for draw, centre in enumerate(centres):
        for row in (0, 5, 13):
            objective, _ = centre.scorer.fit_to((group._replace(times=times[row]),))
            _, gradient, curvature = objective(centre.theta)
            assert group.subjects * slopes.gradient[draw, row] == pytest.approx(gradient, rel=1e-3, abs=1e-2)
            assert 2 * group.subjects * slopes.information[draw, row] == pytest.approx(curvature, 1e-3, 1e-2)


def test_monte_carlo_errors_are_the_scatter_between_sets_of_draws():
    rng = np.random.default_rng(1)
    spreads = [Spread.of(rng.lognormal(2, 0.7, 256)) for _ in range(300)]
    scatter = np.std([spread.median for spread in spreads])
    assert np.mean([spread.median_mcse for spread in spreads]) == pytest.approx(scatter, rel=0.12)
    common = rng.normal(0, 5, 50)
    scores = common + rng.normal(0.1, 0.3, 50)
    gain = Gain.of(scores, common)
    assert gain.mean / gain.mcse == pytest.approx(stats.ttest_rel(scores, common).statistic)


@pytest.mark.thorough
def test_the_medians_agree_with_an_independent_check():
    study = ad.load(EXAMPLES / "uncertain-generator.toml")
    generators = generators_of(study.replace(optimize=study.optimize.replace(draws=16)))
    [group] = generators.problem.start
    medians = expected("trials/uncertain-generator")["median_relative_rmse"]
    times = {label: json.loads(label[label.index("[") :]) for label in medians if "[" in label}
    designs = {label: (group._replace(times=np.array(own, float)),) for label, own in times.items()}
    for design in Judge(generators, 1, None).report(designs).uncertain.designs:
        assert design.spread.median == pytest.approx(medians[design.label], rel=0.25)


@pytest.mark.thorough
def test_the_result_does_not_depend_on_jobs():
    study = study_of([0, 1, 2], starts=3)
    first, second = (ad.optimize(study, jobs=jobs).to_dict() for jobs in (1, 2))
    assert first["uncertain"] == second["uncertain"]
