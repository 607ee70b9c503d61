"""Options that several commands share."""

from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Fim
from aggdesign.study import Study


def fim_for(study: Study, fim: str | None) -> Fim:
    if fim not in (None, "block", "full"):
        raise InputError(f"There is no form '{fim}'", "Choose block or full", "fim")
    return "full" if fim == "full" or (fim is None and study.generator is not None) else "block"
