"""Values whose derivatives are masked or replaced."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, PyTree, is_traced


def as_array(value: Array) -> Array:
    """A tracer may wrap a NumPy array or a Python number, which a custom rule cannot take."""
    return lax.copy_p.bind(value)


def only_where(success: Flag, tree: PyTree) -> PyTree:
    """The same values, through which a failed problem passes no derivative, not even a NaN."""

    def masked(leaf: Any) -> Any:
        varies = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return _masked_tangent(success, as_array(leaf)) if varies else leaf

    return jax.tree.map(masked, tree)


@jax.custom_jvp
def _masked_tangent(success: Flag, value: Array) -> Array:
    """Under `vmap` a function must be batched wherever its custom rule is."""
    return jnp.where(success, value, value)


@_masked_tangent.defjvp
def _(primals: tuple[Flag, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    return _masked_tangent(*primals), jnp.where(primals[0], tangents[1], 0)


@jax.custom_jvp
def with_value(value: Array, estimate: Array) -> Array:
    """`value`, with the derivatives of an `estimate` of it."""
    return jnp.where(estimate == value, value, value)


@with_value.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_value(*primals), tangents[1]
