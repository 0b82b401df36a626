"""Measures the rounding noise in an objective whose terms cancel.

`1 - cos(x)` near zero, or a deviance near its fit, is tiny, but has the rounding error of far
larger terms. A line search then sees no decrease in a good step. The gradient is more accurate, so
the noise is estimated as the difference between the change in value and the integral of the
directional derivative (Hager and Zhang, 2005).
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import ROUNDINGS, Scalar, Vector, eps
from jaxcon.solvers.shared.method import Report

# Over this fraction of a step, a noise-free objective changes as its gradient predicts.
_SHORT = 1 / 64
# The directional derivative counts as smooth if it is linear along the step to this relative error.
# A discrepancy counts as noise if it exceeds the first-order terms divided by this.
_MISMATCH = 0.1


def measure_noise(report: Report) -> Scalar:
    """The noise in the objective along the Newton step, or zero if none is detected."""
    model = report.verdict.model
    problem = model.problem
    step = problem.confine(model.x + jnp.nan_to_num(report.newton.step)) - model.x

    def at(length: Vector) -> tuple[Scalar, Scalar]:
        return jax.jvp(problem.value, (problem.confine(model.x + length * step),), (step,))

    values, (_, halfway, last) = lax.map(at, jnp.array([_SHORT, 0.5, 1], step.dtype))
    first, changes = problem.where_varying(model.gradient) @ step, values - model.fun
    near, far = jnp.abs(changes[0] / _SHORT - first), jnp.abs(changes[2] - (first + last) / 2)
    # If the directional derivative is not linear, the discrepancy over the whole step may be a real
    # increase of the objective.
    is_smooth = jnp.abs(first - 2 * halfway + last) <= _MISMATCH * jnp.abs(first)
    terms = jnp.abs(problem.where_varying(model.gradient)) @ jnp.abs(step)
    is_noise = (changes[0] == 0) | (_MISMATCH * near > terms)
    is_noise |= is_smooth & (far <= ROUNDINGS * eps(far) * report.verdict.unit)
    # With constraints or kinks, a step may cross so sharp a bend that even its short first part
    # looks noisy.
    may_bend = problem.structure.may_have_kinks or problem.row_count
    seen = jnp.maximum(far, _SHORT * near)  # Errors at the two ends may cancel in `far`.
    otherwise = 0 if may_bend else jnp.minimum(near, seen)
    noise = 4 * jnp.where(is_smooth, jnp.maximum(seen, -first), otherwise)
    return jnp.where(is_noise & jnp.isfinite(far), noise, 0)
