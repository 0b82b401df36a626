"""The loop of a first try: a cheap method whose result is checked once, at the end.

The result must pass the same optimality test as any other, and need no polishing. Otherwise the
robust solver starts afresh.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag, PyTree, Scalar
from jaxcon.driver.loop import Outcome, blank_outcome, input_status, record
from jaxcon.driver.settings import Settings
from jaxcon.driver.stopping import is_beyond_doubt
from jaxcon.reading.problem import Problem
from jaxcon.solvers.first_try.attempt import Attempt
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.stages import Loop
from jaxcon.standard_form.program import Program, Scaling
from jaxcon.standard_form.scaling import examine_start
from jaxcon.status import RUNNING, Fault, Status, first_status


class _Carry(NamedTuple):
    scaling: Scaling
    state: PyTree
    trials: Array
    steps: Array
    length: Scalar  # of the last step
    goes_on: Flag
    is_cut_short: Flag  # only `max_steps` ended the try
    shown: Outcome | None  # what has been recorded, if there is a history or a callback


def stages(program: Program, settings: Settings, start: Start, kind: type[Attempt]) -> Loop:
    def watched(carry: _Carry, is_live: Any = True) -> _Carry:
        if carry.shown is None:
            return carry
        iterate = kind(program.restated(carry.scaling)).finding(carry.state).verdict.iterate
        mu, last = getattr(carry.state, "mu", 0 * carry.length), carry.shown
        # In a batch, a problem whose try has ended is still stepped along with the others. Those
        # steps must not be recorded as new.
        last = last._replace(steps=jnp.where(is_live, last.steps, carry.steps))
        shown = record(program, settings, last, iterate, carry.steps, last.status, mu)
        return carry._replace(shown=shown, goes_on=carry.goes_on & (shown.status == RUNNING))

    def begin() -> _Carry:
        problem = program.restated()
        x = problem.confine(start.x)
        model: Any = kind.model_at(problem, x)
        scaling, _, fault = examine_start(problem, lambda *_: model, x, start.scale, False)
        state = kind(program.restated(scaling)).init(start._replace(x=x), model)
        status, shown = input_status(problem, start), None
        is_sound = ~fault.is_in_a_function & (status == RUNNING)
        if settings.history or settings.calls_back:
            shown = blank_outcome(program, settings, start.x)._replace(status=status)
        zero, length = jnp.int32(0), jnp.ones_like(model.fun)
        return watched(
            _Carry(scaling, state, zero, zero, length, is_sound, jnp.asarray(False), shown)
        )

    def advance(carry: _Carry) -> _Carry:
        state, length, goes_on, moved = kind(program.restated(carry.scaling)).step(carry.state)
        trials, steps = carry.trials + 1, carry.steps + moved
        is_out = jnp.asarray(settings.limits_tries and steps >= settings.max_steps)
        is_cut_short = goes_on & is_out & kind.keeps_progress
        goes_on &= (trials < kind.most_trials) & ~is_out
        ends = goes_on, is_cut_short
        advanced = _Carry(carry.scaling, state, trials, steps, length, *ends, carry.shown)
        return watched(advanced, carry.goes_on)

    def finish(carry: _Carry) -> Outcome:
        attempt = kind(program.restated(carry.scaling))
        verdict, newton, is_strict, factors, piece = attempt.finding(carry.state)
        settled = is_strict & (carry.trials > 0) & is_beyond_doubt(verdict, newton, carry.length)
        is_stopped = carry.shown is not None and carry.shown.status == int(Status.STOPPED)
        status = first_status(
            (settled, Status.CONVERGED),
            (is_stopped, Status.STOPPED),
            (carry.is_cut_short, Status.MAX_STEPS),
        )
        history, floor = carry.shown and carry.shown.history, carry.scaling.floor
        steps, false = carry.steps, jnp.asarray(False)
        found = Outcome(verdict.iterate, status, steps, history, floor, Fault.of(), false)
        return found._replace(factors=factors, piece=piece)

    return Loop(begin, lambda carry: carry.goes_on, advance, finish)


def with_no_factors(problem: Problem, tol: Any, outcome: Outcome, kind: type[Attempt]) -> Outcome:
    """The robust solver's outcome with placeholder factors, so that its pytree matches a try's."""
    return outcome._replace(factors=kind(Program(problem, tol, prepare=False)).blank_factors())
