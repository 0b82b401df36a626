"""Covariance and correlation matrices."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Shape, eps
from jaxcon.sets.ball import lifted_norm
from jaxcon.sets.base import Rows, Set, rounding, typed
from jaxcon.sets.ranges import SOFTPLUS, log_softplus, positive


def diagonals(x: Array) -> Array:
    return jnp.diagonal(x, axis1=-2, axis2=-1)


def _symmetric(x: Array) -> Array:
    return (x + x.mT) / 2


def lower_triangle(u: Array, offset: int) -> Array:
    """`u` laid out by rows on and below the diagonal that `offset` names."""
    side = (math.isqrt(8 * u.shape[-1] + 1) - 1) // 2
    if side * (side + 1) != 2 * u.shape[-1]:
        raise ValueError(
            f"u has {u.shape[-1]} entries, which do not fill a triangle; see inverse(x)."
        )
    size = side - offset
    return (
        jnp.zeros((*u.shape[:-1], size, size), u.dtype)
        .at[..., *np.tril_indices(size, offset)]
        .set(u)
    )


def check_square(region: Set, shape: Shape) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"{type(region).__name__} holds square matrices, but the variable has shape {shape}. "
            "Start from a matrix such as jnp.eye(n)."
        )


def _pivots(x: Array) -> Array:
    """The diagonal of `D` in `x = L D Lᵀ`."""
    size = x.shape[-1]

    def eliminate(rest: Array, pick: Array) -> tuple[Array, Array]:
        column = rest @ pick
        pivot = column @ pick
        divisor = jnp.where(pivot == 0, 1, pivot)[..., None, None]
        return rest - column[..., :, None] * column[..., None, :] / divisor, pivot

    return jnp.moveaxis(lax.scan(eliminate, x, jnp.eye(size, dtype=x.dtype))[1], 0, -1)


class _Semidefinite(Set):
    """Symmetric matrices with positive pivots.

    The pivots are concave inside the cone and their logarithms sum to `log det x`, so a barrier on
    them is the usual one for semidefinite programs.
    """

    event_ndims = 2
    _curved = _needs_interior = True

    @typed
    def contains(self, x: Any) -> Array:
        slack = rounding(x) * jnp.abs(x).max((-2, -1))
        described = jnp.abs(self.equations(x)).max(-1, initial=0) <= slack
        return described & (jnp.linalg.eigvalsh(x)[..., 0] >= -slack)

    def equations(self, x: Array) -> Array:
        return (x - x.mT)[..., *np.tril_indices(x.shape[-1], -1)]

    def inequalities(self, x: Array) -> Rows:
        return _pivots(_symmetric(x)), 0.0, None

    def move_inside(self, x: Array, margin: Any) -> Array:
        x = _symmetric(x)
        # Work on the correlations, so that one large variance does not swamp the others.
        variances = jnp.abs(diagonals(x))
        deviations = jnp.sqrt(jnp.where(variances > 0, variances, 1))
        scale = deviations[..., :, None] * deviations[..., None, :]
        values, vectors = jnp.linalg.eigh(x / scale)
        lift = jnp.maximum(jnp.maximum(margin, 4 * eps(x)) - values, 0)
        return x + scale * _symmetric((vectors * lift[..., None, :]) @ vectors.mT)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        check_square(self, shape)


class PositiveDefinite(_Semidefinite):
    """Symmetric positive definite matrices on the last two axes.

    `u` is the Cholesky factor's lower triangle by rows, with softplus on its diagonal. An answer
    on the boundary is singular to tolerance. The multiplier is a dict: `"equations"` for the
    symmetry of the entries below the diagonal, and `"inequalities"` for the `LDLᵀ` pivots.
    """

    @typed
    def forward(self, u: Any) -> Array:
        factor = lower_triangle(u, 0)
        factor = jnp.where(jnp.eye(factor.shape[-1], dtype=bool), SOFTPLUS.forward(factor), factor)
        return _symmetric(factor @ factor.mT)

    @typed
    def inverse(self, x: Any) -> Array:
        factor, size = jnp.linalg.cholesky(x), x.shape[-1]
        diagonal = SOFTPLUS.inverse(diagonals(factor))[..., None]
        return jnp.where(jnp.eye(size, dtype=bool), diagonal, factor)[..., *np.tril_indices(size)]

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        diagonal = diagonals(lower_triangle(u, 0))
        size = diagonal.shape[-1]
        powers = jnp.arange(size, 0, -1, dtype=u.dtype)
        # Each entry off the diagonal appears twice in x, which stretches it by √2.
        constant = (size + size * (size - 1) / 4) * math.log(2)
        return constant + (powers * log_softplus(diagonal) + SOFTPLUS.log_slope(diagonal)).sum(-1)


class Correlation(_Semidefinite):
    """Positive definite matrices with a unit diagonal, on the last two axes.

    `u` is the strict lower triangle by rows; with a one on the diagonal, each row is scaled to
    unit length to give the Cholesky factor. Multipliers are as for `PositiveDefinite`, with the
    diagonal's after the others in `"equations"`.
    """

    @typed
    def forward(self, u: Any) -> Array:
        below = lower_triangle(u, -1)
        identity = jnp.eye(below.shape[-1], dtype=u.dtype)
        factor = (below + identity) / lifted_norm(below)
        return jnp.where(identity == 1, 1, _symmetric(factor @ factor.mT))

    @typed
    def inverse(self, x: Any) -> Array:
        factor = jnp.linalg.cholesky(x)
        return (factor / diagonals(factor)[..., None])[..., *np.tril_indices(x.shape[-1], -1)]

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        below = lower_triangle(u, -1)
        lengths = jnp.log(lifted_norm(below)).sum((-2, -1))
        return u.shape[-1] * math.log(2) / 2 - (below.shape[-1] + 1) * lengths

    def equations(self, x: Array) -> Array:
        return jnp.concatenate([super().equations(x), diagonals(x) - 1], -1)

    def move_inside(self, x: Array, margin: Any) -> Array:
        on_diagonal = jnp.eye(x.shape[-1], dtype=bool)
        x = super().move_inside(jnp.where(on_diagonal, 1, x), margin)
        deviations = jnp.sqrt(positive(diagonals(x)))
        return jnp.where(on_diagonal, 1, x / (deviations[..., :, None] * deviations[..., None, :]))
