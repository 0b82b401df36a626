"""Least squares within bounds, by Moré's (1978) trust-region form of Levenberg-Marquardt.

Steps come from a QR factorization of the scaled Jacobian, and bend with the geodesic acceleration
of Transtrum and Sethna (2012), which follows curved valleys. Gauss-Newton converges slowly when
residuals are large and cannot see a saddle, so the rest of the Hessian is added near the end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    all_finite,
    choose,
    sqrt_eps,
    tiny,
)
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.least_squares import Triangular
from jaxcon.linalg.matrices import diagonal_of, masked
from jaxcon.solvers.projected_newton import ProjectedNewton
from jaxcon.solvers.shared.descent import (
    ARMIJO,
    NEARLY_STATIONARY,
    TRIALS_AT_A_TIME,
    Baseline,
    binding,
    leave_saddle,
    newton_metric,
    retreat,
)
from jaxcon.solvers.shared.method import Method, Report, Solver, Start
from jaxcon.standard_form.models import NewtonModel
from jaxcon.standard_form.program import Program
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt

# The initial radius, relative to the start's scaled norm. MINPACK's 100 often jumps to a plateau.
_FIRST_RADIUS = 0.3
# As in MINPACK: the relative tolerance on a step's length against the radius, the iteration limit
# for the damping, and the ratios of actual to predicted decrease below which the radius shrinks and
# above which it grows.
_RADIUS_SLACK, _MOST_DAMPINGS, _POOR, _GOOD = 0.1, 10, 0.25, 0.75
# Transtrum and Sethna's limit on the ratio of the acceleration to the velocity.
_MOST_ACCELERATION = 0.75
# The full Newton step is used once its squared decrement is below this fraction of the cost.
_SMALL_PROMISE = 1e-2
# Beyond this many variables, a QR for each damping costs too much.
_MOST_VARIABLES = 200


class _State(NamedTuple):
    x: Vector
    last: Vector  # the last point where all was finite
    scale: Vector  # the greatest length that each column of the Jacobian has had
    radius: Scalar
    moved: Flag


class _Local(NamedTuple):
    """The problem near one point. Steps are in the scaled variables, `scale · dx`."""

    base: Baseline
    residuals: Vector
    columns: Matrix  # of the scaled Jacobian, zero for variables that a bound holds
    system: Triangular
    scale: Vector
    to_bounds: Vector  # the step of the held variables toward their bounds, unscaled
    newton: Vector
    newton_gain: Scalar
    is_convex: Flag


class _Trial(NamedTuple):
    x: Vector
    radius: Scalar
    accepted: Flag
    stuck: Flag
    tries: Array


def _with_full_hessian(
    system: Triangular, bending: Matrix, held: Mask
) -> tuple[Vector, Scalar, Flag]:
    """The full Newton step, its squared decrement, and whether the Hessian is positive definite.

    The Hessian is `JᵀJ + bending`. It is preconditioned by the QR factor, which avoids the loss of
    accuracy from forming `JᵀJ`. If it is not positive definite, the step is Gauss-Newton's.
    """
    half = system.factor.substitute(bending)
    filler = jnp.where(held, 1, jnp.where(system.pivots > 0, system.pivots, sqrt_eps(half)))
    factor = DenseFactor.of(system.factor.substitute(half.T), filler)
    slope, is_convex = system.pivots * system.target, factor.is_positive()
    target = jnp.where(is_convex, factor.solve(slope), system.target)
    return system._replace(target=target).solution(), slope @ target, is_convex


def _within_radius(system: Triangular, radius: Scalar) -> Triangular:
    """Damp `system` until its step fits the radius, by Newton's method on `1 / length`."""

    def damp(state: tuple[Triangular, Scalar, Array]) -> tuple[Triangular, Scalar, Array]:
        last, damping, count = state
        step = last.solution()
        length = jnp.linalg.norm(step)
        rate = last.factor.inverse_pivots @ last.factor.substitute(step / length) ** 2
        damping += (length / radius - 1) / rate
        return system.damped(damping), damping, count + 1

    def too_long(state: tuple[Triangular, Scalar, Array]) -> Flag:
        length = jnp.linalg.norm(state[0].solution())
        return (length > (1 + _RADIUS_SLACK) * radius) & (state[2] < _MOST_DAMPINGS)

    return lax.while_loop(too_long, damp, (system, jnp.zeros_like(radius), jnp.int32(0)))[0]


class TrustRegion(Method):
    has_sharp_steps = False
    can_resume = True

    def init(self, start: Start) -> _State:
        x, fallback = self.start_and_fallback(start)
        return _State(x, fallback, jnp.zeros_like(x), self.scalar(jnp.inf), jnp.asarray(True))

    def within_bounds(self, x: Vector, ahead: Vector) -> Vector:
        """Where a step from `x` that aims at `ahead` ends."""
        return self.problem.clip(ahead)

    def _expand(self, x: Vector) -> tuple[NewtonModel, Vector, Matrix, Matrix]:
        """The model, the residuals, their Jacobian, and the rest of the Hessian."""

        def slopes(x: Vector) -> tuple[tuple[Vector, Vector], Vector]:
            residuals, pull = jax.vjp(self.problem.residuals, x)
            return (residuals, pull(lax.stop_gradient(residuals))[0]), residuals

        (jacobian, bending), residuals = jax.jacfwd(slopes, has_aux=True)(x)
        jacobian = masked(jacobian, None, self.problem.varying)
        bending = jnp.where(jnp.isfinite(bending), bending, 0)
        hessian, no_rows = jacobian.T @ jacobian + bending, jnp.zeros((0, x.size), x.dtype)
        cost, gradient = residuals @ residuals / 2, residuals @ jacobian
        model = NewtonModel(self.problem, x, cost, gradient, x[:0], no_rows, hessian, hessian)
        return model, residuals, jacobian, bending

    def step(self, state: _State) -> tuple[_State, Report]:
        problem, x = self.problem, state.x
        model, residuals, jacobian, bending = self._expand(x)
        verdict = kkt.check(model, x[:0])
        base = Baseline.of(model)
        lengths = base.lengths
        metric = newton_metric(model.hessian, base.gradient, lengths, base.unit)
        usable = all_finite(model.fun, metric)
        held = binding(base, problem.lower, problem.upper, lengths, metric)

        seen = jnp.maximum(state.scale, jnp.sqrt(diagonal_of(jacobian.T @ jacobian)))
        scale = jnp.where(seen > 0, seen, jnp.sqrt(metric))
        inverse = jnp.where(held, 0, 1 / scale)
        columns = jacobian.T * inverse[:, None]
        system = Triangular.of(columns, residuals)
        to_bounds = jnp.where(held, problem.clip(x - base.gradient / metric) - x, 0)
        full = _with_full_hessian(system, bending * inverse * inverse[:, None], held)
        local = _Local(base, residuals, columns, system, scale, to_bounds, *full)

        first_radius = _FIRST_RADIUS * jnp.linalg.norm(scale * lengths)
        trial = self._search(
            local, jnp.where(jnp.isinf(state.radius), first_radius, state.radius), usable
        )
        suspect = usable & ~local.is_convex & (verdict.error <= NEARLY_STATIONARY)
        escaped, saddle = leave_saddle(model, model.hessian, base, metric, suspect)
        ahead, radius = choose(saddle, escaped, trial.x), jnp.where(saddle, jnp.inf, trial.radius)
        advanced = _State(ahead, x, seen, radius, saddle | trial.accepted)
        back, lost = retreat(x, state.last, lengths, usable)
        failure = first_status((lost, Status.NONFINITE), (trial.stuck & ~saddle, Status.STALLED))
        promised = kkt.NewtonStep(
            local.newton * inverse + to_bounds, local.newton_gain - base.gradient @ to_bounds
        )
        report = Report(verdict, promised, usable, state.moved, saddle, failure, self.scalar(0))
        return choose(usable, advanced, state._replace(x=problem.clip(back))), report

    def _accelerated(self, local: _Local, damped: Triangular, velocity: Vector) -> Vector:
        if self.problem.structure.is_noisy:
            # The acceleration would cost more ODE solves than it saves.
            return jnp.zeros_like(velocity)
        direction = velocity / local.scale

        def slope(x: Vector) -> Vector:
            return jax.jvp(self.problem.residuals, (x,), (direction,))[1]

        second = jax.jvp(slope, (local.base.x,), (direction,))[1]
        acceleration = -damped.factor.solve(local.columns @ second)
        modest = jnp.linalg.norm(acceleration) <= _MOST_ACCELERATION * jnp.linalg.norm(velocity)
        return jnp.where(modest, acceleration / 2, 0)

    def _search(self, local: _Local, radius: Scalar, wanted: Flag) -> _Trial:
        problem, base, system = self.problem, local.base, local.system
        near_the_end = local.is_convex & (local.newton_gain < _SMALL_PROMISE * base.value)

        def attempt(last: _Trial) -> _Trial:
            damped = _within_radius(system, last.radius)
            by_newton = near_the_end & (jnp.linalg.norm(local.newton) <= last.radius)
            velocity = jnp.where(by_newton, local.newton, damped.solution())
            # Accelerate only when the radius limits the step, which is the sign of a curved valley.
            is_damped = ~by_newton & (jnp.linalg.norm(system.solution()) > last.radius)
            bend = jnp.where(is_damped, self._accelerated(local, damped, velocity), 0)
            straight = base.x + velocity / local.scale + local.to_bounds
            x = self.within_bounds(base.x, straight + bend / local.scale)
            clipped = self.within_bounds(base.x, straight)
            inside = jnp.all(clipped == straight)
            taken = (clipped - base.x - local.to_bounds) * local.scale
            predicted = jnp.where(by_newton & inside, local.newton_gain / 2, system.decrease(taken))
            predicted -= base.gradient @ local.to_bounds
            stuck, finite = jnp.all(x == base.x) | ~(last.radius > 0), all_finite(x)
            x = jnp.where(finite, x, base.x)
            actual, noise = base.value - problem.value(x), base.noise(predicted)
            accepted = (actual >= ARMIJO * jnp.maximum(predicted, 0) - noise) & finite & ~stuck
            ratio = jnp.where(finite & (predicted > 0), (actual + noise) / (predicted + tiny(x)), 0)
            length = jnp.fmin(jnp.linalg.norm(velocity), last.radius)
            radius = jnp.where(ratio > _GOOD, jnp.maximum(last.radius, 2 * length), last.radius)
            radius = jnp.where(ratio >= _POOR, radius, jnp.where(accepted, 0.5, _POOR) * length)
            return _Trial(jnp.where(accepted, x, base.x), radius, accepted, stuck, last.tries + 1)

        def goes_on(trial: _Trial) -> Flag:
            return wanted & ~trial.accepted & ~trial.stuck & (trial.tries < TRIALS_AT_A_TIME)

        false = jnp.asarray(False)
        return lax.while_loop(goes_on, attempt, _Trial(base.x, radius, false, false, jnp.int32(0)))


@dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """The default for least squares with bounds alone."""

    def _method(self, problem: Program, warm: bool) -> Method:
        return TrustRegion(problem)


def for_bounds(problem: Program) -> Solver:
    """The solver for a problem with no rows."""
    fits = problem.source.is_least_squares and problem.is_box and problem.size <= _MOST_VARIABLES
    return (
        LevenbergMarquardt() if fits and problem.structure.sparsity is None else ProjectedNewton()
    )
