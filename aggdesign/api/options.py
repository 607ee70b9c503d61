"""Options that several commands share."""

from aggdesign.core.errors import InputError
from aggdesign.likelihood.defaults import usual_fim
from aggdesign.likelihood.method import Fim
from aggdesign.study import Study


def fim_for(study: Study, fim: str | None) -> Fim:
    """The form of the information matrix: the one asked for, or else the usual one for this study."""
    if fim is None:
        return usual_fim(study.model) if study.generator is None else "full"
    if fim not in ("block", "full"):
        raise InputError(f"There is no form '{fim}'", "Choose block or full", "fim")
    return "full" if fim == "full" else "block"
