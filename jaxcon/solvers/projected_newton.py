"""Newton's method on the variables that no bound holds, with steps projected onto the bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Flag, Scalar, Vector, all_finite, choose, eps
from jaxcon.linalg.matrices import masked
from jaxcon.solvers.shared.descent import (
    NEARLY_STATIONARY,
    TRIALS_AT_A_TIME,
    Baseline,
    backtrack,
    binding,
    capped,
    factor_free,
    leave_saddle,
    newton_metric,
    resumed_shift,
    retreat,
)
from jaxcon.solvers.shared.method import LONGEST_STEP, Method, Report, Solver, Start
from jaxcon.standard_form.models import second_order
from jaxcon.standard_form.program import Program
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt

# The longest step with a shifted Hessian, relative to the variables' lengths. Such a Hessian says
# little about how far to go, and a long step may land in another basin.
LONGEST_SHIFTED_STEP = 0.5
# The line search gives up once the step length is below `eps ** _SHORTEST_STEP`.
_SHORTEST_STEP = 0.8


class _State(NamedTuple):
    x: Vector
    last: Vector  # the last point where all was finite
    length: Scalar  # the step length to try first
    shift: Scalar
    moved: Flag


class Projected(Method):
    """Bertsekas's projected Newton method. Active bounds hold exactly."""

    can_resume = True

    def init(self, start: Start) -> _State:
        x, fallback = self.start_and_fallback(start)
        return _State(x, fallback, self.scalar(1), self.scalar(0), jnp.asarray(True))

    def arc(self, x: Vector, step: Vector) -> Vector:
        return self.problem.confine(x + step)

    def step(self, state: _State) -> tuple[_State, Report]:
        problem, x = self.problem, state.x
        model = second_order(problem, x, None)
        verdict = kkt.check(model, x[:0])
        base = Baseline.of(model)
        lengths = base.lengths
        hessian = masked(model.curvature(verdict.error), problem.varying, problem.varying)
        metric = newton_metric(hessian, base.gradient, lengths, base.unit)
        usable = all_finite(model.fun, metric)

        held = binding(base, problem.lower, problem.upper, lengths, metric)
        saddle = factor_free(model, hessian, ~held, metric, resumed_shift(verdict, state.shift))
        indefinite = saddle.shift > 4 * eps(x)
        newton = saddle.solve(-base.gradient, x[:0])[0]
        step = jnp.where(held, problem.clip(x + newton) - x, newton)
        promised = kkt.NewtonStep(step, -base.gradient @ step)

        longest = jnp.where(indefinite, self.scalar(LONGEST_SHIFTED_STEP), LONGEST_STEP)
        direction = capped(newton, lengths, longest)
        trials = jnp.where(usable, TRIALS_AT_A_TIME, 0)
        search = backtrack(
            problem.value, lambda t: self.arc(x, t * direction), base, state.length, trials=trials
        )
        suspect = usable & indefinite & (verdict.error <= NEARLY_STATIONARY)
        escaped, on_saddle = leave_saddle(model, hessian, base, metric, suspect)
        stuck = jnp.where(
            search.accepted, jnp.all(search.x == x), search.length < eps(x) ** _SHORTEST_STEP
        )
        # A shift shortens the step by an unknown factor. So if a shifted step is accepted at the
        # first trial, the next search starts from twice the length.
        bolder = jnp.where(
            indefinite & (search.trials == 1), jnp.clip(2 * state.length, 1, LONGEST_STEP), 1
        )
        advanced = _State(
            jnp.where(on_saddle, escaped, search.x),
            x,
            jnp.where(on_saddle, 1, jnp.where(search.accepted, bolder, search.length)),
            jnp.where(indefinite, saddle.shift, state.shift),
            search.accepted | on_saddle,
        )
        back, lost = retreat(x, state.last, lengths, usable)
        failure = first_status(
            (lost, Status.NONFINITE), (usable & stuck & ~on_saddle, Status.STALLED)
        )
        report = Report(verdict, promised, usable, state.moved, on_saddle, failure, self.scalar(0))
        return choose(usable, advanced, state._replace(x=problem.confine(back))), report


@dataclass(frozen=True)
class ProjectedNewton(Solver):
    """The default for bounds alone."""

    def _method(self, problem: Program, warm: bool) -> Method:
        return Projected(problem)
