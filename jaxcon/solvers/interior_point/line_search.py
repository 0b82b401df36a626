"""The line search of the interior-point methods.

A step is accepted as by Wächter and Biegler's filter: it must lower the barrier objective or the
violation, and near feasibility it must lower the objective. In place of the filter's list of past
points stands a funnel, one bound on the violation that narrows whenever the objective is traded
away (Kiessling, Leyffer and Vanaret). That rules out cycling and does not depend on μ.

Where the objective bends sharply, Newton's steps overshoot, and any fall in the violation would
excuse that. So once the funnel has narrowed, or if only the slacks are out, a trade may cost no
more than about what the multipliers say.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
    tiny,
)
from jaxcon.solvers.interior_point.newton_system import NewtonSystem, Point, powered
from jaxcon.solvers.shared.descent import ARMIJO, SHORTEST_ESCAPE, TRIALS_AT_A_TIME, Baseline
from jaxcon.solvers.shared.method import LONGEST_STEP
from jaxcon.standard_form.models import NewtonModel
from jaxcon.verdict.kkt import Verdict

# The first funnel, over the first violation, and the width down to which trades are free.
FIRST_FUNNEL, _FREE_TRADES = 100.0, 40.0
# Wächter and Biegler's θ_min, κ_Σ, γ_φ and γ_θ: the violation below which the objective must fall,
# how far a multiplier may lag the central path, and the margins by which either must improve.
_NEARLY_FEASIBLE, _DUAL_SPREAD, _OBJECTIVE_MARGIN, _VIOLATION_MARGIN = 1e-4, 1e10, 1e-8, 1e-5
# The most of a gap that a step leaves, and what an escape from a saddle leaves.
BOUNDARY, _ESCAPE_BOUNDARY = 0.01, 0.1
# A step that is cut to this fraction is in trouble, and is cut faster from there.
DEEP_CUT = 0.1
# Off curved constraints the objective may fall without limit, so steps there are shorter.
_LONGEST_INFEASIBLE_STEP = 10.0
# A point goes back into a curved domain by this share of its slack's room.
_CURVED_MARGIN = 0.1
# Equalities' multipliers are dropped beyond these multiples of the objective's scale.
_LARGEST_MULTIPLIER, _LARGEST_USELESS_MULTIPLIER = 1e6, 1e3


class Goal(NamedTuple):
    """What one step aims at."""

    mu: Scalar
    corrector: Vector  # Mehrotra's second-order term, tried with the full step only
    escape: Point  # a direction of negative curvature
    curvature: Scalar  # along it; zero if Newton's direction is to be used


class Trial(NamedTuple):
    point: Point
    h: Vector
    fun: Scalar
    length: Scalar
    accepted: Flag
    traded: Flag  # it was accepted for its violation alone


class Progress(NamedTuple):
    """How far a search has come. The next step goes on from here, if it is from the same point."""

    fraction: Scalar  # of the longest step
    trials: Array
    correction: Vector  # to h, for the rows' curvature
    slope: Scalar  # before that correction

    @staticmethod
    def none(h: Vector) -> "Progress":
        return Progress(
            jnp.ones((), h.dtype), jnp.int32(0), jnp.zeros_like(h), jnp.zeros((), h.dtype)
        )


class _Search(NamedTuple):
    trial: Trial
    progress: Progress
    goes_on: Flag


def residual(model_rows: Vector, slack: Vector, row_lower: Vector) -> Vector:
    """`h`: each row less its slack, which for an equality is its bound."""
    return model_rows - jnp.concatenate([row_lower[: row_lower.size - slack.size], slack])


def _log_product(ratios: Vector) -> Scalar:
    """`sum(log(ratios))` with a quarter of the logarithms, which are costly."""
    padded = jnp.pad(ratios, (0, -ratios.size % 4), constant_values=1)
    return jnp.log(padded.reshape(4, -1).prod(0)).sum()


@dataclass(frozen=True)
class LineSearch:
    system: NewtonSystem
    model: NewtonModel
    verdict: Verdict
    h: Vector
    weights: Vector
    unit: Scalar
    funnel: Scalar
    restoring: Flag
    kept: Mask  # inequality rows that hold strictly and must go on doing so

    def run(self, goal: Goal, progress: Progress, wanted: Any = True) -> tuple[Trial, Progress]:
        """Try a few lengths."""
        point, false = self.system.point, jnp.asarray(False)
        stay = Trial(point, self.h, self.model.fun, jnp.zeros_like(self.unit), false, false)

        def attempt(last: _Search) -> _Search:
            search = last.progress
            plain = (search.fraction < 1) | (goal.curvature < 0)
            target = goal.mu - jnp.where(plain, 0, goal.corrector)
            pressure = target * (1 / powered(point.gaps, self.system.inverse))
            newton = self.system.direction(pressure, self.h + search.correction)
            direction = choose(goal.curvature < 0, goal.escape, newton)
            corrected = jnp.any(search.correction != 0)
            slope = jnp.where(corrected, search.slope, self._slope(direction, goal.mu))
            trial = self._try(direction, goal, search.fraction, slope)
            correction = self._second_order_correction(trial, direction)
            correct = ~plain & ~corrected & jnp.any(correction != 0)
            correction = jnp.where(correct, correction, 0)
            shrink = jnp.where(
                correct | trial.accepted, 1, jnp.where(search.fraction < DEEP_CUT, 0.25, 0.5)
            )
            fraction, trials = (
                search.fraction * shrink,
                lax.rem(search.trials + 1, jnp.int32(TRIALS_AT_A_TIME)),
            )
            unfinished = ~trial.accepted & (trials > 0)
            return _Search(trial, Progress(fraction, trials, correction, slope), unfinished)

        last = lax.while_loop(
            lambda s: s.goes_on, attempt, _Search(stay, progress, jnp.asarray(wanted))
        )
        trial = choose(last.trial.accepted, last.trial, stay._replace(length=last.trial.length))
        return trial, last.progress

    def _second_order_correction(self, trial: Trial, direction: Point) -> Vector:
        """To `h`, for a step that raised the violation. One larger than the step is not made."""
        before, after = self._violation(self.h), self._violation(trial.h)
        correction = (trial.h - (1 - trial.length) * self.h) * (1 / trial.length)
        is_small = largest(self.weights * correction) <= largest(direction.x / self.verdict.lengths)
        worse = after > jnp.maximum(1 - trial.length, 0.5) * before
        return jnp.where(worse & is_small & ~self.restoring, correction, 0)

    def _violation(self, h: Vector) -> Scalar:
        return jnp.sum(jnp.abs(self.weights * h))

    def _rounding(self, rows: Vector) -> Vector:
        return ROUNDINGS * eps(rows) * (self.verdict.reach + jnp.abs(rows))

    def _objective_slope(self, dx: Vector) -> Scalar:
        return self.model.problem.where_varying(self.model.gradient) @ dx

    def _slope(self, direction: Point, mu: Scalar) -> Scalar:
        """Of the barrier objective."""
        point = self.system.point
        slope = self._objective_slope(direction.x)
        if self.h.size:
            change = residual(self.model.push(direction.x), direction.slack, jnp.zeros_like(self.h))
            slope += jnp.where(self.restoring, (self.weights**2 * self.h) @ change, 0)
        return slope - mu * jnp.sum(direction.gaps * (1 / powered(point.gaps, self.system.inverse)))

    def _longest_trusted(self, dx: Vector, size: Scalar) -> Scalar:
        problem, longest = self.model.problem, LONGEST_STEP / size
        if problem.structure.has_linear_rows:
            return longest
        # Other sizes, like those of an earlier answer's tiny entries, may be far too small.
        given = largest(jnp.where(problem.survey.is_given, dx / self.verdict.lengths, 0))
        cautious = jnp.minimum(longest, _LONGEST_INFEASIBLE_STEP / given)
        return jnp.where(self.verdict.feasible, longest, cautious)

    def _try(self, direction: Point, goal: Goal, fraction: Scalar, slope: Scalar) -> Trial:
        system, problem = self.system, self.model.problem
        sides, point, first = system.sides, system.point, problem.equalities
        lengths, escaping = self.verdict.lengths, goal.curvature < 0
        boundary = 1 - jnp.clip(goal.mu / self.unit, eps(slope) ** 0.5, BOUNDARY)
        longest, dual_length = system.longest(
            direction, jnp.where(escaping, 1 - _ESCAPE_BOUNDARY, boundary)
        )
        size = largest(direction.x / lengths)
        finite = jnp.isfinite(size)
        length = fraction * jnp.minimum(longest, self._longest_trusted(direction.x, size))

        slack = point.slack + length * direction.slack
        margin: Any = 0.0
        if problem.curved.any():
            shares = sides.slack_room(slack) / (self.verdict.reach[first:] + tiny(slack))
            margin = _CURVED_MARGIN * jnp.clip(
                jnp.min(jnp.where(problem.curved[first:], shares, 1)), 0, BOUNDARY
            )
        x = problem.confine(jnp.where(finite, point.x + length * direction.x, point.x), margin)
        fun, rows = problem.value(x), problem.rows(x)

        # A row that has more room than its slack becomes the slack, which costs nothing.
        room, slack_room = sides.slack_room(rows[first:]), sides.slack_room(slack)
        noise = self._rounding(rows)[first:]
        inside = (room > 0) & (room >= BOUNDARY * slack_room)
        slack = jnp.where(inside & ((room > slack_room + noise) | self.kept), rows[first:], slack)
        allowed = finite & jnp.all(inside | ~self.kept) & (self.restoring | jnp.isfinite(fun))
        h = residual(rows, slack, problem.row_lower)
        gaps = sides.gaps(x, slack, point.gaps + length * direction.gaps)

        centred = goal.mu / powered(gaps, system.inverse)
        z = jnp.clip(point.z + dual_length * direction.z, centred / _DUAL_SPREAD, None)
        z = jnp.where(sides.present, z, 0)
        y = point.y + length * direction.y
        # Rows that are dependent and disagree give multipliers that mean nothing.
        useless = self.verdict.iterate.residuals.stationarity > 1
        limit = jnp.where(useless, _LARGEST_USELESS_MULTIPLIER, _LARGEST_MULTIPLIER) * self.unit
        absurd = largest((y / self.weights)[:first]) > limit
        y = sides.row_multipliers(jnp.where(absurd & (jnp.arange(y.size) < first), 0, y), z)
        y = jnp.where(self.restoring & ~problem.in_domain, -(self.weights**2) * h, y)
        accepted, traded = self._accepts(goal, length, slope, x, fun, h, gaps)
        return Trial(Point(x, slack, gaps, y, z), h, fun, length, allowed & accepted, traded)

    def _accepts(
        self,
        goal: Goal,
        length: Scalar,
        slope: Scalar,
        x: Vector,
        fun: Scalar,
        h: Vector,
        gaps: Vector,
    ) -> tuple[Flag, Flag]:
        point = self.system.point
        before, after = self._violation(self.h), self._violation(h)
        squared = [jnp.sum((self.weights * part) ** 2) / 2 for part in (self.h, h)]
        value = jnp.where(self.restoring, squared[0], self.model.fun)
        change = jnp.where(self.restoring, squared[1], fun) - value
        if gaps.size:
            rise = -_log_product(gaps * (1 / point.gaps))
            if (inverse := self.system.inverse) is not None:
                rise = jnp.where(inverse.on, inverse.weights @ (1 / gaps - 1 / point.gaps), rise)
            change += goal.mu * rise
        base = Baseline.of(self.model, self.verdict)
        base = base._replace(
            value=value,
            unit=jnp.where(self.restoring, jnp.sqrt(self.unit), self.unit),
            cancelled=jnp.where(self.restoring, 0, base.cancelled),
        )
        noise = base.noise(slope)

        armijo = change <= ARMIJO * length * jnp.minimum(slope, 0) + noise
        nearly_feasible = before <= _NEARLY_FEASIBLE
        descends = (-length * slope > self.unit * before**2) & nearly_feasible
        lower = change <= noise - _OBJECTIVE_MARGIN * self.unit * before
        closer = after < (1 - _VIOLATION_MARGIN * length) * before
        # A violation that is only rounding error has nothing to trade.
        beyond_rounding = jnp.any(jnp.abs(self.h) > self._rounding(self.model.rows))
        closer &= beyond_rounding | ~self.verdict.feasible
        foreseen = self._objective_slope(x - point.x)
        worth = jnp.maximum(foreseen, 0) + length * (jnp.abs(point.y) @ jnp.abs(self.h))
        priced = (self.verdict.feasible | (self.funnel < _FREE_TRADES)) & ~nearly_feasible
        closer &= ~priced | (fun - self.model.fun <= 2 * worth + noise)
        in_funnel = after <= self.funnel
        filtered = in_funnel & jnp.where(descends, armijo, lower | closer)
        # Along a curved constraint only the Lagrangian shows the fall that curvature promises.
        lagrangian = change - jnp.where(self.restoring, 0, point.y @ (h - self.h))
        escaped = base.escapes(lagrangian, goal.curvature, length) & (length >= SHORTEST_ESCAPE)
        accepted = jnp.where(
            goal.curvature < 0, escaped, jnp.where(self.restoring, armijo, filtered)
        )
        return accepted & jnp.isfinite(after), ~self.restoring & ~lower
