"""What the bridges to probabilistic libraries share."""

import jax
import jax.numpy as jnp

from jaxcon.arrays import Shape
from jaxcon.sets import Set


def require_bijection(region: Set) -> Set:
    if not isinstance(region, Set):
        raise TypeError(f"Expected a jaxcon set, but got {region!r}.")
    if not region.is_bijective:
        raise ValueError(
            f"{region!r} has a map that folds, so it cannot carry a density. Use its default `via`."
        )
    return region


def coordinate_ndims(region: Set) -> int:
    """A matrix's coordinates are a vector."""
    return min(region.event_ndims, 1)


def mapped_shape(region: Set, method: str, shape: Shape) -> Shape:
    return jax.eval_shape(
        getattr(region, method), jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    ).shape
