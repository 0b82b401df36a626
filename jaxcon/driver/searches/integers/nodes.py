"""Branch and bound on any problem, with a whole solve by the robust solver at each node."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, Scalar, Vector, choose, largest, when
from jaxcon.driver import loop
from jaxcon.driver.loop import Outcome
from jaxcon.driver.searches.base import Search
from jaxcon.driver.searches.integers.conflicts import can_seek_conflicts, least_violation
from jaxcon.driver.searches.integers.narrowing import can_narrow, narrowed
from jaxcon.driver.searches.integers.shared import (
    as_answer,
    first_tree,
    resolution,
    with_whole_sizes,
)
from jaxcon.driver.searches.integers.tree import Node, Relaxation, Tree
from jaxcon.driver.settings import Settings
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.stages import Loop
from jaxcon.standard_form.integers import in_box, integer_mask, integer_places, nearest_whole
from jaxcon.standard_form.models import Model
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.status import RUNNING, Reason, Status
from jaxcon.verdict.kkt import allowed_violations

# The starts tried for a node, in order: the parent's solution with its multipliers, a start without
# multipliers, and the middle of the box.
_WARM, _COLD, _CENTRED = range(3)
# With nonlinear rows, INFEASIBLE may be only local. So a search that finds no integer point is
# repeated, and for this many nodes only `narrowed` may declare a non-leaf node infeasible.
_DOUBTFUL_NODES = 1_000
_INFEASIBLE = np.int32(Status.INFEASIBLE)


class _Memory(NamedTuple):
    """The solution of a node's parent, for a warm start."""

    x: Vector
    y: Vector
    z: Vector
    is_warm: Flag


class _Carry(NamedTuple):
    tree: Tree
    kept: Outcome  # the incumbent, and until there is one the root's
    shown: Outcome  # what has gone to the history and the callbacks
    scale: Vector
    root: Node
    # The node count up to which INFEASIBLE is doubted, or zero in the first search.
    doubts_until: Array


def stages(program: Program, settings: Settings, start: Start, inner: Search, places: int) -> Loop:
    search = _Nodes(program, settings, start, inner)

    def running(carry: _Carry) -> Flag:
        return (carry.tree.status == RUNNING) & (carry.tree.nodes < search.most)

    return Loop(lambda: search.begin(places), running, search.advance, search.finish)


def _has_failed(outcome: Outcome) -> Flag:
    verdicts = np.array([Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED], np.int32)
    return ~jnp.isin(outcome.status, verdicts)


class _Nodes:
    def __init__(self, program: Program, settings: Settings, start: Start, inner: Search) -> None:
        self.program, self.settings, self.start, self.inner = program, settings, start, inner
        self.own, self.most = integer_places(program.source), settings.max_steps or 0
        self.for_nodes = settings.unwatched()._replace(max_steps=None).with_defaults(program, True)

    def _boxed(self, lower: Vector, upper: Vector) -> Program:
        problem, tol = self.program.arguments
        return Program(in_box(problem, lower, upper), tol, prepare=False)

    def _blank(self, x: Vector) -> Outcome:
        problem, tol = self.program.arguments
        return self.inner.widened(problem, loop.blank_outcome(self.program, self.for_nodes, x), tol)

    def begin(self, places: int) -> _Carry:
        program, start = self.program, self.start
        x = jnp.nan_to_num(program.confine(start.x))
        memory = _Memory(*map(jnp.asarray, (x, start.y, start.z, start.if_warm(True, False))))
        tree = first_tree(program, start, memory, places)
        status = loop.input_status(program, start)
        status = jnp.where((status == RUNNING) & (self.most == 0), int(Status.MAX_STEPS), status)
        shown = loop.blank_outcome(program, self.settings, x)
        iterate = shown.iterate._replace(fun=program.value(x))
        shown = loop.record(
            program, self.settings, shown, iterate, tree.nodes, status, 0 * iterate.fun
        )
        scale = with_whole_sizes(program, x, start.scale)
        tree = tree._replace(status=shown.status)
        return _Carry(tree, self._blank(x), shown, scale, tree.current, tree.nodes)

    def _narrowed(self, tree: Tree) -> tuple[Tree, Flag]:
        """The tree with its current node's box tightened, and whether that box is empty."""
        node = tree.node
        if not can_narrow(self.program):
            return tree, jnp.asarray(False)
        box = self._boxed(node.lower, node.upper)
        is_whole: Any = integer_mask(box.source)
        # The barriers of smoothing are in the incumbent's value, but not in the enclosures.
        cutoff = jnp.full_like(tree.cutoff, jnp.inf) if box.is_smoothed else tree.cutoff
        lower, upper, is_empty = narrowed(box, box.confine(node.start.x), is_whole, cutoff)
        # The root is always solved, since its solve gives the certificate for an INFEASIBLE.
        is_empty &= ~tree.is_at_root
        applies = ~(is_empty | tree.is_at_root | tree.has_trial)
        smaller = tree.current._replace(lower=lower[self.own], upper=upper[self.own])
        return tree._replace(current=choose(applies, smaller, tree.current)), is_empty

    def _solved(self, box: Program, memory: _Memory, scale: Vector, is_empty: Flag) -> Outcome:
        middle = (box.lower + box.upper) / 2
        middle = jnp.where(jnp.isfinite(middle), middle, self.start.x)

        def again(last: tuple[Array, Vector, Outcome]) -> tuple[Array, Vector, Outcome]:
            x, is_warm = jnp.where(last[0] == _CENTRED, middle, last[1]), last[0] == _WARM
            y, z = (jnp.where(is_warm, own, 0) for own in (memory.y, memory.z))
            found = self.inner.solved(
                box, self.for_nodes, Start(x, y, z, is_warm, with_whole_sizes(box, x, scale))
            )
            if can_seek_conflicts(box):
                seek = partial(least_violation, box, x, found.floor)
                x, conflicts = when(_has_failed(found), seek, (x, jnp.asarray(False)))
                found = found._replace(status=jnp.where(conflicts, _INFEASIBLE, found.status))
            return last[0] + 1, x, found

        blank = self._blank(memory.x)
        blank = blank._replace(status=jnp.where(is_empty, _INFEASIBLE, blank.status))
        first = jnp.where(memory.is_warm, np.int32(_WARM), np.int32(_COLD)), memory.x, blank
        return lax.while_loop(lambda s: _has_failed(s[2]) & (s[0] <= _CENTRED), again, first)[2]

    def _is_whole(self, model: Model, sizes: Vector, finest: Scalar) -> Flag:
        """Whether the point is so nearly integer that its status also holds after rounding."""
        box, x = model.problem, model.x
        whole = x.at[self.own].set(jnp.round(x[self.own]))
        rows, scales = box.rows(whole), box.cones.levelled(model.row_scales(sizes))
        holds = jnp.all(box.violations(rows) <= allowed_violations(scales, jnp.abs(rows), box.tol))
        is_near = (largest(whole - x) <= box.tol) & (
            jnp.abs(box.value(whole) - model.fun) <= finest
        )
        return holds & is_near & (not box.source.has_pairs)

    def _relaxation(self, box: Program, outcome: Outcome, is_doubted: Flag) -> Relaxation:
        found, status = outcome.iterate, outcome.status
        x = box.confine(found.x)
        model = Model(box, x, *jax.value_and_grad(box.value)(x), box.rows(x))
        status = jnp.where(is_doubted & (status == _INFEASIBLE), np.int32(Status.STALLED), status)
        # With only integer variables a leaf is one point, infeasible if a function is not finite.
        if box.size == self.own.size:
            is_undefined = jnp.all(box.fixed) & ~jnp.isfinite(model.fun + model.rows.sum())
            status = jnp.where(is_undefined, _INFEASIBLE, status)
        sizes, is_solved = box.sizes(x, outcome.floor), status == int(Status.CONVERGED)
        unit, loose = objective_unit(model, sizes), jnp.sqrt(box.tol)
        # If the feasible set has no interior, a solve may stop just short of converging. Its
        # objective, less a margin, still serves as a bound.
        is_near = jnp.max(jnp.stack(found.residuals)) <= loose
        is_near &= outcome.fault.reason == int(Reason.NONE)
        bound = jnp.where(is_near, found.fun - loose * box.size * unit, -jnp.inf)
        bound = jnp.where(is_solved, found.fun, bound)
        memory = _Memory(x, self.inner.own_rows(found.y), found.z, jnp.asarray(True))
        finest = resolution(model, outcome.floor)
        is_whole = (is_solved | (status == int(Status.UNBOUNDED))) & self._is_whole(
            model, sizes, finest
        )
        return Relaxation(status, x[self.own], found.fun, bound, finest, memory, is_whole)

    def advance(self, carry: _Carry) -> _Carry:
        last, is_empty = self._narrowed(carry.tree)
        node, has_none = last.node, last.best == jnp.inf
        box = self._boxed(node.lower, node.upper)
        outcome = self._solved(box, node.start, carry.scale, is_empty)
        is_doubted = (last.nodes < carry.doubts_until) & ~(is_empty | node.is_leaf)
        found = self._relaxation(box, outcome, is_doubted)
        tree = last.after(found._replace(is_worth_rounding=last.is_at_root), box.tol, self.most)
        kept = choose(
            last.is_improved_by(found) | (has_none & last.is_at_root), outcome, carry.kept
        )
        is_hopeless = last.is_at_root & (outcome.status == int(Status.NONFINITE))
        tree = tree._replace(status=jnp.where(is_hopeless, outcome.status, tree.status))
        tree, doubts_until = self._with_doubts(tree, carry.root, carry.doubts_until)
        shown = self._shown(carry.shown, choose(tree.best < jnp.inf, kept, outcome).iterate, tree)
        scale = jnp.where(last.is_at_root & jnp.isfinite(outcome.floor), outcome.floor, carry.scale)
        return _Carry(
            tree._replace(status=shown.status), kept, shown, scale, carry.root, doubts_until
        )

    def _with_doubts(self, tree: Tree, root: Node, doubts_until: Array) -> tuple[Tree, Array]:
        """Restart from the root if the first search has just ended with no integer point."""
        if self.program.structure.has_linear_rows:
            return tree, doubts_until
        repeats = (tree.status == _INFEASIBLE) & (doubts_until == 0) & (tree.nodes < self.most)
        current = choose(repeats, root, tree.current)
        tree = tree._replace(current=current, status=jnp.where(repeats, RUNNING, tree.status))
        return tree, jnp.where(repeats, tree.nodes + _DOUBTFUL_NODES, doubts_until)

    def _shown(self, last: Outcome, seen: Any, tree: Tree) -> Outcome:
        seen = last.iterate._replace(x=seen.x, fun=seen.fun, residuals=seen.residuals)
        no_barrier = jnp.zeros_like(seen.fun)
        return loop.record(
            self.program, self.settings, last, seen, tree.nodes, tree.status, no_barrier
        )

    def finish(self, carry: _Carry) -> Outcome:
        program, kept = self.program, carry.kept
        whole, (problem, tol) = nearest_whole(program, kept.iterate.x), program.arguments
        fixed = self.inner.smooth(in_box(problem, whole, whole), kept.piece, program.tol)
        outcome = kept._replace(piece=(whole, kept.piece), history=carry.shown.history)
        return as_answer(Program(fixed, tol, prepare=False), outcome, carry.tree)
