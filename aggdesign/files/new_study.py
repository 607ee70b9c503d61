"""The text of a commented study for a library model."""

import re
from dataclasses import replace

from aggdesign.study.model.library import Entry, entries, entries_named

_DEFAULT_PK = "one-compartment-oral"
_LAST_COLUMN_OF_COMMENTS = 40


def library_listing() -> str:
    """One line for each model of the library, and how to join two."""
    lines = [f"{name:<29}{entry.description}" for name, entry in entries().items()]
    hint = "Join a PK and a PD model with +, as in: aggdesign new one-compartment-oral+emax --out study.toml"
    return "\n".join([*lines, "", hint, ""])


def study_text(name: str) -> str:
    """A study file that runs as it is, with example values and comments that say what to change.

    Args:
        name: A model of the library, or a PK and a PD model joined with +. A PD model alone is given a
            one-compartment oral model to drive it.
    """
    models = entries_named(name)
    if models[0].kind == "pd":
        models = [entries()[_DEFAULT_PK], *models]
    if not models[-1].is_classical:
        models = [_simplified(model) if model.kind == "pk" else model for model in models]
    samples = {output: times for model in models for output, times in model.samples.items()}
    last_time = max(max(times) for times in samples.values())
    sections = [
        _heading(models),
        _analysis(models),
        _equations(models),
        _parameters(models),
        _outputs(models),
        _arm(models, samples),
        _control_arm(models[-1]),
        ["[optimize]", f"times = [0, {last_time}]  # where samples may go"],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _simplified(model: Entry) -> Entry:
    """With one random effect and sparse samples, which make the exact information far quicker."""
    first, *others = model.parameters
    parameters = {first: model.parameters[first]}
    for name in others:
        entry, meaning = model.parameters[name]
        parameters[name] = [re.sub(r", iiv_sd = [\d.]+", "", entry), meaning]
    samples = {output: _thinned(times, len(parameters) + 1) for output, times in model.samples.items()}
    return replace(model, parameters=parameters, samples=samples)


def _thinned(times: list[float], count: int) -> list[float]:
    return sorted({times[round(place * (len(times) - 1) / (count - 1))] for place in range(count)})


def _heading(models: list[Entry]) -> list[str]:
    title = ". ".join(model.description for model in models)
    lines = [f'title = "{title}"']
    if models[0].dose:
        lines.append(f'time_unit = "{models[0].time_unit}"  # s, min, h or day')
    return lines


def _analysis(models: list[Entry]) -> list[str]:
    """For any other model the default estimator is the right one, and it depends on the random effects."""
    if not models[-1].is_classical:
        return []
    return ["[analysis]", 'method = "focei"  # how the trial will be fitted: the default of predict and sse']


def _equations(models: list[Entry]) -> list[str]:
    lines = ["[model]"]
    if not models[0].dose:
        lines.append('independent = "dose"  # samples and times hold doses')
    return [
        *lines,
        "# One statement a line, in any order. A parameter's name stands for the subject's own value.",
        'equations = """',
        *(model.equations.strip() for model in models),
        '"""',
    ]


def _parameters(models: list[Entry]) -> list[str]:
    entries_and_meanings = [
        (f"{name:<4} = {entry}", meaning)
        for model in models
        for name, (entry, meaning) in model.parameters.items()
    ]
    longest = max(len(entry) for entry, _ in entries_and_meanings)
    width = min(longest, _LAST_COLUMN_OF_COMMENTS)
    return [
        "[model.parameters]",
        "# These values are examples: put in your own. A bare number is a constant.",
        "# iiv_sd is the SD between subjects on the log scale, so 0.3 is about 30%.",
        *([] if models[-1].is_classical else ["# Give it to other parameters too. Each slows `evaluate`."]),
        *(f"{entry:<{width}}  # {meaning}" for entry, meaning in entries_and_meanings),
    ]


def _outputs(models: list[Entry]) -> list[str]:
    return [
        "[model.outputs]",
        "# Residual error: prop_sd = 0.15 is 15%, and add_sd is in the output's units.",
        *(f"{name} = {error}" for model in models for name, error in model.outputs.items()),
    ]


def _arm(models: list[Entry], samples: dict[str, list[float]]) -> list[str]:
    dosed_model = models[0]
    lines = ["[[arms]]  # Repeat this table for further arms.", f"subjects = {models[-1].subjects}"]
    if dosed_model.dose:
        dose = ", ".join(f"{key} = {_toml_value(value)}" for key, value in dosed_model.dose.items())
        lines.append(f"doses = [{{ {dose} }}]  # For repeats add every and count.")
    lines += [f"samples.{output} = {times}" for output, times in samples.items()]
    return lines


def _control_arm(response: Entry) -> list[str]:
    if not response.has_control:
        return []
    lines = ["[[arms]]", 'name = "Placebo"', f"subjects = {response.subjects}"]
    return lines + [f"samples.{output} = {times}" for output, times in response.samples.items()]


def _toml_value(value: str | float) -> str:
    return f'"{value}"' if isinstance(value, str) else str(value)
