"""Compile eager calls once for each structure, in bounded memory."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache

from jaxcon.arrays import PyTree, is_traced
from jaxcon.batching.executables import executable, suits
from jaxcon.native.effort import called_from_python
from jaxcon.native.runtime import watch_for_interrupts
from jaxcon.staging.code import Traced
from jaxcon.staging.context import Context
from jaxcon.staging.fingerprint import places_in_memory

_KEPT_PROGRAMS = 32
# One program's executables differ in its reach, its weak types and JAX's settings.
_KEPT_EXECUTABLES = 8
# The levels of custom rules that a third derivative of an answer reads.
_TRANSFORMED_RULE_DEPTH = 4
# Smaller arrays are cheap to copy, and may be the same object in one call and not in the next.
_LARGE = 1024


def _is_compiling() -> bool:
    return is_traced(jax.lax.iota(jnp.int32, 1))


def is_eager(args: PyTree) -> bool:
    """Whether a call's results will be at hand."""
    return not (is_traced(args) or _is_compiling())


def _call(
    function: Callable[..., PyTree],
    static: Hashable,
    structure: Any,
    places: tuple[int, ...],
    leaves: list[Any],
) -> PyTree:
    return function(static, *structure.unflatten(leaves[place] for place in places))


class _Program:
    """For one structure of arguments. If it is traced again, it uses that call's own code."""

    def __init__(self, function: Callable[..., PyTree], *_: Hashable) -> None:
        self._function = function
        self._jitted = jax.jit(partial(_call, function), static_argnums=(0, 1, 2))
        self._executables: dict[Hashable, Any] = {}

    def __call__(self, static: Hashable, leaves: list[Any], structure: Any) -> PyTree:
        watch_for_interrupts()
        distinct, places = _distinct(leaves)
        fixed = static, structure, places
        with called_from_python():
            if suits(distinct):
                key = static, places, tuple(map(jax.typeof, distinct)), Context.now()
                if key not in self._executables:
                    made = executable(_call, (self._function, *fixed), distinct)
                    self._executables = dict([*self._executables.items()][1 - _KEPT_EXECUTABLES :])
                    self._executables[key] = made
                if known := self._executables.get(key):
                    return known(distinct)
            return self._jitted(*fixed, distinct)


_compiled = lru_cache(maxsize=_KEPT_PROGRAMS)(_Program)
register_backend_cache(_compiled, "jaxcon's eager programs")  # for `jax.clear_caches`


def compiled(
    function: Callable[..., PyTree], static: Hashable, args: PyTree
) -> tuple[_Program, list[Any], Any]:
    """The program, and what to call it with."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple((jnp.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    codes = tuple(node.code for node in jax.tree.leaves(args, is_leaf=_is_code) if _is_code(node))
    if is_traced(leaves):
        # JAX transforms the program's first trace, which reads that call's own rules and arrays.
        keys = tuple(code.key(_TRANSFORMED_RULE_DEPTH) for code in codes)
        codes = (*keys, *places_in_memory(keys))
    return _compiled(function, static, structure, types, codes), leaves, structure


def call_compiled(function: Callable[..., PyTree], static: Hashable, *args: PyTree) -> PyTree:
    """`function(static, *args)`, under a cached `jit` unless the caller is compiling already."""
    if _is_compiling():
        return function(static, *args)
    program, *given = compiled(function, static, args)
    return program(static, *given)


def _distinct(leaves: list[Any]) -> tuple[list[Any], tuple[int, ...]]:
    """With a large array only once, though several problems hold it. Also each leaf's place."""
    keys = [("same", id(a)) if jnp.size(a) >= _LARGE else k for k, a in enumerate(leaves)]
    distinct = dict(zip(keys, leaves, strict=True))
    place = {key: number for number, key in enumerate(distinct)}
    return list(distinct.values()), tuple(place[key] for key in keys)


def _is_code(node: Any) -> bool:
    return isinstance(node, Traced)
