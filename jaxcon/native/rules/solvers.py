"""jaxcon's own factorizations, whose plain forms are in `jaxcon.linalg`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native.ir.index import Index, bounded
from jaxcon.native.ir.nodes import Node
from jaxcon.native.mutable import Sweep
from jaxcon.native.rules.table import result_of, rule
from jaxcon.native.tensors import Builder, Tensor

# Rows that share one pass over a column. More would not fit the registers of AVX2.
_ROWS_AT_A_TIME = 4
# Up to this size a factorization is written out: its loops would be too short to get going.
_WRITTEN_OUT = 16


def _is_written_out(builder: Builder, size: int) -> bool:
    return size <= _WRITTEN_OUT if builder.may_spill else builder.is_small((size, size))


@rule("dense_ldl")
def _dense_ldl(
    builder: Builder, equation: JaxprEqn, matrix: Tensor, diagonal: Tensor
) -> list[Tensor]:
    size, dtype = diagonal.size, matrix.dtype
    sweep = Sweep(builder, _is_written_out(builder, size))
    lower, inverses = sweep.array(matrix.shape, dtype), sweep.array((size,), dtype)
    pivots, scaled = sweep.array((size,), dtype), sweep.array((size,), dtype)

    def eliminate(j: Index) -> None:
        def on_diagonal(k: Index) -> Node:
            entry = lower[j, k]
            product = scaled[k] = entry * pivots[k]
            return entry * product

        pivot = pivots[j] = sweep.subtract(
            matrix.at((j, j)) + diagonal.at((j,)), 0, j, size, on_diagonal
        )
        inverse = inverses[j] = 1 / pivot
        for rows in _groups(sweep, j + 1, size):

            def absorb(totals: Sequence[Node], k: Index, rows: list[Index] = rows) -> list[Node]:
                factor = scaled[k]
                return [total - lower[i, k] * factor for total, i in zip(totals, rows, strict=True)]

            totals = sweep.fold(0, j, size, [matrix.at((i, j)) for i in rows], absorb)
            for i, total in zip(rows, totals, strict=True):
                lower[i, j] = total * inverse

    for j in sweep.range(0, size, size):
        eliminate(j)
    return [lower.result(), inverses.result()]


def _groups(sweep: Sweep, start: Any, stop: int) -> Any:
    """The indices from `start` on, a few at a time. The last may be repeated."""
    if sweep.unrolled:
        yield list(range(start, stop))
        return
    builder, step = sweep.builder, _ROWS_AT_A_TIME
    for group in sweep.range(0, builder.integer(stop + step - 1 - start) / step, stop):
        first = builder.integer(group * step + start)
        yield [bounded((first + k).min(stop - 1), stop - 1) for k in range(step)]


@rule("unit_substitute")
def _unit_substitute(builder: Builder, equation: JaxprEqn, lower: Tensor, right: Tensor) -> Tensor:
    (size, count), back = right.shape, equation.params["transpose"]
    is_narrow = count == 1 or builder.is_small(right.shape)
    sweep = Sweep(builder, _is_written_out(builder, size) and is_narrow)
    work = sweep.array(right.shape, right.dtype)

    def nth(step: Index) -> Index:
        return size - 1 - step if back else step

    def substitute(step: Index, columns: Sequence[Index]) -> None:
        def absorb(totals: Sequence[Node], k: Index) -> list[Node]:
            factor = lower.at((nth(k), nth(step)) if back else (step, k))
            return [t - factor * work[nth(k), c] for t, c in zip(totals, columns, strict=True)]

        totals = sweep.fold(0, step, size, [right.at((nth(step), c)) for c in columns], absorb)
        for column, total in zip(columns, totals, strict=True):
            work[nth(step), column] = total

    for columns in [range(count)] if count <= _ROWS_AT_A_TIME else _groups(sweep, 0, count):
        for step in sweep.range(0, size, size):
            substitute(step, columns)
    return work.result()


def _lookup(builder: Builder, values: np.ndarray) -> Callable[[Index], Any]:
    table, top = builder.constant(values.astype(np.int32)), int(values.max(initial=0))
    return lambda index: bounded(table.at((index,)), top)


@rule("sparse_product")
def _sparse_product(builder: Builder, equation: JaxprEqn, values: Tensor, x: Tensor) -> Tensor:
    """One flat loop, since the ends of short rows would be mispredicted."""
    target, source = (
        _lookup(builder, end)
        for end in equation.params["pattern"].ends(equation.params["transpose"])
    )
    zeros = builder.filled(result_of(equation).shape, builder.graph.constant(0, x.dtype))
    if not values.size:
        return zeros
    sweep = Sweep(builder, unrolled=False)
    product = sweep.copy(zeros)
    for k in sweep.range(0, values.size, values.size):
        product[target(k)] += values.at((k,)) * x.at((source(k),))
    return product.result()


@rule("sparse_ldl")
def _sparse_ldl(builder: Builder, equation: JaxprEqn, entries: Tensor) -> Tensor:
    """Row by row: each row of `L` solves a triangular system with the rows before it."""
    plan, sweep = equation.params["plan"], Sweep(builder, unrolled=False)
    size, below, zero = plan.size, plan.rows.size, builder.graph.constant(0, entries.dtype)
    by_row = np.argsort(plan.rows, kind="stable")
    row_start = _lookup(builder, np.searchsorted(plan.rows[by_row], np.arange(size + 1)))
    place_of, column_of = _lookup(builder, by_row), _lookup(builder, plan.columns[by_row])
    column_start, row_of = _lookup(builder, plan.column_starts), _lookup(builder, plan.rows)
    factor = sweep.array(entries.shape, entries.dtype)
    firsts = sorted({0, plan.upper_start(entries.size)})  # of `L`, and of any `Uᵀ`
    pendings = [sweep.copy(builder.filled((size,), zero)) for _ in firsts]

    def eliminate(pivot: Sequence[Node], k: Index) -> list[Node]:
        place, column, values = place_of(k), column_of(k), []
        for first, opposite, pending in zip(firsts, firsts[::-1], pendings, strict=True):
            values.append(entries.at((first + place,)) + pending[column])
            pending[column] = zero
            for other in sweep.range(column_start(column), place, below):
                pending[row_of(other)] -= factor[opposite + other] * values[-1]
            entry = factor[first + place] = values[-1] * factor[below + column]
        return [pivot[0] - entry * values[0]]

    for row in sweep.range(0, size, size):
        first = entries.at((below + row,))
        (pivot,) = sweep.fold(row_start(row), row_start(row + 1), below, [first], eliminate)
        factor[below + row] = 1 / pivot
    return factor.result()


@rule("sparse_solve")
def _sparse_solve(builder: Builder, equation: JaxprEqn, factor: Tensor, right: Tensor) -> Tensor:
    plan, sweep = equation.params["plan"], Sweep(builder, unrolled=False)
    size, below, x = plan.size, plan.rows.size, sweep.copy(right)
    start, row_of = _lookup(builder, plan.column_starts), _lookup(builder, plan.rows)
    column_of, upper = _lookup(builder, plan.columns), plan.upper_start(factor.size)
    for place in sweep.range(0, below, below):
        x[row_of(place)] -= factor.at((place,)) * x[column_of(place)]
    for step in sweep.range(0, size, size):
        j = size - 1 - step
        scaled = x[j] * factor.at((below + j,))
        x[j] = sweep.subtract(
            scaled, start(j), start(j + 1), below, lambda k: factor.at((upper + k,)) * x[row_of(k)]
        )
    return x.result()
