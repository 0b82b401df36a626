"""Sparse Hessians and Jacobians from a few directional derivatives (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and are differentiated together. A few dense rows would
keep all columns apart. So those of the Hessian are read from their columns, by symmetry, and those
of the Jacobian are found by reverse mode.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxcon.arrays import Vector
from jaxcon.linalg.matrices import Pattern, Sparse, take
from jaxcon.staging.writing_out import written_out

# Up to this many directions are taken side by side, and more in turn, to bound the memory.
_SIDE_BY_SIDE = 24
# A stage with more variables is too long to write out.
_MOST_WRITTEN_OUT = 48


def _dense_rows(pattern: Pattern) -> np.ndarray:
    """The longest rows, as many as makes their number plus the longest other row least."""
    counts = np.bincount(pattern.rows, minlength=pattern.shape[0])
    longest = np.argsort(-counts, kind="stable")
    costs = np.append(counts[longest], 0) + 2 * np.arange(counts.size + 1)
    return np.isin(np.arange(counts.size), longest[: np.argmin(costs)])


def _greedy_colours(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    by_column = scipy.sparse.csc_array(
        (np.ones(rows.size, bool), (rows, columns)), (rows.max(initial=0) + 1, size)
    )
    starts, members = by_column.indptr.tolist(), by_column.indices.tolist()
    used, colours = [0] * by_column.shape[0], []  # a bit for each colour in each row
    for start, stop in itertools.pairwise(starts):
        own, taken = members[start:stop], 0
        for row in own:
            taken |= used[row]
        bit = ~taken & (taken + 1)
        for row in own:
            used[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)


def _each(function: Callable[[Array], Any], count: int) -> Any:
    numbers = jnp.arange(count, dtype=jnp.int32)
    return jax.vmap(function)(numbers) if count <= _SIDE_BY_SIDE else lax.map(function, numbers)


@dataclass(frozen=True, eq=False)
class Colouring:
    """For a Hessian and a Jacobian that are found together. Either may be empty."""

    hessian: Pattern
    jacobian: Pattern
    colours: np.ndarray
    dense_in_hessian: np.ndarray
    dense_in_jacobian: np.ndarray
    horizon: tuple[int, ...] = ()  # the lengths that an axis of time may have

    @staticmethod
    def of(hessian: Pattern, jacobian: Pattern, is_symmetric: bool = True) -> "Colouring":
        size, long = hessian.shape[0], _dense_rows(jacobian)
        heavy = _dense_rows(hessian) & is_symmetric
        in_hessian = ~heavy[hessian.rows] & ~heavy[hessian.columns]
        in_jacobian = ~long[jacobian.rows] & ~heavy[jacobian.columns]
        colours = _greedy_colours(
            np.concatenate([hessian.rows[in_hessian], size + jacobian.rows[in_jacobian]]),
            np.concatenate([hessian.columns[in_hessian], jacobian.columns[in_jacobian]]),
            size,
        )
        colours[heavy] = colours.max() + 1 + np.arange(heavy.sum())
        return Colouring(hessian, jacobian, colours.astype(np.int32), heavy, long)

    def derivatives(self, function: Callable[[Vector], Any], x: Vector) -> tuple[Any, Any, Any]:
        """`function` gives some gradients, the rows or None, and anything else."""

        def with_aux(x: Vector) -> Any:
            gradients, rows, rest = function(x)
            return (gradients, rows), rest

        def push(seed: Vector) -> Any:
            return jax.jvp(with_aux, (x,), (seed,), has_aux=True)[1:]

        def along(colour: Array) -> Any:
            return push((self.colours == colour).astype(x.dtype))

        count = int(self.colours.max()) + 1
        if self.horizon and count <= _MOST_WRITTEN_OUT:
            # Colours repeat along the time, so in one stage most entries of a seed are known zeros.
            seeds = (self.colours == np.arange(count)[:, None]).astype(x.dtype)
            bends, slopes = written_out(
                lambda: jax.vmap(push)(seeds)[0], _MOST_WRITTEN_OUT, self.horizon
            )
            rest = function(x)[2]
        elif count <= _SIDE_BY_SIDE:
            (bends, slopes), rest = jax.vmap(along, out_axes=(0, None))(
                jnp.arange(count, dtype=jnp.int32)
            )
        else:
            (bends, slopes), rest = _each(lambda colour: along(colour)[0], count), function(x)[2]
        jacobian = None if slopes is None else self._jacobian(slopes, lambda x: function(x)[1], x)
        return jax.tree.map(self._hessian, bends), jacobian, rest

    def _hessian(self, bends: Array) -> Sparse:
        rows, columns = self.hessian.rows, self.hessian.columns
        mirrored = self.dense_in_hessian[rows]
        row, column = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)
        return Sparse(
            take(bends.ravel(), self.colours[column] * bends.shape[1] + row), self.hessian
        )

    def _jacobian(self, slopes: Array, rows_at: Callable[[Vector], Vector], x: Vector) -> Sparse:
        rows, columns, long = self.jacobian.rows, self.jacobian.columns, self.dense_in_jacobian
        found, places = slopes.ravel(), self.colours[columns] * slopes.shape[1] + rows
        if long.any():
            pull, numbers = jax.vjp(rows_at, x)[1], np.where(long, np.cumsum(long) - 1, -1)
            pulled = _each(lambda k: pull((numbers == k).astype(x.dtype))[0], int(long.sum()))
            places = np.where(long[rows], found.size + numbers[rows] * x.size + columns, places)
            found = jnp.concatenate([found, pulled.ravel()])
        return Sparse(take(found, places.astype(np.int32)), self.jacobian)
