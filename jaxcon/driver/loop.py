"""The one loop, for every solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, PyTree, Vector, all_finite, choose
from jaxcon.driver.progress import Observer
from jaxcon.driver.stopping import Watch, judge
from jaxcon.solution import History, Residuals
from jaxcon.solvers.shared.method import Method, Solver, Start
from jaxcon.staging.stages import Stages
from jaxcon.standard_form.program import Program, Survey
from jaxcon.standard_form.survey import NO_FAULT, take_survey
from jaxcon.status import RUNNING, Status
from jaxcon.verdict.kkt import Iterate


class Settings(NamedTuple):
    """What a compiled solve depends on, besides the problem's structure."""

    solver: Solver | None
    max_steps: int | None
    history: bool
    verbose: bool = False
    callback: Callable[..., Any] | None = None


class Outcome(NamedTuple):
    iterate: Iterate
    status: Array
    steps: Array
    history: History | None
    typical: Vector  # as in `Survey`
    fault: Array
    undecided: Flag  # as in `Report`


class _Carry(NamedTuple):
    outcome: Outcome
    survey: Survey
    watch: Watch
    state: PyTree


def stages(program: Program, settings: Settings, start: Start, checked: bool = False) -> Stages:
    """Step until there is a verdict. Unless it is `checked` already, bad input is one."""
    nan: Any = np.array(np.nan, program.dtype)
    solver, max_steps = settings.solver, settings.max_steps
    assert solver is not None and max_steps is not None

    def restated(survey: Survey | None) -> Method:
        return solver._method(program.restated(survey), start.warm is not None)

    def begin() -> _Carry:
        method = restated(None)
        x, is_warm = method.problem.confine(start.x), start.if_warm(True, False)
        survey, fault = take_survey(
            method.problem, method.model_at, x, start.scale, is_warm, typical=start.typical
        )
        method, zeros = restated(survey), jnp.zeros(program.row_count, program.dtype)
        blank = Iterate(
            start.x, nan, zeros, jnp.zeros_like(x), zeros != 0, Residuals(nan, nan, nan)
        )
        rows = _history_row(blank, nan if method.has_barrier else None)
        padded = jax.tree.map(lambda row: jnp.full((max_steps + 1, *row.shape), nan), rows)
        history = padded if settings.history else None
        status = jnp.int32(RUNNING) if checked else _input_status(method.problem, start)
        outcome = Outcome(
            blank, status, jnp.int32(-1), history, survey.typical, fault, jnp.asarray(False)
        )
        return _Carry(
            outcome, survey, Watch.fresh(nan), method.init(start._replace(x=survey.origin))
        )

    def advance(carry: _Carry) -> _Carry:
        method, last = restated(carry.survey), carry.outcome
        state, report = method.step(carry.state)
        first = last.steps < 0
        steps = last.steps + (first | (report.usable & report.moved))
        watch, verdict, keep_last = judge(
            method, carry.watch, last.iterate, report, steps, max_steps
        )
        steps = jnp.where(keep_last, last.steps, steps)
        iterate = choose((first | report.usable) & ~keep_last, report.verdict.iterate, last.iterate)
        outcome = record(program, settings, last, iterate, steps, verdict, report.mu)
        outcome = outcome._replace(undecided=jnp.where(keep_last, last.undecided, report.undecided))
        return _Carry(outcome, carry.survey, watch, state)

    def finish(carry: _Carry) -> Outcome:
        outcome = carry.outcome
        return outcome._replace(
            steps=jnp.maximum(outcome.steps, 0),
            fault=jnp.where(outcome.status == int(Status.NONFINITE), outcome.fault, NO_FAULT),
        )

    return Stages.of(begin, lambda carry: carry.outcome.status == RUNNING, advance, finish)


def _input_status(problem: Program, start: Start) -> Array:
    sensible, status = all_finite(start.x), problem.input_status()
    if start.scale is not None:
        sensible &= all_finite(start.scale) & jnp.all(start.scale >= 0)
    return jnp.where(sensible, status, int(Status.INVALID_INPUT))


def record(
    program: Program,
    settings: Settings,
    last: Outcome,
    iterate: Iterate,
    steps: Array,
    status: Array,
    mu: Array,
) -> Outcome:
    """Move on to `iterate`. If it is a new step, it goes to the history and to the user."""
    rows, is_new = last.history, (last.status == RUNNING) & (steps > last.steps)
    if rows is not None:
        row = _history_row(iterate, None if rows.mu is None else mu)
        written = jax.tree.map(
            lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, steps, 0), rows, row
        )
        rows = choose(is_new, written, rows)
    if settings.verbose or settings.callback:
        stop = Observer(program, settings.verbose, settings.callback)(is_new, steps, iterate)
        status = jnp.where(stop & (status == RUNNING), int(Status.STOPPED), status)
    return last._replace(iterate=iterate, status=status, steps=steps, history=rows)


def _history_row(iterate: Iterate, mu: Any) -> History:
    return History(iterate.x, iterate.fun, iterate.residuals, mu)
