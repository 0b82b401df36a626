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
from jaxcon.kinks.crossing import BEYOND, NEAR, find_crossing, weakly_held
from jaxcon.kinks.regions import on_region, region_at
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
# A jump is a change larger than the slope explains over this many times the distance to a kink.
_JUMP = 100.0
# The share of a crossing that goes in an irregular direction, off any other kink.
_JITTER = 0.1


class _Search(NamedTuple):
    outcome: Outcome  # its iterate has the switches' rows too
    reference: Vector  # a point in the region of that iterate
    following: Vector  # and one in the next
    is_answer: Flag  # of its region
    is_regular: Flag
    force: Vector  # the least convex combination so far of what the kinks hold back there
    idle: Array
    failed: Array


class _Rounds:
    def __init__(self, problem: Problem, tol: Any, settings: Settings) -> None:
        self.problem, self.tol, self.settings = problem, tol, settings
        self.max_steps = settings.max_steps or 0

    def regional(self, reference: Vector, problem: Problem | None = None) -> Problem:
        region = region_at(self.problem, reference)
        structure = self.problem.structure.on_regions
        assert structure is not None
        return replace(on_region(problem or self.problem, region), structure=structure)

    def switch_rows(self, program: Program) -> np.ndarray:
        """They follow the other constraints' inequalities, and come before the domain's."""
        count = program.source.constraints[-1].function.outputs[0].size  # type: ignore[union-attr]
        end = program.row_count - int(program.in_domain[program.equalities :].sum())
        return (np.arange(program.row_count) >= end - count) & (np.arange(program.row_count) < end)

    def _beside(self, program: Program, x: Vector, direction: Vector, sizes: Vector) -> Vector:
        distance = BEYOND * NEAR * program.tol
        moved = x + distance * (
            direction + _JITTER * sizes * probe(x.size, x.dtype, 1) / x.size**0.5
        )
        return program.move_inside(moved, _JITTER**2 * distance, sizes)

    def begin(self, first: Outcome) -> _Search:
        x, plain = first.iterate.x, Program(self.problem, self.tol)
        reference = self._beside(plain, x, 0 * x, first.sizes)
        program = Program(self.regional(reference), self.tol)
        is_switch = self.switch_rows(program)
        on_kink = find_crossing(first_order(program, x), is_switch, False, first.sizes).near.any()  # type: ignore[arg-type]

        def widened(values: Array) -> Array:
            return (
                jnp.zeros(is_switch.size, values.dtype).at[np.flatnonzero(~is_switch)].set(values)
            )

        iterate = first.iterate._replace(
            y=widened(first.iterate.y), active=widened(first.iterate.active)
        )
        goes_on = jnp.isin(first.status, np.array(_WORTH_GOING_ON, np.int32))
        goes_on &= on_kink | (first.status != int(Status.CONVERGED))
        status = jnp.where(first.steps < self.max_steps, RUNNING, int(Status.MAX_STEPS))
        outcome = first._replace(
            iterate=iterate, status=jnp.where(goes_on, status, first.status).astype(jnp.int32)
        )
        false, zero = jnp.asarray(False), jnp.int32(0)
        return _Search(outcome, reference, reference, false, false, 0 * x, zero, zero)

    def advance(self, search: _Search) -> _Search:
        last, sizes = search.outcome.iterate, search.outcome.sizes
        program = Program(self.regional(search.following), self.tol)
        start = Start.cold(program, last.x)._replace(scale=jnp.maximum(sizes, jnp.abs(last.x)))
        found = loop.stages(
            program, Settings(OnRegion(), Method.default_steps, False), start, jnp.int32(RUNNING)
        )()
        now, solved = found.iterate, found.status == int(Status.CONVERGED)
        model, is_switch = first_order(program, now.x), self.switch_rows(program)
        held = now.active | (
            weakly_held(model, now.y, found.sizes) & ~jnp.any(now.active & is_switch)
        )
        crossing = find_crossing(
            model,
            is_switch,
            solved & (held),
            found.sizes,
        )

        same, lower = _compare(model, last, now, found.sizes)
        confirms = solved & search.is_answer & same
        own_force = model.pull(jnp.where(is_switch, now.y, 0)) * found.sizes
        force = jnp.where(confirms, _shortest_between(search.force, own_force), own_force)
        balanced = largest(force) <= jnp.sqrt(program.tol) * largest(own_force)
        regular = search.is_regular & crossing.is_regular
        improves = jnp.where(
            search.is_answer,
            solved & (lower | same),
            solved
            | (now.residuals.feasibility < last.residuals.feasibility)
            | (lower & (now.residuals.feasibility <= program.tol)),
        )
        idle = jnp.where(confirms, search.idle + 1, 0)
        failed = jnp.where(
            solved | (improves & (found.status == int(Status.INFEASIBLE))), 0, search.failed + 1
        )
        status = first_status(
            (solved & improves & ~crossing.near.any(), Status.CONVERGED),
            (confirms & (regular | balanced), Status.CONVERGED),
            (found.status == int(Status.UNBOUNDED), Status.UNBOUNDED),
            (search.is_answer & ~improves, Status.STALLED),
            (idle > _MOST_IDLE_ROUNDS, Status.STALLED),
            ((failed > _MOST_FAILED_ROUNDS) | ~crossing.near.any(), found.status),
        )
        direction = jnp.where(
            confirms, -found.sizes * force / (largest(force) + tiny(force)), crossing.direction
        )
        kept = improves | (status == int(Status.UNBOUNDED))
        outcome = loop.record(
            Program(self.problem, self.tol),
            self.settings,
            search.outcome,
            choose(kept, now, last),
            search.outcome.steps + 1,
            status,
            jnp.zeros_like(now.fun),
        )
        limited = (outcome.status == RUNNING) & (outcome.steps >= self.max_steps)
        return _Search(
            outcome._replace(status=jnp.where(limited, int(Status.MAX_STEPS), outcome.status)),
            jnp.where(kept, search.following, search.reference),
            self._beside(program, now.x, direction, found.sizes),
            solved,
            crossing.is_regular & ~confirms,
            force,
            idle,
            failed,
        )


def _compare(model: Model, last: Iterate, now: Iterate, sizes: Vector) -> tuple[Flag, Flag]:
    """Whether `now` is the same answer, and whether it is a lower one."""
    tol, change = model.problem.tol, now.fun - last.fun
    scale: Scalar = jnp.abs(model.problem.where_varying(model.gradient)) @ sizes
    stayed = jnp.all(jnp.abs(now.x - last.x) <= BEYOND * NEAR * tol * sizes)
    allowed = tol * (jnp.abs(now.fun) + jnp.where(stayed, _JUMP * NEAR, 1) * scale)
    return jnp.abs(change) <= allowed, change < 0


def _shortest_between(a: Vector, b: Vector) -> Vector:
    share = jnp.clip(a @ (a - b) / ((a - b) @ (a - b) + tiny(a)), 0, 1)
    return a + share * (b - a)


def search_regions(
    problem: Problem, tol: Any, settings: Settings, first: Outcome
) -> tuple[Problem, Outcome, np.ndarray]:
    """The problem on the last region, the outcome there, and which of its rows are switches."""
    rounds = _Rounds(frozen(problem), tol, settings)
    outcome, reference = pooled(
        Stages.of(
            lambda: rounds.begin(first),
            lambda search: search.outcome.status == RUNNING,
            rounds.advance,
            lambda search: (search.outcome, search.reference),
        )
    )
    regional = rounds.regional(reference, problem)
    return regional, outcome, rounds.switch_rows(Program(regional, prepare=False))
