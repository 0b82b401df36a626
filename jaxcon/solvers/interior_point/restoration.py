"""How an interior-point method starts, and moves between optimizing and restoring feasibility.

Restoration is a mode of the same step, with the objective switched off and every row but the
domain's made elastic. So a batch pays nothing extra when some of its problems are restoring.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag, Scalar, Vector, all_finite, choose, largest, tiny, when
from jaxcon.linalg.matrices import masked, row_maxima
from jaxcon.linalg.saddle import solve_nearest
from jaxcon.sets.ranges import Range
from jaxcon.solvers.interior_point.line_search import FIRST_FUNNEL, Progress, Trial, residual
from jaxcon.solvers.interior_point.newton_system import InverseBarrier, Point, powered
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.solvers.shared.method import START_MARGIN, Method, Start
from jaxcon.standard_form.models import JacobianModel, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.status import Status, first_status
from jaxcon.verdict.kkt import Verdict

# Barrier parameters, as fractions of the objective's scale.
FIRST_MU, _RESTART_MU, _WARM_MU = 1e-2, 1e-4, 1e-7
# The first shift that is imposed when steps have to be cut, over the metric.
LEAST_DAMPING = 1e-4
# How far inside its bounds a warm start is moved, and a restart at the least.
_WARM_MARGIN, _LEAST_MARGIN = 1e-5, 1e-4
# A problem is infeasible if restoration ends with less than this share left to gain.
_HOPELESS = 1e-2
# A row that is flat here still has the scale of this share of the way to its bound.
_DISTANCE_SHARE = 0.1
# Restoration begins after this many short steps in a row, and ends at this share of the violation.
_SHORT_STEPS, _RESTORED = 8, 0.1
_MOST_RESTARTS = 2
# A row gets a new weight once its scale has drifted by this factor.
_REWEIGH = 100.0
# The first multipliers are damped, and dropped if they are this many times the objective's scale.
_FIT_DAMPING, _IMPLAUSIBLE = 1e-6, 1e3


class State(NamedTuple):
    point: Point
    mu: Scalar
    weights: Vector  # make the rows comparable
    unit: Scalar  # the objective's last scale that was not zero
    shift: Scalar  # the last inertia correction
    damping: Scalar  # the least shift; it rises when steps have to be cut
    funnel: Scalar
    search: Progress
    restoring: Flag
    linearized: Flag  # restoration is leaving out the rows' curvature, as Gauss-Newton does
    target: Scalar  # the violation at which restoration ends
    short_steps: Array
    restarts: Array
    moved: Flag
    flat: Flag  # negative curvature was tried here and led nowhere
    to_beat: Scalar  # an objective that following negative curvature last promised to get below
    in_vain: Flag  # it was followed although the promise before had not been kept
    on_path: Flag  # a convex quadratic program is taking Mehrotra's steps, with no line search
    best_x: Vector  # the least infeasible point so far
    best_violation: Scalar


class Modes(Method):
    has_barrier = True

    def __init__(self, problem: Program) -> None:
        super().__init__(problem)
        self.sides = Sides(problem)

    def first_mu(self, unit: Scalar, start: Start) -> Scalar:
        return unit * start.if_warm(_WARM_MU, FIRST_MU)

    def mu_after_restart(self, state: State) -> Scalar:
        return _RESTART_MU * state.unit

    def inverse_barrier(self, restoring: Flag) -> InverseBarrier | None:
        return None

    def kept_rows(self) -> Any:
        """The inequality rows that must stay strictly feasible once they are."""
        return self.problem.needs_interior[self.problem.equalities :]

    def needs_restoration(self, rows: Vector) -> Flag:
        """Whether the method cannot work from a point with these rows, however nearly feasible."""
        return jnp.asarray(False)

    def init(self, start: Start) -> State:
        problem, sides = self.problem, self.sides
        margin = start.if_warm(self.scalar(_WARM_MARGIN), START_MARGIN)
        model = with_jacobian(problem, problem.move_inside(start.x, margin))
        unit, lengths = (
            jnp.where(problem.survey.unit > 0, problem.survey.unit, 1),
            problem.lengths(model.x),
        )
        weights = _row_weights(model, lengths)
        mu = self.first_mu(unit, start)
        point = self._centred(
            model.x, model.rows, weights, margin, mu, self.inverse_barrier(jnp.asarray(False))
        )
        z = jnp.maximum(point.z, sides.signed(start.z, start.y[problem.equalities :]))
        y = start.if_warm(start.y, self._fit_multipliers(model, z, weights, lengths, unit))
        violation = jnp.sum(jnp.abs(weights * residual(model.rows, point.slack, problem.row_lower)))
        zero, count, false = self.scalar(0), jnp.int32(0), jnp.asarray(False)
        state = State(
            point=point._replace(z=z, y=sides.row_multipliers(y, z)),
            mu=mu,
            weights=weights,
            unit=unit,
            shift=zero,
            damping=zero,
            funnel=FIRST_FUNNEL * jnp.maximum(violation, 1),
            search=Progress.none(y),
            restoring=false,
            linearized=false,
            target=zero,
            short_steps=count,
            restarts=count,
            moved=~false,
            flat=false,
            to_beat=self.scalar(jnp.inf),
            in_vain=false,
            on_path=false,
            best_x=point.x,
            best_violation=self.scalar(jnp.inf),
        )
        if not problem.row_count:
            return state
        # The objective may be undefined until the constraints hold.
        undefined = ~all_finite(model.fun, model.gradient) & (
            largest(problem.violations(model.rows)) > 0
        )
        restore = undefined | self.needs_restoration(model.rows)
        return choose(restore, self._enter(state, model.x, model.rows, True, margin), state)

    def _centred(
        self, x: Vector, rows: Vector, weights: Vector, margin: Any, mu: Scalar, inverse: Any
    ) -> Point:
        """A point with slacks well inside their bounds, and multipliers on the central path."""
        sides, first = self.sides, self.problem.equalities
        values, ranges = rows[first:], Range(sides.slack_lower, sides.slack_upper)
        pushed = ranges.clip(values, margin, 1 / weights[first:], relative=False)
        kept = self.kept_rows() | self.problem.in_domain[first:]
        slack = jnp.where(kept & (sides.slack_room(values) > 0), values, pushed)
        gaps = sides.first_gaps(x, slack)
        z = jnp.where(sides.present, mu / powered(gaps, inverse), 0)
        return Point(x, slack, gaps, sides.row_multipliers(jnp.zeros_like(rows), z), z)

    def _fit_multipliers(
        self, model: JacobianModel, z: Vector, weights: Vector, lengths: Vector, unit: Scalar
    ) -> Vector:
        """Least squares for the equalities, so that the first Hessian has their curvature."""
        first = self.problem.equalities
        on_variables, on_slacks = self.sides.scatter(z)
        if not first:
            return on_slacks
        is_equality = jnp.arange(weights.size) < first
        known = jnp.concatenate([jnp.zeros(first, z.dtype), on_slacks])
        y = (
            solve_nearest(
                masked(model.jacobian, is_equality),
                model.gradient - on_variables - model.pull(known),
                self.problem.where_varying(lengths),
                _FIT_DAMPING / weights**2,
                first,
                self.problem.structure.elimination,
            )[:first]
            / weights[:first]
        )
        plausible = largest(y) < _IMPLAUSIBLE * unit
        return jnp.concatenate([jnp.where(plausible, weights[:first] * y, 0), on_slacks])

    def _enter(self, state: State, x: Vector, rows: Vector, restoring: Any, margin: Any) -> State:
        """Begin afresh from `x`, either restoring feasibility or optimizing."""
        problem, weights, restoring = self.problem, state.weights, jnp.asarray(restoring)
        point = self._centred(
            x, rows, weights, margin, self.scalar(1), self.inverse_barrier(restoring)
        )
        h = residual(rows, point.slack, problem.row_lower)
        unit = jnp.where(restoring, jnp.sum((weights * h) ** 2) + tiny(x), state.unit)
        mu = jnp.where(restoring, FIRST_MU * unit, self.mu_after_restart(state))
        # A multiplier below the central path's lets a tiny gap open in one step.
        sizes = self.sides.gather(problem.lengths(x), 1 / weights[problem.equalities :])
        z = jnp.minimum(mu * point.z, unit / sizes)
        y = jnp.where(
            restoring & ~problem.in_domain,
            -(weights**2) * h,
            self.sides.row_multipliers(point.y, z),
        )
        violation = jnp.sum(weights * problem.violations(rows))
        # The narrower funnel keeps the method from going back to where it jammed.
        narrowed = jnp.minimum(state.funnel, violation / 2)
        return state._replace(
            point=point._replace(z=z, y=y),
            mu=mu,
            damping=jnp.where(restoring, self.scalar(LEAST_DAMPING), 0),
            search=Progress.none(y),
            restoring=restoring,
            linearized=restoring,
            target=_RESTORED * jnp.minimum(violation, state.funnel),
            funnel=jnp.where(restoring & (violation > 0), narrowed, state.funnel),
            short_steps=jnp.int32(0),
            moved=jnp.asarray(True),
            flat=jnp.asarray(False),
            on_path=jnp.asarray(False),
        )

    def reweighed(self, state: State, model: JacobianModel, lengths: Vector, h: Vector) -> State:
        """Follow rows whose scale has drifted: if far, or at all when steps keep being short."""
        old, wanted = state.weights, _row_weights(model, lengths)
        drifted = (wanted > _REWEIGH * old) | (old > _REWEIGH * wanted)
        drifted |= (state.short_steps == _SHORT_STEPS // 2) & ~state.restoring
        # A row like x · y = 0 loses its gradient as it comes to hold, and must not gain weight.
        drifted &= (wanted < old) | (old < 1) | (old * jnp.abs(h) > self.problem.tol)
        weights = jnp.where(drifted, wanted, old)
        before, after = (jnp.sum(jnp.abs(w * h)) for w in (old, weights))
        needed = jnp.where(drifted.any() & ~state.restoring, 2 * after, 0)
        ratio = jnp.where(drifted.any() & state.restoring & (before > 0), after / before, 1)
        funnel = jnp.maximum(ratio * state.funnel, needed)
        return state._replace(weights=weights, funnel=funnel, target=ratio * state.target)

    def change_mode(
        self,
        state: State,
        trial: Trial,
        verdict: Verdict,
        gave_up: Flag,
        at_rest: Flag,
        promise: Scalar,
    ) -> tuple[State, Array]:
        """Enter or leave restoration, restart or give up. `at_rest` says restoration has ended."""
        problem, restoring, point = self.problem, state.restoring, state.point
        rows = trial.h - residual(jnp.zeros_like(trial.h), point.slack, problem.row_lower)
        violation = jnp.sum(state.weights * problem.violations(rows))
        feasible = verdict.feasible | (violation <= problem.tol)
        jammed = ~restoring & (gave_up | ((state.short_steps >= _SHORT_STEPS) & ~feasible))
        ready = (violation <= state.target) & jnp.isfinite(trial.fun)
        leave = restoring & ((ready & ~self.needs_restoration(rows)) | (at_rest & feasible))
        enter = jammed & ~feasible
        # An earlier point that was less infeasible than this local minimum deserves its own try.
        cornered = at_rest & ~leave
        go_back = cornered & (state.best_violation < 0.5 * verdict.iterate.residuals.feasibility)
        crawling = ~restoring & (state.short_steps >= 2 * _SHORT_STEPS)
        retry = go_back | ((jammed | crawling) & feasible & ~verdict.passed)
        retry &= state.restarts < _MOST_RESTARTS

        def restart() -> State:
            margin = jnp.clip(jnp.where(enter, violation, 0), _LEAST_MARGIN, START_MARGIN)
            x = jnp.where(go_back, state.best_x, point.x)
            x = jnp.where(retry | problem.in_domain.any(), problem.move_inside(x, margin), x)
            fresh = self._enter(state, x, problem.rows(x), enter | go_back, margin)
            return fresh._replace(restarts=state.restarts + retry)

        failure = first_status(
            (cornered & ~retry & (promise <= _HOPELESS), Status.INFEASIBLE),
            ((cornered | (jammed & feasible)) & ~retry, Status.STALLED),
        )
        return when(enter | leave | retry, restart, state), failure


def _row_weights(model: JacobianModel, lengths: Vector) -> Vector:
    """One over how much each row changes across the variables' size, or its distance to a bound."""
    problem, rows = model.problem, model.rows
    change = row_maxima(masked(model.jacobian, None, problem.varying), lengths)
    distance = jnp.minimum(jnp.abs(rows - problem.row_lower), jnp.abs(problem.row_upper - rows))
    size = jnp.maximum(change, _DISTANCE_SHARE * jnp.where(jnp.isfinite(distance), distance, 0))
    return 1 / jnp.where(size > tiny(size) ** 0.4, size, 1)
