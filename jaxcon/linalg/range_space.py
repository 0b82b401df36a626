"""Saddle-point systems with a positive definite Hessian, for any working set of the rows.

This is the range-space method. The Hessian is factored once, as `H = R Rᵀ`. In the coordinates
`v = Rᵀ x` the Hessian is the identity, and the rows' normals are scaled to unit length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Matrix, Vector, eps
from jaxcon.linalg.dense import DenseFactor, symmetric_product
from jaxcon.linalg.matrices import first_marked, masked
from jaxcon.linalg.saddle import Pair


class InverseRoot(NamedTuple):
    """Stands in for the factor of a Hessian whose inverse is known."""

    root: Matrix
    inverse_pivots: Vector

    @staticmethod
    def of(inverse: Matrix, kept: Mask | None) -> "InverseRoot":
        """Factor `inverse`, which must be zero outside the variables that are `kept`."""
        ones = jnp.ones_like(inverse[0])
        factor = DenseFactor.of(inverse, 0 * ones if kept is None else jnp.where(kept, 0, ones))
        lower = jnp.tril(factor.lower, -1) + jnp.diag(ones)
        return InverseRoot(masked(lower * lax.rsqrt(factor.inverse_pivots), kept), ones)

    def substitute(self, right: Array, transpose: bool = False) -> Array:
        return (self.root if transpose else self.root.T) @ right


class RangeSpace(NamedTuple):
    hessian: DenseFactor | InverseRoot
    roots: Vector  # the square roots of the Hessian's inverse pivots
    normals: Matrix  # a column for each row
    scales: Vector  # the reciprocal of each normal's length, or zero for a zero row

    @staticmethod
    def of(hessian: DenseFactor | InverseRoot, rows: Matrix) -> "RangeSpace":
        roots, half = jnp.sqrt(hessian.inverse_pivots), hessian.substitute(rows.T)
        squares = hessian.inverse_pivots @ half**2
        scales = jnp.where(squares > 0, lax.rsqrt(squares), 0)
        return RangeSpace(hessian, roots, roots[:, None] * half * scales, scales)

    def gram(self) -> Matrix:
        return symmetric_product(self.normals, self.normals)

    def inward(self, a: Vector) -> Vector:
        """`R⁻¹ a`: a gradient, taken into the coordinates where the Hessian is the identity."""
        return self.roots * self.hessian.substitute(a)

    def outward(self, v: Vector) -> Vector:
        """`R⁻ᵀ v`: a step, taken back to the original coordinates."""
        return self.hessian.substitute(self.roots * v, transpose=True)

    def holding(self, working: Mask, gram: Matrix | None) -> "Held":
        """Factor the Schur complement of the `working` rows, at most one per variable."""
        size, count = self.normals.shape
        numbers, used = first_marked(working, size)
        if gram is None:
            own = self.normals.at[:, numbers].get(mode="clip")
            gram = symmetric_product(own, own)
        elif count > size:
            gram = gram.at[numbers[:, None], numbers].get(mode="clip")
        diagonal = jnp.where(used, ROUNDINGS * eps(gram), 1).astype(gram.dtype)
        schur = DenseFactor.of(jnp.where(used[:, None] & used, gram, 0), diagonal)
        return Held(self, numbers, used, schur)


class Held(NamedTuple):
    space: RangeSpace
    numbers: Array  # the indices of the working rows, padded with arbitrary ones
    used: Mask
    schur: DenseFactor

    def _projected(self, v: Vector, values: Vector | float) -> Pair:
        """The point nearest to `v` where the working rows equal `values`, and its multipliers."""
        normals = self.space.normals
        short = (values - v @ normals).at[self.numbers].get(mode="clip")
        own = self.schur.solve(jnp.where(self.used, short, 0))
        y = jnp.zeros_like(self.space.scales).at[self.numbers].add(own, mode="clip")
        return v + normals @ y, y

    def along(self, v: Vector) -> Vector:
        """Project `v` onto the null space of the working rows, in the transformed coordinates."""
        return self._projected(v, 0.0)[0]

    def solve(self, a: Vector, b: Vector) -> Pair:
        """`H x - Jᵀ y = a`, and `J x = b` on the working rows."""
        v, y = self._projected(self.space.inward(a), self.space.scales * b)
        return self.space.outward(v), self.space.scales * y


class KeptFactors(NamedTuple):
    """The factors of a `Held`, packed into one matrix of the Hessian's size.

    The Jacobian is not stored, so `solve` takes functions that multiply by it.
    """

    triangles: Matrix  # the Hessian's factor below the diagonal, and the Schur complement's above
    inverse_pivots: Vector
    inverse_schur_pivots: Vector
    numbers: Array
    used: Mask
    scales: Vector
    is_usable: Flag

    @staticmethod
    def of(held: Held, is_usable: Flag) -> "KeptFactors":
        hessian, schur = held.space.hessian, held.schur
        assert isinstance(hessian, DenseFactor)
        size = len(hessian.lower)
        above = jnp.pad(schur.lower.T, (0, size - len(schur.lower)))
        triangles = jnp.where(jnp.tri(size, k=-1, dtype=bool), hessian.lower, above)
        pivots = hessian.inverse_pivots, schur.inverse_pivots
        return KeptFactors(
            triangles, *pivots, held.numbers, held.used, held.space.scales, is_usable
        )

    @staticmethod
    def blank(size: int, rows: int, dtype: Any) -> "KeptFactors":
        most = min(size, rows)
        shapes = (size, size), size, most, most, most, rows, ()
        dtypes = dtype, dtype, dtype, jnp.int32, bool, dtype, bool
        return KeptFactors(*map(jnp.zeros, shapes, dtypes))

    def solve(
        self, push: Callable[[Vector], Vector], pull: Callable[[Vector], Vector], *right: Vector
    ) -> Pair:
        """As `Held.solve`, given the products with `J` and with its transpose."""
        (a, b), most = right, self.numbers.size
        hessian = DenseFactor(self.triangles, self.inverse_pivots)
        schur = DenseFactor(self.triangles[:most, :most].T, self.inverse_schur_pivots)
        x = hessian.solve(a)
        short = (self.scales * (b - push(x))).at[self.numbers].get(mode="clip")
        own = schur.solve(jnp.where(self.used, short, 0))
        y = self.scales * jnp.zeros_like(b).at[self.numbers].add(own, mode="clip")
        return x + hessian.solve(pull(y)), y
