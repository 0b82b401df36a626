"""Saddle-point systems with a positive definite Hessian, for any working set of the rows.

The Hessian is factored once, and the rows are taken into its metric and given unit length.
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
        """Outside the variables that are `kept`, the inverse is zero."""
        ones = jnp.ones_like(inverse[0])
        factor = DenseFactor.of(inverse, 0 * ones if kept is None else jnp.where(kept, 0, ones))
        lower = jnp.tril(factor.lower, -1) + jnp.diag(ones)
        return InverseRoot(masked(lower * lax.rsqrt(factor.inverse_pivots), kept), ones)

    def substitute(self, right: Array, transpose: bool = False) -> Array:
        return (self.root if transpose else self.root.T) @ right


class RangeSpace(NamedTuple):
    hessian: DenseFactor | InverseRoot
    roots: Vector  # of its inverse pivots
    normals: Matrix  # a column for each row
    scales: Vector  # one over each row's length, or zero if it has none

    @staticmethod
    def of(hessian: DenseFactor | InverseRoot, rows: Matrix) -> "RangeSpace":
        roots, half = jnp.sqrt(hessian.inverse_pivots), hessian.substitute(rows.T)
        squares = hessian.inverse_pivots @ half**2
        scales = jnp.where(squares > 0, lax.rsqrt(squares), 0)
        return RangeSpace(hessian, roots, roots[:, None] * half * scales, scales)

    def gram(self) -> Matrix:
        return symmetric_product(self.normals, self.normals)

    def inward(self, a: Vector) -> Vector:
        """A slope, in the Hessian's metric."""
        return self.roots * self.hessian.substitute(a)

    def outward(self, v: Vector) -> Vector:
        """A step, from that metric."""
        return self.hessian.substitute(self.roots * v, transpose=True)

    def holding(self, working: Mask, gram: Matrix | None) -> "Held":
        """No more rows may be working than there are variables."""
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
    numbers: Array  # of the working rows, and then of any
    used: Mask
    schur: DenseFactor

    def _projected(self, v: Vector, values: Vector | float) -> Pair:
        """The nearest point at which the working rows have these values, and the multipliers."""
        normals = self.space.normals
        short = (values - v @ normals).at[self.numbers].get(mode="clip")
        own = self.schur.solve(jnp.where(self.used, short, 0))
        y = jnp.zeros_like(self.space.scales).at[self.numbers].add(own, mode="clip")
        return v + normals @ y, y

    def along(self, v: Vector) -> Vector:
        """The part of a step in the Hessian's metric that moves no working row."""
        return self._projected(v, 0.0)[0]

    def solve(self, a: Vector, b: Vector) -> Pair:
        """`H x - Jᵀ y = a`, and `J x = b` on the working rows."""
        v, y = self._projected(self.space.inward(a), self.space.scales * b)
        return self.space.outward(v), self.space.scales * y


class KeptFactors(NamedTuple):
    """A `Held` in the room of one Hessian. Its rows are left out, and known by their products."""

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
