"""jaxcon's own factorizations, whose plain forms are in `jaxcon.linalg`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native.ir.index import Index, bounded
from jaxcon.native.ir.nodes import INDEX, Node
from jaxcon.native.mutable import Sweep, update, variables_from
from jaxcon.native.rules.table import result_of, rule, run
from jaxcon.native.tensors import Builder, Tensor
from jaxcon.staging.extents import WRITTEN_OUT_FACTOR

# The sides of a tile whose sums share one pass. More would not fit the registers of AVX2.
_ROWS_AT_A_TIME, _COLUMNS_AT_A_TIME = 4, 3
# Sums with one factor in common that share a pass. Fewer would wait for their own results.
_STRIP = 8


def _is_written_out(builder: Builder, size: int) -> bool:
    return size <= WRITTEN_OUT_FACTOR if builder.may_spill else builder.is_small((size, size))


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
        for rows in _groups(sweep, j + 1, size, size):

            def absorb(totals: Sequence[Node], k: Index, rows: list[Index] = rows) -> list[Node]:
                factor = scaled[k]
                return [total - lower[i, k] * factor for total, i in zip(totals, rows, strict=True)]

            totals = sweep.fold(0, j, size, [matrix.at((i, j)) for i in rows], absorb)
            for i, total in zip(rows, totals, strict=True):
                lower[i, j] = total * inverse

    for j in sweep.range(0, size, size):
        eliminate(j)
    return [lower.result(), inverses.result()]


def _groups(sweep: Sweep, start: Any, stop: Any, limit: int, step: int = _ROWS_AT_A_TIME) -> Any:
    """The indices from `start` on, a few at a time. The last group may pass `stop`.

    If it would pass `limit` it begins earlier, so that its addresses are a fixed way apart.
    """
    if sweep.unrolled:
        yield list(range(start, stop))
        return
    builder, step = sweep.builder, min(step, limit)
    for group in sweep.range(0, builder.integer(stop + step - 1 - start) / step, limit):
        first = bounded(builder.integer(group * step + start).min(limit - step), limit - step)
        yield [first + k for k in range(step)]


@rule("symmetric_product")
def _symmetric_product(
    builder: Builder, equation: JaxprEqn, first: Tensor, left: Tensor, right: Tensor
) -> Tensor:
    depth = left.shape[0]
    inner = Sweep(builder, builder.is_small((depth,)))
    return _plus_products(builder, first, left, right, partial(inner.fold, 0, depth, depth))


def _plus_products(
    builder: Builder, first: Tensor, left: Tensor, right: Tensor, summed: Callable[..., Any]
) -> Tensor:
    """`first + leftᵀ right`, tile by tile. `summed` is the fold over the rows that count."""
    size, sweep = first.shape[0], Sweep(builder, builder.is_small(first.shape))
    whole = sweep.array(first.shape, first.dtype)
    for rows in _groups(sweep, 0, size, size):
        for columns in _groups(sweep, 0, rows[-1] + 1, size, _COLUMNS_AT_A_TIME):
            tile = [(i, j) for i in rows for j in columns if not sweep.unrolled or j <= i]

            def absorb(totals: Sequence[Node], k: Index, tile: Any = tile) -> list[Node]:
                pairs = zip(totals, tile, strict=True)
                return [total + left.at((k, i)) * right.at((k, j)) for total, (i, j) in pairs]

            totals = summed(list(map(first.at, tile)), absorb)
            for (i, j), total in zip(tile, totals, strict=True):
                whole[i, j] = whole[j, i] = total
    return whole.result()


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

    for columns in [range(count)] if count <= _ROWS_AT_A_TIME else _groups(sweep, 0, count, count):
        for step in sweep.range(0, size, size):
            substitute(step, columns)
    return work.result()


@rule("rank_one_loop")
def _rank_one_loop(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    """The terms lie in strips of a few columns, so that a pass over a strip reads on and on."""
    graph, code, length = builder.graph, equation.params["code"], equation.params["length"]
    (*kinds, row, _), first = code.types, int(equation.params["has_matrix"])
    constants = operands[first : -len(kinds)]
    state, sweep = variables_from(builder, operands[-len(kinds) :]), Sweep(builder, False)
    strips, zero = -(-row.size // _STRIP), graph.constant(0, row.dtype)
    trips = sweep.array((1,), INDEX, varying=False)
    trips[0] = builder.integer(0)
    terms, weighted = (sweep.array((length * first, row.size), row.dtype) for _ in range(2))
    rows = sweep.array((strips, length, _STRIP), row.dtype)
    weights, shares = (sweep.array((length,), row.dtype) for _ in range(2))

    def column(number: Node, count: Index) -> Tensor:
        number, found = number.max(0).min(row.size - 1), sweep.array((strips * _STRIP,), row.dtype)
        own = bounded(number / _STRIP, strips - 1)
        within = bounded(number - number / _STRIP * _STRIP, _STRIP - 1)
        for k in sweep.range(0, count, length):
            shares[k] = weights[k] * rows[own, k, within]
        for strip in sweep.range(0, strips, strips):

            def absorb(totals: Sequence[Node], k: Index, strip: Index = strip) -> list[Node]:
                share = shares[k]
                return [total + share * rows[strip, k, j] for j, total in enumerate(totals)]

            for j, total in enumerate(sweep.fold(0, count, length, [zero] * _STRIP, absorb)):
                found[strip * _STRIP + j] = total
        return found.result().view(row.shape, lambda position: position)

    for count in sweep.range(0, length, length):
        going = graph.pinned(state[0].read().at(()))
        with graph.only_if(graph.any(builder.mask & going)):
            now = [variable.read() for variable in state]
            taken = column(now[1].at(()).astype(INDEX), count)
            *new, term, weight = run(builder, code, [*constants, *now, taken])
            for strip in sweep.range(0, strips, strips):
                for j in range(_STRIP):
                    place = builder.integer(strip * _STRIP + j).min(row.size - 1)
                    rows[strip, count, j] = term.at((bounded(place, row.size - 1),))
            weights[count] = weight.at(())
            if first:
                trips[0] = builder.integer(count + 1)
                for j in sweep.range(0, row.size, row.size):
                    terms[count, j] = going.where(term.at((j,)), zero)
                    weighted[count, j] = going.where(-weight.at(()) * term.at((j,)), zero)
            update(builder, state, new, going if going.varying else None)
    results = [variable.read(final=True) for variable in state]
    if not first:
        return results
    summed = partial(sweep.fold, 0, trips[0], length)
    return [
        _plus_products(builder, operands[0], weighted.result(), terms.result(), summed),
        *results,
    ]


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
    # Each sum waits for the last one in its row, so several parts of the matrix take turns.
    share = values.size // _ROWS_AT_A_TIME

    def add(k: Index) -> None:
        product[target(k)] += values.at((k,)) * x.at((source(k),))

    for k in sweep.range(0, share, share) if share else ():
        for part in range(_ROWS_AT_A_TIME):
            add(k + part * share)
    for k in range(_ROWS_AT_A_TIME * share, values.size):
        add(k)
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
