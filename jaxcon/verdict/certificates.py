"""Certificates that a problem is infeasible or unbounded."""

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Scalar, Vector, eps, largest, sqrt_eps, tiny
from jaxcon.verdict.kkt import NEGLIGIBLE, RUNAWAY, Verdict, allowed_violations

# A problem counts as unbounded once `x` (_FAR) or the objective (_DEEP) has grown by this factor.
# The keys are the bytes in a float. Much larger factors would overflow.
_FAR, _DEEP = {8: 1e20, 4: 1e12}, {8: 1e100, 4: 1e25}
# The last step must also have reduced the objective by this fraction of its magnitude.
_STILL_GAINING = 1e-3
# A point counts as near the start within this multiple of the variables' initial sizes.
_NEARBY = 1e3
# With cones, a Farkas certificate must hold out to this multiple of the current `|x|`.
_BEYOND = 10


def farkas_vector(verdict: Verdict) -> tuple[Vector, Flag]:
    """A candidate Farkas vector `y`, and whether it proves that the linear rows are infeasible.

    `y` is the solver's multipliers, with zero for any whose sign refers to an infinite bound. A
    feasible point has `y · rows >= y · bounds`, so none exists if the variables' bounds keep
    `y · rows` below that value. An entry of `Jᵀy` that cancels to the tolerance counts only over a
    finite distance, even if its variable is unbounded.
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
    # An entry of `Jᵀy` that cancels must still be too small to close the shortfall over this
    # distance, which is far beyond the variable's size.
    far = problem.sizes(x, problem.scaling.first_sizes) * eps(x) ** -RUNAWAY
    # With cones the violation may be least at infinity, so `x` may diverge. The distance then grows
    # only modestly with `x`.
    if problem.cones:
        far = jnp.maximum(_BEYOND * jnp.abs(x), problem.scaling.first_sizes * eps(x) ** -RUNAWAY)
    room = jnp.where(cancels, jnp.minimum(room, far), room)
    shortfall = jnp.where(y == 0, 0, y * (bounds - model.rows)).sum()
    allowed = allowed_violations(row_scales, row_scales + jnp.abs(model.rows), problem.tol)
    return y, shortfall > jnp.maximum(jnp.abs(slopes) - noise, 0) @ room + jnp.abs(y) @ allowed


def is_clearly_feasible(verdict: Verdict) -> Flag:
    """Whether the point is feasible even after the rounding error of its rows is counted.

    The allowance is that of a point near the start. Far from the start, the usual allowance for
    rounding is so large that any violation would pass.
    """
    model = verdict.model
    problem = model.problem
    row_scales = problem.cones.levelled(model.row_scales(_NEARBY * problem.scaling.first_sizes))
    allowed = allowed_violations(verdict.row_scales, row_scales, problem.tol)
    room = problem.room(model.rows)
    return jnp.all(room + allowed >= 2 * eps(room) * model.row_scales(jnp.abs(model.x)))


def falls_without_limit(verdict: Verdict, change: Scalar) -> Flag:
    """Whether the objective appears unbounded below, given its `change` in the last step.

    The point must be feasible, the objective must still be falling, and either `x` or the objective
    must have become huge, with `x` moving in a direction that has no bound.
    """
    problem, now = verdict.model.problem, verdict.iterate
    origin, first, precision = problem.scaling.origin, problem.scaling.first_value, now.x.itemsize
    open_ahead = jnp.isinf(jnp.where(now.x > origin, problem.upper, problem.lower))
    distance = jnp.where(open_ahead, jnp.abs(now.x - origin), 0)
    far = jnp.any(distance > _FAR[precision] * problem.scaling.ceiling)
    # If the start lies far out on the tail of a bounded well, the well is arbitrarily deep relative
    # to the initial objective. So the depth is measured against at least one.
    deep = (largest(distance) > 0) & (now.fun < -_DEEP[precision] * jnp.maximum(first, 1))
    deep &= first > 0
    gaining = change < -_STILL_GAINING * jnp.maximum(jnp.abs(now.fun), problem.scaling.unit)
    # Far along a direction in which the objective is constant, rounding error can look like a
    # decrease. So the decrease must be large relative to the objective's terms.
    curvature = jnp.abs(verdict.model.own_curvature(verdict.sizes))
    bends = ROUNDINGS * sqrt_eps(change) * (curvature * now.x) * now.x
    terms = jnp.abs(verdict.model.gradient * now.x) + bends
    if problem.cones:  # Far out, rounding makes a ray just outside a cone look feasible.
        terms += first * jnp.abs(now.x) / problem.scaling.ceiling
    is_real = -change > sqrt_eps(change) * problem.where_varying(terms).sum()
    return verdict.feasible & gaining & is_real & (now.fun <= first) & (far | deep)
