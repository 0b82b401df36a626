"""Cholesky factors and triangular solves for many small matrices, stacked on the last axis.

Every operation is elementwise over that axis, which beats a LAPACK call for each small matrix.
"""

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
    size, panels = len(matrix), []
    width = -(-size // _PANELS)
    while True:
        panel = _factor_panel(matrix[:, :width])
        panels.append(jnp.pad(panel, ((0, 0), (size - len(matrix), 0), (0, 0))))
        if len(matrix) <= width:
            return jnp.concatenate(panels).swapaxes(0, 1)
        below = panel[:, width:]
        matrix = matrix[width:, width:] - sum(column * column[:, None] for column in below)


def _factor_panel(panel: Float[Array, "n k lanes"]) -> Float[Array, "k n lanes"]:
    """The factor's first columns.

    They are normalized only at the end, so that each takes one pass over the earlier ones. The
    next is carried over, because XLA cannot fuse reading an array with updating it.
    """
    size, width, lanes = panel.shape

    def add_column(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, inverse_pivots, column = state
        columns = lax.dynamic_update_index_in_dim(columns, column, j, 0)
        inverse_pivots = lax.dynamic_update_index_in_dim(inverse_pivots, 1 / _at(column, j), j, 0)
        weights = _at(columns, j + 1, 1) * inverse_pivots
        earlier = sum(columns[k] * weights[k] for k in range(width - 1))
        return columns, inverse_pivots, _at(panel, j + 1, 1) - earlier

    empty = jnp.zeros((width, size, lanes), panel.dtype)
    columns, inverse_pivots, _ = lax.fori_loop(
        0, width, add_column, (empty, empty[:, 0], panel[:, 0])
    )
    lower = jnp.arange(size)[:, None] >= jnp.arange(width)[:, None, None]
    return jnp.where(lower, columns * jnp.sqrt(inverse_pivots)[:, None], 0)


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
