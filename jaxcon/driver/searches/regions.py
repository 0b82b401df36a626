"""A search over the smooth regions of a nonsmooth problem, from where a solver stopped.

On one region the problem is smooth, and the kinks that bound it are constraint rows, called
switches. A round solves that problem and then crosses every kink that the solution lies on. If the
solution on the far side is the same, it is a local minimum: when the kinks' normals are
independent, each edge out of the point lies in one of those two regions (Griewank and Walther,
2016). When they are dependent, the regions are tried in turn until some convex combination of their
gradients meets the KKT conditions (Lewis and Overton, 2013).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, PyTree, Scalar, Vector, choose, eps, frozen, largest, probe, tiny
from jaxcon.batching.pool import pooled
from jaxcon.driver import first_try, loop
from jaxcon.driver.guess import Guess
from jaxcon.driver.loop import Outcome
from jaxcon.driver.reach import Reach
from jaxcon.driver.searches.base import Search, Work, deferred, solve_piece, within
from jaxcon.driver.searches.direct import Direct, analysed, is_watched
from jaxcon.driver.settings import Settings
from jaxcon.kinks.crossing import SAME_NORMAL, Crossing, find_crossing, near_kinks, weakly_held
from jaxcon.kinks.norms import nearest_tip, tips_among, with_radii
from jaxcon.kinks.regions import decisions_at, on_region, region_at, regional_structure
from jaxcon.kinks.tables import suits_a_walk
from jaxcon.linalg.hull import Hull
from jaxcon.reading.problem import Goal, Problem, Structure
from jaxcon.solvers.first_try.cells import CellWalk
from jaxcon.solvers.interior_point.solver import OnRegion
from jaxcon.solvers.shared.method import Method, Start
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.stages import Loop
from jaxcon.staging.task import Chain
from jaxcon.standard_form.models import Model, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_slopes, objective_unit
from jaxcon.status import RUNNING, Fault, Reason, Status, first_status
from jaxcon.verdict.kkt import NEGLIGIBLE, Iterate

_WORTH_GOING_ON = (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED, Status.INFEASIBLE)
# Limits on consecutive rounds that return to the same point, as happens among dependent kinks, and
# on consecutive rounds whose solve fails.
_MOST_IDLE_ROUNDS, _MOST_FAILED_ROUNDS = 50, 3
# A point is on a kink if their distance, relative to the variables' sizes, is within this multiple
# of `tol`.
_FIRST_DISTANCE = 10.0
# The next region is chosen at `_BEYOND` times that distance. If its solve misses the answer or
# proves nothing, the distances shrink by the factor `_FIRST_DISTANCE`, at most `_MOST_MISSES`
# times.
_BEYOND, _MOST_MISSES = 3.0, 2
# The relative size of a pseudo-random offset, which keeps a crossing from landing on another kink.
_JITTER = 0.1
# The most regions whose gradients are combined.
_MOST_CORNERS = 24
# A norm is smoothed as `√(s + radius²)`. The radius starts at this fraction of the norm's scale,
# and shrinks by the same factor in each round.
_SMOOTHING = 0.1
# A site is far from a solution if it exceeds this multiple of the variables' sizes there.
_FAR_SITE = 10
# If the point has not moved, a change above this multiple of `tol` times the objective's scale is a
# discontinuity.
_JUMP = 1000
# Two objective values count as equal only within this multiple of `tol` times their terms.
_SAME_VALUE = 100


class _Site(NamedTuple):
    """Identifies one smooth problem: a region, and how much its norms are smoothed."""

    point: Vector  # any point inside the region
    radius: Scalar  # the norms' smoothing radius, relative to their scale
    floor: Vector  # as in `Scaling`; it gives the norms their scale


class _Search(NamedTuple):
    outcome: Outcome  # its iterate has the switches' rows too, and its piece is a `_Site`
    following: _Site
    start: Vector  # of the next solve
    is_answer: Flag  # the outcome solves the problem on its region
    crossed: Vector  # the normals of the kinks crossed to reach `following`, if independent
    held_slopes: Hull  # the switches' part of `Jᵀy`, from each region that gave this point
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
    held_slope: Vector


@dataclass(frozen=True)
class Regions(Search):
    structure: Structure  # of the smooth problem on any region
    switches: range  # the rows of that problem that are the region's boundaries

    @property
    def leaves_doubts(self) -> bool:
        return False

    @property
    def advice(self) -> list[str]:
        return ["solver=jc.InteriorPoint() builds no such search, if the answer is on no kink"]

    @classmethod
    def apply(cls, problem: Problem, settings: Settings) -> tuple["Regions", Problem] | None:
        if settings.solver is not None or problem.goal is not Goal.OPTIMUM:
            return None
        if (found := regional_structure(problem)) is None:
            return None
        problem, (regional, switches) = analysed(problem, settings), found
        structure = replace(problem.structure, stops_at_kinks=True)
        may_walk = structure.sparsity is None and not is_watched(problem, settings)
        if may_walk and suits_a_walk(problem, len(switches)):
            structure = replace(structure, cells=(replace(regional, sparsity=None), switches))
        return cls(*found), replace(problem, structure=structure)

    def __str__(self) -> str:
        return "a search from region to region"

    def work(self, program: Program, settings: Settings, guess: Guess, reach: Reach) -> Work:
        if program.structure.cells and not program.has_pivots:
            tried = deferred(first_try.stages, program, settings, guess, kind=CellWalk)
            tried = tried.then(Recipe.of(_with_site, program.arguments[1]))
            robust = deferred(_all_at_once, program, settings, guess, regions=self)
            methods = f"{CellWalk.purpose}, and InteriorPoint on each region where that fails"
            return Work(within(reach, tried, robust), methods)
        chain, methods = Direct().work(program, settings, guess, reach)
        make = _rounds if reach >= Reach.ROUNDS else _no_rounds
        rounds = deferred(make, program, settings, pooled(chain), regions=self)
        return Work(Chain.of(rounds), f"{methods}, and InteriorPoint on each region")

    def solved(self, program: Program, settings: Settings, start: Start) -> Outcome:
        return _rounds(program, settings, super().solved(program, settings, start), self)()

    def smooth(self, problem: Problem, piece: PyTree, tol: Any) -> Problem:
        still = frozen(problem)
        region = region_at(still, piece.point)
        if tips_among(region.decisions):
            distant = _distant(still, piece.point, piece.floor)
            region = region._replace(decisions=with_radii(region.decisions, distant, piece.radius))
        return replace(on_region(problem, region), structure=self.structure)

    def is_switch(self, rows: int) -> np.ndarray:
        return np.isin(np.arange(rows), self.switches)

    def own_rows(self, values: Array) -> Array:
        return values[np.flatnonzero(~self.is_switch(values.size))]

    def widened(self, problem: Problem, outcome: Outcome, tol: Any) -> Outcome:
        """`outcome` with zero multipliers for the switches, and a site next to its point."""
        found, plain = outcome.iterate, Program(problem, tol)
        is_switch = self.is_switch(found.y.size + len(self.switches))

        def wide(values: Array) -> Array:
            own = np.flatnonzero(~is_switch)
            return jnp.zeros(is_switch.size, values.dtype).at[own].set(values)

        sizes = plain.sizes(found.x, outcome.floor)
        point = _beside(plain, found.x, 0 * found.x, sizes, _FIRST_DISTANCE * plain.tol)
        iterate = found._replace(y=wide(found.y), active=wide(found.active))
        return outcome._replace(iterate=iterate, piece=_Site(point, plain.tol, outcome.floor))

    def resume(self, problem: Problem, settings: Settings, last: Outcome, tol: Any) -> Outcome:
        """Search from the point of `last`, as one round of an outer search.

        That point solved a different problem, so it is marked as infeasible and stalled.
        """
        found = last.iterate
        iterate = found._replace(
            y=self.own_rows(found.y),
            active=self.own_rows(found.active),
            residuals=found.residuals._replace(feasibility=jnp.full_like(found.fun, jnp.inf)),
        )
        status, steps = jnp.int32(Status.STALLED), jnp.int32(0)
        first = last._replace(iterate=iterate, status=status, steps=steps, history=None)
        return _Rounds(self, problem, tol, settings.unwatched(), first).stages()()


def _rounds(program: Program, settings: Settings, first: Outcome, regions: Regions) -> Loop:
    return _Rounds(regions, program.arguments[0], program.tol, settings, first).stages()


def _with_site(tol: Any, walked: Outcome) -> Outcome:
    return walked._replace(
        piece=_Site(walked.piece, jnp.asarray(tol, walked.floor.dtype), walked.floor)
    )


def _all_at_once(program: Program, settings: Settings, start: Start, regions: Regions) -> Loop:
    return Loop.of_no_steps(lambda: regions.solved(program, settings, start))


def _no_rounds(program: Program, settings: Settings, first: Outcome, regions: Regions) -> Loop:
    """Stands in for rounds that are not compiled, and asks for that reach if any is needed."""

    def looked() -> Outcome:
        found = _rounds(program, settings, first, regions).begin().outcome
        return found._replace(status=Reach.ROUNDS.asked_for(found.status == RUNNING, found.status))

    return Loop.of_no_steps(looked)


def _distant(problem: Problem, x: Vector, floor: Vector) -> Any:
    """The kinks' decisions at a point about one size away from `x`, which give norms a scale."""
    plain = Program(problem)
    sizes = plain.sizes(x, floor)
    far = plain.move_inside(x + sizes * probe(x.size, x.dtype, 2) / 2, _JITTER, sizes)
    return decisions_at(problem, far)


class _Rounds:
    def __init__(
        self, regions: Regions, problem: Problem, tol: Any, settings: Settings, first: Outcome
    ) -> None:
        self.regions, self.problem, self.tol = regions, problem, tol
        self.settings, self.first, self.max_steps = settings, first, settings.max_steps or 0

    def stages(self) -> Loop:
        def is_running(search: _Search) -> Flag:
            return search.outcome.status == RUNNING

        return Loop(self.begin, is_running, self.advance, lambda search: search.outcome)

    def _on(self, site: _Site) -> Program:
        return Program(self.regions.smooth(self.problem, site, self.tol), self.tol)

    def _is_at_a_tip(self, x: Vector, radius: Any) -> Flag:
        here = decisions_at(self.problem, x)
        if not tips_among(here):
            return jnp.asarray(False)
        distant = _distant(self.problem, x, self.first.floor)
        return nearest_tip(here, distant, x.dtype) < jnp.sqrt(radius)

    def _is_sharp(self, site: _Site, this: _Round) -> Flag:
        """Whether the smoothing of the norms is negligible at this round's solution.

        The radii are relative to scales taken at the site, so a far site would make them large.
        """
        if not tips_among(decisions_at(self.problem, site.point)):
            return jnp.asarray(True)
        return (site.radius <= self.tol) & jnp.all(jnp.abs(site.point) <= _FAR_SITE * this.sizes)

    def _is_exact(self, x: Vector) -> Flag:
        """Whether an infeasible region can be trusted, given that smoothed norms tighten rows."""
        return ~self._is_at_a_tip(x, jnp.sqrt(self.tol))

    def _distance(self, search: _Search) -> Scalar:
        times = jnp.minimum(search.misses + search.idle, _MOST_MISSES)
        return jnp.asarray(self.tol * _FIRST_DISTANCE ** (1 - times), self.problem.layout.dtype)

    def begin(self) -> _Search:
        first = self.regions.widened(self.problem, self.first, self.tol)
        x, site, program = first.iterate.x, first.piece, self._on(first.piece)
        sizes, converged = program.sizes(x, first.floor), first.status == int(Status.CONVERGED)
        is_switch, distance = (
            self.regions.is_switch(program.row_count),
            _FIRST_DISTANCE * program.tol,
        )
        near = near_kinks(with_jacobian(program, x), is_switch, False, sizes, distance)
        at_a_tip = self._is_at_a_tip(x, jnp.where(converged, distance, _SMOOTHING))
        goes_on = jnp.isin(first.status, np.array(_WORTH_GOING_ON, np.int32))
        goes_on &= near.any() | at_a_tip | ~converged
        status = jnp.where(first.steps < self.max_steps, RUNNING, int(Status.MAX_STEPS))
        outcome = first._replace(status=jnp.where(goes_on, status, first.status).astype(jnp.int32))
        following = site._replace(radius=jnp.where(at_a_tip, _SMOOTHING, site.radius))
        false, zero = jnp.asarray(False), jnp.int32(0)
        held_slopes = Hull.of(0 * x, min(x.size + 2, _MOST_CORNERS))
        crossed = jnp.zeros_like(first.iterate.y)
        return _Search(outcome, following, x, false, crossed, held_slopes, zero, zero, zero)

    def _solve(self, search: _Search) -> _Round:
        program, settings = self._on(search.following), Settings(OnRegion(), Method.default_steps)
        is_near = search.misses + search.failed == 0
        found = solve_piece(program, settings, search.start, self.first.floor, is_near)
        now, solved = found.iterate, found.status == int(Status.CONVERGED)
        model, is_switch = with_jacobian(program, now.x), self.regions.is_switch(program.row_count)
        sizes, distance = program.sizes(now.x, self.first.floor), self._distance(search)
        held = now.active | weakly_held(model, now.y, sizes)
        near = near_kinks(model, is_switch, solved & held, sizes, distance)
        held_slope = model.pull(jnp.where(is_switch, now.y, 0)) * sizes
        crossing = find_crossing(model, near, now.active & ~is_switch, sizes, distance)
        return _Round(found, model, sizes, solved, crossing, held_slope)

    def advance(self, search: _Search) -> _Search:
        this, last, site = self._solve(search), search.outcome.iterate, search.outcome.piece
        now, program, radius = this.outcome.iterate, this.model.problem, search.following.radius
        confirms, improves = _compare(search, this)
        missed = search.is_answer & ~improves
        is_sharp = self._is_sharp(search.following, this)
        at_a_tip = self._is_at_a_tip(now.x, radius)
        infeasible = this.outcome.status == int(Status.INFEASIBLE)
        afresh = Hull.of(this.held_slope, search.held_slopes.weights.size)
        counted = search._replace(
            held_slopes=choose(confirms, search.held_slopes.with_corner(this.held_slope), afresh),
            idle=jnp.where(confirms, search.idle + 1, 0),
            failed=jnp.where(this.solved | (improves & infeasible), 0, search.failed + 1),
            misses=search.misses + missed,
        )
        status = _verdict(counted, this, improves, confirms, is_sharp, self._is_exact(now.x))
        kept = improves | (status == int(Status.UNBOUNDED))

        held_slope = counted.held_slopes.nearest
        downhill = -this.sizes * held_slope / (largest(held_slope) + tiny(radius))
        direction = jnp.where(~confirms, this.crossing.direction, downhill)
        sharper = jnp.where(at_a_tip, _SMOOTHING * radius, 0)
        following = _Site(
            _beside(program, now.x, direction, this.sizes, self._distance(search)),
            jnp.where(sharper > 2 * program.tol, sharper, program.tol),
            site.floor,
        )
        # Where a norm is zero, the solution moves in proportion to the radius and Newton steps
        # overshoot. So the next start is extrapolated linearly in the radius.
        trend = (radius - following.radius) / (site.radius - radius)
        trend = jnp.where(this.solved & (site.radius > radius), trend, 0)
        outcome = self._recorded(search.outcome, choose(kept, now, last), status)
        return counted._replace(
            start=jnp.where(kept, now.x + trend * (now.x - last.x), last.x),
            outcome=outcome._replace(piece=choose(kept, search.following, site)),
            following=choose(missed, site, following),
            is_answer=this.solved & is_sharp & ~missed,
            crossed=jnp.where(this.crossing.is_regular & ~confirms, this.crossing.normals, 0),
        )

    def _recorded(self, last: Outcome, iterate: Iterate, status: Array) -> Outcome:
        plain, no_barrier = Program(self.problem, self.tol), jnp.zeros_like(iterate.fun)
        outcome = loop.record(
            plain, self.settings, last, iterate, last.steps + 1, status, no_barrier
        )
        limited = (outcome.status == RUNNING) & (outcome.steps >= self.max_steps)
        status = jnp.where(limited, int(Status.MAX_STEPS), outcome.status)
        gave_up = limited | (status == int(Status.STALLED))
        return outcome._replace(
            status=status, fault=Fault.of().unless(gave_up, Fault.of(Reason.KINK))
        )


def _beside(program: Program, x: Vector, direction: Vector, sizes: Vector, near: Scalar) -> Vector:
    jitter = _JITTER * sizes * probe(x.size, x.dtype, 1) / x.size**0.5
    moved = x + _BEYOND * near * (direction + jitter)
    return program.move_inside(moved, _JITTER**2 * _BEYOND * near, sizes)


def _compare(search: _Search, this: _Round) -> tuple[Flag, Flag]:
    """Whether this round found the previous answer again, and whether to keep its point."""
    last, now, program = search.outcome.iterate, this.outcome.iterate, this.model.problem
    tol, change, violation = program.tol, now.fun - last.fun, now.residuals.feasibility
    scale = jnp.abs(program.where_varying(this.model.gradient)) @ this.sizes
    stayed = jnp.all(jnp.abs(now.x - last.x) <= _BEYOND * _FIRST_DISTANCE * tol * this.sizes)
    # A discontinuity is a change far larger than the gradient explains over the distance to a kink.
    same = jnp.abs(change) <= tol * (jnp.abs(now.fun) + jnp.where(stayed, _JUMP, 1) * scale)
    # `sizes` may be far too large, so also compare with the objective's terms at this point.
    terms = jnp.abs(now.fun) + jnp.abs(program.where_varying(this.model.gradient) * now.x).sum()
    same &= jnp.abs(change) <= _SAME_VALUE * tol * (terms + tol * scale)
    nearer = (violation < last.residuals.feasibility) | ((change < 0) & (violation <= tol))
    is_near = jnp.all(jnp.abs(now.x - last.x) <= jnp.sqrt(tol) * this.sizes)
    is_kept = jnp.where(search.is_answer, this.solved & (same | (change < 0)), this.solved | nearer)
    return this.solved & search.is_answer & same & is_near, is_kept


def _verdict(
    search: _Search, this: _Round, improves: Flag, confirms: Flag, is_sharp: Flag, is_exact: Flag
) -> Array:
    """The status after a round. In `search`, only the counters and the hull include that round."""
    status, is_inside = this.outcome.status, ~this.crossing.near.any()
    tol, unit = this.model.problem.tol, objective_unit(this.model, this.sizes)
    allowed = NEGLIGIBLE * tol * jnp.maximum(largest(this.held_slope), unit)
    balanced = largest(search.held_slopes.nearest) <= allowed
    # Each entry of the combined gradient must also be small relative to its own terms, and not only
    # relative to the largest entry.
    slopes = objective_slopes(this.model, this.sizes)
    own = jnp.abs(search.held_slopes.corners).max(0) + slopes * this.sizes
    balanced &= jnp.all(
        jnp.abs(search.held_slopes.nearest) <= jnp.sqrt(tol) * own + eps(tol) * unit
    )
    # Two regions prove optimality only if their normals are exactly opposite. That fails where
    # three entries tie, as in a `max`, since the switches then differ between the regions.
    mismatch = largest(search.crossed + this.crossing.normals)
    is_opposite = this.crossing.is_regular & (
        mismatch < eps(tol) ** SAME_NORMAL * largest(search.crossed)
    )
    is_unproved = (status == int(Status.INFEASIBLE)) & ~(is_exact & is_inside)
    is_unproved |= status == int(Status.MAX_STEPS)
    unproved = jnp.where(is_unproved, int(Status.STALLED), status)
    return first_status(
        (this.solved & improves & is_inside & is_sharp, Status.CONVERGED),
        (confirms & (is_opposite | balanced), Status.CONVERGED),
        (status == int(Status.UNBOUNDED), Status.UNBOUNDED),
        ((search.misses > _MOST_MISSES) | (search.idle > _MOST_IDLE_ROUNDS), Status.STALLED),
        (search.is_answer | this.solved | ~is_sharp, RUNNING),
        # A first failure may be only that of a warm start, so the next round starts cold.
        ((search.failed > _MOST_FAILED_ROUNDS) | (is_inside & (search.failed != 1)), unproved),
    )
