"""Solves inside `shard_map`, where each value's type says over which axes of the mesh it varies.

A solve is the same on every device. So its inputs lose those types, and its results get them back.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxcon.arrays import PyTree, is_traced
from jaxcon.staging.calls import called
from jaxcon.staging.code import Traced, bind, interpreted
from jaxcon.staging.control import retraced
from jaxcon.staging.operations import CONTROL_FLOW, PLAIN_CALLS

Entry = TypeVar("Entry", bound=Callable[..., Any])
# Those over which the solve that is being traced varies.
_axes: ContextVar[frozenset[Any] | None] = ContextVar("axes", default=None)

# The identity, whose result varies as `like` does. Unlike `pcast`, it transposes to no sum.
_retyped = Primitive("jaxcon_retyped")
_retyped.def_impl(lambda x, like: x)
mlir.register_lowering(_retyped, lambda _, x, like: [x])
batching.defvectorized(_retyped)
ad.deflinear2(_retyped, lambda ct, x, like: [_retyped.bind(ct, like=x.aval.manual_axis_type)])


@_retyped.def_abstract_eval
def _(x: Any, like: Any) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    sharding = NamedSharding(mesh, PartitionSpec()) if x.sharding.mesh.empty else x.sharding
    return x.update(sharding=sharding, manual_axis_type=like)


def _varying(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


def _invariant(value: Any) -> Any:
    return _retyped.bind(value, like=jax.typeof(0.0).manual_axis_type)


def _untyped(value: Any) -> Any:
    if not is_traced(value):
        return value
    missing = tuple((_axes.get() or frozenset()) - _varying(value))
    return _invariant(lax.pcast(value, missing, to="varying") if missing else value)


def device_by_device(entry: Entry) -> Entry:
    """For a public function that traces the user's with `traced_without_types`."""

    def call(axes: frozenset[Any], args: Any, options: Any) -> PyTree:
        token = _axes.set(axes)
        try:
            args, options = jax.tree.map(_untyped, (args, options))
            return entry(*args, **options)
        finally:
            _axes.reset(token)

    @wraps(entry)
    def wrapped(*args: Any, **options: Any) -> PyTree:
        if _axes.get() is not None or not jax.sharding.get_abstract_mesh().manual_axes:
            return entry(*args, **options)
        first = Traced.of(lambda: call(frozenset(), args, options))
        axes = frozenset().union(*map(_varying, first.constants))
        if not axes:
            return first()
        like = jax.typeof(lax.pcast(0.0, tuple(axes), to="varying")).manual_axis_type
        return jax.tree.map(partial(_retyped.bind, like=like), call(axes, args, options))

    return cast(Entry, wrapped)


def _run(jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
    return list(map(jnp.asarray, interpreted(jaxpr, operands, _afresh)))


def _afresh(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """Code inside an operation is traced again, if its inputs were given varying types."""
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [atom.aval.manual_axis_type for atom in equation.invars]  # type: ignore[attr-defined]
    if name == "pvary":
        return operands
    if not (any(kind.varying for kind in types) and list(jaxprs_in_params(params))):
        return bind(equation, operands)
    if name in PLAIN_CALLS:
        return _run(*called(equation, operands))
    if name in CONTROL_FLOW:
        return retraced(equation, operands, _run)
    # Its rules expect the types that they were given.
    typed = [_retyped.bind(x, like=kind) for x, kind in zip(operands, types, strict=True)]
    return list(map(_invariant, bind(equation, typed)))


def traced_without_types(function: Callable[[PyTree], PyTree], example: PyTree) -> Traced:
    if (axes := _axes.get()) is None:
        return Traced.of(function, example)
    # A loop in the function may accept the variables with only one of these types.
    first, second = (axes, ()) if axes else ((), jax.sharding.get_abstract_mesh().manual_axes)

    def varying_over(names: Any) -> Traced:
        varied = partial(lax.pcast, axis_name=tuple(names), to="varying")
        return Traced.of(lambda x: function(varied(x) if names else x), example)

    try:
        traced = varying_over(first)
    except TypeError:
        traced = varying_over(second)
    constants = list(map(_untyped, traced.constants))

    def again(x: PyTree) -> PyTree:
        results = traced.code.run([*constants, *jax.tree.leaves(x)], _afresh)
        return traced.structure.unflatten(map(jnp.asarray, results))

    return Traced.of(again, example)
