"""Which covariates a study asks of an arm, and who asks."""

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from aggdesign.study.design.arm import Arm

if TYPE_CHECKING:
    from aggdesign.study.study import Study

_VARIABLE = re.compile(r"(?<!\.)\b[^\W\d]\w*\b(?!\s*[(.])")


class Wanted(NamedTuple):
    """The covariates that an arm's population file is to give, because the arm does not type them.

    Attributes:
        needed: Those that must be there, each with who uses it, such as "The model".
        optional: Those that are taken if they are there.
        accepts: Whether a generator that does not say what it reads may take a column of this name.
    """

    needed: Mapping[str, str]
    optional: tuple[str, ...]
    accepts: Callable[[str], bool] | None = None


def wanted_covariates(study: "Study", arm: Arm, generator_text: str | None = None) -> Wanted:
    """What the study asks of this arm's file. `generator_text` is that of an SBML generator."""
    users = dict.fromkeys(study.model.covariate_names, "The model")
    users |= dict.fromkeys(arm.dose_covariates, "A dose")
    for name, used in arm.joint_covariates.uses.items():
        users |= dict.fromkeys(used, f"The covariate {name}")
    optional = derived_covariates(study)
    accepts = None
    generator = study.generator
    if generator is not None and generator.model is not None:
        own_names = {theirs: ours for ours, theirs in generator.rename.items()}
        for name in generator.model.covariate_names:
            users.setdefault(own_names.get(name, name), "The generator")
    elif generator is not None and generator.kind != "profiles":
        optional += [name for name in generator.rename if name not in _names_of_model(study)]
        ids = None if generator_text is None else re.findall(r"""\bid\s*=\s*["'](\w+)""", generator_text)
        accepts = str.isidentifier if ids is None else set(ids).__contains__
    needed = {name: user for name, user in users.items() if name not in arm.covariates}
    others = [name for name in optional if name not in users and name not in arm.covariates]
    return Wanted(needed, tuple(dict.fromkeys(others)), accepts)


def derived_covariates(study: "Study") -> list[str]:
    """The names in derived quantities that can only be covariates."""
    texts = [item if isinstance(item, str) else item.of for item in study.derived.values()]
    known = {*_names_of_model(study), *study.derived, "inf"} if texts else set()
    names = [name for text in texts for name in _VARIABLE.findall(text)]
    names += [
        name for item in study.derived.values() if not isinstance(item, str) for name in item.covariates
    ]
    return [name for name in names if name not in known]


def _names_of_model(study: "Study") -> set[str]:
    system = study.model.system
    return {system.independent, *study.model.parameters, *(item.name for item in system.statements)}
