"""What both branch-and-bound loops share: the first tree, the pruning tolerance and the result."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Scalar, Vector, is_traced, largest
from jaxcon.driver.loop import Outcome
from jaxcon.driver.searches.integers.tree import Tree
from jaxcon.reading.problem import Problem
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.integers import integer_places, integer_sets, whole_limits
from jaxcon.standard_form.models import Model, finite_or_zero, first_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.status import Fault, Reason, Status
from jaxcon.verdict.kkt import SHARED_SCALE

# Variables plus rows, up to which even a sparse problem can afford dense matrices.
_SMALL = 400
# A dive seldom branches on one variable more often than this.
_MOST_LEVELS = 8
# The least capacity of the store of open nodes, and the most numbers that it may hold in all.
_FEWEST_PLACES, _MOST_ENTRIES = 32, 2**22


def suits_dense_algebra(program: Program) -> bool:
    if program.structure.sparsity is None:
        return program.can_factor
    return program.dense_size <= _SMALL


def densely(problem: Problem) -> Problem:
    return replace(problem, structure=replace(problem.structure, sparsity=None))


def store_places(problem: Problem) -> int:
    """The capacity of the store of open nodes: enough for two of the deepest dives."""
    depth = 0
    for region, shape in integer_sets(problem):
        is_known = region._is_closed and not is_traced(region)
        width = np.floor(region.upper) - np.ceil(region.lower) if is_known else np.inf
        depth += int(np.broadcast_to(np.minimum(width, _MOST_LEVELS), shape).sum())
    entries = 2 * integer_places(problem).size + problem.layout.size
    return max(_FEWEST_PLACES, min(2 * depth, _MOST_ENTRIES // entries))


def first_tree(program: Program, start: Start, memory: Any, places: int) -> Tree:
    """The initial tree. It tries the rounded start first if that is warm or feasible."""
    own, x = integer_places(program.source), jnp.nan_to_num(program.confine(start.x))
    tree = Tree.of(*whole_limits(program), x[own], memory, places)
    rows = program.rows(program.clip(x.at[own].set(tree.trial)))
    is_feasible = jnp.all(program.violations(rows) <= jnp.sqrt(program.tol) * (1 + jnp.abs(rows)))
    return tree._replace(has_trial=start.if_warm(True, is_feasible) & ~tree.current.is_leaf)


def with_whole_sizes(program: Program, x: Vector, scale: Vector | None) -> Vector:
    """`scale`, with `max(|x|, 1)` for each integer. Zero entries are estimated later."""
    own, scale = integer_places(program.source), jnp.zeros_like(x) if scale is None else scale
    return scale.at[own].set(jnp.maximum(jnp.abs(program.clip(x)[own]), 1))


def resolution(model: Model, floor: Vector) -> Scalar:
    """The objective's tolerance, as in the verdict. A node that could gain less is pruned.

    A size above one is used only if `|x|` itself is that large, since a distant start must not hide
    the difference between two integer points.
    """
    problem = model.problem
    terms = problem.where_varying(jnp.abs(model.gradient * model.x)).sum()
    unit = objective_unit(model, problem.sizes(model.x, jnp.minimum(floor, 1)))
    return problem.tol * (
        jnp.abs(model.fun) + finite_or_zero(SHARED_SCALE * terms + problem.tol * unit)
    )


def as_answer(program: Program, outcome: Outcome, tree: Tree) -> Outcome:
    """The final outcome of the search.

    `program` has the integers fixed, and `outcome` is the incumbent if there is one. A row that
    depends only on integers passes its multiplier to their bounds, since derivatives keep them
    fixed.
    """
    found, has_answer = outcome.iterate, tree.best < jnp.inf
    model = first_order(program, program.clip(found.x))
    y, z, active = found.y, found.z, found.active
    if y.size:
        moves = model.row_scales(program.where_varying(program.sizes(model.x, outcome.floor))) != 0
        is_dropped = has_answer & ~moves & ~program.in_cone
        z += jnp.where(program.fixed, model.pull(jnp.where(is_dropped, y, 0)), 0)
        y, active = jnp.where(is_dropped, 0, y), active & ~is_dropped
    residuals = found.residuals._replace(feasibility=largest(program.violations(model.rows)))
    fun = jnp.where(tree.status == int(Status.INVALID_INPUT), jnp.nan, model.fun)
    iterate = found._replace(x=model.x, fun=fun, y=y, z=z, active=active, residuals=residuals)
    is_own = (outcome.status == tree.status) | (tree.nodes == 0)
    reason = jnp.select(
        [tree.status == int(Status.INFEASIBLE), tree.status == int(Status.STALLED)],
        [int(Reason.NO_WHOLE_POINT), int(Reason.OPEN_NODES)],
        int(Reason.NONE),
    )
    fault = outcome.fault.unless(~is_own, Fault.of(reason))
    return outcome._replace(iterate=iterate, status=tree.status, steps=tree.nodes, fault=fault)
