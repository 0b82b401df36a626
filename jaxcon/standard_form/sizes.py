"""A first size for each variable, from the start and the derivatives there.

An entry of the start that is not zero gives its own size. For one that is zero, the derivatives
give the distance over which it alone would change the objective, or a row, as much as the others
do. That is only a guess, so it is moved toward one, the size that most models are written for.
A bound or a row that holds at the start can make a size smaller than one, but never larger.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Vector, eps, largest
from jaxcon.standard_form.models import Model, finite_or_zero

# Sizes spread from variable to variable through the rows and the Hessian, one link in each pass.
_MOST_PASSES = 50
# A guess is trusted to within this power of the rounding unit, since float32 forgives less.
UNCERTAINTY = -0.125
# An entry below this share of its guess is as good as zero, like an earlier answer's on a bound.
_NEARLY_ZERO = 1e-4
# A datum below this power of the rounding unit, beside the largest, is taken for zero.
_ONLY_ROUNDING = 0.8


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where it tells nothing."""
    return finite_or_zero(top / bottom)


def _least(a: Vector, b: Vector) -> Vector:
    """Of two estimates, where zero is none."""
    return jnp.where((a > 0) & ((a < b) | ~(b > 0)), a, b)


def _above_rounding(values: Vector) -> Vector:
    """Data that should be zero are often only nearly so."""
    values = finite_or_zero(values)
    return jnp.where(
        values > eps(values) ** _ONLY_ROUNDING * jnp.maximum(largest(values), 1), values, 0
    )


def _from_rows(model: Model, changes: Vector) -> Vector:
    """The mean of `change / |slope|` over each variable's rows, weighted by the squared slope.

    Neither a coefficient nor a right-hand side that is only rounding can sway it.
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
    """Given the sizes that are `known`, and zero for the others. Zero where nothing tells."""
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
    """`given` is zero where the start says nothing."""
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
