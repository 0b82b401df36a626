"""Finds the active set of a strictly convex QP by dual pivots (Goldfarb and Idnani, 1983).

The rows' values are `free + G y`, where `free` holds their values at the unconstrained minimum and
`G = J H⁻¹ Jᵀ` is scaled to a unit diagonal. The most violated row is driven to its bound. If a
working row's multiplier reaches zero on the way, that row leaves the working set.

A row enters or leaves by a principal pivot on `G`, which exchanges its value with its multiplier.
The pivoted matrix is `G` minus one rank-one term per pivot, minus 2 on the diagonal of each working
row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import ROUNDINGS, Flag, Matrix, Scalar, Vector, eps
from jaxcon.linalg.tableau import rank_one_loop

# A row is linearly dependent on the working rows if its pivot is below `eps ** _DEPENDENT`.
_DEPENDENT = 0.7
# A round allows this many pivots per row that the working set can hold. Rounds are limited because
# each pivot adds a rank-one term, and so costs more than the last.
_PIVOTS = 3


class Pivoted(NamedTuple):
    goes_on: Flag
    row: Array  # to work on next
    outputs: Vector  # minus the multiplier for a working row, and the value for any other
    held: Vector  # 1 on its lower bound, -1 on its upper, and 0 if it is not working
    # Like `held`, for guessed rows that have yet to enter, with no ratio test.
    waiting: Vector | None
    driven: Array  # the row that is being driven to its bound, or -1
    multiplier: Scalar  # the driven row's multiplier so far
    has_failed: Flag  # no step can satisfy the driven row, so the QP is infeasible
    room: Scalar | None  # how much further the objective may rise before the pivots stop

    @property
    def multipliers(self) -> Vector:
        """The multipliers. After a failure, they are far along a ray proving infeasibility."""
        is_driven = jnp.arange(self.held.size, dtype=jnp.int32) == self.driven
        return jnp.where(self.held != 0, -self.outputs, jnp.where(is_driven, self.multiplier, 0))


class Tableau(NamedTuple):
    """The state for warm-starting a QP with the same rows but other bounds and free values."""

    matrix: Matrix  # `G` after the pivots
    held: Vector
    # The next solve computes a correction to these, so rounding does not accumulate.
    multipliers: Vector

    @staticmethod
    def of(gram: Matrix) -> "Tableau":
        return Tableau(gram, jnp.zeros_like(gram[0]), jnp.zeros_like(gram[0]))


def _first(
    outputs: Vector, held: Vector, guess: Vector | None, is_sound: Flag, room: Scalar | None = None
) -> Pivoted:
    none, zero = jnp.int32(-1), jnp.zeros((), held.dtype)
    return Pivoted(is_sound, none, outputs, held, guess, none, zero, ~is_sound, room)


def pivoted(
    column_of: Callable[[Array], Vector],
    free: Vector,
    limits: tuple[Vector, Vector],
    guess: Vector,
    is_sound: Flag,
    size: int,
    slack: Vector | float = 0.0,
) -> Pivoted:
    """Run one round of pivots, starting from the working set `guess`.

    `column_of(k)` gives column `k` of `G`, and `size` is the number of variables. Each row may be
    violated by up to its `slack`.
    """
    first = _first(
        free, jnp.zeros_like(free), jnp.where(limits[0] == limits[1], 1, guess), is_sound
    )
    return _round(column_of, first, limits, ROUNDINGS * eps(free) * jnp.abs(free) + slack, size)[0]


def pivoted_from(
    last: Tableau,
    values: Vector,
    limits: tuple[Vector, Vector],
    size: int,
    slack: Vector,
    room: Scalar,
) -> tuple[Pivoted, Tableau]:
    """Like `pivoted`, but starting from an earlier solve's tableau.

    `values` are the rows' values at the tableau's multipliers. The pivots stop early once the
    minimum is certain to exceed the objective at that point by `room`.
    """
    is_working = last.held != 0
    short = jnp.where(is_working, jnp.where(last.held > 0, *limits) - values, 0)
    outputs = last.matrix @ short + jnp.where(is_working, -2 * short - last.multipliers, values)
    room -= (last.multipliers - outputs) @ short / 2
    first = _first(outputs, last.held, None, jnp.asarray(True), room)
    found, matrix = _round(last.matrix.__getitem__, first, limits, slack, size, last.matrix)
    assert matrix is not None
    multipliers = jnp.where(found.has_failed | (found.held == 0), 0, -found.outputs)
    return found, Tableau(matrix, found.held, multipliers)


def _round(
    column_of: Callable[[Array], Vector],
    first: Pivoted,
    limits: tuple[Vector, Vector],
    noise: Vector,
    size: int,
    matrix: Matrix | None = None,
) -> tuple[Pivoted, Matrix | None]:
    (lower, upper), free = limits, first.outputs
    numbers = jnp.arange(free.size, dtype=jnp.int32)
    huge, least_pivot = jnp.finfo(free.dtype).max, eps(free) ** _DEPENDENT

    def with_next_row(state: Pivoted, blocker: Array) -> Pivoted:
        """Pick the next row: a guessed one, else one that must leave, else one that must enter."""
        outputs, leaves = state.outputs, numbers == blocker
        leaves |= (state.held * outputs > 0) & (lower != upper)
        violations = jnp.maximum(lower - outputs, outputs - upper) - noise
        urgency = jnp.where(numbers == state.driven, huge / 4, violations)
        urgency = jnp.where(state.held == 0, urgency, jnp.where(leaves, huge / 2, 0))
        if state.waiting is not None:
            urgency = jnp.where(state.waiting == 0, urgency, huge)
        row = jnp.argmax(urgency).astype(jnp.int32)
        least = 0 if state.room is None else jnp.where(state.room < 0, huge / 8, 0)
        return state._replace(goes_on=(urgency[row] > least) & ~state.has_failed, row=row)

    def step(state: Pivoted, taken: Vector) -> tuple[Pivoted, Vector, Scalar]:
        row, outputs, held = state.row, state.outputs, state.held
        is_own, own, leaves = numbers == row, outputs[row], held[row] != 0
        column = column_of(row) - taken - jnp.where(is_own & leaves, 2, 0)
        guess = jnp.zeros_like(own) if state.waiting is None else state.waiting[row]
        pivot, is_guess = column[row], guess != 0
        side = jnp.where(own < lower[row], 1, -1).astype(free.dtype)
        side = jnp.where(leaves, held[row], jnp.where(is_guess, guess, side))
        target, is_driven = jnp.where(side > 0, lower[row], upper[row]), ~(leaves | is_guess)

        rates = jnp.where(lower == upper, 0, side * held * column)
        ratios = jnp.where(rates > least_pivot, -held * outputs / rates, jnp.inf)
        blocker, is_usable = jnp.argmin(ratios).astype(jnp.int32), leaves | (pivot > least_pivot)
        whole = jnp.where(leaves, -own, target - own) / pivot
        is_blocked = is_driven & (ratios[blocker] < jnp.where(is_usable, side * whole, jnp.inf))
        pivots = is_usable & ~is_blocked
        fails = is_driven & ~(pivots | is_blocked)
        change = jnp.where(fails, (target - own) / eps(free) ** 2, 0)
        change = jnp.where(pivots, whole, jnp.where(is_blocked, side * ratios[blocker], change))
        multiplier = state.multiplier + jnp.where(leaves, 0, change)

        enters, exchanged = pivots & ~leaves, jnp.where(leaves, target + change, -multiplier)
        rise = change * jnp.where(leaves, -own / 2, target - own - change * pivot / 2)
        advanced = state._replace(
            outputs=jnp.where(is_own & pivots, exchanged, outputs + change * column),
            held=jnp.where(is_own, jnp.where(enters, side, 0), held),
            waiting=None if state.waiting is None else jnp.where(is_own, 0, state.waiting),
            driven=jnp.where(enters, -1, jnp.where(is_blocked | fails, row, state.driven)),
            multiplier=jnp.where(enters, 0, multiplier),
            has_failed=fails,
            room=None if state.room is None else state.room - rise,
        )
        term = column + jnp.where(is_own, jnp.where(leaves, 1, -1), 0)
        weight = jnp.where(pivots, 1 / pivot, 0)
        return with_next_row(advanced, jnp.where(is_blocked, blocker, -1)), term, weight

    most = _PIVOTS * min(free.size, size) + 1
    return rank_one_loop(step, with_next_row(first, first.driven), free, most, matrix)
