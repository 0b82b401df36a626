"""A cheap first try, with one full check at its end.

Its answer must pass the same verdict as any other, at once and with room to spare. Everything else
is left to the robust solver.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag, PyTree, Scalar
from jaxcon.driver.loop import Outcome, input_status
from jaxcon.driver.stopping import is_beyond_doubt
from jaxcon.solvers.first_try.attempt import Attempt
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.stages import Stages
from jaxcon.standard_form.program import Program, Scaling
from jaxcon.standard_form.scaling import examine_start
from jaxcon.status import NO_FAULT, RUNNING, Status


class _Carry(NamedTuple):
    scaling: Scaling
    state: PyTree
    steps: Array
    length: Scalar  # of the last step
    goes_on: Flag


def stages(program: Program, kind: type[Attempt], start: Start, max_steps: int) -> Stages:
    most_steps = min(kind.most_steps, max_steps)

    def begin() -> _Carry:
        problem = program.restated()
        x = problem.confine(start.x)
        model: Any = kind.model_at(problem, x)
        scaling, _, fault = examine_start(problem, lambda *_: model, x, start.scale, False)
        state = kind(program.restated(scaling)).init(start._replace(x=x), model)
        is_sound = (fault == NO_FAULT) & (input_status(problem, start) == RUNNING)
        return _Carry(scaling, state, jnp.int32(0), jnp.ones_like(model.fun), is_sound)

    def advance(carry: _Carry) -> _Carry:
        state, length, goes_on = kind(program.restated(carry.scaling)).step(carry.state)
        steps = carry.steps + 1
        return _Carry(carry.scaling, state, steps, length, goes_on & (steps < most_steps))

    def finish(carry: _Carry) -> Outcome:
        verdict, newton, is_strict = kind(program.restated(carry.scaling)).finding(carry.state)
        settled = is_strict & (carry.steps > 0) & is_beyond_doubt(verdict, newton, carry.length)
        status = jnp.where(settled, jnp.int32(Status.CONVERGED), RUNNING)
        fault, undecided = jnp.int32(NO_FAULT), jnp.asarray(False)
        return Outcome(
            verdict.iterate, status, carry.steps, None, carry.scaling.floor, fault, undecided
        )

    return Stages.of(begin, lambda carry: carry.goes_on, advance, finish)
