"""Run one problem's code on many lanes at once, with the lanes on the last axis.

`jax.vmap` moves the batch to the front of most intermediate arrays and runs both sides of every
branch. Small problems want the opposite: with the lanes last each operation is one contiguous
vector loop, and a branch that no lane takes can be skipped. This interpreter does that, and hands
any operation it has no rule for to `jax.vmap`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import PyTree, zeros_like_tree
from jaxcon.batching.rules import RULES, Laned, spread
from jaxcon.staging.code import Code, Traced, bind, nested_equations

# Operations that only wrap another program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_LAPACK = {"cholesky", "triangular_solve", "lu", "qr", "geqrf", "geqp3", "eigh", "eig", "svd"}


def call_in_lanes(function: Traced, live: Array, *args: PyTree) -> PyTree:
    """Call `function`, whose constants may be `Laned`, on arguments with a last axis of lanes.

    Lanes that are not `live` get unspecified results, and hold up no loop or branch.
    """
    inputs = [*function.constants, *map(Laned, jax.tree.leaves(args))]
    results = function.code.run(inputs, partial(_apply, live))
    return function.structure.unflatten([spread(result, live.size) for result in results])


def _run(closed: Any, live: Array, operands: Sequence[Any]) -> list[Any]:
    code, constants = Code.of(closed)
    return code.run([*constants, *operands], partial(_apply, live))


def _run_spread(closed: Any, live: Array, operands: Sequence[Any]) -> list[Array]:
    return [spread(result, live.size) for result in _run(closed, live, operands)]


def _apply(live: Array, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if not any(isinstance(operand, Laned) for operand in operands):
        return bind(equation, operands)
    if name in _CALLS:
        return _run(equation.params[_CALLS[name]], live, operands)
    if name == "while":
        results = _loop(live, operands, **equation.params)
    elif name == "cond" and "branches_platforms" not in equation.params:
        results = _branch(live, operands, equation.params["branches"])
    else:
        by_rule = RULES[name](equation, operands, live.size) if name in RULES else None
        results = _by_vmap(equation, operands) if by_rule is None else by_rule
    return [Laned(result) for result in results]


def _loop(
    live: Array,
    operands: list[Any],
    cond_nconsts: int,
    cond_jaxpr: Any,
    body_nconsts: int,
    body_jaxpr: Any,
) -> Sequence[Array]:
    captured = cond_nconsts + body_nconsts

    def mark(going: Array, carry: list[Array]) -> tuple[Array, list[Array]]:
        (more,) = _run_spread(cond_jaxpr, going, [*operands[:cond_nconsts], *map(Laned, carry)])
        return going & more, carry

    def body(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        going, old = state
        new = _run_spread(body_jaxpr, going, [*operands[cond_nconsts:captured], *map(Laned, old)])
        return mark(going, [select_lanes(going, a, b) for a, b in zip(new, old, strict=True)])

    start = mark(live, [spread(operand, live.size) for operand in operands[captured:]])
    return lax.while_loop(lambda state: jnp.any(state[0]), body, start)[1]


def _branch(live: Array, operands: list[Any], branches: Sequence[Any]) -> Sequence[Array]:
    index, *inputs = operands
    if not isinstance(index, Laned):
        return lax.switch(index, [partial(_run_spread, b, live, inputs) for b in branches])

    def outcome(number: int) -> list[Array]:
        branch, taken = branches[number], live & (index.array == number)
        run = partial(_run_spread, branch, taken, inputs)
        if not branch.jaxpr.eqns:
            return run()
        shapes = [jax.ShapeDtypeStruct((*a.shape, live.size), a.dtype) for a in branch.out_avals]
        return lax.cond(jnp.any(taken), run, lambda: zeros_like_tree(shapes))

    results = outcome(0)
    for number in range(1, len(branches)):
        taken = index.array == number
        results = [select_lanes(taken, a, b) for a, b in zip(outcome(number), results, strict=True)]
    return results


def select_lanes(mask: Array, chosen: Array, otherwise: Array) -> Array:
    return lax.select(jnp.broadcast_to(mask, chosen.shape), chosen, otherwise)


def _by_vmap(equation: JaxprEqn, operands: list[Any]) -> Sequence[Array]:
    def one_lane(values: list[Array]) -> Sequence[Array]:
        remaining = iter(values)
        return bind(equation, [next(remaining) if isinstance(o, Laned) else o for o in operands])

    lanes_first = [jnp.moveaxis(o.array, -1, 0) for o in operands if isinstance(o, Laned)]
    if _calls_lapack(equation):
        # Batched LAPACK inside a loop can starve XLA's CPU thread pool and hang.
        results = lax.map(one_lane, lanes_first)
    else:
        results = jax.vmap(one_lane)(lanes_first)
    return [jnp.moveaxis(result, 0, -1) for result in results]


def _calls_lapack(equation: JaxprEqn) -> bool:
    if jax.default_backend() != "cpu" or equation.primitive.name == "custom_vmap_call":
        return False
    return any(inner.primitive.name in _LAPACK for inner in nested_equations([equation]))
