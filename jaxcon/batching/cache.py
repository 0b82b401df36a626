"""Compile eager calls once for each structure, in bounded memory."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, is_traced
from jaxcon.native.runtime import watch_for_interrupts
from jaxcon.staging.code import Traced

_KEPT_PROGRAMS = 32


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled(function: Callable[..., Any], *_: Hashable) -> Any:
    """If it is traced again, as under new settings, it uses that call's own code."""
    return jax.jit(lambda static, args: function(static, *args), static_argnums=0)


def call_compiled(function: Callable[..., PyTree], static: Hashable, *args: PyTree) -> PyTree:
    """`function(static, *args)`, under a cached `jit` unless the caller is compiling already."""
    if is_traced(jax.lax.iota(jnp.int32, 1)):
        return function(static, *args)
    leaves, structure = jax.tree.flatten(args)
    types = tuple((jnp.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    codes = tuple(node.code for node in jax.tree.leaves(args, is_leaf=_is_code) if _is_code(node))
    watch_for_interrupts()
    return _compiled(function, static, structure, types, codes)(static, args)


def _is_code(node: Any) -> bool:
    return isinstance(node, Traced)
