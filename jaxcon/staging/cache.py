"""Compile eager calls once for each structure, in bounded memory."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, is_traced

_KEPT_PROGRAMS = 32


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled(function: Callable[..., Any], static: Hashable, structure: Any, _: Hashable) -> Any:
    return jax.jit(lambda leaves: function(static, *structure.unflatten(leaves)))


def call_compiled(function: Callable[..., PyTree], static: Hashable, *args: PyTree) -> PyTree:
    """`function(static, *args)`, under a cached `jit` unless the caller is compiling already."""
    if is_traced(jax.lax.iota(jnp.int32, 1)):
        return function(static, *args)
    leaves, structure = jax.tree.flatten(args)
    types = tuple((jnp.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return _compiled(function, static, structure, types)(leaves)
