"""How each array operation acts when the lanes are the last axis.

A rule returns its results with the lanes last, or None to leave the operation to `jax.vmap`.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcon.batching import lanewise
from jaxcon.staging.code import bind, nested_equations

# Up to these sizes a running sum or a product is written out, so that XLA fuses it into one loop.
_UNROLLED_TERMS = 32
_UNROLLED_PRODUCT = 64**3


class Laned:
    """A value that differs between lanes. Any other value is shared by all of them."""

    def __init__(self, array: Array) -> None:
        self.array = array


def spread(value: Any, lanes: int) -> Array:
    """`value` with an explicit last axis of lanes."""
    if isinstance(value, Laned):
        return value.array
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, lanes), tuple(range(len(shape))))


def count(mask: Array) -> Array:
    """How many lanes are marked. XLA takes two passes over an axis longer than 32."""
    parts = jnp.split(mask.astype(jnp.int32), math.gcd(mask.size, 8))
    return reduce(lax.add, parts).sum(dtype=jnp.int32)


Results = Sequence[Array] | None
Rule = Callable[[JaxprEqn, list[Any], int], Results]


def _unchanged(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    """The operation names its axes from the front, so a last axis passes through it."""
    return bind(equation, [spread(operand, lanes) for operand in operands])


def _elementwise(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    shape = (*equation.outvars[0].aval.shape, lanes)  # type: ignore[attr-defined]
    return bind(equation, [jnp.broadcast_to(spread(o, lanes), shape) for o in operands])


def _broadcast(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(operands[0].array, (*shape, lanes), (*axes, len(shape)))]


def _reshape(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    if equation.params["dimensions"] is not None:
        return None
    return [operands[0].array.reshape(*equation.params["new_sizes"], lanes)]


def _transpose(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    order = equation.params["permutation"]
    return [operands[0].array.transpose(*order, len(order))]


def _slice(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    strides = equation.params["strides"]
    return [lax.slice(operands[0].array, (*starts, 0), (*limits, lanes), strides and (*strides, 1))]


def _pad(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    operand, filler = operands
    if isinstance(filler, Laned):
        return None
    return [lax.pad(operand.array, filler, (*equation.params["padding_config"], (0, 0, 0)))]


def _cumulative_sum(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    array, axis, reverse = operands[0].array, equation.params["axis"], equation.params["reverse"]
    if array.shape[axis] > _UNROLLED_TERMS:
        return [lax.associative_scan(lax.add, array, reverse, axis)]
    place = lax.broadcasted_iota(jnp.int32, array.shape, axis)

    def term(k: int) -> Array:
        value = jnp.broadcast_to(lax.slice_in_dim(array, k, k + 1, axis=axis), array.shape)
        return lax.select(place <= k if reverse else place >= k, value, jnp.zeros_like(value))

    return [reduce(lax.add, map(term, range(array.shape[axis])))]


def _product(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    """A matrix product as a sum of outer products, each a vector loop over the lanes."""
    summed, paired = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval
    terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed[0])  # type: ignore[attr-defined]
    if not 0 < terms <= 2 * _UNROLLED_TERMS or not 0 < terms * result.size <= _UNROLLED_PRODUCT:
        return None

    def arranged(side: int) -> Array:
        array = spread(operands[side], lanes).astype(result.dtype)
        first = [*summed[side], *paired[side]]
        array = array.transpose(*first, *(axis for axis in range(array.ndim) if axis not in first))
        return array.reshape(terms, *array.shape[len(summed[side]) :])

    left, right = arranged(0), arranged(1)
    shape, shared, own = (*result.shape, lanes), len(paired[0]), left.ndim - 2
    left_axes = (*range(own), result.ndim)
    right_axes = (*range(shared), *range(own, result.ndim + 1))

    def factor(array: Array, term: int, axes: tuple[int, ...]) -> Array:
        return lax.broadcast_in_dim(lax.index_in_dim(array, term, keepdims=False), shape, axes)

    products = [factor(left, k, left_axes) * factor(right, k, right_axes) for k in range(terms)]
    return [reduce(jnp.add, products)]


def _cholesky(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    return [lanewise.cholesky(operands[0].array)] if _is_lanewise(equation) else None


def _triangular_solve(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    if not _is_lanewise(equation):
        return None
    matrix, right = (spread(operand, lanes) for operand in operands)
    return [lanewise.solve_lower(matrix, right, equation.params["transpose_a"])]


def _is_lanewise(equation: JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "triangular_solve":
        if not params["left_side"] or not params["lower"] or params["unit_diagonal"]:
            return False
    elif name != "cholesky":
        return False
    matrix: Any = equation.invars[0].aval
    real = jnp.issubdtype(matrix.dtype, jnp.floating)
    return (
        real and matrix.ndim == 2 and matrix.shape[0] <= lanewise.size_limit(jax.default_backend())
    )


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite
    le lgamma log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin
    sinh sqrt square stop_gradient sub tan tanh xor
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
_AXES_FROM_THE_FRONT = """
    argmax argmin concatenate cummax cummin cumprod reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rev split squeeze stack unstack
"""

RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_AXES_FROM_THE_FRONT.split(), _unchanged),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "cumsum": _cumulative_sum,
    "dot_general": _product,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
# XLA would repeat these for each use of their results, unless those are stored.
WRITTEN_OUT = {"cumsum", "dot_general"}
_LAPACK = {"cholesky", "triangular_solve", "lu", "qr", "geqrf", "geqp3", "eigh", "eig", "svd"}


def in_lanes(equation: JaxprEqn, operands: list[Any], lanes: int) -> list[Laned]:
    """By the operation's rule, or else by `jax.vmap`."""
    rule = RULES.get(equation.primitive.name)
    results = rule(equation, operands, lanes) if rule else None
    if results is None:
        one_lane, lanes_first = _for_one_lane(equation, operands)
        results = [jnp.moveaxis(result, 0, -1) for result in jax.vmap(one_lane)(lanes_first)]
    return list(map(Laned, results))


def goes_lane_by_lane(equation: JaxprEqn) -> bool:
    """Batched LAPACK inside a loop can starve XLA's CPU thread pool and hang."""
    if jax.default_backend() != "cpu" or equation.primitive.name == "custom_vmap_call":
        return False
    calls = any(inner.primitive.name in _LAPACK for inner in nested_equations([equation]))
    return calls and not _is_lanewise(equation)


def lane_by_lane(equation: JaxprEqn, operands: list[Any], live: Array) -> list[Laned]:
    one_lane, lanes_first = _for_one_lane(equation, operands)

    def serve(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, results = state
        lane = jnp.argmax(waiting)
        found = one_lane(
            [lax.dynamic_index_in_dim(values, lane, 0, False) for values in lanes_first]
        )
        pairs = zip(results, found, strict=True)
        results = [lax.dynamic_update_index_in_dim(whole, new, lane, 0) for whole, new in pairs]
        return waiting & (jnp.arange(live.size) != lane), results

    types: list[Any] = [var.aval for var in equation.outvars]
    empty = [jnp.zeros((live.size, *kind.shape), kind.dtype) for kind in types]
    results = lax.while_loop(lambda state: count(state[0]) > 0, serve, (live, empty))[1]
    return [Laned(jnp.moveaxis(result, 0, -1)) for result in results]


def _for_one_lane(
    equation: JaxprEqn, operands: list[Any]
) -> tuple[Callable[..., Any], list[Array]]:
    def one_lane(values: list[Array]) -> list[Array]:
        rest = iter(values)
        return list(bind(equation, [next(rest) if isinstance(o, Laned) else o for o in operands]))

    return one_lane, [jnp.moveaxis(o.array, -1, 0) for o in operands if isinstance(o, Laned)]
