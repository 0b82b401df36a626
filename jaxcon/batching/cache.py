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
# Smaller arrays are cheap to copy, and may be the same object in one call and not in the next.
_LARGE = 1024


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled(function: Callable[..., Any], *_: Hashable) -> Any:
    """If it is traced again, as under new settings, it uses that call's own code."""

    def call(
        static: Hashable, structure: Any, places: tuple[int, ...], leaves: list[Any]
    ) -> PyTree:
        return function(static, *structure.unflatten(leaves[place] for place in places))

    return jax.jit(call, static_argnums=(0, 1, 2))


def call_compiled(function: Callable[..., PyTree], static: Hashable, *args: PyTree) -> PyTree:
    """`function(static, *args)`, under a cached `jit` unless the caller is compiling already."""
    if is_traced(jax.lax.iota(jnp.int32, 1)):
        return function(static, *args)
    leaves, structure = jax.tree.flatten(args)
    types = tuple((jnp.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    codes = tuple(node.code for node in jax.tree.leaves(args, is_leaf=_is_code) if _is_code(node))
    watch_for_interrupts()
    distinct, places = _distinct(leaves)
    return _compiled(function, static, structure, types, codes)(static, structure, places, distinct)


def _distinct(leaves: list[Any]) -> tuple[list[Any], tuple[int, ...]]:
    """With a large array only once, though several problems hold it. Also each leaf's place."""
    keys = [("same", id(a)) if jnp.size(a) >= _LARGE else k for k, a in enumerate(leaves)]
    distinct = dict(zip(keys, leaves, strict=True))
    place = {key: number for number, key in enumerate(distinct)}
    return list(distinct.values()), tuple(place[key] for key in keys)


def _is_code(node: Any) -> bool:
    return isinstance(node, Traced)
