"""A primal-dual interior-point method, after Wächter and Biegler (2006).

Feasibility restoration is a mode of the same step, with the objective switched off and the rows
made elastic. So a batch pays nothing extra when some of its problems are restoring.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon import kkt
from jaxcon.arrays import Flag, Scalar, Vector, all_finite, choose, eps, largest, tiny
from jaxcon.flat import Flat
from jaxcon.kkt import Verdict
from jaxcon.linalg.saddle import negative_curvature, plus_diagonal, solve_semidefinite
from jaxcon.models import DenseModel, NewtonModel, dense_first_order, second_order
from jaxcon.sets.ranges import Range
from jaxcon.solvers.base import START_MARGIN, Method, Report, Solver, Start
from jaxcon.solvers.descent import SHORTEST_ESCAPE
from jaxcon.solvers.funnel import Goal, LineSearch, Trial, residual
from jaxcon.solvers.primal_dual import NewtonSystem, Point, Regularization
from jaxcon.solvers.projected import newton_metric
from jaxcon.solvers.sides import Sides
from jaxcon.status import Status, first_status

_FIRST_MU = 0.01
_MU_FLOOR = 1e-2
_MU_POWER = 1.5
_WARM_MARGIN = 1e-5
_WARM_MU = 1e-7
_FUNNEL = 100.0
_SHORT_STEP = 1e-2
_SHORT_STEPS = 8
_RESTORED = 0.1
_DAMPING = 1e-4
_CORRECTOR = 1.0
_Z_FLOOR = 0.0
_MOST_RESTARTS = 2
_REWEIGH = 100.0
_MU_GROWTH = 1e3
_PROX = 1.0
_Z_CAP = 1.0
_DAMP_ON = 1.0
_MU_CAP = 0.1
_RESTART_MU = 1e-4
_SIGMA = 3.0
_SIGMA_MAX = 1.0
_MARGIN = 1e-2
_GN = 0.9
_STABILIZE = 1e-5
_PULL = 0.0
_STAB_DUAL = 1.0
_NEAR = 1e-4
_RW_REST = 0.0
_FUN_REST = 5.0
_STAB_INEQ = 0.0
_GN_ON = 1.0


class State(NamedTuple):
    point: Point
    mu: Scalar
    weights: Vector  # make the rows comparable
    unit: Scalar  # the objective's last scale that was not zero
    shift: Scalar  # the last inertia correction
    damping: Scalar  # the least shift; it rises when steps have to be cut
    funnel: Scalar
    fraction: Scalar  # below one while a line search is being continued
    restoring: Flag
    linearized: Flag  # restoration is leaving out the rows' curvature, as Gauss-Newton does
    target: Scalar  # the violation at which restoration ends
    short_steps: Array
    restarts: Array
    moved: Flag
    flat: Flag  # negative curvature was tried here and led nowhere
    best_x: Vector  # the least infeasible point so far
    best_violation: Scalar


class Centring(NamedTuple):
    """A rule's choice of barrier parameter."""

    mu: Scalar
    corrector: Vector
    probe: Point  # the direction it solved for


class PrimalDual(Method):
    has_barrier = True
    power = 1

    def __init__(self, problem: Flat) -> None:
        super().__init__(problem)
        self.sides = Sides(problem)

    def first_mu(self, unit: Scalar, start: Start) -> Scalar:
        return unit * start.if_warm(_WARM_MU, _FIRST_MU)

    def kept_rows(self) -> Any:
        """The inequality rows that must stay strictly feasible once they are."""
        return self.problem.needs_interior[self.problem.equalities :]

    def needs_restoration(self, rows: Vector) -> Flag:
        """Whether the method cannot work from a point with these rows, however nearly feasible."""
        return jnp.asarray(False)

    def centre(
        self, system: NewtonSystem, h: Vector, state: State, verdict: Verdict, unit: Scalar
    ) -> Centring:
        """Mehrotra's rule: μ falls as far as the step toward μ = 0 shows that it can."""
        sides, point = self.sides, system.point
        affine = system.direction(jnp.zeros_like(point.z), h)
        primal, dual = system.longest(affine, 1.0)
        now = sides.mean(point.gaps * point.z)
        then = sides.mean((point.gaps + primal * affine.gaps) * (point.z + dual * affine.z))
        # On a nonlinear problem μ must not outrun the other residuals, or the iterate jams on a bound.
        unbalanced = (system.reduced - sides.scatter(point.z)[0]) * verdict.lengths
        violation = jnp.where(state.restoring, 0, largest(state.weights * h))
        error = jnp.maximum(largest(unbalanced) / unit, violation)
        floor = jnp.minimum(state.mu, _MU_FLOOR * unit * jnp.minimum(error, 1) ** _MU_POWER)
        mu = jnp.maximum(now * jnp.minimum((then / (now + tiny(now))) ** _SIGMA, _SIGMA_MAX), floor)
        mu = jnp.minimum(mu, jnp.minimum(_MU_GROWTH * state.mu, _MU_CAP * unit))
        mu = jnp.maximum(mu, 1e-2 * unit * jnp.maximum(self.problem.tol, eps(mu) ** 0.75) ** 2)
        return Centring(mu, _CORRECTOR * primal * dual * affine.gaps * affine.z, affine)

    def init(self, start: Start) -> State:
        problem, sides = self.problem, self.sides
        margin = start.if_warm(self.scalar(_WARM_MARGIN), _MARGIN)
        model = dense_first_order(problem, problem.move_inside(start.x, margin))
        verdict = kkt.check(model, start.y)
        unit = jnp.where((verdict.unit > 0) & jnp.isfinite(verdict.unit), verdict.unit, 1)
        weights = row_weights(model, verdict.lengths)
        mu = self.first_mu(unit, start)
        point = self._centred(model.x, model.rows, weights, margin, mu)
        z = jnp.maximum(point.z, sides.signed(start.z, start.y[problem.equalities :]))
        z = jnp.where(
            sides.present,
            jnp.maximum(
                z,
                _Z_FLOOR * unit / sides.gather(verdict.lengths, 1 / weights[problem.equalities :]),
            ),
            0,
        )
        y = start.if_warm(start.y, self._fit_multipliers(model, z, weights, verdict.lengths, unit))
        point = point._replace(z=z, y=sides.row_multipliers(y, z))
        h = residual(model.rows, point.slack, problem.row_lower)
        violation = jnp.sum(jnp.abs(weights * h))
        zero, count, false = self.scalar(0), jnp.int32(0), jnp.asarray(False)
        state = State(
            point=point,
            mu=mu,
            weights=weights,
            unit=unit,
            shift=zero,
            damping=zero,
            funnel=_FUNNEL * jnp.maximum(violation, 1),
            fraction=self.scalar(1),
            restoring=false,
            linearized=false,
            target=zero,
            short_steps=count,
            restarts=count,
            moved=~false,
            flat=false,
            best_x=point.x,
            best_violation=self.scalar(jnp.inf),
        )
        if not problem.row_count:
            return state
        # The objective may be undefined until the constraints hold.
        undefined = ~all_finite(model.fun, model.gradient) & ~verdict.feasible
        restore = undefined | self.needs_restoration(model.rows)
        return choose(restore, self._enter_mode(state, model.x, model.rows, restore, margin), state)

    def _centred(self, x: Vector, rows: Vector, weights: Vector, margin: Any, mu: Scalar) -> Point:
        """A point with slacks well inside their bounds, and multipliers on the central path."""
        sides, first = self.sides, self.problem.equalities
        pushed = Range(sides.slack_lower, sides.slack_upper).clip(
            rows[first:], margin, 1 / weights[first:], False
        )
        slack = jnp.where(
            self.kept_rows() & (sides.slack_room(rows[first:]) > 0), rows[first:], pushed
        )
        gaps = sides.gaps(x, slack, 100 * eps(x) * (jnp.abs(sides.gather(x, slack)) + eps(x)))
        z = jnp.where(sides.present, mu / gaps**self.power, 0)
        y = jnp.concatenate([jnp.zeros(first, x.dtype), sides.scatter(z)[1]])
        return Point(x, slack, gaps, y, z)

    def _fit_multipliers(
        self, model: DenseModel, z: Vector, weights: Vector, lengths: Vector, unit: Scalar
    ) -> Vector:
        """Least-squares multipliers for the equalities, so that the first Hessian has their curvature."""
        first = self.problem.equalities
        on_variables, on_slacks = self.sides.scatter(z)
        if not first:
            return on_slacks
        lengths = jnp.where(self.problem.fixed, 0, lengths)
        rows = weights[:first, None] * model.jacobian[:first] * lengths
        unbalanced = (model.gradient - on_variables - on_slacks @ model.jacobian[first:]) * lengths
        y = solve_semidefinite(
            plus_diagonal(rows @ rows.T, jnp.full(first, 1e-6, z.dtype)), rows @ unbalanced
        )
        return jnp.concatenate(
            [jnp.where(largest(y) < 1e3 * unit, weights[:first] * y, 0), on_slacks]
        )

    def _enter_mode(
        self, state: State, x: Vector, rows: Vector, restoring: Flag, margin: Any
    ) -> State:
        """Begin afresh from `x`, either restoring feasibility or optimizing."""
        problem, weights = self.problem, state.weights
        point = self._centred(x, rows, weights, margin, self.scalar(1))
        h = residual(rows, point.slack, problem.row_lower)
        unit = jnp.where(restoring, jnp.sum((weights * h) ** 2) + tiny(x), state.unit)
        mu = jnp.where(restoring, _FIRST_MU * unit, self.mu_after_restart(state))
        # A multiplier below the central path's lets a tiny gap open in one step.
        sizes = self.sides.gather(problem.lengths(x), 1 / weights[problem.equalities :])
        z = jnp.minimum(mu * point.z, _Z_CAP * unit / sizes)
        y = self.sides.row_multipliers(point.y, z)
        violation = jnp.sum(weights * problem.violations(rows))
        return state._replace(
            point=point._replace(z=z, y=jnp.where(restoring, -(weights**2) * h, y)),
            mu=mu,
            damping=jnp.where(restoring, self.scalar(_DAMPING), 0),
            fraction=self.scalar(1),
            restoring=restoring,
            linearized=restoring & (_GN_ON > 0),
            target=_RESTORED * jnp.minimum(violation, state.funnel),
            funnel=jnp.where(
                restoring & (violation > 0),
                jnp.minimum(state.funnel, _FUN_REST * _RESTORED * violation),
                state.funnel,
            ),
            short_steps=jnp.int32(0),
            moved=jnp.asarray(True),
            flat=jnp.asarray(False),
        )

    def mu_after_restart(self, state: State) -> Scalar:
        return _RESTART_MU * state.unit

    def _reweighed(self, state: State, model: DenseModel, lengths: Vector, h: Vector) -> State:
        """Follow rows whose scale has drifted far from the one they had."""
        wanted = row_weights(model, lengths)
        drifted = (jnp.maximum(wanted / state.weights, state.weights / wanted) > _REWEIGH) & (
            ~state.restoring | (_RW_REST > 0)
        )
        weights = jnp.where(drifted, wanted, state.weights)
        funnel = jnp.maximum(
            state.funnel, jnp.where(drifted.any(), 2 * jnp.sum(jnp.abs(weights * h)), 0)
        )
        return state._replace(weights=weights, funnel=funnel)

    def step(self, state: State) -> tuple[State, Report]:
        problem, sides, point = self.problem, self.sides, state.point
        restoring, first = state.restoring, problem.equalities
        model = second_order(problem, point.x, point.y, ~restoring if problem.row_count else True)
        verdict = kkt.check(model, point.y)
        verdict = verdict._replace(passed=verdict.passed & ~restoring)
        h = residual(model.rows, point.slack, problem.row_lower)
        state = self._reweighed(state, model, verdict.lengths, h)
        weights = state.weights
        own_unit = jnp.where((verdict.unit > 0) & ~restoring, verdict.unit, state.unit)
        unit = jnp.where(restoring, jnp.sum((weights * h) ** 2) + tiny(own_unit), own_unit)

        hessian = jnp.where(
            problem.fixed | problem.fixed[:, None] | state.linearized,
            0,
            model.curvature(verdict.error, ~restoring),
        )
        terms = self._regularization(model, hessian, state, verdict, unit)
        usable = all_finite(terms.metric, h, terms.softness) & (restoring | jnp.isfinite(model.fun))
        # Without this the barrier alone would push a variable that nothing else holds to infinity.
        hessian = plus_diagonal(
            hessian,
            _PROX * jnp.minimum(sides.mean(point.z * point.gaps), state.mu) / verdict.lengths**2,
        )
        system = NewtonSystem(sides, model, hessian, point, self.power, terms)
        centring = self.centre(system, h, state, verdict, unit)
        indefinite = system.saddle.shift > terms.least_shift

        # Restoration has converged when even the step toward μ = 0 promises nothing.
        promise = -(weights**2 * h) @ residual(
            model.push(centring.probe.x), centring.probe.slack, jnp.zeros_like(h)
        )
        promise = (jnp.abs(promise) + jnp.sum(point.z * point.gaps)) / unit
        stationary = jnp.where(restoring, promise, verdict.error) <= _NEAR
        escape, curvature = lax.cond(
            usable
            & stationary
            & ~state.flat
            & ~state.linearized
            & (indefinite | (state.damping > 0)),
            lambda: self._escape(system, terms.metric, verdict.lengths),
            lambda: (point, self.scalar(0)),
        )
        goal = Goal(centring.mu, centring.corrector, escape, curvature)
        kept = self.kept_rows() & (sides.slack_room(model.rows[first:]) > 0) & ~restoring
        search = LineSearch(system, model, verdict, h, weights, unit, state.funnel, restoring, kept)
        trial, fraction, _ = search.run(goal, state.fraction, usable)

        saddle = curvature < 0
        gave_up = ~trial.accepted & (
            fraction < jnp.where(saddle, SHORTEST_ESCAPE, eps(unit) ** 0.4)
        )
        advanced = self._advance(state, trial, goal, h, fraction, gave_up, verdict)._replace(
            unit=own_unit, shift=jnp.where(indefinite, system.saddle.shift, state.shift)
        )
        # Gauss-Newton is the faster way to a feasible point, but only Newton can tell there is none.
        gains = jnp.sum((weights * trial.h) ** 2) < _GN * unit
        linearized = (
            restoring & (_GN_ON > 0) & jnp.where(state.linearized, gains, indefinite & ~stationary)
        )
        advanced = advanced._replace(
            linearized=jnp.where(trial.accepted | gave_up, linearized, state.linearized)
        )
        damped = state.damping > eps(unit) ** 0.5
        at_rest = (
            restoring
            & ~saddle
            & ~state.linearized
            & ((promise <= eps(unit) ** 0.5) & ~damped | gave_up)
        )
        at_rest |= restoring & (unit <= (1e-2 * problem.tol) ** 2) & verdict.feasible
        advanced, failure = self._change_mode(
            advanced, trial, verdict, gave_up & ~saddle, at_rest, promise
        )
        failure = first_status((~usable, Status.NONFINITE), (True, failure))
        settled = self.is_negligible(centring.probe.x, verdict.lengths)
        return advanced, Report(verdict, usable, state.moved, settled, saddle, failure, state.mu)

    def _regularization(
        self, model: NewtonModel, hessian: Array, state: State, verdict: Verdict, unit: Scalar
    ) -> Regularization:
        lengths, weights = verdict.lengths, state.weights
        gradient = jnp.where(self.problem.fixed, 0, model.gradient)
        metric = newton_metric(
            hessian, gradient, lengths, unit * jnp.where(state.restoring, 1e4, 1)
        )
        # Rows are compared with the stiffest variable, or with the bounds that pin their own.
        pinned = self.sides.scatter(self.power * state.point.z / state.point.gaps, signed=False)[0]
        curvature = jnp.maximum(largest(metric * lengths**2), unit)
        flexibility = jnp.where(self.problem.fixed, 0, 1 / (curvature / lengths**2 + pinned))
        softness = jnp.maximum(
            model.jacobian**2 @ flexibility, (eps(unit) / weights) ** 2 / curvature
        )
        compliance = jnp.where(state.restoring, 1 / weights**2, 0)
        return Regularization(
            metric,
            jnp.maximum(state.damping, 4 * eps(unit)),
            state.shift,
            compliance,
            softness,
            _STABILIZE
            * jnp.minimum(
                jnp.maximum(
                    largest(weights * self.problem.violations(model.rows)),
                    _STAB_DUAL * verdict.error,
                ),
                1,
            ),
            _PULL * ~state.restoring,
        )

    def _escape(
        self, system: NewtonSystem, metric: Vector, lengths: Vector
    ) -> tuple[Point, Scalar]:
        """A direction of negative curvature, pointing the way that has more room."""
        point = system.point
        dx, curvature = negative_curvature(system.saddle.matrix, metric, lengths)
        # Rows with a large weight are active: their slacks stay, as the curvature assumes.
        slack = jnp.where(
            self.sides.slack_fixed, 0, system.relief * (system.jacobian[system.first :] @ dx)
        )
        forward = Point(
            dx,
            slack,
            self.sides.signed(dx, slack),
            jnp.zeros_like(point.y),
            jnp.zeros_like(point.z),
        )
        backward = jax.tree.map(jnp.negative, forward)
        roomier = system.longest(forward, 1.0)[0] >= system.longest(backward, 1.0)[0]
        return choose(roomier, forward, backward), curvature

    def _advance(
        self,
        state: State,
        trial: Trial,
        goal: Goal,
        h: Vector,
        fraction: Scalar,
        gave_up: Flag,
        verdict: Verdict,
    ) -> State:
        accepted, saddle = trial.accepted, goal.curvature < 0
        before, after = (jnp.sum(jnp.abs(state.weights * part)) for part in (h, trial.h))
        narrowed = jnp.maximum(
            0.5 * (state.funnel + jnp.maximum(before, after)) * 0.99, 1.5 * after
        )
        funnel = jnp.where(trial.traded, jnp.minimum(narrowed, state.funnel), state.funnel)
        distance = largest((trial.point.x - state.point.x) / verdict.lengths)
        cut = jnp.where(
            fraction < 0.1,
            jnp.maximum(10 * state.damping, _DAMPING * jnp.where(state.restoring, 1, _DAMP_ON)),
            jnp.where(fraction < 1, state.damping, state.damping / 10),
        )
        infeasibility = verdict.iterate.residuals.feasibility
        least = infeasibility < state.best_violation
        return state._replace(
            point=trial.point,
            mu=jnp.where(
                accepted, jnp.where(saddle, self.mu_after_escape(state, goal), goal.mu), state.mu
            ),
            damping=jnp.where(
                accepted & ~saddle,
                jnp.where(cut < 1e-3 * eps(cut) ** 0.5, 0, jnp.minimum(cut, 1)),
                state.damping,
            ),
            funnel=jnp.where(saddle, jnp.maximum(funnel, 10 * after), funnel),
            fraction=jnp.where(accepted | gave_up, 1, fraction),
            short_steps=jnp.where(
                accepted,
                jnp.where(trial.length < _SHORT_STEP, state.short_steps + 1, 0),
                state.short_steps,
            ),
            moved=accepted,
            flat=(saddle & gave_up) | (state.flat & (distance < SHORTEST_ESCAPE)),
            best_x=jnp.where(least, state.point.x, state.best_x),
            best_violation=jnp.where(least, infeasibility, state.best_violation),
        )

    def mu_after_escape(self, state: State, goal: Goal) -> Scalar:
        return jnp.maximum(goal.mu, -_FIRST_MU * goal.curvature)

    def _change_mode(
        self,
        state: State,
        trial: Trial,
        verdict: Verdict,
        gave_up: Flag,
        at_rest: Flag,
        promise: Scalar,
    ) -> tuple[State, Array]:
        """Enter or leave restoration, restart or give up."""
        problem, restoring, point = self.problem, state.restoring, state.point
        rows = trial.h - residual(jnp.zeros_like(trial.h), point.slack, problem.row_lower)
        violation = jnp.sum(state.weights * problem.violations(rows))
        feasible = verdict.feasible | (violation <= problem.tol)
        jammed = ~restoring & (gave_up | ((state.short_steps >= _SHORT_STEPS) & ~feasible))
        ready = (
            (violation <= state.target) & jnp.isfinite(trial.fun) & ~self.needs_restoration(rows)
        )
        leave = restoring & (ready | (at_rest & feasible))
        enter = jammed & ~feasible
        # An earlier point that was less infeasible than this local minimum deserves its own try.
        cornered = at_rest & ~leave
        go_back = cornered & (state.best_violation < 0.5 * verdict.iterate.residuals.feasibility)
        retry = (go_back | (jammed & feasible & ~verdict.passed)) & (
            state.restarts < _MOST_RESTARTS
        )

        def restart() -> State:
            margin = jnp.where(
                enter, jnp.clip(violation, 1e-2 * START_MARGIN, START_MARGIN), 1e-2 * START_MARGIN
            )
            x = jnp.where(go_back, state.best_x, point.x)
            fresh = self._enter_mode(state, x, problem.rows(x), enter | go_back, margin)
            return fresh._replace(restarts=state.restarts + retry)

        failure = first_status(
            (cornered & ~retry & (promise <= 1e-2), Status.INFEASIBLE),
            ((cornered | (jammed & feasible)) & ~retry, Status.STALLED),
        )
        return lax.cond(enter | leave | retry, restart, lambda: state), failure


def row_weights(model: DenseModel, lengths: Vector) -> Vector:
    """One over how much each row changes across the variables' size, or its distance to a bound."""
    problem = model.problem
    change = jnp.max(jnp.abs(jnp.where(problem.fixed, 0, model.jacobian)) * lengths, axis=1)
    distance = jnp.minimum(
        jnp.abs(model.rows - problem.row_lower), jnp.abs(problem.row_upper - model.rows)
    )
    size = jnp.maximum(change, 0.1 * jnp.where(jnp.isfinite(distance), distance, 0))
    return 1 / jnp.where(size > tiny(size) ** 0.4, size, 1)


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """A primal-dual interior-point method, for any mix of constraints from any start."""

    def _method(self, problem: Flat, warm: bool) -> Method:
        self._require_small(problem)
        return PrimalDual(problem)
