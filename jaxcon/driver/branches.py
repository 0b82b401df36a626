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

from jaxcon.arrays import Flag, Mask, Scalar, choose, frozen, join, split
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


class _Round(NamedTuple):
    """What the solve on one branch found."""

    outcome: Outcome
    solved: Flag
    following: Mask  # this branch, or if it has no answer the one that its last point is nearest
    descends: Mask  # the pairs whose held side would do better to leave zero
    is_weak: Mask  # those for which it would do no worse, to first order
    resolution: Scalar  # of the objective


class _Branches:
    def __init__(self, problem: Problem, settings: Settings, start: Start, tol: Any) -> None:
        self.problem, self.settings, self.tol = with_products(problem), settings, tol
        program = Program(self.problem, prepare=False)
        with jax.ensure_compile_time_eval():
            numbers = program.places.pack(
                jnp.zeros(program.size, int), jnp.arange(program.row_count)
            )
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

    def _round(self, search: _Search) -> _Round:
        places = jnp.minimum(jnp.cumsum(search.doubtful, dtype=jnp.int32) - 1, _MOST_DOUBTFUL)
        first_held = search.first_held ^ (search.doubtful & ((search.untried >> places) & 1 == 1))
        program, stages = self._solve(search, first_held)
        found, is_relaxed, tol = stages(), search.rounds == 0, program.tol
        now, solved = found.iterate, (found.status == int(Status.CONVERGED)) & ~is_relaxed
        model, sizes = with_jacobian(program, now.x), program.sizes(now.x, found.floor)
        reach, unit = model.reach(sizes), objective_unit(model, sizes)
        a, b = (model.rows[rows] / jnp.where(reach > 0, reach, 1)[rows] for rows in self.rows)
        forces = now.y * reach
        force = jnp.where(first_held, forces[self.rows[0]], forces[self.rows[1]])
        both_zero = (jnp.maximum(a, b) <= jnp.sqrt(tol)) & (unit > 0) & solved
        is_unmet = (jnp.where(first_held, a, b) > jnp.sqrt(tol)) & ~solved
        return _Round(
            found,
            solved,
            following=jnp.where(is_relaxed, a <= b, first_held ^ is_unmet),
            descends=both_zero & (force < -NEGLIGIBLE * tol * unit),
            is_weak=both_zero & (force <= jnp.sqrt(tol) * unit),
            resolution=NEGLIGIBLE * tol * (unit + jnp.abs(now.fun)),
        )

    def advance(self, search: _Search) -> _Search:
        this, best = self._round(search), search.outcome
        found, is_relaxed = this.outcome, search.rounds == 0
        change = found.iterate.fun - best.iterate.fun
        is_kept = ~search.is_answer | (this.solved & (change < -this.resolution))
        confirms = ~is_kept & this.solved & (change <= this.resolution)
        after = _with_doubts(search, this, is_kept, confirms)._replace(
            is_answer=search.is_answer | this.solved,
            first_held=jnp.where(is_kept, this.following, search.first_held),
            rounds=search.rounds + 1,
        )
        is_lost = jnp.all(this.following == search.first_held) | (search.rounds > _MOST_DOUBTFUL)
        is_unbounded = ~is_relaxed & (found.status == int(Status.UNBOUNDED))
        all_tried = after.untried == 0
        status = first_status(
            (jnp.isin(found.status, np.array(_HOPELESS, np.int32)), found.status),
            (is_unbounded, Status.UNBOUNDED),
            (after.is_answer & all_tried & after.is_proved, Status.CONVERGED),
            (after.is_answer & (all_tried | (search.rounds >= _MOST_ROUNDS)), Status.STALLED),
            (~after.is_answer & ~is_relaxed & is_lost, found.status),
        )
        # The history and the count of steps are the first solve's, and then one for each branch.
        later = choose(is_kept | is_unbounded, found._replace(history=best.history), best)
        quiet = self.settings._replace(verbose=False, callback=None)
        steps = jnp.minimum(best.steps + 1, quiet.max_steps or 0)
        later = later._replace(status=jnp.int32(RUNNING), steps=steps - 1)
        later = loop.record(
            Program(self.problem), quiet, later, later.iterate, steps, status, 0 * change
        )
        return after._replace(outcome=choose(is_relaxed, found, later), status=status)

    def finish(self, search: _Search) -> tuple[Outcome, Mask]:
        is_unproved = search.is_answer & (search.status == int(Status.STALLED))
        fault = jnp.where(is_unproved, int(Obstacle.BRANCH), search.outcome.fault)
        return search.outcome._replace(status=search.status, fault=fault), search.first_held


def _with_doubts(search: _Search, this: _Round, is_kept: Flag, confirms: Flag) -> _Search:
    """With the branches that are left to try. One with no doubt at the answer proves it alone."""
    descends = this.descends.any()
    # With multipliers of zero only curvature could lead down, and one try at them all will do.
    own = jnp.where(descends, this.descends, this.is_weak)
    doubtful = jnp.where(is_kept, own, search.doubtful | (this.descends & confirms))
    count = doubtful.sum(dtype=jnp.int32)
    every = (1 << jnp.minimum(count, _MOST_DOUBTFUL + 1)) - 1
    untried = jnp.where(confirms & ~descends, 0, search.untried - 1)
    untried = jnp.where(is_kept | jnp.any(doubtful != search.doubtful), every, untried)
    is_proved = confirms & (~descends | (search.is_proved & (count <= _MOST_DOUBTFUL)))
    return search._replace(
        doubtful=doubtful, untried=untried.astype(jnp.int32), is_proved=is_kept | is_proved
    )


def search_branches(
    problem: Problem, settings: Settings, start: Start, tol: Any
) -> tuple[Problem, Outcome, np.ndarray]:
    """The problem on the answer's branch, the outcome there, and which rows are the user's."""
    branches = _Branches(frozen(problem), settings, start, tol)
    stages = branches.begin, lambda s: s.status == RUNNING, branches.advance, branches.finish
    outcome, first_held = pooled(Stages.of(*stages))
    branch = branches.branch(with_products(problem), first_held, np.False_)
    return branch, outcome, branches.own_rows
