"""Symmetric eigenproblems, by Jacobi's rotations. Each also puts its two values in order."""

import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native.ir.index import Index, bounded, raveled
from jaxcon.native.ir.nodes import Node
from jaxcon.native.mutable import Sweep, Variable, Work, update
from jaxcon.native.rules.table import result_of, rule
from jaxcon.native.tensors import Builder, Tensor

# Convergence is quadratic, and ten sweeps are rarely needed.
_MOST_SWEEPS = 30
# Up to this side a sweep over a batch is written out.
_WRITTEN_OUT = 6


def _rotate(sweep: Sweep, a: Work, vectors: Work, p: Index, q: Index) -> None:
    size, first, second, coupling = a.shape[0], a[p, p], a[q, q], a[p, q]
    gap = (second - first) * 0.5
    radius = (gap * gap + coupling * coupling).apply("sqrt")
    tangent = (radius > 0).where(coupling / (abs(gap) + radius), 0)
    near = 1 / (1 + tangent * tangent).apply("sqrt")
    cosine, sine = (gap < 0).where(tangent * near, near), (gap < 0).where(near, tangent * near)
    for r in sweep.range(0, size, size):
        for matrix in (vectors, a):
            left, right = matrix[r, p], matrix[r, q]
            left, right = cosine * left - sine * right, sine * left + cosine * right
            matrix[r, p], matrix[r, q] = left, right
        a[p, r], a[q, r] = left, right
    a[p, p], a[q, q] = (
        first.min(second) - tangent * coupling,
        first.max(second) + tangent * coupling,
    )
    a[p, q] = a[q, p] = first.like(0)


def _diagonalized(builder: Builder, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of a matrix with no entry larger than one."""
    graph, size, dtype = builder.graph, matrix.shape[0], matrix.dtype
    zero, numbers = graph.constant(0, dtype), builder.integer
    firsts = matrix, builder.constant(np.eye(size, dtype=dtype)), builder.filled((), numbers(0))
    state = [Variable(builder, first) for first in firsts]
    for variable, first in zip(state, firsts, strict=True):
        variable.write(first)
    unrolled = size <= (_WRITTEN_OUT if graph.width > 1 else 2)
    with graph.repeat():
        now, sweep = [variable.read() for variable in state], Sweep(builder, unrolled)
        a, vectors = sweep.copy(now[0]), sweep.copy(now[1])
        for p in sweep.range(0, size - 1, size - 1):
            for q in sweep.range(p + 1, size, size):
                _rotate(sweep, a, vectors, p, q)
        turned = a.result()

        def absorb(totals: Any, p: Index) -> Any:
            def worst(inner: Any, q: Index) -> list[Node]:
                disorder = turned.at((p, p)) - turned.at((q, q))
                return [inner[0].max(abs(turned.at((p, q)))).max(disorder)]

            return sweep.fold(p + 1, size, size, totals, worst)

        count = now[2].at(()) + 1
        unfinished = sweep.fold(0, size - 1, size - 1, [zero], absorb)[0] > np.finfo(dtype).eps / 4
        again = graph.pinned(graph.any(builder.mask & unfinished & (count < _MOST_SWEEPS)))
        update(builder, state, [turned, vectors.result(), builder.filled((), count)], None)
        graph.leave_if(~again)
    return state[1].read(final=True), state[0].read(final=True)


@rule("eigh", covers=lambda equation: equation.params["subset_by_index"] is None)
def _eigh(builder: Builder, equation: JaxprEqn, matrices: Tensor) -> list[Tensor]:
    graph, (*batch, size, _), dtype = builder.graph, matrices.shape, matrices.dtype
    kinds, count = [result_of(equation, k) for k in range(2)], math.prod(batch)
    buffers = [graph.buffer(dtype, kind.size) for kind in kinds]
    stack, square = builder.copy(matrices), (size, size)

    def solve(member: Index) -> None:
        def entry(place: Any) -> Node:
            if all(isinstance(k, int) for k in place):
                low, high = sorted(place)
            else:
                i, j = map(builder.integer, place)
                low, high = bounded(i.min(j), size - 1), bounded(i.max(j), size - 1)
            own = (high, low) if equation.params["lower"] else (low, high)
            flat = raveled((member, *own), (count, size, size))
            return stack.flat(flat) if stack.flat else stack.at((*[0] * len(batch), *own))

        matrix, least = builder.build(square, entry), graph.constant(np.finfo(dtype).tiny, dtype)
        peak = builder.reduce((), square, [least], lambda t, _, p: [t[0].max(abs(matrix.at(p)))])
        unit = (peak[0].at(()) < np.inf).where(peak[0].at(()), np.nan)
        found, diagonal = _diagonalized(
            builder, builder.build(square, lambda p: matrix.at(p) * (1 / unit))
        )
        vectors = Tensor(square, dtype, lambda p: unit.eq(unit).where(found.at(p), unit))
        values = Tensor((size,), dtype, lambda p: diagonal.at((*p, *p)) * unit)
        for buffer, result in zip(buffers, (vectors, values), strict=True):
            shape = (count, *result.shape)
            builder.write(buffer, result, lambda p: raveled((member, *p), shape))  # noqa: B023

    for member in builder.counting(0, count, count - 1) if count > 1 else range(count):
        solve(member)
    return [builder.stored(graph.contents(b), k.shape) for b, k in zip(buffers, kinds, strict=True)]
