"""The search over whole numbers, with any other search to solve its nodes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Vector, choose
from jaxcon.driver import loop
from jaxcon.driver.guess import Guess
from jaxcon.driver.loop import Outcome
from jaxcon.driver.reach import Reach
from jaxcon.driver.searches.base import Search, Work, deferred
from jaxcon.driver.searches.branches import Branches
from jaxcon.driver.searches.direct import Direct, analysed, has_effects
from jaxcon.driver.searches.integers import quadratic
from jaxcon.driver.searches.integers.boxes import (
    as_answer,
    first_tree,
    in_box,
    integer_places,
    resolution,
    store_places,
)
from jaxcon.driver.searches.integers.tree import Node, Relaxation, Tree
from jaxcon.driver.searches.regions import Regions
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.stages import Loop
from jaxcon.staging.task import Chain
from jaxcon.standard_form.models import Model
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.status import RUNNING, Status

# The default limit on the nodes. A history has a row for each that is allowed, so has fewer.
_NODES, _NODES_IN_HISTORY = 100_000, 1_000


@dataclass(frozen=True)
class Integers(Search):
    inner: Search  # solves a node
    places: int  # in the store of open nodes
    may_try_first: bool

    @property
    def leaves_doubts(self) -> bool:
        return self.inner.leaves_doubts

    @classmethod
    def apply(cls, problem: Problem, settings: Settings) -> tuple[Search, Problem] | None:
        if not integer_places(problem).size:
            return None
        if problem.is_equilibrium:
            raise ValueError("An equilibrium has no objective to bound, so it takes no Integer.")
        if settings.solver is not None and not settings.solver._takes_everything:
            raise ValueError(
                f"solver={settings.solver} takes no Integer. Use InteriorPoint() or solver=None."
            )
        found = Branches.apply(problem, settings) or Regions.apply(problem, settings)
        inner, own = found or (Direct(), analysed(problem, settings))
        is_watched = settings.history or settings.calls_back or has_effects(problem)
        may_try_first = not (found or is_watched) and settings.solver is None
        return cls(inner, store_places(problem), may_try_first and settings.max_steps != 0), own

    def __str__(self) -> str:
        return f"branch and bound, with {self.inner} at each node"

    def default_steps(self, settings: Settings) -> int:
        return _NODES_IN_HISTORY if settings.history else _NODES

    def work(self, program: Program, settings: Settings, guess: Guess, reach: Reach) -> Work:
        name = type(settings.solver).__name__
        robust = deferred(_stages, program, settings, guess, search=self)
        if not (self.may_try_first and quadratic.suits(program)):
            return Work(Chain.of(robust), name)
        tried = deferred(quadratic.stages, program, settings, guess, places=self.places)
        chain = Chain.of(tried) if reach < Reach.ROBUST else Chain.of(tried, robust)
        return Work(chain, f"{quadratic.PURPOSE}, and {name} where that fails")

    def smooth(self, problem: Problem, piece: PyTree, tol: Any) -> Problem:
        return self.inner.smooth(in_box(problem, piece[0], piece[0]), piece[1], tol)

    def own_rows(self, values: Array) -> Array:
        return self.inner.own_rows(values)


class _Carry(NamedTuple):
    tree: Tree
    kept: Outcome  # the incumbent, and until there is one the root's
    shown: Outcome  # what the user has seen
    scale: Vector


def _stages(program: Program, settings: Settings, start: Start, search: Integers) -> Loop:
    problem, tol = program.arguments
    own, most_nodes = integer_places(problem), settings.max_steps or 0
    for_nodes = settings.unwatched()._replace(max_steps=None).with_defaults(program, False)

    def solved(node: Node, scale: Vector) -> Outcome:
        boxed = Program(in_box(problem, node.lower, node.upper), tol, prepare=False)
        cold = Start.cold(boxed, node.start)._replace(scale=scale)
        return search.inner.solved(boxed, for_nodes, cold)

    x = jnp.nan_to_num(program.confine(start.x))
    scale = jnp.zeros_like(x) if start.scale is None else start.scale
    scale = scale.at[own].max(1)
    first = first_tree(program, x, x, search.places)

    def begin() -> _Carry:
        status = loop.input_status(program, start)
        status = jnp.where((status == RUNNING) & (most_nodes == 0), int(Status.MAX_STEPS), status)
        shown = loop.blank_outcome(program, settings, x)
        iterate = shown.iterate._replace(fun=program.value(x))
        shown = loop.record(program, settings, shown, iterate, first.count, status, 0 * iterate.fun)
        kept = search.inner.widened(problem, loop.blank_outcome(program, for_nodes, x), tol)
        return _Carry(first._replace(status=shown.status), kept, shown, scale)

    def advance(carry: _Carry) -> _Carry:
        last, node = carry.tree, carry.tree.node
        outcome = solved(node, carry.scale)
        found = _relaxation(Program(in_box(problem, node.lower, node.upper), tol, False), outcome)
        tree = last.after(found, program.tol, most_nodes)
        is_first = (last.best == jnp.inf) & (last.is_at_root | (last.count == 0))
        kept = choose(last.is_improved_by(found) | is_first, outcome, carry.kept)
        is_hopeless = last.is_at_root & (outcome.status == int(Status.NONFINITE))
        status = jnp.where(is_hopeless, outcome.status, tree.status)
        seen = choose(tree.best < jnp.inf, kept.iterate, outcome.iterate)
        seen = carry.shown.iterate._replace(x=seen.x, fun=seen.fun, residuals=seen.residuals)
        shown = loop.record(program, settings, carry.shown, seen, tree.count, status, 0 * seen.fun)
        learns = last.is_at_root & jnp.isfinite(outcome.floor)
        scale = jnp.where(learns, outcome.floor, carry.scale)
        return _Carry(tree._replace(status=shown.status), kept, shown, scale)

    def finish(carry: _Carry) -> Outcome:
        kept = carry.kept
        whole = jnp.clip(jnp.round(kept.iterate.x[own]), first.current.lower, first.current.upper)
        piece = whole + 0.0, kept.piece  # never -0.0
        fixed = Program(search.smooth(problem, piece, program.tol), tol, prepare=False)
        outcome = kept._replace(piece=piece, history=carry.shown.history)
        return as_answer(fixed, outcome, carry.tree)

    def running(carry: _Carry) -> Any:
        return (carry.tree.status == RUNNING) & (carry.tree.count < most_nodes)

    return Loop(begin, running, advance, finish)


def _relaxation(program: Program, outcome: Outcome) -> Relaxation:
    found, status = outcome.iterate, outcome.status
    x, own = program.confine(found.x), integer_places(program.source)
    model = Model(program, x, *jax.value_and_grad(program.value)(x), program.rows(x))
    if program.size == own.size:  # A leaf is then one point, which is no candidate if undefined.
        is_undefined = jnp.all(program.fixed) & ~jnp.isfinite(model.fun + model.rows.sum())
        status = jnp.where(is_undefined, np.int32(Status.INFEASIBLE), status)
    unit = objective_unit(model, program.sizes(x, outcome.floor))
    return Relaxation(status, x[own], found.fun, found.fun, resolution(model, unit), x)
