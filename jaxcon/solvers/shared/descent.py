"""Line searches on one objective, shared by the solvers that keep every iterate feasible."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Mask, Matrix, Scalar, Vector, eps, largest, tiny
from jaxcon.solvers.shared.method import LONGEST_STEP

ARMIJO = 1e-4
# In a batch every lane waits for the longest search, so a long one is continued next time round.
TRIALS_AT_A_TIME = 4
SHORTEST_ESCAPE = 1e-3
# Negative curvature is looked for once the KKT error is this small.
NEARLY_STATIONARY = 1e-4
_METRIC_FLOOR = 1e-4


class Baseline(NamedTuple):
    """The point that a search starts from."""

    x: Vector
    value: Scalar
    gradient: Vector
    unit: Scalar  # how much the objective changes over the variables' size


class Search(NamedTuple):
    x: Vector
    length: Scalar  # the one accepted, or else the next to try
    accepted: Flag
    trials: Array


def rounding_error(value: Scalar, unit: Scalar, predicted: Scalar) -> Scalar:
    """The rise in an objective that may be rounding alone, for a step of the `predicted` fall.

    Without this allowance Newton's last steps, which gain less than rounding, would be refused.
    """
    noise = 10 * eps(value)
    return noise * (jnp.abs(value) + jnp.where(jnp.abs(predicted) <= noise * unit, unit, 0))


def newton_metric(hessian: Matrix, gradient: Vector, lengths: Vector, unit: Scalar) -> Vector:
    """A diagonal of the size of the Hessian's rows, so that shifts are free of units."""
    own = jnp.abs(hessian) @ lengths + jnp.abs(gradient)
    return (own + _METRIC_FLOOR * unit / lengths) / lengths + tiny(unit)


def capped(direction: Vector, lengths: Vector, longest: Any = LONGEST_STEP) -> Vector:
    """`direction` no longer than `longest` times `lengths`, or zero if it is not finite."""
    size = largest(direction / lengths)
    return jnp.where(jnp.isfinite(size), direction / jnp.maximum(1, size / longest), 0)


def backtrack(
    objective: Callable[[Vector], Scalar],
    arc: Callable[[Scalar], Vector],
    base: Baseline,
    length: Scalar,
    curvature: Any = 0.0,
    trials: Any = TRIALS_AT_A_TIME,
) -> Search:
    """Shorten `length` until `arc(length)` lowers the objective enough. NaN is never enough.

    A negative `curvature` marks an escape from a saddle, which must realize part of it.
    """

    def attempt(search: Search) -> Search:
        x = arc(search.length)
        slope = base.gradient @ (x - base.x)
        change = objective(x) - base.value
        wanted = jnp.where(
            curvature < 0,
            0.01 * curvature * search.length**2 - 10 * eps(x) * jnp.abs(base.value),
            ARMIJO * jnp.minimum(slope, 0)
            + rounding_error(base.value, base.unit, slope / search.length),
        )
        accepted = jnp.isfinite(change) & (change <= wanted)
        # The minimum of the parabola through what is known, kept within reason.
        ratio = slope / (2 * (slope - change))
        shorter = search.length * jnp.where(
            ratio > 0.1, jnp.minimum(ratio, 0.5), jnp.where(slope < 0, 0.1, 0.5)
        )
        return Search(x, jnp.where(accepted, search.length, shorter), accepted, search.trials + 1)

    first = Search(base.x, length, jnp.asarray(False), jnp.int32(0))
    search = lax.while_loop(lambda s: ~s.accepted & (s.trials < trials), attempt, first)
    return search._replace(x=jnp.where(search.accepted, search.x, base.x))


def retreat(x: Vector, last: Vector, lengths: Vector, usable: Flag) -> tuple[Vector, Flag]:
    """Halfway back to the last finite point, and whether there is nowhere left to go."""
    return (x + last) / 2, ~usable & ~(largest((x - last) / lengths) > 16 * eps(x))


def binding(base: Baseline, lower: Vector, upper: Vector, lengths: Vector, metric: Vector) -> Mask:
    """The variables that the gradient presses against a bound they are on, or nearly on."""
    gap = jnp.where(base.gradient > 0, base.x - lower, upper - base.x)
    reach = jnp.minimum(1e-3 * lengths, jnp.abs(base.gradient) / metric)
    return (lower == upper) | ((gap <= reach) & (base.gradient != 0))


def inward(direction: Vector, x: Vector, lower: Vector, upper: Vector, lengths: Vector) -> Vector:
    """`direction` or its opposite, whichever the bounds cut less."""

    def kept(move: Vector) -> Scalar:
        return jnp.sum(((jnp.clip(x + move, lower, upper) - x) / lengths) ** 2)

    short = SHORTEST_ESCAPE * direction
    return jnp.where(kept(short) >= kept(-short), direction, -direction)
