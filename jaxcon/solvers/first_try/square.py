"""Newton's method on as many equations as unknowns, within bounds."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Scalar, Vector, choose, eps, largest, tiny
from jaxcon.linalg.pivoted import PivotedFactor
from jaxcon.solvers.first_try.attempt import LAST_STEP, Attempt, Finding, Stride, detached
from jaxcon.solvers.projected_newton import LONGEST_SHIFTED_STEP
from jaxcon.solvers.shared.descent import short_of_bounds
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import JacobianModel, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.verdict import kkt

# The try gives up once backtracking has cut the Newton step to this fraction.
_SHORTEST = 1e-2


class _State(NamedTuple):
    model: JacobianModel
    fraction: Scalar


class SquareNewton(Attempt):
    purpose = "plain Newton steps, since it is a small square system"

    @staticmethod
    def model_at(problem: Program, x: Vector) -> JacobianModel:
        return with_jacobian(problem, x)

    def init(self, start: Start, model: JacobianModel) -> _State:
        return _State(detached(model), jnp.ones_like(model.fun))

    def _newton(self, model: JacobianModel) -> tuple[Vector, Vector]:
        """The step, and weights that make the equations comparable."""
        weights = 1 / (model.row_scales(self.problem.lengths(model.x)) + tiny(model.x))
        factor = PivotedFactor.of(weights[:, None] * model.jacobian)
        return -factor.solve(weights * model.rows), weights

    def step(self, state: _State) -> Stride:
        problem, model = self.problem, self.attached(state.model)
        step, weights = self._newton(model)
        length = largest(step * (1 / problem.lengths(model.x)))
        ahead = model.x + state.fraction * jnp.minimum(LONGEST_SHIFTED_STEP / length, 1) * step
        ahead = short_of_bounds(problem, model.x, ahead)
        trial = with_jacobian(problem, jnp.where(length < jnp.inf, ahead, model.x))
        own = jnp.maximum(jnp.abs(model.x), eps(step) * problem.lengths(model.x))
        is_last = jnp.all(jnp.abs(step) <= problem.tol**LAST_STEP * own)
        before, after = (jnp.sum((weights * point.rows) ** 2) for point in (model, trial))
        accepted = is_last | (after < before)
        advanced = choose(
            accepted,
            _State(detached(trial), jnp.ones_like(length)),
            state._replace(fraction=state.fraction / 3),
        )
        goes_on = ~is_last & (length < jnp.inf) & (advanced.fraction > _SHORTEST)
        return Stride(advanced, length, goes_on, accepted)

    def finding(self, state: _State) -> Finding:
        model = self.attached(state.model)
        newton = kkt.NewtonStep(self._newton(model)[0], jnp.zeros_like(model.fun))
        return Finding(kkt.check(model, jnp.zeros_like(model.rows)), newton, jnp.asarray(True))
