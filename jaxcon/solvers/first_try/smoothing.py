"""Full Newton steps on a smoothed projection onto the cones (Chen and Tseng, 2003).

After each step, a cone's slack and dual are replaced by the pair on the central path that has the
same difference. So no cone limits the step length, and each step needs one eigendecomposition. The
last steps converge quadratically, whereas an interior point is only within `√μ` of the solution.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import PyTree, Scalar, Vector, eps, largest
from jaxcon.solvers.first_try.attempt import LAST_STEP, Stride
from jaxcon.solvers.first_try.full_steps import FullSteps
from jaxcon.solvers.interior_point.line_search import BOUNDARY
from jaxcon.solvers.interior_point.newton_system import Point
from jaxcon.solvers.interior_point.phases import Scales
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel, of_lagrangian, second_order
from jaxcon.standard_form.program import ConstantDerivatives

# μ never rises. It falls no lower than `_MU_FLOOR` times the squared residual, nor than
# `_SLOWEST_FALL` times its last value, except under the superlinear rule below.
_MU_FLOOR, _SLOWEST_FALL = 0.1, 0.03
# The longest step, relative to the variables' lengths.
_LONGEST = 5.0
# Near the solution, μ may fall to `_SUPERLINEAR * μ^1.5`, in units of the objective's scale.
_SUPERLINEAR = 10
# The try may end once μ is below this fraction of `tol`, so the final check passes with a margin.
_LAST_MU = 1e-3


class _Terms(NamedTuple):
    frames: list[PyTree]
    compliance: Vector


class _State(NamedTuple):
    point: Point
    scales: Scales
    schur_diagonal: Vector
    mu: Scalar
    shift: Scalar
    terms: Any
    constants: ConstantDerivatives


class Smoothing(FullSteps):
    purpose = "Newton steps on a smoothed projection, since it is small and has cones"

    def init(self, start: Start, model: NewtonModel) -> _State:
        first, cones = super().init(start, model), self.problem.cones
        known = ConstantDerivatives()
        if self.problem.structure.is_quadratic:
            known = ConstantDerivatives(model.hessian, model.jacobian)
        state = _State(
            first.point, first.scales, first.schur_diagonal, first.mu, first.shift, None, known
        )
        slack = cones.with_tail(state.point.slack, cones.tail(model.rows))
        point = state.point._replace(slack=slack, conic=cones.tail(start.y) + 0 * state.mu)
        return self._on_path(state._replace(point=point))

    def cone_terms(self, state: _State) -> _Terms:
        return state.terms

    def last_model(self, state: _State) -> NewtonModel:
        problem = self.problem.restated(self.problem.scaling, state.constants)
        return second_order(problem, state.point.x, state.point.y)

    def _on_path(self, state: _State) -> _State:
        cones, point = self.problem.cones, state.point
        schur_diagonal = cones.tail(state.schur_diagonal)
        difference = cones.tail(point.slack) - schur_diagonal * point.conic
        parts = cones.each("split", difference, schur_diagonal * state.mu)
        slack, dual, frames, diagonal = zip(*parts, strict=True)
        conic = cones.flat(dual) / schur_diagonal
        y = self.sides.row_multipliers(point.y, point.z, conic)
        point = point._replace(
            slack=cones.with_tail(point.slack, cones.flat(slack)), y=y, conic=conic
        )
        return state._replace(
            point=point, terms=_Terms(list(frames), schur_diagonal * cones.flat(diagonal))
        )

    def step(self, state: _State) -> Stride:
        problem, sides, point, (weights, unit) = self.problem, self.sides, state.point, state.scales
        is_constant = problem.structure.is_quadratic
        model = self.last_model(state) if is_constant else of_lagrangian(problem, point.x, point.y)
        system, h = self._system(state, model)
        lengths = problem.lengths(point.x)
        unbalanced = (system.reduced - sides.scatter(point.z)[0]) * lengths * (1 / unit)
        error = jnp.maximum(largest(unbalanced), largest(weights * h))
        off_centre = largest(jnp.where(sides.present, point.gaps * point.z - state.mu, 0))
        wanted = jnp.maximum(_MU_FLOOR * unit * error**2, BOUNDARY * off_centre)
        fastest = jnp.minimum(_SLOWEST_FALL, _SUPERLINEAR * jnp.sqrt(state.mu / unit))
        mu = jnp.maximum(jnp.clip(wanted, fastest * state.mu, state.mu), eps(unit) * unit)

        direction = system.direction(mu * (1 / point.gaps), h, mu / state.mu * point.conic)
        length = largest(direction.x * (1 / lengths))
        fastest = jnp.maximum(*system.rates(direction)) / (1 - BOUNDARY)
        share = 1 / jnp.maximum(jnp.maximum(fastest, length / _LONGEST), 1)
        ahead = Point(*(now + share * change for now, change in zip(point, direction, strict=True)))
        x = problem.confine(jnp.where(length < jnp.inf, ahead.x, point.x))
        shift = jnp.where(system.is_indefinite, system.saddle.shift, state.shift)
        mu = mu + (1 - share) * (state.mu - mu)
        advanced = self._on_path(state._replace(point=ahead._replace(x=x), mu=mu, shift=shift))
        is_last = jnp.maximum(length, error) <= problem.tol**LAST_STEP
        is_last &= mu <= jnp.maximum(_LAST_MU * problem.tol, 2 * eps(mu)) * unit
        return Stride(advanced, length, ~is_last & (length < jnp.inf))
