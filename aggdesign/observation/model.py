"""The observation models of all of a model's outputs: the one thing that other code asks about them."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.core.errors import InputError
from aggdesign.engine.runtime.lanes import call
from aggdesign.observation.autocorrelation import Correlation, autocorrelation
from aggdesign.observation.distribution import Ability, Distribution, Given, address_of, distribution_named
from aggdesign.observation.terms import ARGUMENT_COUNT, RUN, CompiledModels, memory_for, open_terms, terms_at
from aggdesign.population.error_table import ErrorTable, OutputTraits
from aggdesign.population.population import Population
from aggdesign.population.samples import Samples
from aggdesign.study.model.output import ERROR_COLUMNS

_HALF_LIFE = ERROR_COLUMNS.index("autocorrelation")
_VARIANCE, _SLOPE, _FIRST_ERROR_SLOPE = range(3)  # along the first axis of what `_fill_variances` fills
_NO_COLUMNS = np.zeros(0, np.int64)
_NO_FURTHER = np.zeros((0, 0, 0))


class Variances(NamedTuple):
    """Residual variances and their derivatives.

    Attributes:
        variance: In the shape of the predictions.
        slope: The derivative in the prediction, in the same shape.
        error_slopes: (kinds, ...): the derivatives in each kind of error parameter that is estimated.
            `ObservationModel.error_basis` takes them to theta.
        further_slopes: (arguments, ...): those in each further argument.
    """

    variance: Floats
    slope: Floats
    error_slopes: Floats
    further_slopes: Floats


class ObservationModel:
    """Each output's distribution, with its error parameters at one theta. It is cheap to make.

    In every method, `outputs` holds each sample's place among the model's outputs. Its shape is that of the
    last axes of the other arrays, which are on the scale of each sample's error. `further` holds the further
    arguments, (arguments, ..., samples), and is needed if any output has some. See `population/arguments.py`.

    Raises:
        InputError: If an output asks of its distribution what that cannot do.
    """

    def __init__(self, table: ErrorTable, theta: Floats) -> None:
        self._table = table
        self._theta = theta
        self._parameters = table.at(theta)
        self._distributions = _distributions_for(table.traits)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process has its compiled code at other addresses.
        return ObservationModel, (self._table, self._theta)

    def require(self, ability: Ability, outputs: Ints | None = None) -> None:
        """Refuse, by name, a distribution that lacks this ability: of these outputs, or of any."""
        traits = self._table.traits
        for output in range(len(traits)) if outputs is None else np.unique(outputs).tolist():
            _require(traits[output], ability)

    def compiled_density(self, in_runs: bool = False, with_arguments: bool = False) -> CompiledModels:
        """For one call of a kernel that asks for the loss of observations. See `terms.py`.

        Only a kernel that is `with_arguments` writes the further ones into its questions.
        """
        return self._compiled(self._distributions.densities, in_runs, with_arguments)

    def compiled_variance(self, in_runs: bool = False, with_arguments: bool = False) -> CompiledModels:
        """For one call of a kernel that asks for their variance."""
        return self._compiled(self._distributions.variances, in_runs, with_arguments)

    def distribution_of(self, output: int) -> Distribution:
        """That of the output with this place."""
        return self._distributions.of_outputs[output]

    def given(self, predictions: Floats, outputs: Ints, further: Floats | None = None) -> Given:
        """These samples' arguments, as a distribution takes them."""
        if further is None:
            self._refuse_arguments()
            further = np.zeros((0, *predictions.shape))
        return Given(self._parameters.take(outputs, axis=0), predictions, further)

    def means(self, predictions: Floats, outputs: Ints, further: Floats | None = None) -> Floats:
        """The expected observations, given their arguments."""
        given = self.given(predictions, outputs, further)
        return self._ask_given(lambda distribution: distribution.mean, outputs, given)

    def variances(self, predictions: Floats, outputs: Ints, further: Floats | None = None) -> Floats:
        """The variances of the observations, given their arguments."""
        return self._variances(predictions, outputs, _NO_COLUMNS, further)[_VARIANCE]

    def sds(self, predictions: Floats, outputs: Ints, further: Floats | None = None) -> Floats:
        """The square roots of `variances`. Constant ones need no kernel, and so no compiling."""
        if self._has_constant_variance[outputs].all():
            return np.ones_like(predictions) * np.sqrt(self.constant_variances()[outputs])
        with np.errstate(invalid="ignore"):  # An argument that breaks its rules may give a negative one.
            return np.sqrt(self.variances(predictions, outputs, further))

    def variances_with_slopes(
        self, predictions: Floats, outputs: Ints, further: Floats | None = None
    ) -> Variances:
        """`variances`, with their derivatives in the arguments and in the error parameters."""
        columns = self._table.estimated_columns
        filled = self._variances(predictions, outputs, columns, further)
        end = _FIRST_ERROR_SLOPE + len(columns)
        return Variances(filled[_VARIANCE], filled[_SLOPE], filled[_FIRST_ERROR_SLOPE:end], filled[end:])

    def error_basis(self, outputs: Ints) -> Floats:
        """(parameters, *outputs.shape, kinds): 1 where an entry of theta is that kind of that sample's."""
        return self._table.estimated_basis[:, outputs]

    def draw(
        self, predictions: Floats, normals: Floats, outputs: Ints, further: Floats | None = None
    ) -> Floats:
        """Random observations, one for each standard normal number. Neither array need have every axis."""
        given = self.given(predictions, outputs, further)
        sds = self.sds(predictions, outputs, further)
        return self._ask_given(lambda distribution: distribution.draw, outputs, given, sds, normals)

    def constant_variances(self) -> Floats:
        """For each output, the part of its variance that does not depend on the prediction."""
        return self._ask(lambda distribution: distribution.constant_variance, self._distributions.outputs)

    def is_singular_at_zero(self, outputs: Ints) -> Bools:
        """Whether the density of an observed 0 grows without limit as its prediction falls to 0."""
        return self._ask(lambda distribution: distribution.is_singular_at_zero, outputs)

    def ends_series(self, outputs: Ints) -> Bools:
        """Whether an observation above 0 is final, so that its output has no later ones. See `events/`."""
        return self._ask(lambda distribution: distribution.ends_series, outputs)

    def adds_up(self, outputs: Ints) -> Bools:
        """Whether each sample is a Poisson count whose mean is linear in its arguments."""
        return self._ask(lambda distribution: distribution.adds_up, outputs)

    def chances_reaching(
        self, predictions: Floats, limits: Floats, outputs: Ints, further: Floats | None = None
    ) -> Floats:
        """The chance of an observation of at least each limit, given its arguments. It is 1 for -inf."""

        def question(distribution: Distribution) -> Callable[..., Any]:
            if Ability.CENSORING in distribution.abilities:
                return distribution.chance_reaching
            return lambda *_: 1.0  # None of its outputs has a limit.

        given = self.given(predictions, outputs, further)
        sds = self.sds(predictions, outputs, further)
        chances = self._ask_given(question, outputs, given, sds, limits)
        return np.where(limits == -np.inf, np.ones_like(predictions), chances)

    def half_lives(self, outputs: Ints) -> Floats:
        """The half-life of the correlation between each sample's error and the next, or 0 for none."""
        return self._parameters[outputs, _HALF_LIFE]

    def half_life_basis(self, outputs: Ints) -> Floats:
        """(parameters, *outputs.shape): 1 where an entry of theta is that sample's half-life."""
        return self._table.basis[:, outputs, _HALF_LIFE]

    def correlation(self, samples: Samples, is_used: Bools | bool = True) -> Correlation:
        """The correlation between the errors on each schedule. The row of a sample not used is the unit's."""
        return autocorrelation(samples.times, samples.series, self.half_lives(samples.outputs) * is_used)

    @cached_property
    def _has_constant_variance(self) -> Bools:
        return self._ask(lambda distribution: distribution.has_constant_variance, self._distributions.outputs)

    def _refuse_arguments(self) -> None:
        """For a caller that gives none, and so would silently take them all as 0."""
        if self._table.most_arguments:
            output = self._table.traits[int(self._parameters[:, ARGUMENT_COUNT].argmax())]
            cause = f"This cannot be worked out for the {output.distribution} distribution of {output.name}"
            raise InputError(cause, "Use the method exact or quadrature")

    def _compiled(self, functions: Ints, in_runs: bool, with_arguments: bool) -> CompiledModels:
        if not with_arguments:
            self._refuse_arguments()
        memory = memory_for(len(functions), self._table.most_arguments, in_runs)
        return CompiledModels(functions, self._parameters, self._table.places, memory)

    def _variances(self, predictions: Floats, outputs: Ints, columns: Ints, further: Floats | None) -> Floats:
        models = self.compiled_variance(in_runs=True, with_arguments=further is not None)
        rows = math.prod(predictions.shape[: predictions.ndim - outputs.ndim])
        flat = np.ascontiguousarray(predictions).reshape(rows, outputs.size)
        flat_further = _NO_FURTHER if further is None else further.copy().reshape(len(further), *flat.shape)
        filled = np.empty((_FIRST_ERROR_SLOPE + len(columns) + len(flat_further), *flat.shape))
        # A copy, as a read-only array would have the kernel compiled a second time.
        _fill_variances(models, flat, flat_further, outputs.flatten(), columns, filled)
        return filled.reshape(len(filled), *predictions.shape)

    def _ask_given(
        self,
        question: Callable[[Distribution], Callable[..., Any]],
        outputs: Ints,
        given: Given,
        *arrays: Any,
    ) -> Any:
        """As `_ask`, for a method that takes a `Given`."""
        if len(self._distributions.distinct) == 1:
            return question(self._distributions.distinct[0])(given, *arrays)
        count = len(given.further)

        def of_parts(distribution: Distribution) -> Callable[..., Any]:
            def answer(parameters: Floats, predictions: Floats, *parts: Floats) -> Any:
                further = np.array(parts[:count]).reshape(count, *predictions.shape)
                return question(distribution)(Given(parameters, predictions, further), *parts[count:])

            return answer

        return self._ask(of_parts, outputs, given.predictions, *given.further, *arrays)

    def _ask(
        self, question: Callable[[Distribution], Callable[..., Any]], outputs: Ints, *arrays: Any
    ) -> Any:
        """Call a method of each distribution, with the parameters and the arrays of its own samples."""
        distinct = self._distributions.distinct
        parameters = self._parameters.take(outputs, axis=0)
        if len(distinct) == 1:
            return question(distinct[0])(parameters, *arrays)
        shape = np.broadcast_shapes(outputs.shape, *(array.shape for array in arrays))
        answers = None
        for index, distribution in enumerate(distinct):
            chosen = self._distributions.index_of[outputs] == index
            parts = [np.broadcast_to(array, shape)[..., chosen] for array in arrays]
            answer = np.asarray(question(distribution)(parameters[chosen], *parts))
            if answers is None:
                answers = np.empty(shape, answer.dtype)
            answers[..., chosen] = answer
        return answers


def observation_model(population: Population, theta: Floats) -> ObservationModel:
    """The observation model of a population's outputs, at these values of its parameters."""
    return ObservationModel(population.error_table, theta)


class _Distributions:
    """The distributions of some outputs, each checked against what its output asks of it."""

    def __init__(self, traits: tuple[OutputTraits, ...]) -> None:
        is_autocorrelated = any(output.is_autocorrelated for output in traits)
        for output in traits:
            if output.has_limit:
                _require(output, Ability.CENSORING)
            if is_autocorrelated:  # All of a subject's errors then share one normal density.
                _require(output, Ability.AUTOCORRELATION)
            if is_autocorrelated and output.has_sd:
                cause = f"The sd of {output.name} cannot be used with autocorrelation in any output"
                raise InputError(cause, "Do without one of the two")
        self.of_outputs = [distribution_named(output.distribution) for output in traits]
        self.outputs = np.arange(len(traits))
        self.distinct = list(dict.fromkeys(self.of_outputs))
        self.index_of = np.array([self.distinct.index(distribution) for distribution in self.of_outputs])

    @cached_property
    def densities(self) -> Ints:
        """The address of each output's compiled `density`."""
        return np.array([address_of(distribution.density) for distribution in self.of_outputs], np.int64)

    @cached_property
    def variances(self) -> Ints:
        """The address of each output's compiled `variance`."""
        return np.array([address_of(distribution.variance) for distribution in self.of_outputs], np.int64)


_distributions_for = lru_cache(maxsize=256)(_Distributions)


def _require(output: OutputTraits, ability: Ability) -> None:
    if ability not in distribution_named(output.distribution).abilities:
        cause = f"The {output.distribution} distribution of {output.name} cannot be used with {ability.value}"
        raise InputError(cause, "Do without one of the two")


@kernel
def _fill_variances(
    models: CompiledModels, predictions: Floats, further: Floats, outputs: Ints, columns: Ints, filled: Floats
) -> None:
    """For predictions (rows, samples), with the derivatives in these columns, and then in `further`."""
    address = open_terms(models, 1, len(columns) > 0, False)
    rows, samples = predictions.shape
    for first in range(0, rows, RUN):
        count = min(RUN, rows - first)
        for sample in range(samples):
            start = outputs[sample] * RUN
            for k in range(count):
                terms_at(address, start + k).prediction = predictions[np.uint64(first + k), sample]
            own_arguments = terms_at(address, start).argument_count
            for a in range(own_arguments):
                for k in range(count):
                    terms_at(address, start + k).arguments[a] = further[a, first + k, sample]
            call(terms_at(address, start).function, terms_at(address, start), count)
            for k in range(count):
                terms = terms_at(address, start + k)
                row = np.uint64(first + k)
                filled[_VARIANCE, row, sample] = terms.variance
                filled[_SLOPE, row, sample] = terms.variance_f
                for c in range(len(columns)):
                    filled[_FIRST_ERROR_SLOPE + c, row, sample] = terms.variance_p[columns[c]]
                for a in range(len(further)):
                    slope = terms.variance_a[a] if a < own_arguments else 0.0
                    filled[_FIRST_ERROR_SLOPE + len(columns) + a, row, sample] = slope
