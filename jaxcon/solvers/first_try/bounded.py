"""Projected Newton steps. Evaluating a trial point also gives the derivatives for the next step."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Scalar, Vector, choose, eps, largest, sqrt_eps
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import diagonal_of, masked
from jaxcon.solvers.first_try.attempt import LAST_STEP, Attempt, Finding, Stride, detached
from jaxcon.solvers.projected_newton import LONGEST_SHIFTED_STEP
from jaxcon.solvers.shared.descent import ARMIJO, factor_free, newton_metric, shortened
from jaxcon.solvers.shared.method import LONGEST_STEP, Start
from jaxcon.standard_form.models import Model, NewtonModel, second_order
from jaxcon.standard_form.program import Program
from jaxcon.verdict import kkt


def unpressed(problem: Program, x: Vector, gradient: Vector) -> Mask:
    """Mark the free variables: not fixed, and not on a bound that steepest descent would cross."""
    at_bound = x == jnp.where(gradient > 0, problem.lower, problem.upper)
    return ~(at_bound & (gradient != 0)) & ~problem.fixed


def is_lower(value: Scalar, change: Scalar, slope: Scalar) -> Flag:
    """The Armijo condition, with an allowance for rounding in `value`."""
    return change <= ARMIJO * jnp.minimum(slope, 0) + ROUNDINGS * eps(value) * jnp.abs(value)


def within_bounds(model: Model) -> tuple[kkt.Verdict, Mask]:
    """The KKT verdict, and the variables on which to test the curvature.

    A variable on a bound with a negligible multiplier counts as free, as the bound may hide a
    saddle.
    """
    problem, verdict = model.problem, kkt.check(model, model.x[:0])
    pressed = jnp.abs(model.gradient) * verdict.sizes > problem.tol * verdict.unit
    return verdict, (unpressed(problem, model.x, model.gradient) | ~pressed) & ~problem.fixed


def finding_by_hessian(model: NewtonModel) -> Finding:
    verdict, free = within_bounds(model)
    gradient = jnp.where(free, model.gradient, 0)
    factor = DenseFactor.of(masked(model.hessian, free, free), (~free).astype(gradient.dtype))
    step = -factor.solve(gradient)
    # Distrust a pivot that has lost half its digits to cancellation: its sign may be rounding.
    cancelled = jnp.where(free, diagonal_of(model.hessian), 0) * factor.inverse_pivots
    is_strict = factor.is_positive() & (largest(cancelled) < 1 / sqrt_eps(step))
    return Finding(verdict, kkt.NewtonStep(step, -gradient @ step), is_strict)


class _State(NamedTuple):
    model: NewtonModel
    fraction: Scalar  # of Newton's step
    shift: Scalar


class BoundedNewton(Attempt):
    purpose = "plain Newton steps, since it is small and has only bounds"

    def init(self, start: Start, model: NewtonModel) -> _State:
        return _State(detached(model), jnp.ones_like(model.fun), jnp.zeros_like(model.fun))

    def step(self, state: _State) -> Stride:
        problem, model = self.problem, self.attached(state.model)
        x, lengths = model.x, problem.lengths(model.x)
        free = unpressed(problem, x, model.gradient)
        gradient = jnp.where(free, model.gradient, 0)
        hessian = masked(model.hessian, problem.varying, problem.varying)
        metric = newton_metric(hessian, gradient, lengths, problem.scaling.unit)
        saddle = factor_free(model, hessian, free, metric, state.shift)
        newton, is_shifted = saddle.solve(-gradient, x[:0])[0], saddle.shift > 4 * eps(x)
        length = largest(newton * (1 / lengths))
        longest = jnp.where(is_shifted, LONGEST_SHIFTED_STEP, LONGEST_STEP * jnp.ones_like(length))
        ahead = problem.clip(x + state.fraction * jnp.minimum(longest / length, 1) * newton)
        trial = second_order(problem, jnp.where(length < jnp.inf, ahead, x), None)

        slope, change = gradient @ (trial.x - x), trial.fun - model.fun
        is_last = length <= problem.tol**LAST_STEP
        accepted = is_last | is_lower(model.fun, change, slope)
        fraction = jnp.where(accepted, 1, state.fraction * shortened(slope, change))
        shift = jnp.where(is_shifted, saddle.shift, state.shift)
        advanced = _State(choose(accepted, detached(trial), state.model), fraction, shift)
        goes_on = ~is_last & (length < jnp.inf) & (fraction > ARMIJO)
        return Stride(advanced, length, goes_on, accepted)

    def finding(self, state: _State) -> Finding:
        return finding_by_hessian(self.attached(state.model))
