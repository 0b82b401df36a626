"""The line search of the interior-point methods.

Acceptance follows Wächter and Biegler's filter: a step must lower the barrier objective or the
violation, and near feasibility it must lower the objective. No list of past points is kept.
Instead, a step that improves one measure may worsen the other only by a limited amount: see
`_accepts`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Mask,
    Scalar,
    Vector,
    choose,
    eps,
    largest,
    sqrt_eps,
    tiny,
)
from jaxcon.solvers.interior_point.cone_terms import stepped
from jaxcon.solvers.interior_point.newton_system import NewtonSystem, Point, powered, residual
from jaxcon.solvers.shared.descent import ARMIJO, TRIALS_AT_A_TIME, Baseline
from jaxcon.solvers.shared.method import LONGEST_STEP
from jaxcon.verdict.kkt import Verdict

# Wächter and Biegler's θ_min: the violation below which the objective must fall.
_NEARLY_FEASIBLE = 1e-4
# Wächter and Biegler's 1 - τ_min: a step that a bound limits leaves at most this fraction of the
# gap.
BOUNDARY = 0.01
# A step that raises the largest weighted violation above `FREE_VIOLATION` must lower the objective
# by `PRICE` times the excess, in units of the objective's scale.
PRICE, FREE_VIOLATION = 10.0, 0.3
# Under smoothing, a multiplier stays above this fraction of `level / gap`. Otherwise its
# constraint's curvature would drop out of the Hessian of the Lagrangian.
_LEAST_OF_LEVEL = 0.1


class Target(NamedTuple):
    """What one step aims at."""

    mu: Scalar
    corrector: Vector  # Mehrotra's second-order term, tried with the full step only
    relaxation: Vector  # `R y` at this μ: the residual that the elastic rows may keep
    escape: Point  # a direction of negative curvature
    curvature: Scalar  # along `escape`; zero if the Newton direction is to be used


class Trial(NamedTuple):
    point: Point
    h: Vector
    fun: Scalar
    length: Scalar
    accepted: Flag
    is_short: Flag  # the step barely reduces the violation


class Backtracking(NamedTuple):
    """The state of a line search. If no trial was accepted, the next step resumes from it."""

    fraction: Scalar  # of the longest step
    trials: Array
    correction: Vector  # the second-order correction to h
    slope: Scalar  # the directional derivative of the uncorrected step
    drops_corrector: Flag

    @staticmethod
    def none(h: Vector) -> "Backtracking":
        one = jnp.ones((), h.dtype)
        return Backtracking(one, jnp.int32(0), jnp.zeros_like(h), 0 * one, jnp.asarray(False))


class _Search(NamedTuple):
    trial: Trial
    progress: Backtracking
    goes_on: Flag


def log_product(ratios: Vector) -> Scalar:
    """`sum(log(ratios))` with a quarter of the logarithms, which are costly."""
    padded = jnp.pad(ratios, (0, -ratios.size % 4), constant_values=1)
    return jnp.log(padded.reshape(4, -1).prod(0)).sum()


@dataclass(frozen=True)
class LineSearch:
    system: NewtonSystem
    verdict: Verdict
    base: Baseline  # of the function that is being minimized
    target: Target
    h: Vector
    weights: Vector
    restoring: Flag
    kept: Mask  # inequality rows that hold strictly and must go on doing so

    def run(self, progress: Backtracking, wanted: Any = True) -> tuple[Trial, Backtracking]:
        """Try up to `TRIALS_AT_A_TIME` steps. Returns the outcome and the state to resume from."""
        point, target, false = self.system.point, self.target, jnp.asarray(False)
        stay = Trial(point, self.h, self.verdict.model.fun, 0 * target.mu, false, false)
        primal = self.h + target.relaxation

        def attempt(last: _Search) -> _Search:
            search = last.progress
            plain = (search.fraction < 1) | (target.curvature < 0)
            corrector = jnp.where(plain | search.drops_corrector, 0, target.corrector)
            newton = self.system.toward(target.mu, corrector, primal + search.correction)
            direction = choose(target.curvature < 0, target.escape, newton)
            corrected = jnp.any(search.correction != 0)
            slope = jnp.where(corrected, search.slope, self._slope(direction))
            trial, left = self._try(direction, search.fraction, slope)

            # Try a second-order correction if the rows' curvature left the full step with a larger
            # residual than the linearization predicted.
            spoilt = self._norm(left) > jnp.maximum(1 - trial.length, 0.5) * self._norm(primal)
            correct = spoilt & ~plain & ~corrected & ~self.restoring & jnp.isfinite(left.sum())
            correction = (left - (1 - trial.length) * primal) * (1 / trial.length)
            shrink = jnp.clip(2 * search.fraction, 0.25, 0.5)
            # Mehrotra's corrector may have caused the rejection, so retry the full step without it.
            drops = jnp.any(corrector != 0) & ~correct
            fraction = search.fraction * jnp.where(correct | drops | trial.accepted, 1, shrink)
            trials = lax.rem(search.trials + 1, jnp.int32(TRIALS_AT_A_TIME))
            correction = jnp.where(correct, correction, 0)
            onward = Backtracking(
                fraction, trials, correction, slope, search.drops_corrector | drops
            )
            return _Search(trial, onward, ~trial.accepted & (trials > 0))

        first = _Search(stay, progress, jnp.asarray(wanted))
        last = lax.while_loop(lambda search: search.goes_on, attempt, first)
        return choose(last.trial.accepted, last.trial, stay), last.progress

    def _norm(self, h: Vector) -> Scalar:
        return jnp.sum(jnp.abs(self.weights * h))

    def _rounding(self, rows: Vector) -> Vector:
        return ROUNDINGS * eps(rows) * (self.verdict.row_scales + jnp.abs(rows))

    def _slope(self, direction: Point) -> Scalar:
        """The directional derivative of the barrier objective plus the elastic term `y R y / 2`."""
        point, model = self.system.point, self.verdict.model
        slope = self.base.gradient @ direction.x
        if self.h.size:
            change = residual(model.push(direction.x), direction.slack, jnp.zeros_like(self.h))
            penalty = (point.y * self.system.compliance) @ direction.y
            slope += jnp.where(self.restoring, (self.weights**2 * self.h) @ change, penalty)
        barrier = jnp.sum(direction.gaps * (1 / powered(point.gaps, self.system.inverse)))
        if cones := self.system.cones:
            barrier += self.system.conic.inverse @ cones.tail(direction.slack)
        if levels := self.system.levels:
            slope -= levels.of_sides @ (direction.gaps * (1 / point.gaps))
            slope -= (levels.of_cones * self.system.conic.inverse) @ cones.tail(direction.slack)
        return slope - self.target.mu * barrier

    def _try(self, direction: Point, fraction: Scalar, slope: Scalar) -> tuple[Trial, Vector]:
        """Evaluate one trial step. Also returns the residual `h + R y` at the trial point."""
        system, target, model = self.system, self.target, self.verdict.model
        sides, point, problem = system.sides, system.point, model.problem
        boundary = jnp.clip(target.mu / self.base.unit, sqrt_eps(slope), BOUNDARY)
        boundary = jnp.where(target.curvature < 0, BOUNDARY**0.5, boundary)
        longest, dual_length = system.longest(direction, 1 - boundary)
        size = largest(direction.x / self.base.lengths)
        length = fraction * jnp.minimum(longest, LONGEST_STEP / size)
        x = jnp.where(jnp.isfinite(size), point.x + length * direction.x, point.x)
        slack = stepped(problem.cones, point.slack, direction.slack, length)
        x = problem.confine(x, self._curved_margin(slack))
        fun, rows = problem.value(x), problem.rows(x)

        slack, keeps_rows = self._reset_slacks(slack, rows)
        h = residual(rows, slack, problem.row_lower)
        gaps = sides.gaps(x, slack, point.gaps + length * direction.gaps)
        # Cap each multiplier in inverse proportion to its gap, like Wächter and Biegler's κ_Σ
        # reset, so that a multiplier cannot stay large after its gap has opened.
        highest = (
            PRICE * (self.base.unit + target.mu) / jnp.minimum(gaps, powered(gaps, system.inverse))
        )
        z = jnp.where(sides.present, jnp.minimum(point.z + dual_length * direction.z, highest), 0)
        if system.levels:
            z = jnp.maximum(z, _LEAST_OF_LEVEL * system.levels.of_sides / gaps)
        conic = stepped(problem.cones, point.conic, direction.conic, dual_length)
        y = sides.row_multipliers(point.y + dual_length * direction.y, z, conic)
        y = jnp.where(self.restoring & ~problem.in_domain, -(self.weights**2) * h, y)

        stretch = length * system.compliance * direction.y
        left = h + target.relaxation + stretch
        rise = fun - model.fun + (point.y + length / 2 * direction.y) @ stretch
        rise = jnp.where(
            self.restoring, jnp.sum((self.weights * h) ** 2) / 2 - self.base.value, rise
        )
        in_cones = problem.cones.barrier(slack) - problem.cones.barrier(point.slack)
        change = rise + target.mu * (self._barrier_change(gaps) + in_cones)
        if levels := system.levels:
            ratios, ones = gaps * (1 / point.gaps), jnp.ones_like(gaps)
            change += levels.barrier(ratios, slack) - levels.barrier(ones, point.slack)
        accepted = self._accepts(length, slope, change, left, point.y + direction.y)
        if problem.source.is_equilibrium:
            accepted = jnp.where(self.restoring, accepted, self._is_as_predicted(x, left, length))
        # Along a curved constraint, the decrease that negative curvature predicts shows up in the
        # Lagrangian and not in the objective.
        bend = fun - model.fun - point.y @ (rows - model.rows) - system.reduced @ (x - point.x)
        escaped = self.base.escapes(
            jnp.where(self.restoring, change, bend), target.curvature, length
        )
        accepted = jnp.where(target.curvature < 0, escaped, accepted) & keeps_rows
        accepted &= jnp.isfinite(size + h.sum() + in_cones + jnp.where(self.restoring, 0, fun))

        before = self._norm(self.h)
        removed = length * before - self._norm(length * target.relaxation + stretch)
        is_short = (removed < BOUNDARY * before) & (before * self.base.unit > target.mu)
        return Trial(Point(x, slack, gaps, y, z, conic), h, fun, length, accepted, is_short), left

    def _is_as_predicted(self, x: Vector, left: Vector, length: Scalar) -> Flag:
        """The acceptance test for an equilibrium, which has no objective to decrease.

        The error of Newton's linear model must be at most half the predicted decrease in the KKT
        residuals. The step then achieves at least the other half.
        """
        system, model, (lengths, unit) = self.system, self.verdict.model, self.base[3:5]
        problem, point, primal = model.problem, system.point, self.h + self.target.relaxation
        slopes = jax.grad(lambda x: problem.value(x) - point.y @ problem.rows(x))(x)
        missed = problem.where_varying(slopes - model.hessian @ (x - point.x)) - system.reduced  # type: ignore[attr-defined]
        error = jnp.abs(missed) @ lengths + unit * self._norm(left - (1 - length) * primal)
        unbalanced = jnp.abs(system.reduced - system.sides.scatter(point.z)[0]) @ lengths
        of_sides, of_cones = point.products(system.levels)
        total = unbalanced + unit * self._norm(primal) + of_sides.sum() + of_cones
        return error <= length * total / 2 + ROUNDINGS * x.size * eps(x) * unit

    def _curved_margin(self, slack: Vector) -> Any:
        """The margin by which a trial point is pulled back inside a curved domain.

        It is a fraction of the least relative distance from a curved row's slack to its bound.
        """
        problem, first = self.verdict.model.problem, self.system.first
        if not problem.curved.any():
            return 0.0
        shares = self.system.sides.slack_room(slack) / (
            self.verdict.row_scales[first:] + tiny(slack)
        )
        least = jnp.min(jnp.where(problem.curved[first:], shares, 1))
        return BOUNDARY**0.5 * jnp.clip(least, 0, 1)

    def _reset_slacks(self, slack: Vector, rows: Vector) -> tuple[Vector, Flag]:
        """The slacks after the slack reset, and whether all `kept` rows are still well inside.

        A slack is reset to its row's value if the row is further inside the bounds, or is `kept`.
        """
        sides, first = self.system.sides, self.system.first
        room, slack_room = sides.slack_room(rows[first:]), sides.slack_room(slack)
        inside = (room > 0) & (room >= BOUNDARY * slack_room)
        resets = inside & ((room > slack_room + self._rounding(rows)[first:]) | self.kept)
        return jnp.where(resets, rows[first:], slack), jnp.all(inside | ~self.kept)

    def _barrier_change(self, gaps: Vector) -> Any:
        before, inverse = self.system.point.gaps, self.system.inverse
        if not gaps.size:
            return 0.0
        change = -log_product(gaps * (1 / before))
        if inverse is None:
            return change
        return jnp.where(inverse.on, inverse.weights @ (1 / gaps - 1 / before), change)

    def _accepts(
        self, length: Scalar, slope: Scalar, change: Scalar, left: Vector, y: Vector
    ) -> Flag:
        """Whether to accept a trial that changes the barrier objective by `change`.

        `left` is the trial's residual `h + R y`, and `y` the multipliers after a full step.
        """
        primal, unit, noise = (
            self.h + self.target.relaxation,
            self.base.unit,
            self.base.noise(slope),
        )
        before, after = self._norm(primal), self._norm(left)
        armijo = change <= ARMIJO * length * jnp.minimum(slope, 0) + noise
        nearly_feasible = before <= _NEARLY_FEASIBLE
        descends = (-length * slope > unit * before**2) & nearly_feasible
        # Away from nonlinear constraints the objective may be unbounded below, so a step that adds
        # a large violation must pay for it with a decrease in the objective.
        worst = jnp.maximum(largest(self.weights * primal), FREE_VIOLATION)
        price = PRICE * unit * jnp.maximum(largest(self.weights * left) - worst, 0)
        lower = change <= noise - price
        closer = after < (1 - ARMIJO * length) * before
        # Reducing a violation that is only rounding error does not justify a higher objective.
        is_real = jnp.any(jnp.abs(primal) > self._rounding(self.verdict.model.rows))
        # A smoothing barrier's value is sensitive even to so small a violation.
        if not self.system.levels:
            closer &= is_real | ~self.verdict.feasible
        # Newton overshoots where the objective bends sharply, and a plain filter would accept that
        # for any decrease in the violation. So limit the increase to about what the multipliers
        # predict. The limit is tightest when `x` is feasible and only the slacks are off.
        worth = length * (jnp.maximum(slope, 0) + jnp.abs(y) @ jnp.abs(primal))
        spare = jnp.where(self.verdict.feasible & ~nearly_feasible, noise, PRICE * unit)
        closer &= change <= 2 * worth + spare
        return jnp.where(self.restoring | descends, armijo, lower | closer)
