"""Newton's step on the active constraints, for a point that comes without one."""

import jax.numpy as jnp

from jaxcon.standard_form.active_set import active_set_solver
from jaxcon.standard_form.models import Model
from jaxcon.verdict.kkt import Prospect, Verdict


def prospect_at(model: Model, verdict: Verdict) -> Prospect:
    problem, (x, _, y, z, active, _) = model.problem, verdict.iterate
    free, y = (z == 0) & ~problem.fixed, jnp.where(active, y, 0)
    to_bounds = jnp.where(z == 0, 0, jnp.where(z > 0, problem.lower, problem.upper) - x)
    excess = model.rows - jnp.where(y >= 0, problem.row_lower, problem.row_upper)
    reduced = jnp.where(free, model.gradient - model.pull(y), 0)
    solve = active_set_solver(model, y, free, active, verdict.sizes)
    # What is left to the active constraints is within tolerance, so its effect is of first order.
    step = solve(-reduced, jnp.zeros_like(y))[0]
    closing = jnp.abs(z) @ jnp.abs(to_bounds) + jnp.abs(jnp.where(y == 0, 0, y * excess)).sum()
    return Prospect(step + to_bounds, jnp.abs(reduced @ step) + closing)
