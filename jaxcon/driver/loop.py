"""The one loop and the one stopping test, for every solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, PyTree, Scalar, Vector, choose, eps, largest
from jaxcon.batching.pool import pooled_loop
from jaxcon.solution import History, Residuals
from jaxcon.solvers.shared.method import Method, Report, Solver, Start
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING, Status, first_status
from jaxcon.verdict.kkt import Iterate

# Steps spent on a point that passes the check, once the objective has stopped improving.
_POLISHING_STEPS = 3
_GAIN = 1e-3
_POLE_GAIN = 1e-4


class Outcome(NamedTuple):
    iterate: Iterate
    status: Array
    steps: Array
    history: History | None


class _Watch(NamedTuple):
    """What the stopping test remembers."""

    first_unit: Scalar
    least_error: Scalar
    least_mu: Scalar
    polished: Array  # steps that passed the check without improving the objective
    futile: Array  # steps in a row that changed nothing


class _Carry(NamedTuple):
    outcome: Outcome
    watch: _Watch
    state: PyTree


def run(
    program: Program, solver: Solver, start: Start, status: Array, max_steps: int, history: bool
) -> Outcome:
    """Step until there is a verdict. A `status` other than RUNNING is the verdict already."""
    nan: Any = np.array(np.nan, program.dtype)

    def restated() -> Method:
        return solver._method(program.restated(), start.warm is not None)

    def begin() -> _Carry:
        method, zeros = restated(), jnp.zeros(program.row_count, program.dtype)
        blank = Iterate(
            start.x, nan, zeros, jnp.zeros_like(start.x), zeros != 0, Residuals(nan, nan, nan)
        )
        rows = _history_row(blank, nan if method.has_barrier else None)
        padded = jax.tree.map(lambda row: jnp.full((max_steps + 1, *row.shape), nan), rows)
        outcome = Outcome(blank, status, jnp.int32(-1), padded if history else None)
        return _Carry(
            outcome, _Watch(nan, nan, nan, jnp.int32(0), jnp.int32(0)), method.init(start)
        )

    def advance(carry: _Carry) -> _Carry:
        method = restated()
        state, report = method.step(carry.state)
        last = carry.outcome
        first = last.steps < 0
        recorded = first | report.usable
        steps = last.steps + (first | (report.usable & report.moved))
        iterate = choose(recorded, report.verdict.iterate, last.iterate)
        watch, verdict = _judge(method, start.x, carry.watch, last, report)
        verdict = jnp.where(
            (verdict == RUNNING) & (steps >= max_steps), int(Status.MAX_STEPS), verdict
        )
        rows = last.history
        if rows is not None:
            written = jax.tree.map(
                lambda whole, row: lax.dynamic_update_index_in_dim(whole, row, steps, 0),
                rows,
                _history_row(iterate, report.mu if method.has_barrier else None),
            )
            rows = choose(steps > last.steps, written, rows)
        return _Carry(Outcome(iterate, verdict, steps, rows), watch, state)

    def finish(carry: _Carry) -> Outcome:
        return carry.outcome._replace(steps=jnp.maximum(carry.outcome.steps, 0))

    return pooled_loop(begin, lambda carry: carry.outcome.status == RUNNING, advance, finish)


def _history_row(iterate: Iterate, mu: Any) -> History:
    return History(iterate.x, iterate.fun, iterate.residuals, mu)


def _judge(
    method: Method, x0: Vector, watch: _Watch, last: Outcome, report: Report
) -> tuple[_Watch, Array]:
    verdict, tol = report.verdict, method.problem.tol
    now, first = verdict.iterate, last.steps < 0
    passed = verdict.passed & report.usable & ~report.saddle
    change, noise = now.fun - last.iterate.fun, 100 * eps(now.x) * jnp.abs(now.fun)
    improving = change < -jnp.maximum(
        noise, _GAIN * tol * jnp.minimum(jnp.minimum(watch.first_unit, verdict.unit), 1)
    )
    unchanged = ~(jnp.abs(change) > noise) & ~(verdict.error < 0.99 * watch.least_error)
    unchanged &= ~(now.residuals.feasibility < 0.999 * last.iterate.residuals.feasibility)
    unchanged &= ~(report.mu < 0.99 * watch.least_mu)
    watch = _Watch(
        jnp.where(first, verdict.unit, watch.first_unit),
        jnp.fmin(verdict.error, watch.least_error),
        jnp.fmin(report.mu, watch.least_mu),
        jnp.where(passed, watch.polished + (report.moved & ~improving), 0),
        jnp.where(unchanged, watch.futile + report.moved, 0),
    )
    stalled = (report.failure == int(Status.STALLED)) | (watch.futile > method.patience)

    # Passing the check is the verdict. It is relative, so before stopping we also try for a small
    # absolute residual and a small next step, for as long as that gains anything.
    small = verdict.absolute <= 10 * tol * jnp.maximum(
        jnp.minimum(watch.first_unit, 1), verdict.slope
    )
    finished = report.settled & small & (now.residuals.feasibility <= 10 * tol)
    at_best = small | (verdict.error <= 100 * eps(now.x))
    patience = jnp.where(at_best, _POLISHING_STEPS, 10 * _POLISHING_STEPS)
    # At a pole the curvature excuses any slope, though Newton's step would still gain a great deal.
    at_pole = ~small & (verdict.error**2 * verdict.unit > _POLE_GAIN * watch.first_unit)
    passed &= ~(at_pole & (watch.first_unit > 0))
    converged = passed & (finished | stalled | (watch.polished > patience))
    unbounded = (
        report.usable
        & verdict.feasible
        & (change < -1e-3 * jnp.maximum(jnp.abs(now.fun), watch.first_unit))
        & _has_escaped(method.problem, x0, now, watch)
    )
    return watch, first_status(
        (unbounded & ~finished, Status.UNBOUNDED),
        (converged, Status.CONVERGED),
        (report.failure != RUNNING, report.failure),
        (stalled, Status.STALLED),
    )


def _has_escaped(problem: Program, x0: Vector, now: Iterate, watch: _Watch) -> Flag:
    """Whether `x` or the objective has run so far, with no bound ahead, that it will overflow."""
    far, deep = (1e20, 1e100) if problem.dtype == jnp.float64 else (1e12, 1e25)
    open_ahead = jnp.isinf(jnp.where(now.x > x0, problem.upper, problem.lower))
    distance = largest(jnp.where(open_ahead, (now.x - x0) / jnp.maximum(jnp.abs(x0), 1), 0))
    return (distance > far) | (
        (distance > 1) & (now.fun < -deep * jnp.maximum(watch.first_unit, 1))
    )
