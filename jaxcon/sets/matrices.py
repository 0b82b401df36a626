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
    """Fill a lower triangle with `u` by rows: with the diagonal if `offset` is 0, without if -1."""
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
    """Symmetric matrices whose `LDLᵀ` pivots are positive.

    The pivots are concave inside the cone, and their logarithms sum to `log det x`. So a log
    barrier on them is the usual barrier of semidefinite programming.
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
        # Clip the correlation matrix's eigenvalues, so the margin is relative to each variance.
        variances = jnp.abs(diagonals(x))
        deviations = jnp.sqrt(jnp.where(variances > 0, variances, 1))
        scale = deviations[..., :, None] * deviations[..., None, :]
        values, vectors = jnp.linalg.eigh(x / scale)
        lift = jnp.maximum(jnp.maximum(margin, 4 * eps(x)) - values, 0)
        return x + scale * _symmetric((vectors * lift[..., None, :]) @ vectors.mT)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        check_square(self, shape)


class PositiveDefinite(_Semidefinite):
    r"""Symmetric positive definite matrices, such as covariances.

    .. math::

        \{\, X \in \mathbb{R}^{n \times n} : X = X^\top, \ X \succ 0 \,\}

    The set acts on the last two axes of `x`. Its :math:`n (n + 1) / 2` coordinates `u` fill a
    lower triangle :math:`U` row by row, which gives the Cholesky factor:

    .. math::

        X = L L^\top, \qquad L_{ij} = U_{ij} \quad (j < i), \qquad L_{ii} = \log(1 + e^{U_{ii}}).

    `contains` accepts semidefinite matrices too, and an answer on the boundary is singular to
    within the tolerance. Every entry is a variable, so the set suits small matrices. If the
    answer's rank may fall short by more than one, use :class:`~jaxcon.Semidefinite`: with this set
    the solve can end with `Status.STALLED` beside such an answer.

    The multiplier is a dict of arrays with the leading axes of `x`. `"equations"` has
    :math:`n (n - 1) / 2` entries, for :math:`X_{ij} - X_{ji} = 0` below the diagonal, row by row.
    `"inequalities"` has :math:`n`, for the pivots :math:`D_{ii} \ge 0` of the :math:`L D L^\top`
    factorization.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> matrices = jc.PositiveDefinite()
        >>> print(matrices.contains(jnp.array([[2.0, 1.0], [1.0, 2.0]])))  # eigenvalues 1 and 3
        True
        >>> print(matrices.contains(jnp.array([[1.0, 2.0], [2.0, 1.0]])))  # eigenvalues -1 and 3
        False
        >>> print(matrices.forward(jnp.zeros(6)).shape)
        (3, 3)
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
        # Each off-diagonal entry appears twice in `x`, which multiplies the volume by √2.
        constant = (size + size * (size - 1) / 4) * math.log(2)
        return constant + (powers * log_softplus(diagonal) + SOFTPLUS.log_slope(diagonal)).sum(-1)


class Correlation(_Semidefinite):
    r"""Correlation matrices: symmetric and positive definite, with a unit diagonal.

    .. math::

        \{\, X \in \mathbb{R}^{n \times n} : X = X^\top, \ X \succ 0, \ X_{ii} = 1 \,\}

    The set acts on the last two axes of `x`. Its :math:`n (n - 1) / 2` coordinates `u` fill, row
    by row, the strict lower triangle of a lower triangular matrix :math:`U` with a unit diagonal.
    Scaling each row to unit length gives the Cholesky factor:

    .. math::

        X = L L^\top, \qquad L_{ij} = \frac{U_{ij}}{\sqrt{\sum_k U_{ik}^2}}.

    The boundary and the multipliers are as for :class:`~jaxcon.PositiveDefinite`, except that
    `"equations"` ends with :math:`n` more entries, for :math:`X_{ii} = 1`.

    Examples:
        For two variables, the correlation is :math:`u / \sqrt{1 + u^2}`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> X = jc.Correlation().forward(jnp.array([0.75]))
        >>> print(f"{X[0, 1]:.3f}")
        0.600
        >>> print(jc.Correlation().contains(X), jc.Correlation().contains(2 * X))
        True False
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
