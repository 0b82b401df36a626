"""After a solver has done what it can on a function with kinks: a search from region to region.

On one region the problem is smooth, and its kinks are constraints. A round solves that problem and
then crosses every kink that the answer lies on. If the answer on the far side is the same, it is a
local minimum: when the kinks are independent, each edge out of the point lies in one of those two
regions (Griewank and Walther, 2016). When they are not, the regions are tried in turn until some
convex combination of their gradients meets the KKT conditions (Lewis and Overton, 2013).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, Scalar, Vector, choose, frozen, largest, probe, tiny
from jaxcon.batching.pool import pooled
from jaxcon.driver import loop
from jaxcon.driver.loop import Outcome, Settings
from jaxcon.kinks.crossing import Crossing, find_crossing, near_kinks, weakly_held
from jaxcon.kinks.norms import nearest_tip, tips_among, with_radii
from jaxcon.kinks.regions import decisions_at, on_region, region_at
from jaxcon.reading.problem import Problem
from jaxcon.solvers.interior_point.solver import OnRegion
from jaxcon.solvers.shared.method import Method, Start
from jaxcon.staging.stages import Stages
from jaxcon.standard_form.models import Model, first_order
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING, Status, first_status
from jaxcon.verdict.kkt import Iterate

_WORTH_GOING_ON = (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED, Status.INFEASIBLE)
# Rounds in a row that may gain nothing: among dependent kinks, and when a region has no answer.
_MOST_IDLE_ROUNDS, _MOST_FAILED_ROUNDS = 50, 3
# A kink passes through a point if it is within this many tolerances. The other side is looked at
# from this many times as far. If that misses the point or settles nothing, the distances shrink.
_NEAR, _BEYOND, _CLOSER, _MOST_MISSES = 10.0, 3.0, 0.1, 2
# A jump is a change larger than the slope explains over this many times the distance to a kink.
_JUMP = 100.0
# The share of a crossing that goes in an irregular direction, off any other kink.
_JITTER = 0.1
# Norms are rounded off over this share of their scale at first, and by this factor less each round.
_FIRST_BLUR, _SHARPER = 1e-1, 1e-1


class _Site(NamedTuple):
    """What determines a smooth problem."""

    point: Vector  # in its region
    blur: Scalar  # the radius of its norms, over their scale


class _Search(NamedTuple):
    outcome: Outcome  # its iterate has the switches' rows too
    site: _Site  # of that iterate
    following: _Site
    start: Vector  # of the next solve
    is_answer: Flag  # of its region
    is_opposite: Flag  # the following region is across independent kinks
    force: Vector  # the least convex combination so far of what the kinks hold back there
    idle: Array
    failed: Array
    misses: Array


class _Round(NamedTuple):
    """What the solve on one region found."""

    outcome: Outcome
    model: Model
    sizes: Vector
    solved: Flag
    crossing: Crossing
    force: Vector


class _Rounds:
    def __init__(self, problem: Problem, tol: Any, settings: Settings, first: Outcome) -> None:
        self.problem, self.tol, self.settings, self.first = problem, tol, settings, first
        self.max_steps = settings.max_steps or 0

    def _afar(self, x: Vector) -> Any:
        """The decisions about the variables' sizes away, which give norms their scale."""
        plain = Program(self.problem)
        sizes = plain.sizes(x, self.first.typical)
        far = plain.move_inside(x + sizes * probe(x.size, x.dtype, 2) / 2, _JITTER, sizes)
        return decisions_at(self.problem, far)

    def regional(self, site: _Site, problem: Problem | None = None) -> Problem:
        region = region_at(self.problem, site.point)
        if tips_among(region.decisions):
            rounded = with_radii(region.decisions, self._afar(site.point), site.blur)
            region = region._replace(decisions=rounded)
        structure = self.problem.structure.on_regions
        assert structure is not None
        return replace(on_region(problem or self.problem, region), structure=structure)

    def _is_at_a_tip(self, x: Vector, blur: Any) -> Flag:
        here = decisions_at(self.problem, x)
        if not tips_among(here):
            return jnp.asarray(False)
        return nearest_tip(here, self._afar(x), x.dtype) < jnp.sqrt(blur)

    def _distance(self, search: _Search | None) -> Scalar:
        times = 0 if search is None else jnp.minimum(search.misses + search.idle, _MOST_MISSES)
        return jnp.asarray(_NEAR * self.tol * _CLOSER**times, self.problem.layout.dtype)

    def begin(self) -> _Search:
        first, plain = self.first, Program(self.problem, self.tol)
        x, distance = first.iterate.x, self._distance(None)
        sizes, converged = plain.sizes(x, first.typical), first.status == int(Status.CONVERGED)
        site = _Site(_beside(plain, x, 0 * x, sizes, distance), plain.tol)
        program = Program(self.regional(site), self.tol)
        is_switch = _switch_rows(program)
        near = near_kinks(first_order(program, x), is_switch, False, sizes, distance)
        at_a_tip = self._is_at_a_tip(x, jnp.where(converged, distance, _FIRST_BLUR))

        def widened(values: Array) -> Array:
            own = np.flatnonzero(~is_switch)
            return jnp.zeros(is_switch.size, values.dtype).at[own].set(values)

        iterate = first.iterate._replace(
            y=widened(first.iterate.y), active=widened(first.iterate.active)
        )
        goes_on = jnp.isin(first.status, np.array(_WORTH_GOING_ON, np.int32))
        goes_on &= near.any() | at_a_tip | ~converged
        status = jnp.where(first.steps < self.max_steps, RUNNING, int(Status.MAX_STEPS))
        outcome = first._replace(
            iterate=iterate, status=jnp.where(goes_on, status, first.status).astype(jnp.int32)
        )
        following = site._replace(blur=jnp.where(at_a_tip, _FIRST_BLUR, site.blur))
        false, zero = jnp.asarray(False), jnp.int32(0)
        return _Search(outcome, site, following, x, false, false, 0 * x, zero, zero, zero)

    def _solve(self, search: _Search) -> _Round:
        program = Program(self.regional(search.following), self.tol)
        start = Start.cold(program, search.start)._replace(typical=self.first.typical)
        if not program.structure.is_quadratic:  # Mehrotra's own start is the better one for those.
            start = start._replace(warm=search.misses + search.failed == 0)
        settings = Settings(OnRegion(), Method.default_steps, False)
        found = loop.stages(program, settings, start, checked=True)()
        now, solved = found.iterate, found.status == int(Status.CONVERGED)
        model, is_switch = first_order(program, now.x), _switch_rows(program)
        sizes, distance = program.sizes(now.x, self.first.typical), self._distance(search)
        held = now.active | (weakly_held(model, now.y, sizes) & ~jnp.any(now.active & is_switch))
        near = near_kinks(model, is_switch, solved & held, sizes, distance)
        force = model.pull(jnp.where(is_switch, now.y, 0)) * sizes
        return _Round(
            found, model, sizes, solved, find_crossing(model, near, sizes, distance), force
        )

    def advance(self, search: _Search) -> _Search:
        this, last = self._solve(search), search.outcome.iterate
        now, program, blur = this.outcome.iterate, this.model.problem, search.following.blur
        same, improves = _compare(search, this)
        confirms, missed = this.solved & search.is_answer & same, search.is_answer & ~improves
        is_sharp = blur <= program.tol
        infeasible = this.outcome.status == int(Status.INFEASIBLE)
        counted = search._replace(
            force=jnp.where(confirms, _shortest_between(search.force, this.force), this.force),
            idle=jnp.where(confirms, search.idle + 1, 0),
            failed=jnp.where(this.solved | (improves & infeasible), 0, search.failed + 1),
            misses=search.misses + missed,
        )
        status = _verdict(counted, this, improves, confirms, is_sharp)
        kept = improves | (status == int(Status.UNBOUNDED))

        goes_across = ~confirms | (this.crossing.is_regular & ~search.is_opposite)
        downhill = -this.sizes * counted.force / (largest(counted.force) + tiny(blur))
        direction = jnp.where(goes_across, this.crossing.direction, downhill)
        sharper = jnp.where(self._is_at_a_tip(now.x, blur), _SHARPER * blur, 0)
        following = _Site(
            _beside(program, now.x, direction, this.sizes, self._distance(search)),
            jnp.where(sharper > 2 * program.tol, sharper, program.tol),
        )
        # At a tip the answer moves in proportion to the radius, and Newton's steps overshoot.
        trend = jnp.where(
            search.site.blur > blur, (blur - following.blur) / (search.site.blur - blur), 0
        )
        return counted._replace(
            start=jnp.where(
                kept, now.x + jnp.where(this.solved, trend, 0) * (now.x - last.x), last.x
            ),
            outcome=self._recorded(search.outcome, choose(kept, now, last), status),
            site=choose(kept, search.following, search.site),
            following=choose(missed, search.site, following),
            is_answer=this.solved & is_sharp & ~missed,
            is_opposite=this.crossing.is_regular & goes_across,
        )

    def _recorded(self, last: Outcome, iterate: Iterate, status: Array) -> Outcome:
        plain, no_barrier = Program(self.problem, self.tol), jnp.zeros_like(iterate.fun)
        outcome = loop.record(
            plain, self.settings, last, iterate, last.steps + 1, status, no_barrier
        )
        limited = (outcome.status == RUNNING) & (outcome.steps >= self.max_steps)
        return outcome._replace(status=jnp.where(limited, int(Status.MAX_STEPS), outcome.status))


def _switch_rows(program: Program) -> np.ndarray:
    """They follow the other constraints' inequalities, and come before the domain's."""
    count = program.source.constraints[-1].function.outputs[0].size  # type: ignore[union-attr]
    end = program.row_count - int(program.in_domain[program.equalities :].sum())
    return (np.arange(program.row_count) >= end - count) & (np.arange(program.row_count) < end)


def _beside(program: Program, x: Vector, direction: Vector, sizes: Vector, near: Scalar) -> Vector:
    jitter = _JITTER * sizes * probe(x.size, x.dtype, 1) / x.size**0.5
    moved = x + _BEYOND * near * (direction + jitter)
    return program.move_inside(moved, _JITTER**2 * _BEYOND * near, sizes)


def _compare(search: _Search, this: _Round) -> tuple[Flag, Flag]:
    """Whether the round found the same value as the last, and whether its point is to be kept."""
    last, now, program = search.outcome.iterate, this.outcome.iterate, this.model.problem
    tol, change, violation = program.tol, now.fun - last.fun, now.residuals.feasibility
    scale = jnp.abs(program.where_varying(this.model.gradient)) @ this.sizes
    stayed = jnp.all(jnp.abs(now.x - last.x) <= _BEYOND * _NEAR * tol * this.sizes)
    same = jnp.abs(change) <= tol * (jnp.abs(now.fun) + jnp.where(stayed, _JUMP * _NEAR, 1) * scale)
    nearer = (violation < last.residuals.feasibility) | ((change < 0) & (violation <= tol))
    return same, jnp.where(
        search.is_answer, this.solved & (same | (change < 0)), this.solved | nearer
    )


def _verdict(
    search: _Search, this: _Round, improves: Flag, confirms: Flag, is_sharp: Flag
) -> Array:
    """`search` has counted this round, but is otherwise as before it."""
    status, is_inside = this.outcome.status, ~this.crossing.near.any()
    balanced = largest(search.force) <= jnp.sqrt(this.model.problem.tol) * largest(this.force)
    is_opposite = search.is_opposite & this.crossing.is_regular
    return first_status(
        (this.solved & improves & is_inside & is_sharp, Status.CONVERGED),
        (confirms & (is_opposite | balanced), Status.CONVERGED),
        (status == int(Status.UNBOUNDED), Status.UNBOUNDED),
        ((search.misses > _MOST_MISSES) | (search.idle > _MOST_IDLE_ROUNDS), Status.STALLED),
        (search.is_answer | this.solved | ~is_sharp, RUNNING),
        ((search.failed > _MOST_FAILED_ROUNDS) | is_inside, status),
    )


def _shortest_between(a: Vector, b: Vector) -> Vector:
    share = jnp.clip(a @ (a - b) / ((a - b) @ (a - b) + tiny(a)), 0, 1)
    return a + share * (b - a)


def search_regions(
    problem: Problem, tol: Any, settings: Settings, first: Outcome
) -> tuple[Problem, Outcome, np.ndarray]:
    """The problem on the last region, the outcome there, and which of its rows are switches."""
    rounds = _Rounds(frozen(problem), tol, settings, first)
    outcome, site = pooled(
        Stages.of(
            rounds.begin,
            lambda search: search.outcome.status == RUNNING,
            rounds.advance,
            lambda search: (search.outcome, search.site),
        )
    )
    regional = rounds.regional(site, problem)
    return regional, outcome, _switch_rows(Program(regional, prepare=False))
