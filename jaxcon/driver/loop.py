"""The one loop, for every solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import PyTree, Vector, choose
from jaxcon.batching.pool import pooled_loop
from jaxcon.driver.progress import Observer
from jaxcon.driver.stopping import Watch, judge
from jaxcon.solution import History, Residuals
from jaxcon.solvers.shared.method import Method, Solver, Start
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
    sizes: Vector
    fault: Array


class _Carry(NamedTuple):
    outcome: Outcome
    survey: Survey
    watch: Watch
    state: PyTree


def run(program: Program, settings: Settings, start: Start, status: Array) -> Outcome:
    """Step until there is a verdict. A `status` other than RUNNING is the verdict already."""
    nan: Any = np.array(np.nan, program.dtype)
    solver, max_steps = settings.solver, settings.max_steps
    assert solver is not None and max_steps is not None

    def restated(survey: Survey | None) -> Method:
        return solver._method(program.restated(survey), start.warm is not None)

    def begin() -> _Carry:
        method = restated(None)
        x, is_warm = method.problem.confine(start.x), start.if_warm(True, False)
        survey, fault = take_survey(method.problem, method.model_at, x, start.scale, is_warm)
        method, zeros = restated(survey), jnp.zeros(program.row_count, program.dtype)
        blank = Iterate(
            start.x, nan, zeros, jnp.zeros_like(x), zeros != 0, Residuals(nan, nan, nan)
        )
        rows = _history_row(blank, nan if method.has_barrier else None)
        padded = jax.tree.map(lambda row: jnp.full((max_steps + 1, *row.shape), nan), rows)
        history = padded if settings.history else None
        outcome = Outcome(blank, status, jnp.int32(-1), history, survey.typical, fault)
        return _Carry(
            outcome, survey, Watch.fresh(nan), method.init(start._replace(x=survey.origin))
        )

    def advance(carry: _Carry) -> _Carry:
        method, last = restated(carry.survey), carry.outcome
        state, report = method.step(carry.state)
        first = last.steps < 0
        steps = last.steps + (first | (report.usable & report.moved))
        watch, verdict, keep_last = judge(
            method, carry.watch, last.iterate, report, steps >= max_steps
        )
        steps = jnp.where(keep_last, last.steps, steps)
        iterate = choose((first | report.usable) & ~keep_last, report.verdict.iterate, last.iterate)
        row, rows = _history_row(iterate, report.mu if method.has_barrier else None), last.history
        if rows is not None:
            written = jax.tree.map(
                lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, steps, 0), rows, row
            )
            rows = choose(steps > last.steps, written, rows)
        if settings.verbose or settings.callback:
            is_new = (last.status == RUNNING) & (steps > last.steps)
            stop = Observer(program, settings.verbose, settings.callback)(is_new, steps, iterate)
            verdict = jnp.where(stop & (verdict == RUNNING), int(Status.STOPPED), verdict)
        outcome = last._replace(iterate=iterate, status=verdict, steps=steps, history=rows)
        return _Carry(outcome, carry.survey, watch, state)

    def finish(carry: _Carry) -> Outcome:
        outcome = carry.outcome
        return outcome._replace(
            steps=jnp.maximum(outcome.steps, 0),
            sizes=program.restated(carry.survey).sizes(outcome.iterate.x),
            fault=jnp.where(outcome.status == int(Status.NONFINITE), outcome.fault, NO_FAULT),
        )

    return pooled_loop(begin, lambda carry: carry.outcome.status == RUNNING, advance, finish)


def _history_row(iterate: Iterate, mu: Any) -> History:
    return History(iterate.x, iterate.fun, iterate.residuals, mu)
