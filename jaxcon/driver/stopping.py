"""When to stop, for every solver."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag, Scalar, eps, largest
from jaxcon.solvers.shared.method import Method, Report
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING, Status, first_status
from jaxcon.verdict import kkt

# An answer gets a few more steps if its next would still change it. They cost a tenth as much
# while they keep gaining digits of the objective, since the start may have been far too large.
_POLISHING_STEPS, _GAINFUL_STEPS = 3, 30
# A step has changed something if it brings a residual or μ below these shares of the best so far.
_LOWER_ERROR, _LOWER_VIOLATION = 0.99, 0.999
# A try that finds no new finite point is not a step, so `max_steps` alone would not end the loop.
_MOST_RETRIES = 200
# A solver is at a kink after this many tries that gain less than this share of their promise.
_BLUNT_TRIES, _BLUNT_SHARE = 2, 0.1
# With constraints the objective may not show it, but few smooth solves take this many steps.
_STEPS_BEFORE_REGIONS = 50
# A problem is unbounded once `x` or the objective has grown this much, while still gaining this
# share at each step. Much further and they would overflow.
_FAR, _DEEP, _STILL_GAINING = {8: 1e20, 4: 1e12}, {8: 1e100, 4: 1e25}, 1e-3


class Watch(NamedTuple):
    """What the stopping test remembers."""

    least_error: Scalar
    least_mu: Scalar
    futile: Array  # steps in a row that changed nothing
    retries: Array  # tries in a row that were not steps
    answered: Flag  # the last point is an answer
    gain: Scalar  # what was left to gain there
    polish: Array  # spent on answers, in gainful steps
    blunt: Array  # tries in a row that gained almost nothing of what they promised

    @staticmethod
    def fresh(nan: Scalar) -> "Watch":
        zero = jnp.int32(0)
        return Watch(nan, nan, zero, zero, jnp.asarray(False), nan, zero, zero)


class Judgement(NamedTuple):
    watch: Watch
    status: Array
    keep_last: Flag  # the step from an answer spoilt it


def judge(
    method: Method, watch: Watch, last: kkt.Iterate, report: Report, steps: Array, max_steps: int
) -> Judgement:
    problem, verdict, gain = method.problem, report.verdict, report.prospect.gain
    has_kinks, out_of_steps = problem.structure.on_regions is not None, steps >= max_steps
    change = verdict.iterate.fun - last.fun
    answered = kkt.is_final(verdict, report.prospect, problem) & report.usable & ~report.saddle
    found_better = report.saddle | (change < -10 * (watch.gain + verdict.rounding))
    keep_last = watch.answered & ~answered & ~(report.usable & found_better)
    strayed = watch.answered & _is_worse(verdict, last)

    matters = gain > problem.tol * jnp.abs(verdict.iterate.fun) + verdict.rounding
    cost = jnp.where(matters & (gain < watch.gain / 2), 1, _GAINFUL_STEPS // _POLISHING_STEPS)
    watch = Watch(
        jnp.fmin(verdict.error, watch.least_error),
        jnp.fmin(report.mu, watch.least_mu),
        jnp.where(_has_changed(watch, last, report), 0, watch.futile + report.moved),
        jnp.where(report.usable & report.moved, 0, watch.retries + 1),
        answered,
        gain,
        jnp.where(answered, watch.polish + cost, 0).astype(jnp.int32),
        jnp.where(jnp.abs(change) < _BLUNT_SHARE * watch.gain, watch.blunt + 1, 0)
        if has_kinks
        else watch.blunt,
    )
    stalled = (watch.futile > method.patience) | (watch.retries > _MOST_RETRIES)
    if has_kinks:  # A search over regions follows, and must be left some steps.
        handed_over = steps > max_steps // 2
        if method.has_sharp_steps:
            handed_over |= (watch.blunt >= _BLUNT_TRIES) | (steps >= _STEPS_BEFORE_REGIONS)
        stalled |= handed_over & ~out_of_steps
    must_stop = stalled | out_of_steps | (report.failure != RUNNING)
    exact = kkt.is_negligible(report.prospect.step, verdict.sizes, problem.tol) & ~matters
    # These two depend on units, so they decide no verdict. But they are what a user looks at.
    exact &= (
        jnp.maximum(verdict.iterate.residuals.feasibility, verdict.plain_error / 10)
        <= 10 * problem.tol
    )
    # Along a flat valley the last of the polishing steps may have left the floor.
    keep_last |= answered & strayed & ~exact & (watch.polish > _GAINFUL_STEPS)
    polished = (
        (exact & jnp.logical_not(report.undecided))
        | (watch.polish > _GAINFUL_STEPS)
        | (not method.polishes)
    )
    status = first_status(
        (keep_last | (answered & (polished | must_stop)), Status.CONVERGED),
        (report.usable & _is_unbounded(problem, verdict, change), Status.UNBOUNDED),
        (report.failure != RUNNING, report.failure),
        (stalled, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
    )
    return Judgement(watch, status, keep_last)


def _is_worse(verdict: kkt.Verdict, last: kkt.Iterate) -> Flag:
    now = verdict.iterate
    no_nearer = jnp.all(jnp.stack(now.residuals) >= jnp.stack(last.residuals))
    return no_nearer & (now.fun >= last.fun - verdict.rounding)


def _has_changed(watch: Watch, last: kkt.Iterate, report: Report) -> Flag:
    now = report.verdict.iterate
    return (
        (jnp.abs(now.fun - last.fun) > 100 * eps(now.x) * jnp.abs(now.fun))
        | (report.verdict.error < _LOWER_ERROR * watch.least_error)
        | (now.residuals.feasibility < _LOWER_VIOLATION * last.residuals.feasibility)
        | (report.mu < _LOWER_ERROR * watch.least_mu)
    )


def _is_unbounded(problem: Program, verdict: kkt.Verdict, change: Scalar) -> Flag:
    survey, now, precision = problem.survey, verdict.iterate, problem.dtype.itemsize
    open_ahead = jnp.isinf(jnp.where(now.x > survey.origin, problem.upper, problem.lower))
    distance = jnp.where(open_ahead, jnp.abs(now.x - survey.origin), 0)
    far = jnp.any(distance > _FAR[precision] * survey.typical)
    deep = (largest(distance) > 0) & (now.fun < -_DEEP[precision] * survey.unit) & (survey.unit > 0)
    gaining = change < -_STILL_GAINING * jnp.maximum(jnp.abs(now.fun), survey.unit)
    return verdict.feasible & gaining & (far | deep)
