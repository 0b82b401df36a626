"""Each variable's size, from the start, the bounds and the derivatives there.

An entry of the start that is not zero gives its own size. For one that is zero, the size is the
distance over which it alone would change the objective, or a row, as much as the others do. Where
the derivatives do not tell, that distance is searched for. Every formula here holds in any units.
Only a variable that affects nothing when it moves alone gets size one.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Mask, Scalar, Vector, eps, largest, when
from jaxcon.standard_form.models import Model, finite_or_zero

# Sizes spread from variable to variable through the rows and the Hessian, one link in each pass.
_MOST_PASSES = 50
# A derived size below this power of the rounding unit, beside another estimate, is rounding.
_ROUNDING = 0.75
# A row's terms cancel if they leave less than the second share, and below the first only rounding.
_LEAST_VIOLATION, _CANCELLING = 1e-6, 0.1
# The search covers these distances in long strides, and then the last of those in short ones.
_NEAREST, _FARTHEST, _LONG_STRIDE, _SHORT_STRIDE = 1e-18, 1e15, 64.0, 2.0


def ratio(top: Array, bottom: Array) -> Array:
    """Zero where it tells nothing."""
    return finite_or_zero(top / bottom)


def _farthest(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """The distance to the farther finite bound, or zero."""
    return jnp.maximum(*(finite_or_zero(jnp.abs(values - side)) for side in (lower, upper)))


def _least(a: Vector, b: Vector) -> Vector:
    """Of two estimates, where zero is none."""
    return jnp.where((a > 0) & ((a < b) | ~(b > 0)), a, b)


def _from_rows(model: Model, spans: Vector) -> Vector:
    """The mean of `span / |slope|` over each variable's rows, weighted by the squared slope.

    Neither a coefficient nor a right-hand side that is only rounding can sway it.
    """
    squares, in_all = model.column_squares(spans > 0), model.column_squares(spans >= 0)
    is_rounding = squares < eps(spans) ** (2 * _ROUNDING) * in_all
    return jnp.where(is_rounding, 0, ratio(model.force(spans), squares))


def _derived_sizes(model: Model, known: Vector) -> Vector:
    """Given the sizes that are `known`, and zero for the others. Zero where nothing tells."""
    problem, room, moves = model.problem, jnp.zeros_like(known), known
    if problem.has_lower or problem.has_upper:
        room = _farthest(model.x, problem.lower, problem.upper)
    if model.rows.size:
        reach, violations = (
            finite_or_zero(v) for v in (model.row_norms(known), problem.violations(model.rows))
        )
        # A row's terms may nearly cancel, as a difference's do. What is left is the change to make.
        cancels = (violations > _LEAST_VIOLATION * reach) & (violations < _CANCELLING * reach)
        reach = jnp.where(cancels, violations, reach)
        forced = _from_rows(model, jnp.maximum(reach, violations))
        moves = jnp.where(known > 0, known, jnp.minimum(forced, problem.width))
        below, above = (
            jnp.abs(model.rows - problem.row_lower),
            jnp.abs(problem.row_upper - model.rows),
        )
        spans = jnp.maximum(reach, finite_or_zero(jnp.minimum(below, above)))
        by_rows = _from_rows(model, spans)
        room = jnp.where(by_rows > eps(room) ** _ROUNDING * room, by_rows, room)
        moves = jnp.where(moves > eps(room) ** _ROUNDING * room, moves, 0)
    slope = problem.where_varying(finite_or_zero(jnp.abs(model.gradient)))
    curvature = jnp.abs(model.own_curvature(jnp.where(known > 0, known, 1)))
    coupled = slope + model.stiffness(problem.where_varying(moves))
    stake = largest(jnp.maximum(coupled * moves, ratio(slope**2, curvature)))
    by_objective = _least(ratio(stake, coupled), jnp.sqrt(ratio(stake, curvature)))
    return _least(by_objective, room)


def _searched_size(model: Model, known: Vector, chosen: Mask) -> Scalar:
    """How far the chosen variable goes before a function bends by its own scale, or else zero."""
    problem, x = model.problem, model.x
    upward = problem.upper - x >= x - problem.lower
    direction = jnp.where(chosen, jnp.where(upward, 1, -jnp.ones_like(x)), 0)
    values, slopes = (
        jnp.append(model.rows, model.fun),
        jnp.append(model.push(direction), model.gradient @ direction),
    )
    gaps = _farthest(model.rows, problem.row_lower, problem.row_upper)
    stake = jnp.maximum(jnp.abs(model.gradient) @ known, jnp.abs(model.fun))
    scales = jnp.append(jnp.maximum(model.row_norms(known), gaps), stake)
    limit = jnp.minimum(_FARTHEST, largest(jnp.where(chosen, problem.width, 0)) / 2)

    def advance(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        distance, stride = state
        farther = distance * stride
        there = problem.confine(x + farther * direction)
        bends = jnp.append(problem.rows(there), problem.value(there)) - values - farther * slopes
        allowed = jnp.maximum(scales, farther * jnp.abs(slopes) / 2)
        bent = jnp.any((allowed > 0) & ~(jnp.abs(bends) <= allowed))
        shorter = jnp.where(stride > _SHORT_STRIDE, jnp.full_like(stride, _SHORT_STRIDE), 0)
        return jnp.where(bent, distance, farther), jnp.where(bent, shorter, stride)

    first = jnp.array(_NEAREST, x.dtype), jnp.array(_LONG_STRIDE, x.dtype)
    distance, stride = lax.while_loop(lambda s: (s[1] > 0) & (s[0] < limit), advance, first)
    return jnp.where((stride == 0) & (distance > _NEAREST), distance, 0)


def typical_sizes(model: Model, given: Vector, is_answer: Any) -> Vector:
    """An answer's tiny entries are zeros to its tolerance, and so say nothing of their sizes."""
    problem, share = model.problem, jnp.sqrt(model.problem.tol)
    # A quadratic has nothing more to show, and an integrator may take forever far from the start.
    may_search = not (problem.structure.is_quadratic or problem.structure.is_noisy)

    def improve(state: tuple[Array, Vector, Mask, Flag]) -> tuple[Array, Vector, Mask, Flag]:
        count, sizes, tried, _ = state
        derived = jnp.minimum(_derived_sizes(model, sizes), problem.width)
        replaced = (given == 0) & (sizes < eps(sizes) ** _ROUNDING * derived)
        sizes = jnp.where(is_answer & (count == 0), jnp.maximum(sizes, share * derived), sizes)
        sizes, goes_on = jnp.where(replaced, derived, sizes), replaced.any()
        if may_search:
            waiting = (sizes == 0) & ~tried & ~goes_on
            chosen = waiting & (jnp.arange(sizes.size) == jnp.argmax(waiting))
            found = when(chosen.any(), lambda: _searched_size(model, sizes, chosen), 0 * share)
            sizes, tried, goes_on = (
                jnp.where(chosen, found, sizes),
                tried | chosen,
                goes_on | chosen.any(),
            )
        return count + 1, sizes, tried, goes_on

    first = jnp.int32(0), given, jnp.asarray(problem.fixed), jnp.any(given == 0) | is_answer
    sizes = lax.while_loop(lambda s: s[3] & (s[0] < _MOST_PASSES), improve, first)[1]
    return jnp.minimum(jnp.where(sizes > 0, sizes, 1), problem.width)
