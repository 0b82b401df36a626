"""From the user's problem to its `Solution`, in named steps.

1. `make_plan` chooses the reductions and the search, from the traced code alone.
2. `Way.forward` carries the start into the reduced problem.
3. The way's search solves that, through a first try and the loop of `loop.py`.
4. `with_derivative` attaches the implicit derivative, if one is being taken.
5. `Way.invert` carries the answer back.
6. `certify` checks it against the user's own functions, and makes the `Solution`.
7. `with_failure_policy` applies `on_failure`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, choose, frozen, join, library_settings
from jaxcon.batching.pool import noted_choice, pooled, pooled_aside, pooled_with_derivatives
from jaxcon.driver.candidate import Candidate, Margins
from jaxcon.driver.certify import certify
from jaxcon.driver.derivative import with_derivative
from jaxcon.driver.failure import with_failure_policy
from jaxcon.driver.guess import Guess
from jaxcon.driver.loop import Outcome
from jaxcon.driver.plan import Plan, Way, make_plan
from jaxcon.driver.reach import Reach, asking_for_way, call_within_reach, in_way
from jaxcon.driver.searches.base import Search
from jaxcon.driver.searches.direct import has_effects
from jaxcon.driver.searches.starts import best_of_starts
from jaxcon.driver.settings import Settings, has_derivative
from jaxcon.reading.problem import Problem
from jaxcon.reporting.waiting import note_solve
from jaxcon.sensitivity.implicit import Answer
from jaxcon.solution import Solution
from jaxcon.staging.code import without_collection
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.shortcut import differentiated_where, with_shortcut
from jaxcon.staging.tangents import only_where, with_value
from jaxcon.staging.task import Chain, Task
from jaxcon.standard_form.program import Program
from jaxcon.status import Status

_XLA_ADVICE = (
    "the native route compiles several times as fast as XLA, and jc.routes says why it was not "
    "taken; jax_compilation_cache_dir keeps what XLA compiles"
)


def solve(written: Problem, settings: Settings, guess: Guess, tol: Any, key: Any) -> Solution:
    settings = settings._replace(layout=written.layout)
    plan = make_plan(written, settings, guess.x)
    may_repeat = settings.starts == 1 and not (settings.calls_back or has_effects(written))
    solution = call_within_reach(_run, settings, may_repeat, plan, guess, tol, key)
    return with_failure_policy(settings.on_failure, written, solution)


@library_settings()
@without_collection()
def _run(static: tuple[Settings, Any], plan: Plan, guess: Guess, tol: Any, key: Any) -> Solution:
    settings, reaches = static[0], static[1] or [max(Reach)] * len(plan.ways)
    guess, tol = frozen((guess, tol))
    from_one = partial(_by_each_way, settings, reaches, plan, tol)
    solution = best_of_starts(from_one, plan.written, guess, settings, tol, key)
    return solution if plan.objective is None else _with_own_values(plan, settings, solution)


def _with_own_values(plan: Plan, settings: Settings, solution: Solution) -> Solution:
    """Add `aux`, and for a smoothed problem give `fun` the derivative of the user's objective."""
    written = plan.written
    x = written.layout.in_parts(solution.x)
    at_answer = partial(differentiated_where, has_derivative(settings.on_failure, solution.status))
    if written.has_aux:
        solution = replace(solution, aux=at_answer(lambda f, x: f(x)[1], plan.objective, x))
    if written.smoothing is None or written.is_equilibrium:
        return solution
    value = at_answer(lambda f, x: f(x)[0], plan.objective, x)
    if written.is_least_squares:
        value = jnp.sum(join(jax.tree.leaves(value), written.layout.dtype) ** 2) / 2
    return replace(solution, fun=with_value(solution.fun, value))


def _by_each_way(
    settings: Settings, reaches: Sequence[Reach], plan: Plan, tol: Any, guess: Guess
) -> Solution:
    by_way = partial(_by_way, settings, plan.written, tol)
    solution = by_way(plan.ways[0], reaches[0], guess)
    for number, way in enumerate(plan.ways[1:], 1):
        status = solution.status
        has_ended = solution.success | (status == int(Status.STOPPED)) | (status < 0)
        if number == len(reaches):
            return replace(solution, status=asking_for_way(number, ~has_ended, status))
        other = by_way(way, reaches[number], guess._replace(wanted=~has_ended))
        other = replace(other, status=in_way(number, other.status))
        solution, other = _with_mu_as(solution, other), _with_mu_as(other, solution)
        solution = choose(has_ended, only_where(has_ended, solution), other)
    return solution


def _with_mu_as(solution: Solution, other: Solution) -> Solution:
    """`solution`, with a NaN `mu` in its history if only `other` has one, so the pytrees match."""
    own, theirs = solution.history, other.history
    if own is None or theirs is None or theirs.mu is None or own.mu is not None:
        return solution
    return replace(solution, history=own._replace(mu=jnp.full_like(own.fun, jnp.nan)))


class _Job(NamedTuple):
    """The traced values that the last steps use. A custom derivative may not close over them."""

    written: Problem
    way: Way
    x0: PyTree
    tol: Any
    reduced: Problem  # with its sets prepared, and no derivative


def _by_way(
    settings: Settings, written: Problem, tol: Any, way: Way, reach: Reach, guess: Guess
) -> Solution:
    program = Program(frozen(way.problem), tol)
    start = frozen(way).forward(guess, tol)
    if settings.max_steps is None:
        settings = settings._replace(max_steps=way.search.default_steps(settings))
    settings = settings.with_defaults(program, start.warm is not None)
    _note(written, way, [])
    work, methods = way.search.work(program, settings, start, reach)
    if way.rewrites_functions:
        work = work.then(Recipe.of(_with_margins, *program.arguments, search=way.search))
    task = Task.of(work)[0]
    route = noted_choice(task, f"the plan is {way}; the method is {methods}")
    if route == "xla":
        _note(written, way, [_XLA_ADVICE])
    job = _Job(written, way, guess.x, tol, program.arguments[0])

    @library_settings()
    def with_derivatives(job: _Job, work: Chain) -> Solution:
        outcome = pooled(frozen(work), route)
        recipe = Recipe.of(_differentiable, job, outcome, settings=settings)
        ((fun,), (x, multipliers)), rest = pooled_with_derivatives(recipe)
        return replace(rest, x=x, fun=fun, multipliers=multipliers)

    def values_only(job: _Job, work: Chain) -> Solution:
        if job.way.rewrites_functions:
            return pooled_aside(Recipe.of(_conclude, job, pooled(work, route)))
        # The kernel also arranges the Solution, which leaves XLA nothing to compile or to run.
        return pooled(work.then(Recipe.of(_conclude, job)), route)

    if task.has_effects:  # `with_shortcut` would run the side effects twice.
        return with_derivatives(job, work)
    return with_shortcut(with_derivatives, values_only, job, work)


def _note(written: Problem, way: Way, advice: list[str]) -> None:
    """Record the message to show if compilation turns out to be slow."""
    operations = sum(len(function.code.equations) for function in written.functions)
    size = written.layout.size
    what = f"a problem of {size:,} {'variable' if size == 1 else 'variables'}, whose plan is {way}"
    note_solve(what, operations, [*way.search.advice, *advice])


def _with_margins(problem: Problem, tol: Any, outcome: Outcome, *, search: Search) -> Outcome:
    """Add `Margins` to the outcome.

    They are computed on the search's last smooth problem, since a kink may have no gradient.
    """
    smooth = search.smooth(problem, outcome.piece, jnp.asarray(tol, problem.layout.dtype))
    margins = Margins.at(Program(smooth, tol, prepare=False), outcome)
    return outcome._replace(margins=margins.of_first(len(problem.constraints)))


def _differentiable(job: _Job, outcome: Outcome, *, settings: Settings) -> PyTree:
    """The solution's differentiable parts, and the rest of it.

    `fun` is a group of its own, since its derivative needs no linear solve.
    """
    solution = _conclude(job, outcome, with_derivative(job.way, job.tol, outcome, settings))
    groups = [[solution.fun], [solution.x, solution.multipliers]]
    rest = replace(solution, x=None, fun=None, multipliers=None)  # type: ignore[arg-type]
    return only_where(has_derivative(settings.on_failure, solution.status), groups), frozen(rest)


def _conclude(job: _Job, outcome: Outcome, answer: Answer | None = None) -> Solution:
    answer = answer or Answer.of(outcome.iterate)
    answer = answer._replace(y=job.way.search.own_rows(answer.y))
    program = Program(frozen(job.reduced), job.tol, prepare=False)
    candidate = job.way.invert(Candidate.of(program, outcome, answer), job.tol)
    return certify(job.written, candidate, job.x0, job.tol)
