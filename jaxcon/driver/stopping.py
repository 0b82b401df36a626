"""The stopping test that all solvers share.

An "answer" is a point that passes the optimality test. It may still be "polished" by further steps,
which make it more accurate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import ROUNDINGS, Flag, Scalar, Vector, choose, eps, largest, tiny, when
from jaxcon.reading.problem import Goal
from jaxcon.solvers.shared.method import Method, Report
from jaxcon.status import RUNNING, Reason, Status, first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.certificates import falls_without_limit, farkas_vector, is_clearly_feasible
from jaxcon.verdict.digits import has_resolved_rows, has_resolved_slopes
from jaxcon.verdict.equilibria import has_fading_entry
from jaxcon.verdict.plateau import Plateau, find_plateau, may_have_plateaus, undetermined
from jaxcon.verdict.roots import fades_out, is_root

# An answer is polished for a few steps if the Newton step would still change it. It gets many more
# while the objective keeps gaining digits, since the start may have overstated the variables'
# sizes.
_POLISHING_STEPS, _GAINFUL_STEPS = 3, 30
# A step counts as progress if it brings a residual or μ below this fraction of the best so far.
_PROGRESS = 0.99
# An iteration that finds no new finite point does not count as a step, so `max_steps` alone would
# not end the loop.
_MOST_RETRIES = 200
# A solver is taken to be at a kink after two iterations in a row that achieve less than this
# fraction of their predicted decrease.
_POOR_SHARE = 0.1
# With constraints the objective may not reveal a kink. Few smooth solves take this many steps, so
# the search over regions then takes over.
_STEPS_BEFORE_REGIONS = 50
# If the objective falls by this multiple of the decrease predicted at an answer, the point was not
# optimal after all.
_SURPRISE = 10
# An equilibrium gets this many steps to settle an entry that is too small to show beside the
# others. One that only fades would go on until it underflows, which looks like an answer.
_MOST_FADING_STEPS = 10


class _Headway(NamedTuple):
    least_error: Scalar
    least_mu: Scalar
    futile: Array  # consecutive steps without progress
    retries: Array  # consecutive iterations that found no new point
    poor_steps: Array  # consecutive iterations far short of their predicted decrease
    fading_steps: Array  # consecutive points that only a fading entry keeps from passing


class _LastPoint(NamedTuple):
    is_answer: Flag
    has_digits: Flag
    gain: Scalar  # the predicted remaining decrease of the objective
    length: Scalar  # of Newton's step, over the variables' sizes
    polish: Array  # the polishing budget used: 1 for a step that gains digits, more for others


class _Evidence(NamedTuple):
    """What a verdict of UNBOUNDED or INFEASIBLE comes with."""

    feasible: Vector  # the latest feasible point
    value: Scalar  # the objective there; NaN if no point has been feasible
    violation: Scalar
    farkas: Vector  # the latest valid Farkas vector, or zeros


class Watch(NamedTuple):
    """What the stopping test remembers."""

    progress: _Headway
    last: _LastPoint
    evidence: _Evidence

    @staticmethod
    def fresh(blank: kkt.Iterate) -> "Watch":
        zero, nan, false = jnp.int32(0), blank.fun, jnp.asarray(False)
        return Watch(
            _Headway(nan, nan, zero, zero, zero, zero),
            _LastPoint(false, false, nan, nan, zero),
            _Evidence(blank.x, nan, nan, blank.y),
        )

    def unpolished(self, where: Flag) -> "Watch":
        """Reset the polishing budget `where` the solve is retried, since noise has wasted it."""
        return self._replace(last=self.last._replace(polish=jnp.where(where, 0, self.last.polish)))


class Judgement(NamedTuple):
    watch: Watch
    status: Array
    keep_last: Flag  # return the previous point, an answer that this step made worse
    plateau: Plateau
    obstacle: Array  # the `Reason` why this point is no answer, if one is known


def judge(
    method: Method, watch: Watch, last: kkt.Iterate, report: Report, steps: Array, max_steps: int
) -> Judgement:
    """Decide whether to stop at the point in `report`, and with which status."""
    verdict, change = report.verdict, report.verdict.iterate.fun - last.fun
    progress = _progress(method, watch, last, report)
    out_of_steps, stalled = steps >= max_steps, _has_stalled(method, progress, steps, max_steps)
    runs_away = kkt.runs_away(verdict, report.newton)
    if _is_root_problem(verdict):
        fades = report.usable & fades_out(verdict, report.newton)
        stalled, runs_away = stalled | fades, runs_away | fades
    must_stop = stalled | out_of_steps | (report.failure != RUNNING)

    point, plateau, is_exact, is_polished = _examine(watch.last, report, must_stop)
    rounding = kkt.rounding(verdict)
    found_better = report.saddle | (change < -_SURPRISE * (watch.last.gain + rounding))
    tol = verdict.model.problem.tol
    matters = point.gain > tol * jnp.abs(verdict.iterate.fun) + rounding
    # Just off the floor of a curved valley, the Newton step predicts little decrease, but from the
    # floor it predicts more. So a longer step with a real gain refutes the previous answer.
    is_refuted = matters & (point.length > jnp.maximum(watch.last.length, tol))
    found_better |= is_refuted & verdict.passed & (change <= rounding)
    spoilt = ~point.is_answer & ~(report.usable & (found_better | plateau.found))
    # Resolving a tiny variable may take steps that disturb the other equations for a while.
    if _is_root_problem(verdict):
        spoilt &= watch.last.has_digits
    # In a flat valley the last polishing step may leave the floor and worsen every residual.
    strayed = point.is_answer & is_polished & ~is_exact & (change >= -rounding)
    strayed &= jnp.all(jnp.stack(verdict.iterate.residuals) >= jnp.stack(last.residuals))
    keep_last = watch.last.is_answer & (spoilt | strayed)
    is_done = (is_exact & jnp.logical_not(report.undecided)) | is_polished | must_stop

    evidence = _evidence(watch.evidence, report)
    is_unbounded = falls_without_limit(verdict, change) & _has_feasible_point(method, evidence)
    status = first_status(
        (keep_last | (point.is_answer & (is_done | (not method.polishes))), Status.CONVERGED),
        (report.usable & is_unbounded, Status.UNBOUNDED),
        (must_stop & jnp.any(evidence.farkas != 0), Status.INFEASIBLE),
        (report.failure != RUNNING, _backed_failure(method, report.failure)),
        (stalled, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
    )
    obstacle = first_status(
        (plateau.found | (progress.fading_steps > 0), Reason.PLATEAU),
        (~verdict.feasible, Reason.NONE),
        ((report.saddle | kkt.falls_over_an_edge(verdict)) & verdict.passed, Reason.SADDLE),
        (runs_away, Reason.RUNAWAY),
        (True, Reason.NONE),
    )
    return Judgement(Watch(progress, point, evidence), status, keep_last, plateau, obstacle)


class _Standing(NamedTuple):
    """The measures of convergence that need only the current point."""

    gain: Scalar  # the predicted remaining decrease of the objective
    length: Scalar  # of Newton's step, over the variables' sizes
    matters: Flag  # `gain` exceeds the objective's tolerance and rounding error
    is_still: Flag  # the Newton step is negligible
    is_small_unscaled: Flag  # the unscaled residuals are small too
    has_digits: Flag  # each equality is small relative to its own terms, however tiny

    @staticmethod
    def of(verdict: kkt.Verdict, newton: kkt.NewtonStep) -> "_Standing":
        found, gradient, tol = verdict.iterate, verdict.model.gradient, verdict.model.problem.tol
        gain = kkt.left_to_gain(verdict, newton)
        # `is_still` and `is_small_unscaled` depend on units, so they only decide whether to go on,
        # and never cause a failure. They matter because a user sees the unscaled values.
        unbalanced = largest(gradient - verdict.model.pull(found.y) - found.z)
        plain_sizes = jnp.minimum(verdict.sizes, jnp.maximum(jnp.abs(found.x), 1))
        is_small_unscaled = found.residuals.feasibility <= kkt.NEGLIGIBLE * tol
        return _Standing(
            gain,
            largest(newton.step * (1 / verdict.sizes)),
            gain > tol * jnp.abs(found.fun) + kkt.rounding(verdict),
            kkt.is_negligible(newton.step, plain_sizes, tol),
            is_small_unscaled & (unbalanced <= kkt.negligible_slope(gradient, tol)),
            has_resolved_rows(verdict),
        )

    def contracts(self, verdict: kkt.Verdict, last_length: Scalar) -> Flag:
        """Whether the Newton steps are not growing, or the predicted decrease is negligible.

        Next to a steep wall the steps are as short as near a minimum of value zero, but grow.
        """
        resolution = verdict.model.problem.tol * jnp.abs(verdict.iterate.fun)
        return (self.gain <= resolution) | (self.length <= last_length)


def _is_root_problem(verdict: kkt.Verdict) -> bool:
    return verdict.model.problem.source.goal is Goal.ROOT


def _passes(verdict: kkt.Verdict, newton: kkt.NewtonStep) -> Flag:
    if _is_root_problem(verdict):
        return is_root(verdict, newton)
    return kkt.is_final(verdict, newton) & ~has_fading_entry(verdict, newton)


def is_beyond_doubt(verdict: kkt.Verdict, newton: kkt.NewtonStep, last_length: Scalar) -> Flag:
    """Whether a point is an answer that leaves the robust solver nothing to polish or search."""
    problem, point = verdict.model.problem, _Standing.of(verdict, newton)
    is_exact = ~point.matters | kkt.is_negligible(
        newton.step, jnp.abs(verdict.model.x), problem.tol
    )
    is_answer = _passes(verdict, newton) & point.contracts(verdict, last_length)
    is_answer &= has_resolved_slopes(verdict, newton)
    if problem.source.is_equilibrium:
        # The robust solver may not find this equilibrium again, so any doubt is settled here.
        is_answer &= ~find_plateau(verdict, newton, is_answer).found
    elif may_have_plateaus(problem):
        is_answer &= ~undetermined(verdict, newton).any()
    return is_answer & is_exact & point.is_still & point.is_small_unscaled & point.has_digits


def _examine(
    last: _LastPoint, report: Report, must_stop: Flag
) -> tuple[_LastPoint, Plateau, Flag, Flag]:
    """Test the point in `report`.

    Returns its record, the plateau search's result, whether no step could improve the point, and
    whether the polishing budget is used up.
    """
    verdict, newton, point = report.verdict, report.newton, _Standing.of(*report[:2])
    is_answer = _passes(verdict, newton) & report.usable & ~report.saddle
    # A step from an answer loses no accuracy, so the test is not repeated. In a flat valley it
    # could fail only because rounding has lengthened the Newton step.
    is_resolved = last.is_answer | has_resolved_slopes(verdict, newton)
    is_answer &= (point.contracts(verdict, last.length) & is_resolved) | must_stop
    plateau = find_plateau(verdict, newton, is_answer)
    is_answer &= ~plateau.found

    is_gainful = (point.matters & (point.gain < last.gain / 2)) | ~point.has_digits
    if _is_root_problem(verdict):  # Steps toward a multiple root shrink only linearly.
        is_gainful |= point.length < _PROGRESS * last.length
    cost = jnp.where(is_gainful, 1, _GAINFUL_STEPS // _POLISHING_STEPS)
    polish = jnp.where(is_answer, last.polish + cost, 0).astype(jnp.int32)
    is_polished = polish > jnp.where(point.is_small_unscaled, 1, 2) * _GAINFUL_STEPS
    is_exact = point.is_still & ~point.matters & point.is_small_unscaled & point.has_digits
    this = _LastPoint(is_answer, point.has_digits, point.gain, point.length, polish)
    return this, plateau, is_exact, is_polished


def _progress(method: Method, watch: Watch, last: kkt.Iterate, report: Report) -> _Headway:
    before, now, error = watch.progress, report.verdict.iterate, report.verdict.error
    change = jnp.abs(now.fun - last.fun)
    has_changed = (
        (change > ROUNDINGS * eps(now.x) * jnp.abs(now.fun) + tiny(change))
        | jnp.isnan(before.least_error)
        | (error < _PROGRESS * before.least_error)
        | (now.residuals.feasibility < _PROGRESS * last.residuals.feasibility)
        | (report.mu < _PROGRESS * before.least_mu)
    )
    # Far from a root the residuals may hide progress, so a shorter Newton step counts too.
    if _is_root_problem(report.verdict):
        length = _Standing.of(report.verdict, report.newton).length
        has_changed |= length * (1 + ROUNDINGS * eps(length)) < watch.last.length
    poor_steps = before.poor_steps
    if method.problem.structure.stops_at_kinks:
        poor_steps = jnp.where(change < _POOR_SHARE * watch.last.gain, poor_steps + 1, 0)
    fading_steps = before.fading_steps
    if method.problem.source.is_equilibrium:
        fades = kkt.is_final(*report[:2]) & has_fading_entry(*report[:2])
        fading_steps = jnp.where(fades, fading_steps + 1, 0)
    return _Headway(
        jnp.fmin(error, before.least_error),
        jnp.fmin(report.mu, before.least_mu),
        jnp.where(has_changed, 0, before.futile + report.moved),
        jnp.where(report.usable & report.moved, 0, before.retries + 1),
        poor_steps,
        fading_steps,
    )


def _has_stalled(method: Method, progress: _Headway, steps: Array, max_steps: int) -> Flag:
    stalled = (progress.futile > method.patience) | (progress.retries > _MOST_RETRIES)
    stalled |= progress.fading_steps > _MOST_FADING_STEPS
    if not method.problem.structure.stops_at_kinks:
        return stalled
    at_a_kink = steps > max_steps // 2  # A search over regions follows, and needs steps too.
    if method.has_sharp_steps:
        at_a_kink |= (progress.poor_steps >= 2) | (steps >= _STEPS_BEFORE_REGIONS)
    return stalled | (at_a_kink & (steps < max_steps))


def _evidence(last: _Evidence, report: Report) -> _Evidence:
    """Update the latest feasible point or, while there has been none, the Farkas vector."""
    verdict, found = report.verdict, report.verdict.iterate
    if not found.y.size:
        return last
    feasible = _Evidence(found.x, found.fun, found.residuals.feasibility, last.farkas)
    last = choose(report.usable & is_clearly_feasible(verdict), feasible, last)
    if not verdict.model.problem.structure.has_linear_rows:
        return last

    def certified() -> Vector:
        y, proves = farkas_vector(verdict)
        return jnp.where(proves, y, last.farkas)

    return last._replace(farkas=when(jnp.isnan(last.value), certified, last.farkas))


def _has_feasible_point(method: Method, evidence: _Evidence) -> Flag:
    """Whether a feasible point has been seen that supports a status of UNBOUNDED.

    With linear rows any will do, since the ray of descent can start from it. With nonlinear rows,
    the objective there must already be below minus its initial scale.
    """
    problem = method.problem
    if not problem.row_count:
        return jnp.asarray(True)
    if problem.structure.has_linear_rows:
        return ~jnp.isnan(evidence.value)
    return evidence.value < -problem.scaling.first_value


def _backed_failure(method: Method, failure: Array) -> Array:
    """The solver's failure status, with STALLED for an unproved INFEASIBLE on linear rows."""
    if method.proves_conflicts or not method.problem.structure.has_linear_rows:
        return failure
    return jnp.where(failure == int(Status.INFEASIBLE), int(Status.STALLED), failure)


def with_evidence(iterate: kkt.Iterate, status: Array, watch: Watch) -> kkt.Iterate:
    """`iterate`, with the feasible point if UNBOUNDED, or the Farkas vector if INFEASIBLE."""
    evidence = watch.evidence
    if not iterate.y.size:
        return iterate
    residuals = iterate.residuals._replace(feasibility=evidence.violation)
    feasible = iterate._replace(x=evidence.feasible, fun=evidence.value, residuals=residuals)
    is_proved = (status == int(Status.INFEASIBLE)) & jnp.any(evidence.farkas != 0)
    y = jnp.where(is_proved, evidence.farkas / largest(evidence.farkas), iterate.y)
    return choose(status == int(Status.UNBOUNDED), feasible, iterate._replace(y=y))
