"""Saddle-point systems by two Cholesky factorizations, with inertia correction.

    K x - Jᵀ y = a
    J x + E y  = b        (E diagonal and nonnegative)

Adding `ρ JᵀJ` to `K` leaves the solution as it is, and for large `ρ` makes the sum positive
definite exactly when `K` is so on the null space of `J`. So Cholesky both solves the system and
tests its inertia, with no pivoting, which is what lets it run in lockstep over a batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Matrix, Scalar, Vector, all_finite, eps, tiny

_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY, _LARGEST_SHIFT = 1e-4, 8.0, 0.25, 1e8


def diagonal_of(matrix: Matrix) -> Vector:
    """`jnp.diagonal` without a gather, which is slow in a batch."""
    if len(matrix) <= 1:
        return matrix.reshape(-1)
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def plus_diagonal(matrix: Matrix, diagonal: Vector) -> Matrix:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal, matrix)


def restricted(matrix: Matrix, free: Array, filler: Vector) -> Matrix:
    """`matrix` on the `free` coordinates, with `filler` on the diagonal of the others."""
    return plus_diagonal(jnp.where(free & free[:, None], matrix, 0), jnp.where(free, 0, filler))


def _cholesky(matrix: Matrix) -> Matrix:
    if len(matrix) <= 1:
        return jnp.sqrt(matrix)
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _substitute(factor: Matrix, right: Array, transpose: bool = False) -> Array:
    if len(factor) == 1:
        return right / factor[0, 0]
    return lax.linalg.triangular_solve(
        factor, right, left_side=True, lower=True, transpose_a=transpose
    )


def solve_semidefinite(matrix: Matrix, right: Vector) -> Vector:
    """Solve a Gram system whose rows may be dependent."""
    factor = _gram_factor(matrix)
    return _substitute(factor, _substitute(factor, right), True)


def _gram_factor(matrix: Matrix) -> Matrix:
    # Lifting the diagonal by a little more than its rounding error absorbs dependent rows.
    lift = (eps(matrix) ** 0.8 + 2 * len(matrix) * eps(matrix)) * diagonal_of(matrix)
    return _cholesky(plus_diagonal(matrix, lift + tiny(matrix) ** 0.5))


class Saddle(NamedTuple):
    """A factored system."""

    matrix: Matrix  # K + ρ JᵀJ, before the shift
    shift: Scalar  # the multiple of the metric that made it positive definite
    factor: Matrix
    jacobian: Matrix
    penalty: Vector  # ρ
    gain: Vector  # y over the unknown that the Schur complement is solved for
    coupling: Matrix  # factor⁻¹ Jᵀ
    schur: Matrix

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        if not b.size:
            return _substitute(self.factor, _substitute(self.factor, a), True), b
        half = _substitute(self.factor, a + (self.penalty * b) @ self.jacobian)
        y = _substitute(self.schur, _substitute(self.schur, b - half @ self.coupling), True)
        return _substitute(self.factor, half + self.coupling @ y, True), self.gain * y


class _Attempt(NamedTuple):
    shift: Scalar
    factor: Matrix
    again: Flag
    next_shift: Scalar


def factor_saddle(
    matrix: Matrix,
    metric: Vector,
    least_shift: Scalar | float,
    last_shift: Scalar | float = 0.0,
    rows: tuple[Matrix, Vector, Vector] | None = None,
) -> Saddle:
    """Factor with `K = matrix + shift · diag(metric)`, for about the least shift that works.

    Args:
        matrix: Symmetric.
        metric: Positive, and of the size of the matrix's rows.
        least_shift: The first shift tried.
        last_shift: What a similar matrix needed; the search resumes below it.
        rows: `J`, `E` and the `ρ` to use where `E` is zero.
    """
    nothing = jnp.zeros(0, matrix.dtype)
    jacobian, compliance, stiffness = rows or (
        jnp.zeros((0, len(matrix)), matrix.dtype),
        nothing,
        nothing,
    )
    gain = 1 + stiffness * compliance
    penalty = stiffness / gain
    if len(jacobian):
        matrix = matrix + jacobian.T @ (penalty[:, None] * jacobian)
    resumed = jnp.where(last_shift > 0, _SHIFT_DECAY * last_shift, _FIRST_SHIFT)

    def attempt(state: _Attempt) -> _Attempt:
        shift = state.next_shift
        factor = _cholesky(plus_diagonal(matrix, shift * metric))
        failed = ~jnp.all(diagonal_of(factor) > 0) & (shift < _LARGEST_SHIFT) & finite
        next_shift = jnp.maximum(_SHIFT_GROWTH * shift, resumed.astype(matrix.dtype))
        return _Attempt(shift, factor, failed, next_shift)

    finite, least = all_finite(diagonal_of(matrix), metric), jnp.asarray(least_shift, matrix.dtype)
    untried = _Attempt(least, matrix, jnp.asarray(True), least)
    shift, factor, _, _ = lax.while_loop(lambda state: state.again, attempt, untried)
    if not len(jacobian):
        return Saddle(matrix, shift, factor, jacobian, penalty, gain, jacobian.T, jacobian[:, :0])
    coupling = _substitute(factor, jacobian.T)
    schur = _gram_factor(plus_diagonal(coupling.T @ coupling, compliance * gain))
    return Saddle(matrix, shift, factor, jacobian, penalty, gain, coupling, schur)


def negative_curvature(matrix: Matrix, metric: Vector, lengths: Vector) -> tuple[Vector, Scalar]:
    """A direction no longer than `lengths`, and `matrix`'s curvature along it if clearly negative.

    Otherwise the curvature returned is zero.
    """
    diagonal = jnp.abs(diagonal_of(matrix))
    scale = lax.rsqrt(diagonal + metric)
    scaled = jnp.nan_to_num(matrix * scale * scale[:, None], posinf=0, neginf=0)
    values, vectors = jnp.linalg.eigh(scaled)
    direction = scale * vectors[:, 0]
    size = jnp.max(jnp.abs(direction) / lengths)
    noise = eps(matrix) ** 0.45 * (metric @ direction**2) + 8 * eps(matrix) * len(matrix) ** 0.5
    return direction / size, jnp.where(values[0] < -noise, values[0] / size**2, 0)
