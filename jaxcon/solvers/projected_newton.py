"""Newton's method on the variables that no bound holds, with steps bent by the bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Flag, Scalar, Vector, all_finite, choose, eps, largest
from jaxcon.linalg.saddle import factor_saddle, negative_curvature, restricted
from jaxcon.solvers.shared.descent import (
    NEARLY_STATIONARY,
    SHORTEST_ESCAPE,
    TRIALS_AT_A_TIME,
    Baseline,
    backtrack,
    binding,
    capped,
    inward,
    newton_metric,
    retreat,
)
from jaxcon.solvers.shared.method import LONGEST_STEP, START_MARGIN, Method, Report, Solver, Start
from jaxcon.standard_form.models import second_order
from jaxcon.standard_form.program import Program
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt

# A shifted Hessian says little about how far to go, and a leap may land in another valley.
_LONGEST_SHIFTED_STEP = 0.2


class _State(NamedTuple):
    x: Vector
    last: Vector  # the last point where all was finite
    length: Scalar  # the step length to try first
    shift: Scalar
    moved: Flag
    flat: Flag  # negative curvature was tried here and led nowhere


class Projected(Method):
    """Bertsekas's projected Newton method. Active bounds hold exactly."""

    def init(self, start: Start) -> _State:
        x = self.problem.move_inside(start.x, start.if_warm(self.scalar(0), START_MARGIN))
        # If a warm start is not finite on the boundary, it is pulled toward the inside.
        fallback = x if start.warm is None else self.problem.move_inside(x, START_MARGIN)
        return _State(
            x, fallback, self.scalar(1), self.scalar(0), jnp.asarray(True), jnp.asarray(False)
        )

    def arc(self, x: Vector, step: Vector) -> Vector:
        return self.problem.confine(x + step)

    def step(self, state: _State) -> tuple[_State, Report]:
        problem, x = self.problem, state.x
        nothing = jnp.zeros(0, x.dtype)
        model = second_order(problem, x, nothing)
        verdict = kkt.check(model, nothing)
        lengths, varies = verdict.lengths, ~problem.fixed
        base = Baseline(x, model.fun, jnp.where(varies, model.gradient, 0), verdict.unit)
        hessian = restricted(model.curvature(verdict.error), varies, jnp.zeros_like(x))
        metric = newton_metric(hessian, base.gradient, lengths, verdict.unit)
        usable = all_finite(model.fun, metric)

        free = ~binding(base, problem.lower, problem.upper, lengths, metric)
        least_shift = 4 * eps(x)
        system = factor_saddle(restricted(hessian, free, metric), metric, least_shift, state.shift)
        indefinite = system.shift > least_shift
        longest = jnp.where(indefinite, self.scalar(_LONGEST_SHIFTED_STEP), LONGEST_STEP)
        newton = capped(system.solve(-base.gradient, nothing)[0], lengths, longest)

        def look_for_descent() -> tuple[Vector, Scalar]:
            # A bound whose multiplier is zero holds nothing.
            loose = varies & (free | (jnp.abs(base.gradient) <= problem.tol * metric * lengths))
            direction, curvature = negative_curvature(
                restricted(hessian, loose, metric), metric, lengths
            )
            return inward(direction, x, problem.lower, problem.upper, lengths), curvature

        suspect = indefinite & (verdict.error <= NEARLY_STATIONARY) & ~state.flat & usable
        escape, curvature = lax.cond(suspect, look_for_descent, lambda: (newton, self.scalar(0)))
        saddle = curvature < 0
        direction = jnp.where(saddle, escape, newton)

        length = jnp.where(saddle, jnp.minimum(state.length, 1), state.length)
        search = backtrack(
            problem.value,
            lambda length: self.arc(x, length * direction),
            base,
            length,
            curvature,
            jnp.where(usable, TRIALS_AT_A_TIME, 0),
        )
        distance = largest((search.x - x) / lengths)
        gave_up = ~search.accepted & (
            search.length < jnp.where(saddle, SHORTEST_ESCAPE, eps(x) ** 0.8)
        )
        stuck = ~saddle & (gave_up | (search.accepted & (distance == 0)))
        # A shift shortens the step by an unknown factor, so under one success lengthens it.
        bolder = jnp.where(
            indefinite & (search.trials == 1) & ~saddle, jnp.maximum(2 * length, 1), 1
        )
        advanced = _State(
            search.x,
            x,
            jnp.where(
                search.accepted, jnp.minimum(bolder, 1e3), jnp.where(gave_up, 1, search.length)
            ),
            jnp.where(indefinite, system.shift, state.shift),
            search.accepted,
            (saddle & gave_up) | (state.flat & (distance < SHORTEST_ESCAPE)),
        )
        back, lost = retreat(x, state.last, lengths, usable)
        retreated = state._replace(x=problem.confine(back))
        failure = first_status((lost, Status.NONFINITE), (usable & stuck, Status.STALLED))
        settled = self.is_negligible(problem.clip(x + newton) - x, lengths)
        report = Report(verdict, usable, state.moved, settled, saddle, failure, self.scalar(0))
        return choose(usable, advanced, retreated), report


@dataclass(frozen=True)
class ProjectedNewton(Solver):
    """The default for bounds alone."""

    def _method(self, problem: Program, warm: bool) -> Method:
        return Projected(problem)
