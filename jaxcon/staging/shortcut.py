"""A quicker way to a value, for when no derivative of it is taken."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcon.arrays import Flag, PyTree
from jaxcon.staging.code import split_tracers
from jaxcon.staging.tangents import as_array, only_where


def with_shortcut(
    function: Callable[..., PyTree], shortcut: Callable[..., PyTree], *args: PyTree
) -> PyTree:
    """`function(*args)` if a derivative is taken, and otherwise the `shortcut` that equals it."""
    return _with_rule(lambda _, *a: function(*a), lambda _, *a: shortcut(*a), None, *args)


def differentiated_where(success: Flag, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`. A problem that failed passes no derivative through it, not even a NaN.

    Only an argument that is being differentiated is masked, so other shared data stay shared.
    """

    def masked(success: Flag, *args: PyTree) -> PyTree:
        return only_where(success, function(*args))

    return _with_rule(masked, lambda _, *a: function(*a), success, *args)


def _with_rule(
    function: Callable[..., PyTree], shortcut: Callable[..., PyTree], *args: PyTree
) -> PyTree:
    """`function(*args)`, which `shortcut` equals. Neither may close over a traced value.

    The first argument is None, or says where the inputs' derivatives count.
    """
    tracers, rebuild = split_tracers(args)
    either = jax.custom_jvp(lambda *values: _batched_alike(shortcut(*rebuild(values)), values))

    def rule(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[PyTree, PyTree]:
        moving = {
            k: tangent
            for k, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def of_moving(moved: dict[int, Array]) -> PyTree:
            success = rebuild(values)[0]
            moved = moved if success is None else only_where(success, moved)
            return function(*rebuild([moved.get(k, value) for k, value in enumerate(values)]))

        result, change = jax.jvp(of_moving, ({k: values[k] for k in moving},), (moving,))
        return _batched_alike(result, values), change

    either.defjvp(rule, symbolic_zeros=True)
    return either(*map(as_array, tracers))


def _batched_alike(result: PyTree, inputs: Sequence[Array]) -> PyTree:
    """The same, but under `vmap` every leaf is batched along its first axis if any input is.

    Inside `jit`, JAX takes it for granted that a function and its custom rule batch alike.
    """
    leaves, structure = jax.tree.flatten(result)
    return structure.unflatten(_alike.bind(*leaves, *inputs, count=len(leaves)))


def _first(*values: Any, count: int) -> Sequence[Any]:
    return values[:count]


def _alike_batched(values: Sequence[Array], axes: Sequence[Any], count: int) -> tuple[Any, Any]:
    size = next(v.shape[axis] for v, axis in zip(values, axes, strict=True) if axis is not None)
    leaves = [
        jnp.broadcast_to(v, (size, *jnp.shape(v))) if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in zip(values[:count], axes, strict=False)
    ]
    return _alike.bind(*leaves, *values[count:], count=count), [0] * count


def _alike_jvp(values: Sequence[Array], tangents: Sequence[Any], count: int) -> tuple[Any, Any]:
    return _alike.bind(*values, count=count), tangents[:count]


_alike = Primitive("jaxcon_batched_alike")
_alike.multiple_results = True
_alike.def_impl(_first)
_alike.def_abstract_eval(_first)
mlir.register_lowering(_alike, lambda _, *values, count: values[:count])
batching.primitive_batchers[_alike] = _alike_batched
ad.primitive_jvps[_alike] = _alike_jvp
