"""Whether a variable that is tiny, but not zero, has its own digits yet.

The residuals are measured over sizes that come from the start, since zero has no size. A trace
amount in a chemical balance passes that test while still wrong by orders of magnitude. It shows
in two ways: a curved row is off by much of its own terms, or a slope such as a logarithm's turns
on the digits that Newton's step would still change.
"""

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Mask, eps, tiny
from jaxcon.reading.problem import Goal
from jaxcon.verdict.kkt import NewtonStep, Verdict


def has_resolved_rows(verdict: Verdict) -> Flag:
    """A row whose terms all vanish at the answer, as `x · y` may, is resolved only slowly."""
    problem, precision = verdict.model.problem, eps(verdict.sizes)
    if problem.source.goal is Goal.ROOT:
        return jnp.all(rows_resolved(verdict, precision**2))
    if not problem.equalities or problem.structure.has_linear_rows:
        return jnp.asarray(True)
    return jnp.all(rows_resolved(verdict, ROUNDINGS * precision) | problem.is_linear)


def rows_resolved(verdict: Verdict, zero: float) -> Mask:
    """`|h| <= √tol |J| |x|` for each equality, or it is below `zero` times its scale."""
    model, problem = verdict.model, verdict.model.problem
    allowed = jnp.sqrt(problem.tol) * model.row_scales(jnp.abs(model.x)) + zero * verdict.row_scales
    is_small = problem.violations(model.rows) <= allowed + tiny(allowed)
    return is_small | (problem.row_lower != problem.row_upper)


def has_resolved_slopes(verdict: Verdict, newton: NewtonStep) -> Flag:
    """A variable below the rounding of its size counts as zero."""
    model, problem, sizes = verdict.model, verdict.model.problem, verdict.sizes
    if problem.structure.has_quadratic_objective:
        return jnp.asarray(True)
    own, share = jnp.abs(model.x), jnp.sqrt(problem.tol)
    change = model.own_curvature(sizes) * own  # of the slope, were the variable to double
    is_sensitive = change * sizes > share * verdict.unit
    is_unknown = (jnp.abs(newton.step) > share * own) & (own > eps(own) * sizes)
    return ~jnp.any(is_sensitive & is_unknown & ~problem.fixed)
