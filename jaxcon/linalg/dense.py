"""`L D Lᵀ` of a dense matrix that should be positive definite, with no pivoting."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, Matrix, Vector
from jaxcon.linalg.matrices import diagonal_of, plus_diagonal
from jaxcon.staging.routines import routine

# Up to this size the plain JAX version is unrolled, so an accelerator can fuse it over a batch.
_WRITTEN_OUT = 8


def _plain_factor(matrix: Matrix, diagonal: Vector, by_lapack: bool) -> tuple[Matrix, Vector]:
    matrix = plus_diagonal(matrix, diagonal)
    if by_lapack:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        inverse = 1 / diagonal_of(root)
        return root * inverse, inverse**2
    columns, inverses = [], []
    for k in range(len(matrix)):
        inverses.append(1 / matrix[k, k])
        columns.append(jnp.where(np.arange(len(matrix)) > k, matrix[:, k] * inverses[-1], 0))
        matrix = matrix - columns[-1][:, None] * matrix[:, k]
    return jnp.stack(columns, 1), jnp.stack(inverses)


def _plain_substitute(lower: Matrix, right: Array, transpose: bool, by_lapack: bool) -> list[Array]:
    if by_lapack:
        flags = {"left_side": True, "lower": True, "unit_diagonal": True}
        return [lax.linalg.triangular_solve(lower, right, transpose_a=transpose, **flags)]
    numbers = np.arange(len(lower))[:, None]
    for k in reversed(range(1, len(lower))) if transpose else range(len(lower) - 1):
        column, later = (lower[k], numbers < k) if transpose else (lower[:, k], numbers > k)
        right = jnp.where(later, right - column[:, None] * right[k], right)
    return [right]


_factor = routine(
    "dense_ldl", _plain_factor, lambda matrix, diagonal, **_: (matrix.shape, diagonal.shape)
)
_substitute = routine("unit_substitute", _plain_substitute, lambda _, right, **__: (right.shape,))


def _plain_symmetric(first: Matrix, left: Matrix, right: Matrix) -> list[Matrix]:
    whole = first + left.T @ right
    return [jnp.where(jnp.tri(len(whole), dtype=bool), whole, whole.T)]


_symmetric = routine("symmetric_product", _plain_symmetric, lambda first, *_: (first.shape,))


def symmetric_product(left: Matrix, right: Matrix, first: Matrix | None = None) -> Matrix:
    """`first + leftᵀ right`, which must be symmetric. A kernel computes only half of it."""
    first = jnp.zeros(left.shape[1:] * 2, left.dtype) if first is None else first
    return _symmetric.bind(first, left, right)[0]


class DenseFactor(NamedTuple):
    lower: Matrix  # only the part below its diagonal means anything
    inverse_pivots: Vector

    @staticmethod
    def of(matrix: Matrix, diagonal: Vector) -> "DenseFactor":
        """Factor `matrix + diag(diagonal)`, reading only the lower triangle."""
        return DenseFactor(*_factor.bind(matrix, diagonal, by_lapack=len(matrix) > _WRITTEN_OUT))

    def is_positive(self) -> Flag:
        return jnp.all((self.inverse_pivots > 0) & (self.inverse_pivots < jnp.inf))

    def substitute(self, right: Array, transpose: bool = False) -> Array:
        """`L⁻¹ right` or `L⁻ᵀ right`."""
        columns, large = right.reshape(len(right), -1), len(right) > _WRITTEN_OUT
        (found,) = _substitute.bind(self.lower, columns, transpose=transpose, by_lapack=large)
        return found.reshape(right.shape)

    def solve(self, right: Vector) -> Vector:
        return self.substitute(self.inverse_pivots * self.substitute(right), transpose=True)
