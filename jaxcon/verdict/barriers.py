"""The perturbed complementarity conditions of the constraint rows in a smoothed problem."""

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Scalar, Vector, eps
from jaxcon.standard_form.models import Model
from jaxcon.standard_form.smoothing import Barriers, OnPath


def beyond_barriers(
    model: Model, barriers: Barriers, y: Vector, row_scales: Vector, terms: Vector, unit: Scalar
) -> tuple[Vector, Scalar]:
    """The part of `y` that the barriers do not explain, and the cones' error off the central path.

    On the central path, a row's multiplier equals the derivative of its barrier, `μ / slack`.
    """
    problem, mu = model.problem, barriers.mu
    y_left = barriers.rows.unexplained(mu, model.rows, y, problem.tol * row_scales)
    if not (cones := problem.cones):
        return y_left, jnp.zeros_like(mu)
    levels, scales = mu * barriers.cone_weights, cones.tail(row_scales + terms)
    slack, dual = cones.tail(model.rows), cones.tail(y)
    on_path = OnPath.of(cones, slack, dual, levels, scales**2 / unit).slack
    excess = jnp.abs(cones.total(slack * dual - levels * cones.identity))
    excess -= ROUNDINGS * eps(y) * cones.peak(jnp.abs(slack)) * cones.total(jnp.abs(dual))
    # A duality gap of `tol` allows a distance of `√tol` from the exact slack, as it does without
    # smoothing. So the distance is squared before it is compared with `tol`.
    off_path = jnp.maximum(excess / unit, ((slack - on_path) / scales) ** 2).max()
    return cones.with_tail(y_left, jnp.where(mu > 0, 0, dual)), jnp.where(mu > 0, off_path, 0)
