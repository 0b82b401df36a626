"""Full derivatives for functions that support only one mode of automatic differentiation.

Solvers use forward and reverse mode, nested. A function that lacks one, like an ODE solver, is
wrapped so that its derivative is a Jacobian, found by the mode that it has. A product with that
works in both modes. The Jacobian is wrapped in the same way, and where it has no forward mode of
its own, its derivative comes from central differences.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcon.arrays import Vector, eps, frozen, join, largest, split
from jaxcon.staging.code import Traced, nested_equations

Function = Callable[..., Vector]
# Primitives that may lack forward or reverse mode.
SUSPECTS = {"while", "custom_vjp_call", "custom_vjp_call_jaxpr", "pure_callback", "io_callback"}
SUSPECTS |= {"ffi_call", "custom_vmap_call", "call_hi_primitive"}
# The relative step of a finite difference is `eps ** _STEP`. That is longer than the best step for
# exact values, so that an integrator's noise matters less.
_STEP = 0.25
# With more variables than this, differences are taken along each requested direction, and not along
# every coordinate.
_MOST_DIFFERENCED = 64


class Room(NamedTuple):
    """The variables' sizes, which scale finite differences, and the bounds that limit them."""

    sizes: Vector
    lower: Vector
    upper: Vector


def _works(transformed: Callable[..., Any], *args: Any) -> bool:
    try:
        jaxpr = jax.make_jaxpr(transformed)(*args)
    except Exception:  # Each library refuses in its own way.
        return False
    # Forward mode through a `custom_vjp` leaves this behind, and fails only when it is run.
    return all(e.primitive.name != "custom_lin" for e in nested_equations(jaxpr.eqns))


def has_custom_vjp(equations: Any) -> bool:
    """Whether the code contains a `custom_vjp`.

    If so, forward mode must not be tried: failing midway can corrupt the rules that JAX has cached.
    """
    return any(e.primitive.name.startswith("custom_vjp") for e in nested_equations(equations))


def _forward(function: Function) -> Function:
    return lambda x: jax.jvp(function, (x,), (x,))[1]


def _reverse(function: Function) -> Function:
    def pulled(x: Vector) -> Vector:
        value, pull = jax.vjp(function, x)
        return pull(value)[0]

    return pulled


def _wrapped(function: Function, room: Room, jacobian: Callable[..., Any] | None) -> Function:
    """`function(x, *parameters)`, made differentiable in both modes.

    Its Jacobian comes from the transformation `jacobian`, or from differences if that is None.
    """

    @jax.custom_jvp
    def wrapper(room: Room, *args: Array) -> Vector:
        return function(*args)

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Vector, Vector]:
        (room, *args), changes = primals, tangents[1:]
        moving = [
            k
            for k, change in enumerate(changes)
            if not isinstance(change, SymbolicZero) and jnp.issubdtype(args[k].dtype, jnp.floating)
        ]
        if not moving:
            value = wrapper(room, *args)
            return value, jnp.zeros_like(value)
        point, change = (
            join([parts[k] for k in moving], args[0].dtype) for parts in (args, changes)
        )

        def at(point: Vector, args: Sequence[Array], call: Function = function) -> Vector:
            moved = dict(zip(moving, split(point, [args[k].shape for k in moving]), strict=True))
            return call(
                *(moved[k].astype(a.dtype) if k in moved else a for k, a in enumerate(args))
            )

        if jacobian is None:
            return _by_differences(
                lambda p: at(p, args, lambda *a: wrapper(room, *a)),
                point,
                change,
                room if moving[0] == 0 else None,
            )

        def with_slopes(*args: Array) -> Vector:
            own = join([args[k] for k in moving], args[0].dtype)
            slopes, value = jacobian(lambda p: (at(p, args),) * 2, has_aux=True)(own)
            return jnp.concatenate([value[:, None], slopes], axis=1).ravel()

        nests = not has_custom_vjp(jax.make_jaxpr(with_slopes)(*args).eqns) and _works(
            lambda x, *rest: _forward(lambda x: with_slopes(x, *rest))(x), *args
        )
        both = _wrapped(with_slopes, room, jax.jacfwd if nests else None)(*args).reshape(
            -1, 1 + point.size
        )
        return both[:, 0], both[:, 1:] @ change

    wrapper.defjvp(rule, symbolic_zeros=True)
    return lambda *args: wrapper(room, *args)


def _by_differences(
    function: Function, point: Vector, change: Vector, room: Room | None
) -> tuple[Vector, Vector]:
    """The value and the directional derivative. `room` is for the first entries of `point`."""
    sizes, lower, upper = (
        jnp.abs(point),
        jnp.full_like(point, -jnp.inf),
        jnp.full_like(point, jnp.inf),
    )
    if room is not None:
        own = slice(room.sizes.size)
        sizes, lower, upper = (
            sizes.at[own].max(room.sizes),
            lower.at[own].set(room.lower),
            upper.at[own].set(room.upper),
        )
    steps = eps(point) ** _STEP * jax.lax.stop_gradient(jnp.where(sizes > 0, sizes, 1))
    directional = room is not None and point.size == room.sizes.size > _MOST_DIFFERENCED
    if directional:
        length = largest(change / steps)
        offsets = (change / jnp.where(length > 0, length, 1))[None]
    else:
        offsets = jnp.diag(steps)
    above, below = (jnp.clip(point + sign * offsets, lower, upper) for sign in (1, -1))
    values = jax.vmap(function)(jnp.concatenate([point[None], above, below]))
    rises = values[1 : 1 + len(offsets)] - values[1 + len(offsets) :]
    if directional:
        return values[0], rises[0] * length / 2
    runs = jnp.diagonal(above - below)
    return values[0], change @ (rises / jnp.where(runs > 0, runs, 1)[:, None])


def with_all_modes(
    traced: Traced, layout: Any, room: Callable[[], Room], name: str, outputs: int
) -> Traced:
    """`traced` with forward and reverse mode, or `traced` itself if it has both and they nest.

    The leaves of its result after the first `outputs` are `aux`.
    """
    if not any(e.primitive.name in SUSPECTS for e in nested_equations(traced.code.equations)):
        return traced
    kinds = traced.outputs[:outputs]

    def flat(numbers: Sequence[int], x: Vector, *constants: Any) -> Vector:
        results = traced.code.run([*constants, *layout.leaves(x)])
        return join([jnp.asarray(results[k]) for k in numbers], layout.dtype)

    def alone(x: Vector) -> Vector:
        return flat(range(outputs), x, *traced.constants)

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    reverse = _works(_reverse(alone), x)
    forward = not (reverse and has_custom_vjp(traced.code.equations)) and _works(_forward(alone), x)
    if forward and reverse and _works(_forward(_reverse(alone)), x):
        return traced
    if not (forward or reverse):
        raise TypeError(
            f"JAX cannot differentiate {name}, in forward or in reverse mode. If it calls code "
            "outside JAX, give it a derivative with jax.custom_jvp or jax.custom_vjp."
        )
    size = sum(kind.size for kind in kinds)
    jacobian = jax.jacfwd if forward and (layout.size <= size or not reverse) else jax.jacrev

    others = range(outputs, len(traced.outputs))
    floating = [k for k in others if jnp.issubdtype(traced.outputs[k].dtype, jnp.floating)]

    def complete(tree: Any) -> Any:
        args = layout.ravel(tree), *map(jnp.asarray, traced.constants)
        leaves = jax.tree.leaves(frozen(traced)(frozen(tree)))
        # Wrapped apart, so that solvers do not pay for the derivatives of `aux`.
        for numbers in filter(None, (range(outputs), floating)):
            values = _wrapped(partial(flat, numbers), room(), jacobian)(*args)
            parts = split(values, [traced.outputs[k].shape for k in numbers])
            for k, part in zip(numbers, parts, strict=True):
                leaves[k] = part.astype(traced.outputs[k].dtype)
        return traced.structure.unflatten(leaves)

    completed = Traced.of(complete, layout.example)
    return replace(completed, code=replace(completed.code, origin=traced.code))
