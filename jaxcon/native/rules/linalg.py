"""JAX's dense factorizations and triangular solves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native.ir.index import Index, Position
from jaxcon.native.ir.nodes import Node
from jaxcon.native.mutable import Sweep
from jaxcon.native.rules import decompositions
from jaxcon.native.rules.shapes import transposed
from jaxcon.native.rules.table import rule, run_function
from jaxcon.native.tensors import Builder, Tensor


def _flipped(x: Tensor) -> Tensor:
    rank = len(x.shape)
    return transposed(x, [*range(rank - 2), rank - 1, rank - 2])


@rule("cholesky")
def _cholesky(builder: Builder, equation: JaxprEqn, matrix: Tensor) -> Tensor:
    """As in JAX, a matrix that is not positive definite gives NaN throughout."""
    sweep, size = Sweep(builder, builder.is_small(matrix.shape)), matrix.shape[-1]
    work = sweep.copy(matrix)

    def reduced(batch: Position, i: Index, j: Index) -> Node:
        def term(k: Index) -> Node:
            return work[(*batch, i, k)] * work[(*batch, j, k)]

        return sweep.subtract(work[(*batch, i, j)], 0, j, size, term)

    for batch in sweep.positions(matrix.shape[:-2]):
        for j in sweep.range(0, size, size):
            pivot = reduced(batch, j, j)
            root = work[(*batch, j, j)] = (pivot > 0).where(pivot.apply("sqrt"), np.nan)
            for i in sweep.range(j + 1, size, size):
                work[(*batch, i, j)] = reduced(batch, i, j) * (1 / root)
    factor = work.result()

    def entry(position: Position) -> Node:
        row, column = map(builder.integer, position[-2:])
        last = factor.at((*position[:-2], size - 1, size - 1))
        return last.eq(last).where((row >= column).where(factor.at(position), 0), np.nan)

    return builder.build(matrix.shape, entry)


@rule("triangular_solve")
def _triangular_solve(builder: Builder, equation: JaxprEqn, a: Tensor, b: Tensor) -> Tensor:
    params, size = equation.params, a.shape[-1]
    flip = params["transpose_a"] == params["left_side"]
    a, b = _flipped(a) if flip else a, b if params["left_side"] else _flipped(b)
    sweep = Sweep(builder, builder.is_small(a.shape) and builder.is_small(b.shape))
    work = sweep.array(b.shape, b.dtype)

    def nth(step: Index) -> Index:
        return step if params["lower"] != flip else size - 1 - step

    def substitute(batch: Position, step: Index, column: Index) -> None:
        def term(k: Index) -> Node:
            return a.at((*batch, nth(step), nth(k))) * work[(*batch, nth(k), column)]

        place = (*batch, nth(step), column)
        rest = sweep.subtract(b.at(place), 0, step, size, term)
        pivot = a.at((*batch, nth(step), nth(step)))
        work[place] = rest if params["unit_diagonal"] else rest * (1 / pivot)

    for batch in sweep.positions(b.shape[:-2]):
        for step in sweep.range(0, size, size):
            for (column,) in sweep.positions(b.shape[-1:]):
                substitute(batch, step, column)
    return work.result() if params["left_side"] else _flipped(work.result())


def _for_each(builder: Builder, function: Callable[..., Any], matrices: Tensor) -> list[Tensor]:
    for _ in matrices.shape[:-2]:
        function = jax.vmap(function)
    return run_function(builder, function, matrices)


def _is_filled(equation: JaxprEqn) -> bool:
    return equation.invars[0].aval.size > 0  # type: ignore[attr-defined]


@rule("lu", covers=_is_filled)
def _lu(builder: Builder, equation: JaxprEqn, matrices: Tensor) -> list[Tensor]:
    return _for_each(builder, decompositions.lu, matrices)


@rule("qr", covers=lambda equation: _is_filled(equation) and not equation.params["pivoting"])
def _qr(builder: Builder, equation: JaxprEqn, matrices: Tensor) -> list[Tensor]:
    full = equation.params["full_matrices"]
    return _for_each(builder, partial(decompositions.qr, full=full), matrices)
