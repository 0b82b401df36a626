"""Linear least squares by QR, which unlike the normal equations keeps small singular values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Matrix, Scalar, Vector, eps
from jaxcon.linalg.dense import DenseFactor


class Triangular(NamedTuple):
    """`|A x + b|² = Σ pivots · (U x + target)² + constant`, with `U` unit upper triangular."""

    factor: DenseFactor  # of `AᵀA`, so its lower part is `Uᵀ`
    pivots: Vector  # zero for a dependent column
    target: Vector

    @staticmethod
    def of(columns: Matrix, b: Vector) -> "Triangular":
        """Factor by modified Gram-Schmidt on `[A b]`, which is backward stable (Björck, 1967).

        `columns` is `Aᵀ`.
        """
        size, numbers = len(columns), jnp.arange(len(columns) + 1, dtype=jnp.int32)
        floors = (ROUNDINGS * eps(b)) ** 2 * jnp.sum(columns**2, axis=1)

        def project_out(rest: Matrix, own: tuple[Array, Scalar]) -> tuple[Matrix, tuple]:
            k, floor = own
            column = lax.dynamic_index_in_dim(rest, k, keepdims=False, allow_negative_indices=False)
            pivot = column @ column
            counts = pivot > floor  # or else the column depends on those before it
            inverse = jnp.where(counts, 1 / jnp.where(counts, pivot, 1), 0)
            shares = jnp.where(numbers > k, (rest @ column) * inverse, 0)
            return rest - shares[:, None] * column, (shares, jnp.where(counts, pivot, 0), inverse)

        both = jnp.concatenate([columns, b[None]])
        _, (shares, pivots, inverses) = lax.scan(project_out, both, (numbers[:-1], floors))
        return Triangular(DenseFactor(shares[:, :size].T, inverses), pivots, shares[:, size])

    def solution(self) -> Vector:
        return -self.factor.substitute(self.target, transpose=True)

    def damped(self, damping: Scalar) -> "Triangular":
        """The factorization of `|A x + b|² + damping · |x|²`."""
        identity, roots = jnp.eye(self.pivots.size, dtype=damping.dtype), jnp.sqrt(self.pivots)
        columns = jnp.hstack([(self.factor.lower + identity) * roots, jnp.sqrt(damping) * identity])
        return Triangular.of(columns, jnp.concatenate([roots * self.target, jnp.zeros_like(roots)]))

    def decrease(self, x: Vector) -> Scalar:
        """How far `|A x + b|² / 2` lies below its value at zero."""
        image = x + x @ self.factor.lower
        return -(self.pivots * image) @ (self.target + image / 2)
