"""Options that several commands share."""

from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Fim
from aggdesign.study import Study


def fim_for(study: Study, fim: str | None) -> Fim:
    """The form of the information matrix: the one asked for, or else block, and full under a generator."""
    if fim is None:
        return "block" if study.generator is None else "full"
    if fim not in ("block", "full"):
        raise InputError(f"There is no form '{fim}'", "Choose block or full", "fim")
    return "full" if fim == "full" else "block"
