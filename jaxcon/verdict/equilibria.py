"""The extra test of an equilibrium, which holds in any units of each variable's condition.

The KKT residuals give every entry a scale of at least a share of the largest. So an entry that only
fades, as a marginal profit does where demand vanishes, would pass beside the others. For a minimum
that does little harm, since the objective is then near its infimum, but here the point is wrong.
"""

import jax.numpy as jnp

from jaxcon.arrays import Flag
from jaxcon.standard_form.smoothing import Barriers
from jaxcon.verdict.kkt import NewtonStep, Verdict, long_entries


def has_fading_entry(verdict: Verdict, newton: NewtonStep) -> Flag:
    """Whether some `|F_j| > √tol (|∇F| s)_j`, with no bound or row that takes up `F_j`."""
    model, found, sizes = verdict.model, verdict.iterate, verdict.sizes
    problem, share = model.problem, jnp.sqrt(model.problem.tol)
    # An affine function cannot fade.
    if not problem.source.is_equilibrium or problem.structure.has_quadratic_objective:
        return jnp.asarray(False)
    held = found.active
    if barriers := Barriers.of(problem):
        held |= barriers.held_rows(problem.cones)
    y = jnp.where(held, found.y, 0)
    residual = model.gradient - model.pull(y)
    room = jnp.where(residual > 0, found.x - problem.lower, problem.upper - found.x)
    is_open = (jnp.abs(residual) > share * model.stiffness(sizes)) & (room > share * sizes)
    if y.size:  # Active rows may determine a variable whose own entry is only rounding error.
        is_open &= long_entries(verdict, newton) | (model.multiplier_terms(held + 0 * y) == 0)
    if barriers:
        is_open &= ~barriers.held_variables
    return jnp.any(is_open & ~problem.fixed)
