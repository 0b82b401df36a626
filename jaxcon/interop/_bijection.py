"""Helpers shared by the NumPyro and distrax adapters."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Shape
from jaxcon.sets import Correlation, PositiveDefinite, Set, Simplex


def require_bijection(region: Set) -> Set:
    if not isinstance(region, Set):
        raise TypeError(f"Expected a jaxcon set, but got {region!r}.")
    if not region.is_bijective:
        advice = " Use its default `via`." if hasattr(region, "via") else ""
        raise ValueError(
            f"{region!r} has a map that folds or is otherwise no bijection, so it cannot carry a "
            f"density.{advice}"
        )
    return region


def coordinate_ndims(region: Set) -> int:
    """How many axes one member's coordinates have. Those of a matrix are a flat vector."""
    return min(region.event_ndims, 1)


def density_log_det(region: Set, u: Array) -> Array:
    """`forward_log_det_jacobian`, for the measure that NumPyro's and distrax's densities use.

    A set measures volume within its own surface. Those libraries use the Lebesgue measure on a
    simplex's first `n - 1` entries, and on one triangle of a symmetric matrix. The two differ by
    a constant factor.
    """
    log_det = region.forward_log_det_jacobian(u)
    if not isinstance(region, Simplex | PositiveDefinite | Correlation):
        return log_det
    size = mapped_shape(region, "forward", jnp.shape(u))[-1]
    if isinstance(region, Simplex):
        return log_det - math.log(size) / 2
    return log_det - size * (size - 1) / 4 * math.log(2)


def mapped_shape(region: Set, method: str, shape: Shape) -> Shape:
    return jax.eval_shape(
        getattr(region, method), jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    ).shape
