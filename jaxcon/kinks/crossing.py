"""Which kinks pass through a point, and a way to their other side."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Flag, Mask, Scalar, Vector, eps, largest, probe, sqrt_eps, when
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.standard_form.models import Model
from jaxcon.standard_form.scaling import objective_unit

# A multiplier counts if it is this share of what curvature alone would put across the gap.
_WEAK = 1e-2
# Normals agree, and a crossing meets its targets, to this power of the rounding unit.
SAME_NORMAL = 0.25


class Crossing(NamedTuple):
    near: Mask  # of the rows
    direction: Vector  # across each of those, by at least the variables' sizes
    is_regular: Flag  # their normals and the active constraints' are independent, but for repeats
    normals: Vector  # for each of those rows, one number that tells its normal from any other


def weakly_held(model: Model, y: Vector, sizes: Vector) -> Mask:
    """Rows whose gap and multiplier are both small, where a solver stops `√tol` short."""
    row_scales, unit = model.row_scales(sizes), objective_unit(model, sizes)
    share = model.rows / row_scales
    return (share <= jnp.sqrt(model.problem.tol)) & (y * row_scales > _WEAK * share * unit)


def near_kinks(
    model: Model, is_switch: np.ndarray, held: Any, sizes: Vector, distance: Scalar
) -> Mask:
    """Those within this share of the sizes, and those that a solver `held` active."""
    row_scales = model.row_scales(model.problem.where_varying(sizes))
    return is_switch & (row_scales > 0) & (held | (model.rows <= distance * row_scales))


def find_crossing(
    model: Model, near: Mask, active: Mask, sizes: Vector, distance: Scalar
) -> Crossing:
    """`active` marks the other rows that hold with equality."""
    problem, x = model.problem, model.x
    scale = problem.where_varying(sizes)
    on_lower = x - problem.lower <= distance * sizes
    on_upper = problem.upper - x <= distance * sizes
    # A kink that lies along the bounds has no other side.
    blocked = model.push(jnp.where(on_lower, scale, jnp.where(on_upper, -scale, 0)))
    near &= blocked < (1 - sqrt_eps(x)) * model.row_scales(scale)
    norms = model.row_norms(scale)
    weights = jnp.where((near | active) & (norms > 0), 1 / norms, 0)
    normals = jnp.where(near, weights * model.push(scale * probe(x.size, x.dtype)), 0)
    # Irregular targets can all be met only by independent rows. Rows that repeat get equal ones.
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
