"""The method of multipliers, with no Hessian and no large Jacobian.

An inner method minimizes the augmented Lagrangian over the domain. With `s = rows - y / ρ`, that is

    value + Σ ρ (s - clip(s, lower, upper))² / 2,

and the multipliers are updated to `-ρ (s - clip(s, lower, upper))` whenever the subproblem is
solved accurately enough. With no constraints the subproblem is the problem itself, so this reduces
to the inner method plus the KKT check.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Scalar, Vector, choose, eps, largest, tiny, when
from jaxcon.solvers.augmented_lagrangian.inner import Inner, Merit
from jaxcon.solvers.shared.descent import SHORTEST_ESCAPE, Baseline, retreat
from jaxcon.solvers.shared.method import Method, Report, Start
from jaxcon.standard_form.models import Model, first_order, second_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import START_MARGIN
from jaxcon.status import RUNNING, Status, first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.certificates import farkas_vector
from jaxcon.verdict.decrement import newton_step
from jaxcon.verdict.multipliers import estimate_multipliers

# A large penalty makes the subproblems hard, so it starts low and grows only on slow progress.
_FIRST_PENALTY, _PENALTY_GROWTH, _WANTED_PROGRESS = 0.1, 4.0, 0.25
# If the inner method has converged while the KKT error is above `_TRAPPED`, the chart's map has
# saturated, and the method restarts further inside the domain.
_TRAPPED, _MOST_RESTARTS = 1e-3, 3
# A subproblem is solved once its residual is this fraction of the change that the next multiplier
# update will make in the Lagrangian's gradient.
_FORCING = 0.1
# Up to this many variables plus rows, it is cheap to estimate the scaling from an exact Hessian.
_SCALED_EXACTLY = 100
# The solve starts over if the violation grows to about `_RUNAWAY` times its initial value. The
# initial penalty is then multiplied by `_STIFFER`.
_RUNAWAY, _STIFFER = 100.0, 30.0
# The violation is at a minimum once its relative projected gradient is below `eps ** _CORNERED`.
_CORNERED = 0.35


class _Outer(NamedTuple):
    y: Vector
    penalty: Scalar
    weights: Vector
    violation: Scalar  # at the last update
    inner_steps: Array


class _Origin(NamedTuple):
    """What it takes to start over with a stiffer penalty."""

    u: Vector
    outer: _Outer
    most_violation: Scalar
    tries: Array


class _State(NamedTuple):
    u: Vector
    last: Vector  # the last point where all was finite
    inner: Any
    outer: _Outer
    stuck: Flag
    flat: Flag  # a search near this point found no negative curvature
    restarts: Array
    origin: _Origin | None


class MultiplierMethod(Method):
    def __init__(self, problem: Program, inner: Inner) -> None:
        super().__init__(problem)
        self.inner, self.chart = inner, inner.chart
        self.default_steps, self.patience = inner.default_steps, inner.patience
        self.polishes = inner.uses_curvature

    def model_at(self, problem: Program, x: Vector) -> Model:
        if self.inner.uses_curvature and problem.size + problem.row_count <= _SCALED_EXACTLY:
            return second_order(problem, x, None)
        return first_order(problem, x)

    def init(self, start: Start) -> _State:
        problem = self.problem
        # The inverse of a chart's map is infinite on the boundary, so even a warm start is moved
        # slightly inside.
        margin = start.if_warm(0.1 * problem.tol + 4 * eps(start.x), START_MARGIN)
        # Without `optimization_barrier`, XLA would spend seconds constant-folding the checks of a
        # constant start.
        u = self.chart.from_x(lax.optimization_barrier(start.x), margin)
        outer = _Outer(
            start.y, self.scalar(1), jnp.ones_like(start.y), self.scalar(jnp.inf), jnp.int32(0)
        )
        origin = None
        if problem.has_constraints:
            model = first_order(problem, self.chart.to_x(u))
            base = Baseline.of(model)
            sizes = jnp.maximum(
                model.row_norms(base.lengths),
                0.1 * problem.violations(model.rows) / problem.size**0.5,
            )
            outer = outer._replace(
                penalty=_FIRST_PENALTY * jnp.where(base.unit > 0, base.unit, 1),
                weights=1 / jnp.where(sizes > tiny(u) ** 0.4, sizes, 1),
            )
            violation = self._violation(model.rows, outer)
            origin = _Origin(u, outer, _RUNAWAY * (violation + problem.size**0.5), jnp.int32(0))
        return self._fresh(u, outer, origin)

    def _fresh(self, u: Vector, outer: _Outer, origin: _Origin | None) -> _State:
        false = jnp.asarray(False)
        return _State(u, u, self.inner.init(u), outer, false, false, jnp.int32(0), origin)

    def _violation(self, rows: Vector, outer: _Outer) -> Scalar:
        return jnp.linalg.norm(outer.weights * self.problem.violations(rows))

    def _estimates(self, rows: Vector, outer: _Outer) -> tuple[Vector, Scalar]:
        """The first-order multiplier estimates, and the augmented Lagrangian's penalty term."""
        problem, stiffness = self.problem, outer.penalty * outer.weights**2
        shifted = rows - outer.y / stiffness
        bound = jnp.where(shifted < problem.row_lower, problem.row_lower, problem.row_upper)
        beyond = (shifted < problem.row_lower) | (shifted >= problem.row_upper)
        excess = (rows - jnp.where(beyond, bound, 0)) - outer.y / stiffness
        excess = jnp.where(beyond & ~problem.in_domain, excess, 0)
        return -stiffness * excess, stiffness @ excess**2 / 2

    def _projected(self, gradient: Vector, u: Vector) -> Scalar:
        """How far a function with this gradient could fall along one coordinate, within bounds."""
        room = jnp.where(gradient > 0, u - self.chart.lower, self.chart.upper - u)
        return largest(gradient * jnp.minimum(room, self.chart.lengths(u)))

    def step(self, state: _State) -> tuple[_State, Report]:
        problem, chart, u = self.problem, self.chart, state.u
        x, through_chart = jax.vjp(chart.to_x, u)
        model = first_order(problem, x)
        y, _ = self._estimates(model.rows, state.outer)
        fitted = estimate_multipliers(model, y, problem.in_domain)
        verdict = kkt.check(model, fitted)
        usable, plain = model.is_finite(), Baseline.of(model)

        def in_chart(gradient: Vector) -> Vector:
            return through_chart(jnp.where(problem.fixed, 0, gradient))[0]

        def size(gradient: Vector) -> Scalar:
            return self._projected(in_chart(gradient), u)

        outer, updated, failure = state.outer, jnp.asarray(False), first_status()
        if problem.has_constraints:
            outer, updated, failure = self._update(state, verdict, plain, y, size)

        def subproblem(outer: _Outer) -> tuple[Merit, Baseline]:
            def merit(u: Vector) -> Scalar:
                x = chart.to_x(u)
                added = self._estimates(problem.rows(x), outer)[1] if problem.has_constraints else 0
                return problem.value(x) + added

            y, added = self._estimates(model.rows, outer)
            gradient = in_chart(model.gradient - model.pull(y))
            return merit, plain._replace(
                x=u, value=model.fun + added, gradient=gradient, unit=plain.unit + tiny(u) + added
            )

        merit, base = subproblem(outer)
        error = self._projected(base.gradient, u) / base.unit
        inner = self.inner.step(
            merit, base, choose(updated, self.inner.init(u), state.inner), error
        )

        cornered = failure == int(Status.INFEASIBLE)
        look = (verdict.passed & ~state.flat | cornered) & usable
        # Look for negative curvature with the multipliers that passed the KKT check. Any that the
        # check set to zero would otherwise add penalty curvature that hides a saddle.
        certified = outer._replace(y=jnp.where(cornered, outer.y, verdict.iterate.y))
        escaped, saddle = when(
            look, lambda: self.inner.escape(*subproblem(certified)), (u, jnp.asarray(False))
        )
        unknown = kkt.NewtonStep(x, self.scalar(jnp.inf))
        # A stuck search needs Newton's step too, to measure the objective's noise along it.
        is_needed = (verdict.passed | (inner.stuck & verdict.feasible)) & usable
        newton = when(is_needed, lambda: newton_step(verdict), unknown)
        # Where the chart's map has saturated, the inner method sees a zero gradient at a point that
        # is not stationary. Restart it further inside the domain.
        stationarity, _, complementarity = verdict.iterate.residuals
        own_error = jnp.maximum(stationarity, jnp.where(verdict.feasible, complementarity, 0))
        trapped = (
            usable & (error <= problem.tol) & (jnp.minimum(verdict.error, own_error) > _TRAPPED)
        )
        restart = trapped & (state.restarts < _MOST_RESTARTS)
        back, lost = retreat(u, state.last, chart.lengths(u), usable)
        moved = lax.cond(restart, lambda: chart.from_x(x, START_MARGIN), lambda: inner.u)
        moved = jnp.where(usable, jnp.where(saddle, escaped, moved), back)
        distance = largest((moved - u) / chart.lengths(u))
        stuck = inner.stuck & ~restart & ~saddle
        advanced = _State(
            moved,
            jnp.where(usable, u, state.last),
            choose(saddle | restart | ~usable, self.inner.init(moved), inner.state),
            choose(usable, outer, state.outer),
            stuck,
            (look | state.flat) & ~saddle & (distance < SHORTEST_ESCAPE),
            state.restarts + restart,
            state.origin,
        )
        # With constraints, an update of the multipliers may get the inner method moving again.
        stalled = usable & stuck & (verdict.feasible & state.stuck | (not problem.has_constraints))
        failure = first_status(
            (lost, Status.NONFINITE), (stalled, Status.STALLED), (usable & ~saddle, failure)
        )
        if state.origin is not None:
            advanced, failure = self._start_over(advanced, state.origin, model.rows, failure)
        moved, no_barrier = jnp.asarray(True), self.scalar(0)
        return advanced, Report(verdict, newton, usable, moved, saddle, failure, no_barrier)

    def _start_over(
        self, state: _State, origin: _Origin, rows: Vector, failure: Array
    ) -> tuple[_State, Array]:
        """Restart from the first point with a larger penalty, if the penalty proved too weak.

        A weak penalty lets the objective pull `x` to infinity, or to a local minimum of the
        violation.
        """
        runs_away = self._violation(rows, origin.outer) > origin.most_violation
        is_local = (failure == int(Status.INFEASIBLE)) & (
            not self.problem.structure.has_linear_rows
        )
        again = (runs_away | is_local) & (origin.tries < _MOST_RESTARTS)
        outer = origin.outer._replace(penalty=_STIFFER * origin.outer.penalty)
        fresh = self._fresh(origin.u, outer, origin._replace(outer=outer, tries=origin.tries + 1))
        return choose(again, fresh, state), jnp.where(again, RUNNING, failure)

    def _update(
        self,
        state: _State,
        verdict: kkt.Verdict,
        base: Baseline,
        y: Vector,
        size: Callable[[Vector], Scalar],
    ) -> tuple[_Outer, Flag, Array]:
        """Update the multipliers and the penalty, if that is due.

        An update is due once the inner residual is small compared with the update's effect, or the
        inner method is stuck or out of steps. Returns the outer state, whether it was updated, and
        a status.
        """
        problem, outer, model = self.problem, state.outer, verdict.model
        change = jnp.where(problem.in_domain, 0, y - outer.y)
        violation = jnp.linalg.norm(change / outer.weights) / outer.penalty
        residual = size(model.gradient - model.pull(y))
        effect = largest(model.pull(change) * base.lengths)
        solved = residual <= _FORCING * jnp.minimum(
            effect, _FORCING * jnp.maximum(base.unit, _FORCING**3 * effect)
        )
        due = (solved & (outer.inner_steps > 0)) | state.stuck
        due |= outer.inner_steps >= self.inner.steps_for_each_update
        slow = (violation > _WANTED_PROGRESS * outer.violation) & ~verdict.feasible
        penalty = jnp.where(slow & (solved | state.stuck), _PENALTY_GROWTH, 1) * outer.penalty
        updated = _Outer(y, penalty, outer.weights, violation, jnp.int32(1))

        beyond = outer.weights * (
            model.rows - jnp.clip(model.rows, problem.row_lower, problem.row_upper)
        )
        cornered = size(model.pull(outer.weights * beyond)) <= eps(y) ** _CORNERED * (
            beyond @ beyond
        )
        # For linear rows, keep raising the penalty until the multipliers are a Farkas certificate,
        # or the penalty is so large that the objective is lost in rounding.
        if problem.structure.has_linear_rows:
            cornered &= farkas_vector(verdict)[1] | (eps(y) * outer.penalty > base.unit)
        failure = first_status((due & slow & cornered, Status.INFEASIBLE))
        return choose(due, updated, outer._replace(inner_steps=outer.inner_steps + 1)), due, failure
