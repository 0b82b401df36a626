"""What the two loops over the tree share: its start, its resolution and its answer."""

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
# The store of open nodes has at least so many places, and at most so many numbers in all.
_FEWEST_PLACES, _MOST_ENTRIES = 32, 2**22


def suits_dense_algebra(program: Program) -> bool:
    if program.structure.sparsity is None:
        return program.can_factor
    return program.dense_size <= _SMALL


def densely(problem: Problem) -> Problem:
    return replace(problem, structure=replace(problem.structure, sparsity=None))


def store_places(problem: Problem) -> int:
    """Room for two of the deepest dives."""
    depth = 0
    for region, shape in integer_sets(problem):
        is_known = region._is_closed and not is_traced(region)
        width = np.floor(region.upper) - np.ceil(region.lower) if is_known else np.inf
        depth += int(np.broadcast_to(np.minimum(width, _MOST_LEVELS), shape).sum())
    entries = 2 * integer_places(problem).size + problem.layout.size
    return max(_FEWEST_PLACES, min(2 * depth, _MOST_ENTRIES // entries))


def first_tree(program: Program, start: Start, memory: Any, places: int) -> Tree:
    """The start's integers are tried first if it is warm, or feasible with them rounded."""
    own, x = integer_places(program.source), jnp.nan_to_num(program.confine(start.x))
    tree = Tree.of(*whole_limits(program), x[own], memory, places)
    rows = program.rows(program.clip(x.at[own].set(tree.trial)))
    is_feasible = jnp.all(program.violations(rows) <= jnp.sqrt(program.tol) * (1 + jnp.abs(rows)))
    return tree._replace(has_trial=start.if_warm(True, is_feasible) & ~tree.current.is_leaf)


def with_whole_sizes(program: Program, x: Vector, scale: Vector | None) -> Vector:
    """An integer's size is its magnitude, and at least one. Zero leaves a size to be found."""
    own, scale = integer_places(program.source), jnp.zeros_like(x) if scale is None else scale
    return scale.at[own].set(jnp.maximum(jnp.abs(program.clip(x)[own]), 1))


def resolution(model: Model, floor: Vector) -> Scalar:
    """Of the objective, as the verdict has it: a node that could gain less is not worth solving.

    Sizes above one count only where the point has them, since a far start must not blur a choice.
    """
    problem = model.problem
    terms = problem.where_varying(jnp.abs(model.gradient * model.x)).sum()
    unit = objective_unit(model, problem.sizes(model.x, jnp.minimum(floor, 1)))
    return problem.tol * (
        jnp.abs(model.fun) + finite_or_zero(SHARED_SCALE * terms + problem.tol * unit)
    )


def as_answer(program: Program, outcome: Outcome, tree: Tree) -> Outcome:
    """`program` has the integers fixed at whole values, and `outcome` is the incumbent if any.

    A row that only integers move keeps no multiplier, since derivatives hold those fixed.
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
