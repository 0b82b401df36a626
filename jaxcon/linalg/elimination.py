"""The order and the fill of a sparse `L D Lᵀ`, worked out once while tracing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from jaxcon.linalg.matrices import Pattern

# As in AMD, a row with more than this many times √n entries is dense, and is eliminated last.
_DENSE_ROW = 10


class TooMuchFill(Exception):
    """The factor would have more entries than were allowed."""


@dataclass(frozen=True, eq=False)
class Elimination:
    """The symbolic factorization of `[[H, Jᵀ], [J, 0]]` plus a diagonal.

    A factor is stored as the entries of `L` below the diagonal, column by column, followed by the
    pivots. Rows and columns are numbered in elimination order, except in `order` itself.
    """

    order: np.ndarray  # the unknown that is eliminated at each step
    column_starts: np.ndarray
    rows: np.ndarray
    hessian_entries: np.ndarray  # the indices of the entries of `H` in its lower triangle
    # The position in the factor of those entries, then of `J`'s, then the diagonal's.
    places: np.ndarray

    @property
    def size(self) -> int:
        return self.order.size

    def upper_start(self, entries: int) -> int:
        """The offset of `Uᵀ` in a factor with this many entries. Zero if symmetric, as `Uᵀ = L`."""
        return 0 if entries == self.rows.size + self.size else self.rows.size + self.size

    @cached_property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.column_starts))

    @property
    def products(self) -> int:
        """The multiplications in one factorization."""
        counts = np.diff(self.column_starts).astype(np.int64)
        return int((counts * (counts + 1) // 2).sum())


def _minimum_degree(graph: "scipy.sparse.csc_array") -> np.ndarray:
    degrees = np.diff(graph.indptr)
    is_dense = degrees > max(16, _DENSE_ROW * np.sqrt(len(degrees)))
    thin = np.flatnonzero(~is_dense)
    if not thin.size:
        return np.arange(len(degrees))
    # SuperLU gives its ordering only along with a factorization. With the entries off the diagonal
    # stored as zeros, the incomplete one drops them all and costs nothing.
    part = scipy.sparse.csc_array(graph[thin][:, thin], dtype=float)
    part.data[:] = 0
    part.setdiag(1)
    options = {"SymmetricMode": True}
    found = scipy.sparse.linalg.spilu(
        part, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )
    return np.concatenate([thin[np.argsort(found.perm_c)], np.flatnonzero(is_dense)])


def _fill(lower: "scipy.sparse.csc_array", most: float) -> list[np.ndarray]:
    """The row indices of each column of `L`. Raises `TooMuchFill` beyond `most` entries.

    A column has its own rows and those inherited from its children in the elimination tree.
    """
    inherited: list[list[np.ndarray]] = [[] for _ in range(lower.shape[0])]
    columns, total = [], 0
    for parts, start, stop in zip(inherited, lower.indptr, lower.indptr[1:], strict=False):
        own = lower.indices[start:stop]
        rows = np.unique(np.concatenate([own, *parts])) if parts else own
        if rows.size > 1:
            inherited[rows[0]].append(rows[1:])
        columns.append(rows)
        total += rows.size
        if total > most:
            raise TooMuchFill
    return columns


def _with_rows_late(order: np.ndarray, jacobian: Pattern) -> np.ndarray:
    steps = np.argsort(order).astype(float)
    np.maximum.at(steps, jacobian.shape[1] + jacobian.rows, steps[jacobian.columns] + 0.5)
    return np.argsort(steps, kind="stable")


def plan_elimination(
    hessian: Pattern, jacobian: Pattern, most_entries: float, rows_late: bool = False
) -> Elimination:
    """Choose a minimum-degree order and compute the pattern of the factor.

    With `rows_late`, each constraint row is eliminated after all of its variables.
    """
    variables, size = hessian.shape[0], sum(jacobian.shape)
    kept = hessian.lower
    first = np.concatenate([hessian.rows[kept], variables + jacobian.rows, np.arange(size)])
    second = np.concatenate([hessian.columns[kept], jacobian.columns, np.arange(size)])
    half = scipy.sparse.csc_array((np.ones(first.size, bool), (first, second)), (size, size))
    order = _minimum_degree(scipy.sparse.csc_array(half + half.T))
    order = _with_rows_late(order, jacobian) if rows_late else order

    steps = np.argsort(order)
    row, column = np.maximum(steps[first], steps[second]), np.minimum(steps[first], steps[second])
    below = row > column
    lower = scipy.sparse.csc_array((below[below], (row[below], column[below])), (size, size))
    lower.sort_indices()
    filled = _fill(lower, most_entries)
    counts = [rows.size for rows in filled]
    rows = np.concatenate(filled)
    keys = np.repeat(np.arange(size), counts) * size + rows
    places = np.where(below, np.searchsorted(keys, column * size + row), rows.size + row)
    parts = order, np.cumsum([0, *counts]), rows, kept, places
    return Elimination(*(part.astype(np.int32) for part in parts))
