"""A loop whose iterations each read a column of `Σ weight · row rowᵀ` and add a term to the sum.

The terms are stored separately, so in a native kernel an iteration's cost is proportional to the
number of terms so far.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Matrix, PyTree, Scalar, Vector
from jaxcon.staging.code import Code, Traced
from jaxcon.staging.routines import routine


def _plain(*values: Any, code: Code, length: int, has_matrix: bool) -> list[Array]:
    (*kinds, row, _), matrices, values = code.types, values[:has_matrix], values[has_matrix:]
    constants, first = values[: -len(kinds)], list(map(jnp.asarray, values[-len(kinds) :]))

    def trip(carry: PyTree) -> PyTree:
        count, state, rows, weights = carry
        column = (weights * rows[:, state[1]]) @ rows
        *state, new, weight = map(jnp.asarray, code.run([*constants, *state, column]))
        return count + 1, state, rows.at[count].set(new), weights.at[count].set(weight)

    start = (
        jnp.int32(0),
        first,
        jnp.zeros((length, row.size), row.dtype),
        jnp.zeros(length, row.dtype),
    )
    _, state, rows, weights = lax.while_loop(lambda c: c[1][0] & (c[0] < length), trip, start)
    return [*(matrix - (weights * rows.T) @ rows for matrix in matrices), *state]


def _kinds(*operands: Any, code: Code, length: int, has_matrix: bool) -> list[Any]:
    return [*operands[:has_matrix], *code.types[:-2]]


_rank_ones = routine("rank_one_loop", _plain, _kinds)


def rank_one_loop(
    step: Callable[[PyTree, Vector], tuple[PyTree, Vector, Scalar]],
    state: PyTree,
    example: Vector,
    length: int,
    matrix: Matrix | None = None,
) -> tuple[PyTree, Matrix | None]:
    """Run at most `length` iterations. Returns the last state, and `matrix` minus all the terms.

    The state's first leaf says whether to continue, and its second which column of the sum to read.
    `step(state, column)` returns the next state, a row shaped like `example`, and the row's weight.
    `matrix` is optional and must be symmetric.
    """
    traced, (leaves, structure) = Traced.of(step, state, example), jax.tree.flatten(state)
    given = [] if matrix is None else [matrix]
    options: Any = {"code": traced.code, "length": length, "has_matrix": bool(given)}
    found = _rank_ones.bind(*given, *traced.constants, *leaves, **options)
    return structure.unflatten(found[len(given) :]), found[0] if given else None
