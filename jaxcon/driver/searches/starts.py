"""Multistart: a whole solve from each of many points that cover the domain, keeping the best."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, Matrix, PyTree, Vector, frozen
from jaxcon.batching.pool import pooled_aside
from jaxcon.driver.guess import Guess
from jaxcon.driver.searches.covering import coordinates, covering_point
from jaxcon.driver.searches.samples import best_samples, lattice
from jaxcon.driver.settings import Settings
from jaxcon.kinks.regions import noting_kinks
from jaxcon.reading.problem import Problem
from jaxcon.solution import Solution
from jaxcon.staging.recipes import Recipe
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING
from jaxcon.verdict.underflow import may_underflow, underflowed, vanished


def best_of_starts(
    solve: Callable[[Guess], Solution],
    problem: Problem,
    guess: Guess,
    settings: Settings,
    tol: Any,
    key: Any,
) -> Solution:
    if (count := settings.starts) == 1:
        return solve(guess)
    layout, warm, key = problem.layout, guess.warm, jax.random.key(0) if key is None else key
    x0, problem = layout.ravel(guess.x), noting_kinks(frozen(problem))
    program = Program(problem, tol)
    if settings.samples:
        numbers = lattice(key, settings.samples, layout.size, layout.dtype)
        others = pooled_aside(Recipe.of(best_samples, problem, x0, numbers, count=count - 1))
    else:
        numbers = _stratified(key, count - 1, coordinates(layout.size), layout.dtype)
        others = jax.vmap(covering_point(program, x0))(numbers)

    def from_one(point: Vector, is_first: Any) -> Solution:
        own = warm and warm._replace(status=jnp.where(is_first, warm.status, RUNNING))
        return solve(guess._replace(x=layout.unravel(point), warm=own))

    def is_spurious(point: Vector, answer: PyTree) -> Flag:
        """A solve takes a condition that has underflowed at its own start for one that holds."""
        is_still_zero = underflowed(program, layout.ravel(answer), x0)
        return jnp.any(vanished(program, point, x0) & is_still_zero)

    points = jnp.concatenate([x0[None], others])
    found = jax.vmap(from_one)(points, np.arange(count) == 0)
    if may_underflow(program):
        is_dropped = jax.vmap(is_spurious)(points, frozen(found.x))
        found = found[jnp.where(is_dropped, 0, np.arange(count))]
    return found.best()


def _stratified(key: Array, count: int, size: int, dtype: type) -> Matrix:
    """A Latin hypercube: each column has one number in each of `count` equal parts of (0, 1)."""
    order, jitter = jax.random.uniform(key, (2, count, size), dtype)
    return (jnp.argsort(order, 0).astype(dtype) + jitter) / count
