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

from jaxcon.linalg import lanewise
from jaxcon.staging.code import bind

# Up to these sizes a reduction or product is written out, so that XLA fuses it into one loop.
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


def _fold(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Reduce the first axis, a block at a time."""
    while len(terms) > _UNROLLED_TERMS:
        half = len(terms) // 2
        folded = combine(terms[:half], terms[half : 2 * half])
        terms = jnp.concatenate([folded, terms[-1:]]) if len(terms) % 2 else folded
    return reduce(combine, [lax.index_in_dim(terms, k, keepdims=False) for k in range(len(terms))])


def _reduction(combine: Callable[[Array, Array], Array]) -> Rule:
    def rule(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
        array, axes = operands[0].array, equation.params["axes"]
        if not all(0 < array.shape[axis] <= 4 * _UNROLLED_TERMS for axis in axes):
            return _unchanged(equation, operands, lanes)
        for axis in sorted(axes, reverse=True):
            array = _fold(combine, jnp.moveaxis(array, axis, 0))
        return [array]

    return rule


def _cumulative_sum(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    return [lax.associative_scan(lax.add, operands[0].array, reverse, axis)]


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


def _is_small_matrix(matrix: Array) -> bool:
    real = jnp.issubdtype(matrix.dtype, jnp.floating)
    return (
        real and matrix.ndim == 3 and 0 < len(matrix) <= lanewise.size_limit(jax.default_backend())
    )


def _cholesky(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    matrix = operands[0].array
    return [lanewise.cholesky(matrix)] if _is_small_matrix(matrix) else None


def _triangular_solve(equation: JaxprEqn, operands: list[Any], lanes: int) -> Results:
    matrix, right = (spread(operand, lanes) for operand in operands)
    params = equation.params
    plain = params["left_side"] and params["lower"] and not params["unit_diagonal"]
    if not (plain and _is_small_matrix(matrix)):
        return None
    return [lanewise.solve_lower(matrix, right, params["transpose_a"])]


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite
    le lgamma log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin
    sinh sqrt square stop_gradient sub tan tanh xor
"""
_AXES_FROM_THE_FRONT = (
    "argmax argmin concatenate cummax cummin cumprod rev split squeeze stack unstack"
)

RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_AXES_FROM_THE_FRONT.split(), _unchanged),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "reduce_sum": _reduction(lax.add),
    "reduce_prod": _reduction(lax.mul),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_or": _reduction(lax.bitwise_or),
    "cumsum": _cumulative_sum,
    "dot_general": _product,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
