"""Saddle-point systems with stages, by Riccati's recursion (Rao, Wright and Rawlings, 1998).

Stage `k` has states `s` and inputs `u`, which together are `v`. Each row of the dynamics is solved
for one state of the next stage, called the row's pivot, so that `s⁺ = F v + c`. A variable that a
later stage uses is carried along as an extra state. A backward sweep adds the cost to go,
`sᵀ P s / 2 - pᵀ s`, to each stage and eliminates the inputs. A forward sweep then applies the
gains.

Any other row is added to the Hessian as a quadratic penalty with the weight `1 / E`, where `E` is
its compliance. The inputs' Cholesky pivots are all positive exactly when the penalized Hessian is
positive definite on the null space of the dynamics.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, Matrix, Vector, join
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import Pattern, Sparse, accumulate, take
from jaxcon.staging.writing_out import by_rows, written_out


@dataclass(frozen=True, eq=False)
class Blocks:
    """A matrix for each stage, without the entries that are zero in all of them."""

    places: np.ndarray  # for each matrix entry, its index among the stored entries, or -1
    # For each stage and stored entry, its index in a vector of values that ends with a zero and a
    # one.
    sources: np.ndarray

    @staticmethod
    def of(sources: np.ndarray, zero: int, is_symmetric: bool = False) -> "Blocks":
        kept = (sources != zero).any(0)
        kept = np.tril(kept) if is_symmetric else kept
        places = np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, -1).astype(np.int32)
        return Blocks(places, sources[:, kept].astype(np.int32))

    def matrix(self, entries: Vector) -> Matrix:
        """One stage's matrix from its stored entries; only the lower triangle if symmetric."""
        if not entries.size:
            return jnp.zeros(self.places.shape, entries.dtype)
        return (self.places >= 0).astype(entries.dtype) * take(entries, np.maximum(self.places, 0))


@dataclass(frozen=True, eq=False)
class Sweep:
    """Index tables that gather each stage's matrices from the sparse Hessian and Jacobian.

    An index one past the end of its source stands for a zero.
    """

    dynamics: np.ndarray  # the rows that have pivots
    pivots: np.ndarray  # the variable that each of those rows is solved for
    pivot_entries: np.ndarray  # the pivots' indices among the Jacobian's entries
    others: np.ndarray  # the remaining rows, which are penalized
    other_entries: np.ndarray
    of_others: Pattern  # the pattern of `other_entries`, with the rows renumbered from zero
    pairs: np.ndarray  # the pairs of `other_entries` within one row, whose products form `JᵀJ`
    sums: np.ndarray  # the flat positions of the entries in the penalized Hessian's lower triangle
    places: np.ndarray  # the index in `sums` of each diagonal entry, and then of each pair
    curvatures: Blocks  # the stages' Hessians, gathered from `sums`
    slopes: Blocks  # the stages' `F`, gathered from the Jacobian
    defining: np.ndarray  # for each next state, the index in `dynamics` of the row that defines it
    entering: np.ndarray  # the variable in each slot of `v`, unless the slot is a carried copy
    homes: np.ndarray  # for each variable, its slot in the concatenation of all the stages' `v`
    starts_free: bool  # whether the first stage has states, which no row then defines

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of stages, states and inputs."""
        (stages, states), both = self.defining.shape, self.entering.shape[1]
        return stages, states, both - states


class _Stage(NamedTuple):
    slopes: Vector  # the entries of F
    following: Matrix  # the next stage's P
    inputs: DenseFactor
    gain: Matrix


def _padded(values: Vector, *ends: float) -> Vector:
    return join([values, jnp.array(ends)], values.dtype)


def _scan(step: Any, first: Vector, stages: Any, reverse: bool = False) -> tuple[Vector, Any]:
    return lax.scan(lambda *own: written_out(lambda: step(*own)), first, stages, reverse=reverse)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RiccatiFactor:
    stages: _Stage
    first: DenseFactor | None
    inverse_pivots: Vector  # of the rows of the dynamics
    idle: Vector  # for a row with a zero pivot, one over its variable's diagonal; otherwise zero
    others: Sparse
    penalties: Vector
    sweep: Sweep = field(metadata={"static": True})

    @staticmethod
    def of(
        sweep: Sweep, hessian: Sparse, jacobian: Vector, diagonal: Vector, compliance: Vector
    ) -> "RiccatiFactor":
        """Factor by the backward sweep. `compliance` must be positive.

        A row of the dynamics uses its compliance only if its pivot entry is zero. That happens when
        the pivot variable is held fixed, and so is coupled to nothing. The variable's slot is then
        reused for the row's residual, with the row's penalty as its curvature.

        Only the Hessian's lower triangle is read, and repeated entries are summed.
        """
        dtype, states = diagonal.dtype, sweep.shape[1]
        pivots, own = take(jacobian, sweep.pivot_entries), take(diagonal, sweep.pivots)
        is_idle = pivots == 0
        inverse_pivots = 1 / jnp.where(is_idle, 1, pivots)
        stiffened = jnp.where(is_idle, 1 / take(compliance, sweep.dynamics) - own, 0)
        diagonal += accumulate(stiffened, sweep.pivots, diagonal.size)

        others = Sparse(take(jacobian, sweep.other_entries), sweep.of_others)
        penalties = 1 / take(compliance, sweep.others)
        weighted = others.values * take(penalties, sweep.of_others.rows)
        products = take(weighted, sweep.pairs[:, 0]) * take(others.values, sweep.pairs[:, 1])
        rows, columns, count = hessian.pattern.rows, hessian.pattern.columns, sweep.sums.size
        lower = hessian.pattern.lower
        given = hessian.values if lower.size == rows.size else take(hessian.values, lower)
        own_places = np.searchsorted(
            sweep.sums, (rows.astype(np.int64) * diagonal.size + columns)[lower]
        )
        targets = np.concatenate([own_places, sweep.places, [count + 1]]).astype(np.int32)
        sums = accumulate(join([given, diagonal, products, jnp.ones(1)], dtype), targets, count + 2)
        slopes, scales = _padded(jacobian, 0, 1), _padded(-inverse_pivots, 1)
        slope_rows = np.nonzero(sweep.slopes.places >= 0)[0].astype(np.int32)

        def eliminated(ahead: Matrix, places: Array) -> tuple[Matrix, DenseFactor, Matrix]:
            whole = ahead + sweep.curvatures.matrix(take(sums, places))
            inputs = DenseFactor.of(whole[states:, states:], jnp.zeros_like(whole[0, states:]))
            half = inputs.substitute(whole[states:, :states])
            scaled = -inputs.inverse_pivots[:, None] * half
            cost = whole[:states, :states] + half.T @ scaled
            cost = jnp.where(np.tri(states, dtype=bool), cost, cost.T)
            return cost, inputs, inputs.substitute(scaled, transpose=True)

        def fold(following: Matrix, places: tuple[Any, ...]) -> tuple[Matrix, _Stage]:
            own = written_out(
                lambda: take(take(scales, places[2]), slope_rows) * take(slopes, places[1])
            )
            through = partial(by_rows, lambda row: row @ sweep.slopes.matrix(own))
            ahead = through(through(following).T)
            cost, inputs, gain = written_out(lambda: eliminated(ahead, places[0]))
            return cost, _Stage(own, following, inputs, gain)

        places = sweep.curvatures.sources, sweep.slopes.sources, sweep.defining
        cost, stages = lax.scan(fold, jnp.zeros((states, states), dtype), places, reverse=True)
        first = DenseFactor.of(cost, jnp.zeros(states, dtype)) if sweep.starts_free else None
        idle = jnp.where(is_idle, 1 / own, 0)
        return RiccatiFactor(stages, first, inverse_pivots, idle, others, penalties, sweep)

    def is_positive(self) -> Flag:
        return self.stages.inputs.is_positive() & (self.first is None or self.first.is_positive())

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        """`H x - Jᵀ y = a` and `J x + E y = b`."""
        sweep, states = self.sweep, self.sweep.shape[1]
        pressed = self.penalties * take(b, sweep.others)
        a += pressed @ self.others
        own = jnp.where(self.idle == 0, 0, take(a, sweep.pivots))
        slopes = _padded(a - accumulate(own, sweep.pivots, a.size), 0)
        offsets = take(_padded(self.inverse_pivots * take(b, sweep.dynamics), 0), sweep.defining)

        def backward(ahead: Vector, given: tuple[_Stage, Array, Vector]) -> tuple[Vector, Any]:
            stage, entering, offset = given
            pulled = (ahead - stage.following @ offset) @ sweep.slopes.matrix(stage.slopes)
            slope = take(slopes, entering) + pulled
            inputs = slope[states:]
            return slope[:states] + inputs @ stage.gain, (stage.inputs.solve(inputs), ahead)

        def forward(state: Vector, given: tuple[_Stage, Vector, Any]) -> tuple[Vector, Any]:
            stage, offset, (inputs, ahead) = given
            both = jnp.concatenate([state, inputs + stage.gain @ state])
            following = sweep.slopes.matrix(stage.slopes) @ both + offset
            return following, (both, stage.following @ following - ahead)

        zeros, given = jnp.zeros(states, a.dtype), (self.stages, sweep.entering, offsets)
        slope, found = _scan(backward, zeros, given, reverse=True)
        first = zeros if self.first is None else self.first.solve(slope)
        values, costates = _scan(forward, first, (self.stages, offsets, found))[1]

        x = take(values.ravel(), sweep.homes)
        moved = jnp.where(self.idle == 0, 0, self.idle * own - take(x, sweep.pivots))
        x += accumulate(moved, sweep.pivots, x.size)
        defined = np.argsort(sweep.defining.ravel(), kind="stable")[: sweep.dynamics.size]
        of_dynamics = self.inverse_pivots * take(costates.ravel(), defined.astype(np.int32))
        y = join([of_dynamics, pressed - self.penalties * (self.others @ x)], a.dtype)
        return x, take(y, np.argsort(np.append(sweep.dynamics, sweep.others)).astype(np.int32))
