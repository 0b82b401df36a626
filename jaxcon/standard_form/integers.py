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


def integer_mask(problem: Problem) -> np.ndarray:
    """Which entries of the flat vector of variables are integers."""
    marks = [isinstance(region, Integer) for region in problem.domain]
    return np.repeat(marks, list(map(math.prod, problem.layout.shapes))).astype(bool)


def integer_places(problem: Problem) -> np.ndarray:
    return np.flatnonzero(integer_mask(problem))


def whole_limits(program: Program) -> tuple[Vector, Vector]:
    """The bounds of the integer variables, rounded inward."""
    own = integer_places(program.source)
    return jnp.ceil(program.lower[own]), jnp.floor(program.upper[own])


def nearest_whole(program: Program, x: Vector) -> Vector:
    """The integer variables of `x`, rounded within their limits, and never to minus zero."""
    return jnp.clip(jnp.round(x[integer_places(program.source)]), *whole_limits(program)) + 0.0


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
    """`problem` with its integer variables fixed at their rounded values in `x`."""
    if not integer_places(problem).size:
        return problem
    program = Program(problem, prepare=False)
    whole = nearest_whole(program, problem.layout.ravel(x))
    # Bounds with no integer between them stay crossed, so the domain stays empty.
    return in_box(problem, jnp.maximum(whole, whole_limits(program)[0]), whole)
