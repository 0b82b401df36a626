"""A whole solve from each of many points that cover the domain, of which the best is kept."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Matrix, Vector, eps, frozen, join
from jaxcon.driver.guess import Guess
from jaxcon.reading.problem import Problem
from jaxcon.sets import Set
from jaxcon.sets.interval import Box
from jaxcon.solution import Solution
from jaxcon.standard_form.program import Program
from jaxcon.status import RUNNING

# Bounds that are this many times a variable's size apart are also covered by orders of magnitude.
_WIDE = 100.0
# Powers of ten: how far a start's scale is from the given one's, and an entry's from its start's.
_SCALES, _SCATTER = (-1.0, 3.0), 1.0


def best_of_starts(
    solve: Callable[[Guess], Solution], problem: Problem, guess: Guess, count: int, key: Any
) -> Solution:
    if count == 1:
        return solve(guess)
    layout, warm, key = problem.layout, guess.warm, jax.random.key(0) if key is None else key
    points = _starting_points(Program(frozen(problem)), layout.ravel(guess.x), count, key)

    def from_one(point: Vector, is_first: Any) -> Solution:
        own = warm and warm._replace(status=jnp.where(is_first, warm.status, RUNNING))
        return solve(guess._replace(x=layout.unravel(point), warm=own))

    return jax.vmap(from_one)(points, np.arange(count) == 0).best()


def _stratified(key: Array, count: int, size: int, dtype: type) -> Matrix:
    """A Latin hypercube: each column has one number in each of `count` equal parts of (0, 1)."""
    order, jitter = jax.random.uniform(key, (2, count, size), dtype)
    return (jnp.argsort(order, 0).astype(dtype) + jitter) / count


def _in_set(region: Set | None, given: Array, drawn: Array, shares: Array) -> Array:
    if region is None or isinstance(region, Box):
        return drawn
    kind = jax.eval_shape(region.inverse, given)
    shares = jnp.clip(shares.ravel()[: kind.size].reshape(kind.shape), eps(given), 1 - eps(given))
    point = region.forward(jnp.log(shares / (1 - shares)))
    return jnp.where(jnp.isfinite(point).all(), point, drawn)


def _starting_points(program: Program, x0: Vector, count: int, key: Array) -> Matrix:
    """The first is `x0`."""
    lower, upper, layout, size = program.lower, program.upper, program.layout, program.size
    shares = _stratified(key, count - 1, 2 * size + 2, program.dtype)
    sizes = jnp.where(x0 == 0, 1, jnp.abs(x0))
    anchor = jnp.clip(0, lower, upper)

    def draw(numbers: Vector) -> Vector:
        own, scatter, (scale, kind) = numbers[:size], numbers[size:-2], numbers[-2:]
        power = _SCALES[0] + scale**2 * (_SCALES[1] - _SCALES[0]) + _SCATTER * (2 * scatter - 1)
        radius = sizes * jnp.exp(math.log(10) * power)
        is_whole = upper - lower <= _WIDE * sizes * jnp.where(kind < 0.5, 1, _WIDE**2)
        low = jnp.where(is_whole, lower, jnp.maximum(lower, anchor - radius))
        high = jnp.where(is_whole, upper, jnp.minimum(upper, anchor + radius))
        parts = map(layout.leaves, (x0, low + own * (high - low), own))
        return join(list(map(_in_set, program.domain, *parts)), program.dtype)

    return jnp.concatenate([x0[None], jax.vmap(draw)(shares)])
