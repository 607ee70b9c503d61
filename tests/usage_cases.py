"""The table of tests/cli/test_usage.py: ways to call each command, and a change to each key and option.

Every change is large enough to show in the result of any command that heeds it.
"""

import inspect
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import aggdesign as ad

EQUATIONS = "cp = central / V\nd/dt(central) = -CL * WT / 70 * cp"
PARAMETERS = {"CL": {"value": 1, "iiv_var": 0.09}, "V": {"value": 10, "iiv_var": 0.04}}
MODEL = {"equations": EQUATIONS, "parameters": PARAMETERS, "outputs": {"cp": {"prop_var": 0.02}}}
DOSE = {"amount": 100, "to": "central"}
STUDY = {
    "model": MODEL,
    "arms": [
        {"subjects": 20, "doses": [DOSE], "samples": {"cp": [1, 5, 12, 24]}, "covariates": {"WT": 70}},
        {"subjects": 10, "doses": [DOSE], "samples": {"cp": [2, 6, 10, 20]}, "covariates": {"WT": 90}},
    ],
}
ERROR = {"cp": {"prop_var": 0.02}}
GENERATOR = MODEL | {"parameters": PARAMETERS | {"CL": {"value": 1.2, "iiv_var": 0.09}}}
GENERATED = {"generator": GENERATOR}
SBML = """<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">
<listOfParameters><parameter id="central" value="0" constant="false"/><parameter id="cp" constant="false"/>
<parameter id="K" value="0.12" constant="true"/><parameter id="V" value="9" constant="true"/>
<parameter id="WT" value="70" constant="true"/></listOfParameters><listOfRules>
<assignmentRule variable="cp"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><divide/><ci>central</ci><ci>V</ci></apply></math></assignmentRule>
<rateRule variable="central"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><cn>-1</cn><ci>K</ci><ci>central</ci></apply></math></rateRule>
</listOfRules></model></sbml>"""


def decay(subject, doses, times):
    rate = subject["CL"] / subject["V"]
    return doses[0].amount / subject["V"] * np.exp(-rate * times)


class Use(NamedTuple):
    """One way to call a command."""

    command: str
    options: Mapping[str, Any] = {}
    study: Mapping[str, Any] = {}
    data: tuple[str, ...] = ()
    only: tuple[str, ...] = ("",)
    """How the names of the changes start that it is tried with."""
    but: tuple[str, ...] = ()
    """The same for those that it is not tried with, as they are slow and another use takes the same path."""
    quiet: tuple[str, ...] = ()
    """The same for the changes that are so plainly not its business that it need say nothing."""


class Change(NamedTuple):
    """`study` maps dotted keys to new values; `given` and `given_options` hold both before and after."""

    study: Mapping[str, Any] = {}
    options: Mapping[str, Any] = {}
    given: Mapping[str, Any] = {}
    given_options: Mapping[str, Any] = {}


TRIALS = {"replicates": 20, "resamples": 100}
EQUIVALENCE = {"equivalence": {"CL": (0.85, 1.2)}}
NULL = {"null": {"CL": 1.1}}
ARMS = ("subjects", "doses", "samples,", "covariates")
"""The data say what the design was."""
FITTING = ("fixed",)
MODEL_KEYS = ("equations", "value", "distribution", "iiv", "iov", "covariances", "add_", "prop_", "power")
MODEL_KEYS += ("combine", "autocorrelation", "transform")
BY_COMPARE = (
    "lloq",
    "occasions, no iov",
    "generator, equations",
    "generator, profiles",
    "reference",
    "robust",
)
BY_COMPARE += ("optimize.prior", "optimize.parameters", "optimize.derived", "optimize.criterion", "resamples")
BY_COMPARE += ("optimize.times", "optimize.avoid_times", "optimize.doses")
BY_GENERATOR = (
    "lloq",
    "occasions",
    "reference",
    "optimize.prior",
    "optimize.times",
    "optimize.allowed_times",
)
BY_GENERATOR += ("optimize.avoid_times", "optimize.confirm", "robust", "samples", "generator.uncertainty")
BY_INTERIM = (
    "optimize.uncertainty",
    "optimize.draws",
    "optimize.prior",
    "optimize.confirm",
    "optimize.times",
)
BY_INTERIM += ("optimize.criterion", "generator, equations", "reference", "upper", "starts", "nodes")
BY_DEPARTURES = ("lloq", "reference", "upper", "seed", "optimize.parameters", "generator.uncertainty")
SMALL_SEARCH = {"optimize.confirm": 20, "optimize.starts": 1, "optimize.allowed_times": [1, 3, 12, 23, 24]}
USES = {
    "evaluate": Use("evaluate"),
    "evaluate, generator": Use("evaluate", study=GENERATED, only=(*BY_GENERATOR, "upper", "fim", "seed")),
    "optimize": Use("optimize", but=("generator.",)),
    "optimize, generator": Use(
        "optimize", {"samples": 64}, GENERATED | SMALL_SEARCH, only=("reference", "optimize.confirm")
    ),
    "optimize, fixed times": Use(
        "optimize", study={"optimize.doses": [50, 150]}, only=("optimize.starts", "optimize.same_times")
    ),
    "protocol": Use("protocol", but=("generator",)),
    "protocol, generator": Use(
        "protocol", {"samples": 64}, GENERATED | SMALL_SEARCH, only=("reference", "optimize.confirm")
    ),
    "interim": Use(
        "interim", study={"optimize.draws": 2, "optimize.starts": 1}, data=("records.csv",), only=BY_INTERIM
    ),
    "predict": Use("predict", {"refits": 20}, but=(*MODEL_KEYS, "generator.")),
    "predict, generator": Use("predict", {"refits": 20}, GENERATED, only=BY_GENERATOR),
    "sse": Use("sse", TRIALS),
    "sse, generator": Use("sse", TRIALS, GENERATED, only=BY_GENERATOR),
    "compare": Use("compare", {"resamples": 100}, only=BY_COMPARE),
    "fit records": Use("fit", data=("records.csv",), quiet=ARMS),
    "fit summaries": Use("fit", data=("summaries.csv",), quiet=ARMS),
    "fit both": Use("fit", data=("records.csv", "summaries.csv"), only=("samples", "seed"), quiet=ARMS),
    "fit published": Use("fit", data=("earlier.toml",), quiet=ARMS),
    "fit, no estimate": Use("fit", {"no_estimate": True}, data=("records.csv",), quiet=ARMS),
    "simulate": Use("simulate", quiet=FITTING),
    "simulate, generator": Use("simulate", study=GENERATED, only=("value", "iiv_var", "lloq")),
    "simulate, aggregate": Use("simulate", {"aggregate": True}, quiet=FITTING),
    "simulate, expected": Use("simulate", {"expected": True}, but=("generator, sbml",), quiet=FITTING),
    "simulate, template": Use("simulate", {"template": True}, quiet=(*FITTING, *MODEL_KEYS)),
    "sample-size": Use("sample_size", {"rse": 3}),
    "sample-size, within": Use(
        "sample_size", {"within": (0.8, 1.25)}, only=("seed", "samples", "lloq", "optimize.prior", "upper")
    ),
    "power": Use("power", NULL),
    "power, simulated": Use(
        "power", EQUIVALENCE | {"replicates": 20, "method": "fo"}, only=("seed", "upper", "lloq", "nodes")
    ),
    "power, lrt": Use("power", NULL | {"test": "lrt", "method": "fo"}),
    "shrinkage": Use("shrinkage", quiet=FITTING),
    "shrinkage, best": Use("shrinkage", {"best": 3}, quiet=FITTING),
    "windows": Use("windows", {"within": 2.0}),
    "windows, generator": Use("windows", {"within": 2.0, "samples": 64}, GENERATED, only=BY_DEPARTURES),
    "dropout": Use("dropout", {"missed": 0.2}),
    "dropout, generator": Use("dropout", {"missed": 0.2, "samples": 64}, GENERATED, only=BY_DEPARTURES),
}

CL = "model.parameters.CL"
CP = "model.outputs.cp"
RANGE = {"optimize.times": [0.5, 24]}
NIGHT = {"optimize.avoid_times": [[0, 0.9], [1.2, 1.9], [2.2, 3.5], [21, 23.9], [24.1, 40]]}
BETWEEN_OCCASIONS = {f"{CL}.iov_var": 0.04, "arms.0.occasions": [0, 8]}
UNCERTAIN = {"optimize.uncertainty": {"CL": {"rse": 60}}}
FEW_DRAWN = GENERATED | {"optimize.draws": 4}
FASTER = {"optimize.scenarios": [{"values": {"CL": 4}}]}
BUDGET = {"optimize.budget": {"total": 300, "per_subject": 2, "per_sample": 1}}
ALIKE = {"arms.1.samples.cp": [1, 5, 12, 24], "arms.1.doses.0.time": 4}
VISIT = {"arms.0.visits": [{"at": 14, "samples": {"cp": [2]}}]}
ADDITIVE = {f"{CP}.add_var": 0.1}
STUDY_CHANGES = {
    "equations": Change({"model.equations": EQUATIONS.replace("70", "60")}),
    "value": Change({f"{CL}.value": 1.5}),
    "distribution": Change({"model.parameters.V.distribution": "normal"}),
    "iiv_var": Change({f"{CL}.iiv_var": 0.2}),
    "iov_var": Change({f"{CL}.iov_var": 0.1}, given=BETWEEN_OCCASIONS),
    "fixed": Change({"model.parameters.V.fixed": ["value"]}),
    "lower": Change({f"{CL}.lower": 1.5}, given={f"{CL}.value": 1.5}),
    "upper": Change({f"{CL}.upper": 0.7}, given={f"{CL}.value": 0.7}),
    "covariances": Change({"model.covariances": [{"between": ["CL", "V"], "corr": 0.5}]}),
    "add_var": Change(ADDITIVE),
    "prop_var": Change({f"{CP}.prop_var": 0.05}),
    "power": Change({f"{CP}.power": 0.7}),
    "combine": Change({f"{CP}.combine": "sd"}, given=ADDITIVE),
    "autocorrelation": Change({f"{CP}.autocorrelation": 3}),
    "transform": Change({f"{CP}.transform": "log"}, given={CP: {"add_var": 0.02}}),
    "lloq": Change({f"{CP}.lloq": 1.0}),
    "uloq": Change({f"{CP}.uloq": 7.0}, given_options={"method": "fo"}),
    "sd": Change({CP: {"sd": "cp / 4"}}, given_options={"method": "fo"}),
    "distribution of an output": Change(
        {f"{CP}.distribution": "t", f"{CP}.df": 3}, given_options={"method": "fo"}
    ),
    "subjects": Change({"arms.0.subjects": 40}),
    "doses": Change({"arms.0.doses.0.duration": 3}),
    "samples, times": Change({"arms.0.samples.cp": [1, 2, 3, 12, 30]}),
    "covariates": Change({"arms.0.covariates.WT": 50}),
    "covariates.WT": Change({"arms.0.covariates.WT": {"mean": 70, "sd": 15}}),
    "covariates, range": Change({"arms.0.covariates.WT": {"range": [20, 120]}}),
    "covariates, truncated": Change({"arms.0.covariates.WT": {"mean": 70, "cv": 0.4, "range": [20, 75]}}),
    "covariates, categories": Change({"arms.0.covariates.WT": {"values": [30, 90], "shares": [0.3, 0.7]}}),
    "covariates, computed": Change({"arms.0.covariates": {"AGE": {"range": [2, 9]}, "WT": "8 + 3 * AGE"}}),
    "covariates, over time": Change({"arms.0.covariates.WT": {"times": [0, 3], "values": [70, 30]}}),
    "covariates, by occasion": Change(
        {"arms.0.covariates.WT": {"by_occasion": [70, 30]}}, given=BETWEEN_OCCASIONS
    ),
    "covariates, correlated": Change(
        {"arms.0.correlations": [{"between": ["A", "B"], "corr": -0.9}]},
        given={"arms.0.covariates": {"A": {"range": [10, 60]}, "B": {"range": [10, 60]}, "WT": "A + B"}},
    ),
    "covariates, from a file": Change(
        {"arms.0.population.where": "WT > 50"},
        given={"arms.0.covariates": {}, "arms.0.population": {"file": "people.csv"}},
    ),
    "doses, by weight": Change(
        {"arms.0.doses.0.amount": "WT / 2", "arms.0.doses.0.round_to": 20}, given=ADDITIVE
    ),
    "doses, rounded": Change({"arms.0.doses.0.round_to": 60}, given=ADDITIVE),
    "samples, visits": Change({"arms.0.visits": [{"name": "Late", "at": 28, "samples": {"cp": [0, 2]}}]}),
    "samples, fixed": Change({"arms.0.samples.cp": [1, {"time": 7, "fixed": True}, 12, 24]}),
    "samples, collected": Change(
        {"arms.0.samples.cp": [{"from": -1, "to": 2}, {"from": 2, "to": 12}]}, given=ADDITIVE
    ),
    "range of a sample": Change(
        {"arms.0.samples.cp.1.range": [4.9, 5.1]}, given={"arms.0.samples.cp.1": {"time": 5}}
    ),
    "times of a visit": Change({"arms.0.visits.0.times": [1.9, 2.1]}, given=VISIT),
    "times of an arm": Change({"arms.0.times": [0.9, 24.5]}),
    "allowed_times of an arm": Change({"arms.0.allowed_times": [1, 5, 12, 24, 25]}),
    "min_gap of an arm": Change({"arms.0.min_gap": 3.9}, given={"optimize.times": [1, 24]}),
    "max_samples": Change({"arms.0.max_samples": 2}),
    "derived": Change({"derived": {"AUC": "auc(cp, 0, 24)"}}),
    "derived.of": Change({"derived.peak": {"of": "at(cp, 9)", "arm": 2, "covariates": {"WT": 50}}}),
    "derived.over": Change({"derived.mean": {"of": "CL", "over": "subjects"}}),
    "analysis": Change({"analysis.method": "foi"}),
    "protocol.start": Change({"protocol.start": "09:30"}),
    "protocol.hours": Change({"protocol.hours": ["07:30", "19:00"]}),
    "protocol.grid": Change({"protocol.grid": 5}),
    "protocol.efficiency": Change({"protocol.efficiency": 0.999}),
    "occasions": Change({"arms.0.occasions": [0, 3]}, given=BETWEEN_OCCASIONS),
    "occasions, no iov": Change({"arms.0.occasions": [0, 4]}),
    "occasions, of a covariate": Change(
        {"arms.0.occasions": [0, 3]},
        given={"arms.0.occasions": [0, 8], "arms.0.covariates.WT": {"by_occasion": [70, 30]}},
    ),
    "generator, equations": Change({"generator": GENERATOR | {"outputs": {"cp": {"prop_var": 0.05}}}}),
    "generator, profiles": Change({"generator": {"profiles": "curves.csv", "dose": 100, "outputs": ERROR}}),
    "generator, function": Change(
        {"generator": {"function": decay, "parameters": PARAMETERS, "outputs": ERROR}}
    ),
    "generator, sbml": Change(
        {
            "generator": {
                "sbml": "decay.xml",
                "time_unit": "h",
                "parameters": {"K": {"iiv_var": 0.1}, "V": {"iiv_var": 0.04}},
                "outputs": ERROR,
            }
        }
    ),
    "generator.outputs.cp.lloq": Change({"generator.outputs.cp.lloq": 1.0}, given=GENERATED),
    "generator.outputs.cp.scale": Change({"generator.outputs.cp.scale": 1.2}, given=GENERATED),
    "generator.parameters.CL.lower": Change({"generator.parameters.CL.lower": 1.2}, given=GENERATED),
    "generator.parameters.CL.upper": Change({"generator.parameters.CL.upper": 1.2}, given=GENERATED),
    "generator.uncertainty": Change({"generator.uncertainty": {"CL": {"rse": 40}}}, given=FEW_DRAWN),
    "reference": Change({"reference": {"CL": 1.3}}),
    "optimize.criterion": Change({"optimize.criterion": "A"}),
    "optimize.parameters": Change({"optimize.parameters": ["V"]}),
    "optimize.parameters, A": Change({"optimize.parameters": ["V"]}, given_options={"criterion": "A"}),
    "optimize.derived": Change({"optimize.derived": {"half": "V / CL"}}),
    "optimize.derived, A": Change({"optimize.derived": {"half": "V / CL"}}, given_options={"criterion": "A"}),
    "optimize.uncertainty": Change(UNCERTAIN),
    "optimize.uncertainty, ED": Change(
        {"optimize.uncertainty": {"CL": {"rse": 10}}}, given=UNCERTAIN, given_options={"criterion": "ED"}
    ),
    "optimize.draws": Change({"optimize.draws": 4}),
    "optimize.draws, ED": Change({"optimize.draws": 4}, given=UNCERTAIN, given_options={"criterion": "ED"}),
    "optimize.scenarios": Change(FASTER),
    "optimize.scenarios.weight": Change({"optimize.scenarios.0.weight": 9}, given=FASTER),
    "optimize.over_scenarios": Change({"optimize.over_scenarios": "worst"}),
    "optimize.over_scenarios, given": Change({"optimize.over_scenarios": "worst"}, given=FASTER),
    "optimize.prior": Change({"optimize.prior": "earlier.toml"}),
    "optimize.prior, saved": Change({"optimize.prior": "earlier.json"}),
    "optimize.confirm": Change({"optimize.confirm": 30}),
    "optimize.starts": Change({"optimize.starts": 3}),
    "optimize.times": Change({"optimize.times": [0.9, 24.5]}),
    "optimize.allowed_times": Change({"optimize.allowed_times": [1, 2, 5, 6, 10, 12, 20, 24, 25]}),
    "optimize.avoid_times": Change(NIGHT),
    "optimize.avoid_every": Change({"optimize.avoid_every": 15.5}, given={"optimize.avoid_times": [7, 9.5]}),
    "optimize.min_gap": Change({"optimize.min_gap": 3.5}, given={"optimize.times": [1, 24]}),
    "optimize.same_times": Change({"optimize.same_times": "arms"}, given=ALIKE),
    "optimize.max_arms": Change({"optimize.max_arms": 2}),
    "optimize.doses": Change({"optimize.doses": {"allowed": [150, 200]}}),
    "optimize.durations": Change(
        {"optimize.durations": {"allowed": [2, 3]}}, given={"arms.0.doses.0.duration": 1}
    ),
    "optimize.intervals": Change(
        {"optimize.intervals": {"allowed": [7, 9]}}, given={"arms.0.doses.0": DOSE | {"every": 8, "count": 2}}
    ),
    "optimize.covariates": Change({"optimize.covariates": {"WT": {"allowed": [50, 100]}}}),
    "optimize.subjects": Change({"optimize.subjects": [12, 18]}),
    "optimize.sample_counts": Change({"optimize.sample_counts": [3, 3]}, given=BUDGET),
    "optimize.budget": Change(BUDGET),
    "optimize.subjects.dose": Change(
        {"optimize.subjects.dose": 1}, given={"optimize.subjects": {"range": [12, 18]}}
    ),
    "optimize.covariates.dose": Change(
        {"optimize.covariates.WT.dose": 1}, given={"optimize.covariates.WT": {"allowed": [50, 100]}}
    ),
    "data.occasion": Change({"data.occasion": "VISIT"}),
    "data.denominator": Change({"data.denominator": "n"}),
    "data.initial_values": Change({"data.initial_values": "first-record"}),
    "data.addl_bioavailability": Change({"data.addl_bioavailability": "next-record"}),
    "questions.sample_size": Change({"questions.sample_size.targets": {"iiv_var.CL": 5}}),
    "questions.power": Change({"questions.power.alpha": 0.01}),
    "questions.shrinkage": Change({"questions.shrinkage": {"best": 3, "parameters": ["V"]}}),
    "questions.dropout": Change({"questions.dropout.dropout": 0.3}),
}
METHOD_OPTIONS = {"samples": 48, "nodes": 2, "kappa": "linearised", "fim": "full", "seed": 5}
OPTION_CHANGES = {name: Change(options={name: value}) for name, value in METHOD_OPTIONS.items()} | {
    "fim": Change(options={"fim": "full"}, given_options={"fim": "block"}),
    "method": Change(options={"method": "foi"}),
    "criterion": Change(options={"criterion": "A"}),
    "refits": Change(options={"refits": 25}),
    "replicates": Change(options={"replicates": 10}),
    "robust": Change(options={"robust": True}),
    "robust, replicates": Change(options={"robust": True}, given_options={"replicates": 8}),
    "intervals": Change(options={"intervals": "sandwich"}),
    "resamples": Change(options={"resamples": 200}),
    "covariance": Change(options={"covariance": "covariances.csv"}),
    "errors": Change(options={"errors": "s"}),
    "starts": Change(options={"starts": 3}),
}


def write_files(folder: Path) -> None:
    """The files that the table names."""
    study = ad.Study(**STUDY)
    ad.save(study.with_values({"CL": 1.1}), folder / "earlier.toml")
    (folder / "earlier.json").write_text(json.dumps(ad.evaluate(study).to_dict()))
    (folder / "people.csv").write_text("WT\n25\n40\n62\n80\n110\n")
    (folder / "decay.xml").write_text(SBML)
    ad.simulate(study, out=folder / "records.csv")
    ad.simulate(study, aggregate=True, out=folder / "summaries.csv")
    summaries = (folder / "summaries.csv").read_text().replace("denominator,", "").replace("n-1,", "")
    (folder / "summaries.csv").write_text(summaries)
    (folder / "covariances.csv").write_text("study,time,time2,cov\nnone,1,5,0.1\n")
    rng = np.random.default_rng(0)
    lines = ["ID,time,cp"]
    for subject in range(64):
        level, rate = [10, 0.12] * rng.lognormal(0, 0.25, 2)
        lines += [f"{subject},{time},{level * np.exp(-rate * time)}" for time in range(41)]
    (folder / "curves.csv").write_text("\n".join(lines))


def edited(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a study with these dotted keys set. Nothing is shared between its parts."""
    result = _unshared(keys)
    for dotted, value in changes.items():
        *path, last = (int(part) if part.isdigit() else part for part in dotted.split("."))
        table = result
        for part in path:
            table = table[part] if isinstance(part, int) else table.setdefault(part, {})
        table[last] = _unshared(value)
    return result


def _unshared(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _unshared(item) for key, item in value.items()}
    return [_unshared(item) for item in value] if isinstance(value, list) else value


def takes(use: Use, options: Mapping[str, Any]) -> bool:
    return options.keys() <= inspect.signature(getattr(ad, use.command)).parameters.keys()


def call(use: Use, changes: list[Mapping[str, Any]], options: Mapping[str, Any]) -> Any:
    """The result of the command on the study with these changes, made one after another."""
    keys = edited(STUDY, use.study)
    for change in changes:
        keys = edited(keys, change)
    if use.command == "optimize" and "generator" in keys and "optimize" not in keys:
        keys = edited(keys, SMALL_SEARCH)
    studies = [ad.Study(**keys)]
    if use.command == "compare":
        studies.append(ad.Study(**edited(keys, {"arms.1.samples.cp": [1, 3, 8, 22]})))
    quick = {"jobs": 1} if takes(use, {"jobs": 1}) else {}
    if "generator" in keys and "generator" not in use.study and takes(use, {"samples": 64}):
        quick["samples"] = 64
    return getattr(ad, use.command)(*studies, *use.data, **{**quick, **use.options, **options})


def agree(one: Any, other: Any) -> bool:
    """Whether two results say the same, but for rounding."""
    first = _figures(one)
    second = _figures(other)
    return len(first) == len(second) and all(map(_same, first, second))


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return bool(np.isclose(one, other, rtol=1e-7, atol=1e-9, equal_nan=True))
    return one == other


def _figures(result: Any) -> list[Any]:
    """The numbers and texts of a result, without those that only repeat the input or back a warning."""
    repeats = {"warnings", "notes", "fim", "robust", "method", "errors", "method_bias"}
    if result.command == "evaluate":
        repeats.add("arms")
    found = [value for key, value in result.to_dict().items() if key not in repeats]
    if result.command == "simulate":
        found += [list(row) for row in result.table().rows]
    return list(_leaves(found))


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value
