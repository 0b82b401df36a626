"""Reading a problem's structure from its trace, while its constants are still at hand."""

from dataclasses import replace

import jax
import numpy as np

from jaxcon.arrays import is_traced
from jaxcon.reading.problem import Condition, Problem, Structure
from jaxcon.sets import LinearEquality, LinearInequality, Ordered, Polygon, Set, Simplex
from jaxcon.sets.interval import Box
from jaxcon.staging.code import Traced
from jaxcon.staging.degree import degrees
from jaxcon.standard_form.patterns import find_sparsity

_POLYHEDRA = (Box, LinearEquality, LinearInequality, Ordered, Polygon, Simplex)


def _degree(function: Traced, variables: int, outputs: int | None = None) -> float:
    found = degrees(function.code, [0] * len(function.constants) + [1] * variables)
    return max(found[:outputs], default=0)


def _is_polyhedron(region: Set | None) -> bool:
    """A user's subclass may describe itself otherwise."""
    own = type(region).__module__.startswith("jaxcon.")
    return region is None or (own and isinstance(region, _POLYHEDRA))


def _may_fix(region: Set | None) -> bool:
    if not isinstance(region, Box):
        return region is not None
    sides = region.lower, region.upper
    return is_traced(sides) or bool(np.any(sides[0] == sides[1]) and sides[0] is not None)


def with_structure(problem: Problem, factors: bool | None = None) -> Problem:
    """`factors` says whether the solver factors matrices, or is None if that is left to choose."""
    leaves = len(problem.layout.shapes)
    values = len(jax.tree.leaves(problem.objective.result[0]))
    linear = all(
        _degree(item.function, leaves) <= 1
        if isinstance(item, Condition)
        else all(map(_is_polyhedron, item))
        for item in [problem.domain, *problem.constraints]
    )
    highest = 1 if problem.is_least_squares else 2
    structure = Structure(
        has_linear_rows=linear,
        has_quadratic_objective=_degree(problem.objective, leaves, values) <= highest,
        may_fix_variables=any(map(_may_fix, problem.domain)),
    )
    problem = replace(problem, structure=structure)
    if factors is False:
        return problem
    conditions = [item for item in problem.constraints if isinstance(item, Condition)]
    rows = sum(output.size for item in conditions for output in item.function.outputs)
    sparsity = find_sparsity(problem, problem.layout.size + rows, must_factor=bool(factors))
    return replace(problem, structure=replace(structure, sparsity=sparsity))
