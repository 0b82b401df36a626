"""Least-squares estimates of the multipliers, for a point that comes without them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Vector, repeated, sqrt_eps
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.saddle import gram_factor
from jaxcon.standard_form.models import Model


def estimate_multipliers(
    model: Model, known: Vector, unknown: np.ndarray, passes: int = 3
) -> Vector:
    """The multipliers of the `unknown` rows that come nearest to meeting the KKT conditions.

    This is least squares on stationarity and complementarity. Each residual's weight depends on
    which bound its sign points to, so the signs are settled over a few passes.
    """
    problem, x = model.problem, model.x
    if not unknown.any():
        return known
    sizes = problem.sizes(x)
    row_scales = model.row_scales(sizes)
    row_scales = jnp.where(row_scales > 0, row_scales, 1)
    equal = problem.row_lower == problem.row_upper
    select = jnp.where(unknown, 1 / row_scales, 0)

    def improve(number: int, y: Vector) -> Vector:
        reduced = model.gradient - model.pull(y)
        toward = jnp.where(number == 0, problem.upper - x > x - problem.lower, reduced > 0)
        weights = jnp.minimum(jnp.where(toward, x - problem.lower, problem.upper - x), sizes) ** 2
        below, above = model.rows - problem.row_lower, problem.row_upper - model.rows
        gaps = jnp.where(jnp.where(number == 0, below < above, y > 0), below, above)
        penalty = jnp.where(unknown, jnp.where(equal, 0, jnp.clip(gaps / row_scales, 0, 1) ** 2), 1)
        right = select * model.push(weights * reduced) - jnp.where(
            unknown, penalty * y * row_scales, 0
        )
        jacobian = getattr(model, "jacobian", None)
        if isinstance(jacobian, jax.Array):
            scaled = select[:, None] * jacobian
            change = gram_factor((scaled * weights) @ scaled.T, penalty).solve(right)
        else:
            change = conjugate_gradient(
                lambda v: select * model.push(weights * model.pull(select * v)) + penalty * v,
                right,
                sqrt_eps(x),
            ).solution
        return y + select * change

    y = repeated(passes, improve, jnp.where(unknown, 0, known))
    return jnp.where(jnp.isinf(jnp.where(y > 0, problem.row_lower, problem.row_upper)), 0, y)
