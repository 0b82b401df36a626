"""Rank, dependent rows and pivots of a system of linear equations."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Matrix, as_parameter, eps, is_traced

# A singular value is only rounding error below this many roundings of the Frobenius norm.
_ZERO_SINGULAR_VALUE = 10


@dataclass(frozen=True)
class RowReport:
    """The rows of a linear system, classified by :func:`~jaxcon.analyze_rows`.

    Each row's index is in exactly one of the tuples. The system has a solution if and only if
    `conflicting` is empty.

    Attributes:
        kept: The rows that are linearly independent of the rows before them.
        redundant: The rows that are linear combinations of the kept rows, right-hand side
            included. Dropping them changes no solution.
        conflicting: The rows whose coefficients are such a combination, but whose right-hand side
            differs from it.

    Examples:
        >>> import jaxcon as jc
        >>> report = jc.analyze_rows([[1, 0], [0, 1], [1, 1]], [1, 2, 3])
        >>> report
        RowReport(kept=(0, 1), redundant=(2,), conflicting=())
        >>> report.rank
        2
    """

    kept: tuple[int, ...]
    redundant: tuple[int, ...]
    conflicting: tuple[int, ...]

    @property
    def rank(self) -> int:
        """The numerical rank of the matrix, which is the number of kept rows."""
        return len(self.kept)


def precision_of(*arrays: Any) -> float:
    """The largest machine epsilon among the dtypes that JAX gives these arrays."""
    return max(eps(np.zeros((), jnp.result_type(array))) for array in arrays)


def row_norms(matrix: Any) -> Any:
    """Each row's 2-norm, or one for a zero row. It avoids overflow, and NaN gradients at zero."""
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    peak = xp.max(xp.abs(matrix), axis=-1, initial=0)
    unit = xp.where(peak > 0, peak, 1)
    return unit * xp.sqrt(xp.where(peak > 0, xp.sum((matrix / unit[..., None]) ** 2, axis=-1), 1))


def concrete_rank(matrix: np.ndarray, precision: float) -> int:
    """The rank from the SVD, with rows scaled first so that their units do not matter."""
    if not matrix.size:
        return 0
    scaled = matrix.astype(float) / row_norms(matrix)[:, None]
    singular = np.linalg.svd(scaled, compute_uv=False)
    return int(np.sum(singular > _ZERO_SINGULAR_VALUE * precision * np.linalg.norm(scaled)))


def analyze_rows(A: Any, b: Any = 0.0) -> RowReport:
    r"""Find the independent, redundant and conflicting rows of a linear system.

    The rows of :math:`A x = b` are taken in order, and each is kept if it raises the rank of those
    kept before it. Any other row is a combination :math:`a_i = \sum_k w_k a_k` of the kept rows.
    It is redundant if

    .. math::

        b_i = \sum_k w_k b_k

    up to rounding error, and conflicting otherwise. Ranks come from the SVD after each row is
    scaled to unit length, so the rows' units do not matter. The tolerances follow the precision
    that JAX gives `A` and `b`, which is float32 unless x64 is enabled.

    Args:
        A: A concrete matrix of shape `(rows, n)`, or a vector for one row.
        b: The concrete right-hand side: one value, or one for each row.

    Returns:
        A :class:`~jaxcon.RowReport` with the indices of the three kinds of row.

    Raises:
        TypeError: If `A` or `b` is traced, as under `jit` or `vmap`.

    Examples:
        Given :math:`x + y = 1`, the row :math:`2x + 2y = 2` adds nothing, and :math:`3x + 3y = 4`
        cannot hold:

        >>> import jaxcon as jc
        >>> jc.analyze_rows([[1, 1], [2, 2], [3, 3]], [1, 2, 4])
        RowReport(kept=(0,), redundant=(1,), conflicting=(2,))
    """
    if is_traced(A, b):
        raise TypeError("analyze_rows needs concrete A and b; call it outside jit and vmap.")
    matrix, right = np.atleast_2d(as_parameter(A, "A")), as_parameter(b, "b")
    precision = precision_of(matrix, right)
    if concrete_rank(matrix, precision) == len(matrix):
        return RowReport(tuple(range(len(matrix))), (), ())
    kept: list[int] = []
    for row in range(len(matrix)):
        if concrete_rank(matrix[[*kept, row]], precision) > len(kept):
            kept.append(row)
    norms = row_norms(matrix.astype(float))
    scaled, right = matrix / norms[:, None], np.broadcast_to(right, norms.shape) / norms
    point = np.linalg.lstsq(scaled[kept], right[kept])[0]
    weights = np.linalg.lstsq(scaled[kept].T, scaled.T)[0].T
    size = np.abs(right) + np.abs(weights).sum(axis=1) * np.linalg.norm(point)
    agrees = np.abs(weights @ right[kept] - right) <= 10 * ROUNDINGS * precision * size
    dropped = [row for row in range(len(matrix)) if row not in kept]
    return RowReport(
        tuple(kept),
        tuple(row for row in dropped if agrees[row]),
        tuple(row for row in dropped if not agrees[row]),
    )


class Pivots(NamedTuple):
    """A well-conditioned square block of a matrix whose rank is stated in advance."""

    rows: Array  # the block's rows
    columns: Array  # the block's columns, then the others in order
    pseudo_inverse: Matrix
    rank_is_right: Flag


def find_pivots(matrix: Matrix, rank: int) -> Pivots:
    """Choose `rank` independent rows and columns, by pivoted LU of the singular vectors.

    The matrix may be traced. No derivative flows through the result.
    """
    matrix = lax.stop_gradient(matrix)
    finite = jnp.isfinite(matrix).all()
    width = matrix.shape[1]
    if rank == 0:
        return Pivots(
            jnp.arange(0), jnp.arange(width), jnp.zeros_like(matrix.T), (matrix == 0).all()
        )
    matrix = jnp.where(finite, matrix, 0)
    norms = row_norms(matrix)
    scaled = matrix / norms[:, None]
    left, singular, right = jnp.linalg.svd(scaled, full_matrices=False)
    found = jnp.sum(singular > _ZERO_SINGULAR_VALUE * eps(matrix) * jnp.linalg.norm(scaled))
    left, singular, right = left[:, :rank], singular[:rank], right[:rank].T
    rows, order = lax.linalg.lu(left)[2], lax.linalg.lu(right)[2]
    columns = jnp.concatenate([order[:rank], jnp.sort(order[rank:])])
    inverse = (right / jnp.where(singular > 0, singular, 1)) @ left.T / norms
    return Pivots(jnp.sort(rows[:rank]), columns, inverse, finite & (found == rank))
