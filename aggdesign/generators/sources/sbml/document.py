"""What an SBML file declares, read without a simulator."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

from aggdesign.core.errors import InputError
from aggdesign.generators.sources.units import SECONDS
from aggdesign.study import limits

TIME_SYMBOL = "http://www.sbml.org/sbml/symbols/time"
MOST_ELEMENTS = 500_000
MOST_FORMULAS = 20_000
"""libroadrunner takes most of a minute to load this many, and four times as long for twice as many."""


class Species(NamedTuple):
    """What dosing or reading a species must allow for.

    Attributes:
        compartment: The id of the one that it is in.
        is_concentration: Whether its id stands for a concentration in the model's formulas, not an amount.
        keeps_amount: Whether it is constant and stated as a concentration, which a larger compartment then
            dilutes.
    """

    compartment: str
    is_concentration: bool
    keeps_amount: bool


class Declared(NamedTuple):
    """An SBML model's ids, and how they depend on one another.

    Attributes:
        species: By their ids.
        compartments: Their ids.
        parameters: The ids of the global ones.
        integrated: The ids that follow a rate rule.
        assigned: Those that follow an assignment rule, and so cannot be set.
        computed_from: For each id with an initial assignment, the ids that this depends on, directly or not.
        sized_by: For each compartment, itself and the ids that its initial size depends on.
        follow_clock: The ids whose assignment rule depends on the time itself.
        dynamics_follow_clock: Whether a rate or an event does.
        has_submodels: Whether it is composed of other models, which hide some of the above.
        seconds: The time unit, where it is stated.
    """

    species: Mapping[str, Species]
    compartments: frozenset[str]
    parameters: frozenset[str]
    integrated: frozenset[str]
    assigned: frozenset[str]
    computed_from: Mapping[str, frozenset[str]]
    sized_by: Mapping[str, frozenset[str]]
    follow_clock: frozenset[str]
    dynamics_follow_clock: bool
    has_submodels: bool
    seconds: float | None

    @property
    def ids(self) -> frozenset[str]:
        """All that a study can name: parameters, compartments and species."""
        return self.parameters | self.compartments | set(self.species)

    def symbol(self, name: str) -> str:
        """libroadrunner's name for what this id means in the model's formulas."""
        return f"[{name}]" if name in self.species and self.species[name].is_concentration else name


@lru_cache(maxsize=4)
def declared_in(text: str, file: str) -> Declared:
    """Read an SBML text, or refuse it with an `InputError` that names the `file`."""
    _check_size(text, file)
    model = parsed_model(text, file)
    rules = {name: _names_in(rule) for name, rule in by_id(model, "assignmentRule", "variable").items()}
    initial = {name: _names_in(node) for name, node in by_id(model, "initialAssignment", "symbol").items()}
    dynamic_tags = ("reaction", "rateRule", "algebraicRule", "event", "functionDefinition")
    dynamics = {name for tag in dynamic_tags for node in entries(model, tag) for name in _names_in(node)}
    at_start = initial | rules
    return Declared(
        species=species_of(model),
        compartments=frozenset(by_id(model, "compartment")),
        parameters=frozenset(by_id(model, "parameter")),
        integrated=frozenset(by_id(model, "rateRule", "variable")),
        assigned=frozenset(rules),
        computed_from={name: _reached(used, at_start) for name, used in initial.items()},
        sized_by={name: _reached({name}, at_start) for name in by_id(model, "compartment")},
        follow_clock=frozenset(name for name, used in rules.items() if TIME_SYMBOL in _reached(used, rules)),
        dynamics_follow_clock=TIME_SYMBOL in _reached(dynamics, rules),
        has_submodels=any(entries(model, "submodel")),
        seconds=_seconds(model),
    )


def _check_size(text: str, file: str) -> None:
    """By the opening tags, because parsing so large a file is what would take too long."""
    elements = text.count("<") - text.count("</")
    formulas = len(re.findall(r"<(?:\w+:)?math[\s>]", text))
    try:
        fix = "Export it without notes and annotations"
        limits.at_most(MOST_ELEMENTS, elements, "XML elements in an SBML file", fix=fix)
        fix = "Export a simulated population instead, and give it as `profiles`"
        limits.at_most(MOST_FORMULAS, formulas, "formulas in an SBML file", fix=fix)
    except InputError as error:
        raise error.at(file=file) from None


def parsed_model(text: str, file: str) -> Any:
    """The file's <model> element, in a document of its own that may be edited."""
    from defusedxml import DefusedXmlException, minidom

    try:
        root = minidom.parseString(text.lstrip(), forbid_dtd=True).documentElement
    except ExpatError as error:
        cause = f"This is not well-formed XML ({error})"
        raise InputError(cause, "Export the SBML again", file=file) from None
    except DefusedXmlException:
        raise InputError("It has a DOCTYPE, which SBML does not use", "Remove it", file=file) from None
    models = children(root, "model")
    if root.localName != "sbml" or not models:
        raise InputError("This XML is not an SBML model", "Export the model as SBML", file=file)
    if root.getAttribute("level") == "1":
        raise InputError("This is SBML of level 1", "Export the model at level 2 or 3", file=file)
    if children(root, "listOfExternalModelDefinitions"):
        fix = "Flatten it into one file first, for instance with libSBML's 'flatten comp' conversion"
        raise InputError("The model refers to other files", fix, file=file)
    if any("/distrib/" in node.getAttribute("definitionURL") for node in descendants(root, "csymbol")):
        cause = "The model draws random numbers of its own (the distrib package), which no seed would repeat"
        fix = "Replace each draw by a parameter, and give its variability in [generator.parameters]"
        raise InputError(cause, fix, file=file)
    return models[0]


def species_of(model: Any) -> dict[str, Species]:
    """The species of a <model> element, by their ids."""
    without_size = {
        name
        for name, node in by_id(model, "compartment").items()
        if node.getAttribute("spatialDimensions").strip() in ("0", "0.0")
    }
    species = {}
    for name, node in by_id(model, "species").items():
        compartment = node.getAttribute("compartment")
        is_amount = is_true(node, "hasOnlySubstanceUnits") or compartment in without_size
        keeps_amount = is_true(node, "constant") and node.hasAttribute("initialConcentration")
        species[name] = Species(compartment, not is_amount, keeps_amount)
    return species


def is_true(node: Any, attribute: str) -> bool:
    """Whether an attribute holds either of XML's spellings of true. An absent one does not."""
    return node.getAttribute(attribute).strip() in ("true", "1")


def children(node: Any, tag: str | None = None) -> list[Any]:
    """The elements directly within a node, or those of them with this tag in any namespace."""
    elements = (child for child in node.childNodes if child.nodeType == child.ELEMENT_NODE)
    return [child for child in elements if tag in (None, child.localName)]


def descendants(node: Any, tag: str) -> list[Any]:
    """The elements with this tag, at any depth and in any namespace."""
    return list(node.getElementsByTagNameNS("*", tag))


def entries(node: Any, tag: str) -> Iterator[Any]:
    """The items with this tag in a node's lists, which leaves out a reaction's local parameters."""
    for listing in children(node):
        yield from children(listing, tag)


def by_id(model: Any, tag: str, attribute: str = "id") -> dict[str, Any]:
    """The model's `entries` with this tag, keyed by the attribute that names what each is about."""
    return {node.getAttribute(attribute): node for node in entries(model, tag)}


def _names_in(node: Any) -> set[str]:
    """The ids that its formulas read, and the addresses of symbols such as the time."""
    texts = ("".join(part.nodeValue or "" for part in name.childNodes) for name in descendants(node, "ci"))
    symbols = {symbol.getAttribute("definitionURL") for symbol in descendants(node, "csymbol")}
    return {text.strip() for text in texts} | symbols


def _reached(names: set[str], formulas: Mapping[str, set[str]]) -> frozenset[str]:
    """These names, and all that their formulas read in turn."""
    reached = set(names)
    waiting = list(names)
    while waiting:
        new = formulas.get(waiting.pop(), set()) - reached
        reached |= new
        waiting += new
    return frozenset(reached)


def _seconds(model: Any) -> float | None:
    """Level 3 names the unit on the model; level 2 redefines the unit "time"."""
    name = model.getAttribute("timeUnits") or "time"
    definition = by_id(model, "unitDefinition").get(name)
    if definition is None:
        return SECONDS["s"] if name == "second" else None
    seconds = 1.0
    power_of_time = 0.0
    try:
        for unit in entries(definition, "unit"):
            exponent = float(unit.getAttribute("exponent") or 1)
            multiplier = float(unit.getAttribute("multiplier") or 1)
            power_of_ten = float(unit.getAttribute("scale") or 0)
            seconds *= math.pow(multiplier * 10.0**power_of_ten, exponent)
            if unit.getAttribute("kind") == "second":
                power_of_time += exponent
            elif unit.getAttribute("kind") != "dimensionless":
                return None
    except (ValueError, OverflowError):
        return None
    return seconds if power_of_time == 1 and 0 < seconds < math.inf else None
