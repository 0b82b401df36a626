"""The factors of matrices: triangular, and orthonormal."""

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
    """Lower triangular matrices with a positive diagonal, on the last two axes.

    `u` is the lower triangle by rows, with softplus on its diagonal. The multiplier is that of
    each entry's bounds, which fix the upper triangle at zero.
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
        """The diagonal has no size of its own, so it takes its row's."""
        x = jnp.tril(x)
        sizes = jnp.abs(x).max(-1, keepdims=True)
        least = margin * jnp.where(sizes > 0, sizes, 1) + tiny(x)
        return jnp.where(_identity(x), jnp.maximum(x, least), x)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        check_square(self, shape)


class Orthogonal(Set):
    """Matrices with orthonormal columns, on the last two axes.

    No bijection covers them, so `u` is any matrix of that shape, whose columns are made orthonormal
    in turn. A square matrix keeps the sign of the start's determinant. The multiplier is that of
    the lower triangle of `xᵀx == I`, by rows.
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
        raise ValueError("Orthogonal's map has more coordinates than the set, and so no volume.")

    @typed
    def contains(self, x: Any) -> Array:
        return (jnp.abs(self.equations(x)) <= rounding(x)).all(-1)

    def equations(self, x: Array) -> Array:
        return (x.mT @ x - _identity(x).astype(x.dtype))[..., *np.tril_indices(x.shape[-1])]

    def move_inside(self, x: Array, margin: Any) -> Array:
        return self.forward(x)

    def _extent(self) -> Any:
        return 2.0

    def _check(self, shape: Shape, as_domain: bool) -> None:
        if len(shape) < 2 or shape[-2] < shape[-1]:
            raise ValueError(
                "Orthogonal holds matrices with no more columns than rows, but the variable has "
                f"shape {shape}. Start from a matrix such as jnp.eye(rows, columns)."
            )
