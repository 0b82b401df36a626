"""A primal-dual interior-point method, after Wächter and Biegler (2006)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcon.arrays import Flag, Scalar, Vector, all_finite, choose, eps, largest, tiny, when
from jaxcon.linalg.matrices import AnyMatrix, masked, only_if
from jaxcon.linalg.saddle import negative_curvature
from jaxcon.solvers.interior_point.line_search import (
    DEEP_CUT,
    Goal,
    LineSearch,
    Progress,
    Trial,
    residual,
)
from jaxcon.solvers.interior_point.newton_system import (
    NewtonSystem,
    Point,
    Regularization,
    barrier_weights,
)
from jaxcon.solvers.interior_point.restoration import FIRST_MU, LEAST_DAMPING, Modes, State
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.solvers.shared.descent import (
    NEARLY_STATIONARY,
    SHORTEST_ESCAPE,
    newton_metric,
    resumed_shift,
)
from jaxcon.solvers.shared.method import Report
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.kkt import Verdict

# Limits on μ: against the other residuals, its last value and the objective's scale.
_MU_FLOOR, _MU_GROWTH, _MU_CAP = 1e-2, 1e3, 0.1
# A step is short if it goes less than this share of the way.
_SHORT_STEP = 1e-2
# Tapia's indicator tends to zero or one. It has not decided while this near one half.
_UNDECIDED = 0.4
# Multipliers this many times the objective's scale hint at tangent rows, and at inconsistent ones.
_PINCHED, _RUNAWAY = 1e2, 1e6
# Gauss-Newton goes on restoring while each step shrinks the squared violation by this factor.
_LINEARIZED_GAIN = 0.9
# Equalities give way in proportion to the violation, which bounds dependent rows' multipliers.
_STABILIZATION = 1e-5
# The share of a tolerance, or of a promised gain, that counts as nothing.
_WELL_WITHIN = 1e-2
# Restoration has no objective to give curvature, so the floor of its metric is this much higher.
_RESTORING_FLOOR = 1e4
# A trade brings the funnel a little more than halfway to the violation, but leaves that some room.
# Steps that pay it no heed reopen it to this multiple.
_NARROWING, _FUNNEL_ROOM, _REOPENED = 0.99, 1.5, 10.0
# Damping rises by this factor after a deep cut, and falls by it after a full step.
_DAMPING_FACTOR = 10.0


class Centring(NamedTuple):
    """A rule's choice of barrier parameter."""

    mu: Scalar
    corrector: Vector
    affine: Point  # the step toward μ = 0


class PrimalDual(Modes):
    # With this much curvature, over μ, the barrier alone moves a variable a fifth of itself a step.
    anchoring = 4.0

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
        wanted = now * jnp.minimum((then / (now + tiny(now))) ** 3, 1)
        mu = jnp.minimum(
            jnp.maximum(wanted, floor), jnp.minimum(_MU_GROWTH * state.mu, _MU_CAP * unit)
        )
        mu = jnp.where(state.on_path, wanted, mu)
        mu = jnp.maximum(
            mu, _WELL_WITHIN * unit * jnp.maximum(self.problem.tol, eps(mu) ** 0.75) ** 2
        )
        return Centring(
            mu,
            jnp.where(state.on_path, 1, primal * dual) * affine.gaps * affine.z,
            affine,
        )

    def scale_of(self, verdict: Verdict, state: State) -> Scalar:
        """How much the function being minimized changes over the variables' size."""
        return verdict.unit

    def mu_after_escape(self, goal: Goal) -> Scalar:
        return jnp.maximum(goal.mu, -FIRST_MU * goal.curvature)

    def next_point(
        self, search: LineSearch, goal: Goal, centring: Centring, state: State, usable: Flag
    ) -> tuple[Trial, Progress]:
        return search.run(goal, state.search)

    def step(self, state: State) -> tuple[State, Report]:
        problem, point, restoring = self.problem, state.point, state.restoring
        objective_on = ~restoring if problem.row_count else True
        model = second_order(problem, point.x, point.y if problem.row_count else None, objective_on)
        verdict = kkt.check(model, point.y)
        verdict = verdict._replace(passed=verdict.passed & ~restoring)
        h = residual(model.rows, point.slack, problem.row_lower)
        state = self.reweighed(state, model, verdict.lengths, h)
        own_unit = self.scale_of(verdict, state)
        state = state._replace(unit=jnp.where((own_unit > 0) & ~restoring, own_unit, state.unit))
        unit = jnp.where(restoring, jnp.sum((state.weights * h) ** 2) + tiny(h), state.unit)

        system, indefinite, usable = self._newton_system(model, state, verdict, unit, h)
        centring = self.centre(system, h, state, verdict, unit)
        promise = self._promise(model, state, centring.affine, h) / unit
        stationary = jnp.where(restoring, promise, verdict.error) <= NEARLY_STATIONARY
        suspect = usable & stationary & (indefinite | (state.damping > 0))
        goal = Goal(
            centring.mu, centring.corrector, *self._escape(system, model, state, verdict, suspect)
        )
        saddle = goal.curvature < 0

        search = self._line_search(system, model, state, verdict, unit, h)
        trial, progress = self.next_point(search, goal, centring, state, usable)
        shortest = jnp.where(saddle, SHORTEST_ESCAPE, eps(unit) ** 0.4)
        gave_up = ~trial.accepted & (progress.fraction < shortest)
        # Gauss-Newton finds a feasible point sooner, but only Newton can tell there is none.
        gains = jnp.sum((state.weights * trial.h) ** 2) < _LINEARIZED_GAIN * unit
        linearized = restoring & jnp.where(state.linearized, gains, indefinite & ~stationary)
        advanced = self._advance(state, trial, goal, h, progress, gave_up, verdict)._replace(
            shift=jnp.where(indefinite, system.saddle.shift, state.shift),
            linearized=jnp.where(trial.accepted | gave_up, linearized, state.linearized),
        )

        exhausted = jnp.maximum(promise, state.damping) <= eps(unit) ** 0.5
        at_rest = restoring & ~saddle & ~state.linearized & (exhausted | gave_up)
        at_rest |= restoring & (unit <= (_WELL_WITHIN * problem.tol) ** 2) & verdict.feasible
        advanced, failure = self.change_mode(
            advanced, trial, verdict, gave_up & ~saddle, at_rest, promise
        )
        failure = first_status((~usable, Status.NONFINITE), (True, failure))
        # At a symmetric point a barrier that is still strong could hide negative curvature.
        weak = problem.tol**0.75 * unit + jnp.minimum(verdict.rounding, verdict.cancelled)
        saddle |= (largest(point.z * point.gaps) > weak) & ~gave_up
        dx = centring.affine.x
        prospect = kkt.Prospect(dx, jnp.abs(problem.where_varying(model.gradient) @ dx))
        verdict = self._with_active_set(verdict, system, model, centring.affine)
        unclear = jnp.abs(centring.affine.z + point.z / 2) < _UNDECIDED * point.z
        return advanced, Report(
            verdict, prospect, usable, state.moved, saddle, failure, state.mu, unclear.any()
        )

    def _newton_system(
        self, model: NewtonModel, state: State, verdict: Verdict, unit: Scalar, h: Vector
    ) -> tuple[NewtonSystem, Flag, Flag]:
        """The system, whether it needed a shift, and whether its terms are finite."""
        problem, restoring = self.problem, state.restoring
        hessian = model.curvature(verdict.error, ~restoring)
        hessian = masked(hessian, problem.varying, problem.varying)
        if not problem.structure.has_linear_rows:
            hessian = only_if(~state.linearized, hessian)
        terms = self._regularization(model, hessian, state, verdict, unit)
        usable = all_finite(terms.metric, h, terms.softness) & (restoring | jnp.isfinite(model.fun))
        sides, inverse = self._sides_after_restarts(state), self.inverse_barrier(restoring)
        system = NewtonSystem(sides, model, hessian, state.point, inverse, terms)
        return system, system.saddle.shift > terms.least_shift, usable

    def _promise(self, model: NewtonModel, state: State, affine: Point, h: Vector) -> Scalar:
        """What restoration has left to gain, even by the step toward μ = 0."""
        change = residual(model.push(affine.x), affine.slack, jnp.zeros_like(h))
        return jnp.abs((state.weights**2 * h) @ change) + jnp.sum(state.point.z * state.point.gaps)

    def _line_search(
        self,
        system: NewtonSystem,
        model: NewtonModel,
        state: State,
        verdict: Verdict,
        unit: Scalar,
        h: Vector,
    ) -> LineSearch:
        first = self.problem.equalities
        kept = jnp.where(state.restoring, self.problem.in_domain[first:], self.kept_rows())
        kept &= system.sides.slack_room(model.rows[first:]) > 0
        return LineSearch(
            system, model, verdict, h, state.weights, unit, state.funnel, state.restoring, kept
        )

    def _with_active_set(
        self, verdict: Verdict, system: NewtonSystem, model: NewtonModel, affine: Point
    ) -> Verdict:
        """Tapia's indicator: a side is active if the step to μ = 0 keeps most of its multiplier.

        Unlike a comparison of the gap with its multiplier, that is right at any μ.
        """
        problem, sides, found = self.problem, self.sides, verdict.iterate
        pressed = sides.present & (affine.z > -0.5 * system.point.z)
        on_variables, on_slacks = sides.scatter(pressed.astype(problem.dtype))
        reduced = model.gradient - model.pull(found.y)
        z = jnp.where((on_variables * reduced > 0) | problem.fixed, reduced, 0)
        held = (on_slacks * found.y[problem.equalities :] > 0) | sides.slack_fixed
        active = jnp.concatenate([jnp.ones(problem.equalities, bool), held])
        found = found._replace(z=jnp.where(verdict.passed, z, found.z), active=active)
        return verdict._replace(iterate=found)

    def _sides_after_restarts(self, state: State) -> Sides:
        """A restart hints at rows that leave no interior, so they get part of the tolerance."""
        problem, first = self.problem, self.problem.equalities
        strict = self.kept_rows() | problem.in_domain[first:] | (state.restarts == 0)
        room = 0.5 * problem.tol / jnp.maximum(state.weights[first:], 1)
        return self.sides.widened(jnp.where(strict, 0, room))

    def _regularization(
        self, model: NewtonModel, hessian: AnyMatrix, state: State, verdict: Verdict, unit: Scalar
    ) -> Regularization:
        problem, point, lengths, weights = self.problem, state.point, verdict.lengths, state.weights
        gradient = problem.where_varying(model.gradient)
        floor = unit * jnp.where(state.restoring, _RESTORING_FLOOR, 1)
        metric = newton_metric(hessian, gradient, lengths, floor)
        # Rows are compared with the stiffest variable, or with the bounds that pin their own.
        inverse = self.inverse_barrier(state.restoring)
        pins = barrier_weights(point, inverse)
        pinned = self.sides.scatter(pins, signed=False)[0]
        curvature = jnp.maximum(largest(metric * lengths**2), unit)
        flexibility = problem.where_varying(lengths**2 / (curvature + pinned * lengths**2))
        least_softness = eps(unit) / weights**2 / curvature
        violation = largest(weights * problem.violations(model.rows))
        # Without this a log barrier would push a variable that nothing else holds to infinity.
        anchor = (
            jnp.minimum(self.sides.mean(point.z * point.gaps), state.mu)
            * self.anchoring
            / lengths**2
        )
        pushed = jnp.isinf(problem.lower) != jnp.isinf(problem.upper)
        if problem.equalities < problem.row_count:
            is_inequality = jnp.arange(problem.row_count) >= problem.equalities
            pushed |= model.force(is_inequality.astype(problem.dtype)) > 0
        anchor = jnp.where(pushed & ~jnp.isfinite(problem.upper - problem.lower), anchor, 0)
        return Regularization(
            metric=metric,
            anchor=jnp.where(state.on_path if inverse is None else inverse.on, 0, anchor),
            least_shift=jnp.maximum(jnp.where(verdict.passed, 0, state.damping), 4 * eps(unit)),
            last_shift=jnp.where(
                state.on_path, eps(unit) ** 0.6, resumed_shift(verdict, state.shift)
            ),
            compliance=jnp.where(state.restoring & ~problem.in_domain, 1 / weights**2, 0),
            softness=jnp.maximum(
                masked(model.jacobian, None, problem.varying) ** 2 @ flexibility, least_softness
            ),
            stabilization=jnp.where(state.on_path, 0, _STABILIZATION * jnp.minimum(violation, 1)),
        )

    def _escape(
        self,
        system: NewtonSystem,
        model: NewtonModel,
        state: State,
        verdict: Verdict,
        suspect: Flag,
    ) -> tuple[Point, Scalar]:
        """A direction of negative curvature, pointing the way that has more room, and how much."""
        sides, point = self.sides, system.point
        suspect &= ~state.flat & ~state.linearized & ~state.on_path
        if self.problem.row_count:
            # Dependent rows' multipliers are arbitrary, and can feign curvature again and again.
            suspect &= state.restoring | ~state.in_vain | (model.fun < state.to_beat)

        def look() -> tuple[Point, Scalar]:
            dx, curvature = negative_curvature(system.saddle, verdict.lengths, suspect)
            # Rows with a large weight are active: their slacks stay, as the curvature assumes.
            relief = system.slack_compliance / (system.slack_compliance + system.give)
            slack = relief * (system.jacobian @ dx)[system.first :]
            y, z = jnp.zeros_like(point.y), jnp.zeros_like(point.z)
            forward = Point(dx, slack, sides.signed(dx, slack), y, z)
            backward = jax.tree.map(jnp.negative, forward)
            roomier = system.longest(forward, 1.0)[0] >= system.longest(backward, 1.0)[0]
            return choose(roomier, forward, backward), curvature

        return when(suspect, look, (jax.tree.map(jnp.zeros_like, point), self.scalar(0)))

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
        narrowed = jnp.maximum(
            _NARROWING * (state.funnel + jnp.maximum(before, after)) / 2, _FUNNEL_ROOM * after
        )
        funnel = jnp.where(trial.traded, jnp.minimum(narrowed, state.funnel), state.funnel)
        damping = jnp.where(fraction < 1, state.damping, state.damping / _DAMPING_FACTOR)
        damping = jnp.where(
            fraction < DEEP_CUT, jnp.clip(_DAMPING_FACTOR * damping, LEAST_DAMPING, 1), damping
        )
        damping = jnp.where(damping < eps(damping) ** 0.5 / _DAMPING_FACTOR**3, 0, damping)
        mu = jnp.where(saddle, self.mu_after_escape(goal), goal.mu)
        distance = largest((trial.point.x - state.point.x) / verdict.lengths)
        # Where constraints touch at a tangent or cannot all hold, the multipliers grow instead.
        pull = largest(state.point.y / state.weights) / state.unit
        pinched = (pull > _PINCHED) & verdict.feasible & (distance < SHORTEST_ESCAPE)
        creeps = pinched | (pull > _RUNAWAY)
        creeps = jnp.where(
            state.on_path, ~verdict.feasible & (after > (1 - _SHORT_STEP) * before), creeps
        )
        short_steps = jnp.where(creeps | (trial.length < _SHORT_STEP), state.short_steps + 1, 0)
        infeasibility = verdict.iterate.residuals.feasibility
        escaped, fun = saddle & accepted & ~state.restoring, verdict.iterate.fun
        gain = jnp.minimum(
            NEARLY_STATIONARY * state.unit, -_WELL_WITHIN * goal.curvature * trial.length**2
        )
        least = infeasibility < state.best_violation
        return state._replace(
            point=trial.point,
            mu=jnp.where(accepted, mu, state.mu),
            damping=jnp.where(accepted & ~saddle, damping, state.damping),
            funnel=jnp.where(
                saddle | state.on_path, jnp.maximum(funnel, _REOPENED * after), funnel
            ),
            search=choose(accepted | gave_up, Progress.none(h), progress),
            short_steps=jnp.where(accepted, short_steps, state.short_steps),
            moved=accepted,
            on_path=state.on_path & accepted,
            flat=(saddle & gave_up) | (state.flat & (distance < SHORTEST_ESCAPE)),
            to_beat=jnp.where(escaped, fun - gain, state.to_beat),
            in_vain=jnp.where(escaped, fun >= state.to_beat, state.in_vain),
            best_x=jnp.where(least, state.point.x, state.best_x),
            best_violation=jnp.where(least, infeasibility, state.best_violation),
        )
