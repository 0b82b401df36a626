"""The iteration loop that all solvers share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, PyTree, Scalar, Vector, all_finite, choose, when
from jaxcon.driver.noise import measure_noise
from jaxcon.driver.progress import show
from jaxcon.driver.settings import Settings
from jaxcon.driver.stopping import Watch, judge, with_evidence
from jaxcon.reading.problem import Goal
from jaxcon.solution import History, Residuals
from jaxcon.solvers.shared.method import Method, Report, Start
from jaxcon.staging.stages import Loop
from jaxcon.standard_form.program import ConstantDerivatives, Program, Scaling
from jaxcon.standard_form.scaling import examine_start, learnt
from jaxcon.status import RUNNING, Fault, Status
from jaxcon.verdict.kkt import Iterate
from jaxcon.verdict.plateau import Plateau


class Outcome(NamedTuple):
    iterate: Iterate
    status: Array
    steps: Array
    history: History | None
    floor: Vector  # as in `Scaling`
    fault: Fault  # its `place` numbers rows, not constraints
    undecided: Flag  # as in `Report`
    piece: PyTree = None  # tells a search which smooth problem this solves
    margins: Any = None  # as in `Candidate`
    factors: Any = None  # as in `Finding`


class _Carry(NamedTuple):
    outcome: Outcome
    scaling: Scaling
    constants: ConstantDerivatives
    watch: Watch
    state: PyTree


def stages(program: Program, settings: Settings, start: Start, checked: bool = False) -> Loop:
    """The loop that steps until the stopping test gives a status.

    Invalid input ends it before the first step, unless the caller has `checked` the input.
    """
    solver, max_steps = settings.solver, settings.max_steps
    assert solver is not None and max_steps is not None

    def restated(*known: Any) -> Method:
        return solver._method(program.restated(*known), start.warm is not None)

    def begin() -> _Carry:
        method = restated()
        x = method.problem.confine(start.x)
        scaling, constants, fault = examine_start(method.problem, method.model_at, x, start.scale)
        method = restated(scaling, constants)
        status = jnp.int32(RUNNING) if checked else input_status(method.problem, start)
        outcome = blank_outcome(program, settings, start.x)
        outcome = outcome._replace(status=status, floor=scaling.floor, fault=fault)
        state = method.init(start._replace(x=scaling.origin))
        return _Carry(outcome, scaling, constants, Watch.fresh(outcome.iterate), state)

    def advance(carry: _Carry) -> _Carry:
        method, last = restated(carry.scaling, carry.constants), carry.outcome
        state, report = method.step(carry.state)
        first = last.steps < 0
        steps = last.steps + (first | (report.usable & report.moved))
        watch, status, keep_last, plateau, obstacle = judge(
            method, carry.watch, last.iterate, report, steps, max_steps
        )
        steps = jnp.where(keep_last, last.steps, steps)
        iterate = choose((first | report.usable) & ~keep_last, report.verdict.iterate, last.iterate)
        outcome = record(program, settings, last, iterate, steps, status, report.mu)._replace(
            fault=Fault.of(obstacle).unless(last.fault.is_in_a_function, last.fault),
            undecided=jnp.where(keep_last, last.undecided, report.undecided),
        )
        noise = carry.scaling.noise
        is_stale = jnp.abs(iterate.fun - last.iterate.fun) > noise
        scaling = carry.scaling._replace(noise=jnp.where(is_stale, 0, noise))
        if method.learns_sizes:
            scaling = choose(report.usable & report.moved, learnt(scaling, iterate.x), scaling)
        carry = _Carry(outcome, scaling, carry.constants, watch, state)
        return _second_try(method, report, plateau, carry, steps < max_steps)

    def finish(carry: _Carry) -> Outcome:
        outcome = carry.outcome
        gave_up = jnp.isin(outcome.status, np.array([Status.STALLED, Status.MAX_STEPS], np.int32))
        is_undefined = gave_up & outcome.fault.is_in_a_function & jnp.isnan(outcome.iterate.fun)
        status = jnp.where(is_undefined, int(Status.NONFINITE), outcome.status)
        outcome = outcome._replace(status=status)
        is_explained = jnp.where(
            outcome.fault.is_in_a_function, outcome.status == int(Status.NONFINITE), gave_up
        )
        return outcome._replace(
            iterate=with_evidence(outcome.iterate, outcome.status, carry.watch),
            steps=jnp.maximum(outcome.steps, 0),
            fault=outcome.fault.unless(~is_explained, Fault.of()),
        )

    def running(carry: _Carry) -> Flag:
        """The status implies the step limit, but the GPU's cost estimate reads the limit here."""
        return (carry.outcome.status == RUNNING) & (carry.outcome.steps <= max_steps)

    return Loop(begin, running, advance, finish)


def blank_outcome(program: Program, settings: Settings, x: Vector) -> Outcome:
    """The outcome before the first step, with NaN values and a step count of -1."""
    nan: Any = np.array(np.nan, program.dtype)
    zeros, length = jnp.zeros(program.row_count, program.dtype), (settings.max_steps or 0) + 1
    blank = Iterate(x, nan, zeros, jnp.zeros_like(x), zeros != 0, Residuals(nan, nan, nan))
    rows = _history_row(blank, nan if settings.has_barrier else None) if settings.history else None
    history = jax.tree.map(lambda row: jnp.full((length, *row.shape), nan), rows)
    status, fault = jnp.int32(RUNNING), Fault.of()
    return Outcome(blank, status, jnp.int32(-1), history, 0 * x, fault, jnp.asarray(False))


def _second_try(
    method: Method, report: Report, plateau: Plateau, carry: _Carry, has_steps_left: Flag
) -> _Carry:
    """After an iteration without progress, measure the objective's noise and decide on a retry.

    The solve continues if the noise is over twice what was known, or restarts from a lower point if
    the plateau search found one and the method can resume.
    """
    status, known = carry.outcome.status, carry.scaling.noise
    # Noise can also make the solver reject its polishing steps at a converged point, so that case
    # is treated as a stall too.
    is_rough = (status == int(Status.CONVERGED)) & carry.watch.last.is_answer
    stalled = (status == int(Status.STALLED)) | (is_rough & (report.failure == int(Status.STALLED)))
    in_vain = ~report.moved | (carry.watch.progress.futile > 0) | plateau.falls

    def look() -> tuple[Scalar, Flag, PyTree]:
        noise = measure_noise(report)
        if not method.can_resume:  # The method retries from its current state.
            return jnp.maximum(noise, known), noise > 2 * known, None
        again = (noise > 2 * known) | plateau.falls
        start = Start.cold(method.problem, plateau.lower)._replace(warm=again)
        return jnp.maximum(noise, known), again, choose(again, method.init(start), carry.state)

    wanted = report.usable & (stalled | (in_vain & (status == RUNNING))) & has_steps_left
    unchanged = known, jnp.asarray(False), carry.state if method.can_resume else None
    noise, again, state = when(wanted, look, unchanged)
    return carry._replace(
        outcome=carry.outcome._replace(status=jnp.where(again, RUNNING, status)),
        scaling=carry.scaling._replace(noise=noise),
        watch=carry.watch.unpolished(again),
        state=state if method.can_resume else carry.state,
    )


def input_status(problem: Program, start: Start) -> Array:
    sensible, status = all_finite(start.x), problem.input_status()
    if start.scale is not None:
        sensible &= all_finite(start.scale) & jnp.all(start.scale >= 0)
    if start.wanted is not None:
        sensible &= start.wanted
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
    """The outcome updated to `iterate`. A new step also goes to the history and the callbacks."""
    rows, is_new = last.history, (last.status == RUNNING) & (steps > last.steps)
    is_watched = rows is not None or settings.calls_back
    shown = as_shown(program, iterate) if is_watched else iterate
    if rows is not None:
        row = _history_row(shown, None if rows.mu is None else mu)
        written = jax.tree.map(
            lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, steps, 0), rows, row
        )
        rows = choose(is_new, written, rows)
    if settings.calls_back:
        stop = show(settings, program.source.sign, is_new, steps, shown)
        status = jnp.where(stop & (status == RUNNING), int(Status.STOPPED), status)
    return last._replace(iterate=iterate, status=status, steps=steps, history=rows)


def as_shown(program: Program, iterate: Iterate) -> Iterate:
    """The iterate to report. For a root or an equilibrium, `fun` is the largest KKT residual."""
    if program.source.goal is Goal.OPTIMUM:
        return iterate
    return iterate._replace(fun=jnp.max(jnp.stack(iterate.residuals)))


def _history_row(iterate: Iterate, mu: Any) -> History:
    return History(iterate.x, iterate.fun, iterate.residuals, mu)
