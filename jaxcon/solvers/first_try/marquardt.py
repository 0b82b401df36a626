"""Marquardt's method on the normal equations, which sum over the data and store no Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Matrix, Scalar, Vector, choose, largest, tiny
from jaxcon.linalg.columns import jacobians, symmetric
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import diagonal_of, masked
from jaxcon.solvers.first_try.attempt import Attempt, Finding, Stride
from jaxcon.solvers.first_try.bounded import finding_by_hessian, is_lower, unpressed
from jaxcon.solvers.projected_newton import LONGEST_SHIFTED_STEP
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.verdict.kkt import negligible_slope

# Marquardt's values for the initial damping, and for the factor by which it changes per step.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 10.0
# The try ends once the next step is predicted to be shorter than this fraction of `tol`.
_LAST_ERROR = 0.1


class _Point(NamedTuple):
    x: Vector
    cost: Scalar
    gradient: Vector
    gram: Matrix


class _State(NamedTuple):
    point: _Point
    damping: Scalar
    length: Scalar  # of the last step taken


class Marquardt(Attempt):
    purpose = "Gauss-Newton steps, since it is a fit with few parameters"

    def init(self, start: Start, model: NewtonModel) -> _State:
        # With a zero gradient the first step is zero, so the first trial evaluates the start. That
        # avoids compiling `_at` a second time here.
        point = _Point(model.x, model.fun, 0 * model.x, jnp.eye(model.x.size, dtype=model.x.dtype))
        return _State(point, jnp.full_like(model.fun, _FIRST_DAMPING), jnp.zeros_like(model.fun))

    def _at(self, x: Vector) -> _Point:
        jacobian, residuals = jacobians(lambda x: (self.problem.residuals(x),) * 2, x)
        gram = symmetric(jacobian.T @ jacobian)
        return _Point(x, residuals @ residuals / 2, residuals @ jacobian, gram)

    def step(self, state: _State) -> Stride:
        problem, (x, cost, gradient, gram) = self.problem, state.point
        free = unpressed(problem, x, gradient)
        gradient = jnp.where(free, gradient, 0)
        added = jnp.where(free, state.damping * diagonal_of(gram) + tiny(x), 1)
        step = -DenseFactor.of(masked(gram, free, free), added).solve(gradient)
        length = largest(step * (1 / problem.lengths(x)))
        ahead = problem.clip(x + jnp.minimum(LONGEST_SHIFTED_STEP / length, 1) * step)
        trial = self._at(jnp.where(length < jnp.inf, ahead, x))

        # Convergence is linear, so the next step's length is about `length² / state.length`.
        is_last = (length**2 <= _LAST_ERROR * problem.tol * state.length) & (state.length > 0)
        is_last |= (length == 0) & (state.damping < _FIRST_DAMPING)
        accepted = is_last | is_lower(cost, trial.cost - cost, gradient @ (trial.x - x))
        accepted |= length == 0
        damping = state.damping * jnp.where(accepted, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR**2)
        taken = choose(accepted, (trial, length), (state.point, state.length))
        # With many residuals, the gradient can still be large after a tiny step. Steps are cheap,
        # so go on while the gradient is large and still falling.
        slope = largest(jnp.where(free, trial.gradient, 0))
        is_steep = (slope > negligible_slope(trial.gradient, problem.tol)) & (
            slope < largest(gradient)
        )
        goes_on = (~is_last | is_steep) & (length < jnp.inf)
        return Stride(_State(taken[0], damping, taken[1]), length, goes_on, accepted & (length > 0))

    def finding(self, state: _State) -> Finding:
        return finding_by_hessian(second_order(self.problem, state.point.x, None))
