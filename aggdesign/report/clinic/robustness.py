"""What is not sure about the truth, in plain words: a generator's bias, its uncertainty, and scenarios."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from aggdesign.assess.evaluate import Precision
from aggdesign.estimate.wording import listed
from aggdesign.report.clinic.estimates import Estimate
from aggdesign.report.clinic.figures import rounded

_MOST_NAMED = 4
_AS_GOOD = 0.99
"""An efficiency that costs no subject in a hundred."""


class Robustness(NamedTuple):
    """How a design fares if its assumptions are off. Empty unless a search allowed for that.

    Attributes:
        paragraphs: On the uncertain generator, and then on the scenarios.
        scenarios: For each, what is taken as true, the design's efficiency, and what that means.
    """

    paragraphs: Sequence[str]
    scenarios: Sequence[tuple[str, str, str]]


def generator_sentences(result: Precision, estimates: Sequence[Estimate]) -> Iterator[str]:
    """Under a generator a margin alone would mislead. A search there has judged its design by refits."""
    if result.study.generator is None:
        return
    yield "The model only approximates the assumed truth, and its bias comes on top of that."
    plain = _plain_names(estimates)
    contenders = getattr(result, "contenders", ())
    quantities = contenders[-1].quantities if contenders else {}
    biases = {
        name: bias for name, (_, bias, _) in quantities.items() if name in plain and math.isfinite(bias)
    }
    if biases:
        worst = max(biases, key=lambda name: abs(biases[name]))
        direction = "high" if biases[worst] > 0 else "low"
        yield (
            f"Among the quantities of interest it is largest for {plain[worst]}, "
            f"which should come out about {rounded(abs(biases[worst]), 2)}% too {direction}."
        )
    yield "All this holds only if the truth is exactly as assumed."


def robustness_of(result: Precision, estimates: Sequence[Estimate]) -> Robustness:
    """From the result's JSON keys `uncertain` and `scenarios`."""
    fields = result.fields()
    paragraphs = []
    if uncertain := fields.get("uncertain"):
        paragraphs.append(" ".join(_of_uncertain(uncertain, _plain_names(estimates))))
    standing = getattr(result, "scenarios", None)
    if standing is None:
        return Robustness(paragraphs, ())
    scenarios = fields["scenarios"]
    paragraphs.append(_of_scenarios(len(scenarios), standing.over))
    counts_subjects = not (standing.is_by_errors or result.study.optimize.prior)
    rows = [_row(scenario, not number, counts_subjects) for number, scenario in enumerate(scenarios)]
    return Robustness(paragraphs, rows)


def _plain_names(estimates: Sequence[Estimate]) -> dict[str, str]:
    return {estimate.name.name: estimate.name.in_sentence for estimate in estimates}


def _of_uncertain(uncertain: Mapping[str, Any], plain: Mapping[str, str]) -> Iterator[str]:
    names = [plain.get(name, name) for name in uncertain["quantities"]]
    what = listed(names) if len(names) <= _MOST_NAMED else f"the {len(names)} quantities of interest"
    yield (
        "The assumed truth is itself only roughly known, so this schedule was tried on "
        f"{uncertain['draws']} plausible versions of it."
    )
    median, low, high = (uncertain[key] for key in ("median", "low", "high"))
    if not math.isfinite(median):
        yield f"In most of them it cannot estimate {what}."
        return
    yield f"Counting both bias and chance, the typical error in {what} is about {rounded(median, 2)}%."
    unlucky = f"more than {rounded(high, 2)}%" if math.isfinite(high) else "no estimate at all"
    yield f"One version in ten gives less than {rounded(low, 2)}%, and one in ten gives {unlucky}."
    yield "For 95% confidence, allow up to twice those figures."
    has_start = any(design["label"] == "starting" for design in uncertain.get("designs", ()))
    if has_start and not uncertain["is_better"]:
        yield "The search made no clear gain on the schedule that it started from."


def _of_scenarios(count: int, over: str) -> str:
    aim = "in the worst of them" if over == "worst" else "on average"
    return (
        f"The schedule is judged under {count} scenarios of what is true, by how well it does {aim}. Its "
        "efficiency in each is against the best schedule for that scenario alone. The other figures on this "
        "page are for the first."
    )


def _row(scenario: Mapping[str, Any], is_own: bool, counts_subjects: bool) -> tuple[str, str, str]:
    name = "As assumed" if is_own else scenario["name"]
    efficiency = scenario["efficiency"]
    if not math.isfinite(efficiency):
        return name, "not known", "The search was stopped early."
    return name, f"{efficiency:.0%}", _meaning(efficiency, counts_subjects)


def _meaning(efficiency: float, counts_subjects: bool) -> str:
    """With bias or a prior, an efficiency is no ratio of subjects."""
    if not efficiency:
        return "It cannot estimate all that is asked."
    if efficiency >= _AS_GOOD:
        return "It does as well as the best schedule."
    if counts_subjects:
        return f"It needs {rounded(100 / efficiency - 100, 2)}% more subjects to do as well."
    return f"Its errors are {rounded(100 / math.sqrt(efficiency) - 100, 2)}% larger."
