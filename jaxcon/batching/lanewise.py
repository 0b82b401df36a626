"""Cholesky factors and triangular solves for many small matrices, stacked on the last axis.

Every operation is elementwise over that axis, which beats a LAPACK call for each small matrix.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

# A loop does as much for the last column as for the first, so the matrix is cut into panels.
_PANELS = 3


def size_limit(platform: str) -> int:
    """The largest matrix for which these routines are preferred to the platform's own."""
    return 32 if platform == "cpu" else 8


def cholesky(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    """The lower factor. It holds NaN where a matrix is not positive definite."""
    size = len(matrix)
    width = -(-size // _PANELS)
    factor, column = jnp.zeros_like(matrix), matrix[:, 0]
    for first in range(0, size, width):
        end = min(first + width, size)
        add_column = partial(_add_column, matrix, first, end)
        factor, column = lax.fori_loop(first, end, add_column, (factor, column))
        column = column[width:]
    return factor


def _add_column(
    matrix: Array, first: int, end: int, j: Any, state: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Store column `j` of the panel from `first` to `end`, and eliminate from the next.

    That one is carried over, because XLA cannot fuse reading an array with updating it.
    """
    factor, column = state
    size, _, lanes = matrix.shape
    rows = lax.broadcasted_iota(j.dtype, column.shape, 0)
    scaled = jnp.where(rows >= j - first, column * lax.rsqrt(_at(column, j - first)), 0)
    factor = lax.dynamic_update_slice(
        factor, scaled[:, None], (first, j, 0), allow_negative_indices=False
    )

    def weight(k: int) -> Array:
        # A slice for each term: XLA does not vectorize a loop in which one has several uses.
        return lax.dynamic_slice(factor, (j + 1, k, 0), (1, 1, lanes), allow_negative_indices=False)

    earlier = sum(factor[first:, k] * weight(k)[0] for k in range(min(end, size - 1)))
    return factor, _at(matrix[first:], j + 1, 1) - earlier


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def solve_lower(
    factor: Float[Array, "n n lanes"], right: Float[Array, "n k lanes"], transpose: bool
) -> Float[Array, "n k lanes"]:
    """Solve `factor @ x = right`, or the same with `factor` transposed."""
    size = len(factor)
    rows = jnp.arange(size)[:, None, None]

    def eliminate(step: Array, rest: Array) -> Array:
        j = size - 1 - step if transpose else step
        column = _at(factor, j, 0 if transpose else 1)[:, None]
        x = _at(rest, j) / _at(_at(factor, j), j)
        later = rows < j if transpose else rows > j
        return jnp.where(rows == j, x, jnp.where(later, rest - column * x, rest))

    return lax.fori_loop(0, size, eliminate, right)
