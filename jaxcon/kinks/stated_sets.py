"""Sets whose inequalities have kinks, with those stated as constraints that can be lifted."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree
from jaxcon.reading.problem import Condition, Problem
from jaxcon.sets import Set
from jaxcon.solution import Multipliers, Solution
from jaxcon.staging.code import Traced


def _places(problem: Problem) -> list[tuple[int, int, Set]]:
    """Each one's constraint, or -1 for the domain, and its leaf."""
    groups = enumerate([problem.domain, *problem.constraints], -1)
    sets = [(k, group) for k, group in groups if not isinstance(group, Condition)]
    return [(k, at, s) for k, group in sets for at, s in enumerate(group) if s and s._is_kinked]


def with_sets_stated(problem: Problem) -> Problem:
    def plain(group: Any) -> Any:
        if isinstance(group, Condition):
            return group
        return [s._with(_is_stated=True) if s and s._is_kinked else s for s in group]

    def stated(leaf: int, region: Set) -> Condition:
        def rows(x: PyTree) -> Any:
            own = region.astype(problem.layout.dtype)
            return own.inequalities(jax.tree.leaves(x)[leaf])[0]  # type: ignore[index]

        return Condition(Traced.of(rows, problem.layout.example), [(None, 0.0)], (False,))

    if not (places := _places(problem)):
        return problem
    constraints = [*map(plain, problem.constraints), *(stated(*place[1:]) for place in places)]
    return replace(problem, domain=plain(problem.domain), constraints=constraints)


def as_stated(multipliers: Multipliers, problem: Problem) -> Multipliers:
    """The user's multipliers, in the places that they have in that problem."""
    groups, moved = [*multipliers.constraints, multipliers.domain], []
    for number, leaf, _ in _places(problem):
        parts = problem.layout.structure.flatten_up_to(groups[number])
        moved.append(parts[leaf])
        groups[number] = problem.layout.structure.unflatten(
            [*parts[:leaf], None, *parts[leaf + 1 :]]
        )
    return Multipliers((*groups[:-1], *moved), groups[-1])


def as_sets(solution: Solution, problem: Problem) -> Solution:
    """With those constraints' multipliers and violations back in their sets' places."""
    count, (found, domain) = len(problem.constraints), solution.multipliers
    groups, violations = [*found[:count], domain], list(solution.violations[:count])
    for own, (number, leaf, _) in enumerate(_places(problem), count):
        parts = problem.layout.structure.flatten_up_to(groups[number])
        parts[leaf] = found[own]
        groups[number] = problem.layout.structure.unflatten(parts)
        if number >= 0:
            violations[number] = jnp.maximum(violations[number], solution.violations[own])
    multipliers = Multipliers(tuple(groups[:-1]), groups[-1])
    return replace(solution, multipliers=multipliers, violations=tuple(violations))
