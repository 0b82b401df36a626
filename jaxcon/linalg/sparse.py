"""`L D Lᵀ` of a sparse symmetric matrix, in an order that is fixed in advance.

A matrix whose pattern alone is symmetric gets `L D U`, with `Uᵀ` stored last.

In plain JAX, both the factorization and the substitutions are lists of updates `a -= b c / d`.
Those at one level of the elimination tree are independent, so a `scan` takes them many at a time.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, Vector
from jaxcon.linalg.elimination import Elimination
from jaxcon.linalg.matrices import Sparse, accumulate, take
from jaxcon.staging.routines import routine


def _levels(plan: Elimination) -> np.ndarray:
    """Each column's height in the elimination tree."""
    levels = np.zeros(plan.size, int)
    for column in np.flatnonzero(np.diff(plan.column_starts)):
        parent = plan.rows[plan.column_starts[column]]
        levels[parent] = max(levels[parent], levels[column] + 1)
    return levels


def _in_rounds(levels: np.ndarray, spare: int, *indices: np.ndarray) -> Array:
    """Rounds of equal length that never mix levels, padded with updates of a `spare` entry."""
    counts, order = np.bincount(levels), np.argsort(levels, kind="stable")
    length = -(-levels.size // max(int(np.count_nonzero(counts)), 1)) or 1
    padded = -(-counts // length) * length
    slots = np.arange(levels.size) + np.repeat(
        np.cumsum(padded - counts) - (padded - counts), counts
    )
    table = np.full((padded.sum(), len(indices)), spare, np.int32)
    table[slots] = np.stack(indices, 1)[order]
    return jnp.asarray(table.reshape(-1, length, len(indices)))


def _plain_factor(entries: Vector, plan: Elimination) -> list[Vector]:
    below, columns = plan.rows.size, plan.columns.astype(np.int64)
    partners = np.arange(below) - plan.column_starts[columns] + 1
    lower = np.repeat(np.arange(below), partners)
    upper = lower - (np.arange(lower.size) - np.repeat(np.cumsum(partners) - partners, partners))
    keys = plan.rows[upper].astype(np.int64) * plan.size + plan.rows[lower]
    found = np.searchsorted(columns * plan.size + plan.rows, keys)
    targets = np.where(lower == upper, below + plan.rows[lower], found)
    pivots = below + columns[lower]
    end = below + plan.size
    if shift := plan.upper_start(entries.size):
        off = lower != upper
        mirrored = targets[off] + shift, upper[off], lower[off] + shift, pivots[off]
        both = zip((targets, lower, upper + shift, pivots), mirrored, strict=True)
        targets, lower, upper, pivots = map(np.concatenate, both)
    rounds = _in_rounds(_levels(plan)[pivots - below], entries.size, targets, lower, upper, pivots)

    def update(values: Vector, some: Array) -> tuple[Vector, None]:
        b, c, d = values[some[:, 1:]].T
        return values.at[some[:, 0]].subtract(b * (c / d)), None

    values = lax.scan(update, jnp.append(entries, 1), rounds)[0]
    inverses = 1 / values[below:end]
    of_upper = [values[end:-1] * inverses[columns]] if shift else []
    return [jnp.concatenate([values[:below] * inverses[columns], inverses, *of_upper])]


def _plain_solve(entries: Vector, right: Vector, plan: Elimination) -> list[Vector]:
    below, levels = plan.rows.size, _levels(plan)[plan.columns]

    def sweep(x: Vector, levels: np.ndarray, ends: tuple[np.ndarray, ...], first: int) -> Vector:
        def update(x: Vector, some: Array) -> tuple[Vector, None]:
            return x.at[some[:, 0]].subtract(entries[some[:, 2]] * x[some[:, 1]]), None

        rounds = _in_rounds(levels, plan.size, *ends, first + np.arange(below))
        return lax.scan(update, jnp.append(x, 0), rounds)[0][:-1]

    half = sweep(right, levels, (plan.rows, plan.columns), 0) * entries[below : below + plan.size]
    backward, upper = levels.max(initial=0) - levels, plan.upper_start(entries.size)
    return [sweep(half, backward, (plan.columns, plan.rows), upper)]


_factor = routine("sparse_ldl", _plain_factor, lambda entries, **_: [entries.shape])
_solve = routine("sparse_solve", _plain_solve, lambda _, right, **__: [right.shape])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseFactor:
    entries: Vector  # of `L`, then the inverses of the pivots
    plan: Elimination = field(metadata={"static": True})

    @staticmethod
    def of(
        plan: Elimination, hessian: Vector, jacobian: Vector, diagonal: Vector
    ) -> "SparseFactor":
        given = jnp.concatenate([take(hessian, plan.hessian_entries), jacobian, diagonal])
        entries = accumulate(given, plan.places, plan.rows.size + plan.size)
        return SparseFactor(_factor.bind(entries, plan=plan)[0], plan)

    @staticmethod
    def of_unsymmetric(
        plan: Elimination, hessian: Sparse, jacobian: Vector, diagonal: Vector
    ) -> "SparseFactor":
        pattern, steps, kept = hessian.pattern, np.argsort(plan.order), plan.hessian_entries
        is_lower = steps[pattern.rows[kept]] >= steps[pattern.columns[kept]]
        own, triangles = np.where(is_lower, kept, pattern.mirror[kept]), []
        for entries in (own, pattern.mirror[own]):
            given = jnp.concatenate([take(hessian.values, entries), jacobian, diagonal])
            triangles.append(accumulate(given, plan.places, plan.rows.size + plan.size))
        both = jnp.concatenate([triangles[0], triangles[1][: plan.rows.size]])
        return SparseFactor(_factor.bind(both, plan=plan)[0], plan)

    @property
    def inverse_pivots(self) -> Vector:
        return self.entries[self.plan.rows.size : self.plan.rows.size + self.plan.size]

    def has_inertia(self, positive: int) -> Flag:
        inverses = self.inverse_pivots
        return (jnp.sum(inverses > 0) == positive) & jnp.isfinite(inverses).all()

    def solve(self, right: Vector) -> Vector:
        (found,) = _solve.bind(self.entries, take(right, self.plan.order), plan=self.plan)
        return take(found, np.argsort(self.plan.order).astype(np.int32))
