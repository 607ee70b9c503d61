"""The built-in models. A PK model is a disposition with a route; any PD model can follow it."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from aggdesign.core.errors import InputError, did_you_mean
from aggdesign.core.text.places import shown


@dataclass(frozen=True)
class Entry:
    """A built-in model, with the example values that a new study starts from."""

    name: str
    kind: str
    """One of "pk", "pd" and "dose-response"."""
    description: str
    equations: str
    parameters: dict[str, list[str]]
    """Each parameter's entry as TOML, and its meaning."""
    outputs: dict[str, str]
    samples: dict[str, list[float]]
    dose: dict[str, Any] = field(default_factory=dict)
    time_unit: str = "h"
    subjects: int = 40
    has_control: bool = False
    """Whether its effect can be told from its baseline only beside an arm without drug."""

    @property
    def is_classical(self) -> bool:
        """Whether all its outputs have the default distribution."""
        return not any("distribution" in keys for keys in self.outputs.values())


@cache
def parts() -> dict[str, dict[str, Any]]:
    """The tables of library.toml: disposition, route, pd and dose-response."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


@cache
def entries() -> dict[str, Entry]:
    """Every built-in model by its name: each disposition with each route, then the others."""
    found = [_pk(disposition, route) for disposition in parts()["disposition"] for route in parts()["route"]]
    for kind in ("pd", "dose-response"):
        found += [Entry(name, kind, **part) for name, part in parts()[kind].items()]
    return {entry.name: entry for entry in found}


def entries_named(names: str | Sequence[str]) -> list[Entry]:
    """The entries of "a+b" or ["a", "b"]. A disposition named alone is given as a bolus."""
    found = []
    for typed in re.split(r"[+,]", names if isinstance(names, str) else "+".join(names)):
        name = re.sub(r"[\s_]+", "-", typed.strip().lower())
        entry = entries().get(name) or entries().get(f"{name}-bolus")
        if entry is None:
            question = did_you_mean(name[:100], entries())
            fix = f"{question} `aggdesign new` lists them all".lstrip()
            raise InputError(f"The library has no model {shown(typed.strip())}", fix, "library")
        found.append(entry)
    if len(found) > 1 and sorted(entry.kind for entry in found) != ["pd", "pk"]:
        cause = "Only one PK model and one PD model can be combined"
        raise InputError(cause, "Write the rest as equations", "library")
    return sorted(found, key=lambda entry: entry.kind != "pk")


def library_equations(names: str | Sequence[str] | None) -> str:
    """The equations of the built-in models that a `library` key names. Empty if it names none."""
    return "\n".join(entry.equations for entry in entries_named(names)) if names else ""


def _pk(disposition_name: str, route_name: str) -> Entry:
    disposition = parts()["disposition"][disposition_name]
    route = parts()["route"][route_name]
    equations = disposition["equations"].replace("{input} -", route["input"])
    return Entry(
        name=f"{disposition_name}-{route_name}",
        kind="pk",
        description=f"{disposition['description']}; {route['description']}",
        equations=route["equations"] + equations.replace("= - ", "= -"),
        parameters=disposition["parameters"] | route["parameters"],
        outputs=disposition["outputs"],
        samples={name: sorted({*route["samples"], *times}) for name, times in disposition["samples"].items()},
        dose={"amount": disposition["amount"], **route["dose"]},
        time_unit=disposition.get("time_unit", "h"),
    )
