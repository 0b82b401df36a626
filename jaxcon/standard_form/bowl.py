"""How much of the objective may be lost to the rounding of terms that cancel.

`1 - cos(x)` near zero, or a deviance near its fit, is tiny, but has the rounding error of terms as
large as the whole bowl that it lies in. Neither its value nor the variables' sizes show that. So
the bowl is measured: how far the objective rises before its quadratic model fails. Beside a pole,
or on a narrow feature, that is at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import VALUE_ROUNDINGS, Flag, Scalar, Vector, eps, largest, probe, tiny
from jaxcon.standard_form.models import Model, finite_or_zero

# The model holds if it predicts the change in every slope, and in every row, to this share.
_MISMATCH = 0.1
# In roundings of `x`: the nearest try, and how far out the slopes' own rounding may spoil one.
_NEAREST, _BLURRED = 32, 3e3
# Each try is at least this much higher than the last. If so many hold, there is no rim to find.
_LEAST_GROWTH, _MOST_TRIES = 9.0, 10
# Just below a smooth rim the mismatch is at least this. An overflow or a kink gives no warning.
_AT_THE_RIM = 1e-3
# The terms may be this many times the height of the rim.
_TERMS = 1e3


class _Climb(NamedTuple):
    held: Scalar  # the highest rise at which the model held
    mismatch: Scalar  # there
    rise: Scalar  # the next to try
    tries: Array
    goes_on: Flag


def _mismatch(model: Model, reach: Vector) -> Scalar:
    """The worst relative error of the model that far away, downhill if there is room; or NaN."""
    problem, x, errors = model.problem, model.x, []
    below, above = x - problem.lower, problem.upper - x
    upward = jnp.where(jnp.minimum(below, above) > reach, model.gradient <= 0, above >= below)
    there = problem.confine(x + jnp.where(upward, reach, -reach) * jnp.abs(probe(x.size, x.dtype)))
    move = there - x
    if not problem.structure.has_quadratic_objective:
        error = jax.grad(problem.value)(there) - model.gradient - model.bend(move)
        errors.append(problem.where_varying(error / (model.stiffness(jnp.abs(move)) + tiny(x))))
    if not problem.structure.has_linear_rows:
        error = problem.rows(there) - model.rows - model.push(move)
        errors.append(error / (model.reach(jnp.abs(move)) + tiny(x)))
    return largest(jnp.concatenate(errors))


def hidden_by_cancelling(model: Model, sizes: Vector, stake: Scalar, whole: Scalar) -> Scalar:
    """No more than the rise over which the model holds, so steps that gain less need no search.

    Args:
        model: At the start.
        sizes: Of the variables.
        stake: What there may be to gain.
        whole: About how much the objective changes over `sizes`.
    """
    problem, rounding, zero = model.problem, VALUE_ROUNDINGS * eps(sizes), jnp.zeros_like(whole)
    if problem.structure.is_quadratic:
        return rounding * whole
    curvature = problem.where_varying(jnp.abs(model.own_curvature(sizes)))
    last_digit = largest(curvature * (eps(sizes) * sizes) ** 2)
    curvature = jnp.where(curvature > 0, curvature, whole / sizes**2)
    # The model must hold past the bottom, however low the rise that is tried.
    nearest = jnp.fmin(2 * jnp.abs(model.gradient) / curvature, sizes)
    # An integrator may take forever far from the start, and no function should be given infinity.
    farthest = sizes if problem.structure.is_noisy else tiny(sizes) ** -0.5

    def climb(last: _Climb) -> _Climb:
        mismatch = _mismatch(model, jnp.clip(jnp.sqrt(last.rise / curvature), nearest, farthest))
        holds = mismatch <= _MISMATCH
        tries = last.tries + holds
        growth = jnp.fmax(_MISMATCH / 3 / (mismatch + eps(sizes)), _LEAST_GROWTH)
        return _Climb(
            jnp.where(holds, last.rise, last.held),
            jnp.where(holds, mismatch, last.mismatch),
            jnp.where(last.rise < stake, stake, growth * last.rise),
            tries,
            (holds | (last.rise < _BLURRED**2 * last_digit)) & (tries < _MOST_TRIES),
        )

    # A value beyond `whole` may be all rounding, and the slopes that near may be too.
    lowest = jnp.where(jnp.abs(model.fun) > whole, stake, jnp.minimum(stake, rounding * whole))
    first = _Climb(zero, zero, lowest + _NEAREST**2 * last_digit, jnp.int32(0), whole > 0)
    top = lax.while_loop(lambda last: last.goes_on, climb, first)
    has_rim = (top.tries < _MOST_TRIES) & (top.mismatch > _AT_THE_RIM)
    terms = jnp.maximum(whole, jnp.where(has_rim, _TERMS * top.held, 0))
    return finite_or_zero(jnp.minimum(top.held, rounding * terms))
