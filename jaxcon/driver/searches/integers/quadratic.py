"""A first try at a dense convex quadratic or linear program with integers.

Bounds count as rows, so all nodes share one factorization and one Gram matrix, and each pivots from
its parent's working set. A proximal term gives the Hessian any curvature that it lacks. Nothing is
taken on the pivots' word: by convexity any point and multipliers give a lower bound, or prove a
conflict, in the problem's own functions (Neumaier and Shcherbina, 2004).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Matrix, Scalar, Vector, choose, eps, largest, sqrt_eps
from jaxcon.driver import loop
from jaxcon.driver.loop import Outcome
from jaxcon.driver.searches.integers.boxes import (
    as_answer,
    densely,
    first_tree,
    in_box,
    integer_places,
    resolution,
    suits_dense_algebra,
)
from jaxcon.driver.searches.integers.tree import Node, Relaxation, Tree
from jaxcon.driver.settings import Settings
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import diagonal_of
from jaxcon.linalg.range_space import RangeSpace
from jaxcon.solvers.first_try.attempt import detached
from jaxcon.solvers.first_try.pivoting import pivoted
from jaxcon.solvers.first_try.working_sets import Rows
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.stages import Loop
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.standard_form.program import Program, Scaling
from jaxcon.standard_form.scaling import examine_start
from jaxcon.status import RUNNING, Status, first_status
from jaxcon.verdict import kkt

PURPOSE = "dual active sets, since it is a dense quadratic program"
# The proximal curvature is this power of the rounding unit, over the objective's scale. Less would
# make the rows of a flat variable seem parallel, and more would take further solves.
_PROXIMAL = 0.25
# Proximal solves for one node. They also refine its point.
_MOST_SOLVES = 12
# The pivots leave a row violated by this share of what the verdict allows.
_PIVOT_SLACK = 0.1


def suits(program: Program) -> bool:
    structure = program.structure
    is_plain = structure.is_quadratic and not (program.cones or structure.is_noisy)
    return is_plain and suits_dense_algebra(program)


class _Shared(NamedTuple):
    """By all nodes."""

    scaling: Scaling
    first: NewtonModel  # at the start
    space: RangeSpace
    gram: Matrix
    lengths: Vector
    unit: Scalar
    slopes: Vector  # the size of the gradient's terms, within `lengths`
    row_scales: Vector


class _Point(NamedTuple):
    x: Vector
    held: Vector  # for each row and then each bound: 1 on its lower side, -1 on its upper
    y: Vector  # of the rows
    step: Vector  # that led here
    fun: Scalar
    gradient: Vector
    rows: Vector


class _Solve(NamedTuple):
    status: Array
    count: Array
    point: _Point
    bound: Scalar
    reduced: Vector  # the slopes that the variables' bounds hold back


class _Carry(NamedTuple):
    shared: _Shared
    tree: Tree
    kept: _Point  # the incumbent, and until there is one the root's
    is_sound: Flag


def _share(program: Program, start: Start) -> tuple[_Shared, Flag]:
    """Also whether the problem is convex and finite."""
    x = program.confine(start.x)
    first = second_order(program, x, None)
    scale = jnp.zeros_like(x) if start.scale is None else start.scale
    scale = scale.at[integer_places(program.source)].max(1)
    scaling, _, fault = examine_start(program, lambda *_: first, x, scale, False)
    lengths = jnp.maximum(jnp.abs(x), scaling.typical)
    hessian, stiffness = first.hessian, first.stiffness(lengths)
    slopes = jnp.abs(first.gradient) + stiffness
    unit = jnp.where(jnp.any(slopes > 0), largest(slopes * lengths), 1)
    proximal, is_flat = eps(x) ** _PROXIMAL * unit / lengths**2, stiffness == 0
    rounding = ROUNDINGS * eps(x) * stiffness / lengths
    factor = DenseFactor.of(hessian, jnp.where(is_flat, proximal, rounding))
    is_singular = largest(diagonal_of(hessian) * factor.inverse_pivots) > 1 / sqrt_eps(x)
    is_convex = factor.is_positive()
    factor = DenseFactor.of(hessian, jnp.where(is_flat | is_singular, proximal, 0))
    space = RangeSpace.of(factor, Rows(program).matrix(first))
    scales = lengths, unit, slopes + kkt.SHARED_SCALE * unit / lengths, first.row_scales(lengths)
    shared = _Shared(scaling, detached(first), space, space.gram(), *scales)
    return shared, is_convex & ~fault.is_in_a_function


class _NodeSolver:
    def __init__(self, program: Program, shared: _Shared, node: Node, cutoff: Scalar) -> None:
        """`program` is in the node's box."""
        self.program, self.shared, self.node, self.cutoff = program, shared, node, cutoff
        self.rows = Rows(program)

    def model(self, point: _Point) -> NewtonModel:
        own: Any = {name: getattr(point, name) for name in ("x", "fun", "gradient", "rows")}
        return replace(self.shared.first, problem=self.program, **own)

    def _at(self, x: Vector, held: Vector, y: Vector, step: Vector) -> _Point:
        program = self.program
        return _Point(x, held, y, step, *jax.value_and_grad(program.value)(x), program.rows(x))

    def _allowed(self, point: _Point) -> Vector:
        scales = self.shared.row_scales
        return kkt.allowed_violations(scales, scales + jnp.abs(point.rows), self.program.tol)

    def _pivoted(self, last: _Point) -> tuple[_Point, Flag]:
        """Also whether the rows seem to conflict. The multipliers are then a Farkas vector."""
        program, rows, (_, _, space, gram, lengths, *_) = self.program, self.rows, self.shared
        slope, scales = space.inward(last.gradient), jnp.where(space.scales > 0, space.scales, 1)
        free = scales * rows.joined(last.x, last.rows) - slope @ space.normals
        limits = scales * rows.lower, scales * rows.upper
        of_bounds = kkt.allowed_violations(lengths, lengths, program.tol)
        slack = _PIVOT_SLACK * scales * rows.joined(of_bounds, self._allowed(last))
        sound = jnp.asarray(True)
        found = pivoted(gram.__getitem__, free, limits, last.held, sound, program.size, slack)
        forces, conflicts = found.multipliers, found.has_failed
        step = jnp.where(conflicts, 0, space.outward(space.normals @ forces - slope))
        x = program.confine(jnp.where(conflicts, last.x, rows.onto(last.x + step, found.held)))
        y = (scales * forces)[: program.row_count]
        y = jnp.where(jnp.isfinite(jnp.where(y > 0, program.row_lower, program.row_upper)), y, 0)
        return self._at(x, found.held, y, x - last.x), conflicts

    def _duality_gap(self, point: _Point, conflicts: Flag) -> tuple[Scalar, Vector]:
        """How far the tangent of the Lagrangian falls below `fun` in the box, and its slopes.

        For a conflict the objective is left out, and a negative gap proves it.
        """
        program, model, y = self.program, self.model(point), point.y
        terms = model.multiplier_terms(y)
        terms += jnp.where(
            conflicts,
            largest(terms * self.shared.lengths) / self.shared.lengths * kkt.SHARED_SCALE,
            self.shared.slopes,
        )
        noise = jnp.maximum(kkt.SHARED_SCALE * program.tol, ROUNDINGS * eps(y)) * terms
        reduced = jnp.where(conflicts, 0, point.gradient) - model.pull(y)
        reduced = jnp.where(jnp.abs(reduced) <= noise, 0, reduced)

        def gap(multipliers: Vector, values: Vector, lower: Vector, upper: Vector) -> Scalar:
            distances = values - jnp.where(multipliers > 0, lower, upper)
            return jnp.where(multipliers == 0, 0, multipliers * distances).sum()

        of_rows = gap(y, point.rows, program.row_lower, program.row_upper)
        return of_rows + gap(reduced, point.x, program.lower, program.upper), reduced

    def _again(self, last: _Solve) -> _Solve:
        program, shared = self.program, self.shared
        point, conflicts = self._pivoted(last.point)
        (gap, reduced), allowed = self._duality_gap(point, conflicts), self._allowed(point)
        bound = jnp.where(conflicts, -jnp.inf, point.fun - gap)
        is_still = kkt.is_negligible(
            point.step, jnp.maximum(jnp.abs(point.x), shared.lengths), program.tol
        )
        is_exact = is_still & jnp.all(program.violations(point.rows) <= allowed)
        is_exact &= gap <= resolution(self.model(point), shared.unit)
        # A node that will be divided anyway needs only a bound that is about right.
        is_close = gap <= program.size * eps(gap) ** _PROXIMAL * shared.unit
        will_divide = is_close & (point.fun < self.cutoff) & ~self.node.is_leaf
        status = first_status(
            (conflicts & (-gap > jnp.abs(point.y) @ allowed), Status.INFEASIBLE),
            (conflicts, Status.STALLED),
            (bound >= self.cutoff, Status.INFEASIBLE),  # as far as the search is concerned
            (is_exact | will_divide, Status.CONVERGED),
        )
        return _Solve(status, last.count + 1, point, bound, reduced)

    def solve(self) -> tuple[Relaxation, _Point]:
        program, (x, held) = self.program, self.node.start
        point = self._at(x, held.astype(x.dtype), jnp.zeros(program.row_count, x.dtype), 0 * x)
        first = _Solve(jnp.int32(RUNNING), jnp.int32(0), point, point.fun, 0 * x)
        status, _, point, bound, reduced = lax.while_loop(
            lambda last: (last.status == RUNNING) & (last.count < _MOST_SOLVES), self._again, first
        )
        own, finest = (
            integer_places(program.source),
            resolution(self.model(point), self.shared.unit),
        )
        start = point.x, point.held.astype(jnp.int8)
        found = Relaxation(
            status, point.x[own], point.fun, bound, finest, start, False, reduced[own]
        )
        return found, point


def stages(program: Program, settings: Settings, start: Start, places: int) -> Loop:
    problem, tol = densely(program.arguments[0]), program.arguments[1]
    own, most_nodes = integer_places(problem), settings.max_steps or 0
    unfixed = replace(problem, structure=replace(problem.structure, may_fix_variables=False))

    def boxed(lower: Vector, upper: Vector) -> Program:
        return Program(in_box(unfixed, lower, upper), tol, prepare=False)

    def begin() -> _Carry:
        root = boxed(jnp.ceil(program.lower[own]), jnp.floor(program.upper[own]))
        shared, is_sound = _share(root, start)
        x, first, held = shared.first.x, shared.first, jnp.zeros(len(shared.gram), jnp.int8)
        tree = first_tree(program, x, (x, held), places)
        kept = _Point(
            x, held.astype(x.dtype), 0 * first.rows, 0 * x, first.fun, first.gradient, first.rows
        )
        return _Carry(shared, tree, kept, is_sound & (loop.input_status(program, start) == RUNNING))

    def advance(carry: _Carry) -> _Carry:
        last, node = carry.tree, carry.tree.node
        solver = _NodeSolver(boxed(node.lower, node.upper), carry.shared, node, last.cutoff)
        found, point = solver.solve()
        tree = last.after(found, program.tol, most_nodes)
        is_first = last.is_at_root & (last.best == jnp.inf)
        kept = choose(last.is_improved_by(found) | is_first, point, carry.kept)
        # The robust solver has the evidence for a root that is infeasible or unbounded.
        is_solved = found.status == int(Status.CONVERGED)
        is_solved |= (found.status == int(Status.INFEASIBLE)) & ~is_first
        return _Carry(carry.shared, tree, kept, is_solved | ~last.is_at_root)

    def finish(carry: _Carry) -> Outcome:
        shared, tree, point, is_sound = carry
        whole, has_answer = jnp.round(point.x[own]) + 0.0, tree.best < jnp.inf  # never -0.0
        fixed = Program(in_box(problem, whole, whole), tol, False, shared.scaling)
        model = _NodeSolver(fixed, shared, tree.node, tree.cutoff).model(point)
        verdict = kkt.check(model, jnp.where(has_answer, point.y, 0))
        newton = kkt.NewtonStep(
            point.step, jnp.abs(fixed.where_varying(point.gradient) @ point.step)
        )
        is_sound &= (kkt.is_final(verdict, newton) | ~has_answer) & (
            tree.status != int(Status.STALLED)
        )
        outcome = loop.blank_outcome(fixed, settings, point.x)
        outcome = outcome._replace(
            iterate=verdict.iterate, floor=shared.scaling.floor, piece=(whole, None)
        )
        return as_answer(
            fixed, outcome, tree._replace(status=jnp.where(is_sound, tree.status, RUNNING))
        )

    def running(carry: _Carry) -> Flag:
        return carry.is_sound & (carry.tree.status == RUNNING) & (carry.tree.count < most_nodes)

    return Loop(begin, running, advance, finish)
