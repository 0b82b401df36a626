"""Matrix factors: lower triangular matrices, and matrices with orthonormal columns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Shape, tiny
from jaxcon.sets.base import Bounds, Set, rounding, typed
from jaxcon.sets.matrices import check_square, diagonals, lower_triangle
from jaxcon.sets.ranges import SOFTPLUS


def _identity(x: Array) -> np.ndarray:
    return np.eye(x.shape[-1], dtype=bool)


class Cholesky(Set):
    r"""Lower triangular matrices with a positive diagonal.

    .. math::

        \{\, L \in \mathbb{R}^{n \times n} : L_{ij} = 0 \text{ for } j > i, \ L_{ii} > 0 \,\}

    The set acts on the last two axes of `x`. Its :math:`n (n + 1) / 2` coordinates `u` fill a
    lower triangle :math:`U` row by row, and the map is

    .. math::

        L_{ij} = U_{ij} \quad (j < i), \qquad L_{ii} = \log(1 + e^{U_{ii}}).

    `contains` and the solvers use the closure of the set, where a diagonal entry may be zero.

    The multiplier has the shape of `x`. It belongs to each entry's bounds, which keep the diagonal
    nonnegative and fix the upper triangle at zero.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> factors = jc.Cholesky()
        >>> L = factors.forward(jnp.array([0.0, 3.0, 0.0]))
        >>> print(f"{L[0, 0]:.3f} {L[1, 0]:.3f}")  # log 2 on the diagonal
        0.693 3.000
        >>> print(factors.contains(L), factors.contains(L.T))
        True False
    """

    event_ndims = 2

    @typed
    def forward(self, u: Any) -> Array:
        factor = lower_triangle(u, 0)
        return jnp.where(_identity(factor), SOFTPLUS.forward(factor), factor)

    @typed
    def inverse(self, x: Any) -> Array:
        unbounded = jnp.where(_identity(x), SOFTPLUS.inverse(diagonals(x))[..., None], x)
        return unbounded[..., *np.tril_indices(x.shape[-1])]

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        return SOFTPLUS.log_slope(diagonals(lower_triangle(u, 0))).sum(-1)

    @typed
    def contains(self, x: Any) -> Array:
        lower, upper = self.bounds(x)
        return ((x >= lower) & (x <= upper)).all((-2, -1))

    def bounds(self, x: Array) -> Bounds:
        below = np.tri(x.shape[-1], k=-1, dtype=bool)
        return np.where(below, -np.inf, 0), np.where(below.T, 0, np.inf)

    def move_inside(self, x: Array, margin: Any) -> Array:
        """Zero the upper triangle, and raise each diagonal entry to a positive floor.

        Args:
            x: Square matrices.
            margin: The floor, as a fraction of the largest magnitude in the entry's row.

        Returns:
            Matrices of the set, with the shape of `x`.
        """
        x = jnp.tril(x)
        sizes = jnp.abs(x).max(-1, keepdims=True)
        least = margin * jnp.where(sizes > 0, sizes, 1) + tiny(x)
        return jnp.where(_identity(x), jnp.maximum(x, least), x)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        check_square(self, shape)


class Orthogonal(Set):
    r"""Matrices with orthonormal columns (the Stiefel manifold).

    .. math::

        \{\, X \in \mathbb{R}^{n \times k} : X^\top X = I \,\}, \qquad k \le n

    The set acts on the last two axes of `x`. No bijection covers it, so `u` is any matrix of the
    same shape, and the map orthonormalizes its columns in order, as Gram-Schmidt does:

    .. math::

        X = Q, \quad \text{where } u = Q R \text{ and } R_{ii} \ge 0.

    `inverse` is the identity, and the map has no log-determinant. In a solve, a square matrix
    keeps the sign of the start's determinant, with `starts=` too. So a start at the identity gives
    a rotation.

    The multiplier has the shape `(*x.shape[:-2], k * (k + 1) // 2)`. It belongs to the lower
    triangle of :math:`X^\top X - I = 0`, row by row.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> matrix = jnp.array([[3.0, 1.0], [4.0, 2.0]])
        >>> Q = jc.Orthogonal().forward(matrix)
        >>> print((5 * Q).round(2))
        [[ 3. -4.]
         [ 4.  3.]]
        >>> print(jc.Orthogonal().contains(Q), jc.Orthogonal().contains(matrix))
        True False
    """

    event_ndims = 2

    @property
    def is_bijective(self) -> bool:
        return False

    @typed
    def forward(self, u: Any) -> Array:
        basis, upper = jnp.linalg.qr(u)
        return jnp.where(diagonals(upper)[..., None, :] < 0, -basis, basis)

    @typed
    def inverse(self, x: Any) -> Array:
        return x

    def forward_log_det_jacobian(self, u: Any) -> Array:
        """Raise `ValueError`, since the map has more coordinates than the set has dimensions."""
        raise ValueError("Orthogonal's map has more coordinates than the set, and so no volume.")

    @typed
    def contains(self, x: Any) -> Array:
        return (jnp.abs(self.equations(x)) <= rounding(x)).all(-1)

    def equations(self, x: Array) -> Array:
        return (x.mT @ x - _identity(x).astype(x.dtype))[..., *np.tril_indices(x.shape[-1])]

    def move_inside(self, x: Array, margin: Any) -> Array:
        return self.forward(x)

    def _connected_to(self, x: Array, start: Array) -> Array:
        if x.shape[-1] != x.shape[-2]:
            return x
        sign = jnp.sign(jnp.linalg.det(x @ self.forward(start)))
        return x.at[..., -1].multiply(sign[..., None])

    def _extent(self) -> Any:
        return 2.0

    def _check(self, shape: Shape, as_domain: bool) -> None:
        if len(shape) < 2 or shape[-2] < shape[-1]:
            raise ValueError(
                "Orthogonal holds matrices with no more columns than rows, but the variable has "
                f"shape {shape}. Start from a matrix such as jnp.eye(rows, columns)."
            )
