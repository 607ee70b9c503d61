"""An SBML generator against closed forms, and against libroadrunner with the doses written as SBML events."""

import ast
import math
import re
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest
import roadrunner
from support import EXAMPLES, expected, shared, warned

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import cohort_of

TIMES = np.array([0.5, 1.5, 2.5, 4.5, 6.5, 8.5, 12.5])
OPERATORS = {
    "Add": "plus",
    "Sub": "minus",
    "Mult": "times",
    "Div": "divide",
    "Gt": "gt",
    "GtE": "geq",
    "Lt": "lt",
}


def mathml(formula):
    def written(node):
        if isinstance(node, ast.Constant):
            return f"<cn>{node.value}</cn>"
        if isinstance(node, ast.Name) and node.id == "time":
            return (
                '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
            )
        if isinstance(node, ast.Name):
            return f"<ci> {node.id} </ci>"
        if isinstance(node, ast.BinOp):
            operator = node.op
            right = node.right
        else:
            (operator,) = node.ops
            (right,) = node.comparators
        return f"<apply><{OPERATORS[type(operator).__name__]}/>{written(node.left)}{written(right)}</apply>"

    return (
        f'<math xmlns="http://www.w3.org/1998/Math/MathML">{written(ast.parse(formula).body[0].value)}</math>'
    )


def event(trigger, variable, formula, delay=None, priority=None, at_start=False, persistent=True):
    flags = f'initialValue="{str(not at_start).lower()}" persistent="{str(persistent).lower()}"'
    return (
        f'<event useValuesFromTriggerTime="false"><trigger {flags}>{mathml(trigger)}</trigger>'
        + (f"<priority>{mathml(priority)}</priority>" if priority else "")
        + (f"<delay>{mathml(delay)}</delay>" if delay else "")
        + f'<listOfEventAssignments><eventAssignment variable="{variable}">{mathml(formula)}'
        + "</eventAssignment></listOfEventAssignments></event>"
    )


def sbml(loss="k * S * c", rates=None, rules=None, initial=None, events=(), model="", units="", **species):
    """Species S in compartment c, which a reaction removes at the rate `loss`, and some spare parameters."""
    usual = {"initialConcentration": 0, "hasOnlySubstanceUnits": "false", "boundaryCondition": "false"}
    attributes = " ".join(f'{key}="{value}"' for key, value in (usual | species).items() if value is not None)
    values = {"k": 0.1, "n": 0, "b": 1, "P": 5}
    lists = {
        "UnitDefinitions": units,
        "Compartments": '<compartment id="c" spatialDimensions="3" size="10" constant="false"/>',
        "Species": f'<species id="S" compartment="c" constant="false" {attributes}/>',
        "Parameters": '<parameter id="factor" value="0.001" constant="true"/>'
        + "".join(f'<parameter id="{name}" value="{x}" constant="false"/>' for name, x in values.items()),
        "InitialAssignments": "".join(
            f'<initialAssignment symbol="{name}">{mathml(x)}</initialAssignment>'
            for name, x in (initial or {}).items()
        ),
        "Rules": "".join(
            f'<{tag} variable="{name}">{mathml(x)}</{tag}>'
            for tag, given in (("assignmentRule", rules), ("rateRule", rates))
            for name, x in (given or {}).items()
        ),
        "Reactions": loss
        and '<reaction id="J" reversible="false"><listOfReactants>'
        '<speciesReference species="S" stoichiometry="1" constant="true"/>'
        f"</listOfReactants><kineticLaw>{mathml(loss)}</kineticLaw></reaction>",
        "Events": "".join(events),
    }
    body = "".join(f"<listOf{name}>{items}</listOf{name}>" for name, items in lists.items() if items)
    head = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
    return f"<sbml {head}><model {model}>{body}</model></sbml>"


@pytest.fixture
def study(tmp_path):
    def build(text, doses=({},), times=TIMES, to="S", read="S", arms=({},), **generator):
        (tmp_path / "model.xml").write_text(text)
        model = ad.Model(
            "cp = central / V\nd/dt(central) = -CL * cp",
            parameters={"CL": {"value": 1, "iiv_var": 0.1}, "V": 10},
            outputs={"cp": {"add_sd": 0.1}},
        )
        doses = [{"amount": 100, "to": "central"} | dose for dose in doses]
        arm = {"subjects": 8, "doses": doses, "samples": {"cp": [float(time) for time in times]}}
        generator |= {"sbml": tmp_path / "model.xml", "rename": {"central": to}}
        generator |= {"outputs": {"cp": {"from": read, "add_sd": 0.1}}}
        return ad.Study(model, [arm | changes for changes in arms], generator=generator)

    return build


def curves(study, normals, arm=0):
    source = source_for(as_study(study))
    rows = np.array(normals, dtype=float)
    return source.cohort_curves(cohort_of(source, study.arms[arm], rows), rows)


def curve(study, arm=0):
    return curves(study, [[]], arm)[0]


def bolus(times, k=0.1):
    """The amount after a dose of 100 at time 0, and before it at that very time."""
    return np.where(np.asarray(times) > 0, 100 * np.exp(-k * np.asarray(times)), 0.0)


def infusion(times, k=0.1):
    """The amount when 100 are infused from 0 to 2."""
    infused = np.clip(times, 0, 2)
    return 50 / k * (1 - np.exp(-k * infused)) * np.exp(-k * (times - infused))


GROWING = {"c": "10 + time"}
KINDS = {
    "concentration": ({}, 10),
    "amount": ({"hasOnlySubstanceUnits": "true", "loss": "k * S"}, 1),
    "rate rule": ({"loss": "", "rates": {"S": "0 - k * S"}}, 10),
    "rate rule of an amount": ({"loss": "", "rates": {"S": "0 - k * S"}, "hasOnlySubstanceUnits": "true"}, 1),
    "boundary with a rate rule": ({"rates": {"S": "0 - k * S"}, "boundaryCondition": "true"}, 10),
    "model's factor": ({"model": 'conversionFactor="factor"', "loss": "1000 * k * S * c"}, 10),
    "species' factor": (
        {"model": 'conversionFactor="P"', "conversionFactor": "factor", "loss": "1000 * k * S * c"},
        10,
    ),
    "compartment by rule": ({"rules": GROWING}, 10 + TIMES),
    "compartment by rate": ({"rates": {"c": "1"}}, 10 + TIMES),
}


@pytest.mark.parametrize("events", [(), [event("time > 3", "n", "1")]], ids=["no events", "events"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_dose_is_an_amount(study, kind, events):
    keys, volume = KINDS[kind]
    text = sbml(events=events, **keys)
    later = bolus(TIMES - 2)
    for dose, amounts in (
        ({}, bolus(TIMES)),
        ({"duration": 2}, infusion(TIMES)),
        ({"rate": 50}, infusion(TIMES)),
    ):
        assert curve(study(text, [dose, {"time": 2}])) == pytest.approx((amounts + later) / volume, rel=1e-6)


def test_a_boundary_species_takes_an_infusion_that_reactions_leave_alone(study):
    text = sbml(boundaryCondition="true", rules=GROWING)
    assert curve(study(text, [{"duration": 2}])) == pytest.approx(50 * np.minimum(TIMES, 2) / (10 + TIMES))


def test_doses_come_on_top_of_a_parameters_baseline(study):
    given = study(sbml(rates={"P": "k * (5 - P)"}), [{"duration": 2}, {"time": 2}], to="P", read="P")
    assert curve(given) == pytest.approx(5 + infusion(TIMES) + bolus(TIMES - 2), rel=1e-6)
    assert warned(ad.simulate(given), "'P' starts at 5")


def test_a_dose_that_is_a_constant_follows_a_sample_at_its_time(study):
    given = study(sbml(initial={"S": "P / c"}), times=[0, 1], to="P", arms=[{}, {"doses": []}])
    assert curve(given) == pytest.approx(bolus([0, 1]) / 10, rel=1e-6)
    assert curve(given, arm=1).tolist() == [0, 0]


@pytest.mark.parametrize("events", [(), [event("time > 3", "n", "1")]], ids=["no events", "events"])
def test_a_sample_at_a_dose_is_before_it_in_any_time_unit(study, events):
    minute = '<unit kind="second" exponent="1" scale="1" multiplier="6"/>'
    units = f'<unitDefinition id="u"><listOfUnits>{minute}</listOfUnits></unitDefinition>'
    text = sbml("k / 60 * S * c", events=events, model='timeUnits="u"', units=units)
    times = np.array([-1, 0, 0.7, 2.1, math.nextafter(2.1, 3), 3])
    amounts = sum(bolus(times - time) for time in (0, 0.7, 1.4, 2.1))
    assert curve(study(text, [{"every": 0.7, "count": 4}], times)) == pytest.approx(amounts / 10, rel=1e-6)


@pytest.mark.parametrize("baseline", [0, 1])
def test_a_sample_before_the_start_is_warned_of_if_the_model_moves(study, baseline):
    trial = ad.simulate(study(sbml(initialConcentration=baseline), times=[-1, 1]))
    assert warned(trial, "Samples before 0 get its initial values") == bool(baseline)


EVENTS = {
    "threshold": [event("S > 12", "k", "0.2")],
    "each time": [event("S > 8", "n", "n + 1")],
    "delayed past the next dose": [event("S > 8", "n", "n + S", delay="7")],
    "cancelled": [event("S > 9", "n", "n + 1", delay="2", persistent=False)],
    "true at the start": [event("S < 7", "n", "n + 1", at_start=True)],
    "delayed from the start": [event("k > 0", "n", "n + 1", delay="b", at_start=True)],
    "priorities": [event("S > 8", "n", "n + 1", priority="2"), event("S > 8", "n", "n * 3", priority="1")],
    "cascade": [event("S > 12", "b", "2"), event("b > 1", "S", "S / 2")],
    "at the time of a dose": [event("time >= 6", "n", "n + 1"), event("time > 6", "n", "n + 10")],
    "a compartment grows": [event("S > 12", "c", "20")],
}


@pytest.mark.parametrize("case", EVENTS)
def test_events_follow_doses_that_are_events_themselves(study, case):
    doses = [event(f"time >= {time}", "S", "S + 100 / c", at_start=True) for time in (0, 6)]
    peer = roadrunner.RoadRunner(sbml(events=EVENTS[case] + doses))
    peer.integrator.relative_tolerance = 1e-10
    wanted = np.array(peer.simulate(times=[0, *TIMES], selections=["[S]", "n"]))[1:].T
    assert wanted[1].any() or wanted[0, -1] < 7
    for name, values in zip("Sn", wanted, strict=True):
        given = study(sbml(events=EVENTS[case]), [{"every": 6, "count": 2}], read=name)
        assert curve(given) == pytest.approx(values, rel=1e-5)


VARIED = {name: {"iiv_sd": 0.5} for name in ("k", "b", "c")}
NORMALS = np.random.default_rng(0).standard_normal((40, 3))


@pytest.mark.parametrize(
    ("keys", "baseline"),
    [
        ({"initialConcentration": 2}, lambda k, b, c: 2),
        ({"initialConcentration": None, "initialAmount": 20}, lambda k, b, c: 20 / c),
        ({"initial": {"S": "P / k", "P": "2 * b"}}, lambda k, b, c: 2 * b / k),
        ({"initial": {"S": "P"}, "rules": {"P": "b * c"}}, lambda k, b, c: b * c),
    ],
)
def test_baselines_follow_the_subjects_values(study, keys, baseline):
    found = curves(study(sbml(**keys), parameters=VARIED), NORMALS[:3])
    for values, (k, b, c) in zip(found, [0.1, 1, 10] * np.exp(0.5 * NORMALS[:3]), strict=True):
        assert values == pytest.approx((baseline(k, b, c) + 100 / c) * np.exp(-k * TIMES), rel=1e-6)


def test_a_constant_species_keeps_its_amount_unless_it_is_given(study):
    modifier = '<species id="M" compartment="c" constant="true" initialConcentration="2" '
    modifier += 'hasOnlySubstanceUnits="false" boundaryCondition="false"/>'
    text = sbml(loss="k * M * S * c").replace("</listOfSpecies>", modifier + "</listOfSpecies>")
    diluted, held = (study(text, parameters={"c": 20} | given) for given in ({}, {"M": 2}))
    assert curve(diluted) == pytest.approx(5 * np.exp(-0.1 * TIMES), rel=1e-6)
    assert curve(held) == pytest.approx(5 * np.exp(-0.2 * TIMES), rel=1e-6)
    assert warned(ad.simulate(diluted), "'M' keeps its amount")
    assert not warned(ad.simulate(held), "keeps its amount")


def test_a_value_replaces_an_initial_assignment_only_where_it_is_given(study):
    arms = [{"covariates": {"k": 0.5}}, {}]
    given = study(sbml(initial={"k": "b / 5"}), arms=arms, parameters={"b": 2})
    assert curve(given, arm=0) == pytest.approx(bolus(TIMES, 0.5) / 10, rel=1e-6)
    assert curve(given, arm=1) == pytest.approx(bolus(TIMES, 0.4) / 10, rel=1e-6)
    assert warned(ad.simulate(given), "'k' is computed from b")


def test_a_subject_is_the_same_in_any_order_and_on_any_thread(study):
    events = [event("S > 5", "S", "S / 2", delay="10 * b"), event("k > 0", "k", "2 * k", "b", at_start=True)]
    events += [event("time > 1", "S", formula, priority="1") for formula in ("S + 1", "S * 2")]
    given = study(sbml(events=events, initialConcentration=1), [{"duration": 1}], parameters=VARIED)
    in_order = curves(given, NORMALS)
    assert np.array_equal(curves(given, NORMALS[::-1])[::-1], in_order)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: curves(given, NORMALS), range(8)):
            assert np.array_equal(found, in_order)


def test_a_dask_worker_with_several_threads_gives_the_same_sse(study):
    given = study(sbml(), parameters={"k": {"iiv_sd": 0.3}}, time_unit="h")
    keys = {"replicates": 32, "resamples": 100, "samples": 64, "jobs": 1}
    workers = {"n_workers": 1, "threads_per_worker": 4, "host": "127.0.0.1", "dashboard_address": None}
    alone = ad.sse(given, **keys).to_dict()
    with distributed.LocalCluster(**workers) as cluster:
        assert ad.sse(given, **keys, scheduler=cluster.scheduler_address).to_dict() == alone


@pytest.mark.parametrize("events", [(), [event("S > 9", "n", "1")]], ids=["no events", "events"])
def test_each_steady_state_replaces_what_came_before(study, events):
    doses = [{"time": 4, "every": 6, "steady_state": True}, {"time": 1}]
    doses += [{"time": 8, "every": 3, "steady_state": True, "duration": 2}]
    given = study(sbml(events=events, rates={"P": "S"}), doses, [0.5, 2, 4, 5, 8, 9])
    every_6 = [bolus(time + 6 * np.arange(200)).sum() for time in (0, 1)]
    every_3 = [infusion(time + 3 * np.arange(200)).sum() for time in (0, 1)]
    assert curve(given) == pytest.approx(np.array([0, bolus(1), *every_6, *every_3]) / 10, rel=1e-5)


def test_a_steady_state_waits_for_an_effect_that_starts_late(study):
    text = sbml(events=[event("S > 40", "b", "2")])
    assert curve(study(text, [{"every": 2, "steady_state": True}], [1], read="b")).tolist() == [2]


@pytest.mark.parametrize(("namespace", "version"), [("level2", 1), ("level2/version4", 4)])
def test_level_2(study, namespace, version):
    text = sbml(events=[event("S > 1", "n", "1")], initialConcentration=1)
    text = text.replace(
        'level3/version2/core" level="3" version="2"', f'{namespace}" level="2" version="{version}"'
    )
    text = re.sub(
        r' (useValuesFromTriggerTime|initialValue|persistent)="\w+"|(?<=try="1") constant="true"', "", text
    )
    given = study(text, [{"duration": 2}], parameters={"c": 5})
    assert curve(given) == pytest.approx(np.exp(-0.1 * TIMES) + infusion(TIMES) / 5, rel=1e-6)


def test_the_events_of_a_submodel(study):
    inner = re.search("<model >(.*)</model>", sbml(events=[event("S > 12", "k", "0.2")]))[1]
    text = (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
        ' comp:required="true" xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1">'
        '<model id="top">'
        '<comp:listOfSubmodels><comp:submodel comp:id="A" comp:modelRef="part"/></comp:listOfSubmodels>'
        "</model>"
        f'<comp:listOfModelDefinitions><comp:modelDefinition id="part">{inner}</comp:modelDefinition>'
        "</comp:listOfModelDefinitions></sbml>"
    )
    given = study(text, [{"every": 6, "count": 2}], [12], to="A__S", read="A__S")
    assert curve(given) == pytest.approx([(bolus(6) + 100) / 10 * math.exp(-1.2)], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (sbml(), {"to": "c"}, "'c' is a compartment.*Choose from: S"),
        (sbml(), {"to": "P", "doses": [{"time": 1}]}, "'P' has no rate rule"),
        (sbml(), {"to": "P", "parameters": {"P": 2}}, "'P' is set to the dose, and also"),
        (sbml(rules=GROWING), {"doses": [{"every": 6, "steady_state": True}]}, "not depend on the time"),
        (sbml(), {"doses": [{"every": 6, "steady_state": True, "rate": 2}]}, "outlasts its interval"),
        (
            sbml(rules=GROWING).replace("symbols/time", "symbols/distrib/normal"),
            {},
            "random numbers of its own",
        ),
        (sbml(events=[event("S > 1", "n", "1")] * 10_000), {}, "20,000 formulas.*20,001"),
        (sbml(units="<unitDefinition/>" * 500_000), {}, "500,000 XML elements"),
    ],
    ids=["compartment", "constant", "twice", "clock", "long infusion", "distrib", "formulas", "elements"],
)
def test_refusals(study, text, keys, message):
    with pytest.raises(ad.InputError, match=message):
        ad.simulate(study(text, **keys))


@pytest.mark.parametrize(("name", "minutes"), [("icg", 1), ("glimepiride", 60)])
def test_a_varied_parameter_acts_as_if_it_were_changed_in_the_file(name, minutes):
    case = expected("published/sbml")[f"{name}_body_flat.xml"]
    text = shared(f"data/{name}_body_flat.xml").read_text(encoding="utf-8")
    example = ad.load(EXAMPLES / "pbpk" / f"{name}.toml")
    arm = example.arms[0].replace(samples={"cp": [time / minutes for time in case["times"]]})
    held = {key: entry for key, entry in example.generator.parameters.items() if key == "LI__bil_ext"}
    for key, entry in case["parameters_to_vary"].items():
        value = 1.2 * entry["value"]
        edited, count = re.subn(rf'( id="{key}" [^>]*value=")[^"]*', rf"\g<1>{value}", text)
        assert count == 1
        peer = roadrunner.RoadRunner(edited)
        peer.integrator.relative_tolerance = 1e-10
        peer[case["dose_parameter"]] = case["dose"]
        wanted = peer.simulate(times=[0, *case["times"]], selections=[f"[{case['plasma_concentration']}]"])
        changed = example.replace(
            arms=[arm], generator=example.generator.replace(parameters=held | {key: value})
        )
        assert curve(changed) / case["molar_mass"] == pytest.approx(np.array(wanted)[1:, 0], rel=1e-4)
