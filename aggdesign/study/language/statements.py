"""A model's text to ordered statements."""

import graphlib
import re
from collections.abc import Iterable, Iterator
from functools import cache

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown
from aggdesign.study import limits
from aggdesign.study.language.equations import Equations, Kind, Statement
from aggdesign.study.language.expressions import DoseTerm, dose_term
from aggdesign.study.language.parser import DOSE_FUNCTIONS, NAME, names_in, parse_expression

DOSING_KINDS: dict[str, Kind] = {
    "f": "f",
    "lag": "lag",
    "dur": "dur",
    "rate": "infusion_rate",
    "mtt": "mtt",
    "transits": "transits",
}
"""The kinds of statement that describe a state's doses, by the word that starts them."""
_FORMS = "name = ..., d/dt(state) = ..., state(0) = ..., or f, lag, dur, rate, mtt or transits(state) = ..."
_OTHER_SPELLINGS = {"alag": "lag", "tlag": "lag", "d": "dur", "duration": "dur", "transit": "transits"}


@cache
def parse_equations(
    text: str, independent: str = "t", library: str = "", further: tuple[Statement, ...] = ()
) -> Equations:
    """The user's `text`, with the `library` model's and any `further` statements, which have line 0."""
    limits.at_most(limits.EQUATION_CHARACTERS, len(text), "characters", "equations")
    typed = [_statement(line, 0, independent) for _, line in _lines(library)]
    typed += [_statement(line, number, independent) for number, line in _lines(text)]
    if not typed:
        raise InputError("There are no equations", f"Write {_FORMS}", "equations")
    typed += further
    states = tuple(statement.name for statement in typed if statement.kind == "rate")
    limits.at_most(limits.STATEMENTS, len(typed), "statements", "equations")
    limits.at_most(limits.STATES, len(states), "states", "equations")
    _check_targets(typed, states, independent)
    definitions = _in_order({item.name: item for item in typed if item.kind == "define"})
    dose_terms = tuple(dict.fromkeys(_dose_terms(typed, states)))
    known = {independent, *states, *(statement.name for statement in definitions)}
    known |= {term.name for term in dose_terms}
    used = (name for statement in typed for name in names_in(statement.expression))
    system = Equations(
        independent,
        statements=(*definitions, *(statement for statement in typed if statement.kind != "define")),
        states=states,
        free_names=tuple(dict.fromkeys(name for name in used if name not in known)),
        dose_terms=dose_terms,
    )
    _check_initial_values(system)
    return system


def fault_in(statement: Statement, cause: str, fix: str = "") -> InputError:
    """A fault that quotes this statement, placed at its line, at its key or in the library's model."""
    place = f"equations[{statement.line}]" if statement.line else statement.key or "library"
    return InputError(f"{cause}, in {shown(statement.text)}", fix, place)


def influences(system: Equations, names: Iterable[str], through_doses: bool = True) -> set[str]:
    """These names and every name that they depend on, however indirectly.

    With `through_doses`, last_dose(x) and since_dose(x) depend on x, as a dose into x then has an effect.
    """
    uses = {term.name: [term.state] for term in system.dose_terms if through_doses}
    for statement in system.statements:
        uses.setdefault(statement.name, []).extend(names_in(statement.expression))
    found: set[str] = set()
    pending = list(names)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += uses.get(name, ())
    return found


def names_behind(system: Equations, statement: Statement) -> set[str]:
    """The names that its value is computed from, through definitions but not through the states' history.

    last_dose(x) and since_dose(x) change with time as x does, so they bring x with them.
    """
    definitions = system.of_kind("define")
    found: set[str] = set()
    pending = list(names_in(statement.expression))
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            if name in definitions:
                pending += names_in(definitions[name].expression)
            elif term := dose_term(name):
                pending.append(term.state)
    return found


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Statements and their first lines. One runs on after an operator or inside brackets."""
    parts: list[str] = []
    start = open_brackets = 0
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = line.partition("#")[0].strip().removesuffix(";")
        if not line:
            continue
        runs_on = parts and (open_brackets > 0 or parts[-1][-1] in "+-*/^=") and not _split(line)
        if parts and not runs_on:
            yield start, " ".join(parts)
        if not runs_on:
            parts = []
            start = number
            open_brackets = 0
        parts.append(line)
        open_brackets += line.count("(") - line.count(")")
    if parts:
        yield start, " ".join(parts)


def _split(line: str) -> tuple[str, str] | None:
    """The two sides of a statement, or None if the line has no = but in a comparison."""
    sign = re.search(r"(?<![<>=!])=(?!=)", line)
    return (line[: sign.start()].strip(), line[sign.end() :]) if sign else None


def _statement(line: str, number: int, independent: str) -> Statement:
    try:
        sides = _split(line)
        if sides is None:
            fix = "Write = for <-" if "<-" in line else "A line is continued if it ends with an operator"
            raise InputError("There is no =", fix)
        kind, name = _target(sides[0], independent)
        return Statement(kind, name, parse_expression(sides[1], DOSE_FUNCTIONS), line, number)
    except InputError as error:
        raise InputError(f"{error.cause}, in {shown(line)}", error.fix, f"equations[{number}]") from None


def _target(text: str, independent: str) -> tuple[Kind, str]:
    """The kind of a statement and its name, from its left side."""
    text = re.sub(r" ?([/()]) ?", r"\1", " ".join(text.split()))
    if re.fullmatch(NAME, text):
        return "define", text
    if match := re.fullmatch(rf"({NAME})\(0(?:\.0*)?\)", text):
        return "initial", match[1]
    if match := re.fullmatch(rf"d/d(?:t|{re.escape(independent)})\(({NAME})\)", text):
        return "rate", match[1]
    fix = f"Write {_FORMS}"
    if match := re.fullmatch(rf"({NAME})\(({NAME})\)", text):
        if match[1] in DOSING_KINDS:
            return DOSING_KINDS[match[1]], match[2]
        if (meant := _OTHER_SPELLINGS.get(match[1].lower(), match[1].lower())) in DOSING_KINDS:
            fix = f"Did you mean '{meant}({match[2]})'?"
    raise InputError("The left side is not understood", fix)


def _check_targets(statements: list[Statement], states: tuple[str, ...], independent: str) -> None:
    seen: dict[tuple[str, str], Statement] = {}
    for statement in statements:
        name = statement.name
        is_variable = statement.kind in ("define", "rate")
        if name == independent:
            raise fault_in(statement, f"'{name}' is the independent variable", "Choose another name")
        if not is_variable and name not in states:
            fix = suggestion(name, states) or f"Add d/dt({name}) = ..."
            raise fault_in(statement, f"There is no state '{name}'", fix)
        first = seen.setdefault(("variable" if is_variable else statement.kind, name), statement)
        if first is not statement:
            where = "" if first.line else "the library's "
            raise fault_in(statement, "This is defined twice", f"Keep this or {where}{shown(first.text)}")
    for (kind, name), statement in seen.items():
        partner = {"mtt": "transits", "transits": "mtt"}.get(kind)
        if partner and (partner, name) not in seen:
            raise fault_in(statement, f"{kind}() needs {partner}()", f"Add {partner}({name}) = ...")


def _dose_terms(statements: list[Statement], states: tuple[str, ...]) -> Iterator[DoseTerm]:
    for statement in statements:
        for term in filter(None, map(dose_term, names_in(statement.expression))):
            if term.state not in states:
                fix = suggestion(term.state, states) or "Name the state that the doses go to"
                raise fault_in(statement, f"There is no state {shown(term.state)} for {term.function}()", fix)
            yield term


def _in_order(definitions: dict[str, Statement]) -> list[Statement]:
    """The definitions, each after those that it uses."""
    needs = {
        name: [used for used in names_in(statement.expression) if used in definitions]
        for name, statement in definitions.items()
    }
    try:
        return [definitions[name] for name in graphlib.TopologicalSorter(needs).static_order()]
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        chain = " needs ".join(circle if len(circle) <= 8 else [*circle[:6], "...", circle[-1]])
        fix = "Each name has one definition, and the order of lines does not matter, so use a new name"
        blamed = max((definitions[name] for name in circle), key=lambda statement: statement.line)
        raise fault_in(blamed, f"The definitions run in a circle ({chain})", fix) from None


def _check_initial_values(system: Equations) -> None:
    from_states = {*system.states, *(term.name for term in system.dose_terms)}
    for statement in system.statements:
        used = next((name for name in names_in(statement.expression) if name in from_states), None)
        if used and statement.kind == "define":
            from_states.add(statement.name)
        if used and statement.kind == "initial":
            cause = f"An initial value cannot use '{used}', which changes with the states"
            raise fault_in(statement, cause, "Write it in terms of parameters and covariates")
