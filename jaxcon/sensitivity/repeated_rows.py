"""Redundant nonlinear rows, whose gradients are parallel only where the rows hold exactly.

At a computed solution the gradients differ by an angle of about the violation, so they would look
independent. One Newton step onto the rows removes that angle, and leaves a real one unchanged.
"""

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Mask, Scalar, Vector, eps, largest, sqrt_eps, tiny
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.standard_form.active_set import WORST_BACKWARD_ERROR
from jaxcon.standard_form.models import Model, finite_or_zero, first_order
from jaxcon.standard_form.program import Program

# `eps ** _SHORT` is the accuracy of that step, and its greatest length relative to the sizes.
_SHORT = 0.25
# For independent rows, `|J|ᵀ|y|` is seldom more than this multiple of `|Jᵀy|`.
_USUAL_CANCELLATION = 100


def _may_repeat(problem: Program) -> bool:
    return problem.row_count > 1 and not problem.structure.has_linear_rows


def onto_rows(problem: Program, x: Vector, free: Mask, active: Mask, sizes: Vector) -> Vector:
    """A point beside `x` where the active rows hold to second order."""
    if not _may_repeat(problem):
        return x
    model, lengths = first_order(problem, x), jnp.where(free, sizes, 0)
    norms = finite_or_zero(model.row_norms(lengths))
    weights = jnp.where(active & (norms > 0), 1 / norms, 0)
    below, above = model.rows - problem.row_lower, problem.row_upper - model.rows
    gaps = weights * finite_or_zero(jnp.where(below < above, -below, above))

    def step(shares: Vector) -> Vector:
        return jnp.where(free, sizes**2 * model.pull(weights * shares), 0)

    def gram(shares: Vector) -> Vector:
        return weights * model.push(step(shares)) + sqrt_eps(x) * shares

    size, short = largest(gaps) + tiny(x), eps(x) ** _SHORT
    change = size * step(conjugate_gradient(gram, gaps / size, short).solution)
    is_short = jnp.all(jnp.abs(change) <= short * sizes)
    return jnp.where(is_short, problem.clip(x + change), x)


def allowed_error(model: Model, y: Vector, free: Mask, sizes: Vector) -> Scalar | float:
    """The backward error allowed in the KKT solve, reduced if `Jᵀy` is mostly cancellation.

    Huge multipliers that cancel put huge terms in the Hessian, which would hide a real error.
    """
    if not _may_repeat(model.problem):
        return WORST_BACKWARD_ERROR
    slope, terms = (
        largest(jnp.where(free, own * sizes, 0))
        for own in (model.pull(y), model.multiplier_terms(y))
    )
    share = jnp.fmin(_USUAL_CANCELLATION * slope / terms, 1)
    return jnp.maximum(WORST_BACKWARD_ERROR * share, ROUNDINGS * eps(y))
