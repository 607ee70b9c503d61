"""The name by which the search imports a part of `estimate.covariance`."""

from aggdesign.estimate.covariance import held_inverse

__all__ = ["held_inverse"]
