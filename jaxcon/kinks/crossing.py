"""Which kinks pass through a point, and a way to their other side."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Flag, Mask, Scalar, Vector, eps, largest, probe, repeated
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.standard_form.models import Model
from jaxcon.standard_form.survey import objective_unit

_MOST_PRODUCTS = 200
# A multiplier counts if it is this share of what curvature alone would put across the gap.
_WEAK = 1e-2


class Crossing(NamedTuple):
    near: Mask  # of the rows
    direction: Vector  # across each of those, by at least the variables' sizes
    is_regular: Flag  # their normals are independent, but for repeats


def weakly_held(model: Model, y: Vector, sizes: Vector) -> Mask:
    """Rows whose gap and multiplier are both small, where a solver stops `√tol` short."""
    reach, unit = model.reach(sizes), objective_unit(model, sizes)[1]
    share = model.rows / reach
    return (share <= jnp.sqrt(model.problem.tol)) & (y * reach > _WEAK * share * unit)


def near_kinks(
    model: Model, is_switch: np.ndarray, held: Any, sizes: Vector, distance: Scalar
) -> Mask:
    """Those within this share of the sizes, and those that a solver `held` active."""
    reach = model.reach(model.problem.where_varying(sizes))
    return is_switch & (reach > 0) & (held | (model.rows <= distance * reach))


def find_crossing(model: Model, near: Mask, sizes: Vector, distance: Scalar) -> Crossing:
    problem, x = model.problem, model.x
    scale = problem.where_varying(sizes)
    norms = model.row_norms(scale)
    near &= norms > 0
    weights = jnp.where(near, 1 / jnp.where(near, norms, 1), 0)
    # Irregular targets can all be met only by independent rows. Rows that repeat get equal ones.
    targets = jnp.where(
        near, 1.5 + jnp.cos(weights * model.push(7 * scale * probe(x.size, x.dtype))) / 2, 0
    )
    gaps = jnp.where(near, jnp.maximum(model.rows, 0) * weights, 0)
    targets *= jnp.maximum(1, largest(gaps) / distance)
    on_lower, on_upper = (
        x - problem.lower <= distance * sizes,
        problem.upper - x <= distance * sizes,
    )

    def solve(_: int, last: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        """A variable that would leave its bounds is held in the next pass."""
        free = jnp.where((on_lower & (last[1] < 0)) | (on_upper & (last[1] > 0)), 0, last[0])
        found = conjugate_gradient(
            lambda v: free * model.pull(weights**2 * model.push(free * v)),
            -free * model.pull(weights * targets),
            eps(x) ** 0.5,
            min(2 * x.size + 2, _MOST_PRODUCTS),
        )
        return free, free * found.solution

    free, direction = repeated(
        1 + (problem.has_lower or problem.has_upper), solve, (scale, 0 * scale)
    )
    crossable = near & (model.row_norms(free) > 0)
    missed = largest(jnp.where(crossable, weights * model.push(direction) + targets, 0))
    return Crossing(crossable, direction, missed <= eps(x) ** 0.25 * largest(targets))
