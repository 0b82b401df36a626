"""Operations on each entry alone."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcon.native import elementary
from jaxcon.native.derived import DERIVED, derived
from jaxcon.native.elementary import library
from jaxcon.native.ir.index import Position
from jaxcon.native.ir.nodes import Node
from jaxcon.native.rules.table import result_of, rule, run_function
from jaxcon.native.tensors import Builder, Tensor, stored_type

# An array that depends on positions alone, like a mask, is recomputed if it takes so few steps.
_RECOMPUTED_COST = 8
# So is the result of a few of these on one stored array, and of a sum of square matrices, which
# are slow to store since they leave the cache.
_LIGHT, _SUMS, _MOST_PENDING = {"abs", "neg", "select_n"}, {"add", "sub"}, 4
# From this argument on, these even Bernoulli numbers give zeta to rounding.
_ZETA_ASYMPTOTIC, _MOST_ZETA_TERMS = 15, 10_000
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _integer_division(op: str, a: Node, b: Node) -> Node:
    """XLA's results for the two cases on which the processor would trap."""
    overflows = a.eq(np.iinfo(a.dtype).min) & b.eq(-1) if a.dtype.kind == "i" else b.eq(0)
    result = a.apply(op, (b.eq(0) | overflows).where(b.like(1), b))
    return b.eq(0).where(~a.like(0) if op == "div" else a, result)


def _division(op: str, a: Node, b: Node) -> Node:
    return a.apply(op, b) if a.dtype.kind == "f" else _integer_division(op, a, b)


def _shift(op: str, kind: str, a: Node, b: Node) -> Node:
    bits, dtype = 8 * a.dtype.itemsize, a.dtype
    count = b.astype(f"u{dtype.itemsize}")
    a = a.astype(f"{kind}{dtype.itemsize}")
    result = a.apply(op, count.min(bits - 1).astype(a.dtype))
    return (result if kind == "i" else (count < bits).where(result, 0)).astype(dtype)


def _sign(x: Node) -> Node:
    if x.dtype.kind == "f":
        return (abs(x) > 0).where(x.like(1).apply("copysign", x), x)
    return x.min(1).max(-1 if x.dtype.kind == "i" else 0)


def _integer_power(x: Node, y: int) -> Node:
    if y <= 1:
        return x if y == 1 else x.like(1) if y == 0 else 1 / _integer_power(x, -y)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype.kind == "b":
        return which.where(cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = (which >= number).where(case, chosen)
    return chosen


def total_order(x: Node) -> Node:
    """An integer that orders floats as a sort does, with NaN at the ends."""
    if x.dtype.kind != "f":
        return x.astype(np.int8) if x.dtype.kind == "b" else x
    bits = x.view(f"i{x.dtype.itemsize}")
    return (bits < 0).where(bits ^ np.iinfo(bits.dtype).max, bits)


def _method(name: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(name, *others)


ENTRYWISE: dict[str, Callable[..., Node]] = {
    **{name: _method(name) for name in ("add", "sub", "mul", "and", "or", "xor", "min", "max")},
    **{name: _method(name) for name in ("lt", "le", "eq", "ne", "sqrt", "floor", "ceil", "fma")},
    **{name: partial(_division, name) for name in ("div", "rem")},
    **{name: getattr(elementary, name) for name in ("exp", "expm1", "log", "log1p", "tanh")},
    **{name: partial(derived, name) for name in DERIVED},
    "add_any": operator.add,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
    "neg": operator.neg,
    "not": operator.invert,
    "abs": abs,
    "sign": _sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: reduce(lambda total, term: total * x + term, terms[::-1]),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "is_finite": lambda x: abs(x) < np.inf,
    "clamp": lambda low, x, high: x.max(low).min(high),
    "select_n": _select,
    "population_count": _method("ctpop"),
    "shift_left": partial(_shift, "shl", "u"),
    "shift_right_logical": partial(_shift, "shr", "u"),
    "shift_right_arithmetic": partial(_shift, "shr", "i"),
    "sin": elementary.sin,
    "cos": elementary.cos,
    "exp2": lambda x: elementary.exp(x * math.log(2)),
    "log2": lambda x: elementary.log(x) / math.log(2),
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
}
_BY_LIBRARY: dict[str, Callable[..., Node]] = {
    **{name: partial(library, name) for name in ("erf", "erfc")},
    "lgamma": lambda x: abs(x).eq(np.inf).where(np.inf, library("gammaln", x)),
    "digamma": lambda x: x.eq(0).where(np.nan, library("psi", x)),
    "erf_inv": partial(library, "erfinv"),
    "bessel_i0e": partial(library, "i0e"),
    "bessel_i1e": partial(library, "i1e"),
    "igamma": partial(library, "gammainc"),
    "igammac": partial(library, "gammaincc"),
    "regularized_incomplete_beta": partial(library, "betainc"),
}
ENTRYWISE |= _BY_LIBRARY


def needs_library(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    is_remainder = name == "rem" and result_of(equation).dtype.kind == "f"
    return is_remainder or name in _BY_LIBRARY or name in ("polygamma", "nextafter")


def entrywise(
    builder: Builder,
    kind: Any,
    function: Callable[..., Node],
    *operands: Tensor,
    lazy_arrays: int = 0,
) -> Tensor:
    """Operands may be scalars, or have axes of length one.

    If at most `lazy_arrays` of them are arrays, recomputing the result is cheaper than storing it.
    """
    shape = kind.shape
    if builder.is_small(shape) and all(x.shape in (shape, ()) for x in operands):
        size = math.prod(shape)  # The commonest case by far, and so worth a quicker way.
        columns = [builder.nodes(x) * (1 if x.shape else size) for x in operands]
        nodes = list(map(function, *columns))
        return builder.entries(shape, nodes[0].dtype, nodes)

    def reader(operand: Tensor) -> Callable[[Position], Node]:
        if operand.shape == shape:
            return operand.at
        sizes = operand.shape
        skipped = len(shape) - len(sizes)
        return lambda p: operand.at(
            tuple(i if size > 1 else 0 for i, size in zip(p[skipped:], sizes, strict=True))
        )

    readers = [reader(operand) for operand in operands]

    def entry(position: Position) -> Node:
        return function(*[read(position) for read in readers])

    if builder.is_small(shape):
        return builder.build(shape, entry)
    cost = 1 + sum(operand.cost for operand in operands)
    if cost <= _RECOMPUTED_COST:
        return Tensor(shape, stored_type(kind), entry, cost=cost, settled=True)
    arrays = [t for t in operands if t.size > 1 and not t.is_filled and t.cost > 0]
    pending = 1 + sum(array.pending for array in arrays)
    if 0 < len(arrays) <= lazy_arrays and pending <= _MOST_PENDING:
        return Tensor(shape, stored_type(kind), entry, pending=pending)
    return builder.build(shape, entry)


def _keeps_its_type(equation: JaxprEqn) -> bool:
    return equation.params.get("out_dtype") is None


@rule(*ENTRYWISE, covers=_keeps_its_type)
def _entrywise(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> Tensor:
    name, kind = equation.primitive.name, result_of(equation)
    is_matrix_sum = name in _SUMS and len(kind.shape) == 2 and kind.shape[0] == kind.shape[1]
    lazy_arrays = 2 if is_matrix_sum else int(name in _LIGHT)
    return entrywise(builder, kind, ENTRYWISE[name], *operands, lazy_arrays=lazy_arrays)


@rule("div")
def _div(builder: Builder, equation: JaxprEqn, a: Tensor, b: Tensor) -> Tensor:
    """Like XLA, multiply by the reciprocal of a divisor that is shared: dividing is slow."""
    kind = result_of(equation)
    if b.size < kind.size and b.dtype.kind == "f":
        if builder.graph.has_library:
            return entrywise(
                builder, kind, operator.mul, a, entrywise(builder, b, lambda x: 1 / x, b)
            )
        # A device keeps subnormal divisors, whose reciprocals would overflow.
        scale = entrywise(builder, b, elementary.normalizer, b)
        inverse = entrywise(builder, b, lambda x, scale: 1 / (x * scale), b, scale)
        return entrywise(builder, kind, lambda x, y, scale: x * y * scale, a, inverse, scale)
    return entrywise(builder, kind, ENTRYWISE["div"], a, b)


@rule("pow", covers=lambda equation: result_of(equation).dtype.kind == "f")
def _pow(builder: Builder, equation: JaxprEqn, x: Tensor, y: Tensor) -> Tensor:
    return entrywise(
        builder, result_of(equation), lambda a, b: elementary.power(a, b.astype(a.dtype)), x, y
    )


def _polygamma(order: Array, x: Array) -> Array:
    """By the recurrence up to where the Euler-Maclaurin series for Hurwitz's zeta converges."""
    exponent, lowest = order + 1, _ZETA_ASYMPTOTIC - _MOST_ZETA_TERMS

    def add_term(state: tuple[Array, Array]) -> tuple[Array, Array]:
        short = state[0] < _ZETA_ASYMPTOTIC
        return state[0] + short, state[1] + jnp.where(short, state[0] ** -exponent, 0)

    start = jnp.where(x > lowest, x, jnp.nan) + 0 * order
    far, total = lax.while_loop(
        lambda state: jnp.any(state[0] < _ZETA_ASYMPTOTIC), add_term, (start, jnp.zeros_like(start))
    )
    tail, factor = far / order + 0.5, exponent / far
    for k, number in enumerate(_BERNOULLI, 1):
        tail += number / math.factorial(2 * k) * factor
        factor *= (exponent + 2 * k - 1) * (exponent + 2 * k) / far**2
    zeta = total + jnp.where(jnp.isinf(far), 0, tail * far**-exponent)
    signed = jnp.where(order % 2 == 1, 1, -1) * jnp.round(jnp.exp(lax.lgamma(exponent))) * zeta
    return jnp.where(order == 0, lax.digamma(x), signed)


@rule("polygamma")
def _polygamma_rule(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    return run_function(builder, _polygamma, *operands)


@rule("integer_pow")
def _integer_pow(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    power = equation.params["y"]
    return entrywise(builder, x, partial(_integer_power, y=power), x, lazy_arrays=int(power == 2))


@rule("round")
def _round(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    away = equation.params["rounding_method"] == lax.RoundingMethod.AWAY_FROM_ZERO
    return entrywise(builder, x, _method("round" if away else "rint"), x)


@rule("nextafter", covers=lambda equation: result_of(equation).dtype == np.float64)
def _nextafter(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> Tensor:
    return entrywise(builder, result_of(equation), partial(library, "nextafter"), *operands)


@rule("convert_element_type")
def _convert(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    kind = result_of(equation)
    if kind.dtype == x.dtype:
        return x
    return entrywise(builder, kind, lambda entry: entry.astype(kind.dtype), x)


def _keeps_its_shape(equation: JaxprEqn) -> bool:
    return result_of(equation).shape == equation.invars[0].aval.shape  # type: ignore[attr-defined]


@rule("bitcast_convert_type", covers=_keeps_its_shape)
def _bitcast(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    kind = result_of(equation)
    return entrywise(builder, kind, lambda entry: entry.view(kind.dtype), x)
