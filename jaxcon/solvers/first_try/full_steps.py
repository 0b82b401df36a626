"""The interior-point iteration with full steps: no line search, restoration or new scaling."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import ROUNDINGS, Flag, Scalar, Vector, eps, largest, sqrt_eps, tiny
from jaxcon.linalg.matrices import masked
from jaxcon.solvers.first_try.attempt import LAST_STEP, Attempt, Finding, Stride
from jaxcon.solvers.interior_point.line_search import BOUNDARY
from jaxcon.solvers.interior_point.newton_system import (
    NewtonSystem,
    Point,
    Regularization,
    residual,
)
from jaxcon.solvers.interior_point.phases import Scales
from jaxcon.solvers.interior_point.primal_dual import PrimalDual, least_mu, mehrotra
from jaxcon.solvers.shared.descent import newton_metric
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel, of_lagrangian, second_order
from jaxcon.standard_form.program import Program
from jaxcon.verdict import kkt

# The try may end once each product `gap * z` is below this fraction of `tol`, relative to the
# objective's scale. The final check then passes with a margin.
LAST_PRODUCT = 1e-2


class _State(NamedTuple):
    point: Point
    scales: Scales
    schur_diagonal: Vector
    mu: Scalar
    shift: Scalar
    highest: Scalar  # the objective may exceed this only if the violation has fallen
    violation: Scalar


class FullSteps(Attempt):
    purpose = "full interior-point steps, since it is small"

    def __init__(self, problem: Program) -> None:
        super().__init__(problem)
        self.robust = PrimalDual(problem)
        self.sides = self.robust.sides

    def init(self, start: Start, model: NewtonModel) -> Any:
        first, far = self.robust.init(start), jnp.full_like(model.fun, jnp.inf)
        schur_diagonal = 1 / (first.scales.unit * first.scales.weights**2)
        return _State(first.point, first.scales, schur_diagonal, first.mu, first.shift, far, far)

    def _system(self, state: Any, model: NewtonModel) -> tuple[NewtonSystem, Vector]:
        problem, point = self.problem, state.point
        hessian = masked(model.hessian, problem.varying, problem.varying)
        gradient, lengths = problem.where_varying(model.gradient), problem.lengths(point.x)
        metric = newton_metric(hessian, gradient, lengths, state.scales.unit)
        none = jnp.zeros_like(point.x), state.shift, jnp.zeros_like(point.y)
        terms = Regularization(metric, *none, state.schur_diagonal)
        system = NewtonSystem(
            self.sides, model, hessian, point, None, terms, self.cone_terms(state)
        )
        return system, residual(model.rows, point.slack, problem.row_lower)

    def cone_terms(self, state: Any) -> Any:
        return None

    def with_roomier_slacks(self, point: Point, model: NewtonModel) -> Point:
        sides, rows = self.sides, model.rows[self.problem.equalities :]
        slack = jnp.where(sides.has_more_room(rows, point.slack), rows, point.slack)
        moved = sides.signed(jnp.zeros_like(point.x), slack - point.slack)
        return point._replace(slack=slack, gaps=point.gaps + moved)

    def longest(self, system: NewtonSystem, direction: Point, mu: Scalar) -> tuple[Scalar, Scalar]:
        """The primal and dual step lengths. Here `mu` is relative to the objective's scale."""
        return system.longest(direction, 1 - jnp.clip(mu, sqrt_eps(mu), BOUNDARY))

    def moved(
        self, point: Point, direction: Point, primal: Scalar, dual: Scalar, is_finite: Flag
    ) -> Point:
        x = self.problem.confine(jnp.where(is_finite, point.x + primal * direction.x, point.x))
        z = jnp.where(self.sides.present, point.z + dual * direction.z, 0)
        y = self.sides.row_multipliers(point.y + dual * direction.y, z, point.conic)
        gaps = point.gaps + primal * direction.gaps
        return Point(x, point.slack + primal * direction.slack, gaps, y, z, point.conic)

    def step(self, state: Any) -> Stride:
        problem, (weights, unit) = self.problem, state.scales
        model = of_lagrangian(problem, state.point.x, state.point.y)
        point = self.with_roomier_slacks(state.point, model)
        state = state._replace(point=point)
        (system, h), lengths = self._system(state, model), problem.lengths(point.x)
        violation = largest(weights * h)
        affine = system.direction(0 * point.z, h)
        wanted, corrector = mehrotra(system, affine)
        floor = jnp.minimum(state.mu, least_mu(system, lengths, violation, unit))
        mu = jnp.maximum(jnp.minimum(wanted, state.mu), jnp.maximum(floor, tiny(unit) ** 0.5))

        direction = system.toward(mu, corrector, h)
        primal, dual = self.longest(system, direction, mu * (1 / unit))
        length = largest(direction.x * (1 / lengths))
        ahead = self.moved(point, direction, primal, dual, length < jnp.inf)

        # The barrier term is convex, so it changes by at least its linearization, `-spare`. If the
        # objective rises by more than `spare`, the barrier objective has certainly risen.
        spare = mu * primal * jnp.sum(direction.gaps * (1 / point.gaps))
        highest = model.fun + spare + ROUNDINGS * eps(mu) * (jnp.abs(model.fun) + unit)
        is_sound = (model.fun <= state.highest) | (violation < state.violation)
        is_sound |= problem.source.is_equilibrium
        is_last = (length <= problem.tol**LAST_STEP) & (violation <= problem.tol**LAST_STEP)
        is_last &= largest(ahead.gaps * ahead.z) <= LAST_PRODUCT * problem.tol * unit
        shift = jnp.where(system.is_indefinite, system.saddle.shift, state.shift)
        advanced = _State(ahead, state.scales, state.schur_diagonal, mu, shift, highest, violation)
        return Stride(advanced, length, is_sound & ~is_last & (length < jnp.inf))

    def last_model(self, state: Any) -> NewtonModel:
        return second_order(self.problem, state.point.x, state.point.y)

    def finding(self, state: Any) -> Finding:
        point, model = state.point, self.last_model(state)
        system, h = self._system(state, model)
        return self.judged(model, point, system.direction(0 * point.z, h), ~system.is_indefinite)

    def judged(self, model: NewtonModel, point: Point, affine: Point, is_convex: Flag) -> Finding:
        verdict, undecided = self.robust.with_active_set(kkt.check(model, point.y), point, affine)
        is_weak = self.robust.is_barrier_weak(verdict, point, verdict.unit)
        gain = jnp.abs(self.problem.where_varying(model.gradient) @ affine.x)
        return Finding(verdict, kkt.NewtonStep(affine.x, gain), is_convex & is_weak & ~undecided)
