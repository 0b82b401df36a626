"""The operations that choose between smooth pieces.

Each has two rules. `decide` finds which piece is active at a point. `apply` evaluates a given piece
at any point, and also returns the switches: smooth values that are nonnegative wherever that piece
is the active one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import is_real
from jaxcon.staging.code import bind

Applied = tuple[Sequence[Array], Sequence[Array]]  # the results, and the switches


class Choice(NamedTuple):
    decide: Callable[..., Array]
    apply: Callable[..., Applied]


def _own_result(equation: JaxprEqn, *operands: Array) -> Array:
    return bind(equation, operands)[0]


def _comparison(sign: int) -> Choice:
    return Choice(
        _own_result, lambda _, holds, a, b: ([holds], [jnp.where(holds, sign, -sign) * (a - b)])
    )


def _extreme(sign: int) -> Choice:
    def apply(_: JaxprEqn, first: Array, a: Array, b: Array) -> Applied:
        return [jnp.where(first, a, b)], [jnp.where(first, sign, -sign) * (a - b)]

    return Choice(lambda _, a, b: sign * a >= sign * b, apply)


def _clamped(_: JaxprEqn, side: Array, low: Array, x: Array, high: Array) -> Applied:
    switches = jnp.where(side < 0, low - x, x - low), jnp.where(side > 0, x - high, high - x)
    return [jnp.where(side < 0, low, jnp.where(side > 0, high, x))], switches


def _rounding(below: float, above: float) -> Choice:
    return Choice(
        _own_result, lambda _, whole, x: ([whole], [x - whole + below, whole + above - x])
    )


def _truncated(_: JaxprEqn, whole: Array, x: Array) -> Applied:
    level = whole.astype(x.dtype)
    return [whole], [x - level + (whole <= 0), level + (whole >= 0) - x]


def in_lines(equation: JaxprEqn, x: Array) -> Array:
    """`x`, with the axes that the operation reduces merged into one last axis."""
    axes = equation.params["axes"]
    moved = jnp.moveaxis(x, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], -1)


def _reduction(sign: int, gives_index: bool) -> Choice:
    def apply(equation: JaxprEqn, winner: Array, x: Array) -> Applied:
        lines = in_lines(equation, x)
        best = jnp.take_along_axis(lines, winner[..., None], -1, mode="clip")
        result = winner.astype(equation.params["index_dtype"]) if gives_index else best[..., 0]
        return [result], [sign * (best - lines)]

    return Choice(lambda equation, x: jnp.argmax(sign * in_lines(equation, x), -1), apply)


def _order(equation: JaxprEqn, *operands: Array) -> Array:
    axis, keys = equation.params["dimension"], operands[: equation.params["num_keys"]]
    numbers = lax.broadcasted_iota(jnp.int32, keys[0].shape, axis)
    return lax.sort((*keys, numbers), axis, num_keys=len(keys))[-1]


def _sorted(equation: JaxprEqn, order: Array, *operands: Array) -> Applied:
    axis = equation.params["dimension"]
    results = [jnp.take_along_axis(x, order, axis, mode="clip") for x in operands]
    return results, [jnp.diff(results[0], axis=axis)]


def _largest_order(equation: JaxprEqn, x: Array) -> Array:
    return jnp.argsort(-x, equation.params.get("axis", -1)).astype(jnp.int32)


def _largest(equation: JaxprEqn, order: Array, x: Array) -> Applied:
    """Apply a fixed order for `top_k`.

    The switches say that each of the first `k` entries is at least the next, and that the `k`-th is
    at least all the rest.
    """
    axis, count = equation.params.get("axis", -1), equation.params["k"]
    falling = jnp.take_along_axis(x, order, axis, mode="clip")
    results = [jnp.take(part, np.arange(count), axis) for part in (falling, order)]
    later = np.arange(1, x.shape[axis] if count else 1)
    above = jnp.take(falling, np.minimum(later, count) - 1, axis)
    return results, [above - jnp.take(falling, later, axis)]


def _signs(_: JaxprEqn, x: Array) -> Array:
    return jnp.where(x < 0, -1, jnp.ones_like(x))


CHOICES: dict[str, Choice] = {
    **dict.fromkeys(("gt", "ge"), _comparison(1)),
    **dict.fromkeys(("lt", "le", "lt_to", "le_to"), _comparison(-1)),
    "max": _extreme(1),
    "min": _extreme(-1),
    "abs": Choice(_signs, lambda _, sign, x: ([sign * x], [sign * x])),
    "sign": Choice(_own_result, lambda _, sign, x: ([sign], [sign * x])),
    "clamp": Choice(lambda _, low, x, high: jnp.int8(x > high) - jnp.int8(x < low), _clamped),
    "floor": _rounding(0, 1),
    "ceil": _rounding(1, 0),
    "round": _rounding(0.5, 0.5),
    "convert_element_type": Choice(_own_result, _truncated),
    "reduce_max": _reduction(1, gives_index=False),
    "reduce_min": _reduction(-1, gives_index=False),
    "argmax": _reduction(1, gives_index=True),
    "argmin": _reduction(-1, gives_index=True),
    "sort": Choice(_order, _sorted),
    "top_k": Choice(_largest_order, _largest),
}
# Operations whose results are constant on each piece.
STEPWISE = {"sign", "floor", "ceil", "round"}


def is_choice(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in CHOICES:
        return False
    operand: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    return is_real(operand) and (name != "convert_element_type" or result.dtype.kind in "iu")
