"""The text of a commented study for a library model."""

from aggdesign.study.model.library import Entry, entries, entries_named

_DEFAULT_PK = "one-compartment-oral"


def library_listing() -> str:
    lines = [f"{name:<29}{entry.description}" for name, entry in entries().items()]
    hint = "Join a PK and a PD model with +, as in: aggdesign new one-compartment-oral+emax --out study.toml"
    return "\n".join([*lines, "", hint, ""])


def study_text(name: str) -> str:
    chosen = entries_named(name)
    chosen = [entries()[_DEFAULT_PK], *chosen] if chosen[0].kind == "pd" else chosen
    first, samples = chosen[0], {name: times for entry in chosen for name, times in entry.samples.items()}
    lines = [f'title = "{". ".join(entry.description for entry in chosen)}"']
    lines += [f'time_unit = "{first.time_unit}"  # s, min, h or day'] * bool(first.dose)
    lines += ["", "[model]", *['independent = "dose"  # samples and times hold doses'] * (not first.dose)]
    lines += ["# One statement a line, in any order. A parameter's name stands for the subject's own value."]
    lines += [
        'equations = """',
        *(entry.equations.strip() for entry in chosen),
        '"""',
        "",
        "[model.parameters]",
    ]
    lines += [
        "# These values are examples: put in your own. A bare number is a constant.",
        "# iiv_sd is the SD between subjects on the log scale, so 0.3 is about 30%.",
        *_parameters(chosen),
    ]
    lines += [
        "",
        "[model.outputs]",
        "# Residual error: prop_sd = 0.15 is 15%, and add_sd is in the output's units.",
    ]
    lines += [f"{name} = {error}" for entry in chosen for name, error in entry.outputs.items()]
    lines += ["", "[[arms]]  # Repeat this table for further arms.", "subjects = 40"]
    if first.dose:
        dose = ", ".join(
            f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value}"
            for key, value in first.dose.items()
        )
        lines.append(f"doses = [{{ {dose} }}]  # For repeats add every and count.")
    lines += [f"samples.{name} = {times}" for name, times in samples.items()]
    last = max(max(times) for times in samples.values())
    return "\n".join([*lines, "", "[optimize]", f"times = [0, {last}]  # where samples may go", ""])


def _parameters(chosen: list[Entry]) -> list[str]:
    rows = [
        (f"{name:<4} = {entry}", meaning)
        for one in chosen
        for name, (entry, meaning) in one.parameters.items()
    ]
    width = min(max(len(text) for text, _ in rows), 40)
    return [f"{text:<{width}}  # {meaning}" for text, meaning in rows]
