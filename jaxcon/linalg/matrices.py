"""A sparse matrix with the operators of a dense one, and functions that take either."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Mask, Vector
from jaxcon.staging.routines import routine


@dataclass(frozen=True, eq=False)
class Pattern:
    """The positions of a matrix's nonzeros, in row order.

    The pattern of a matrix that is to be factored includes the whole diagonal.
    """

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns).astype(np.int32)

    @property
    def lower(self) -> np.ndarray:
        """The entries on and below the diagonal."""
        return np.flatnonzero(self.rows >= self.columns).astype(np.int32)

    def lower_triangle(self) -> "Pattern":
        kept = self.lower
        return Pattern(self.shape, self.rows[kept], self.columns[kept])

    @cached_property
    def mirror(self) -> np.ndarray:
        """For a symmetric pattern, the index of each entry's transpose."""
        return np.lexsort((self.rows, self.columns)).astype(np.int32)

    def places_in(self, whole: "Pattern") -> np.ndarray:
        """The index of each of this pattern's entries in `whole`, which must contain them all."""
        keys = [p.rows.astype(np.int64) * p.shape[1] + p.columns for p in (whole, self)]
        return np.searchsorted(*keys).astype(np.int32)

    def ends(self, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each entry, its index in the result and in the operand of a matrix-vector product."""
        return (self.columns, self.rows) if transpose else (self.rows, self.columns)


def take(vector: Array, indices: Any) -> Array:
    """`vector[indices]`, for indices that are known to be in range."""
    if not indices.size:
        return jnp.zeros(indices.shape, vector.dtype)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, indices[..., None], numbers, (1,), mode="promise_in_bounds")


def first_marked(marks: Mask, most: int) -> tuple[Array, Mask]:
    """A fixed-size list of at most `most` indices that includes the first `most` marked ones.

    Also returns a mask of the slots that hold marked indices. The other slots are padding.
    """
    numbers = jnp.arange(marks.size, dtype=jnp.int32)
    if marks.size <= most:
        return numbers, marks
    places = jnp.where(marks, jnp.cumsum(marks, dtype=jnp.int32) - 1, most)
    return numbers[:most].at[places].set(numbers, mode="drop"), numbers[:most] < marks.sum()


def accumulate(
    values: Vector, indices: np.ndarray, size: int, scatter: Any = lax.scatter_add
) -> Vector:
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    zeros = jnp.zeros(size, values.dtype)
    return scatter(zeros, indices[:, None], values, numbers, mode="promise_in_bounds")


def _plain_product(
    values: Vector, vector: Vector, pattern: Pattern, transpose: bool
) -> list[Vector]:
    targets, sources = pattern.ends(transpose)
    return [accumulate(values * take(vector, sources), targets, pattern.shape[transpose])]


_product = routine(
    "sparse_product", _plain_product, lambda *_, pattern, transpose: [(pattern.shape[transpose],)]
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse:
    values: Vector
    pattern: Pattern = field(metadata={"static": True})

    def __matmul__(self, vector: Vector) -> Vector:
        return _product.bind(self.values, vector, pattern=self.pattern, transpose=False)[0]

    def __rmatmul__(self, weights: Vector) -> Vector:
        return _product.bind(self.values, weights, pattern=self.pattern, transpose=True)[0]

    @property
    def T(self) -> "Sparse":
        """The transpose. The pattern must be symmetric."""
        return replace(self, values=take(self.values, self.pattern.mirror))

    def __abs__(self) -> "Sparse":
        return replace(self, values=jnp.abs(self.values))

    def __pow__(self, power: int) -> "Sparse":
        return replace(self, values=self.values**power)

    def __sub__(self, other: "Sparse") -> "Sparse":
        return replace(self, values=self.values - other.values)


AnyMatrix: TypeAlias = Any  # an array or a `Sparse`


def diagonal_of(matrix: AnyMatrix) -> Vector:
    if isinstance(matrix, Sparse):
        return take(matrix.values, matrix.pattern.diagonal)
    if len(matrix) <= 1:
        return matrix.reshape(-1)
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def plus_diagonal(matrix: AnyMatrix, diagonal: Vector) -> AnyMatrix:
    if isinstance(matrix, Sparse):
        added = accumulate(diagonal, matrix.pattern.diagonal, matrix.values.size)
        return replace(matrix, values=matrix.values + added)
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal, matrix)


def masked(matrix: AnyMatrix, rows: Mask | None = None, columns: Mask | None = None) -> AnyMatrix:
    """`matrix`, with zeros outside the given rows and columns, even in place of NaN."""
    if rows is None and columns is None:
        return matrix
    if isinstance(matrix, Sparse):
        pairs = (rows, matrix.pattern.rows), (columns, matrix.pattern.columns)
        kept = [take(mask, indices) for mask, indices in pairs if mask is not None]
        return replace(matrix, values=jnp.where(kept[0] & kept[-1], matrix.values, 0))
    kept = [mask for mask in (None if rows is None else rows[:, None], columns) if mask is not None]
    return jnp.where(kept[0] & kept[-1], matrix, 0)


def only_if(flag: Any, matrix: AnyMatrix) -> AnyMatrix:
    """`matrix` if `flag` is true, and zeros otherwise."""
    return matrix if flag is True else jax.tree.map(lambda v: jnp.where(flag, v, 0), matrix)


def row_maxima(matrix: AnyMatrix, weights: Vector) -> Vector:
    """The largest entry in each row of `|matrix| diag(weights)`."""
    if isinstance(matrix, Sparse):
        terms = jnp.abs(matrix.values) * take(weights, matrix.pattern.columns)
        return accumulate(terms, matrix.pattern.rows, matrix.pattern.shape[0], lax.scatter_max)
    return jnp.max(jnp.abs(matrix * weights), axis=1)
