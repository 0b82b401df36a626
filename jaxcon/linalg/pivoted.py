"""`L U` of any square dense matrix, with partial pivoting."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Matrix, Vector
from jaxcon.linalg.matrices import diagonal_of


class PivotedFactor(NamedTuple):
    both: Matrix
    order: Array  # of the rows
    signed_pivots: Vector  # their product is the determinant

    @staticmethod
    def of(matrix: Matrix) -> "PivotedFactor":
        both, swaps, order = lax.linalg.lu(matrix)
        stayed = swaps == jnp.arange(len(matrix), dtype=swaps.dtype)
        return PivotedFactor(both, order, jnp.where(stayed, diagonal_of(both), -diagonal_of(both)))

    def solve(self, right: Vector) -> Vector:
        half = lax.linalg.triangular_solve(
            self.both, right[self.order, None], left_side=True, lower=True, unit_diagonal=True
        )
        return lax.linalg.triangular_solve(self.both, half, left_side=True)[:, 0]
