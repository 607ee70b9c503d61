"""Derived quantities, such as AUC and Cmax, with their derivatives in the population parameters."""

from aggdesign.population.derived.quantities import DerivedValues, Quantities, derived_at, derived_values

__all__ = ["DerivedValues", "Quantities", "derived_at", "derived_values"]
