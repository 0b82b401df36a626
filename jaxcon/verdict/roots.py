"""The convergence test for roots, which works whatever the units of each equation.

The Newton step must be short, so that a residual that only decays toward infinity is not taken for
a root. Each residual must be within the tolerance, or be rounding error. Rounding error is
estimated from the terms `|J| |x|`, and measured by sampling where those miss a large constant, as
in `sum(data - x)`. A point near a pole passes both tests, since its Jacobian is huge, so the
residuals must also grow again far beyond the Newton step.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Vector, eps, largest, probe, sqrt_eps, tiny, when
from jaxcon.standard_form.models import JacobianModel
from jaxcon.verdict import kkt
from jaxcon.verdict.digits import rows_resolved
from jaxcon.verdict.underflow import may_underflow, underflowed

# Noise is measured over this fraction of a step. If a residual does not change over it, the change
# was lost to rounding.
_SHORT = 1 / 64
# The number of directions sampled, since rounding errors may cancel along any single one.
_DIRECTIONS = 10
# This multiple of the Newton step overshoots any root, and changes `x` even if it is the float
# nearest to a pole.
_OVERSHOOT = 1024
# At that distance from a pole, even a logarithm's, the derivative is below this fraction of its
# value at `x`.
_FLATTENED = 1 / 64


def is_root(verdict: kkt.Verdict, newton: kkt.NewtonStep) -> Flag:
    model, problem = verdict.model, verdict.model.problem
    residuals, tol = problem.violations(model.rows), problem.tol
    terms = problem.cones.levelled(model.row_scales(jnp.abs(model.x)) + jnp.abs(model.rows))
    holds = residuals <= kkt.allowed_violations(verdict.row_scales, terms, tol)
    if isinstance(model, JacobianModel):  # Matrix-free steps cannot resolve each row by itself.
        holds &= rows_resolved(verdict, ROUNDINGS * eps(tol))
    # Where the Jacobian is singular, rounding alone makes a long step.
    is_short = ~kkt.long_entries(verdict, newton).any()
    is_short |= jnp.all(residuals <= ROUNDINGS * eps(tol) * terms)

    def looked_at_closely() -> Flag:
        noise = _noise(verdict, newton.step, residuals)
        is_multiple = _is_beside_a_multiple_root(verdict, residuals) & (residuals <= noise)
        is_small = holds | is_multiple | (residuals <= jnp.minimum(noise, _most_noise(verdict)))
        return jnp.all(is_small) & (is_short | is_multiple.any())

    may_hold = jnp.all(residuals <= jnp.maximum(_most_noise(verdict), tol))
    passes = jnp.all(holds) & is_short
    passes = when(may_hold & ~passes, looked_at_closely, passes) & ~kkt.runs_away(verdict, newton)
    if may_underflow(problem):
        is_flat = verdict.row_scales < tiny(tol)
        passes = when(
            passes & is_flat.any(),
            lambda: ~jnp.any(is_flat & underflowed(problem, model.x, problem.scaling.origin)),
            passes,
        )
    return when(passes, lambda: ~_is_beside_a_pole(verdict, newton.step, residuals), passes)


def fades_out(verdict: kkt.Verdict, newton: kkt.NewtonStep) -> Flag:
    """Whether a residual is about to underflow while the steps are still long.

    It would then be exactly zero, and look like a root.
    """
    problem, scales = verdict.model.problem, verdict.row_scales
    residuals = problem.violations(verdict.model.rows)
    is_last = (residuals > 0) & (residuals + scales < tiny(scales))
    is_moving = kkt.long_entries(verdict, newton).any()
    return is_last.any() & jnp.all(residuals <= problem.tol) & is_moving


def _is_beside_a_pole(verdict: kkt.Verdict, step: Vector, residuals: Vector) -> Flag:
    """Whether a residual is smaller, but not zero, and much flatter far along the Newton step."""
    model, problem, x = verdict.model, verdict.model.problem, verdict.model.x
    far = problem.confine(x + _OVERSHOOT * jnp.nan_to_num(step))
    rows, slopes = jax.jvp(problem.rows, (far,), (far - x,))
    left = problem.violations(rows)
    is_flatter = jnp.abs(slopes) < _FLATTENED * jnp.abs(model.push(far - x))
    return jnp.any((left > 0) & (left < residuals) & is_flatter)


def _most_noise(verdict: kkt.Verdict) -> Vector:
    return sqrt_eps(verdict.row_scales) * verdict.row_scales


def _is_beside_a_multiple_root(verdict: kkt.Verdict, residuals: Vector) -> Mask:
    """Which equations are near a multiple root.

    The Jacobian vanishes there too, so the residual is measured against the second derivative over
    a distance of `|x|`.
    """
    problem, x = verdict.model.problem, verdict.model.x
    along = problem.where_varying(x * probe(x.size, x.dtype))
    curvature = jnp.abs(problem.row_curvature(x, along))
    slopes = verdict.model.row_scales(jnp.abs(x))
    is_flat = slopes < jnp.sqrt(ROUNDINGS * problem.tol) * curvature
    return is_flat & (residuals <= problem.tol * jnp.minimum(curvature, 1))


def _noise(verdict: kkt.Verdict, step: Vector, residuals: Vector) -> Vector:
    """Estimate each residual's noise, from changes over short moves that derivatives miss."""
    model, problem, x = verdict.model, verdict.model.problem, verdict.model.x
    share = largest(residuals / (verdict.row_scales + tiny(x)))
    shortest = 2 * eps(x) / _SHORT * jnp.abs(x)  # Any less would leave `x` as it is.
    longest = jnp.clip(share * verdict.sizes, shortest, jnp.abs(x))
    # Short moves reveal noise where the function is flat, and long moves reveal it where the values
    # are coarsely quantized.
    others = [
        (longest if seed % 2 else (seed + 1) * shortest) * probe(x.size, x.dtype, seed)
        for seed in range(_DIRECTIONS)
    ]

    def unexplained(move: Vector) -> Vector:
        point = problem.confine(x + _SHORT * move)
        rows, there = jax.jvp(problem.rows, (point,), (point - x,))
        here = model.push(point - x)
        # For a smooth function, or one with a kink, the change lies between the predictions from
        # the derivatives at the two ends. Any excess is noise.
        return jnp.abs(rows - model.rows - here) - jnp.abs(there - here)

    moves = jnp.nan_to_num(jnp.stack([step, *others]))
    found = jnp.nan_to_num(lax.map(unexplained, jnp.concatenate([moves, -moves])), posinf=0)
    # Noise shows on both sides of `x`, and a jump on only one.
    return 2 / _SHORT * jnp.minimum(*jnp.split(found, 2)).max(0)
