"""The evidence that a problem has no answer."""

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Scalar, Vector, eps, largest, sqrt_eps, tiny
from jaxcon.verdict.kkt import NEGLIGIBLE, RUNAWAY, Verdict, allowed_violations

# A problem is unbounded once `x` or the objective has grown this much, by the bytes in a number.
# Much further and they would overflow.
_FAR, _DEEP = {8: 1e20, 4: 1e12}, {8: 1e100, 4: 1e25}
# And only if the last step still gained this share of the objective.
_STILL_GAINING = 1e-3
# A point is near the start while within this many times the first sizes.
_NEARBY = 1e3
# With cones, a proof must hold out to this many times the present point.
_BEYOND = 10


def farkas_vector(verdict: Verdict) -> tuple[Vector, Flag]:
    """The multipliers less their wrong signs, and whether they prove that linear rows conflict.

    Wherever they hold, `y · rows` is at least `y` times their bounds. So they hold nowhere if the
    variables' bounds keep `y · rows` below that. Slopes that cancel to the tolerance count as zero.
    """
    model, y = verdict.model, verdict.given
    problem, x, tol = model.problem, model.x, NEGLIGIBLE * model.problem.tol
    row_scales = verdict.row_scales + tiny(y)
    bounds = jnp.where(y > 0, problem.row_lower, problem.row_upper)
    bounds = problem.cones.with_tail(bounds, 0)
    y = jnp.where(jnp.isfinite(bounds), y, 0)
    weight = largest(y * row_scales)
    slopes = model.pull(y)
    cancels = jnp.abs(slopes) <= tol * model.multiplier_terms(jnp.abs(y) + weight / row_scales)
    noise = 4 * eps(x) * model.multiplier_terms(y)
    room = jnp.where(slopes > 0, problem.upper - x, x - problem.lower)
    # Such a slope must still be too weak to matter far beyond the variable's size.
    far = problem.sizes(x, problem.scaling.first_sizes) * eps(x) ** -RUNAWAY
    if problem.cones:  # Their least violation may lie at infinity, where `x` then heads.
        far = jnp.maximum(_BEYOND * jnp.abs(x), problem.scaling.first_sizes * eps(x) ** -RUNAWAY)
    room = jnp.where(cancels, jnp.minimum(room, far), room)
    shortfall = jnp.where(y == 0, 0, y * (bounds - model.rows)).sum()
    allowed = allowed_violations(row_scales, row_scales + jnp.abs(model.rows), problem.tol)
    return y, shortfall > jnp.maximum(jnp.abs(slopes) - noise, 0) @ room + jnp.abs(y) @ allowed


def is_clearly_feasible(verdict: Verdict) -> Flag:
    """Far from the start rounding excuses any violation, so here only that near it does."""
    model = verdict.model
    problem = model.problem
    row_scales = problem.cones.levelled(model.row_scales(_NEARBY * problem.scaling.first_sizes))
    allowed = allowed_violations(verdict.row_scales, row_scales, problem.tol)
    room = problem.room(model.rows)
    return jnp.all(room + allowed >= 2 * eps(room) * model.row_scales(jnp.abs(model.x)))


def falls_without_limit(verdict: Verdict, change: Scalar) -> Flag:
    """Whether the last step's `change` is part of a fall that nothing ahead can stop."""
    problem, now = verdict.model.problem, verdict.iterate
    origin, first, precision = problem.scaling.origin, problem.scaling.first_value, now.x.itemsize
    open_ahead = jnp.isinf(jnp.where(now.x > origin, problem.upper, problem.lower))
    distance = jnp.where(open_ahead, jnp.abs(now.x - origin), 0)
    far = jnp.any(distance > _FAR[precision] * problem.scaling.ceiling)
    # From far out on its tail, even a bounded well is any number of times as deep as the start.
    deep = (largest(distance) > 0) & (now.fun < -_DEEP[precision] * jnp.maximum(first, 1))
    deep &= first > 0
    gaining = change < -_STILL_GAINING * jnp.maximum(jnp.abs(now.fun), problem.scaling.unit)
    # Along a level direction the objective is all rounding by then, and may seem to fall.
    curvature = jnp.abs(verdict.model.own_curvature(verdict.sizes))
    bends = ROUNDINGS * sqrt_eps(change) * (curvature * now.x) * now.x
    terms = jnp.abs(verdict.model.gradient * now.x) + bends
    if problem.cones:  # A ray that just misses a curved boundary seems feasible to rounding.
        terms += first * jnp.abs(now.x) / problem.scaling.ceiling
    is_real = -change > sqrt_eps(change) * problem.where_varying(terms).sum()
    return verdict.feasible & gaining & is_real & (now.fun <= first) & (far | deep)
