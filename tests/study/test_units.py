"""Units are labels. They are inferred only where the equations leave no doubt."""

import math

import numpy as np
import pytest
from support import example, oral

import aggdesign as ad
from aggdesign.core.warnings import WarningKind
from aggdesign.study.language.evaluation import tree_value
from aggdesign.study.model.dimensions import implied_units, parsed_unit
from aggdesign.study.model.library import entries
from aggdesign.study.units import unit_of

LABELS = {"dose": "mg", "cp": "mg/L"}


def units_of(study, *names):
    return [unit_of(study, name) for name in names]


def test_a_derived_quantity_has_the_unit_of_what_it_is_made_from():
    study = example("exposure").replace(units={"cp": "ng/mL", "CL": "L/h"}, time_unit="min")
    expected = {"AUC": "min·ng/mL", "Cmax": "ng/mL", "Tmax": "min", "above_MIC": "min", "swing": ""}
    assert {name: unit_of(study, name) for name in expected} == expected
    more = {
        "mean_CL": {"of": "CL", "over": "subjects"},
        "share": {"of": "cmax(cp, 0, 12) > 1", "over": "subjects"},
        "drop": "cmax(cp, 0, 12) - at(cp, 12)",
        "converted": "1000 * cmax(cp, 0, 12)",
    }
    assert units_of(study.replace(derived=more, optimize={}), *more) == ["L/h", "", "ng/mL", ""]


def test_the_units_of_dose_and_concentration_give_those_of_the_parameters():
    assert units_of(example("antibody"), "CL", "V1", "V2", "KA") == ["L/day", "L", "L", "1/day"]
    assert unit_of(example("exposure"), "half_life") == "h"
    assert unit_of(oral(units=LABELS | {"V": "litres"}), "V") == "litres"
    assert unit_of(oral(units=LABELS, error={"add_var": 1}), "add_var.cp") == "(mg/L)²"
    assert unit_of(oral(units=LABELS, error={"add_var": 1, "transform": "log"}), "add_var.cp") == ""


def test_no_unit_is_inferred_across_a_number_that_may_convert_one():
    assert units_of(example("phase-3").replace(units=LABELS), "V", "TVCL", "KA") == ["", "", "1/h"]
    assert units_of(oral("f(depot) = 1000", units=LABELS), "V", "CL") == ["", ""]
    assert units_of(oral(units={"dose": "mg", "cp": "ng/mL"}), "V", "CL") == ["", ""]
    assert units_of(oral("CLI = exp(LOG_CL)", {"LOG_CL": 1}, units=LABELS), "CLI") == [""]
    assert units_of(oral(), "V", "KA") == ["", ""]


@pytest.mark.parametrize("library", [name for name, entry in entries().items() if entry.kind == "pk"])
def test_the_equations_hold_in_any_other_units(library):
    """With each name rescaled by its inferred unit, each equation's value is rescaled by its own."""
    entry = entries()[library]
    system = ad.Model(
        library=library,
        parameters=dict.fromkeys(entry.parameters, 0.5),
        outputs={name: {"add_var": 1} for name in entry.outputs},
    ).system
    given = {"t": "h", entry.dose["to"]: "mg"} | dict.fromkeys(entry.outputs, "mg/L")
    units = implied_units(system, {name: parsed_unit(label) for name, label in given.items()}, ())
    assert "cp" not in entry.outputs or {"V", "V1"} & units.keys()
    random = np.random.default_rng(0)
    sizes = dict(zip(("mg", "L", "h"), random.uniform(2, 9, 3), strict=True))
    factors = {
        name: math.prod(sizes[symbol] ** power for symbol, power in unit) for name, unit in units.items()
    }
    before = {name: random.uniform(0.5, 2) for name in (*system.free_names, *system.states)}
    after = {name: value * factors.get(name, math.nan) for name, value in before.items()}
    for statement in system.statements:
        old = tree_value(statement.expression, before)
        new = tree_value(statement.expression, after)
        if statement.kind == "define":
            before[statement.name] = old
            after[statement.name] = new
        if statement.kind in ("define", "rate") and statement.name in factors and np.isfinite(new):
            per = sizes["h"] if statement.kind == "rate" else 1
            assert new == pytest.approx(old * factors[statement.name] / per), statement.text


def test_a_unit_that_labels_nothing_gets_a_warning():
    warnings = oral(units={"Cp": "mg/L", "time": "h", "CL": "L/h", "iiv_var": {"CL": "1"}}).warnings
    assert [warning.kind for warning in warnings] == [WarningKind.SUSPECT_INPUT] * 2
    assert "Did you mean 'cp'?" in warnings[0]
    assert "time_unit" in warnings[1]
