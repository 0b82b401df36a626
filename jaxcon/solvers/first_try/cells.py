"""A walk from cell to cell of an interpolated table.

Within one cell the problem is smooth, and the cell's boundaries, or walls, are inequality rows. The
next cell is the one across every wall that the step has reached. So at a node or an edge of the
table, the walk alternates between two opposite cells. A point that is optimal in both is a local
minimum, provided that the walls and active constraints are linearly independent: each edge leaving
the point then lies in one of the two cells (Griewank and Walther, 2016). If they are dependent, the
walk makes a tour of all the cells around the point.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Scalar,
    Vector,
    choose,
    eps,
    largest,
    tiny,
    when,
)
from jaxcon.kinks.crossing import SAME_NORMAL
from jaxcon.kinks.regions import Region, decisions_at, on_region
from jaxcon.solvers.first_try.attempt import LAST_STEP, Attempt, Finding, Stride, detached
from jaxcon.solvers.first_try.face_steps import FaceStep, face_step
from jaxcon.solvers.first_try.orthants import Orthants
from jaxcon.solvers.first_try.working_sets import Rows
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.verdict import kkt

# The next cell is identified at a point `eps ** _BEYOND` past the walls, relative to the variables'
# sizes.
_BEYOND = 0.75
# The least penalty weight in the l1 merit function, for a scaled row and a scaled objective.
_LEAST_PRICE = 0.1
# The line search doubles a step that a wall has cut short, and quarters a rejected one.
_LONGER, _SHORTER, _MOST_EVALUATIONS = 2.0, 0.25, 12
# A tour begins once the point has been optimal in this many consecutive cells.
_BEFORE_TOUR = 2


class _Level(NamedTuple):
    """The objective and the constraint violations, from which the merit function is computed."""

    fun: Scalar
    violations: Vector


class _Trials(NamedTuple):
    goes_on: Flag
    tried: Array
    share: Scalar  # of the step
    least: Scalar
    best: Vector
    has_one: Flag


class _Rest(NamedTuple):
    """A cell's minimum, to compare with the opposite cell's. `fun` is NaN if there is none yet."""

    fun: Scalar
    normal: Vector  # the sum of the scaled normals of the active walls
    walls: Array
    # Every other wall through the point repeats an active one or cannot be crossed.
    is_explained: Flag


class _Tour(NamedTuple):
    rests: Array  # the number of consecutive cells in which the point was optimal
    orthants: Orthants


class _State(NamedTuple):
    x: Vector
    site: Vector  # a point that identifies the current cell
    y: Vector
    earlier: _Level  # at the previous point
    has_walls: Flag  # false after an infeasible subproblem: the next one then omits the walls
    rest: _Rest
    tour: _Tour
    model: NewtonModel  # of the last step
    step: Vector
    is_answer: Flag


class CellWalk(Attempt):
    most_trials = 100
    purpose = "a walk from cell to cell, since it reads a table"

    def __init__(self, problem: Program) -> None:
        super().__init__(problem)
        self.structure, switches = problem.structure.cells
        self.is_switch = np.isin(np.arange(problem.row_count + len(switches)), switches)
        bounds = np.zeros(problem.size, bool)[problem.bounded]
        self.is_wall, self.own = np.r_[self.is_switch, bounds], np.flatnonzero(~self.is_switch)

    def _cell(self, site: Vector) -> Program:
        source, tol = self.problem.arguments
        live: Any = np.ones(self.is_switch.sum(), bool)
        region = Region(decisions_at(source, site), live)
        smooth = replace(on_region(source, region), structure=self.structure)
        return Program(smooth, tol, False, self.problem.scaling)

    def init(self, start: Start, model: NewtonModel) -> _State:
        x, nan, true = model.x, jnp.full_like(model.fun, jnp.nan), jnp.asarray(True)
        y = jnp.zeros(self.is_switch.size, x.dtype)
        blank = replace(detached(model), rows=y, jacobian=jnp.zeros((y.size, x.size), x.dtype))
        level = _Level(model.fun, self.problem.violations(model.rows))
        rest, tour = _Rest(nan, x, jnp.int32(0), ~true), _Tour(jnp.int32(0), Orthants.none(x))
        y = y.at[self.own].set(start.y) if self.own.size else y
        return _State(x, x, y, level, true, rest, tour, blank, 0 * x, ~true)

    def _searched(
        self,
        model: NewtonModel,
        found: FaceStep,
        levels: tuple[_Level, _Level],
        is_short: Flag,
        has_walls: Flag,
    ) -> tuple[Vector, Flag]:
        """Line search on the original, piecewise functions. Returns a point and whether it passed.

        A Newton step need only improve on the worse of the last two points. A monotone search would
        reject good steps along curved walls.
        """
        problem, x, lengths = self.problem, model.x, self.problem.lengths(model.x)
        scales = model.row_scales(lengths)[self.own] + tiny(x)
        least = _LEAST_PRICE * objective_unit(model, lengths) / scales
        prices, broken = 2 * jnp.abs(found.y[self.own]) + least, levels[0].violations
        rows = Rows(model.problem)
        ahead, jacobian = rows.onto(x + found.step, found.face.held), rows.matrix(model)[self.own]

        def breaks_a_row(trial: Vector, level: _Level, share: Scalar) -> Flag:
            """The penalty weights are this cell's, and may be too low for the cells further on.

            So a lengthened step may violate only a row with a multiplier, and only through its
            curvature or by magnifying an error that the step began with.
            """
            linearized = problem.violations(model.rows[self.own] + jacobian @ (trial - x))
            crosses = linearized > share * (broken + problem.tol * scales)
            return jnp.any(crosses | ((found.y[self.own] == 0) & (level.violations > broken)))

        def merit(level: _Level) -> Scalar:
            return level.fun + prices @ level.violations

        def tried(last: _Trials) -> _Trials:
            trial = problem.confine(jnp.where(last.share == 1, ahead, x + last.share * found.step))
            level = _Level(problem.value(trial), problem.violations(problem.rows(trial)))
            value = merit(level)
            breaks = breaks_a_row(trial, level, last.share)
            is_lower = (value < last.least) & ~(breaks & (last.share > 1))
            # Without walls the step only seeks feasibility, so a lower violation is enough.
            mends = ~has_walls & ~last.has_one & (least @ level.violations < least @ broken)
            is_lower |= (is_short | mends) & jnp.isfinite(value)
            extends = is_lower & (last.share >= 1) & may_extend
            share = last.share * jnp.where(is_lower, _LONGER, _SHORTER)
            has_one = last.has_one | is_lower
            kept = choose(is_lower, (value, trial), (last.least, last.best))
            return _Trials(extends | ~has_one, last.tried + 1, share, *kept, has_one)

        may_extend = (found.meets_walls | ~found.is_newton) & ~is_short
        highest, earlier = map(merit, levels)
        highest = jnp.where(found.is_newton, jnp.maximum(highest, earlier), highest)
        highest += ROUNDINGS * eps(x) * jnp.abs(highest)
        one, false = jnp.ones_like(highest), jnp.asarray(False)
        first = _Trials(~found.has_failed, jnp.int32(0), one, highest, x, false)
        last = lax.while_loop(lambda s: s.goes_on & (s.tried < _MOST_EVALUATIONS), tried, first)
        return last.best, last.has_one

    def _rest(self, model: NewtonModel, found: FaceStep, is_short: Flag) -> _Rest:
        cell, face, is_wall = model.problem, found.face, self.is_wall
        rows, sizes = Rows(cell), cell.sizes(model.x)
        matrix = rows.matrix(model)
        spans, values = abs(matrix) @ sizes, rows.joined(model.x, model.rows) + matrix @ found.step
        near = is_wall & (spans > 0) & (values <= kkt.NEGLIGIBLE * cell.tol * spans)
        sides = jnp.where(rows.lower == rows.upper, 0, face.held)
        least = cell.tol * objective_unit(model, sizes)
        is_weak = (sides != 0) & (sides * found.y * spans <= least)
        holds = is_short & found.is_newton & ~is_weak.any()
        on_walls = is_wall & (face.held != 0)
        fun = jnp.where(holds, model.fun + cell.where_varying(model.gradient) @ found.step, jnp.nan)
        normal = jnp.where(on_walls, 1 / spans, 0) @ matrix * sizes
        return _Rest(
            fun, normal, on_walls.sum(dtype=jnp.int32), face.explains(near, is_wall, sides)
        )

    def _toured(self, model: NewtonModel, tour: _Tour) -> tuple[Orthants, Vector, Flag]:
        """Plan the next stop of the tour.

        Returns the orthants, the offset to a point in the next orthant, and whether the current
        cell contains the whole orthant that it was visited for.
        """
        cell, rows, number = model.problem, Rows(model.problem), tour.rests - _BEFORE_TOUR
        sizes, values = cell.where_varying(cell.sizes(model.x)), rows.joined(model.x, model.rows)
        below, above = values - rows.lower, rows.upper - values
        normals = jnp.where(below <= above, 1, -1)[:, None] * rows.matrix(model) * sizes
        norms = jnp.sqrt((normals**2).sum(1))
        gaps = jnp.minimum(below, above) / norms
        is_near = (norms > 0) & (gaps * norms <= kkt.NEGLIGIBLE * cell.tol * abs(normals).sum(1))
        is_near &= self.is_wall | (np.arange(norms.size) >= cell.row_count)
        normals = jnp.where(is_near[:, None], normals / norms[:, None], 0)
        orthants = choose(number == 0, Orthants.of(normals, is_near, self.is_wall), tour.orthants)
        distance = eps(gaps) ** _BEYOND + 2 * largest(jnp.where(is_near, gaps, 0))
        holds = (number == 0) | orthants.lies_within(number - 1, normals, is_near & self.is_wall)
        return orthants, distance * sizes * orthants.middle(number), holds

    def step(self, state: _State) -> Stride:
        problem, cell, x = self.problem, self._cell(state.site), state.x
        bends = not problem.structure.has_linear_rows
        model = second_order(cell, x, jnp.where(self.is_switch, 0, state.y) if bends else None)
        found, sizes = face_step(model, self.is_wall, state.has_walls), cell.sizes(x)
        length = largest(found.step / jnp.minimum(sizes, jnp.maximum(jnp.abs(x), 1)))
        is_short = (length <= problem.tol**LAST_STEP) & ~found.has_failed
        level = _Level(model.fun, problem.violations(model.rows[self.own]))
        ahead, accepted = self._searched(
            model, found, (level, state.earlier), is_short, state.has_walls
        )

        rest, other = self._rest(model, found, is_short & state.has_walls), state.rest
        resolution = problem.tol * (jnp.abs(model.fun) + objective_unit(model, sizes))
        mismatch = largest(rest.normal + other.normal)
        is_opposite = mismatch <= eps(x) ** SAME_NORMAL * largest(rest.normal)
        is_level = jnp.abs(rest.fun - other.fun) <= resolution
        is_opposite &= (rest.walls == other.walls) & is_level & other.is_explained
        y = jnp.where(found.has_failed, state.y, found.y[: cell.row_count])
        is_still = (length <= problem.tol) & kkt.check(model, y).passed
        rests = is_still & ~jnp.isnan(rest.fun)
        is_answer = rests & rest.is_explained & ((rest.walls == 0) | is_opposite)

        tour = state.tour._replace(rests=jnp.where(is_level, state.tour.rests, 0) + 1)
        tour = tour._replace(rests=jnp.where(rests, tour.rests, 0))
        plain = tour.orthants, eps(x) ** _BEYOND * found.beyond, jnp.asarray(True)
        tours = (tour.rests >= _BEFORE_TOUR) & ~is_answer
        orthants, beyond, holds = when(tours, lambda: self._toured(model, tour), plain)
        is_answer |= tours & holds & (tour.rests - _BEFORE_TOUR > orthants.last)
        moves = accepted & holds & ~is_answer
        x, site = choose(moves, (ahead, problem.confine(ahead + beyond)), (x, state.site))
        own = x, site, y, level, ~found.has_failed, rest, _Tour(tour.rests, orthants)
        last = detached(model), found.step, is_answer
        goes_on = moves | (found.has_failed & state.has_walls)
        return Stride(_State(*own, *last), jnp.ones_like(length), goes_on, moves & ~is_still)

    def finding(self, state: _State) -> Finding:
        cell = self._cell(state.site)
        model = replace(state.model, problem=cell)
        gain = jnp.abs(cell.where_varying(model.gradient) @ state.step)
        newton = kkt.NewtonStep(state.step, gain)
        return Finding(kkt.check(model, state.y), newton, state.is_answer, piece=state.site)
