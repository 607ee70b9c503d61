"""The studies that `optimize.scenarios` stands for."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import read_text
from aggdesign.core.text.places import place_of, within
from aggdesign.core.text.toml_lines import located
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.files.study_file import folder_of, located_in, study_keys
from aggdesign.study import DataMapping, Generator, Model, Study, limits
from aggdesign.study.base import FrozenDict
from aggdesign.study.language.parser import names_in
from aggdesign.study.model.derived_terms import parse_derived
from aggdesign.study.paths import NamedFile, with_paths
from aggdesign.study.settings.scenarios import OWN_NAME, ResolvedScenario, Scenario, in_scenario

_USED_KEYS = {"model", "generator", "derived", "reference", "time_unit"}
_LABELS = {"title", "units"}


def read_scenarios(study: Study, resolve: Callable[[Study], Study]) -> tuple[ResolvedScenario, ...]:
    """Each scenario as a study of its own. `resolve` reads the files that such a study names."""
    found: list[ResolvedScenario] = []
    for index, scenario in enumerate(study.optimize.scenarios):
        name = scenario.name or _default_name(scenario, index)
        while name in (OWN_NAME, *(earlier.name for earlier in found)):
            name = f"{name} ({index + 1})"
        try:
            stated, keys = _stated(scenario)
            changed = resolve(_changed(study, stated, keys))
        except InputError as error:
            raise located_in(in_scenario(error, name, index), study) from None
        place = place_of("optimize", "scenarios", index)
        warnings = tuple(
            WarningText(WarningKind.UNUSED_SETTING, f"{place}: {text}")
            for text in (*_unused(study, stated, keys, name), *_other_units(study, keys, name))
        )
        found.append(ResolvedScenario(name, stated, changed, warnings))
    return tuple(found)


def _default_name(scenario: Scenario, index: int) -> str:
    parts = [f"{name} = {value:g}" for name, value in scenario.values.items()]
    if scenario.file:
        parts.insert(0, os.path.basename(scenario.file))
    elif scenario.study is not None and (scenario.study.source or scenario.study.title):
        parts.insert(0, os.path.basename(scenario.study.source) or scenario.study.title)
    elif scenario.model is not None or scenario.generator is not None:
        parts.insert(0, f"{'model' if scenario.generator is None else 'generator'} {index + 1}")
    return ", ".join(parts)


def _stated(scenario: Scenario) -> tuple[Scenario, Mapping[str, Any]]:
    """The scenario with the model and the generator of its file, and all the keys of that file."""
    if scenario.study is not None:
        given = scenario.study.model_fields_set.intersection(Study.file_keys())
        keys = {key: getattr(scenario.study, key) for key in sorted(given)}
        return scenario, {key: value for key, value in keys.items() if value}
    if scenario.file is None:
        return scenario, {}
    path = scenario.file.location
    folder = folder_of(path)
    text = read_text(path, limits.FILE_BYTES)
    try:
        keys = study_keys(text, path, folder)
        if "model" not in keys and "generator" not in keys:
            raise InputError("This file has no [model] and no [generator]", "Give it either, or both")
        tables = Scenario(model=keys.get("model"), generator=keys.get("generator"))
    except InputError as error:
        raise located(error, text, path) from None

    def placed(named: NamedFile) -> NamedFile:
        return named.starting_from(folder)

    return scenario.unchecked(model=tables.model, generator=with_paths(tables.generator, placed)), keys


def _changed(study: Study, stated: Scenario, keys: Mapping[str, Any]) -> Study:
    """The study's arms with what the scenario states, checked against each other. It has no [optimize]."""
    _check_file(study, keys)
    model = study.model if stated.model is None else _in_order_of(study.model, stated.model)
    generator = stated.generator or study.generator
    try:
        if generator is None:
            model = model.with_values(stated.values)
        elif stated.values:
            generator = _with_values(generator, stated.values)
    except InputError as error:
        owner = "model" if generator is None else "generator"
        cause = error.cause.replace("The model", f"The {owner}")
        raise within("values", InputError(cause, error.fix, error.place)) from None
    reference = keys.get("reference", {})
    changed = Study(
        model,
        study.arms,
        generator=generator,
        time_unit=study.time_unit,
        derived=_of_interest(study, {**keys.get("derived", {}), **stated.derived}),
        reference=reference if generator is not None else {},
        data=DataMapping(columns=study.data.columns),
    )
    if _keeps_reference(study, stated, keys):
        known = {*model.values, *changed.derived}
        kept = {name: value for name, value in study.reference.items() if name in known}
        return changed.unchecked(reference=FrozenDict(kept))
    return changed


def _check_file(study: Study, keys: Mapping[str, Any]) -> None:
    settings = keys.get("optimize")
    if settings.get("scenarios") if isinstance(settings, dict) else getattr(settings, "scenarios", ()):
        raise InputError("It has scenarios of its own", "List them all in the study that is optimised")
    unit = keys.get("time_unit", study.time_unit)
    if unit != study.time_unit:
        cause = f"Its time_unit is '{unit}', and the study's is '{study.time_unit}'"
        raise InputError(cause, "State its parameters in the study's unit")
    for key in ("derived", "units"):
        if not isinstance(keys.get(key, {}), Mapping):
            raise InputError("Expected a table", place=key)


def _in_order_of(own: Model, other: Model) -> Model:
    """The other model with its outputs in the order of the study's own, by which a search numbers them."""
    if other.outputs.keys() != own.outputs.keys():
        cause = f"Its outputs are {', '.join(other.outputs)}, and the study's are {', '.join(own.outputs)}"
        raise InputError(cause, "Give both models the same outputs, under the same names")
    return other.unchecked(outputs=FrozenDict({name: other.outputs[name] for name in own.outputs}))


def _with_values(generator: Generator, values: Mapping[str, float]) -> Generator:
    """`at_values`, checked as if the values had been typed."""
    if generator.model is not None:
        generator.model.with_values(values)
    return generator.at_values(values).replace()


def _of_interest(study: Study, restated: Mapping[str, Any]) -> dict[str, Any]:
    """The derived quantities that the criterion may need. A scenario need not be able to give the others."""
    entries = {**study.derived, **restated}
    waiting = list(study.optimize.parameters)
    waiting += [name for text in study.optimize.derived.values() for name in names_in(parse_derived(text))]
    needed = set()
    while waiting:
        name = waiting.pop()
        if name in entries and name not in needed:
            needed.add(name)
            waiting += _names_used(entries[name])
    return {name: entry for name, entry in entries.items() if name in needed}


def _names_used(entry: Any) -> list[str]:
    """In a derived quantity that may be as typed. A fault in it is found when its study is checked."""
    text = entry.get("of") if isinstance(entry, Mapping) else getattr(entry, "of", entry)
    try:
        return list(names_in(parse_derived(text))) if isinstance(text, str) else []
    except InputError:
        return []


def _keeps_reference(study: Study, stated: Scenario, keys: Mapping[str, Any]) -> bool:
    """The study's reference values are those of its own generator, with its own values."""
    has_same_truth = study.generator is not None and stated.generator is None and not stated.values
    return has_same_truth and "reference" not in keys


def _unused(study: Study, stated: Scenario, keys: Mapping[str, Any], name: str) -> Iterator[str]:
    has_generator = stated.generator is not None or study.generator is not None
    unused = [key for key in keys if key not in _USED_KEYS | _LABELS]
    restated = {**keys.get("derived", {}), **stated.derived}
    if ("derived" in keys or restated) and not _of_interest(study, restated).keys() & restated.keys():
        unused.append("derived")
    if "reference" in keys and not has_generator:
        unused.append("reference")
    if unused:
        listed = ", ".join(unused)
        yield f"the search keeps the study's design and settings, and does not use these of {name}: {listed}."
    if keys and "time_unit" not in keys and study.time_unit != Study.model_fields["time_unit"].default:
        yield f"{name} states no time_unit, and is taken to have the study's, '{study.time_unit}'."
    if (
        study.reference
        and has_generator
        and "reference" not in keys
        and not _keeps_reference(study, stated, keys)
    ):
        yield f"[reference] is for the study's own truth, so '{name}' has those of its generator."


def _other_units(study: Study, keys: Mapping[str, Any], name: str) -> Iterator[str]:
    """Units are labels, so the study's doses, covariates and limits reach the scenario as bare numbers."""
    for key, unit in keys.get("units", {}).items():
        own = study.units.get(key, unit)
        if unit != own:
            yield f"{name} has {key} in '{unit}', and the study in '{own}'. Nothing is converted."
