"""Which rows hold at the minimum of a strictly convex QP (Goldfarb and Idnani, 1983).

The rows' values are `free + G y`, where `G` is their Gram matrix in the metric of the inverse
Hessian, and has a unit diagonal. The most violated row is driven to its bound, and a working row
leaves where its multiplier reaches zero on the way.

A row enters or leaves by a principal pivot on `G`, which exchanges its value with its multiplier.
That is a change of rank one, and two on the diagonal for as long as the row is working.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import ROUNDINGS, Flag, Matrix, Scalar, Vector, eps
from jaxcon.linalg.tableau import rank_one_loop

# A row depends on the working ones if its pivot is below this power of the rounding unit.
_DEPENDENT = 0.7
# A round has so many pivots for each row that can be working. Each costs more than the last.
_PIVOTS = 3


class Pivoted(NamedTuple):
    goes_on: Flag
    row: Array  # to work on next
    outputs: Vector  # minus a working row's multiplier, and any other's value
    held: Vector  # 1 on its lower bound, -1 on its upper, and 0 if it is not working
    waiting: Vector | None  # the same, for the rows that are yet to be put in with no test
    driven: Array  # the row that is on its way in, or -1
    multiplier: Scalar  # that it has so far
    has_failed: Flag  # that row can be met by no step
    room: Scalar | None  # by how much more the objective may rise before the pivots stop

    @property
    def multipliers(self) -> Vector:
        """After a failure, they lie far out along the ray that shows the conflict."""
        is_driven = jnp.arange(self.held.size, dtype=jnp.int32) == self.driven
        return jnp.where(self.held != 0, -self.outputs, jnp.where(is_driven, self.multiplier, 0))


class Tableau(NamedTuple):
    """What one solve leaves for another with the same rows, and any bounds and free values."""

    matrix: Matrix  # `G` after the pivots
    held: Vector
    multipliers: Vector  # the next solve finds their change, which keeps rounding from adding up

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
    """One round of pivots, from the working set `guess`.

    There are `size` variables, and a row may be violated by its `slack`.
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
    """The same from an earlier solve's tableau. The rows have these `values` at its multipliers.

    It stops once the minimum is sure to be `room` above the objective at those values.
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
        """A guess comes first, then a row that must leave, and then one that must enter."""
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
