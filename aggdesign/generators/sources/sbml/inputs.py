"""The edits that give an SBML model inputs for a subject's values and doses.

Every input is a new parameter, so one compiled model serves all subjects and arms. What follows from an
input, such as a baseline or an event that a dose triggers, is then worked out by the rules of SBML.
"""

from typing import Any, NamedTuple

from aggdesign.generators.sources.sbml.document import (
    TIME_SYMBOL,
    by_id,
    children,
    descendants,
    entries,
    is_true,
    parsed_model,
    species_of,
)

DOSE_TIME = "aggdesign_dose_time"
"""In a model with events, the boluses and the next rates take effect just after this time."""
EVENTS_ON = "aggdesign_events_on"
"""No event of the model is triggered unless this is 1."""
NEVER = 1e300
"""A time that no simulation reaches."""

_MATHML = "http://www.w3.org/1998/Math/MathML"
_LISTS = ("FunctionDefinitions", "UnitDefinitions", "CompartmentTypes", "SpeciesTypes", "Compartments")
_LISTS += ("Species", "Parameters", "InitialAssignments", "Rules", "Constraints", "Reactions", "Events")
"""In the order that level 2 demands."""


class Inputs(NamedTuple):
    """The ids that a study acts on.

    Attributes:
        started: Those whose initial value it may set.
        dosed: The species, and parameters with a rate rule, that take doses.
        infused: Those of them that take infusions.
    """

    started: tuple[str, ...] = ()
    dosed: tuple[str, ...] = ()
    infused: tuple[str, ...] = ()


def start_value(name: str) -> str:
    """The input that holds a subject's initial value of this id."""
    return f"aggdesign_start_of_{name}"


def start_given(name: str) -> str:
    """The input that is 1 where `start_value` replaces the file's initial value."""
    return f"aggdesign_given_{name}"


def bolus(target: str) -> str:
    """In a model with events, the input that holds the amount to be added at `DOSE_TIME`."""
    return f"aggdesign_bolus_into_{target}"


def infusion_rate(target: str) -> str:
    """The input that holds the amount per time that is being infused."""
    return f"aggdesign_rate_into_{target}"


def next_infusion_rate(target: str) -> str:
    """In a model with events, the input whose value `infusion_rate` takes at `DOSE_TIME`."""
    return f"aggdesign_next_rate_into_{target}"


def with_inputs(text: str, file: str, inputs: Inputs) -> str:
    """The model with these inputs. With its events on and no other input set, it behaves as the file does."""
    editor = _Editor(parsed_model(_with_initial_assignments_allowed(text), file))
    editor.keep_initial_concentrations()
    for name in inputs.started:
        editor.add_start(name)
    for target in inputs.dosed:
        editor.let_change(target)
    for target in inputs.infused:
        editor.add_infusion(target)
    if any(entries(editor.model, "event")):
        editor.add_event_switch()
        editor.add_dose_event(inputs)
    return editor.document.toxml(encoding="utf-8").decode()


def _with_initial_assignments_allowed(text: str) -> str:
    """Version 1 of level 2 has none. Version 2 differs in little else than its namespace."""
    for quote in "\"'":
        namespace = f"{quote}http://www.sbml.org/sbml/level2"
        text = text.replace(namespace + quote, f"{namespace}/version2{quote}")
    return text


class _Editor:
    """Edits a <model> element in place."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.document = model.ownerDocument
        root = self.document.documentElement
        self.is_level_3 = root.getAttribute("level") == "3"
        if root.namespaceURI == "http://www.sbml.org/sbml/level2/version2":
            root.setAttribute("version", "2")
        self.species = species_of(model)
        self.nodes = by_id(model, "compartment") | by_id(model, "species") | by_id(model, "parameter")
        self.initial = by_id(model, "initialAssignment", "symbol")
        self.rate_rules = by_id(model, "rateRule", "variable")

    def keep_initial_concentrations(self) -> None:
        """libroadrunner would keep the amounts instead, when a subject's compartment has another size.

        A constant species is left to it: by SBML, it is such a species' amount that does not change.
        """
        computed = set(self.initial) | set(by_id(self.model, "assignmentRule", "variable"))
        computed |= {name for name, species in self.species.items() if species.keeps_amount}
        for name in self.species:
            if name not in computed and self.nodes[name].hasAttribute("initialConcentration"):
                self._assign_initially(name, self._stated_value(name))

    def add_start(self, name: str) -> None:
        """Let an input replace the initial value, which is otherwise the file's own."""
        self._add_parameter(start_value(name))
        self._add_parameter(start_given(name))
        assigned = None
        if name in self.initial:
            assignment = self.initial.pop(name)
            assignment.parentNode.removeChild(assignment)
            assigned = self._formula_of(assignment)
        is_given = self._apply("gt", self._name(start_given(name)), self._number("0"))
        given = self._mathml("piece", self._name(start_value(name)), is_given)
        otherwise = self._mathml("otherwise", assigned or self._stated_value(name))
        self._assign_initially(name, self._mathml("piecewise", given, otherwise))

    def let_change(self, target: str) -> None:
        """SBML forbids a dose to change what is declared constant."""
        self.nodes[target].setAttribute("constant", "false")

    def add_infusion(self, target: str) -> None:
        """Make the target's amount grow at the rate of its input, whatever else changes it."""
        self._add_parameter(infusion_rate(target), constant="false")
        rate = self._name(infusion_rate(target))
        if target in self.rate_rules:
            rule = self.rate_rules[target]
            other_change = self._formula_of(rule) or self._number("0")
            self._set_formula(rule, self._apply("plus", other_change, self._in_unit_of(target, rate)))
            return
        if is_true(self.nodes[target], "boundaryCondition"):
            self._take_out_of_reactions(target)
        # SBML multiplies what a reaction makes by the conversion factor, but a dose is already an amount.
        factor_of_species = self.nodes[target].getAttribute("conversionFactor")
        factor = factor_of_species or self.model.getAttribute("conversionFactor")
        if factor:
            rate = self._apply("divide", rate, self._name(factor))
        reaction = self._add("Reactions", "reaction", id=f"aggdesign_infusion_{target}", reversible="false")
        product = self._element("speciesReference", species=target, stoichiometry="1")
        if self.is_level_3:
            product.setAttribute("constant", "true")
            if self.document.documentElement.getAttribute("version") == "1":
                reaction.setAttribute("fast", "false")
        reaction.appendChild(self._element("listOfProducts")).appendChild(product)
        reaction.appendChild(self._element("kineticLaw")).appendChild(self._math(rate))

    def add_event_switch(self) -> None:
        """Make every trigger of the model's events depend on `EVENTS_ON`."""
        self._add_parameter(EVENTS_ON)
        for event in entries(self.model, "event"):
            for trigger in children(event, "trigger"):
                is_on = self._apply("gt", self._name(EVENTS_ON), self._number("0"))
                condition = self._formula_of(trigger) or self._mathml("false")
                self._set_formula(trigger, self._apply("and", is_on, condition))

    def add_dose_event(self, inputs: Inputs) -> None:
        """libroadrunner tests the model's triggers after an event, but not after a value is set."""
        self._add_parameter(DOSE_TIME, value=repr(NEVER))
        if not inputs.dosed:
            return
        event = self._add("Events", "event", id="aggdesign_dose")
        trigger = event.appendChild(self._element("trigger"))
        if self.is_level_3:
            event.setAttribute("useValuesFromTriggerTime", "false")
            trigger.setAttribute("initialValue", "true")
            trigger.setAttribute("persistent", "true")
        time = self._mathml("csymbol", self.document.createTextNode("time"))
        time.setAttribute("encoding", "text")
        time.setAttribute("definitionURL", TIME_SYMBOL)
        trigger.appendChild(self._math(self._apply("gt", time, self._name(DOSE_TIME))))

        changes = {}
        for target in inputs.dosed:
            self._add_parameter(bolus(target))
            added = self._in_unit_of(target, self._name(bolus(target)))
            changes[target] = self._apply("plus", self._name(target), added)
        for target in inputs.infused:
            self._add_parameter(next_infusion_rate(target))
            changes[infusion_rate(target)] = self._name(next_infusion_rate(target))
        assignments = event.appendChild(self._element("listOfEventAssignments"))
        for name, formula in changes.items():
            assignment = assignments.appendChild(self._element("eventAssignment", variable=name))
            assignment.appendChild(self._math(formula))

    def _take_out_of_reactions(self, name: str) -> None:
        """Let a boundary species take an infusion. A stand-in is what the model's reactions leave alone."""
        stand_in = f"aggdesign_stand_in_for_{name}"
        self._add(
            "Species",
            "species",
            id=stand_in,
            compartment=self.species[name].compartment,
            initialAmount="0",
            hasOnlySubstanceUnits="true",
            boundaryCondition="true",
            constant="false",
        )
        for reference in descendants(self.model, "speciesReference"):
            if reference.getAttribute("species") == name:
                reference.setAttribute("species", stand_in)
        self.nodes[name].setAttribute("boundaryCondition", "false")

    def _in_unit_of(self, target: str, amount: Any) -> Any:
        """An amount, or an amount per time, as a change of what the target's id stands for."""
        if target in self.species and self.species[target].is_concentration:
            return self._apply("divide", amount, self._name(self.species[target].compartment))
        return amount

    def _stated_value(self, name: str) -> Any:
        """The initial value in an element's attributes, or libroadrunner's default."""
        node = self.nodes[name]
        if node.localName == "compartment":
            return self._number(node.getAttribute("size") or "1")
        if node.localName == "parameter":
            return self._number(node.getAttribute("value") or "NaN")
        if not node.hasAttribute("initialConcentration"):
            return self._in_unit_of(name, self._number(node.getAttribute("initialAmount") or "0"))
        concentration = self._number(node.getAttribute("initialConcentration"))
        if self.species[name].is_concentration:
            return concentration
        return self._apply("times", concentration, self._name(self.species[name].compartment))

    def _assign_initially(self, name: str, formula: Any) -> None:
        self.initial[name] = self._add("InitialAssignments", "initialAssignment", symbol=name)
        self.initial[name].appendChild(self._math(formula))

    def _add_parameter(self, name: str, value: str = "0", constant: str = "true") -> None:
        self._add("Parameters", "parameter", id=name, value=value, constant=constant)

    def _add(self, listed: str, tag: str, **attributes: str) -> Any:
        """A new element at the end of one of the model's lists."""
        if not children(self.model, f"listOf{listed}"):
            later = {f"listOf{name}" for name in _LISTS[_LISTS.index(listed) :]}
            following = next((node for node in children(self.model) if node.localName in later), None)
            self.model.insertBefore(self._element(f"listOf{listed}"), following)
        return children(self.model, f"listOf{listed}")[0].appendChild(self._element(tag, **attributes))

    def _element(self, tag: str, **attributes: str) -> Any:
        prefix = self.model.prefix
        node = self.document.createElementNS(self.model.namespaceURI, f"{prefix}:{tag}" if prefix else tag)
        for key, value in attributes.items():
            node.setAttribute(key, value)
        return node

    def _formula_of(self, owner: Any) -> Any:
        """The expression in an element's <math>, ready to be moved, or None if it has none."""
        for math in children(owner, "math"):
            for formula in children(math):
                for key, value in math.attributes.items():
                    if key.startswith("xmlns:"):
                        formula.setAttribute(key, value)
                return formula
        return None

    def _set_formula(self, owner: Any, formula: Any) -> None:
        for old in children(owner, "math"):
            owner.removeChild(old)
        owner.appendChild(self._math(formula))

    def _math(self, formula: Any) -> Any:
        math = self._mathml("math", formula)
        math.setAttribute("xmlns", _MATHML)
        return math

    def _apply(self, operator: str, *operands: Any) -> Any:
        return self._mathml("apply", self._mathml(operator), *operands)

    def _name(self, name: str) -> Any:
        return self._mathml("ci", self.document.createTextNode(name))

    def _number(self, text: str) -> Any:
        return self._mathml("cn", self.document.createTextNode(text))

    def _mathml(self, tag: str, *parts: Any) -> Any:
        node = self.document.createElementNS(_MATHML, tag)
        for part in parts:
            node.appendChild(part)
        return node
