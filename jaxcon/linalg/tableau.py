"""A loop that adds one term `weight · row rowᵀ` to a matrix in each trip, and reads one column.

A kernel keeps the terms apart, so a trip costs only as much as the terms so far.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import PyTree, Scalar, Vector
from jaxcon.staging.code import Code, Traced
from jaxcon.staging.routines import routine


def _plain(*values: Any, code: Code, length: int) -> list[Array]:
    *kinds, row, _ = code.types
    constants, first = values[: -len(kinds)], list(map(jnp.asarray, values[-len(kinds) :]))

    def trip(carry: PyTree) -> PyTree:
        count, state, rows, weights = carry
        column = (weights * rows[:, state[1]]) @ rows
        *state, new, weight = map(jnp.asarray, code.run([*constants, *state, column]))
        return count + 1, state, rows.at[count].set(new), weights.at[count].set(weight)

    terms = jnp.zeros((length, row.size), row.dtype), jnp.zeros(length, row.dtype)
    return lax.while_loop(lambda c: c[1][0] & (c[0] < length), trip, (jnp.int32(0), first, *terms))[
        1
    ]


_rank_ones = routine("rank_one_loop", _plain, lambda *_, code, length: code.types[:-2])


def rank_one_loop(
    step: Callable[[PyTree, Vector], tuple[PyTree, Vector, Scalar]],
    state: PyTree,
    example: Vector,
    length: int,
) -> PyTree:
    """The last state, after at most `length` trips. The rows are like `example`.

    A state's first leaf says whether to go on, and its second which column to read. `step` takes
    it with that column, and gives the next state, a row and a weight.
    """
    traced, (leaves, structure) = Traced.of(step, state, example), jax.tree.flatten(state)
    return structure.unflatten(
        _rank_ones.bind(*traced.constants, *leaves, code=traced.code, length=length)
    )
