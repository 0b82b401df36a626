"""Sums, products of matrices, running totals and sorting."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native import elementary
from jaxcon.native.ir.index import Position, clamped
from jaxcon.native.ir.nodes import Node
from jaxcon.native.mutable import Sweep
from jaxcon.native.rules.elementwise import total_order
from jaxcon.native.rules.shapes import replaced
from jaxcon.native.rules.table import result_of, rule
from jaxcon.native.tensors import Builder, Nodes, Tensor

# Sorting by exchanges suits lanes, since it never branches, but its work grows as the square.
_LONGEST_SORT = 256


def _neutral(op: str, dtype: np.dtype) -> Any:
    if op in ("add", "or", "xor") or (op == "max" and dtype.kind in "bu"):
        return 0
    if op == "mul" or dtype.kind == "b":
        return 1
    if op == "and":
        return ~dtype.type(0)
    low, high = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return low if op == "max" else high


def _operation(name: str) -> str:
    op = name.removeprefix("reduce_").removeprefix("cum").removeprefix("arg")
    return {"sum": "add", "prod": "mul"}.get(op, op)


def _merger(*groups: Sequence[int]) -> Callable[[Position], Position]:
    """Puts indices that are listed group by group in the order of their axes."""
    order = np.argsort([axis for group in groups for axis in group]).tolist()
    return lambda indices: tuple(indices[k] for k in order)


def _others(x: Tensor, *groups: Sequence[int]) -> list[int]:
    return [axis for axis in range(len(x.shape)) if not any(axis in group for group in groups)]


@rule(*(f"reduce_{op}" for op in ("sum", "prod", "max", "min", "and", "or", "xor")))
def _reduce(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    op, axes = _operation(equation.primitive.name), sorted(equation.params["axes"])
    first, shape = builder.graph.constant(_neutral(op, x.dtype), x.dtype), result_of(equation).shape
    if not x.size:
        return builder.filled(shape, first)
    merged = _merger(_others(x, axes), axes)
    return builder.reduce(
        shape,
        tuple(x.shape[axis] for axis in axes),
        [first],
        lambda totals, outer, inner: [totals[0].apply(op, x.at(merged(outer + inner)))],
    )[0]


@rule("argmax", "argmin")
def _arg_extreme(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    """The first of equals wins, and NaN beats any number."""
    op, axes, kind = (
        _operation(equation.primitive.name),
        equation.params["axes"],
        result_of(equation),
    )
    merged, graph = _merger(_others(x, axes), axes), builder.graph

    def absorb(totals: Nodes, outer: Position, inner: Position) -> Nodes:
        (best, where), value = totals, x.at(merged(outer + inner))
        wins = (value > best if op == "max" else value < best) | (value.ne(value) & best.eq(best))
        return wins.where(value, best), wins.where(
            builder.integer(inner[0]).astype(kind.dtype), where
        )

    firsts = graph.constant(_neutral(op, x.dtype), x.dtype), graph.constant(0, np.dtype(kind.dtype))
    return builder.reduce(kind.shape, (x.shape[axes[0]],), firsts, absorb)[1]


@rule("dot_general")
def _dot(builder: Builder, equation: JaxprEqn, a: Tensor, b: Tensor) -> Tensor:
    (summed_a, summed_b), (batch_a, batch_b) = equation.params["dimension_numbers"]
    kind, own_a = result_of(equation), _others(a, batch_a, summed_a)
    own_b = _others(b, batch_b, summed_b)
    in_a, in_b = _merger(batch_a, own_a, summed_a), _merger(batch_b, own_b, summed_b)
    shared, split = len(batch_a), len(batch_a) + len(own_a)
    zero = builder.graph.constant(0, np.dtype(kind.dtype))
    if not a.size:
        return builder.filled(kind.shape, zero)

    def absorb(totals: Nodes, outer: Position, inner: Position) -> Nodes:
        left = a.at(in_a(outer[:split] + inner)).astype(kind.dtype)
        right = b.at(in_b(outer[:shared] + outer[split:] + inner)).astype(kind.dtype)
        return [totals[0] + left * right]

    summed = tuple(a.shape[axis] for axis in summed_a)
    for x, axes, own, first in ((a, summed_a, own_a, shared), (b, summed_b, own_b, split)):
        if x.diagonal is None or len(axes) != 1 or builder.is_small(summed):
            continue
        one, other, offset = x.diagonal
        if axes[0] == other:
            one, other, offset = other, one, -offset
        if axes[0] == one and other in own:
            return _one_term(builder, kind, absorb, first + own.index(other), offset, summed[0])
    return builder.reduce(kind.shape, summed, [zero], absorb, tiled=True)[0]


def _one_term(
    builder: Builder, kind: Any, absorb: Any, axis: int, offset: int, length: int
) -> Tensor:
    """Of a sum of this length: the term whose number is the index on an axis, plus the offset."""
    zero = builder.graph.structural_zero(np.dtype(kind.dtype))

    def entry(position: Position) -> Node:
        number = builder.integer(position[axis] + offset)
        if offset >= 0 and kind.shape[axis] + offset <= length:
            return absorb([zero], position, (position[axis] + offset,))[0]
        term = absorb([zero], position, (clamped(number, length - 1),))[0]
        return ((number >= 0) & (number < length)).where(term, zero)

    return builder.build(kind.shape, entry)


def _log_add_exp(a: Node, b: Node) -> Node:
    spread = elementary.log1p(elementary.exp(-abs(a - b)))
    return (a - b).eq(a - b).where(a.max(b) + spread, a + b)


@rule("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
def _cumulative(builder: Builder, equation: JaxprEqn, x: Tensor) -> Tensor:
    op, axis = _operation(equation.primitive.name), equation.params["axis"]
    combine = _log_add_exp if op == "logsumexp" else lambda a, b: a.apply(op, b)
    neutral = _neutral("max" if op == "logsumexp" else op, x.dtype)
    first, length = builder.graph.constant(neutral, x.dtype), x.shape[axis]
    sweep = Sweep(builder, builder.is_small(x.shape))
    work = sweep.array(x.shape, x.dtype)

    def visit(lines: list[Position], _: Any) -> None:
        def absorb(totals: Nodes, step: Any) -> Nodes:
            index = length - 1 - step if equation.params["reverse"] else step
            places = [replaced(line, axis, index) for line in lines]
            totals = [combine(t, x.at(place)) for t, place in zip(totals, places, strict=True)]
            for place, total in zip(places, totals, strict=True):
                work[place] = total
            return totals

        sweep.fold(0, length, length, [first] * len(lines), absorb)

    lines = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    builder.over(lines, visit, join=False, tiled=True)
    return work.result()


def _sort_key(x: Node) -> Node:
    """As in JAX, zeros are equal and every NaN comes last."""
    if x.dtype.kind == "f":
        x = x.ne(x).where(np.nan, x.eq(0).where(0, x))
    return total_order(x)


def _sorted(
    builder: Builder, operands: Sequence[Tensor], axis: int, precedes: Callable[..., Node]
) -> list[Tensor]:
    """A stable sort: each entry sinks past those that it `precedes`."""
    shape = operands[0].shape
    sweep, length = Sweep(builder, builder.is_small(shape)), shape[axis]
    arrays = [sweep.copy(operand) for operand in operands]
    for line in sweep.positions((*shape[:axis], 1, *shape[axis + 1 :])):
        for entering in sweep.range(1, length, length):
            for step in sweep.range(0, entering, length):
                upper, lower = (replaced(line, axis, entering - step - k) for k in (0, 1))
                later, earlier = ([array[p] for array in arrays] for p in (upper, lower))
                swap = precedes(later, earlier)
                for array, a, b in zip(arrays, later, earlier, strict=True):
                    array[upper], array[lower] = swap.where(b, a), swap.where(a, b)
    return [array.result() for array in arrays]


def _is_short(equation: JaxprEqn) -> bool:
    axis = equation.params.get("dimension", equation.params.get("axis", -1))
    return equation.invars[0].aval.shape[axis] <= _LONGEST_SORT  # type: ignore[attr-defined]


@rule("sort", covers=_is_short)
def _sort(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    def precedes(these: Nodes, those: Nodes) -> Node:
        less = builder.graph.constant(False, np.dtype(bool))
        for k in reversed(range(equation.params["num_keys"])):
            a, b = _sort_key(these[k]), _sort_key(those[k])
            less = (a < b) | (a.eq(b) & less)
        return less

    return _sorted(builder, operands, equation.params["dimension"], precedes)


@rule("top_k", covers=_is_short)
def _top_k(builder: Builder, equation: JaxprEqn, x: Tensor) -> list[Tensor]:
    axis, kind = equation.params.get("axis", -1) % len(x.shape), result_of(equation, 1)
    numbers = Tensor(x.shape, kind.dtype, lambda p: builder.integer(p[axis]).astype(kind.dtype))
    ranked = _sorted(
        builder, [x, numbers], axis, lambda a, b: total_order(a[0]) > total_order(b[0])
    )
    return [tensor.view(kind.shape, lambda position: position) for tensor in ranked]
