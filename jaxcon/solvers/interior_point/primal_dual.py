"""A primal-dual interior-point method, after Wächter and Biegler (2006)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Scalar,
    Vector,
    all_finite,
    choose,
    eps,
    join,
    largest,
    sqrt_eps,
    tiny,
    when,
)
from jaxcon.linalg.matrices import AnyMatrix, masked
from jaxcon.linalg.saddle import negative_curvature
from jaxcon.solvers.interior_point.line_search import (
    FREE_VIOLATION,
    Backtracking,
    LineSearch,
    Target,
    Trial,
)
from jaxcon.solvers.interior_point.newton_system import (
    NewtonSystem,
    Point,
    Regularization,
    barrier_weights,
    residual,
)
from jaxcon.solvers.interior_point.phases import Phases, Scales, State, row_weights
from jaxcon.solvers.shared.descent import NEARLY_STATIONARY, Baseline, newton_metric, resumed_shift
from jaxcon.solvers.shared.method import Report
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.kkt import Verdict

# μ stays above `_MU_FLOOR * unit * error^1.5`, where `error` is the scaled primal or dual
# infeasibility. The exponent is Wächter and Biegler's θ_μ.
_MU_FLOOR = 1e-2
# Tapia's indicator `(z + dz) / z` tends to one for an active bound and to zero for an inactive one.
# Within this distance of one half, the bound counts as undecided.
_UNDECIDED = 0.4
# Where the constraints leave no interior, elasticity limits the scaled multipliers to about this
# multiple of the objective's scale.
_BOUNDED_MULTIPLIER = 1e4
# With more equalities than variables, the dual regularization is this factor times the violation
# (Wright, 1998). The linearized equalities are inconsistent away from a feasible point, which would
# otherwise make the multipliers huge.
_STABILIZATION = 1e-5
# The fraction of `tol` by which an inequality may remain violated as μ tends to zero.
_LASTING_VIOLATION = 1e-2
# The line search gives up once the step fraction is below `eps ** _SHORTEST_STEP`.
_SHORTEST_STEP = 0.4
# The barrier is too weak to hide negative curvature once the complementarity products are below
# `tol ** _WEAK_BARRIER`, relative to the objective's scale.
_WEAK_BARRIER = 0.75
# The lower limit on μ is proportional to `max(tol, eps ** _FINEST_TOL)²`.
_FINEST_TOL = 0.75
# A convex problem needs a Hessian shift only to offset rounding, so the search for a shift starts
# near `eps ** _CONVEX_SHIFT`.
_CONVEX_SHIFT = 0.6


class Centring(NamedTuple):
    """The barrier parameter chosen for one step, and the terms that go with it."""

    mu: Scalar
    corrector: Vector
    relaxation: Vector  # as in `Target`
    affine: Point  # the affine-scaling step, which aims at μ = 0


def mehrotra(system: NewtonSystem, affine: Point, is_exact: Any = False) -> tuple[Scalar, Vector]:
    """Mehrotra's barrier parameter and second-order corrector, from the affine-scaling step.

    The new μ is `now * (then / now)³`, where `now` and `then` are the mean complementarity before
    and after that step. Unless `is_exact` (a convex QP), the corrector is damped.
    """
    sides, point, (primal, dual) = system.sides, system.point, system.longest(affine, 1.0)
    lengths = Point(primal, primal, primal, dual, dual, dual)
    ahead = Point(*(p + t * change for p, t, change in zip(point, lengths, affine, strict=True)))
    now, then = (sides.mean(*p.products(system.levels)) for p in (point, ahead))
    # Limit how far the corrector can raise a product `gap * z`. Where a constraint is tangent to a
    # bound, a larger rise would jam the iterates there.
    second = affine.gaps * affine.z
    corrector = jnp.where(is_exact, second, jnp.maximum(primal * dual * second, -now))
    fall = jnp.minimum((then / (now + tiny(now))) ** 3, 1)
    if system.cones:
        # Reduce μ less after a short affine step: near a cone's curved boundary, an iterate that
        # has left the central path is slow to return.
        fall = jnp.maximum(fall, (1 - jnp.minimum(primal, dual)) ** 2)
        conic = system.conic.corrector(affine.slack, affine.conic)
        corrector = join([corrector, jnp.where(is_exact, 1, primal * dual) * conic], conic.dtype)
    # Under smoothing, the corrector could cancel a product's target level, and a convex QP has no
    # line search to catch that.
    if system.levels:
        corrector = jnp.where(is_exact, 0, corrector)
    return now * fall, corrector


def least_mu(system: NewtonSystem, lengths: Vector, violation: Scalar, unit: Scalar) -> Scalar:
    """A lower limit on μ, from the primal and dual infeasibility.

    On a nonlinear problem, the iterate jams against a bound if μ falls faster than these residuals.
    """
    unbalanced = (system.reduced - system.sides.scatter(system.point.z)[0]) * lengths
    error = jnp.minimum(jnp.maximum(largest(unbalanced) * (1 / unit), violation), 1)
    return _MU_FLOOR * unit * error * jnp.sqrt(error)


def _of_smoothed(
    system: NewtonSystem, verdict: Verdict, newton: kkt.NewtonStep, affine: Point
) -> tuple[Verdict, kkt.NewtonStep]:
    """Add the smoothing barriers to the reported objective and to the Newton decrement."""
    levels, point, found = system.levels, system.point, verdict.iterate
    assert levels is not None
    gain = levels.of_sides @ jnp.minimum((affine.gaps / point.gaps) ** 2, 1)
    found = found._replace(fun=found.fun + levels.barrier(point.gaps, point.slack))
    return verdict._replace(iterate=found), newton._replace(gain=newton.gain + gain)


class PrimalDual(Phases):
    # The proximal term adds `proximal_weight * μ / length²` to the Hessian. With a weight of 4, the
    # barrier alone moves a variable by a fifth of its size per step.
    proximal_weight = 4.0
    # After an escape from a saddle the objective may fall a long way, so μ is raised to at least
    # this fraction of the magnitude of the negative curvature.
    escape_mu = 1e-2

    def step(self, state: State) -> tuple[State, Report]:
        problem, point, restoring = self.problem, state.point, state.phase.restoring
        objective_on = ~restoring if problem.row_count else True
        model = second_order(problem, point.x, point.y if problem.row_count else None, objective_on)
        verdict = kkt.check(model, point.y)
        verdict = verdict._replace(passed=verdict.passed & ~restoring)
        h = residual(model.rows, point.slack, problem.row_lower)
        state, base = self._rescaled(state, model, h)

        system, usable = self._newton_system(model, state, verdict, base, h)
        centring = self.centre(system, h, state, base)
        promise = self._promise(model, state, centring.affine, h) / base.unit
        stationary = jnp.where(restoring, promise, verdict.error) <= NEARLY_STATIONARY
        suspect = usable & stationary & system.is_indefinite & ~state.phase.convex
        suspect &= not problem.source.is_equilibrium
        target = Target(*centring[:3], *self._escape(system, base, suspect))
        trial, progress = self.next_point(
            self._search(system, verdict, base, target, h, state), centring, state, usable
        )

        saddle = target.curvature < 0
        gave_up = ~trial.accepted & (progress.fraction < eps(promise) ** _SHORTEST_STEP)
        is_spent = (promise <= sqrt_eps(promise)) & ~saddle
        advanced = self._advance(
            state, trial, target, choose(gave_up, Backtracking.none(h), progress)
        )
        advanced = advanced._replace(
            shift=jnp.where(system.is_indefinite, system.saddle.shift, state.shift)
        )
        ends = gave_up | (restoring & is_spent)
        advanced, failure = self.change_phase(advanced, trial, verdict, ends, promise)

        affine = centring.affine
        verdict, undecided = self.with_active_set(verdict, point, affine)
        newton = kkt.NewtonStep(affine.x, jnp.abs(base.gradient @ affine.x))
        if system.levels:
            verdict, newton = _of_smoothed(system, verdict, newton, affine)
        return advanced, Report(
            verdict,
            newton,
            usable,
            state.moved,
            saddle | ~(self.is_barrier_weak(verdict, point, base.unit) | gave_up),
            first_status((~usable, Status.NONFINITE), (True, failure)),
            state.mu,
            undecided,
        )

    def is_barrier_weak(self, verdict: Verdict, point: Point, unit: Scalar) -> Flag:
        """Whether complementarity is small enough for the inertia test to be trusted.

        At a symmetric stationary point, a strong barrier's curvature can mask negative curvature.
        """
        weak = self.problem.tol**_WEAK_BARRIER * unit + ROUNDINGS * eps(unit) * verdict.row_terms
        of_sides, of_cones = point.products(self.levels(False))
        return largest(of_sides) + of_cones / self.sides.count <= weak

    def centre(self, system: NewtonSystem, h: Vector, state: State, base: Baseline) -> Centring:
        """Choose μ by Mehrotra's rule with safeguards, and the rows' relaxation at that μ."""
        point, phase, unit = system.point, state.phase, base.unit
        stretched = system.compliance * point.y
        lasting = jnp.where(phase.restoring, stretched, self._least_compliance(state) * point.y)
        affine = system.affine(h + lasting)
        now, (wanted, corrector) = self._present_mu(state), mehrotra(system, affine, phase.convex)
        violation = jnp.where(phase.restoring, 0, largest(state.scales.weights * h))
        floor = jnp.minimum(state.mu, least_mu(system, base.lengths, violation, unit))
        highest = jnp.maximum(state.mu, self.cold_mu(unit))
        mu = jnp.where(phase.convex, wanted, jnp.clip(wanted, floor, highest))
        mu = jnp.maximum(
            mu, _MU_FLOOR * unit * jnp.maximum(self.problem.tol, eps(mu) ** _FINEST_TOL) ** 2
        )
        relaxation = lasting + jnp.minimum(mu / (now + tiny(now)), 1) * (stretched - lasting)
        return Centring(mu, corrector, relaxation, affine)

    def unit_of(self, base: Baseline, state: State) -> Scalar:
        """How much the function being minimized changes over the variables' lengths."""
        return self.with_barriers(base.unit)

    def next_point(
        self, search: LineSearch, centring: Centring, state: State, usable: Flag
    ) -> tuple[Trial, Backtracking]:
        return search.run(state.search)

    def _present_mu(self, state: State) -> Scalar:
        mean = self.sides.mean(*state.point.products(self.levels(state.phase.restoring)))
        # Under smoothing, the products can cross their target levels far from the solution, so a
        # small mean does not imply convergence.
        if self.barriers:
            mean = jnp.maximum(mean, state.mu)
        return jnp.where(self.sides.any, mean, state.mu)

    def _least_compliance(self, state: State) -> Vector:
        """The part of the inequalities' elasticity `R` that remains as μ tends to zero.

        It allows a violation well within `tol`, so that finite multipliers exist even at a cusp,
        where constraint qualifications fail.
        """
        (weights, unit), problem = state.scales, self.problem
        room = _LASTING_VIOLATION * problem.tol / jnp.maximum(weights, 1)
        exact = problem.in_domain | (problem.row_lower == problem.row_upper)
        return jnp.where(exact, 0, room / (_BOUNDED_MULTIPLIER * unit * weights))

    def _rescaled(self, state: State, model: NewtonModel, h: Vector) -> tuple[State, Baseline]:
        """Update the row weights and the objective's scale, and build the line search's baseline.

        In restoration, the baseline's objective is half the squared weighted residual.
        """
        base, phase, (old, last_unit) = Baseline.of(model), state.phase, state.scales
        wanted, unit = row_weights(model, base.lengths), self.unit_of(base, state)
        # The gradient of a row like x · y = 0 vanishes as the row becomes satisfied, so its weight
        # would blow up. A weight of one or more therefore grows only while its row is violated.
        follows = (wanted < old) | (old < 1) | (old * jnp.abs(h) > self.problem.tol)
        if not self.problem.structure.has_linear_rows:
            # A weight is 1 / (|J| lengths). A badly violated row's weight must not fall, or a step
            # that only made `x` larger would lower the weighted violation.
            follows &= (wanted > old) | (old * self.problem.violations(model.rows) < FREE_VIOLATION)
        weights = self.problem.cones.levelled(jnp.where(follows & ~phase.restoring, wanted, old))
        unit = jnp.where((unit > 0) & ~phase.restoring, unit, last_unit)
        squares = jnp.sum((weights * h) ** 2) + tiny(h)
        restoring = base._replace(
            value=squares / 2, unit=squares, measured_noise=eps(h) * ROUNDINGS * jnp.sqrt(squares)
        )
        if self.barriers:  # The smoothing barriers' rounding error may far exceed the objective's.
            noise = ROUNDINGS * eps(h) * self.sides.count * self.barriers.mu
            base = base._replace(measured_noise=base.measured_noise + noise)
        base = choose(phase.restoring, restoring, base._replace(unit=unit))
        return state._replace(scales=Scales(weights, unit)), base

    def _newton_system(
        self, model: NewtonModel, state: State, verdict: Verdict, base: Baseline, h: Vector
    ) -> tuple[NewtonSystem, Flag]:
        """The factored Newton system, and whether all its terms are finite."""
        problem, restoring = self.problem, state.phase.restoring
        hessian = model.curvature(verdict.error, ~restoring)
        hessian = masked(hessian, problem.varying, problem.varying)
        terms = self._regularization(model, hessian, state, verdict, base)
        usable = all_finite(terms.metric, h, terms.schur_diagonal) & (
            restoring | jnp.isfinite(model.fun)
        )
        inverse, levels = self.inverse_barrier(restoring), self.levels(restoring)
        given = self.sides, model, hessian, state.point, inverse, terms
        return NewtonSystem(*given, levels=levels), usable

    def _regularization(
        self, model: NewtonModel, hessian: AnyMatrix, state: State, verdict: Verdict, base: Baseline
    ) -> Regularization:
        problem, phase, weights = self.problem, state.phase, state.scales.weights
        lengths, unit, mu = base.lengths, base.unit, self._present_mu(state)
        metric = newton_metric(hessian, base.gradient, lengths, unit)
        inverse = self.inverse_barrier(phase.restoring)
        barrier = self.sides.scatter(barrier_weights(state.point, inverse), signed=False)[0]
        flexibility = problem.where_varying(1 / (metric + barrier + unit / lengths**2))
        schur_diagonal = masked(model.jacobian, None, problem.varying) ** 2 @ flexibility
        elasticity = mu / (_BOUNDED_MULTIPLIER * unit) ** 2
        compliance = jnp.where(phase.restoring, 1, elasticity) / weights**2
        proximal = jnp.minimum(mu, state.mu) * self.proximal_weight / lengths**2
        proximal *= self._barrier_push(model, state.point, lengths)
        drifts = self.sides.any & ~phase.restoring
        drifts &= ~phase.convex if inverse is None else ~inverse.on
        violation = jnp.minimum(largest(weights * problem.violations(model.rows)), 1)
        is_exact = problem.in_domain | phase.restoring | phase.convex
        stabilization = jnp.where(is_exact, 0, _STABILIZATION * violation)
        return Regularization(
            metric=metric,
            proximal=jnp.where(drifts, proximal, 0),
            last_shift=jnp.where(
                phase.convex, eps(mu) ** _CONVEX_SHIFT, resumed_shift(verdict, state.shift)
            ),
            compliance=jnp.where(problem.in_domain, 0, compliance) + self._least_compliance(state),
            schur_diagonal=jnp.maximum(
                problem.cones.levelled(schur_diagonal), eps(mu) / weights**2 / unit
            ),
            stabilization=stabilization if problem.equalities > problem.size else 0.0,
            # Far from an equilibrium, keep the sign of the determinant, so that the steps can leave
            # a local minimum of the residual.
            is_oriented=verdict.error > NEARLY_STATIONARY,
        )

    def _barrier_push(self, model: NewtonModel, point: Point, lengths: Vector) -> Any:
        """The magnitude of the log barrier's gradient times `lengths / μ`, capped at one.

        The proximal term is scaled by this factor. It then stops the barrier from pushing an
        otherwise unconstrained variable to infinity, but does not slow a variable that is far from
        its bounds or has none.
        """
        problem = self.problem
        if problem.cones:
            return 1
        on_variables, on_slacks = self.sides.scatter(
            jnp.where(self.sides.present, 1 / point.gaps, 0)
        )
        push = jnp.abs(on_variables)
        if on_slacks.size:
            push += model.multiplier_terms(jnp.pad(on_slacks, (problem.equalities, 0)))
        return jnp.minimum(push * lengths, 1)

    def _promise(self, model: NewtonModel, state: State, affine: Point, h: Vector) -> Scalar:
        """The decrease still open to restoration: the affine step's, plus the duality gap."""
        change = residual(model.push(affine.x), affine.slack, jnp.zeros_like(h))
        slope = (state.scales.weights**2 * h) @ change
        return jnp.abs(slope) + jnp.sum(state.point.z * state.point.gaps) + state.point.conic_gap()

    def _search(
        self,
        system: NewtonSystem,
        verdict: Verdict,
        base: Baseline,
        target: Target,
        h: Vector,
        state: State,
    ) -> LineSearch:
        first, phase = self.problem.equalities, state.phase
        kept = jnp.where(phase.restoring, self.problem.in_domain[first:], self.kept_rows())
        kept &= self.sides.slack_room(verdict.model.rows[first:]) > 0
        weights = state.scales.weights
        return LineSearch(system, verdict, base, target, h, weights, phase.restoring, kept)

    def with_active_set(
        self, verdict: Verdict, point: Point, affine: Point
    ) -> tuple[Verdict, Flag]:
        """Set the verdict's active set by Tapia's indicator, and say if any side is undecided.

        A side is active if the affine-scaling step keeps more than half of its multiplier. Unlike a
        comparison of the gap with its multiplier, this test is valid at any μ.
        """
        problem, sides, found, model = self.problem, self.sides, verdict.iterate, verdict.model
        # If the multipliers are not unique, the step may shift weight from one to another. So a
        # side with a tiny gap and a sizeable multiplier is active whatever the indicator says.
        sizes = sides.gather(verdict.sizes, verdict.row_scales[problem.equalities :])
        is_plain = point.gaps <= problem.tol * sizes
        is_plain &= point.z * sizes >= jnp.sqrt(problem.tol) * verdict.unit
        pressed = sides.present & (is_plain | (affine.z > -0.5 * point.z))
        if levels := self.levels(False):  # A side with a smoothing barrier is never active.
            is_plain, pressed = is_plain | (levels.of_sides > 0), pressed & (levels.of_sides == 0)
        on_variables, on_slacks = sides.scatter(pressed.astype(problem.dtype))
        reduced = model.gradient - model.pull(found.y)
        is_held = (on_variables * reduced > 0) | problem.fixed
        z = jnp.where(
            is_held | self.barriers.held_variables if self.barriers else is_held, reduced, 0
        )
        held = (on_slacks * found.y[problem.equalities :] > 0) | sides.slack_fixed
        active = jnp.concatenate([jnp.ones(problem.equalities, bool), held])
        active = problem.cones.with_tail(active, problem.cones.tail(found.active))
        found = found._replace(z=jnp.where(verdict.passed, z, found.z), active=active)
        undecided = jnp.any(~is_plain & (jnp.abs(affine.z + point.z / 2) < _UNDECIDED * point.z))
        return verdict._replace(iterate=found), undecided

    def _escape(self, system: NewtonSystem, base: Baseline, suspect: Flag) -> tuple[Point, Scalar]:
        """A direction of negative curvature, and the curvature along it (zero if none is found).

        Of the two signs, the one that allows the longer step to the boundary is chosen.
        """
        point = system.point

        def look() -> tuple[Point, Scalar]:
            dx, curvature = negative_curvature(system.saddle, base.lengths, suspect)
            # The slack of an active row, whose barrier weight is large, must not move: the
            # curvature was computed on that assumption. Other slacks follow their rows.
            relief = system.slack_compliance / (
                system.slack_compliance + system.dual_regularization
            )
            slack = system.turned(relief * (system.jacobian @ dx)[system.first :], back=True)
            still = 0 * point.y, 0 * point.z, 0 * point.conic
            forward = Point(dx, slack, self.sides.signed(dx, slack), *still)
            backward = jax.tree.map(jnp.negative, forward)
            roomier = system.longest(forward, 1.0)[0] >= system.longest(backward, 1.0)[0]
            return choose(roomier, forward, backward), curvature

        return when(suspect, look, (jax.tree.map(jnp.zeros_like, point), self.scalar(0)))

    def _advance(self, state: State, trial: Trial, target: Target, progress: Backtracking) -> State:
        phase, accepted = state.phase, trial.accepted
        short_steps = jnp.where(trial.is_short, phase.short_steps + 1, 0)
        phase = phase._replace(
            convex=phase.convex & accepted,
            short_steps=jnp.where(accepted, short_steps, phase.short_steps),
        )
        mu = jnp.maximum(target.mu, -self.escape_mu * target.curvature)
        return state._replace(
            point=trial.point,
            mu=jnp.where(accepted, mu, state.mu),
            phase=phase,
            search=choose(accepted, Backtracking.none(trial.h), progress),
            moved=accepted,
        )
