"""Limits on the adaptive solver's step, so that it cannot pass over a brief input without seeing it.

Each function takes the node of the longest step so far, and gives one that may be shorter.
"""

from aggdesign.engine.compiler.graph import Graph, Node
from aggdesign.engine.compiler.scope import CLOCK

_FIRST_TRANSIT_STEP = 1e-5
"""As a share of the standard deviation of the transit time."""
_FIRST_STEP = 1e-3
"""In the study's unit of time."""
_STEP_OVER_AGE = 3
_STEP_OVER_PERIOD = 0.02
_STEP_OVER_TIME = 0.02


def within_transit(graph: Graph, longest: Node, amount: Node, age: Node, mtt: Node, sd: Node) -> Node:
    """Keep steps within the width of a channel's density, until its peak is well past."""
    step = graph.smaller(longest, graph.larger(sd, graph.sub(age, mtt)))
    # A fractional power is not smooth at 0, so steps start short and grow with the age.
    first_step = graph.mul(graph.number(_FIRST_TRANSIT_STEP), sd)
    step = graph.smaller(step, _growing(graph, first_step, age))
    return graph.select(amount, step, longest)


def within_periods(graph: Graph, longest: Node, rates: list[Node]) -> Node:
    """Keep steps well within the period of any floor(t / period) in the rates."""
    floors = [node for node in graph.reachable(rates) if graph.kind(node) == "floor"]
    for line in graph.affine(graph.arguments(floor)[0] for floor in floors):
        if line is not None and CLOCK in line:
            step = graph.div(graph.number(_STEP_OVER_PERIOD), graph.absolute(line[CLOCK]))
            longest = graph.smaller(longest, step)
    return longest


def within_time(graph: Graph, longest: Node) -> Node:
    """Keep steps a small share of the time itself."""
    step = graph.mul(graph.number(_STEP_OVER_TIME), graph.state(CLOCK))
    return graph.smaller(longest, graph.larger(graph.number(_FIRST_STEP), step))


def may_have_window(graph: Graph, rates: list[Node]) -> bool:
    """Whether the time is in a comparison that has no gate, as in abs(t - T) < W."""
    comparisons = [node for node in graph.reachable(rates) if graph.kind(node) == "unless_nan"]
    return CLOCK in graph.leaves(comparisons, "state")


def may_have_peak(graph: Graph, rates: list[Node]) -> bool:
    """Whether a difference in time is squared, as in exp(-(t - T)^2)."""
    products = (graph.arguments(node) for node in graph.reachable(rates) if graph.kind(node) == "mul")
    squared = [left for left, right in products if left == right]
    sums = (node for node in graph.reachable(squared) if graph.kind(node) in ("add", "sub"))
    return any(set(graph.leaves([node], "state")) == {CLOCK} for node in sums)


def after_dose(graph: Graph, longest: Node, amount: Node, elapsed: Node) -> Node:
    """For a rate that reads since_dose(): steps start short at each dose, and grow with the time since."""
    step = graph.smaller(longest, _growing(graph, graph.number(_FIRST_STEP), elapsed))
    return graph.select(amount, step, longest)


def _growing(graph: Graph, first_step: Node, age: Node) -> Node:
    return graph.larger(first_step, graph.mul(graph.number(_STEP_OVER_AGE), age))
