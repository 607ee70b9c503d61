"""Phrases that the conclusions of several commands share, and how numbers are put in them."""

from aggdesign.study import Study


def information_sentence(study: Study, method: str, fim: str) -> str:
    """Which information a result's figures are about."""
    source = f"the {fim} information of method {method}"
    if study.generator is not None:
        source += ", at its fit to the generator's expected data"
    if study.optimize.prior:
        source += ", together with the prior"
    return f"These figures are from {source}, and leave out bias."


def typed_percent(share: float) -> str:
    """A share that the user gave, with all of its digits: 0.975 is not 98%."""
    return f"{100 * share:.10g}%"


def counted(count: int, noun: str) -> str:
    """As in "1 subject" and "2 subjects"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
