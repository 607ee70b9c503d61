"""Studies in which a null hypothesis is true, for the trials that measure a test's type I error."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR
from aggdesign.estimate.wording import listed
from aggdesign.generators.registry import source_for
from aggdesign.study import Study

_NEARLY_ZERO = 1e-12
"""It stands for a null value of 0 on a log or logit scale, as a share of the parameter's own value."""
_SHARE_OF_VALUE = 0.1
"""The scale of a parameter that has no standard error."""
_LAST_RESORT = 1e-3
"""The weight of a variance in the choice of what to move."""
# In standard errors.
_STEP = 1e-2
_MISS = 1e-2
_MOST_STEPS = 50


class Null(NamedTuple):
    """One case in which the null hypothesis is true.

    Attributes:
        name: What is true there, such as "ratio = 1.25".
        truth: Its generator makes the trials, or else its model.
        source: Which that is: "model", "generator" or "reduced model".
        values: The parameters of the source that were set, under the names of the fitted model.
        start: Where the fits of the study's model start, (parameters,).
        at_null: The quantities that were given their null values.
    """

    name: str
    truth: Study
    source: str
    values: Mapping[str, float]
    start: Floats
    at_null: tuple[str, ...] = ()


class NullMaker:
    """Gives the tested quantities their null values, and changes as little else as it can.

    A derived quantity is moved by the typical value that adds most to its standard error. Under a generator,
    the generator's parameters of the same names are set, so that the model stays as wrong as it is. Where it
    has none, the trials come from the model at its fit to the generator.

    Args:
        study: A resolved study.
        theta: The model's true values, or under a generator its pseudo-true ones.
        seed: Of any subjects behind a generator's quantities.
        place: The key that states the hypothesis, for faults.
        errors: The parameters' standard errors, which only derived quantities need.
    """

    def __init__(
        self, study: Study, theta: Floats, seed: int, place: str, errors: Floats | None = None
    ) -> None:
        self.study = study
        self.theta = theta
        self.seed = seed
        self.place = place
        self.population = population_of(study)
        self.names = self.population.names
        self.space = space_of(self.population)
        by_value = _SHARE_OF_VALUE * self.space.size
        self.scales = by_value if errors is None else np.where(errors > 0, errors, by_value)

    def at(self, null: Mapping[str, float]) -> Null:
        """The case in which these are true."""
        return self.in_generator(null) or self._in_model(null)

    def in_generator(self, null: Mapping[str, float]) -> Null | None:
        """The same, made by the study's generator. None if that lacks the parameters to do so."""
        if self.study.generator is None:
            return None
        self._check_range(null)
        theta = self.theta.copy()
        own = source_for(self.study).typical_values()
        for index, name in enumerate(self.names[: self.population.typical]):
            if name in own:
                theta[index] = own[name].value
        with suppress(InputError):
            values = self._solved(null, theta, self._of_generator)
            if values is not None:
                return self._null(null, self._with_generator_at(values), "generator", values)
        return None

    def _in_model(self, null: Mapping[str, float]) -> Null:
        self._check_range(null)
        values = self._solved(null, self.theta, self._of_model)
        if values is None:
            cause = f"No values of the parameters were found that give {_equations(null)}, for --replicates"
            raise InputError(cause, "Give a value that it can take, or test a parameter", self.place)
        fitted = dict(zip(self.names, self.theta.tolist(), strict=True))
        try:
            truth = self.study.unchecked(generator=None).at_values(fitted | self._off_zero(values))
        except InputError as error:
            raise self._impossible(null, error.cause) from None
        return self._null(null, truth, "model", values)

    def _null(
        self, null: Mapping[str, float], truth: Study, source: str, values: Mapping[str, float]
    ) -> Null:
        """A fit that starts on a bound may stay there, so such a parameter starts at its usual value."""
        moved = self._changed(self.theta, values)
        is_inside = (self.space.least < moved) & (moved < self.space.most)
        start = np.where(is_inside, moved, self.theta)
        return Null(_equations(null), truth, source, values, start, tuple(null))

    def _check_range(self, null: Mapping[str, float]) -> None:
        for name, least, most in zip(self.names, self.space.least, self.space.most, strict=True):
            if name in null and not least <= null[name] <= most:
                raise self._impossible(null, f"The model keeps {name} between {least:g} and {most:g}")

    def _impossible(self, null: Mapping[str, float], reason: str) -> InputError:
        cause = f"--replicates cannot simulate trials with {_equations(null)}. {reason}"
        return InputError(cause, "Test a value that the model allows, or leave out --replicates", self.place)

    def _changed(self, theta: Floats, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(name, value) for name, value in zip(self.names, theta, strict=True)])

    def _off_zero(self, values: Mapping[str, float]) -> dict[str, float]:
        nearly_zero = np.where(self.space.links == LINEAR, 0.0, _NEARLY_ZERO * self.population.theta)
        return {name: value or float(nearly_zero[self.names.index(name)]) for name, value in values.items()}

    def _with_generator_at(self, values: Mapping[str, float]) -> Study:
        """It raises InputError where the generator lacks such a parameter, or does not allow its value."""
        generator = self.study.generator
        assert generator is not None
        own = {}
        for name, value in self._off_zero(values).items():
            kind, dot, owner = name.rpartition(".")
            owner = generator.output_key(owner)
            if owner not in (*generator.parameters, *generator.outputs):
                raise InputError(f"The generator has no parameter '{name}'")
            own[kind + dot + owner] = value
        return self.study.unchecked(generator=generator.at_values(own)) if own else self.study

    def _of_model(self, names: Sequence[str], theta: Floats, values: Mapping[str, float]) -> Floats:
        """These derived quantities, with some of theta changed."""
        from aggdesign.population.derived import Quantities

        changed = self._changed(theta, self._off_zero(values))
        return np.asarray(Quantities(self.study, self.population, names).values(changed[None])[0])

    def _of_generator(self, names: Sequence[str], theta: Floats, values: Mapping[str, float]) -> Floats:
        """The same, where a quantity of a curve has the generator's own value."""
        from aggdesign.generators.derived import true_derived

        study = self._with_generator_at(values).unchecked(reference={})
        parameters = dict(zip(self.names, self._changed(theta, values).tolist(), strict=True))
        own = true_derived(study, self.seed, parameters, names)
        pairs = zip(names, self._of_model(names, theta, values), strict=True)
        return np.array([own.get(name, value) for name, value in pairs])

    def _solved(
        self,
        null: Mapping[str, float],
        theta: Floats,
        quantities_at: Callable[[Sequence[str], Floats, Mapping[str, float]], Floats],
    ) -> dict[str, float] | None:
        """The parameters to set, from theta, so that the null is true. None if none are found."""
        from scipy.optimize import approx_fprime, least_squares

        stated = {name: value for name, value in null.items() if name in self.names}
        names = [name for name in null if name not in stated]
        if not names:
            return stated
        wanted = np.array([null[name] for name in names])
        moved, sizes = self._to_move(names, list(stated))
        scales = self.scales[moved]

        def values_at(shifts: Floats) -> dict[str, float]:
            shifted = (theta[moved] + shifts * scales).tolist()
            return stated | {self.names[index]: value for index, value in zip(moved, shifted, strict=True)}

        def misses(shifts: Floats) -> Floats:
            return (quantities_at(names, theta, values_at(shifts)) - wanted) / sizes

        bounds = [(end[moved] - theta[moved]) / scales for end in (self.space.least, self.space.most)]
        try:
            found = least_squares(
                misses,
                np.clip(0.0, *bounds),
                lambda shifts: approx_fprime(shifts, misses, _STEP).reshape(len(names), -1),
                bounds,
                method="dogbox",
                max_nfev=_MOST_STEPS,
            )
        except ValueError:  # A quantity has no value on the way.
            return None
        return values_at(found.x) if np.abs(found.fun).max() < _MISS else None

    def _to_move(self, derived: Sequence[str], stated: Sequence[str]) -> tuple[list[int], Floats]:
        """One parameter for each derived quantity, by pivoting, and the scale of each quantity."""
        from scipy.linalg import qr

        from aggdesign.population.derived import Quantities

        gradients = Quantities(self.study, self.population, derived).at(self.theta).gradients
        slopes = np.nan_to_num(gradients) * self.scales
        sizes = np.linalg.norm(slopes, axis=1)
        sizes[sizes == 0] = 1.0
        slopes[:, np.isin(self.names, stated)] = 0.0
        slopes[:, self.population.typical :] *= _LAST_RESORT
        _, order = qr(slopes / sizes[:, None], mode="r", pivoting=True)
        return order[: len(derived)].tolist(), sizes


def _equations(values: Mapping[str, float]) -> str:
    return listed([f"{name} = {value:.10g}" for name, value in values.items()])
