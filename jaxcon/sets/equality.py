"""Affine subspaces."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Matrix, Shape, as_parameter, is_traced
from jaxcon.linalg.rank import (
    Pivots,
    analyze_rows,
    concrete_rank,
    find_pivots,
    precision_of,
    row_norms,
)
from jaxcon.sets.base import Set, check_fits, check_via, rounding, typed


def completion(A: Matrix, pivots: Pivots) -> Matrix:
    """The matrix that takes (values of the pivot rows, free variables) to `x`."""
    rank, width = len(pivots.rows), A.shape[1]
    rows = A[pivots.rows]
    norms = jnp.concatenate([row_norms(rows), jnp.ones(width - rank, A.dtype)])
    square = jnp.vstack([rows, jnp.eye(width, dtype=A.dtype)[pivots.columns[rank:]]])
    return jnp.linalg.inv(square / norms[:, None]) / norms


def orthonormal_chart(A: Matrix, b: Array, pivots: Pivots) -> tuple[Array, Matrix]:
    """The minimum-norm solution of `A x = b`, and an orthonormal basis of the null space.

    The basis comes from QR, because the SVD is not differentiable at repeated singular values.
    """
    rank = len(pivots.rows)
    inverse = completion(A, pivots)
    basis = jnp.linalg.qr(inverse[:, rank:])[0] if rank < A.shape[1] else inverse[:, rank:]
    point = b[..., pivots.rows] @ inverse[:, :rank].T
    return point - point @ basis @ basis.T, basis


class LinearSet(Set):
    """The base class of the sets that are defined by the rows of a matrix `A`."""

    event_ndims = 1
    static: ClassVar[tuple[str, ...]] = ("rank",)
    _pivots: Pivots | None = None

    def __init__(self, A: Any, rank: int | None) -> None:
        name = type(self).__name__
        self.A = as_parameter(A, f"{name}'s A")
        self.A = self.A[None] if self.A.ndim == 1 else self.A
        if self.A.ndim != 2:
            raise ValueError(
                f"{name} got A of shape {self.A.shape}. Give a matrix with a row for each "
                "condition; use jax.vmap for many matrices."
            )
        full = min(self.A.shape)
        if rank is not None and not (isinstance(rank, int | np.integer) and 0 <= rank <= full):
            raise ValueError(f"{name} got rank={rank!r}. Give an integer from 0 to {full}.")
        if is_traced(self.A):
            self.rank = full if rank is None else int(rank)
            return
        if not np.isfinite(self.A).all():
            raise ValueError(f"{name} got A={self.A}. Give finite entries.")
        self.rank = concrete_rank(self.A, precision_of(self.A))
        if rank not in (None, self.rank):
            raise ValueError(f"{name} got rank={rank}, but A has rank {self.rank}. Leave rank out.")

    def _find_pivots(self) -> Pivots:
        return self._pivots or find_pivots(self.A, self.rank)

    def _prepared(self) -> Self:
        return self._with(_pivots=self._find_pivots())

    def _noise(self, x: Array) -> Array:
        """The rounding error of each row's value."""
        return rounding(x) * jnp.abs(self.A).sum(-1) * jnp.abs(x).max(-1, keepdims=True)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        if shape[-1:] != self.A.shape[1:]:
            raise ValueError(
                f"{type(self).__name__} got A of shape {self.A.shape}, but the variable has shape "
                f"{shape}. A needs a column for each entry of the variable's last axis."
            )

    def _is_valid(self) -> Any:
        # In `constraints` the set has no pivots: its map is unused, so the rank does not matter.
        return jnp.isfinite(self.A).all() if self._pivots is None else self._pivots.rank_is_right


class LinearEquality(LinearSet):
    r"""The solutions of a system of linear equations, whose rows may be redundant.

    .. math::

        \{\, x \in \mathbb{R}^n : A x = b \,\}

    The set acts on the last axis of `x`, and `u` has :math:`n - \operatorname{rank} A` entries.
    With `via="nullspace"` the map is

    .. math::

        x = A^+ b + N u,

    where :math:`A^+ b` is the solution of least norm, and the columns of :math:`N` are an
    orthonormal basis of the null space of :math:`A`. With `via="elimination"`, pivoting chooses
    basic variables :math:`x_B` and as many independent rows, and `u` is the other variables in
    order:

    .. math::

        x_F = u, \qquad x_B = A_B^{-1} (b - A_F u).

    The multiplier has the shape `(*x.shape[:-1], rows)`. It is the derivative of the optimal value
    with respect to `b`. Redundant rows share their multiplier among them.

    Args:
        A: A matrix of shape `(rows, n)`, or a vector for one row.
        b: One value, or one for each row. It may have the leading axes of `x` too.
        rank: The rank of a traced `A`, which is otherwise assumed to be full. If it is wrong, the
            map gives NaN and a solve on this domain ends with `Status.INVALID_INPUT`. The rank of
            a concrete `A` is computed.
        via: `"nullspace"` or `"elimination"`. Both are bijections.

    Raises:
        ValueError: If concrete equations are inconsistent, or `rank` is not that of a concrete
            `A`. :func:`~jaxcon.analyze_rows` tells which rows conflict.

    Examples:
        The origin of the coordinates is the point of :math:`x_0 + 2 x_1 = 5` nearest to zero:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> line = jc.LinearEquality([[1, 2]], 5)
        >>> print(line.forward(jnp.zeros(1)).round(2))
        [1. 2.]
        >>> print(line.contains(jnp.array([[5.0, 0.0], [0.0, 0.0]])))
        [ True False]
    """

    def __init__(self, A: Any, b: Any, rank: int | None = None, via: str = "nullspace") -> None:
        super().__init__(A, rank)
        self.b = as_parameter(b, "LinearEquality's b")
        self.via = check_via(self, via, ("nullspace", "elimination"))
        check_fits(self, "b", self.b, (*self.b.shape[:-1], len(self.A)))
        if is_traced(self.A, self.b) or self.rank == len(self.A):
            return
        for right in np.broadcast_to(self.b, (*self.b.shape[:-1], len(self.A))).reshape(
            -1, len(self.A)
        ):
            conflicting = analyze_rows(self.A, right).conflicting
            if conflicting:
                raise ValueError(
                    f"LinearEquality's A x = b is inconsistent: with b={right}, rows "
                    f"{list(conflicting)} conflict with the rows before them. Correct b or drop "
                    "those rows; jc.analyze_rows(A, b) sorts them all."
                )

    def _right(self) -> Array:
        return self.b + jnp.zeros(len(self.A), self.A.dtype)

    def _chart(self) -> tuple[Array, Matrix]:
        pivots = self._find_pivots()
        if self.via == "nullspace":
            point, basis = orthonormal_chart(self.A, self._right(), pivots)
        else:
            inverse = completion(self.A, pivots)
            point = self._right()[..., pivots.rows] @ inverse[:, : self.rank].T
            basis = inverse[:, self.rank :]
        return jnp.where(pivots.rank_is_right, point, jnp.nan), basis

    @typed
    def forward(self, u: Any) -> Array:
        point, basis = self._chart()
        return point + u @ basis.T

    @typed
    def inverse(self, x: Any) -> Array:
        if self.via == "elimination":
            return x[..., self._find_pivots().columns[self.rank :]]
        return x @ self._chart()[1]

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        basis = self._chart()[1]
        return jnp.broadcast_to(jnp.linalg.slogdet(basis.T @ basis)[1] / 2, u.shape[:-1])

    @typed
    def contains(self, x: Any) -> Array:
        return (jnp.abs(self.equations(x)) <= self._noise(x)).all(-1)

    def equations(self, x: Array) -> Array:
        return x @ self.A.T - self.b

    def move_inside(self, x: Array, margin: Any) -> Array:
        inverse = self._find_pivots().pseudo_inverse
        # Project twice: the second pass is iterative refinement, for an `x` far from the set.
        x = x - self.equations(x) @ inverse.T
        return x - self.equations(x) @ inverse.T

    def _check(self, shape: Shape, as_domain: bool) -> None:
        super()._check(shape, as_domain)
        check_fits(self, "b", self.b, (*shape[:-1], len(self.A)))

    def _is_valid(self) -> Any:
        return super()._is_valid() & jnp.isfinite(self.b).all()

    def _is_empty(self) -> Any:
        if self.rank == len(self.A):
            return False
        nearest = self.move_inside(
            jnp.zeros((*self.b.shape[:-1], self.A.shape[1]), self.A.dtype), 0
        )
        return ~self.contains(nearest).all()
