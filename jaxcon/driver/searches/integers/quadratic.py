"""A first try at a dense convex quadratic or linear program with integers.

Bounds count as rows, so all nodes share one factorization, and each continues pivoting from the
previous node's tableau. A proximal term makes a singular Hessian positive definite. The pivots'
result is not trusted: by convexity, any point and multipliers give a valid lower bound, or a proof
of infeasibility, computed from the problem's own functions (Neumaier and Shcherbina, 2004).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import ROUNDINGS, Flag, Matrix, Scalar, Vector, choose, eps, largest, sqrt_eps
from jaxcon.driver import loop
from jaxcon.driver.loop import Outcome
from jaxcon.driver.searches.integers.shared import (
    as_answer,
    densely,
    first_tree,
    resolution,
    suits_dense_algebra,
    with_whole_sizes,
)
from jaxcon.driver.searches.integers.tree import Relaxation, Tree
from jaxcon.driver.settings import Settings
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import diagonal_of
from jaxcon.linalg.range_space import RangeSpace
from jaxcon.solvers.first_try.attempt import detached
from jaxcon.solvers.first_try.pivoting import Tableau, pivoted_from
from jaxcon.solvers.first_try.working_sets import Rows
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.stages import Loop
from jaxcon.standard_form.integers import in_box, integer_places, nearest_whole, whole_limits
from jaxcon.standard_form.models import NewtonModel, second_order
from jaxcon.standard_form.program import Program, Scaling
from jaxcon.standard_form.scaling import examine_start
from jaxcon.status import RUNNING, Status, first_status
from jaxcon.verdict import kkt

PURPOSE = "dual active sets, since it is a dense quadratic program"
# The proximal curvature is `eps ** _PROXIMAL`, relative to the objective's scale. Less would make
# rows that share a variable of zero curvature look parallel, and more would take further solves.
_PROXIMAL = 0.25
# The most proximal solves for one node, which also refine its point, and the number of the solve
# that restarts from a fresh tableau.
_MOST_SOLVES, _FRESH_SOLVE = 12, 3
# A bound is discarded if cancelling terms exceed this multiple of the objective's gradient terms.
# `SHARED_SCALE · tol` of them is treated as zero, which would then exceed the tolerance.
_MOST_CANCELLED = 1 / kkt.SHARED_SCALE
# Pivoting may leave a row violated by this fraction of the feasibility tolerance.
_PIVOT_SLACK = 0.1


def suits(program: Program) -> bool:
    structure = program.structure
    is_plain = structure.is_quadratic and not (program.cones or structure.is_noisy)
    return is_plain and not program.is_smoothed and suits_dense_algebra(program)


class _Shared(NamedTuple):
    """The data that all nodes share."""

    scaling: Scaling
    first: NewtonModel  # at the start
    space: RangeSpace
    gram: Matrix
    lengths: Vector
    unit: Scalar
    row_scales: Vector
    curvatures: Vector  # the least curvature along each variable, however the others move


class _Point(NamedTuple):
    x: Vector
    y: Vector  # of the rows
    step: Vector  # that led here
    fun: Scalar
    gradient: Vector
    rows: Vector


class _Carry(NamedTuple):
    shared: _Shared
    tree: Tree
    tableau: Tableau
    x: Vector  # of the last solve
    solves: Array  # of the present node
    kept: _Point  # the incumbent, and until there is one the root's
    is_sound: Flag


def _share(program: Program, start: Start) -> tuple[_Shared, Flag]:
    """Compute the shared data, and whether the problem is convex and finite at the start."""
    x = program.confine(start.x)
    first = second_order(program, x, None)
    scale = with_whole_sizes(program, x, start.scale)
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
    curvatures = jnp.zeros_like(x).at[program.bounded].set(space.scales[program.row_count :] ** 2)
    curvatures = jnp.where(is_flat | is_singular, 0, curvatures)
    own = space, space.gram(), lengths, unit, first.row_scales(lengths), curvatures
    shared = _Shared(scaling, detached(first), *own)
    return shared, is_convex & ~fault.is_in_a_function


def _model(program: Program, shared: _Shared, point: _Point) -> NewtonModel:
    own: Any = {name: getattr(point, name) for name in ("x", "fun", "gradient", "rows")}
    return replace(shared.first, problem=program, **own)


class _NodeSolver:
    def __init__(self, program: Program, carry: _Carry) -> None:
        """`program` has the node's box as the bounds of its integer variables."""
        self.program, self.shared, self.carry = program, carry.shared, carry
        self.rows = Rows(program)

    def _at(self, x: Vector, y: Vector, step: Vector) -> _Point:
        program = self.program
        return _Point(x, y, step, *jax.value_and_grad(program.value)(x), program.rows(x))

    def _allowed(self, point: _Point) -> Vector:
        scales = self.shared.row_scales
        return kkt.allowed_violations(scales, scales + jnp.abs(point.rows), self.program.tol)

    def _tableau(self, last: _Point) -> Tableau:
        """The previous tableau, with each working row on the nearer of its new bounds.

        A fresh tableau is used if such a bound is infinite, or at solve number `_FRESH_SOLVE`.
        """
        rows, tableau = self.rows, self.carry.tableau
        values = rows.joined(last.x, last.rows)
        held = jnp.where(values - rows.lower <= rows.upper - values, 1, -1) * jnp.abs(tableau.held)
        is_lost = jnp.any((held != 0) & jnp.isinf(jnp.where(held > 0, rows.lower, rows.upper)))
        is_stale = is_lost | (self.carry.solves == _FRESH_SOLVE)
        return choose(is_stale, Tableau.of(self.shared.gram), tableau._replace(held=held))

    def _pivoted(self) -> tuple[_Point, Tableau, Flag]:
        """Solve the proximal QP. Returns the point, the tableau and whether it seems infeasible.

        If it does, the point's multipliers are a candidate Farkas vector.
        """
        program, rows = self.program, self.rows
        space, lengths = self.shared.space, self.shared.lengths
        last = self._at(program.confine(self.carry.x), self.carry.kept.y, self.carry.kept.step)
        tableau, scales = self._tableau(last), jnp.where(space.scales > 0, space.scales, 1)
        slope = space.inward(last.gradient)
        move = space.normals @ tableau.multipliers - slope
        # The proximal term inflates the objective, so only a node's first solve stops at the
        # cutoff.
        room = self.carry.tree.cutoff - last.fun - (slope + move / 2) @ move
        of_bounds = kkt.allowed_violations(lengths, lengths, program.tol)
        found, tableau = pivoted_from(
            tableau,
            scales * rows.joined(last.x, last.rows) + move @ space.normals,
            (scales * rows.lower, scales * rows.upper),
            program.size,
            _PIVOT_SLACK * scales * rows.joined(of_bounds, self._allowed(last)),
            jnp.where(self.carry.solves == 0, room, jnp.inf),
        )
        step = space.outward(space.normals @ tableau.multipliers - slope)
        x = rows.onto(last.x + step, found.held)
        x = program.confine(jnp.where(found.has_failed | ~jnp.isfinite(x), last.x, x))
        y = (scales * found.multipliers)[: program.row_count]
        y = jnp.where(jnp.isfinite(jnp.where(y > 0, program.row_lower, program.row_upper)), y, 0)
        return self._at(x, y, x - last.x), tableau, found.has_failed

    def _duality_gap(self, model: NewtonModel, y: Vector, conflicts: Flag) -> tuple[Scalar, Vector]:
        """How far the linearized Lagrangian falls below `fun` in the box, and its gradient.

        If `conflicts`, the objective is left out, and a negative gap proves infeasibility.
        """
        program, rounding = self.program, ROUNDINGS * eps(y)
        sizes = jnp.maximum(jnp.abs(model.x), jnp.minimum(self.shared.lengths, 1))
        reduced = jnp.where(conflicts, 0, model.gradient) - model.pull(y)
        to_bounds = model.x - jnp.where(reduced > 0, program.lower, program.upper)
        own = jnp.where(conflicts, 0, jnp.abs(model.gradient) + model.stiffness(sizes))
        terms = own + model.multiplier_terms(y)
        # Only terms that cancel leave rounding noise. A large penalty or big-M term of a variable
        # on its bound does not cancel, so it must not raise the noise level.
        cancels = (jnp.abs(reduced) <= kkt.SHARED_SCALE * terms) & (program.lower < program.upper)
        shared = largest(jnp.where(cancels, terms * sizes, 0))
        share = jnp.maximum(kkt.SHARED_SCALE * program.tol, rounding)
        noise = (
            share * terms
            + jnp.where(conflicts, rounding, share * kkt.SHARED_SCALE) * shared / sizes
        )
        reduced = jnp.where(jnp.abs(reduced) <= noise, 0, reduced)
        distances = model.rows - jnp.where(y > 0, program.row_lower, program.row_upper)
        gap = jnp.where(y == 0, 0, y * distances).sum()
        gap += jnp.where(reduced == 0, 0, reduced * to_bounds).sum()
        is_lost = ~conflicts & (shared > _MOST_CANCELLED * largest(own * sizes))
        return jnp.where(is_lost | ~jnp.isfinite(gap + noise.sum()), jnp.inf, gap), reduced

    def solve(self) -> tuple[Relaxation, _Point, Tableau]:
        """One proximal step."""
        program, shared, tree = self.program, self.shared, self.carry.tree
        point, tableau, conflicts = self._pivoted()
        model, allowed = _model(program, shared, point), self._allowed(point)
        gap, reduced = self._duality_gap(model, point.y, conflicts)
        rounding = eps(gap) * jnp.abs(point.y) @ model.row_scales(jnp.abs(point.x))
        bound = jnp.where(conflicts, -jnp.inf, point.fun - gap - rounding)
        finest = resolution(model, shared.lengths)
        sizes = jnp.maximum(jnp.abs(point.x), jnp.minimum(shared.lengths, 1))
        is_exact = kkt.is_negligible(point.step, sizes, program.tol) & (gap <= finest)
        is_exact &= jnp.all(program.violations(point.rows) <= allowed)
        # A node that will be branched on anyway needs only an approximate bound.
        is_close = gap <= program.size * eps(gap) ** _PROXIMAL * shared.unit
        will_divide = is_close & (point.fun < tree.cutoff) & ~tree.node.is_leaf
        status = first_status(
            (conflicts & (-gap > jnp.abs(point.y) @ allowed), Status.INFEASIBLE),
            (bound >= tree.cutoff, Status.INFEASIBLE),  # pruned by its bound
            (~conflicts & (is_exact | will_divide), Status.CONVERGED),
            (self.carry.solves >= _MOST_SOLVES, Status.STALLED),
        )
        own = integer_places(program.source)
        rises = reduced[own], shared.curvatures[own]
        found = Relaxation(status, point.x[own], point.fun, bound, finest, None, rises=rises)
        return found, point, tableau


def stages(program: Program, settings: Settings, start: Start, places: int) -> Loop:
    problem, tol = densely(program.arguments[0]), program.arguments[1]
    most_nodes = settings.max_steps or 0
    unfixed = replace(problem, structure=replace(problem.structure, may_fix_variables=False))

    def boxed(lower: Vector, upper: Vector) -> Program:
        return Program(in_box(unfixed, lower, upper), tol, prepare=False)

    def begin() -> _Carry:
        root = boxed(*whole_limits(program))
        shared, is_sound = _share(root, start)
        first, zero = shared.first, jnp.int32(0)
        tree, tableau = first_tree(program, start, None, places), Tableau.of(shared.gram)
        kept = _Point(first.x, 0 * first.rows, 0 * first.x, first.fun, first.gradient, first.rows)
        is_sound &= loop.input_status(program, start) == RUNNING
        return _Carry(shared, tree, tableau, first.x, zero, kept, is_sound)

    def advance(carry: _Carry) -> _Carry:
        last, node = carry.tree, carry.tree.node
        found, point, tableau = _NodeSolver(boxed(node.lower, node.upper), carry).solve()
        tree, is_pending = last.after(found, program.tol, most_nodes), found.status == RUNNING
        is_first = last.is_at_root & (last.best == jnp.inf)
        kept = choose(last.is_improved_by(found) | is_first, point, carry.kept)
        # A root that is infeasible or unbounded is left to the robust solver, for its certificate.
        is_solved = found.ends(Status.CONVERGED) | (found.ends(Status.INFEASIBLE) & ~is_first)
        is_sound = is_solved | is_pending | ~last.is_at_root
        solves = jnp.where(is_pending, carry.solves + 1, 0)
        return _Carry(carry.shared, tree, tableau, point.x, solves, kept, is_sound)

    def finish(carry: _Carry) -> Outcome:
        shared, tree, point, is_sound = carry.shared, carry.tree, carry.kept, carry.is_sound
        whole, has_answer = nearest_whole(program, point.x), tree.best < jnp.inf
        sizes = with_whole_sizes(program, point.x, shared.scaling.first_sizes)
        scaling = shared.scaling._replace(first_sizes=sizes)
        fixed = Program(in_box(problem, whole, whole), tol, False, scaling)
        model = _model(fixed, shared, point)
        verdict = kkt.check(model, jnp.where(has_answer, point.y, 0))
        gain = jnp.abs(fixed.where_varying(point.gradient) @ point.step)
        is_sound &= kkt.is_final(verdict, kkt.NewtonStep(point.step, gain)) | ~has_answer
        status = jnp.where(is_sound & (tree.status != int(Status.STALLED)), tree.status, RUNNING)
        outcome = loop.blank_outcome(fixed, settings, point.x)._replace(
            iterate=verdict.iterate, floor=shared.scaling.floor, piece=(whole, None)
        )
        return as_answer(fixed, outcome, tree._replace(status=status))

    def running(carry: _Carry) -> Flag:
        return carry.is_sound & (carry.tree.status == RUNNING) & (carry.tree.nodes < most_nodes)

    return Loop(begin, running, advance, finish)
