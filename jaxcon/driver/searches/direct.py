"""A problem solved as it stands: by a first try, and by the robust solver where that fails."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxcon.arrays import choose
from jaxcon.driver import first_try, loop, rollouts
from jaxcon.driver.guess import Guess
from jaxcon.driver.loop import Outcome
from jaxcon.driver.reach import Reach
from jaxcon.driver.searches.base import Search, Work, deferred, solve_piece, within
from jaxcon.driver.settings import Settings
from jaxcon.kinks.regions import noting_kinks
from jaxcon.reading.problem import Problem
from jaxcon.solvers.first_try.attempt import Attempt
from jaxcon.solvers.first_try.choice import attempt_for, obstacle_to_sweeps, why_no_sweep
from jaxcon.staging.code import nested_equations
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.stages import Stages
from jaxcon.staging.task import Chain
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.structure import with_rollouts, with_structure
from jaxcon.status import RUNNING


def analysed(problem: Problem, settings: Settings) -> Problem:
    must_factor = problem.is_equilibrium or problem.has_pairs
    factors = must_factor or (None if settings.solver is None else settings.solver._factors)
    return noting_kinks(with_structure(problem, factors))


@dataclass(frozen=True)
class Direct(Search):
    may_try_first: bool = False  # the user has named no solver

    @property
    def advice(self) -> list[str]:
        return ["solver=jc.InteriorPoint() builds one method in place of two"] * self.may_try_first

    @classmethod
    def apply(cls, problem: Problem, settings: Settings) -> tuple["Direct", Problem]:
        search = cls(settings.solver is None and settings.max_steps != 0)
        problem = analysed(problem, settings)
        if search.may_try_first and problem.structure.sparsity is None:
            watched = is_watched(problem, settings) and "its steps are watched"
            obstacle = watched or obstacle_to_sweeps(problem)
            problem = with_rollouts(problem, obstacle)
        return search, problem

    def __str__(self) -> str:
        return "one smooth solve"

    def work(self, program: Program, settings: Settings, guess: Guess, reach: Reach) -> Work:
        name, attempt = type(settings.solver).__name__, attempt_for(program)
        robust = deferred(loop.stages, program, settings, guess)
        obstacle = self.may_try_first and why_no_sweep(program)
        remark = f", with no Riccati sweep, since {obstacle}" if obstacle else ""
        if program.structure.sweeps_rollouts:
            tried = deferred(rollouts.stages, program, settings, guess)
            robust = robust.then(Recipe.of(rollouts.with_hidden, *program.arguments))
            purpose = f"{program.structure.rollouts.sparsity.stages}, found in its rollout"
        elif self.may_try_first and attempt:
            tried = deferred(first_try.stages, program, settings, guess, kind=attempt)
            blank = Recipe.of(first_try.with_no_factors, *program.arguments, kind=attempt)
            robust = robust.then(blank) if attempt.keeps_factors else robust
            purpose = attempt.purpose_for(program)
        else:
            return Work(Chain.of(robust), name + remark)
        if attempt and (settings.calls_back or has_effects(program.source)):
            chain = Chain.of(Stages.of(lambda: _in_turn(program, attempt, settings, guess)))
        else:
            chain = within(reach, tried, robust)
        return Work(chain, f"{purpose}, and {name} where that fails{remark}")

    def resume(self, problem: Problem, settings: Settings, last: Outcome, tol: Any) -> Outcome:
        """Solve `problem` from the point of `last`, as one round of an outer search."""
        program = Program(problem, tol)
        return solve_piece(program, settings, last.iterate.x, last.floor, jnp.asarray(True))


def has_effects(problem: Problem) -> bool:
    return any(e.effects for f in problem.functions for e in nested_equations(f.code.equations))


def is_watched(problem: Problem, settings: Settings) -> bool:
    """Whether the user would see the steps of a try that fails."""
    return settings.history or settings.calls_back or has_effects(problem)


def _in_turn(program: Program, attempt: type[Attempt], settings: Settings, guess: Guess) -> Outcome:
    """The first try and then the robust solver, for a solve with callbacks or side effects.

    The result is the chain's, but a problem that one method settles takes no step in the other. The
    user must see only the steps that lead to the result, so the try first runs silently, and is
    repeated with callbacks only if it settled the problem.
    """
    start, silent = guess.start(program), settings._replace(verbose=False, callback=None)
    tried = first_try.stages(program, silent, start, attempt)()
    if settings.calls_back:
        again = start._replace(wanted=tried.status != RUNNING)
        tried = first_try.stages(program, settings, again, attempt)()
    wanted = (tried.status == RUNNING) & (True if start.wanted is None else start.wanted)
    robust = loop.stages(program, settings, start._replace(wanted=wanted))()
    robust = first_try.with_no_factors(*program.arguments, robust, attempt)
    return choose(tried.status == RUNNING, robust, tried)
