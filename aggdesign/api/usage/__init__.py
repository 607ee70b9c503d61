"""The one sentence that names the keys and options which played no part in a command."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aggdesign.api.usage.call import WITHOUT_STUDY, Call
from aggdesign.api.usage.rules import KEYS, OPTIONS, Rule
from aggdesign.core.results import Result
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.study import Study
from aggdesign.study.base import Frozen
from aggdesign.study.resolved import contents_of

ALWAYS = ""
"""In place of a circumstance, for a key or an option that the command never uses."""
_RULE_OF = {key.replace(".*", ""): rule for key, rule in KEYS.items()}
"""By the name that messages give a key."""


@dataclass(frozen=True, eq=False)
class Usage:
    """What a command had no use for. Nothing is worked out until the result's messages are read.

    Attributes:
        result: What the command gave.
        options: Those that were given, where they differ from their defaults.
        on_command_line: Whether options are spelled as flags.
    """

    result: Result
    options: Mapping[str, Any]
    on_command_line: bool

    def warnings(self) -> Warnings:
        """The sentence, unless nothing in it can surprise."""
        if not self._unused or self._is_routine():
            return ()
        return (WarningText(WarningKind.UNUSED_SETTING, sentence(self.result.command, self._unused)),)

    def notes(self) -> tuple[str, ...]:
        """The sentence, where it is no warning."""
        if self._unused and self._is_routine():
            return (sentence(self.result.command, self._unused),)
        return ()

    def _is_routine(self) -> bool:
        for name in self._unused:
            if name not in _RULE_OF or not all(_RULE_OF[name].routine(study) for study in self._studies):
                return False
        return True

    @property
    def _studies(self) -> list[Study]:
        if self.result.command in WITHOUT_STUDY:
            return []
        return list(self.result.studies().values())

    @cached_property
    def _unused(self) -> dict[str, str]:
        """The name of each key and option that played no part, with the circumstance that is the cause."""
        unused = self._unused_keys() | self._unused_options()
        if "optimize.prior" not in unused:
            unused |= dict.fromkeys(_priors_of_priors(self.result.resolved), ALWAYS)
        return unused

    def _unused_keys(self) -> dict[str, str]:
        unused: dict[str, str] = {}
        for study in self._studies:
            call = Call(self.result, self.options, study)
            for key, rule in KEYS.items():
                if not _is_given(study, key.split(".")):
                    continue
                circumstance = _why_unused(rule, call)
                if circumstance is not None:
                    unused.setdefault(key.replace(".*", ""), circumstance)
        return unused

    def _unused_options(self) -> dict[str, str]:
        first_study = next(iter(self._studies), None)
        call = Call(self.result, self.options, first_study)
        unused = {}
        for name, rule in OPTIONS.items():
            if name not in self.options:
                continue
            circumstance = _why_unused(rule, call)
            if circumstance is not None:
                unused[spelled(name, self.on_command_line)] = circumstance
        return unused


def spelled(option: str, on_command_line: bool) -> str:
    """An option as the user typed it."""
    if on_command_line:
        return "--" + option.replace("_", "-")
    return f"`{option}`"


def sentence(command: str, unused: Mapping[str, str]) -> str:
    """As in "A and B play no part in `fit`; nor does C with method fo".

    Args:
        command: The command's name.
        unused: Each key or option, with its circumstance or `ALWAYS`. Those that share one share a clause.
    """
    clauses: list[str] = []
    for circumstance in sorted(set(unused.values())):
        *others, last = (name for name in unused if unused[name] == circumstance)
        names = f"{', '.join(others)} and {last}" if others else last
        if clauses:
            verb = "do" if others else "does"
            clauses.append(f"nor {verb} {names} {circumstance}")
        else:
            verb = "play" if others else "plays"
            clauses.append(f"{names} {verb} no part in `{command}` {circumstance}".strip())
    return "; ".join(clauses) + "."


def _why_unused(rule: Rule, call: Call) -> str | None:
    """None if it is used, `ALWAYS` if the command never uses it, and else the circumstance."""
    if call.command not in rule.commands:
        return ALWAYS
    return rule.unless(call) or None


def _is_given(part: Any, path: Sequence[str]) -> bool:
    """Whether a key differs from its default. In its path, "*" stands for any entry of a table or a list."""
    name, *rest = path
    if name == "*":
        entries = part.values() if isinstance(part, Mapping) else part
        return any(_is_given(entry, rest) for entry in entries)
    if not isinstance(part, Frozen) or name not in type(part).model_fields:
        return False
    if rest:
        return _is_given(getattr(part, name), rest)
    return bool(getattr(part, name) != type(part).model_fields[name].default)


def _priors_of_priors(study: Study | None) -> Iterator[str]:
    """An earlier study gives the information of its own arms only."""
    if study is None:
        return
    for file, earlier in zip(study.optimize.prior, contents_of(study).priors, strict=True):
        if isinstance(earlier, Study) and earlier.optimize.prior:
            yield f"optimize.prior of '{file}'"
