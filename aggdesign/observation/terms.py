"""How a kernel asks a distribution about one observation, without knowing which distribution it is.

Each output has a `Terms` structure. The kernel writes the question into it and calls the compiled function
whose address it holds, and that function writes the answer back:

    address = open_terms(models, order=0, in_parameters=False, interacts=True)
    terms = terms_at(address, output)
    terms.observed = ...
    terms.censored = ...
    terms.prediction = terms.base_prediction = ...
    call(terms.function, terms, 1)

So a kernel is compiled once for all distributions, and only those that a model uses are compiled at all.

The call costs about as much as a normal density does. A kernel with many draws of each observation therefore
gives each output a run of structures, `terms_at(address, output * RUN + k)`, and one call answers them all.
"""

import ctypes
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.runtime.lanes import ahead, data_of
from aggdesign.engine.runtime.structs import Reals, Wholes, struct, viewer
from aggdesign.study.model.output import ERROR_COLUMNS, ERROR_KINDS

KINDS = len(ERROR_KINDS)
"""How many columns of the error table, the first, can be estimated."""
ARGUMENT_COUNT = ERROR_COLUMNS.index("arguments")
"""The column that says how many further arguments an output has."""
RUN = 16
"""The structures that each output has where observations are asked about in runs."""


@struct
class Terms:
    """One observation's terms in the likelihood. All are on the scale of its error.

    The loss is -2 log-density without the 2π term: `deviance + ln(normaliser)`. The two are apart because
    one logarithm of a subject's product costs far less than one a sample.

    It is a function of the prediction f, of the error parameters p, and perhaps of a dispersion r(f, p),
    such as a residual variance. Derivatives are partial, and a suffix says in what; kernels apply the chain
    rule. Those in p are indexed by the column of the error table. A distribution that needs no r puts all
    of its dependence into f and p.

    It may also read further arguments a, which the model gives as it gives f. Derivatives in them are total,
    and second ones are stored by rows of `argument_count`.

    An answer that a distribution never writes is 0. One that `order` and `in_parameters` do not ask for
    may be written or not.
    """

    # The output. `open_terms` sets these, and the first three of the question.
    function: int
    """The address of its distribution's `density` or `variance`."""
    parameters: Reals
    """Its row of the error table."""
    places: Wholes
    """The index in theta of each error parameter. It is negative if that is not estimated."""
    argument_count: int
    """How many further arguments it has."""

    # The question.
    order: int
    """0 asks for the loss alone, 1 for its first derivatives too, and 2 for the rest."""
    in_parameters: int
    """Whether derivatives in the error parameters are wanted."""
    interacts: int
    """Whether the dispersion follows the subject's own prediction (the η-ε interaction)."""
    observed: float
    """The observation, or the limit if it is censored."""
    censored: int
    """1 if it is known only to lie below `observed`, -1 if above, and else 0."""
    prediction: float
    base_prediction: float
    """For `density`: the one that sets the dispersion. Without interaction it is the typical subject's."""
    prediction_variance: float
    """For `variance` with interaction: how much the prediction varies between subjects."""
    arguments: Reals
    """The further ones, in the order of `Output.arguments`."""

    # The answers of `density`.
    is_informative: int
    """False if the observation is certain or impossible. `deviance` is then 0 or inf, and all there is."""
    deviance: float
    """The part of the loss that measures misfit. It should be about chi-squared on one degree."""
    normaliser: float
    loss_f: float
    loss_r: float
    loss_p: Reals
    loss_ff: float
    loss_fr: float
    loss_rr: float
    loss_fp: Reals
    loss_rp: Reals
    weight: float
    """The information about the prediction, which FOCE uses for half the total second derivative of the
    loss. It is never negative, and it may depend on `r_f` too."""
    weight_f: float
    weight_r: float
    weight_r_f: float
    weight_p: Reals
    r: float
    r_base: float
    """The slope of r in `base_prediction`."""
    r_f: float
    """The same with interaction. Without, it is 0, as are `r_ff` and `r_fp`."""
    r_ff: float
    r_p: Reals
    r_fp: Reals
    scale_root: Reals
    """With `shape_curvature`, the expected Hessian of the loss in the error parameters, which steers the
    optimiser: `outer(scale_root, scale_root) + diag(shape_curvature)`. For a normal error it is the slope
    of the log of the variance."""
    shape_curvature: Reals
    loss_a: Reals
    loss_fa: Reals
    loss_aa: Reals
    weight_fa: Reals
    weight_aa: Reals
    """With `weight` and `weight_fa`, the information about all the arguments."""

    # The answers of `variance`.
    variance: float
    """With interaction, averaged over subjects to first order."""
    variance_f: float
    variance_p: Reals
    variance_a: Reals
    variance_gain: float
    """Its derivative in `prediction_variance`."""


terms_at = viewer(Terms)
"""In a kernel, `terms_at(address, index)` is one of the structures that begin at the address."""

_BYTES = ctypes.sizeof(Terms)  # type: ignore[arg-type]
_FIELDS = _BYTES // 8
_VECTORS = 9  # The answers that have a number for each kind of error parameter.
_ARGUMENT_VECTORS = 5  # Those with a number for each further argument, and the arguments themselves.
_ARGUMENT_MATRICES = 2


class CompiledModels(NamedTuple):
    """The outputs' observation models, as a kernel takes them.

    Attributes:
        functions: (outputs,): the address of each one's compiled function, valid in this process alone.
        parameters: (outputs, columns): the error table.
        places: (outputs, columns): the index in theta of each cell, or a negative number.
        memory: From `memory_for`.
    """

    functions: Ints
    parameters: Floats
    places: Ints
    memory: Floats


def memory_for(outputs: int, most_arguments: int, in_runs: bool) -> Floats:
    """Room for the `Terms` of so many outputs. Kernels that run at once must not share it."""
    for_arguments = most_arguments * (_ARGUMENT_VECTORS + _ARGUMENT_MATRICES * most_arguments)
    return np.zeros((outputs + 1, RUN if in_runs else 1, _FIELDS + _VECTORS * KINDS + for_arguments))


@subroutine
def open_terms(models: CompiledModels, order: int, in_parameters: bool, interacts: bool) -> int:
    """Set up each output's `Terms` for questions of this sort, and give their address for `terms_at`.

    The output -1, which pads short schedules, gets structures too: as in NumPy, it means the last output.
    """
    outputs = len(models.functions)
    run = models.memory.shape[1]
    address = np.int64(models.memory.ctypes.data) + run * _BYTES
    vectors = ahead(data_of(models.memory), (outputs + 1) * run * _FIELDS)  # They follow all the structures.
    for index in range(-run, outputs * run):
        output = index // run
        terms = terms_at(address, index)
        terms.function = models.functions[output]
        terms.parameters = data_of(models.parameters[output])
        terms.places = data_of(models.places[output])
        terms.order = order
        terms.in_parameters = in_parameters
        terms.interacts = interacts
        terms.loss_p = vectors
        terms.loss_fp = ahead(vectors, KINDS)
        terms.loss_rp = ahead(vectors, 2 * KINDS)
        terms.weight_p = ahead(vectors, 3 * KINDS)
        terms.r_p = ahead(vectors, 4 * KINDS)
        terms.r_fp = ahead(vectors, 5 * KINDS)
        terms.scale_root = ahead(vectors, 6 * KINDS)
        terms.shape_curvature = ahead(vectors, 7 * KINDS)
        terms.variance_p = ahead(vectors, 8 * KINDS)
        vectors = ahead(vectors, _VECTORS * KINDS)
        count = terms.argument_count = int(terms.parameters[ARGUMENT_COUNT])
        if count:
            _place_arguments(terms, vectors)
            vectors = ahead(vectors, count * (_ARGUMENT_VECTORS + _ARGUMENT_MATRICES * count))
    return address


@inlined
def _place_arguments(terms: Terms, vectors: Reals) -> None:
    count = terms.argument_count
    terms.arguments = vectors
    terms.loss_a = ahead(vectors, count)
    terms.loss_fa = ahead(vectors, 2 * count)
    terms.weight_fa = ahead(vectors, 3 * count)
    terms.variance_a = ahead(vectors, 4 * count)
    terms.loss_aa = ahead(vectors, _ARGUMENT_VECTORS * count)
    terms.weight_aa = ahead(terms.loss_aa, count * count)
