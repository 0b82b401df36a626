"""The Newton step on the active set: its predicted decrease, and the active set it implies."""

import jax.numpy as jnp

from jaxcon.arrays import Mask, Vector, all_finite, choose
from jaxcon.standard_form.active_set import ActiveSetSystem, kkt_operator
from jaxcon.standard_form.models import Model
from jaxcon.verdict.kkt import Iterate, NewtonStep, Verdict


def _left_to_close(model: Model, found: Iterate) -> tuple[Mask, Vector, Vector]:
    """The free variables, the step onto the active bounds, and each row's value minus its bound."""
    problem, z = model.problem, found.z
    to_bounds = jnp.where(z == 0, 0, jnp.where(z > 0, problem.lower, problem.upper) - found.x)
    excess = model.rows - jnp.where(found.y >= 0, problem.row_lower, problem.row_upper)
    return (z == 0) & ~problem.fixed, to_bounds, excess


def newton_step(verdict: Verdict) -> NewtonStep:
    """The Newton step on the active set, and the change in the objective that it predicts."""
    model, (_, _, y, z, active, _) = verdict.model, verdict.iterate
    (free, to_bounds, excess), y = _left_to_close(model, verdict.iterate), jnp.where(active, y, 0)
    reduced = jnp.where(free, model.gradient - model.pull(y), 0)
    system = ActiveSetSystem(model, y, free, active, verdict.sizes, downhill=True)
    # The active constraints already hold within tolerance, so the effect of closing their gaps is
    # estimated to first order, as `|multiplier · gap|`, and left out of the linear system.
    step = system.solve(-reduced, jnp.zeros_like(y))[0]
    closing = jnp.abs(z) @ jnp.abs(to_bounds) + jnp.abs(jnp.where(y == 0, 0, y * excess)).sum()
    return NewtonStep(step + to_bounds, jnp.abs(reduced @ step) + closing)


def with_active_set_corrected(model: Model, found: Iterate, sizes: Vector) -> Iterate:
    """`found` with the active set that one step of the primal-dual active-set method gives.

    A constraint becomes active if the step would violate it, and inactive if its multiplier would
    change sign. The point does not move.
    """
    problem, (x, _, y, z, active, _) = model.problem, found
    (free, to_bounds, excess), held = _left_to_close(model, found), jnp.where(active, y, 0)
    apply = kkt_operator(problem, x, held)
    reduced = model.gradient - model.pull(held)
    pushed, moved = apply(to_bounds, jnp.zeros_like(y))
    system = ActiveSetSystem(model, held, free, active, sizes)
    dx, dy = system.solve(-reduced - pushed, excess - moved)
    dx += to_bounds
    bend, fall = apply(dx, dy)

    rows, new_z = model.rows - fall, reduced + bend
    beyond = problem.clip(x + dx) - (x + dx)
    z = jnp.where(free, beyond, jnp.where((z * new_z > 0) | problem.fixed, z, 0))
    stays = (y * (y + dy) > 0) | (problem.row_lower == problem.row_upper)
    joins = y * (jnp.clip(rows, problem.row_lower, problem.row_upper) - rows) > 0
    corrected = found._replace(z=z, active=jnp.where(active, stays, joins))
    return choose(all_finite(dx, dy), corrected, found)
