"""Finds the kinks that pass through a point, and a direction that crosses them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Flag, Mask, Scalar, Vector, eps, largest, probe, sqrt_eps, when
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.standard_form.models import Model
from jaxcon.standard_form.scaling import objective_unit

# In `weakly_held`, a scaled multiplier counts if it exceeds this fraction of the scaled gap, which
# is about the slope that the objective's curvature alone would build up over that gap.
_WEAK = 1e-2
# `eps ** SAME_NORMAL` is the tolerance for equal normals, and for a crossing to meet its targets.
SAME_NORMAL = 0.25


class Crossing(NamedTuple):
    near: Mask  # the rows that are kinks through the point
    direction: Vector  # crosses each `near` kink, by at least the variables' sizes
    # The kinks' and active constraints' normals are independent, apart from duplicates.
    is_regular: Flag
    # A pseudo-random projection of each `near` kink's normal, which identifies the normal.
    normals: Vector


def weakly_held(model: Model, y: Vector, sizes: Vector) -> Mask:
    """Mark the weakly active rows, whose gap and multiplier are both small.

    A solver stops about `√tol` away from such a row.
    """
    row_scales, unit = model.row_scales(sizes), objective_unit(model, sizes)
    share = model.rows / row_scales
    return (share <= jnp.sqrt(model.problem.tol)) & (y * row_scales > _WEAK * share * unit)


def near_kinks(
    model: Model, is_switch: np.ndarray, held: Any, sizes: Vector, distance: Scalar
) -> Mask:
    """Mark the switches within a relative `distance` of zero, or `held` active by a solver."""
    row_scales = model.row_scales(model.problem.where_varying(sizes))
    return is_switch & (row_scales > 0) & (held | (model.rows <= distance * row_scales))


def find_crossing(
    model: Model, near: Mask, active: Mask, sizes: Vector, distance: Scalar
) -> Crossing:
    """Find a direction that crosses the `near` kinks while the `active` rows stay unchanged."""
    problem, x = model.problem, model.x
    scale = problem.where_varying(sizes)
    on_lower = x - problem.lower <= distance * sizes
    on_upper = problem.upper - x <= distance * sizes
    # Drop a kink that coincides with the bounds: its other side is outside the domain.
    blocked = model.push(jnp.where(on_lower, scale, jnp.where(on_upper, -scale, 0)))
    near &= blocked < (1 - sqrt_eps(x)) * model.row_scales(scale)
    norms = model.row_norms(scale)
    weights = jnp.where((near | active) & (norms > 0), 1 / norms, 0)
    normals = jnp.where(near, weights * model.push(scale * probe(x.size, x.dtype)), 0)
    # Ask each row to change by a pseudo-random target. All targets can be met only if the rows are
    # independent. A target depends only on the normal, so duplicate rows do not conflict.
    targets = jnp.where(near, 1.5 + jnp.cos(7 * normals) / 2, 0)
    gaps = jnp.where(near, jnp.maximum(model.rows, 0) * weights, 0)
    targets *= jnp.maximum(1, largest(gaps) / distance)

    def across(free: Vector) -> Vector:
        found = conjugate_gradient(
            lambda v: free * model.pull(weights**2 * model.push(free * v)),
            -free * model.pull(weights * targets),
            sqrt_eps(x),
        )
        return free * found.solution

    direction = across(jnp.where(on_lower | on_upper, 0, scale))
    missed = largest(weights * model.push(direction) + targets)
    is_regular = missed <= eps(x) ** SAME_NORMAL * largest(targets)
    if problem.has_lower or problem.has_upper:
        direction = when(~is_regular, lambda: across(scale), direction)
    return Crossing(near, direction, is_regular, normals)
