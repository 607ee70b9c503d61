"""The loss of single observations with its derivatives in all their arguments, as arrays."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, kernel
from aggdesign.engine.runtime.lanes import call
from aggdesign.observation.model import ObservationModel
from aggdesign.observation.terms import KINDS, CompiledModels, Terms, open_terms, terms_at


class Densities(NamedTuple):
    """Total derivatives, with the η-ε interaction. They are 0 where the loss is infinite.

    Attributes:
        loss: (observations,): -2 log-density without the 2π term. It is 0 where nothing was observed.
        slopes: (observations, arguments): its derivatives, the first being in the prediction.
        in_errors: (observations, kinds): those in each of `ERROR_KINDS`.
        bends: (observations, arguments, arguments): its second derivatives.
        weights: The same shape: half their expected value, or a stand-in that is never negative.
    """

    loss: Floats
    slopes: Floats
    in_errors: Floats
    bends: Floats
    weights: Floats


def densities(
    model: ObservationModel, observed: Floats, sides: Ints, outputs: Ints, arguments: Floats, order: int
) -> Densities:
    """The terms of observations, a row each. Those above the `order` of 0, 1 or 2 have no rows."""
    count, width = arguments.shape
    first_rows = count if order >= 1 else 0
    second_rows = count if order >= 2 else 0
    filled = Densities(
        loss=np.zeros(count),
        slopes=np.zeros((first_rows, width)),
        in_errors=np.zeros((first_rows, KINDS)),
        bends=np.zeros((second_rows, width, width)),
        weights=np.zeros((second_rows, width, width)),
    )
    models = model.compiled_density(with_arguments=True)
    # Copies, as an array that is read-only or strided would have the kernel compiled a second time.
    _fill(models, observed.flatten(), sides.flatten(), outputs.flatten(), arguments.copy(), order, filled)
    return filled


@kernel
def _fill(
    models: CompiledModels,
    observed: Floats,
    sides: Ints,
    outputs: Ints,
    arguments: Floats,
    order: int,
    filled: Densities,
) -> None:
    address = open_terms(models, order, order > 0, True)
    for row in range(len(observed)):
        if math.isnan(observed[row]):
            continue
        terms = terms_at(address, outputs[row])
        terms.observed = observed[row]
        terms.censored = sides[row]
        terms.prediction = terms.base_prediction = arguments[row, 0]
        for a in range(terms.argument_count):
            terms.arguments[a] = arguments[row, 1 + a]
        call(terms.function, terms, 1)
        filled.loss[row] = terms.deviance
        if not terms.is_informative:
            continue
        filled.loss[row] += math.log(terms.normaliser)
        if order >= 1:
            _copy_slopes(terms, filled.slopes[row], filled.in_errors[row])
        if order >= 2:
            _copy_bends(terms, filled.bends[row], filled.weights[row])


@inlined
def _copy_slopes(terms: Terms, slopes: Floats, in_errors: Floats) -> None:
    slopes[0] = terms.loss_f + terms.loss_r * terms.r_f
    for a in range(terms.argument_count):
        slopes[1 + a] = terms.loss_a[a]
    for kind in range(KINDS):
        in_errors[kind] = terms.loss_r * terms.r_p[kind] + terms.loss_p[kind]


@inlined
def _copy_bends(terms: Terms, bends: Floats, weights: Floats) -> None:
    through_r = terms.r_f * (2.0 * terms.loss_fr + terms.loss_rr * terms.r_f) + terms.loss_r * terms.r_ff
    bends[0, 0] = terms.loss_ff + through_r
    weights[0, 0] = terms.weight
    count = terms.argument_count
    for a in range(count):
        bends[0, 1 + a] = bends[1 + a, 0] = terms.loss_fa[a]
        weights[0, 1 + a] = weights[1 + a, 0] = terms.weight_fa[a]
        for b in range(count):
            bends[1 + a, 1 + b] = terms.loss_aa[a * count + b]
            weights[1 + a, 1 + b] = terms.weight_aa[a * count + b]
