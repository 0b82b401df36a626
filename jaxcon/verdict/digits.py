"""Tests that a tiny but nonzero variable has been found to good relative accuracy.

The KKT residuals are scaled by sizes taken from the start, because a variable that is zero has no
scale of its own. A trace amount in a chemical balance can pass that test while wrong by orders of
magnitude. There are two symptoms: a nonlinear equality is violated by a large fraction of its own
terms, or a gradient entry, such as a logarithm's, is sensitive to digits that the Newton step would
still change.
"""

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Mask, eps, tiny
from jaxcon.reading.problem import Goal
from jaxcon.verdict.kkt import NewtonStep, Verdict


def has_resolved_rows(verdict: Verdict) -> Flag:
    """Whether each nonlinear equality, or each equation of a root, is small relative to its terms.

    A row whose terms all vanish at the solution, as `x · y` may, approaches this only slowly. So a
    row also passes once it is negligible relative to its scale.
    """
    problem, precision = verdict.model.problem, eps(verdict.sizes)
    if problem.source.goal is Goal.ROOT:
        return jnp.all(rows_resolved(verdict, precision**2))
    if not problem.equalities or problem.structure.has_linear_rows:
        return jnp.asarray(True)
    return jnp.all(rows_resolved(verdict, ROUNDINGS * precision) | problem.is_linear)


def rows_resolved(verdict: Verdict, zero: float) -> Mask:
    """Whether `|h| <= √tol |J| |x| + zero · row_scale`, for each equality `h`. Other rows pass."""
    model, problem = verdict.model, verdict.model.problem
    allowed = jnp.sqrt(problem.tol) * model.row_scales(jnp.abs(model.x)) + zero * verdict.row_scales
    is_small = problem.violations(model.rows) <= allowed + tiny(allowed)
    return is_small | (problem.row_lower != problem.row_upper)


def has_resolved_slopes(verdict: Verdict, newton: NewtonStep) -> Flag:
    """Whether every variable to which the gradient is sensitive is accurate to `√tol · |x|`.

    A variable below `eps` times its size counts as zero, and passes.
    """
    model, problem, sizes = verdict.model, verdict.model.problem, verdict.sizes
    if problem.structure.has_quadratic_objective:
        return jnp.asarray(True)
    own, share = jnp.abs(model.x), jnp.sqrt(problem.tol)
    change = model.own_curvature(sizes) * own  # in the gradient, if the variable doubled
    is_sensitive = change * sizes > share * verdict.unit
    is_unknown = (jnp.abs(newton.step) > share * own) & (own > eps(own) * sizes)
    return ~jnp.any(is_sensitive & is_unknown & ~problem.fixed)
