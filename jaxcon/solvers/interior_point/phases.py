"""How an interior-point method starts, and moves between optimizing and restoring feasibility.

Restoration is a phase of the same step, with the objective switched off and every row but the
domain's made elastic. So a batch pays nothing extra when some of its problems are restoring.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Scalar,
    Vector,
    all_finite,
    choose,
    eps,
    largest,
    tiny,
    when,
)
from jaxcon.linalg.matrices import masked, row_maxima
from jaxcon.sets.ranges import Range
from jaxcon.solvers.interior_point.cone_terms import central_dual, inside_cones
from jaxcon.solvers.interior_point.levels import Levels
from jaxcon.solvers.interior_point.line_search import Backtracking, Trial
from jaxcon.solvers.interior_point.newton_system import InverseBarrier, Point, powered, residual
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.solvers.shared.method import Method, Start
from jaxcon.standard_form.models import JacobianModel, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import START_MARGIN
from jaxcon.standard_form.smoothing import Barriers
from jaxcon.status import Status, first_status
from jaxcon.verdict.kkt import Verdict

# The initial μ relative to the objective's scale, for a cold start and for a warm one.
_FIRST_MU, WARM_MU = 0.1, 1e-7
# A warm start's μ is the cold μ times this power of the KKT error, but at least the warm μ. So a
# start with an error of 1% counts as fully warm.
_WARM_ORDER = 3
# The cap on a bound's initial multiplier, relative to the objective's typical slope.
_FIRST_MULTIPLIER = 0.3
# How far inside its bounds a warm start is moved, as a share of its size.
_WARM_MARGIN = 1e-5
# Restoration begins after `_SHORT_STEPS` consecutive steps that barely reduce the violation. It
# ends once the violation has fallen to the fraction `_RESTORED` of its value on entry.
_SHORT_STEPS, _RESTORED = 5, 0.1
# In restoration, linear rows get this much more weight, as they can always be satisfied first.
_LINEAR_WEIGHT = 100.0


class Scales(NamedTuple):
    """Scale factors, updated at each iterate except in restoration, whose objective uses them."""

    weights: Vector  # one per row, to make the rows' residuals comparable
    unit: Scalar  # the most recent nonzero scale of the objective


class Phase(NamedTuple):
    restoring: Flag
    convex: Flag  # a convex quadratic program is taking Mehrotra's steps, with no line search
    target: Scalar  # the violation at which restoration ends
    short_steps: Array


class State(NamedTuple):
    point: Point
    mu: Scalar
    shift: Scalar  # the last inertia correction
    scales: Scales
    phase: Phase
    search: Backtracking
    moved: Flag


class Phases(Method):
    has_barrier = True

    def __init__(self, problem: Program) -> None:
        super().__init__(problem)
        self.sides, self.barriers = Sides(problem), Barriers.of(problem)

    def levels(self, restoring: Any) -> Levels | None:
        if self.barriers is None:
            return None
        return Levels.of(self.barriers, self.sides, self.problem.equalities, restoring)

    def with_barriers(self, unit: Scalar) -> Scalar:
        """The objective's scale, raised to the smoothing parameter if that is larger."""
        return unit if self.barriers is None else jnp.maximum(unit, self.barriers.mu)

    def cold_mu(self, unit: Scalar) -> Scalar:
        return _FIRST_MU * unit

    def warm_mu(self, unit: Scalar) -> Scalar:
        return WARM_MU * unit

    def inverse_barrier(self, restoring: Flag) -> InverseBarrier | None:
        return None

    def kept_rows(self) -> Any:
        """The inequality rows that must stay strictly feasible once they have become so."""
        return self.problem.needs_interior[self.problem.equalities :]

    def needs_restoration(self, rows: Vector) -> Flag:
        """Whether these row values require restoration, however small the violation is."""
        return jnp.asarray(False)

    def init(self, start: Start) -> State:
        return self.first_state(start, partial(with_jacobian, self.problem))

    def first_state(self, start: Start, model_at: Callable[[Vector], JacobianModel]) -> State:
        problem, sides, false = self.problem, self.sides, jnp.asarray(False)
        margin = start.if_warm(self.scalar(_WARM_MARGIN), START_MARGIN)
        may_resume = start.resumes is not False
        if may_resume:  # An interrupted solve's point is already interior, so barely move it.
            margin = jnp.where(start.resumes, ROUNDINGS * eps(margin), margin)
        model = model_at(problem.move_inside(start.x, margin))
        unit, lengths = self.with_barriers(problem.scaling.unit), problem.lengths(model.x)
        scales = Scales(row_weights(model, lengths), jnp.where(unit > 0, unit, 1))
        mu = self._first_mu(start, model, scales)
        if may_resume:
            start, reached = self._resumed(start, model, scales)
            mu = jnp.where(start.resumes, reached, mu)
            margin = jnp.where(start.resumes, jnp.minimum(mu / scales.unit, START_MARGIN), margin)
        point = self._centred(model.x, model.rows, scales.weights, margin, mu, false)
        # With the `Barrier` solver, μ is set by the user and may far exceed the objective's scale.
        point = self._moderated(point, scales._replace(unit=jnp.maximum(scales.unit, mu)))
        z = jnp.maximum(point.z, sides.signed(start.z, start.y[problem.equalities :]))
        conic = point.conic
        if start.warm is not None:
            conic += problem.cones.apply("projected", start.y)
        point = point._replace(z=z, y=sides.row_multipliers(start.y, z, conic), conic=conic)
        phase = Phase(false, false, self.scalar(0), jnp.int32(0))
        state = State(point, mu, self.scalar(0), scales, phase, Backtracking.none(point.y), ~false)
        if not problem.row_count:
            return state
        # The objective may be undefined until the constraints hold.
        undefined = ~all_finite(model.fun, model.gradient)
        restore = undefined & (largest(problem.violations(model.rows)) > 0)
        restore |= self.needs_restoration(model.rows)
        return choose(restore, self._enter(state, model.x, model.rows, ~false, margin), state)

    def unbalanced(self, start: Start, model: JacobianModel) -> Scalar:
        """The dual infeasibility of the start: `max |(∇f - Jᵀy - z) * lengths|`."""
        slopes = self.problem.where_varying(model.gradient - model.pull(start.y) - start.z)
        return largest(slopes * self.problem.lengths(model.x))

    def _first_mu(self, start: Start, model: JacobianModel, scales: Scales) -> Scalar:
        """The initial μ. For a warm start it grows with the KKT error.

        With a small μ, a warm start that is far from a solution would jam against a bound.
        """
        cold = self.cold_mu(scales.unit)
        if start.warm is None or start.is_near:
            return start.if_warm(self.warm_mu(scales.unit), cold)
        violation = largest(scales.weights * self.problem.violations(model.rows))
        error = jnp.maximum(self.unbalanced(start, model) / scales.unit, violation)
        by_error = jnp.fmin(error, 1) ** _WARM_ORDER * cold
        return jnp.where(start.warm, jnp.maximum(self.warm_mu(scales.unit), by_error), cold)

    def _resumed(self, start: Start, model: JacobianModel, scales: Scales) -> tuple[Start, Scalar]:
        """Recover the bound multipliers and the μ that an interrupted solve had reached.

        A solution reports zero multipliers for inactive bounds, so they are rebuilt from
        stationarity as `z = ∇f - Jᵀy`.
        """
        problem, sides, first = self.problem, self.sides, self.problem.equalities
        reduced = problem.where_varying(model.gradient - model.pull(start.y))
        z = jnp.maximum(sides.signed(reduced, start.y[first:]), 0)
        sizes = sides.gather(problem.lengths(model.x), 1 / scales.weights[first:])
        gaps = jnp.abs(sides.distances(model.x, model.rows[first:]))
        in_cones = jnp.abs(problem.cones.tail(model.rows) @ problem.cones.tail(start.y))
        reached = sides.mean(z * jnp.minimum(gaps, sizes), in_cones)
        violation = largest(scales.weights * problem.violations(model.rows))
        reached = jnp.maximum(
            reached, jnp.minimum(violation, 1) ** _WARM_ORDER * self.cold_mu(scales.unit)
        )
        least = self.warm_mu(scales.unit) * problem.tol
        start = start._replace(z=jnp.where(start.resumes, reduced, start.z))
        return start, jnp.clip(reached, least, self.cold_mu(scales.unit))

    def _moderated(self, point: Point, scales: Scales) -> Point:
        """Cap the initial multipliers of the bounds and cones.

        At a tiny gap, the central value `μ / gap` is huge. A smaller multiplier lets the gap open
        in one step.
        """
        problem, highest = self.problem, _FIRST_MULTIPLIER * scales.unit
        sizes = self.sides.gather(
            problem.lengths(point.x), 1 / scales.weights[problem.equalities :]
        )
        excess = problem.cones.peak(jnp.abs(point.conic)) / problem.cones.tail(scales.weights)
        conic = point.conic * jnp.minimum(highest / excess, 1)
        return point._replace(z=jnp.minimum(point.z, highest / sizes), conic=conic)

    def _centred(
        self, x: Vector, rows: Vector, weights: Vector, margin: Any, mu: Scalar, restoring: Flag
    ) -> Point:
        """A point with slacks well inside their bounds, and multipliers on the central path."""
        sides, first = self.sides, self.problem.equalities
        values, ranges = rows[first:], Range(sides.slack_lower, sides.slack_upper)
        pushed = ranges.clip(values, margin, 1 / weights[first:], relative=False)
        kept = self.kept_rows() | self.problem.in_domain[first:]
        slack = jnp.where(kept & (sides.slack_room(values) > 0), values, pushed)
        slack = inside_cones(sides.cones, slack, margin / weights)
        gaps, conic = sides.first_gaps(x, slack), central_dual(sides.cones, slack, mu)
        z = jnp.where(sides.present, mu / powered(gaps, self.inverse_barrier(restoring)), 0)
        return Point(
            x, slack, gaps, sides.row_multipliers(jnp.zeros_like(rows), z, conic), z, conic
        )

    def _enter(self, state: State, x: Vector, rows: Vector, restoring: Flag, margin: Any) -> State:
        """Begin afresh from `x`, either restoring feasibility or optimizing."""
        problem, (weights, unit) = self.problem, state.scales
        point = self._centred(x, rows, weights, margin, self.scalar(1), restoring)
        violation = jnp.sum(weights * problem.violations(rows))
        if problem.is_linear.any():
            weights = jnp.where(restoring & problem.is_linear, _LINEAR_WEIGHT * weights, weights)
            state = state._replace(scales=state.scales._replace(weights=weights))
        h = residual(rows, point.slack, problem.row_lower)
        unit = jnp.where(restoring, jnp.sum((weights * h) ** 2) + tiny(x), unit)
        mu = jnp.where(restoring, _FIRST_MU**2 * unit, self.cold_mu(unit))
        point = point._replace(z=mu * point.z, conic=mu * point.conic)
        point = self._moderated(point, Scales(weights, unit))
        y = self.sides.row_multipliers(point.y, point.z, point.conic)
        point = point._replace(y=jnp.where(restoring & ~problem.in_domain, -(weights**2) * h, y))
        phase = Phase(restoring, jnp.asarray(False), _RESTORED * violation, jnp.int32(0))
        return state._replace(
            point=point, mu=mu, phase=phase, search=Backtracking.none(y), moved=jnp.asarray(True)
        )

    def change_phase(
        self, state: State, trial: Trial, verdict: Verdict, gave_up: Flag, promise: Scalar
    ) -> tuple[State, Array]:
        """Enter or leave restoration, or give up.

        Args:
            state: The state after the trial.
            trial: What the line search found.
            verdict: The KKT check at the point that the trial started from.
            gave_up: No step is left to try.
            promise: The share of its violation that restoration still expects to remove.
        """
        problem, phase, point = self.problem, state.phase, state.point
        # Recover the rows' values from the residual and the slacks.
        rows = trial.h - residual(jnp.zeros_like(trial.h), point.slack, problem.row_lower)
        weights = state.scales.weights
        if problem.is_linear.any():
            weights = jnp.where(
                phase.restoring & problem.is_linear, weights / _LINEAR_WEIGHT, weights
            )
        plain = state._replace(scales=state.scales._replace(weights=weights))
        violation = jnp.sum(weights * problem.violations(rows))
        feasible = verdict.feasible | (violation <= problem.tol)
        jammed = gave_up | (phase.short_steps >= _SHORT_STEPS)
        enter = ~phase.restoring & jammed & ~feasible
        ready = (violation <= phase.target) & jnp.isfinite(trial.fun)
        leave = phase.restoring & ((ready & ~self.needs_restoration(rows)) | (gave_up & feasible))

        def restart() -> State:
            x = problem.move_inside(point.x, START_MARGIN) if problem.in_domain.any() else point.x
            return self._enter(plain, x, problem.rows(x), enter, START_MARGIN)

        ends = gave_up & ~enter & ~leave
        failure = first_status(
            (ends & phase.restoring & (promise <= _RESTORED**2), Status.INFEASIBLE),
            (ends, Status.STALLED),
        )
        return when(enter | leave, restart, state), failure


def row_weights(model: JacobianModel, lengths: Vector) -> Vector:
    """The reciprocal of how much each row changes over the variables' lengths.

    A row with a tiny gradient is scaled by its distance to its bound instead. For a satisfied row
    that distance is capped at one, since a huge bound may stand for infinity.
    """
    problem, rows = model.problem, model.rows
    change = row_maxima(masked(model.jacobian, None, problem.varying), lengths)
    size = jnp.maximum(change, _RESTORED * jnp.abs(jnp.minimum(problem.room(rows), 1)))
    size = problem.cones.levelled(size)
    return 1 / jnp.where(size > tiny(size) ** 0.4, size, 1)
