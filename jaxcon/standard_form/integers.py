"""A problem's integer variables, and the problem with those held in a box."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, Vector, split
from jaxcon.reading.problem import Problem
from jaxcon.sets import Integer
from jaxcon.standard_form.program import Program


def integer_places(problem: Problem) -> np.ndarray:
    """In the vector of all variables."""
    marks = [isinstance(region, Integer) for region in problem.domain]
    return np.flatnonzero(np.repeat(marks, list(map(math.prod, problem.layout.shapes))))


def integer_sets(problem: Problem) -> list[tuple[Integer, Any]]:
    pairs = zip(problem.domain, problem.layout.shapes, strict=True)
    return [(region, shape) for region, shape in pairs if isinstance(region, Integer)]


def in_box(problem: Problem, lower: Vector, upper: Vector) -> Problem:
    shapes = [shape for _, shape in integer_sets(problem)]
    sides = zip(split(lower, shapes), split(upper, shapes), strict=True)

    def held(region: Any) -> Any:
        if not isinstance(region, Integer):
            return region
        low, high = next(sides)
        return region._with(lower=low, upper=high)

    return replace(problem, domain=list(map(held, problem.domain)))


def with_integers_at(problem: Problem, x: PyTree) -> Problem:
    """Fixed at the whole point that is nearest."""
    if not (own := integer_places(problem)).size:
        return problem
    program = Program(problem, prepare=False)
    limits = jnp.ceil(program.lower[own]), jnp.floor(program.upper[own])
    whole = jnp.clip(jnp.round(problem.layout.ravel(x)[own]), *limits)
    return in_box(problem, jnp.maximum(whole, limits[0]), whole)
