"""A walk from cell to cell of an interpolated table.

In one cell the problem is smooth, and the cell's walls are rows. A projected gradient step finds
the rows that hold, and Newton's step goes on along them. The next cell lies across every wall that
the step has met. So on a node or an edge the walk alternates between two opposite cells, and a
point that is the answer of both is a local minimum: if the walls and the active constraints are
independent, each edge out of it lies in one of the two (Griewank and Walther, 2016).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import (
    ROUNDINGS,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    choose,
    eps,
    largest,
    sqrt_eps,
    tiny,
)
from jaxcon.kinks.crossing import SAME_NORMAL
from jaxcon.kinks.regions import Region, decisions_at, on_region
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import first_marked, masked
from jaxcon.solvers.first_try.attempt import LAST_STEP, Attempt, Finding, Stride, detached
from jaxcon.solvers.first_try.pivoting import pivoted
from jaxcon.solvers.first_try.working_sets import Rows
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.verdict import kkt

# The next cell is looked for this power of the rounding unit away, over the variables' sizes.
_BEYOND = 0.75
# A wall enters the working set only when it is violated so many times as much as rounding excuses
# in a constraint. So where the two coincide, the constraint holds.
_WALL_SLACK = 4
# With no curvature to stop it, a step is about this many times the variables' sizes.
_LONGEST = 10.0
# A line search doubles a step that a wall has cut short, or quarters one that gains nothing.
_LONGER, _SHORTER, _MOST_EVALUATIONS = 2.0, 0.25, 12


class _Face(NamedTuple):
    """The working set, in coordinates where the gradient step is a plain projection."""

    normals: Matrix  # a unit row for each row, and then for each bound
    scales: Vector  # one over each row's length there
    held: Vector
    numbers: Array  # of the working rows, and then of any
    used: Mask
    edges: Matrix  # a column for each of those, which moves it by one and no other
    along: Matrix  # the projection on the directions that move none

    @staticmethod
    def of(normals: Matrix, scales: Vector, held: Vector) -> "_Face":
        numbers, used = first_marked(held != 0, normals.shape[1])
        own = jnp.where(used[:, None], normals.at[numbers].get(mode="clip"), 0)
        factor = DenseFactor.of(own @ own.T, (~used).astype(own.dtype))
        half = factor.inverse_pivots[:, None] * factor.substitute(own)
        edges = factor.substitute(half, transpose=True).T
        along = np.eye(own.shape[1], dtype=own.dtype) - edges @ own
        return _Face(normals, scales, held, numbers, used, edges, along)

    def working(self, values: Any) -> Array:
        own = jnp.asarray(values).at[self.numbers].get(mode="clip")
        return jnp.where(self.used, own, jnp.zeros_like(own))

    def multipliers(self, slope: Vector) -> Vector:
        own = jnp.where(self.used, slope @ self.edges, 0)
        return self.scales * jnp.zeros_like(self.held).at[self.numbers].add(own, mode="clip")

    def explains(self, near: Mask, is_wall: np.ndarray, sides: Vector) -> Flag:
        """Whether each of these walls repeats a working one, or has its far side ruled out.

        `sides` is zero for an equality, which any wall may depend on.
        """
        zero = eps(self.edges) ** SAME_NORMAL
        shares = self.normals @ self.edges * self.working(sides)
        walls, rising = self.working(is_wall), shares > zero
        is_spanned = jnp.all(jnp.abs(self.normals @ self.along) <= zero, 1)
        is_explained = is_spanned & jnp.all(shares >= -zero, 1)
        is_explained &= (rising.sum(1) == 1) | ~jnp.any(rising & walls, 1)
        return jnp.all(is_explained | ~near)


class _Direction(NamedTuple):
    step: Vector
    face: _Face
    y: Vector  # of the rows, and then of the bounds
    beyond: Vector  # from the step's end into the next cell
    meets_walls: Flag
    is_newton: Flag  # the curvature along the face is positive, and no row has cut the step short
    has_failed: Flag


class _Level(NamedTuple):
    """What the line search compares."""

    fun: Scalar
    violations: Vector


class _Rest(NamedTuple):
    """A cell's answer, to be compared with the opposite cell's. NaN if the step found none."""

    fun: Scalar
    normal: Vector  # the sum of those of the walls that it lies on
    walls: Array


class _State(NamedTuple):
    x: Vector
    site: Vector  # in the cell
    y: Vector
    earlier: _Level  # of the point before
    has_walls: Flag  # they are left out if no point of the cell meets the constraints
    rest: _Rest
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
        region = Region(decisions_at(source, site), np.ones(self.is_switch.sum(), bool))  # type: ignore[arg-type]
        smooth = replace(on_region(source, region), structure=self.structure)
        return Program(smooth, tol, False, self.problem.scaling)

    def init(self, start: Start, model: NewtonModel) -> _State:
        x, nan, true = model.x, jnp.full_like(model.fun, jnp.nan), jnp.asarray(True)
        y = jnp.zeros(self.is_switch.size, x.dtype)
        blank = replace(detached(model), rows=y, jacobian=jnp.zeros((y.size, x.size), x.dtype))
        level, rest = (
            _Level(model.fun, self.problem.violations(model.rows)),
            _Rest(nan, x, jnp.int32(0)),
        )
        y = y.at[self.own].set(start.y) if self.own.size else y
        return _State(x, x, y, level, true, rest, blank, 0 * x, ~true)

    def _direction(self, model: NewtonModel, has_walls: Flag) -> _Direction:
        cell, x, is_wall = model.problem, model.x, self.is_wall
        rows, lengths = Rows(cell), cell.lengths(x)
        gradient = cell.where_varying(model.gradient)
        changes = (
            abs(model.hessian) @ cell.where_varying(lengths) + jnp.abs(gradient) / _LONGEST
        ) * lengths
        changes = cell.where_varying(changes)
        roots = cell.where_varying(
            lengths * lax.rsqrt(changes + largest(changes) / _LONGEST**2 + tiny(x))
        )
        matrix = rows.matrix(model)
        squares = jnp.sum((matrix * roots) ** 2, 1)
        scales = jnp.where(squares > 0, lax.rsqrt(squares), 1)
        normals, slope, values = (
            scales[:, None] * matrix * roots,
            roots * gradient,
            rows.joined(x, model.rows),
        )
        lower = jnp.where(
            is_wall & (~has_walls | (squares == 0)), -jnp.inf, scales * (rows.lower - values)
        )
        upper, spans = scales * (rows.upper - values), scales * (abs(matrix) @ lengths)
        slack = ROUNDINGS * eps(x) * spans * np.where(is_wall, _WALL_SLACK, 1).astype(x.dtype)
        found = pivoted(
            lambda row: normals @ normals[row],
            -normals @ slope,
            (lower, upper),
            jnp.zeros_like(lower),
            jnp.asarray(True),
            cell.size,
            slack,
        )
        face = _Face.of(normals, scales, found.held)
        first = face.edges @ face.working(jnp.where(found.held > 0, lower, upper))
        first -= face.along @ slope

        y = (scales * found.multipliers)[: cell.row_count]
        hessian = (
            model.hessian if self.structure.has_linear_rows else second_order(cell, x, y).hessian
        )
        hessian = roots[:, None] * masked(hessian, cell.varying, cell.varying) * roots
        reduced = face.along @ hessian @ face.along + np.eye(x.size, dtype=x.dtype) - face.along
        factor = DenseFactor.of(
            reduced, jnp.where(cell.fixed, 1, ROUNDINGS * eps(x)).astype(x.dtype)
        )
        is_convex = factor.is_positive() & (largest(factor.inverse_pivots) < 1 / sqrt_eps(x))
        # With its pivots made positive, it gives a step downhill whatever the curvature.
        factor = factor._replace(inverse_pivots=jnp.abs(factor.inverse_pivots))
        onward = -face.along @ factor.solve(face.along @ (slope + hessian @ first))
        onward *= jnp.minimum(_LONGEST / largest(roots * onward / lengths), 1)

        reached, rates = normals @ first, normals @ onward
        room = jnp.where(rates < 0, reached - lower, upper - reached) + slack
        ratios = jnp.where(found.held == 0, jnp.maximum(room, 0) / jnp.abs(rates), jnp.inf)
        ratios = jnp.where(rates == 0, jnp.inf, ratios)
        share = jnp.minimum(ratios.min(), 1)
        is_blocked = jnp.any(is_wall & (ratios == share))
        whole = first + share * onward
        sides = jnp.where(is_wall, -1, jnp.where(lower == upper, 0, found.held))
        beyond = roots * (face.edges @ face.working(sides * spans))
        further = roots * onward / (largest(roots * onward / lengths) + tiny(x))
        return _Direction(
            step=roots * whole,
            face=face,
            y=face.multipliers(slope + hessian @ whole),
            beyond=eps(x) ** _BEYOND * (beyond + jnp.where(is_blocked, _LONGEST * further, 0)),
            meets_walls=is_blocked | jnp.any(is_wall & (found.held != 0)),
            is_newton=is_convex & (share == 1),
            has_failed=found.has_failed | found.goes_on,
        )

    def _searched(
        self, model: NewtonModel, found: _Direction, levels: tuple[_Level, _Level], is_short: Flag
    ) -> tuple[Vector, Flag]:
        """Along the step, on the functions themselves. Also whether a point was accepted.

        Newton's need only be below one of the last two, or curved walls would refuse it.
        """
        problem, x, lengths = self.problem, model.x, self.problem.lengths(model.x)
        scales = model.row_scales(lengths)[self.own] + tiny(x)
        prices = 2 * jnp.abs(found.y[self.own]) + objective_unit(model, lengths) / (
            _LONGEST * scales
        )
        ahead = Rows(model.problem).onto(x + found.step, found.face.held)

        def merit(level: _Level) -> Scalar:
            return level.fun + prices @ level.violations

        def tried(last: tuple[Any, ...]) -> tuple[Any, ...]:
            _, count, share, least, best, has_one = last
            trial = problem.confine(jnp.where(share == 1, ahead, x + share * found.step))
            value = merit(_Level(problem.value(trial), problem.violations(problem.rows(trial))))
            is_lower = (value < least) | (is_short & jnp.isfinite(value))
            extends = is_lower & (share >= 1) & (found.meets_walls | ~found.is_newton) & ~is_short
            share *= jnp.where(is_lower, _LONGER, _SHORTER)
            kept = choose(is_lower, (value, trial), (least, best))
            return extends | ~(is_lower | has_one), count + 1, share, *kept, has_one | is_lower

        highest, earlier = map(merit, levels)
        highest = jnp.where(found.is_newton, jnp.maximum(highest, earlier), highest)
        highest += ROUNDINGS * eps(x) * jnp.abs(highest)
        first = (
            ~found.has_failed,
            jnp.int32(0),
            jnp.ones_like(highest),
            highest,
            x,
            jnp.asarray(False),
        )
        return lax.while_loop(lambda s: s[0] & (s[1] < _MOST_EVALUATIONS), tried, first)[-2:]

    def _rest(self, model: NewtonModel, found: _Direction, is_short: Flag) -> _Rest:
        cell, face, is_wall = model.problem, found.face, self.is_wall
        rows, sizes = Rows(cell), cell.sizes(model.x)
        matrix = rows.matrix(model)
        spans, values = abs(matrix) @ sizes, rows.joined(model.x, model.rows) + matrix @ found.step
        near = is_wall & (spans > 0) & (values <= kkt.NEGLIGIBLE * cell.tol * spans)
        sides = jnp.where(rows.lower == rows.upper, 0, face.held)
        is_weak = (sides != 0) & (
            sides * found.y * spans <= cell.tol * objective_unit(model, sizes)
        )
        holds = is_short & found.is_newton & ~is_weak.any() & face.explains(near, is_wall, sides)
        on_walls = is_wall & (face.held != 0)
        fun = jnp.where(holds, model.fun + cell.where_varying(model.gradient) @ found.step, jnp.nan)
        normal = jnp.where(on_walls, 1 / spans, 0) @ matrix * sizes
        return _Rest(fun, normal, on_walls.sum(dtype=jnp.int32))

    def step(self, state: _State) -> Stride:
        problem, cell, x = self.problem, self._cell(state.site), state.x
        bends = not problem.structure.has_linear_rows
        model = second_order(cell, x, jnp.where(self.is_switch, 0, state.y) if bends else None)
        found, sizes = self._direction(model, state.has_walls), cell.sizes(x)
        length = largest(found.step / jnp.minimum(sizes, jnp.maximum(jnp.abs(x), 1)))
        is_short = (length <= problem.tol**LAST_STEP) & ~found.has_failed
        level = _Level(model.fun, problem.violations(model.rows[self.own]))
        ahead, accepted = self._searched(model, found, (level, state.earlier), is_short)

        rest, other = self._rest(model, found, is_short & state.has_walls), state.rest
        resolution = problem.tol * (jnp.abs(model.fun) + objective_unit(model, sizes))
        is_opposite = largest(rest.normal + other.normal) <= eps(x) ** SAME_NORMAL * largest(
            rest.normal
        )
        is_opposite &= (rest.walls == other.walls) & (jnp.abs(rest.fun - other.fun) <= resolution)
        y = jnp.where(found.has_failed, state.y, found.y[: cell.row_count])
        is_still = (length <= problem.tol) & kkt.check(model, y).passed
        is_answer = is_still & ~jnp.isnan(rest.fun) & ((rest.walls == 0) | is_opposite)
        moves = accepted & ~is_answer
        site = problem.confine(ahead + found.beyond)
        x, site = choose(moves, (ahead, site), (x, state.site))
        own = x, site, y, level, ~found.has_failed, rest, detached(model), found.step, is_answer
        goes_on = moves | (found.has_failed & state.has_walls)
        return Stride(_State(*own), jnp.ones_like(length), goes_on, moves & ~is_still)

    def finding(self, state: _State) -> Finding:
        cell = self._cell(state.site)
        model = replace(state.model, problem=cell)
        newton = kkt.NewtonStep(
            state.step, jnp.abs(cell.where_varying(model.gradient) @ state.step)
        )
        return Finding(kkt.check(model, state.y), newton, state.is_answer, piece=state.site)
