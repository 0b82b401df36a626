"""The test of a root, which holds in any units of each equation.

Newton's step must be short, so that a residual which only fades is no root. Each residual must be
within the tolerance, or be rounding error. That is estimated from the terms `|J| |x|`, and measured
where those miss a large constant, as in `sum(data - x)`. A point beside a pole passes both tests,
since its slope is huge, so the residuals must also grow again far beyond Newton's step.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Vector, eps, largest, probe, sqrt_eps, tiny, when
from jaxcon.standard_form.models import JacobianModel
from jaxcon.verdict import kkt
from jaxcon.verdict.digits import rows_resolved

# The share of a step that is tried. A value that it leaves as it was has lost the step to rounding.
_SHORT = 1 / 64
# So many directions are tried, since rounding errors may cancel along any one of them.
_DIRECTIONS = 10
# So many of Newton's steps overshoot any root, and move `x` even from the number nearest a pole.
_OVERSHOOT = 1024
# That far from a pole the slope has fallen below this share, even if the pole is a logarithm's.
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
    return when(passes, lambda: ~_is_beside_a_pole(verdict, newton.step, residuals), passes)


def fades_out(verdict: kkt.Verdict, newton: kkt.NewtonStep) -> Flag:
    """Whether long steps are about to make a residual underflow, which would look like a root."""
    problem, scales = verdict.model.problem, verdict.row_scales
    residuals = problem.violations(verdict.model.rows)
    is_last = (residuals > 0) & (residuals + scales < tiny(scales))
    is_moving = kkt.long_entries(verdict, newton).any()
    return is_last.any() & jnp.all(residuals <= problem.tol) & is_moving


def _is_beside_a_pole(verdict: kkt.Verdict, step: Vector, residuals: Vector) -> Flag:
    """Far along Newton's step, a residual is then smaller, though not zero, and much flatter."""
    model, problem, x = verdict.model, verdict.model.problem, verdict.model.x
    far = problem.confine(x + _OVERSHOOT * jnp.nan_to_num(step))
    rows, slopes = jax.jvp(problem.rows, (far,), (far - x,))
    left = problem.violations(rows)
    is_flatter = jnp.abs(slopes) < _FLATTENED * jnp.abs(model.push(far - x))
    return jnp.any((left > 0) & (left < residuals) & is_flatter)


def _most_noise(verdict: kkt.Verdict) -> Vector:
    return sqrt_eps(verdict.row_scales) * verdict.row_scales


def _is_beside_a_multiple_root(verdict: kkt.Verdict, residuals: Vector) -> Mask:
    """There the slope vanishes too, so the curvature over `|x|` gives the equation its scale."""
    problem, x = verdict.model.problem, verdict.model.x
    along = problem.where_varying(x * probe(x.size, x.dtype))
    curvature = jnp.abs(problem.row_curvature(x, along))
    slopes = verdict.model.row_scales(jnp.abs(x))
    is_flat = slopes < jnp.sqrt(ROUNDINGS * problem.tol) * curvature
    return is_flat & (residuals <= problem.tol * jnp.minimum(curvature, 1))


def _noise(verdict: kkt.Verdict, step: Vector, residuals: Vector) -> Vector:
    """From how far short moves change the values beyond what their slopes can explain."""
    model, problem, x = verdict.model, verdict.model.problem, verdict.model.x
    share = largest(residuals / (verdict.row_scales + tiny(x)))
    shortest = 2 * eps(x) / _SHORT * jnp.abs(x)  # Any less would leave `x` as it is.
    longest = jnp.clip(share * verdict.sizes, shortest, jnp.abs(x))
    # Short moves show noise where the function is flat, and long ones where it is coarse.
    others = [
        (longest if seed % 2 else (seed + 1) * shortest) * probe(x.size, x.dtype, seed)
        for seed in range(_DIRECTIONS)
    ]

    def unexplained(move: Vector) -> Vector:
        point = problem.confine(x + _SHORT * move)
        rows, there = jax.jvp(problem.rows, (point,), (point - x,))
        here = model.push(point - x)
        # The change of a smooth function, or of one with a kink, lies between those two slopes.
        return jnp.abs(rows - model.rows - here) - jnp.abs(there - here)

    moves = jnp.nan_to_num(jnp.stack([step, *others]))
    found = jnp.nan_to_num(lax.map(unexplained, jnp.concatenate([moves, -moves])), posinf=0)
    # Noise shows on both sides of `x`, and a jump on only one.
    return 2 / _SHORT * jnp.minimum(*jnp.split(found, 2)).max(0)
