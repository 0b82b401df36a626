"""Linear inequalities: bounds on independent rows, and general polytopes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Matrix, Shape, Vector, eps, is_traced
from jaxcon.linalg.rank import concrete_rank, find_pivots, precision_of, row_norms
from jaxcon.sets.base import Rows, check_fits, check_via, typed
from jaxcon.sets.equality import LinearSet, completion, orthonormal_chart
from jaxcon.sets.polytope import Polytope, shrink_toward
from jaxcon.sets.ranges import Range, as_sides, is_ordered, within


class _Embedded(NamedTuple):
    """A polytope in the coordinates `z` of `x = origin + basis @ z`."""

    origin: Vector
    basis: Matrix
    polytope: Polytope

    def coordinates(self, x: Array) -> Array:
        return (x - self.origin) @ self.basis

    def point(self, z: Array) -> Array:
        return self.origin + z @ self.basis.T


def _each_vector(function: Any, vectors: Array) -> Array:
    for _ in vectors.shape[:-1]:
        function = jax.vmap(function)
    return function(vectors)


class LinearInequality(LinearSet):
    r"""The solutions of a system of linear inequalities: a polyhedron, bounded or not.

    .. math::

        \{\, x \in \mathbb{R}^n : l \le A x \le h \,\}

    The set acts on the last axis of `x`. If the rows of :math:`A` are independent, `u` has a
    coordinate for each row, followed by the variables :math:`x_F` that pivoting leaves free. The
    map solves

    .. math::

        (A x)_i = T_i(u_i), \qquad x_F = u_F,

    where :math:`T_i` is the map of :class:`~jaxcon.Interval` onto :math:`[l_i, h_i]`.

    If the rows are dependent, as they are when there are more than :math:`n`, then `via` is
    ignored and `u` is the gradient of the logarithmic barrier:

    .. math::

        u = \nabla \phi(x), \qquad
        \phi(x) = -\sum_i \log (A x - l)_i - \sum_i \log (h - A x)_i.

    The sums run over the finite sides, and an unbounded set adds :math:`\lVert x \rVert^2 / 2` to
    :math:`\phi`. `forward` solves this equation by Newton's method. As a domain, such a set must
    have an interior, so write two opposite rows as one row with equal sides.

    In both cases a row whose concrete sides are equal is an equation, and takes no coordinate. The
    barrier is then restricted to the subspace where those equations hold.

    The multiplier has the shape `(*x.shape[:-1], rows)`. Each entry is the derivative of the
    optimal value with respect to that row's active side.

    Args:
        A: A matrix of shape `(rows, n)`, or a vector for one row.
        lower: The sides :math:`l`: one value, or one for each row. None or `-inf` means no bound.
        upper: The sides :math:`h`, likewise with None or `inf`. They may equal the lower sides.
        via: `"sigmoid"` is a bijection onto the interior. `"cosine"` folds: it reaches the
            boundary, but is not a bijection.
        rank: The rank of a traced `A`, as for :class:`~jaxcon.LinearEquality`.

    Raises:
        ValueError: If a concrete lower side exceeds its upper side. A solve also raises it for a
            concrete domain that is empty or has no interior.

    Examples:
        The origin of the coordinates is the analytic center, which for a triangle is its centroid:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> A = [[1, 0], [0, 1], [1, 1]]
        >>> triangle = jc.LinearInequality(A, lower=[0, 0, None], upper=[None, None, 3])
        >>> print(triangle.forward(jnp.zeros(2)).round(2))
        [1. 1.]
        >>> print(triangle.contains(jnp.array([[3.0, 0.0], [2.0, 2.0]])))
        [ True False]
    """

    static = ("rank", "_equal", "_equal_rank")
    _embedded: _Embedded | None = None

    def __init__(
        self,
        A: Any,
        lower: Any = None,
        upper: Any = None,
        via: str = "sigmoid",
        rank: int | None = None,
    ) -> None:
        super().__init__(A, rank)
        self.lower, self.upper = as_sides("LinearInequality", lower, upper)
        self.via = check_via(self, via, ("sigmoid", "cosine"))
        rows = len(self.A)
        check_fits(self, "lower", self.lower, (rows,))
        check_fits(self, "upper", self.upper, (rows,))
        known = (
            self.lower is not None
            and self.upper is not None
            and not is_traced(self.lower, self.upper)
        )
        equal = np.flatnonzero(np.broadcast_to(known and self.lower == self.upper, rows))
        self._equal = tuple(equal.tolist())
        if is_traced(self.A):
            self._equal_rank = min(len(equal), self.rank)
        else:
            self._equal_rank = concrete_rank(self.A[equal], precision_of(self.A))

    @property
    def _is_polytope(self) -> bool:
        return self.rank < len(self.A)

    @property
    def is_bijective(self) -> bool:
        return self._is_polytope or self.via == "sigmoid"

    def _sides(self) -> tuple[Vector, Vector]:
        rows, dtype = len(self.A), self.A.dtype
        return (
            jnp.full(rows, -jnp.inf if self.lower is None else self.lower, dtype),
            jnp.full(rows, jnp.inf if self.upper is None else self.upper, dtype),
        )

    def _range(self) -> Range:
        return Range(*self._sides(), self.via)

    def _coordinates(self) -> np.ndarray:
        """Which of (row values, free variables) have a coordinate in `u`."""
        return np.setdiff1d(np.arange(self.A.shape[1]), np.array(self._equal, int))

    def _with_equal_rows(self, u: Array) -> Array:
        return (
            jnp.zeros((*u.shape[:-1], self.A.shape[1]), u.dtype).at[..., self._coordinates()].set(u)
        )

    def _embed(self) -> _Embedded:
        if self._embedded is not None:
            return self._embedded
        norms = row_norms(self.A)
        rows = self.A / norms[:, None]
        sides = self._range()
        lower, upper = sides.lower / norms, sides.upper / norms
        equal = np.array(self._equal, int)
        origin, basis = orthonormal_chart(
            rows[equal], lower[equal], find_pivots(rows[equal], self._equal_rank)
        )
        ignored = jnp.zeros((basis.shape[1],) * 2, rows.dtype)
        if self.lower is not None and self.upper is not None and not self._equal:
            # Traced sides may be equal at run time. The shape of `u` is static, so the map then
            # ignores the directions that those rows fix.
            pinned = jnp.where(sides.fixed[:, None], rows, 0)
            inverse = jnp.linalg.pinv(pinned)
            origin, ignored = inverse @ jnp.where(sides.fixed, lower, 0), inverse @ pinned
            basis = basis - ignored
        normals, values = rows @ basis, rows @ origin
        # Drop the rows that are constant on the subspace. `_is_empty` checks that they hold.
        varies = ~sides.fixed & (jnp.abs(normals).max(-1, initial=0) > 100 * eps(rows))
        polytope = Polytope.of(
            jnp.vstack([normals, -normals]),
            jnp.concatenate([values - lower, upper - values]),
            jnp.concatenate([varies & sides.has_lower, varies & sides.has_upper]),
            ignored,
        )
        return _Embedded(origin, basis, polytope)

    @typed
    def forward(self, u: Any) -> Array:
        if self._is_polytope:
            embedded = self._embed()
            return embedded.point(_each_vector(embedded.polytope.forward, u))
        pivots, u = self._find_pivots(), self._with_equal_rows(u)
        values = jnp.concatenate(
            [self._range().forward(u[..., : self.rank]), u[..., self.rank :]], -1
        )
        return jnp.where(pivots.rank_is_right, values @ completion(self.A, pivots).T, jnp.nan)

    @typed
    def inverse(self, x: Any) -> Array:
        if self._is_polytope:
            embedded = self._embed()
            return _each_vector(embedded.polytope.inverse, embedded.coordinates(x))
        ranges, free = self._range(), self._find_pivots().columns[self.rank :]
        values = x @ self.A.T
        values = jnp.where(within(values, *self._sides()), values, ranges.clip(values, 0))
        return jnp.concatenate([ranges.inverse(values), x[..., free]], -1)[..., self._coordinates()]

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        if self._is_polytope:
            polytope = self._embed().polytope
            return _each_vector(lambda v: polytope.log_det(polytope.forward(v)), u)
        linear = completion(self.A, self._find_pivots())[:, self._coordinates()]
        slopes = self._range().log_slope(self._with_equal_rows(u)[..., : self.rank])
        volume = jnp.log(jnp.abs(jnp.diagonal(jnp.linalg.qr(linear, mode="r")))).sum()
        return volume + slopes.sum(-1)

    @typed
    def contains(self, x: Any) -> Array:
        return within(x @ self.A.T, self.lower, self.upper, self._noise(x)).all(-1)

    def inequalities(self, x: Array) -> Rows:
        return x @ self.A.T, self.lower, self.upper

    def move_inside(self, x: Array, margin: Any) -> Array:
        if self._is_polytope:
            embedded = self._embed()
            polytope, z = embedded.polytope, embedded.coordinates(x)
            centre = polytope.centre
            return embedded.point(
                shrink_toward(centre, z, polytope.gaps(centre), polytope.gaps(z), margin)
            )
        return self._with_rows_inside(x, margin, row_norms(self.A), relative=True)

    def _start_inside(self, x: Array, margin: Any, lengths: Array) -> Array:
        if self._is_polytope:
            return self.move_inside(x, margin)
        return self._with_rows_inside(x, margin, lengths @ jnp.abs(self.A).T, relative=False)

    def _with_rows_inside(self, x: Array, margin: Any, unit: Array, relative: bool) -> Array:
        values = x @ self.A.T
        wanted = self._range().clip(values, margin, unit, relative)
        return x + (wanted - values) @ self._find_pivots().pseudo_inverse.T

    def _check(self, shape: Shape, as_domain: bool) -> None:
        super()._check(shape, as_domain)
        if as_domain and self._is_polytope and not is_traced(self):
            _require_interior(self.A, self.lower, self.upper)

    def _prepared(self) -> Self:
        return self._with(_embedded=self._embed()) if self._is_polytope else super()._prepared()

    def _centre_is_inside(self) -> Array:
        embedded = self._embed()
        return self.contains(embedded.point(embedded.polytope.centre))

    def _is_valid(self) -> Any:
        valid = super()._is_valid() & jnp.all(is_ordered(self.lower, self.upper))
        if self._embedded is None:
            return valid
        polytope = self._embedded.polytope
        return valid & ((polytope.gaps(polytope.centre) > 0).all() | self._is_empty())

    def _is_empty(self) -> Any:
        return self._is_polytope and ~self._centre_is_inside()


def _require_interior(A: np.ndarray, lower: Any, upper: Any) -> None:
    """Raise unless the polytope has an interior relative to its equality rows.

    A linear program maximizes the least slack of the other rows, which must be positive.
    """
    from scipy.optimize import linprog  # JAX depends on SciPy, but it is slow to import

    norms = row_norms(A.astype(float))
    rows = A / norms[:, None]
    low = (-np.inf if lower is None else lower) / norms
    high = (np.inf if upper is None else upper) / norms
    equal = low == high
    normals, limits = np.vstack([-rows, rows]), np.concatenate([-low, high])
    sides = np.isfinite(limits) & ~np.tile(equal, 2)
    unit = np.abs(limits[np.isfinite(limits)]).max(initial=0) or 1.0
    along = normals - normals @ np.linalg.pinv(rows[equal]) @ rows[equal]
    widest = linprog(
        np.append(np.zeros(A.shape[1]), -1),
        A_ub=np.column_stack([normals, np.abs(along).max(axis=1) > 1e-12])[sides],
        b_ub=limits[sides] / unit,
        A_eq=np.column_stack([rows, np.zeros(len(rows))])[equal],
        b_eq=low[equal] / unit,
        bounds=[(None, None)] * A.shape[1] + [(0, 1)],
    )
    if widest.status == 2:
        raise ValueError(
            f"LinearInequality is empty: no x meets lower={lower} <= A x <= upper={upper}. "
            "Loosen the rows that contradict each other."
        )
    if widest.status == 0 and widest.x[-1] <= 0:
        raise ValueError(
            f"LinearInequality with lower={lower} and upper={upper} has no interior. Write "
            "opposite rows as one row with equal sides, or pass the set in `constraints`."
        )
