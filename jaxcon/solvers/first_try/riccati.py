"""Interior-point steps for a problem with stages, each by one Riccati sweep.

While the steps are long, the Gauss-Newton Hessian is used, which is convex and cheap. The exact
Hessian takes over near the solution. Each trial evaluates a point and then steps from it, so the
final check reuses the last trial's derivatives.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Flag, Scalar, Vector, largest, tiny
from jaxcon.linalg.matrices import masked
from jaxcon.solvers.first_try.attempt import Finding, Stride, detached
from jaxcon.solvers.first_try.full_steps import LAST_PRODUCT, FullSteps
from jaxcon.solvers.interior_point.line_search import FREE_VIOLATION, PRICE, log_product
from jaxcon.solvers.interior_point.newton_system import (
    NewtonSystem,
    Point,
    Regularization,
    residual,
)
from jaxcon.solvers.interior_point.phases import Scales
from jaxcon.solvers.interior_point.primal_dual import least_mu, mehrotra
from jaxcon.solvers.shared.descent import ARMIJO, newton_metric
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel
from jaxcon.standard_form.program import ConstantDerivatives, Program
from jaxcon.standard_form.scaling import objective_slopes
from jaxcon.standard_form.stage_models import stage_model, swept_model
from jaxcon.verdict import kkt

# The try ends once the Newton step is within this multiple of `tol`, which the verdict treats as
# negligible.
_LAST_LENGTH = 3
# The try gives up once backtracking has cut a step to this fraction of its length.
_SHORTEST_STEP = 1e-3


class _Examined(NamedTuple):
    point: Point
    model: NewtonModel
    affine: Point  # the step toward μ = 0
    is_convex: Flag  # the exact Hessian is positive definite on the null space of the dynamics


class _State(NamedTuple):
    point: Point
    last: _Examined
    constants: ConstantDerivatives
    scales: Scales
    mu: Scalar
    shift: Scalar
    is_exact: Flag
    length: Scalar  # of Newton's step from the last point
    is_new: Flag  # the point is not the start


def _kept(model: NewtonModel) -> NewtonModel:
    """The model without the Lagrangian's Hessian, which the verdict does not read."""
    return detached(replace(model, hessian=None))


class Riccati(FullSteps):
    most_trials = 60
    keeps_progress = True

    @classmethod
    def purpose_for(cls, problem: Program) -> str:
        return str(problem.structure.stages)

    @staticmethod
    def model_at(problem: Program, x: Vector) -> NewtonModel:
        return stage_model(problem, x)

    def init(self, start: Start, model: NewtonModel) -> _State:
        problem, structure, false = self.problem, self.problem.structure, jnp.asarray(False)

        def nearby(x: Vector) -> NewtonModel:
            """The model at `x`. It reuses the nearby start's Jacobian, which only sets scales."""
            fun, gradient = jax.value_and_grad(problem.value)(x)
            own: Any = {"x": x, "fun": fun, "gradient": gradient, "rows": problem.rows(x)}
            return replace(self.attached(model), **own)

        # A warm start that still satisfies the KKT conditions need not be moved off its bounds.
        if start.warm is not None:
            own = self.attached(model)
            holds = largest(problem.violations(model.rows)) <= kkt.NEGLIGIBLE * problem.tol
            holds &= self.robust.unbalanced(start, own) <= problem.tol * problem.scaling.unit
            start = start._replace(resumes=start.resumes | (start.warm & holds))
        first, far = self.robust.first_state(start, nearby), jnp.full_like(model.fun, jnp.inf)
        constants = ConstantDerivatives(
            model.objective_hessian if structure.has_quadratic_objective else None,
            model.jacobian if structure.has_linear_rows else None,
        )
        known = _Examined(first.point, _kept(model), first.point, false), constants, first.scales
        is_exact = start.if_warm(True, false) | structure.is_quadratic
        return _State(first.point, *known, first.mu, first.shift, is_exact, far, false)

    def _system(self, state: _State, model: NewtonModel) -> tuple[NewtonSystem, Vector]:
        problem, point, (weights, unit) = self.problem, state.point, state.scales
        hessian, own = (
            masked(matrix, problem.varying, problem.varying)
            for matrix in (model.hessian, model.objective_hessian)
        )
        gradient, lengths = problem.where_varying(model.gradient), problem.lengths(point.x)
        none = jnp.zeros_like(point.x), state.shift, jnp.zeros_like(point.y)
        terms = Regularization(
            newton_metric(own, gradient, lengths, unit), *none, 1 / (unit * weights**2)
        )
        terms = terms._replace(sweep=problem.structure.stages.sweep)
        system = NewtonSystem(self.sides, model, hessian, point, None, terms)
        return system, residual(model.rows, point.slack, problem.row_lower)

    def _is_balanced(self, system: NewtonSystem, model: NewtonModel, lengths: Vector) -> Flag:
        """The verdict's stationarity test, leaving out the costly multiplier terms of its scale."""
        point, sides = system.point, self.sides
        is_near = point.gaps <= jnp.sqrt(self.problem.tol) * sides.gather(lengths, 0 * point.slack)
        unbalanced = system.reduced - sides.scatter(jnp.where(is_near, point.z, 0))[0]
        terms = objective_slopes(model, lengths)
        shared = kkt.SHARED_SCALE * largest(terms * lengths) / lengths
        return jnp.all(jnp.abs(unbalanced) <= self.problem.tol * (terms + shared))

    def step(self, state: _State) -> Stride:
        problem = self.problem.restated(self.problem.scaling, state.constants)
        (weights, unit), tol = state.scales, problem.tol
        model = swept_model(problem, state.point.x, state.point.y, state.is_exact)
        point, lengths = self.with_roomier_slacks(state.point, model), problem.lengths(model.x)
        state = state._replace(point=point)
        system, h = self._system(state, model)
        affine, violation = system.direction(0 * point.z, h), largest(weights * h)
        length = largest(affine.x * (1 / lengths))
        is_last = state.is_exact & (length <= _LAST_LENGTH * tol) & (violation <= tol)
        is_last &= largest(point.gaps * point.z) <= LAST_PRODUCT * tol * unit
        is_last &= self._is_balanced(system, model, lengths) | (state.length <= _LAST_LENGTH * tol)

        wanted, corrector = mehrotra(system, affine)
        floor = jnp.minimum(state.mu, least_mu(system, lengths, violation, unit))
        floor = jnp.maximum(floor, LAST_PRODUCT * tol**2 * unit + tiny(unit) ** 0.5)
        mu = jnp.clip(wanted, floor, self.robust.cold_mu(unit))
        direction = system.toward(mu, corrector, h)
        primal, dual = self.longest(system, direction, mu / unit)
        primal, accepted = self._search(state, model, direction, mu, primal, ~is_last)

        is_convex = state.is_exact & ~system.is_indefinite
        advanced = state._replace(
            point=self.moved(point, direction, primal, dual, accepted),
            last=_Examined(point, _kept(model), affine, is_convex),
            mu=mu,
            shift=jnp.where(system.is_indefinite, system.saddle.shift, state.shift),
            is_exact=state.is_exact | (length < 1),
            length=length,
            is_new=accepted,
        )
        return Stride(advanced, state.length, accepted, state.is_new)

    def _search(
        self,
        state: _State,
        model: NewtonModel,
        direction: Point,
        mu: Scalar,
        longest: Scalar,
        wanted: Flag,
    ) -> tuple[Scalar, Flag]:
        """Halve the step until it lowers the barrier objective, the violation or the Lagrangian.

        The first two tests are those of the robust line search. The third replaces its second-order
        correction: while the rows nearly hold, it allows for the violation that their curvature
        adds. Returns the step length, and whether it was accepted.
        """
        problem, point, (weights, unit) = self.problem, state.point, state.scales
        h, y = residual(model.rows, point.slack, problem.row_lower), point.y + direction.y
        rates, size = (
            direction.gaps * (1 / point.gaps),
            largest(direction.x / problem.lengths(point.x)),
        )
        slope = problem.where_varying(model.gradient) @ direction.x - mu * rates.sum()
        worth = jnp.maximum(slope, 0) + jnp.abs(y) @ jnp.abs(h)
        before, worst = jnp.abs(h) @ weights, jnp.maximum(largest(weights * h), FREE_VIOLATION)

        def halved(search: tuple[Flag, Scalar, Flag]) -> tuple[Flag, Scalar, Flag]:
            length = search[1] / 2
            x = problem.confine(point.x + length * direction.x)
            slack = point.slack + length * direction.slack
            left = residual(problem.rows(x), slack, problem.row_lower)
            change = problem.value(x) - model.fun - mu * log_product(1 + length * rates)
            after, violation = jnp.abs(left) @ weights, largest(weights * left)
            accepted = change <= -PRICE * unit * jnp.maximum(violation - worst, 0)
            is_closer = after < (1 - ARMIJO * length) * before
            accepted |= is_closer & (change <= 2 * length * worth + PRICE * unit)
            accepted |= (change <= y @ (left - h)) & (violation < FREE_VIOLATION)
            # Rounding may hide the decrease from so short a step.
            accepted |= size <= jnp.sqrt(problem.tol)
            accepted &= jnp.isfinite(change + after)
            return ~accepted & (length > _SHORTEST_STEP * longest), length, accepted

        first = wanted & (size < jnp.inf), 2 * longest, jnp.asarray(False)
        return lax.while_loop(lambda search: search[0], halved, first)[1:]

    def finding(self, state: _State) -> Finding:
        point, model, affine, is_convex = state.last
        return self.judged(self.attached(model), point, affine, is_convex)
