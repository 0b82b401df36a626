"""An initial size for each variable, from the start and the derivatives there.

A nonzero entry of the start gives its own size. For an entry of zero, the derivatives give the
distance over which that variable alone would change the objective, or a row, as much as the others
do. That is only a guess, so it is moved toward one, the size that most models are written for. The
room left by a bound, or by a row that the start satisfies, can suggest a size below one, but never
above.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Vector, eps, largest
from jaxcon.standard_form.models import Model, finite_or_zero

# Sizes spread from variable to variable through the rows and the Hessian, one link in each pass.
_MOST_PASSES = 50
# A guess is moved toward one by a factor of up to `eps ** UNCERTAINTY`. That is less in float32,
# which tolerates less error in the scaling.
UNCERTAINTY = -0.125
# An entry of the start below this fraction of its guessed size counts as zero. An earlier solution
# that lay on a bound has such entries.
_NEARLY_ZERO = 1e-4
# A value below `eps ** _ONLY_ROUNDING` times the largest, or times one, is taken for zero.
_ONLY_ROUNDING = 0.8


def _ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, or zero, meaning no estimate, where that is not finite."""
    return finite_or_zero(top / bottom)


def _least(a: Vector, b: Vector) -> Vector:
    """The smaller of two estimates, where zero means no estimate."""
    return jnp.where((a > 0) & ((a < b) | ~(b > 0)), a, b)


def _above_rounding(values: Vector) -> Vector:
    """`values`, with zero for entries that are not finite or are only rounding error."""
    values = finite_or_zero(values)
    return jnp.where(
        values > eps(values) ** _ONLY_ROUNDING * jnp.maximum(largest(values), 1), values, 0
    )


def _from_rows(model: Model, changes: Vector) -> Vector:
    """The mean of `change / |slope|` over each variable's rows, weighted by the squared slope.

    With these weights, a coefficient or right-hand side that is only rounding error has no effect.
    """
    squares, in_all = model.column_squares(changes > 0), model.column_squares(changes >= 0)
    return jnp.where(
        squares < eps(changes) * in_all, 0, _ratio(model.multiplier_terms(changes), squares)
    )


def _from_objective(model: Model, known: Vector) -> Vector:
    problem = model.problem
    slope = problem.where_varying(finite_or_zero(jnp.abs(model.gradient)))
    curvature = jnp.abs(model.own_curvature(jnp.where(known > 0, known, 1)))
    coupled = slope + model.stiffness(problem.where_varying(known))
    change = largest(jnp.maximum(coupled * known, _ratio(slope**2, curvature)))
    return _least(_ratio(change, coupled), jnp.sqrt(_ratio(change, curvature)))


def _guesses(model: Model, known: Vector) -> Vector:
    """Guess the sizes from those `known`. In both vectors, zero means that there is no estimate."""
    if not model.rows.size:
        return _from_objective(model, known)
    changes = jnp.maximum(model.row_norms(known), model.problem.violations(model.rows))
    by_rows = _from_rows(model, _above_rounding(changes))
    moves = jnp.where(known > 0, known, jnp.minimum(by_rows, model.problem.width))
    return _least(_from_objective(model, moves), by_rows)


def _room_in_rows(model: Model) -> Vector:
    """About how far each variable can go before it meets a row's bound, or zero."""
    problem, rows = model.problem, model.rows
    gaps = jnp.minimum(rows - problem.row_lower, problem.row_upper - rows)
    return _from_rows(model, _above_rounding(jnp.clip(finite_or_zero(gaps), 0, 1)))


def _toward_one(guesses: Vector) -> Vector:
    factor = eps(guesses) ** UNCERTAINTY
    return jnp.clip(1, guesses / factor, guesses * factor)


def first_sizes(model: Model, given: Vector) -> Vector:
    """Each variable's initial size. `given` has the known sizes, and zero for the others."""
    problem = model.problem
    has_inequalities = problem.equalities < problem.row_count
    room = jnp.minimum(_room_in_rows(model), 1) if has_inequalities else 0 * given

    def spread(state: tuple[Array, Vector, Vector, Flag]) -> tuple[Array, Vector, Vector, Flag]:
        count, known, _, _ = state
        guesses = _guesses(model, known)
        found = (known == 0) & (guesses > 0)
        sizes = jnp.minimum(_toward_one(jnp.maximum(guesses, room)), problem.width)
        return count + 1, jnp.where(found, sizes, known), guesses, found.any()

    first = jnp.int32(0), given, given, jnp.asarray(True)
    _, known, guesses, _ = lax.while_loop(lambda s: s[3] & (s[0] < _MOST_PASSES), spread, first)
    sizes = jnp.where(known > 0, known, jnp.where(room > 0, _toward_one(room), 1))
    is_tiny = (given > 0) & (given < _NEARLY_ZERO * jnp.minimum(guesses, problem.width))
    sizes = jnp.where(is_tiny, jnp.maximum(given, jnp.minimum(_toward_one(guesses), 1)), sizes)
    return jnp.minimum(sizes, problem.width)
