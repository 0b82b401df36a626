"""Bound tightening: removes from a node's box the values that the rows or incumbent rule out.

Each row lies within `c(x) + [J] (x' - x)`, where the interval matrix `[J]` encloses the Jacobian
over the box. Solving that for each variable in turn narrows the box (Hansen and Sengupta, 1981). It
is exact for a row that is linear once some variables are fixed, and it holds whether or not the
problem is convex.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Matrix, Scalar, Vector, eps, repeated
from jaxcon.staging.enclosures import Enclosure, enclosed
from jaxcon.standard_form.models import finite_or_zero
from jaxcon.standard_form.program import Program
from jaxcon.verdict.kkt import NEGLIGIBLE

# A round carries a bound through one more row, and costs a fraction of a Newton step.
_ROUNDS = 4
# The interval Jacobian is dense, so its size is limited.
_MOST_ENTRIES = 250_000


def can_narrow(program: Program) -> bool:
    """Whether the problem is small enough, and smooth, as the mean value theorem requires."""
    structure = program.structure
    is_small = 0 < program.size * program.row_count <= _MOST_ENTRIES
    return is_small and not (structure.may_have_kinks or structure.is_noisy or program.has_pivots)


def _sums_of_others(terms: Matrix, far: float) -> Matrix:
    """For each entry, the sum of the others in its row, rounded outward toward `far`.

    `far` is `inf` or `-inf`, and any infinite term must have the same sign.
    """
    is_open, finite = ~jnp.isfinite(terms), finite_or_zero(terms)
    rounding = ROUNDINGS * eps(terms) * jnp.abs(finite).sum(1, keepdims=True)
    sums = finite.sum(1, keepdims=True) - finite + (rounding if far > 0 else -rounding)
    return jnp.where(is_open.sum(1, keepdims=True, dtype=jnp.int32) > is_open, far, sums)


def narrowed(
    program: Program, x: Vector, is_whole: Mask, cutoff: Scalar
) -> tuple[Vector, Vector, Flag]:
    """The tightened bounds, and whether the box is empty. `x` must be in the original box."""

    def rows(x: Vector) -> Vector:
        return jnp.append(program.rows(x), program.value(x))

    def with_slopes(x: Vector) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (rows(x),) * 2, has_aux=True)(x)

    slopes, values = enclosed(with_slopes, Enclosure(program.lower, program.upper))
    here = rows(x)
    steepness = finite_or_zero(jnp.maximum(-slopes.lower, slopes.upper))
    slack = (
        NEGLIGIBLE * program.tol * (finite_or_zero(jnp.abs(here)) + steepness @ (jnp.abs(x) + 1))
    )
    lowest = jnp.append(program.row_lower, -jnp.inf) - slack
    highest = jnp.append(program.row_upper, cutoff) + slack
    is_empty = jnp.any((values.upper < lowest) | (values.lower > highest))
    changes = Enclosure((lowest - here)[:, None], (highest - here)[:, None])
    inverses = slopes.reciprocal()
    is_usable = jnp.isfinite(here)[:, None] & jnp.isfinite(slopes.lower + slopes.upper)

    def once(_: Array, box: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        terms = slopes * Enclosure(box[0] - x, box[1] - x)
        others = Enclosure(
            _sums_of_others(terms.lower, -jnp.inf), _sums_of_others(terms.upper, jnp.inf)
        )
        moves = (changes - others) * inverses
        lower = x + jnp.fmax(jnp.where(is_usable, moves.lower, -jnp.inf), -jnp.inf).max(0)
        upper = x + jnp.fmin(jnp.where(is_usable, moves.upper, jnp.inf), jnp.inf).min(0)
        lower, upper = (
            jnp.where(is_whole, jnp.ceil(lower), lower),
            jnp.where(is_whole, jnp.floor(upper), upper),
        )
        is_open = jnp.all(box[0] <= box[1])
        return jnp.where(is_open, jnp.maximum(box[0], lower), box[0]), jnp.where(
            is_open, jnp.minimum(box[1], upper), box[1]
        )

    lower, upper = repeated(_ROUNDS, once, (program.lower, program.upper))
    return lower, upper, is_empty | jnp.any(lower > upper)
