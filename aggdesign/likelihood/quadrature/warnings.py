"""What the user is told where quadrature is not as exact as it should be."""

import math

from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.integration_error import NodeError

_MATTERS = NodeError(nodes=0, ofv=0.1, estimates=0.05, standard_errors=0.02)

SAMPLED = WarningText(
    WarningKind.APPROXIMATION,
    "Some subjects have several modes, or predictions with a kink or a jump. Their likelihood is integrated "
    "by importance sampling, and not by quadrature.",
)
ONE_MODE_ONLY = WarningText(
    WarningKind.APPROXIMATION,
    "Some subjects have several modes, or predictions with a kink or a jump. Nodes about one mode may miss "
    "part of their likelihood, beyond the error that is reported. Leave out --nodes, or use saem.",
)


def too_few_nodes(error: NodeError) -> Warnings:
    """For a number of nodes that the user has set, if its error matters."""
    if error.is_within(_MATTERS):
        return ()
    if math.isnan(error.ofv):
        text = "No finer rule could measure the error of the quadrature. Check the fit with saem."
    else:
        rule = "One node, which is Laplace's method, is" if error.nodes == 1 else f"{error.nodes} nodes are"
        text = (
            f"{rule} too few: quadrature with more disagrees by about {error.in_words()}. Raise --nodes, or "
            "leave it out."
        )
    return (WarningText(WarningKind.APPROXIMATION, text),)


def limit_reached(error: NodeError) -> WarningText:
    """For a fit that was still moving when no more nodes could be added."""
    finer = "fails" if math.isnan(error.ofv) else f"differs by about {error.in_words()}"
    text = (
        f"Quadrature reached its limit of {error.nodes} nodes before the fit had stopped moving. A finer "
        f"rule {finer}. Check the fit with saem."
    )
    return WarningText(WarningKind.APPROXIMATION, text)
