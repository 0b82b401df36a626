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

from jaxcon.arrays import Flag, Scalar, Vector, choose, eps, frozen, largest, probe, tiny
from jaxcon.batching.pool import pooled
from jaxcon.driver import loop
from jaxcon.driver.loop import Outcome, Settings
from jaxcon.kinks.crossing import Crossing, find_crossing, near_kinks, weakly_held
from jaxcon.kinks.norms import nearest_tip, tips_among, with_radii
from jaxcon.kinks.regions import decisions_at, on_region, region_at
from jaxcon.linalg.hull import Hull
from jaxcon.reading.problem import Problem
from jaxcon.solvers.interior_point.solver import OnRegion
from jaxcon.solvers.shared.method import Method, Start
from jaxcon.staging.stages import Stages
from jaxcon.standard_form.models import Model, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_slopes, objective_unit
from jaxcon.status import NO_FAULT, RUNNING, Obstacle, Status, first_status
from jaxcon.verdict.kkt import NEGLIGIBLE, Iterate

_WORTH_GOING_ON = (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED, Status.INFEASIBLE)
# Rounds in a row that may gain nothing: among dependent kinks, and when a region has no answer.
_MOST_IDLE_ROUNDS, _MOST_FAILED_ROUNDS = 50, 3
# A kink passes through a point if it is negligibly far. The other side is looked at from this many
# times as far. If that misses the point or settles nothing, the distances shrink, so many times.
_BEYOND, _MOST_MISSES = 3.0, 2
# The share of a crossing that goes in an irregular direction, off any other kink.
_JITTER = 0.1
# The most regions whose gradients are combined.
_MOST_CORNERS = 24
# Norms are rounded off over this share of their scale, and then of that radius, round by round.
_SMOOTHING = 0.1


class _Site(NamedTuple):
    """What determines a smooth problem."""

    point: Vector  # in its region
    radius: Scalar  # the radius of its norms, over their scale


class _Search(NamedTuple):
    outcome: Outcome  # its iterate has the switches' rows too
    site: _Site  # of that iterate
    following: _Site
    start: Vector  # of the next solve
    is_answer: Flag  # of its region
    crossed: Vector  # the normals of the independent kinks that the following region is across
    forces: Hull  # what the kinks hold back there, in each region so far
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

    def _distant(self, x: Vector) -> Any:
        """The decisions about the variables' sizes away, which give norms their scale."""
        plain = Program(self.problem)
        sizes = plain.sizes(x, self.first.floor)
        far = plain.move_inside(x + sizes * probe(x.size, x.dtype, 2) / 2, _JITTER, sizes)
        return decisions_at(self.problem, far)

    def regional(self, site: _Site, problem: Problem | None = None) -> Problem:
        region = region_at(self.problem, site.point)
        if tips_among(region.decisions):
            rounded = with_radii(region.decisions, self._distant(site.point), site.radius)
            region = region._replace(decisions=rounded)
        structure = self.problem.structure.on_regions
        assert structure is not None
        return replace(on_region(problem or self.problem, region), structure=structure)

    def _is_at_a_tip(self, x: Vector, radius: Any) -> Flag:
        here = decisions_at(self.problem, x)
        if not tips_among(here):
            return jnp.asarray(False)
        return nearest_tip(here, self._distant(x), x.dtype) < jnp.sqrt(radius)

    def _is_sharp(self, site: _Site, this: _Round) -> Flag:
        """Whether the norms' radii are negligible here. A far site would have made them large."""
        if not tips_among(decisions_at(self.problem, site.point)):
            return jnp.asarray(True)
        return (site.radius <= self.tol) & jnp.all(jnp.abs(site.point) <= NEGLIGIBLE * this.sizes)

    def _is_exact(self, x: Vector) -> Flag:
        """Whether a region's conflict is the problem's own. Rounded norms tighten its rows."""
        if not tips_among(decisions_at(self.problem, x)):
            return jnp.asarray(True)
        return (self.first.status == int(Status.INFEASIBLE)) & ~self._is_at_a_tip(x, self.tol**0.5)

    def _distance(self, search: _Search | None) -> Scalar:
        times = 0 if search is None else jnp.minimum(search.misses + search.idle, _MOST_MISSES)
        return jnp.asarray(self.tol * float(NEGLIGIBLE) ** (1 - times), self.problem.layout.dtype)

    def begin(self) -> _Search:
        first, plain = self.first, Program(self.problem, self.tol)
        x, distance = first.iterate.x, self._distance(None)
        sizes, converged = plain.sizes(x, first.floor), first.status == int(Status.CONVERGED)
        site = _Site(_beside(plain, x, 0 * x, sizes, distance), plain.tol)
        program = Program(self.regional(site), self.tol)
        is_switch = _switch_rows(program)
        near = near_kinks(with_jacobian(program, x), is_switch, False, sizes, distance)
        at_a_tip = self._is_at_a_tip(x, jnp.where(converged, distance, _SMOOTHING))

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
        following = site._replace(radius=jnp.where(at_a_tip, _SMOOTHING, site.radius))
        false, zero = jnp.asarray(False), jnp.int32(0)
        crossed, forces = jnp.zeros_like(iterate.y), Hull.of(0 * x, min(x.size + 2, _MOST_CORNERS))
        return _Search(outcome, site, following, x, false, crossed, forces, zero, zero, zero)

    def _solve(self, search: _Search) -> _Round:
        program = Program(self.regional(search.following), self.tol)
        start = Start.cold(program, search.start)._replace(scale=self.first.floor)
        if not program.structure.is_quadratic:  # Mehrotra's own start is the better one for those.
            start = start._replace(warm=search.misses + search.failed == 0)
        settings = Settings(OnRegion(), Method.default_steps, False)
        found = loop.stages(program, settings, start, checked=True)()
        now, solved = found.iterate, found.status == int(Status.CONVERGED)
        model, is_switch = with_jacobian(program, now.x), _switch_rows(program)
        sizes, distance = program.sizes(now.x, self.first.floor), self._distance(search)
        held = now.active | (weakly_held(model, now.y, sizes) & ~jnp.any(now.active & is_switch))
        near = near_kinks(model, is_switch, solved & held, sizes, distance)
        force = model.pull(jnp.where(is_switch, now.y, 0)) * sizes
        crossing = find_crossing(model, near, now.active & ~is_switch, sizes, distance)
        return _Round(found, model, sizes, solved, crossing, force)

    def advance(self, search: _Search) -> _Search:
        this, last = self._solve(search), search.outcome.iterate
        now, program, radius = this.outcome.iterate, this.model.problem, search.following.radius
        confirms, improves = _compare(search, this)
        missed = search.is_answer & ~improves
        is_sharp = self._is_sharp(search.following, this)
        at_a_tip = self._is_at_a_tip(now.x, radius)
        infeasible = this.outcome.status == int(Status.INFEASIBLE)
        afresh = Hull.of(this.force, search.forces.weights.size)
        counted = search._replace(
            forces=choose(confirms, search.forces.with_corner(this.force), afresh),
            idle=jnp.where(confirms, search.idle + 1, 0),
            failed=jnp.where(this.solved | (improves & infeasible), 0, search.failed + 1),
            misses=search.misses + missed,
        )
        status = _verdict(counted, this, improves, confirms, is_sharp, self._is_exact(now.x))
        kept = improves | (status == int(Status.UNBOUNDED))

        force = counted.forces.nearest
        downhill = -this.sizes * force / (largest(force) + tiny(radius))
        direction = jnp.where(~confirms, this.crossing.direction, downhill)
        sharper = jnp.where(at_a_tip, _SMOOTHING * radius, 0)
        following = _Site(
            _beside(program, now.x, direction, this.sizes, self._distance(search)),
            jnp.where(sharper > 2 * program.tol, sharper, program.tol),
        )
        # At a tip the answer moves in proportion to the radius, and Newton's steps overshoot.
        trend = (radius - following.radius) / (search.site.radius - radius)
        trend = jnp.where(this.solved & (search.site.radius > radius), trend, 0)
        return counted._replace(
            start=jnp.where(kept, now.x + trend * (now.x - last.x), last.x),
            outcome=self._recorded(search.outcome, choose(kept, now, last), status),
            site=choose(kept, search.following, search.site),
            following=choose(missed, search.site, following),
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
            status=status, fault=jnp.where(gave_up, jnp.int32(Obstacle.KINK), NO_FAULT)
        )


def _switch_rows(program: Program) -> np.ndarray:
    """They follow the other constraints' inequalities, and come before the domain's and cones."""
    count = program.source.constraints[-1].function.outputs[0].size  # type: ignore[union-attr]
    end = program.row_count - program.cones.size
    end -= int(program.in_domain[program.equalities :].sum())
    return (np.arange(program.row_count) >= end - count) & (np.arange(program.row_count) < end)


def _beside(program: Program, x: Vector, direction: Vector, sizes: Vector, near: Scalar) -> Vector:
    jitter = _JITTER * sizes * probe(x.size, x.dtype, 1) / x.size**0.5
    moved = x + _BEYOND * near * (direction + jitter)
    return program.move_inside(moved, _JITTER**2 * _BEYOND * near, sizes)


def _compare(search: _Search, this: _Round) -> tuple[Flag, Flag]:
    """Whether the round found the last one's answer again, and whether its point is to be kept."""
    last, now, program = search.outcome.iterate, this.outcome.iterate, this.model.problem
    tol, change, violation = program.tol, now.fun - last.fun, now.residuals.feasibility
    scale = jnp.abs(program.where_varying(this.model.gradient)) @ this.sizes
    stayed = jnp.all(jnp.abs(now.x - last.x) <= _BEYOND * NEGLIGIBLE * tol * this.sizes)
    # A jump is a change far larger than the slope explains over the distance to a kink.
    same = jnp.abs(change) <= tol * (jnp.abs(now.fun) + jnp.where(stayed, NEGLIGIBLE**3, 1) * scale)
    # Sizes that are far too large must not make different values the same.
    terms = jnp.abs(now.fun) + jnp.abs(program.where_varying(this.model.gradient) * now.x).sum()
    same &= jnp.abs(change) <= NEGLIGIBLE**2 * tol * (terms + tol * scale)
    nearer = (violation < last.residuals.feasibility) | ((change < 0) & (violation <= tol))
    is_near = jnp.all(jnp.abs(now.x - last.x) <= jnp.sqrt(tol) * this.sizes)
    is_kept = jnp.where(search.is_answer, this.solved & (same | (change < 0)), this.solved | nearer)
    return this.solved & search.is_answer & same & is_near, is_kept


def _verdict(
    search: _Search, this: _Round, improves: Flag, confirms: Flag, is_sharp: Flag, is_exact: Flag
) -> Array:
    """`search` has counted this round, but is otherwise as before it."""
    status, is_inside = this.outcome.status, ~this.crossing.near.any()
    tol, unit = this.model.problem.tol, objective_unit(this.model, this.sizes)
    allowed = NEGLIGIBLE * tol * jnp.maximum(largest(this.force), unit)
    balanced = largest(search.forces.nearest) <= allowed
    # Nor may one variable's large slopes hide another's that do not cancel.
    slopes = objective_slopes(this.model, this.sizes)
    own = jnp.abs(search.forces.corners).max(0) + slopes * this.sizes
    balanced &= jnp.all(jnp.abs(search.forces.nearest) <= jnp.sqrt(tol) * own + eps(tol) * unit)
    # Among three tied entries the rows change, and two regions no longer hold every edge.
    mismatch = largest(search.crossed + this.crossing.normals)
    is_opposite = this.crossing.is_regular & (mismatch < eps(tol) ** 0.25 * largest(search.crossed))
    is_unproved = (status == int(Status.INFEASIBLE)) & ~(is_exact & is_inside)
    is_unproved |= status == int(Status.MAX_STEPS)
    unproved = jnp.where(is_unproved, int(Status.STALLED), status)
    return first_status(
        (this.solved & improves & is_inside & is_sharp, Status.CONVERGED),
        (confirms & (is_opposite | balanced), Status.CONVERGED),
        (status == int(Status.UNBOUNDED), Status.UNBOUNDED),
        ((search.misses > _MOST_MISSES) | (search.idle > _MOST_IDLE_ROUNDS), Status.STALLED),
        (search.is_answer | this.solved | ~is_sharp, RUNNING),
        ((search.failed > _MOST_FAILED_ROUNDS) | is_inside, unproved),
    )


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
