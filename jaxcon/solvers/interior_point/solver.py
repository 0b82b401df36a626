"""A primal-dual interior-point method, after Wächter and Biegler (2006)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Flag, Matrix, Scalar, Vector, all_finite, choose, eps, largest, tiny
from jaxcon.linalg.saddle import negative_curvature, plus_diagonal
from jaxcon.solvers.interior_point.line_search import Goal, LineSearch, Progress, Trial, residual
from jaxcon.solvers.interior_point.newton_system import (
    NewtonSystem,
    Point,
    Regularization,
    barrier_weights,
)
from jaxcon.solvers.interior_point.restoration import FIRST_MU, LEAST_DAMPING, Modes, State
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.solvers.shared.descent import NEARLY_STATIONARY, SHORTEST_ESCAPE, newton_metric
from jaxcon.solvers.shared.method import Method, Report, Solver
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.standard_form.program import Program
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.kkt import Verdict

# Limits on μ: against the other residuals, its last value and the objective's scale.
_MU_FLOOR, _MU_GROWTH, _MU_CAP = 1e-2, 1e3, 0.1
_SHORT_STEP = 1e-2
_PINCHED, _RUNAWAY = 1e2, 1e6
# Gauss-Newton goes on restoring while each step shrinks the squared violation by this factor.
_LINEARIZED_GAIN = 0.9
# Equalities give way in proportion to the violation, which bounds dependent rows' multipliers.
_STABILIZATION = 1e-5


class Centring(NamedTuple):
    """A rule's choice of barrier parameter."""

    mu: Scalar
    corrector: Vector
    probe: Point  # the direction it solved for


class PrimalDual(Modes):
    def centre(
        self, system: NewtonSystem, h: Vector, state: State, verdict: Verdict, unit: Scalar
    ) -> Centring:
        """Mehrotra's rule: μ falls as far as the step toward μ = 0 shows that it can."""
        sides, point = self.sides, system.point
        affine = system.direction(jnp.zeros_like(point.z), h)
        primal, dual = system.longest(affine, 1.0)
        now = sides.mean(point.gaps * point.z)
        then = sides.mean((point.gaps + primal * affine.gaps) * (point.z + dual * affine.z))
        # If μ outruns a nonlinear problem's other residuals, the iterate jams on a bound.
        unbalanced = (system.reduced - sides.scatter(point.z)[0]) * verdict.lengths
        violation = jnp.where(state.restoring, 0, largest(state.weights * h))
        error = jnp.minimum(jnp.maximum(largest(unbalanced) / unit, violation), 1)
        floor = jnp.minimum(state.mu, _MU_FLOOR * unit * error * jnp.sqrt(error))
        mu = jnp.maximum(now * jnp.minimum((then / (now + tiny(now))) ** 3, 1), floor)
        mu = jnp.minimum(mu, jnp.minimum(_MU_GROWTH * state.mu, _MU_CAP * unit))
        mu = jnp.maximum(mu, 1e-2 * unit * jnp.maximum(self.problem.tol, eps(mu) ** 0.75) ** 2)
        return Centring(mu, primal * dual * affine.gaps * affine.z, affine)

    def scale_of(self, verdict: Verdict, state: State) -> Scalar:
        """How much the function being minimized changes over the variables' size."""
        return verdict.unit

    def mu_after_escape(self, goal: Goal) -> Scalar:
        return jnp.maximum(goal.mu, -FIRST_MU * goal.curvature)

    def step(self, state: State) -> tuple[State, Report]:
        problem, point, restoring = self.problem, state.point, state.restoring
        model = second_order(problem, point.x, point.y, ~restoring if problem.row_count else True)
        verdict = kkt.check(model, point.y)
        verdict = verdict._replace(passed=verdict.passed & ~restoring)
        h = residual(model.rows, point.slack, problem.row_lower)
        state = self.reweighed(state, model, verdict.lengths, h)
        weights, sides = state.weights, self._sides_after_restarts(state)
        own_unit = self.scale_of(verdict, state)
        own_unit = jnp.where((own_unit > 0) & ~restoring, own_unit, state.unit)
        unit = jnp.where(restoring, jnp.sum((weights * h) ** 2) + tiny(own_unit), own_unit)

        ignored = problem.fixed | problem.fixed[:, None] | state.linearized
        hessian = jnp.where(ignored, 0, model.curvature(verdict.error, ~restoring))
        terms = self._regularization(model, hessian, state, verdict, unit)
        usable = all_finite(terms.metric, h, terms.softness) & (restoring | jnp.isfinite(model.fun))
        # Without this a log barrier would push a variable that nothing else holds to infinity.
        anchor = jnp.minimum(sides.mean(point.z * point.gaps), state.mu) / verdict.lengths**2
        anchor = jnp.where(self.is_inverse(restoring), 0, anchor)
        system = NewtonSystem(
            sides, model, plus_diagonal(hessian, anchor), point, self.is_inverse(restoring), terms
        )
        centring = self.centre(system, h, state, verdict, unit)
        indefinite = system.saddle.shift > terms.least_shift

        # Restoration has converged when even the step toward μ = 0 promises nothing.
        change = residual(model.push(centring.probe.x), centring.probe.slack, jnp.zeros_like(h))
        promise = (jnp.abs((weights**2 * h) @ change) + jnp.sum(point.z * point.gaps)) / unit
        stationary = jnp.where(restoring, promise, verdict.error) <= NEARLY_STATIONARY
        suspect = stationary & (indefinite | (state.damping > 0)) & ~state.flat & ~state.linearized
        if problem.row_count:
            # Dependent rows' multipliers are arbitrary, and can feign curvature again and again.
            suspect &= restoring | ~state.in_vain | (model.fun < state.to_beat)
        escape, curvature = lax.cond(
            usable & suspect,
            lambda: self._escape(system, terms.metric, verdict.lengths),
            lambda: (point, self.scalar(0)),
        )
        goal, saddle = Goal(centring.mu, centring.corrector, escape, curvature), curvature < 0
        inside = sides.slack_room(model.rows[problem.equalities :]) > 0
        kept = inside & jnp.where(
            restoring, problem.in_domain[problem.equalities :], self.kept_rows()
        )
        search = LineSearch(system, model, verdict, h, weights, unit, state.funnel, restoring, kept)
        trial, progress = search.run(goal, state.search, usable)
        shortest = jnp.where(saddle, SHORTEST_ESCAPE, eps(unit) ** 0.4)
        gave_up = ~trial.accepted & (progress.fraction < shortest)

        # Gauss-Newton finds a feasible point sooner, but only Newton can tell there is none.
        gains = jnp.sum((weights * trial.h) ** 2) < _LINEARIZED_GAIN * unit
        linearized = restoring & jnp.where(state.linearized, gains, indefinite & ~stationary)
        advanced = self._advance(state, trial, goal, h, progress, gave_up, verdict)._replace(
            unit=own_unit,
            shift=jnp.where(indefinite, system.saddle.shift, state.shift),
            linearized=jnp.where(trial.accepted | gave_up, linearized, state.linearized),
        )
        exhausted = jnp.maximum(promise, state.damping) <= eps(unit) ** 0.5
        at_rest = restoring & ~saddle & ~state.linearized & (exhausted | gave_up)
        at_rest |= restoring & (unit <= (1e-2 * problem.tol) ** 2) & verdict.feasible
        advanced, failure = self.change_mode(
            advanced, trial, verdict, gave_up & ~saddle, at_rest, promise
        )
        failure = first_status((~usable, Status.NONFINITE), (True, failure))
        settled = self.is_negligible(centring.probe.x, verdict.lengths)
        # At a symmetric point a barrier that is still strong could hide negative curvature.
        saddle |= (largest(point.z * point.gaps) > problem.tol**0.75 * unit) & ~gave_up
        return advanced, Report(verdict, usable, state.moved, settled, saddle, failure, state.mu)

    def _sides_after_restarts(self, state: State) -> Sides:
        """A restart hints at rows that leave no interior, so they get part of the tolerance."""
        problem, first = self.problem, self.problem.equalities
        strict = self.kept_rows() | problem.in_domain[first:] | (state.restarts == 0)
        room = 0.5 * problem.tol / jnp.maximum(state.weights[first:], 1)
        return self.sides.widened(jnp.where(strict, 0, room))

    def _regularization(
        self, model: NewtonModel, hessian: Matrix, state: State, verdict: Verdict, unit: Scalar
    ) -> Regularization:
        problem, point, lengths, weights = self.problem, state.point, verdict.lengths, state.weights
        gradient = jnp.where(problem.fixed, 0, model.gradient)
        floor = unit * jnp.where(state.restoring, 1e4, 1)
        metric = newton_metric(hessian, gradient, lengths, floor)
        # Rows are compared with the stiffest variable, or with the bounds that pin their own.
        pins = barrier_weights(point, self.is_inverse(state.restoring))
        pinned = self.sides.scatter(pins, signed=False)[0]
        curvature = jnp.maximum(largest(metric * lengths**2), unit)
        flexibility = jnp.where(problem.fixed, 0, 1 / (curvature / lengths**2 + pinned))
        least_softness = eps(unit) / weights**2 / curvature
        violation = largest(weights * problem.violations(model.rows))
        return Regularization(
            metric=metric,
            least_shift=jnp.maximum(state.damping, 4 * eps(unit)),
            last_shift=state.shift,
            compliance=jnp.where(state.restoring & ~problem.in_domain, 1 / weights**2, 0),
            softness=jnp.maximum(model.jacobian**2 @ flexibility, least_softness),
            stabilization=_STABILIZATION * jnp.minimum(violation, 1),
        )

    def _escape(
        self, system: NewtonSystem, metric: Vector, lengths: Vector
    ) -> tuple[Point, Scalar]:
        """A direction of negative curvature, pointing the way that has more room."""
        sides, point = self.sides, system.point
        dx, curvature = negative_curvature(system.saddle.matrix, metric, lengths)
        # Rows with a large weight are active: their slacks stay, as the curvature assumes.
        slack = system.relief * (system.jacobian[system.first :] @ dx)
        slack = jnp.where(sides.slack_fixed, 0, slack)
        y, z = jnp.zeros_like(point.y), jnp.zeros_like(point.z)
        forward = Point(dx, slack, sides.signed(dx, slack), y, z)
        backward = jax.tree.map(jnp.negative, forward)
        roomier = system.longest(forward, 1.0)[0] >= system.longest(backward, 1.0)[0]
        return choose(roomier, forward, backward), curvature

    def _advance(
        self,
        state: State,
        trial: Trial,
        goal: Goal,
        h: Vector,
        progress: Progress,
        gave_up: Flag,
        verdict: Verdict,
    ) -> State:
        accepted, saddle, fraction = trial.accepted, goal.curvature < 0, progress.fraction
        before, after = (jnp.sum(jnp.abs(state.weights * part)) for part in (h, trial.h))
        narrowed = jnp.maximum(0.495 * (state.funnel + jnp.maximum(before, after)), 1.5 * after)
        funnel = jnp.where(trial.traded, jnp.minimum(narrowed, state.funnel), state.funnel)
        damping = jnp.where(fraction < 1, state.damping, state.damping / 10)
        damping = jnp.where(fraction < 0.1, jnp.clip(10 * damping, LEAST_DAMPING, 1), damping)
        damping = jnp.where(damping < 1e-3 * eps(damping) ** 0.5, 0, damping)
        mu = jnp.where(saddle, self.mu_after_escape(goal), goal.mu)
        distance = largest((trial.point.x - state.point.x) / verdict.lengths)
        # Where constraints touch at a tangent or cannot all hold, the multipliers grow instead.
        pull = largest(state.point.y / state.weights) / state.unit
        pinched = (pull > _PINCHED) & verdict.feasible & (distance < SHORTEST_ESCAPE)
        creeps = pinched | (pull > _RUNAWAY)
        short_steps = jnp.where(creeps | (trial.length < _SHORT_STEP), state.short_steps + 1, 0)
        infeasibility = verdict.iterate.residuals.feasibility
        escaped, fun = saddle & accepted & ~state.restoring, verdict.iterate.fun
        gain = jnp.minimum(NEARLY_STATIONARY * state.unit, -0.01 * goal.curvature * trial.length**2)
        least = infeasibility < state.best_violation
        return state._replace(
            point=trial.point,
            mu=jnp.where(accepted, mu, state.mu),
            damping=jnp.where(accepted & ~saddle, damping, state.damping),
            funnel=jnp.where(saddle, jnp.maximum(funnel, 10 * after), funnel),
            search=choose(accepted | gave_up, Progress.none(h), progress),
            short_steps=jnp.where(accepted, short_steps, state.short_steps),
            moved=accepted,
            flat=(saddle & gave_up) | (state.flat & (distance < SHORTEST_ESCAPE)),
            to_beat=jnp.where(escaped, fun - gain, state.to_beat),
            in_vain=jnp.where(escaped, fun >= state.to_beat, state.in_vain),
            best_x=jnp.where(least, state.point.x, state.best_x),
            best_violation=jnp.where(least, infeasibility, state.best_violation),
        )


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """A primal-dual interior-point method, for any mix of constraints from any start."""

    def _method(self, problem: Program, warm: bool) -> Method:
        self._require_small(problem)
        return PrimalDual(problem)
