"""`L D Lᵀ` of a sparse symmetric matrix, in an order that is fixed in advance.

A matrix whose pattern alone is symmetric gets `L D U`, with `Uᵀ` stored last.

In plain JAX, both the factorization and the substitutions are lists of updates `a -= b c / d`.
Those at one level of the elimination tree are independent, so a `scan` takes them many at a time.
"""

from dataclasses import dataclass, field
from typing import Any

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
    """Group the updates into rounds of equal length, each within one level of the tree.

    Short rounds are padded with dummy updates of the entry `spare`.
    """
    counts, order = np.bincount(levels), np.argsort(levels, kind="stable")
    length = -(-levels.size // max(int(np.count_nonzero(counts)), 1)) or 1
    padded = -(-counts // length) * length
    slots = np.arange(levels.size) + np.repeat(
        np.cumsum(padded - counts) - (padded - counts), counts
    )
    table = np.full((padded.sum(), len(indices)), spare, np.int32)
    table[slots] = np.stack(indices, 1)[order]
    return jnp.asarray(table.reshape(-1, length, len(indices)))


def _plain_factor(entries: Vector, plan: Elimination, divide: Any = jnp.divide) -> list[Vector]:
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
        return values.at[some[:, 0]].subtract(b * divide(c, d)), None

    values = lax.scan(update, jnp.append(entries, 1), rounds)[0]
    inverses = divide(1, values[below:end])
    of_upper = [values[end:-1] * inverses[columns]] if shift else []
    return [jnp.concatenate([values[:below] * inverses[columns], inverses, *of_upper])]


def _substituted(entries: Vector, x: Vector, plan: Elimination, backward: bool) -> Vector:
    levels, ends, first = _levels(plan)[plan.columns], (plan.rows, plan.columns), 0
    if backward:
        levels, ends, first = (
            levels.max(initial=0) - levels,
            ends[::-1],
            plan.upper_start(entries.size),
        )

    def update(x: Vector, some: Array) -> tuple[Vector, None]:
        return x.at[some[:, 0]].subtract(entries[some[:, 2]] * x[some[:, 1]]), None

    rounds = _in_rounds(levels, plan.size, *ends, first + np.arange(plan.rows.size))
    return lax.scan(update, jnp.append(x, 0), rounds)[0][:-1]


def _plain_solve(entries: Vector, right: Vector, plan: Elimination) -> list[Vector]:
    inverses = entries[plan.rows.size : plan.rows.size + plan.size]
    return [_substituted(entries, _substituted(entries, right, plan, False) * inverses, plan, True)]


def _assembled(plan: Elimination, hessian: Vector, jacobian: Vector, diagonal: Vector) -> Vector:
    given = jnp.concatenate([take(hessian, plan.hessian_entries), jacobian, diagonal])
    return accumulate(given, plan.places, plan.rows.size + plan.size)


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
        entries = _assembled(plan, hessian, jacobian, diagonal)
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


class SingularFactor:
    """A differentiable sparse `L D Lᵀ` of a matrix that may be singular.

    An unknown whose pivot is at most `zero` in magnitude is dropped, so `solve` applies a
    generalized inverse.
    """

    def __init__(
        self, plan: Elimination, hessian: Vector, jacobian: Vector, diagonal: Vector, zero: Any
    ) -> None:
        self.plan, self._steps = plan, np.argsort(plan.order)

        def divide(a: Any, pivot: Array) -> Array:
            counts = ~(jnp.abs(pivot) <= zero)
            return jnp.where(counts, a / jnp.where(counts, pivot, 1), 0)

        def log_determinant(diagonal: Vector) -> tuple[Array, Vector]:
            (entries,) = _plain_factor(_assembled(plan, hessian, jacobian, diagonal), plan, divide)
            inverses = entries[plan.rows.size :]
            return -jnp.log(jnp.where(inverses == 0, 1, jnp.abs(inverses))).sum(), entries

        # The gradient of `log |det|` with respect to the diagonal is the diagonal of the inverse,
        # so reverse mode gives it for about the cost of two factorizations.
        self.inverse_diagonal, self._entries = jax.grad(log_determinant, has_aux=True)(diagonal)
        self.inverse_pivots = self._entries[plan.rows.size :][self._steps]

    def solve(self, right: Vector) -> Vector:
        return _plain_solve(self._entries, right[self.plan.order], self.plan)[0][self._steps]

    def null_vector(self, weights: Vector) -> Vector:
        """The null vector that equals `weights` at the dropped unknowns."""
        own = jnp.where(self.inverse_pivots == 0, weights, 0)[self.plan.order]
        return _substituted(self._entries, own, self.plan, True)[self._steps]
