"""Complementarity constraints, solved as smooth problems on their branches.

A first solve imposes `a · b <= 0` on each pair, which is degenerate but gets near a solution. Then
the smaller member of each pair is fixed at zero, and the problem on that branch is solved. Other
branches meet this one at biactive pairs, where `a = b = 0`. None of them has a descent direction if
those pairs' multipliers are positive (Scheel and Scholtes, 2000). Otherwise the pairs are
"doubtful", and the branches through them are tried in turn.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, Mask, PyTree, Scalar, Vector, choose, join, split
from jaxcon.driver import loop
from jaxcon.driver.guess import Guess
from jaxcon.driver.loop import Outcome
from jaxcon.driver.reach import Reach
from jaxcon.driver.searches.base import Search, Work, deferred
from jaxcon.driver.searches.direct import Direct, analysed
from jaxcon.driver.searches.regions import Regions
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Condition, Problem, Structure
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.code import Traced
from jaxcon.staging.stages import Loop
from jaxcon.staging.task import Chain
from jaxcon.standard_form.models import Model, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import objective_unit
from jaxcon.status import RUNNING, Fault, Reason, Status, first_status
from jaxcon.verdict.kkt import NEGLIGIBLE

# With up to `_MOST_DOUBTFUL` doubtful pairs, every branch through them is tried.
_MOST_DOUBTFUL, _MOST_ROUNDS = 6, 200
_HOPELESS = (Status.NONFINITE, Status.INVALID_INPUT, Status.STOPPED)


@dataclass(frozen=True)
class Branches(Search):
    relaxed: Structure  # of the problem with the pairs' products as rows
    inner: Direct | Regions  # solves a branch

    @property
    def leaves_doubts(self) -> bool:
        return self.inner.leaves_doubts

    @classmethod
    def apply(cls, problem: Problem, settings: Settings) -> tuple[Search, Problem] | None:
        if not problem.has_pairs:
            return None
        inner, own = Regions.apply(problem, settings) or Direct.apply(problem, settings)
        relaxed = analysed(_with_products(problem), settings).structure
        return cls(replace(relaxed, stops_at_kinks=own.structure.stops_at_kinks), inner), own

    def __str__(self) -> str:
        return f"a search from branch to branch, with {self.inner} on each"

    def work(self, program: Program, settings: Settings, guess: Guess, reach: Reach) -> Work:
        rounds = deferred(_rounds, program, settings, guess, branches=self)
        return Work(Chain.of(rounds), type(settings.solver).__name__)

    def solved(self, program: Program, settings: Settings, start: Start) -> Outcome:
        return _rounds(program, settings, start, self)()

    def widened(self, problem: Problem, outcome: Outcome, tol: Any) -> Outcome:
        pairs = sum(c.function.outputs[0].size for c in problem.conditions if c.is_paired)
        own = self.inner.widened(problem, outcome, tol)
        return own._replace(piece=(jnp.ones(pairs, bool), own.piece))

    def smooth(self, problem: Problem, piece: PyTree, tol: Any) -> Problem:
        return self.inner.smooth(_on_branch(problem, piece[0]), piece[1], tol)

    def own_rows(self, values: Array) -> Array:
        return self.inner.own_rows(values)


def _rounds(program: Program, settings: Settings, start: Start, branches: Branches) -> Loop:
    rounds = _Rounds(branches, program.arguments[0], settings, start, program.tol)
    return Loop(rounds.begin, lambda s: s.status == RUNNING, rounds.advance, rounds.finish)


def _with_products(problem: Problem) -> Problem:
    """`problem` with a last constraint added: `a · b <= 0` for each pair."""
    pairs = [condition.function for condition in problem.conditions if condition.is_paired]
    products = Traced.of(
        lambda x: join([jnp.multiply(*pair(x)) for pair in pairs], problem.layout.dtype),
        problem.layout.example,
    )
    last = Condition(products, [(None, 0.0)], (False,), is_smoothed=False)
    return replace(problem, constraints=[*problem.constraints, last])


class _Search(NamedTuple):
    outcome: Outcome  # the best so far
    first_held: Mask  # for each pair, whether that outcome's branch fixes its first member at zero
    is_answer: Flag  # the outcome solves the problem on its branch
    doubtful: Mask  # the pairs through which another branch may descend
    untried: Array  # counts down the branches left; its bits say which doubtful pairs to flip
    is_proved: Flag  # every branch tried so far has led back to the answer
    rounds: Array
    status: Array


class _Round(NamedTuple):
    """What the solve on one branch found."""

    outcome: Outcome
    solved: Flag
    following: Mask  # this branch or, if the solve failed, the branch nearest its last point
    descends: Mask  # biactive pairs whose fixed member would lower the objective by leaving zero
    is_weak: Mask  # biactive pairs for which that would not raise it, to first order
    resolution: Scalar  # of the objective


def _on_branch(problem: Problem, first_held: Mask) -> Problem:
    shapes = [c.function.outputs[0].shape for c in problem.conditions if c.is_paired]
    parts = iter(split(first_held, shapes))

    def held(item: Any) -> Any:
        if not getattr(item, "is_paired", False):
            return item
        first = next(parts)
        uppers = (jnp.where(f, 0, jnp.inf).astype(problem.layout.dtype) for f in (first, ~first))
        return replace(item, sides=[(0.0, upper) for upper in uppers])

    return replace(problem, constraints=list(map(held, problem.constraints)))


def _of_pairs(program: Program, rows: Vector) -> list[Vector]:
    """Split row values into those of the pairs' first members and those of their second."""
    parts = program.places.pack(jnp.zeros(program.size, rows.dtype), rows).constraints
    items = zip(program.source.constraints, parts, strict=True)
    pairs = [part for item, part in items if getattr(item, "is_paired", False)]
    return [join([pair[k] for pair in pairs], rows.dtype) for k in range(2)]


def _shares(model: Model, sizes: Vector) -> list[Vector]:
    row_scales = model.row_scales(sizes)
    return _of_pairs(model.problem, model.rows / jnp.where(row_scales > 0, row_scales, 1))


class _Rounds:
    def __init__(
        self, branches: Branches, problem: Problem, settings: Settings, start: Start, tol: Any
    ) -> None:
        self.branches, self.inner = branches, branches.inner
        self.problem, self.settings, self.start, self.tol = problem, settings, start, tol

    def begin(self) -> _Search:
        structure = self.branches.relaxed
        relaxed = Program(replace(_with_products(self.problem), structure=structure), self.tol)
        start = self.start._replace(y=jnp.zeros(relaxed.row_count, relaxed.dtype))
        found, plain = loop.stages(relaxed, self.settings, start)(), Program(self.problem, self.tol)
        x, zeros = found.iterate.x, jnp.zeros(plain.row_count, plain.dtype)
        found = found._replace(iterate=found.iterate._replace(y=zeros, active=zeros != 0))
        a, b = _shares(with_jacobian(plain, x), plain.sizes(x, found.floor))
        found = self.inner.widened(self.problem, found, self.tol)
        is_hopeless = jnp.isin(found.status, np.array(_HOPELESS, np.int32))
        status, false, zero = jnp.where(is_hopeless, found.status, RUNNING), np.False_, jnp.int32(0)
        return _Search(found, a <= b, false, jnp.zeros(a.size, bool), zero, ~false, zero, status)  # type: ignore[arg-type]

    def _round(self, search: _Search) -> _Round:
        places = jnp.minimum(jnp.cumsum(search.doubtful, dtype=jnp.int32) - 1, _MOST_DOUBTFUL)
        first_held = search.first_held ^ (search.doubtful & ((search.untried >> places) & 1 == 1))
        branch = _on_branch(self.problem, first_held)
        found = self.inner.resume(branch, self.settings, search.outcome, self.tol)
        program = Program(self.inner.smooth(branch, found.piece, self.tol), self.tol)
        tol = program.tol
        now, solved = found.iterate, found.status == int(Status.CONVERGED)
        model, sizes = with_jacobian(program, now.x), program.sizes(now.x, found.floor)
        (a, b), unit = _shares(model, sizes), objective_unit(model, sizes)
        prices = _of_pairs(program, now.y * model.row_scales(sizes))
        held_price = jnp.where(first_held, prices[0], prices[1])
        both_zero = (jnp.maximum(a, b) <= jnp.sqrt(tol)) & (unit > 0) & solved
        return _Round(
            found,
            solved,
            following=first_held ^ ((jnp.where(first_held, a, b) > jnp.sqrt(tol)) & ~solved),
            descends=both_zero & (held_price < -NEGLIGIBLE * tol * unit),
            is_weak=both_zero & (held_price <= jnp.sqrt(tol) * unit),
            resolution=NEGLIGIBLE * tol * (unit + jnp.abs(now.fun)),
        )

    def advance(self, search: _Search) -> _Search:
        this, best = self._round(search), search.outcome
        found, change = this.outcome, this.outcome.iterate.fun - best.iterate.fun
        is_kept = ~search.is_answer | (this.solved & (change < -this.resolution))
        confirms = ~is_kept & this.solved & (change <= this.resolution)
        # A branch with no descending pair ends the search, but proves optimality only for its own
        # point. So take that point if it is lower at all.
        is_taken = is_kept | (confirms & ~this.descends.any() & (change < 0))
        after = _with_doubts(search, this, is_kept, confirms)._replace(
            is_answer=search.is_answer | this.solved,
            first_held=jnp.where(is_taken, this.following, search.first_held),
            rounds=search.rounds + 1,
        )
        is_lost = jnp.all(this.following == search.first_held) | (search.rounds >= _MOST_DOUBTFUL)
        is_unbounded, all_tried = found.status == int(Status.UNBOUNDED), after.untried == 0
        status = first_status(
            (is_unbounded, Status.UNBOUNDED),
            (after.is_answer & all_tried & after.is_proved, Status.CONVERGED),
            (after.is_answer & (all_tried | (search.rounds >= _MOST_ROUNDS)), Status.STALLED),
            (~after.is_answer & is_lost, found.status),
        )
        # Each branch counts as one step.
        steps, plain = (
            jnp.minimum(best.steps + 1, self.settings.max_steps or 0),
            Program(self.problem),
        )
        now = choose(is_taken | is_unbounded, found._replace(history=best.history), best)
        now = now._replace(status=jnp.int32(RUNNING), steps=steps - 1)
        now = loop.record(plain, self.settings, now, now.iterate, steps, status, 0 * change)
        return after._replace(outcome=now, status=now.status)

    def finish(self, search: _Search) -> Outcome:
        is_unproved, found = (
            search.is_answer & (search.status == int(Status.STALLED)),
            search.outcome,
        )
        fault = found.fault.unless(is_unproved, Fault.of(Reason.BRANCH))
        return found._replace(
            status=search.status, fault=fault, piece=(search.first_held, found.piece)
        )


def _with_doubts(search: _Search, this: _Round, is_kept: Flag, confirms: Flag) -> _Search:
    """Update the doubtful pairs and the branches left to try.

    One branch that returns to the answer and has no descending pair proves it optimal.
    """
    descends = this.descends.any()
    # If the multipliers are zero, only curvature could give descent, and a single round that flips
    # all such pairs is enough.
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
