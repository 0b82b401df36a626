"""Cholesky factors and triangular solves for many small matrices, stacked on the last axis.

Every operation is elementwise over that axis, which beats a LAPACK call for each small matrix.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

_UNROLLED_SIZE = 8


def size_limit(platform: str) -> int:
    """The largest matrix for which these routines are preferred to the platform's own."""
    return 32 if platform == "cpu" else _UNROLLED_SIZE


def cholesky(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    """The lower factor. It holds NaN where a matrix is not positive definite."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def normalized(column: Array, j: int | Array) -> Array:
        pivot = lax.dynamic_index_in_dim(column, j, allow_negative_indices=False)
        return jnp.where(rows >= j, column / jnp.sqrt(pivot), 0)

    if size <= _UNROLLED_SIZE:
        columns: list[Array] = []
        for j in range(size):
            columns.append(normalized(matrix[:, j] - sum(c * c[j] for c in columns), j))
        return jnp.stack(columns, axis=1)

    def add_column(j: Array, columns: Array) -> Array:
        row = lax.dynamic_index_in_dim(columns, j, 1, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(matrix, j, 1, False, allow_negative_indices=False)
        column -= sum(columns[k] * row[k] for k in range(size - 1))
        return lax.dynamic_update_index_in_dim(columns, normalized(column, j), j, 0)

    return lax.fori_loop(0, size, add_column, jnp.zeros_like(matrix)).swapaxes(0, 1)


def solve_lower(
    factor: Float[Array, "n n lanes"], right: Float[Array, "n k lanes"], transpose: bool
) -> Float[Array, "n k lanes"]:
    """Solve `factor @ x = right`, or the same with `factor` transposed."""
    size = len(factor)
    columns = factor if transpose else factor.swapaxes(0, 1)
    if size <= _UNROLLED_SIZE:
        solved: dict[int, Array] = {}
        for i in reversed(range(size)) if transpose else range(size):
            solved[i] = (right[i] - sum(columns[j, i] * x for j, x in solved.items())) / factor[
                i, i
            ]
        return jnp.stack([solved[i] for i in range(size)])

    rows = jnp.arange(size)[:, None, None]

    def eliminate(step: Array, rest: Array) -> Array:
        j = size - 1 - step if transpose else step
        column = lax.dynamic_index_in_dim(columns, j, 0, False, allow_negative_indices=False)[
            :, None
        ]
        x = lax.dynamic_index_in_dim(rest, j) / lax.dynamic_index_in_dim(column, j)
        later = rows < j if transpose else rows > j
        return jnp.where(rows == j, x, jnp.where(later, rest - column * x, rest))

    return lax.fori_loop(0, size, eliminate, right)
