"""The one sentence that names the keys and options which played no part in a command."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aggdesign.api.usage.call import Call
from aggdesign.api.usage.rules import KEYS, OPTIONS, Rule
from aggdesign.core.results import Result
from aggdesign.study import Study
from aggdesign.study.base import Frozen
from aggdesign.study.resolved import contents_of

_WITHOUT_STUDY = ("convert", "empirical-d")


@dataclass(frozen=True, eq=False)
class Usage:
    """What a command had no use for. Nothing is worked out until the result's messages are read."""

    result: Result
    options: Mapping[str, Any]
    """Those that were given, where they differ from their defaults."""
    on_command_line: bool

    def warnings(self) -> tuple[str, ...]:
        """The sentence, unless nothing in it can surprise."""
        return () if self._is_routine() else self._sentences()

    def notes(self) -> tuple[str, ...]:
        return self._sentences() if self._is_routine() else ()

    def _sentences(self) -> tuple[str, ...]:
        return (sentence(self.result.command, self._idle),) if self._idle else ()

    def _is_routine(self) -> bool:
        return all(name in KEYS and all(map(KEYS[name].routine, self._studies)) for name in self._idle)

    @property
    def _studies(self) -> list[Study]:
        return [] if self.result.command in _WITHOUT_STUDY else list(self.result.studies().values())

    @cached_property
    def _idle(self) -> dict[str, str]:
        """The name of each key and option, with the circumstance that makes it idle."""
        idle: dict[str, str] = {}
        for study in self._studies:
            call = Call(self.result, self.options, study)
            for key, rule in KEYS.items():
                if _is_given(study, key.split(".")) and (reason := _why_idle(rule, call)) is not None:
                    idle.setdefault(key.replace(".*", ""), reason)
        call = Call(self.result, self.options, next(iter(self._studies), None))
        for name, rule in OPTIONS.items():
            if name in self.options and (reason := _why_idle(rule, call)) is not None:
                idle[spelled(name, self.on_command_line)] = reason
        if "optimize.prior" not in idle:
            idle |= dict.fromkeys(_priors_of_priors(self.result.resolved), "")
        return idle


def spelled(option: str, on_command_line: bool) -> str:
    """An option as the user typed it."""
    return "--" + option.replace("_", "-") if on_command_line else f"`{option}`"


def _why_idle(rule: Rule, call: Call) -> str | None:
    """None if it is used, "" if the command never uses it, and else the circumstance."""
    if call.command not in rule.commands:
        return ""
    return rule.unless(call) or None


def _is_given(part: Any, path: Sequence[str]) -> bool:
    """Whether a key differs from its default. In its path, "*" stands for any entry of a table or a list."""
    name, *rest = path
    if name == "*":
        entries = part.values() if isinstance(part, Mapping) else part
        return any(_is_given(entry, rest) for entry in entries)
    if not isinstance(part, Frozen):
        return False
    if rest:
        return _is_given(getattr(part, name), rest)
    return bool(getattr(part, name) != type(part).model_fields[name].default)


def _priors_of_priors(study: Study | None) -> Iterator[str]:
    """An earlier study gives the information of its own arms only."""
    if study is not None:
        for file, earlier in zip(study.optimize.prior, contents_of(study).priors, strict=True):
            if isinstance(earlier, Study) and earlier.optimize.prior:
                yield f"optimize.prior of '{file}'"


def sentence(command: str, idle: Mapping[str, str]) -> str:
    """As in "A and B play no part in `fit`; nor does C with method fo"."""
    clauses: list[str] = []
    for reason in sorted(set(idle.values())):
        *others, last = (name for name in idle if idle[name] == reason)
        names = f"{', '.join(others)} and {last}" if others else last
        if clauses:
            clauses.append(f"nor {'do' if others else 'does'} {names} {reason}")
        else:
            clauses.append(f"{names} {'play' if others else 'plays'} no part in `{command}` {reason}".strip())
    return "; ".join(clauses) + "."
