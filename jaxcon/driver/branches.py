"""Complementary pairs, as smooth problems on their branches.

A first solve holds each product below zero, which is degenerate but finds the way. Then the
smaller of each pair is held at zero, and the problem on that branch is solved. Other branches meet
it where both of a pair are zero. None descends if those pairs' multipliers are positive (Scheel and
Scholtes, 2000). Where they are not, the branches are tried in turn.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, Mask, Vector, choose, frozen, join, split
from jaxcon.batching.pool import pooled
from jaxcon.driver import loop
from jaxcon.driver.loop import Outcome, Settings
from jaxcon.reading.problem import Condition, Problem
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.code import Traced
from jaxcon.staging.stages import Stages
from jaxcon.standard_form.models import with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.status import RUNNING, Obstacle, Status, first_status
from jaxcon.verdict.kkt import NEGLIGIBLE

# Every branch is tried among up to six doubtful pairs.
_MOST_DOUBTFUL, _MOST_ROUNDS = 6, 200
_HOPELESS = (Status.NONFINITE, Status.INVALID_INPUT, Status.STOPPED)


def with_products(problem: Problem) -> Problem:
    """With one more constraint, last, on the product of each pair."""
    pairs = [condition.function for condition in problem.conditions if condition.is_paired]
    products = Traced.of(
        lambda x: join([jnp.multiply(*pair(x)) for pair in pairs], problem.layout.dtype),
        problem.layout.example,
    )
    last = Condition(products, [(None, 0.0)], (False,))
    return replace(problem, constraints=[*problem.constraints, last])


class _Search(NamedTuple):
    outcome: Outcome  # the best so far
    first_held: Mask  # of each pair, on that outcome's branch
    is_answer: Flag  # of that branch
    doubtful: Mask  # the pairs through which another branch may descend
    untried: Array  # the ways to change those that are left, as the bits of a number
    is_proved: Flag  # every branch tried so far has led back to the answer
    rounds: Array
    status: Array


class _Branches:
    def __init__(self, problem: Problem, settings: Settings, start: Start, tol: Any) -> None:
        self.problem, self.settings, self.tol = with_products(problem), settings, tol
        program = Program(self.problem, prepare=False)
        with jax.ensure_compile_time_eval():
            numbers = program.places.pack(np.zeros(program.size, int), np.arange(program.row_count))
        items = zip(problem.constraints, numbers.constraints, strict=False)
        pairs = [rows for item, rows in items if getattr(item, "is_paired", False)]
        self.rows = [np.concatenate([np.ravel(pair[k]) for pair in pairs]) for k in range(2)]
        self.own_rows = np.setdiff1d(np.arange(program.row_count), numbers.constraints[-1])
        y = jnp.zeros(program.row_count, program.dtype).at[self.own_rows].set(start.y)
        self.start = start._replace(y=y)

    def branch(self, problem: Problem, first_held: Mask, is_relaxed: Any) -> Problem:
        dtype, (*own, products) = problem.layout.dtype, problem.constraints
        shapes = [c.function.outputs[0].shape for c in problem.conditions if c.is_paired]
        parts = iter(split(first_held, shapes))

        def zero_if(flag: Any) -> Array:
            return jnp.where(flag, 0, jnp.inf).astype(dtype)

        def held(item: Any) -> Any:
            if not getattr(item, "is_paired", False):
                return item
            first = next(parts)
            return replace(item, sides=[(0.0, zero_if(f & ~is_relaxed)) for f in (first, ~first)])

        last = replace(products, sides=[(None, zero_if(is_relaxed))])  # type: ignore[type-var]
        return replace(problem, constraints=[*map(held, own), last])

    def _solve(self, search: _Search, first_held: Mask) -> tuple[Program, Stages]:
        is_first, last = search.rounds == 0, search.outcome
        program = Program(self.branch(self.problem, first_held, is_first), self.tol)
        warm = self.start.if_warm(True, False)
        scale = 0 * self.start.x if self.start.scale is None else self.start.scale
        first = self.start._replace(warm=jnp.asarray(warm), scale=scale)
        later = Start.cold(program, last.iterate.x)._replace(
            warm=jnp.asarray(True), scale=last.floor
        )
        return program, loop.stages(program, self.settings, choose(is_first, first, later))

    def begin(self) -> _Search:
        none, false, zero = jnp.zeros(self.rows[0].size, bool), jnp.asarray(False), jnp.int32(0)
        program = Program(self.problem, self.tol)
        outcome = loop.blank_outcome(program, self.settings, self.start.x, has_barrier=True)
        return _Search(outcome, none, false, none, zero, ~false, zero, jnp.int32(RUNNING))

    def advance(self, search: _Search) -> _Search:
        places = jnp.minimum(jnp.cumsum(search.doubtful, dtype=jnp.int32) - 1, _MOST_DOUBTFUL)
        first_held = search.first_held ^ (search.doubtful & ((search.untried >> places) & 1 == 1))
        program, stages = self._solve(search, first_held)
        found, best, is_first = stages(), search.outcome, search.rounds == 0
        now, tol = found.iterate, program.tol
        model, sizes = with_jacobian(program, now.x), program.sizes(now.x, found.floor)
        reach, unit = model.reach(sizes), objective_unit(model, sizes)
        a, b = (model.rows[rows] / jnp.where(reach > 0, reach, 1)[rows] for rows in self.rows)
        force = jnp.where(first_held, *((now.y * reach)[rows] for rows in self.rows))
        both_zero = (jnp.maximum(a, b) <= jnp.sqrt(tol)) & (unit > 0)
        descends = both_zero & (force < -NEGLIGIBLE * tol * unit)

        solved = (found.status == int(Status.CONVERGED)) & ~is_first
        change, level = now.fun - best.iterate.fun, NEGLIGIBLE * tol * (unit + jnp.abs(now.fun))
        is_kept = ~search.is_answer | (solved & (change < -level))
        confirms = ~is_kept & solved & (change <= level)
        # With a multiplier of zero, only curvature could lead down. One try at them all will do.
        weak = both_zero & (force <= jnp.sqrt(tol) * unit)
        doubtful = jnp.where(descends.any(), descends, weak) & solved
        doubtful = jnp.where(is_kept, doubtful, search.doubtful | (descends & confirms))
        count = doubtful.sum(dtype=jnp.int32)
        afresh = is_kept | jnp.any(doubtful != search.doubtful)
        every = (1 << jnp.minimum(count, _MOST_DOUBTFUL + 1)) - 1
        # A branch that has no doubtful pair at this point proves it by itself.
        untried = jnp.where(afresh, every, jnp.where(descends.any(), search.untried - 1, 0))
        untried = jnp.where(is_kept | confirms, untried, search.untried - 1)
        is_proved = is_kept | (confirms & (search.is_proved | ~descends.any()))
        is_proved &= is_kept | ~descends.any() | (count <= _MOST_DOUBTFUL)

        # A branch with no answer is left for the one that its last point is nearest.
        following = jnp.where(
            solved,
            first_held,
            jnp.where(is_first, a <= b, first_held ^ _broken(a, b, first_held, tol)),
        )
        is_answer, is_stuck = search.is_answer | solved, jnp.all(following == first_held)
        status = first_status(
            (jnp.isin(found.status, np.array(_HOPELESS, np.int32)), found.status),
            (~is_first & (found.status == int(Status.UNBOUNDED)), Status.UNBOUNDED),
            (is_answer & (untried == 0) & is_proved, Status.CONVERGED),
            (is_answer & ((untried == 0) | (search.rounds >= _MOST_ROUNDS)), Status.STALLED),
            (~is_answer & ~is_first & (is_stuck | (search.rounds > _MOST_DOUBTFUL)), found.status),
        )
        is_kept |= status == int(Status.UNBOUNDED)
        outcome = found._replace(history=best.history, steps=best.steps)
        outcome = choose(is_first, found, choose(is_kept, outcome, best))
        return _Search(
            outcome._replace(steps=jnp.where(is_first, found.steps, best.steps + found.steps)),
            jnp.where(is_kept, following, search.first_held),
            is_answer,
            doubtful,
            untried.astype(jnp.int32),
            is_proved,
            search.rounds + 1,
            status,
        )

    def finish(self, search: _Search) -> tuple[Outcome, Mask]:
        is_unproved = search.is_answer & (search.status == int(Status.STALLED))
        fault = jnp.where(is_unproved, int(Obstacle.BRANCH), search.outcome.fault)
        return search.outcome._replace(status=search.status, fault=fault), search.first_held


def _broken(a: Vector, b: Vector, first_held: Mask, tol: Any) -> Mask:
    """The pairs whose held side did not come to zero."""
    return jnp.where(first_held, a, b) > jnp.sqrt(tol)


def search_branches(
    problem: Problem, settings: Settings, start: Start, tol: Any
) -> tuple[Problem, Outcome, np.ndarray]:
    """The problem on the answer's branch, the outcome there, and which rows are the user's."""
    branches = _Branches(frozen(problem), settings, start, tol)
    stages = branches.begin, lambda s: s.status == RUNNING, branches.advance, branches.finish
    outcome, first_held = pooled(Stages.of(*stages))
    branch = branches.branch(with_products(problem), first_held, np.False_)
    return branch, outcome, branches.own_rows
