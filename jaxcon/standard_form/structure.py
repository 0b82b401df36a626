"""Reading a problem's structure from its trace, while its constants are still at hand."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon.arrays import is_traced
from jaxcon.reading.problem import Condition, Problem, Structure
from jaxcon.sets import Cholesky, LinearEquality, LinearInequality, Ordered, Polygon, Set, Simplex
from jaxcon.sets.integer import Integer
from jaxcon.sets.interval import Box
from jaxcon.staging.code import Traced
from jaxcon.staging.degree import degrees
from jaxcon.staging.fingerprint import jaxpr_fingerprint
from jaxcon.staging.recurrences import find_recurrences
from jaxcon.standard_form.patterns import find_sparsity
from jaxcon.standard_form.rollouts import Rollouts, restated

_POLYHEDRA = (Box, Cholesky, LinearEquality, LinearInequality, Ordered, Polygon, Simplex)
# A Riccati sweep is worthwhile from this many variables per entry of the state. Below that, dense
# steps are faster.
_SWEPT_VARIABLES = 5


def _degree(function: Traced, variables: int, outputs: int | None = None) -> float:
    found = degrees(function.code, [0] * len(function.constants) + [1] * variables)
    return max(found[:outputs], default=0)


def _is_custom(region: Set | None) -> bool:
    return region is not None and not type(region).__module__.startswith("jaxcon.")


def _fingerprint(region: Set, example: Any) -> Hashable:
    def described(region: Set, x: Array) -> Any:
        conditions = region.bounds(x), region.equations(x), region.inequalities(x)
        has_map = type(region).inverse is not Set.inverse
        return conditions, region.forward(region.inverse(x)) if has_map else None

    return jaxpr_fingerprint(jax.make_jaxpr(described)(region, example))


def _is_polyhedron(region: Set | None) -> bool:
    if region is None or region._is_stated:
        return True
    return isinstance(region, _POLYHEDRA) and not _is_custom(region)


def _may_fix(region: Set | None, dtype: Any) -> bool:
    if isinstance(region, Integer):
        return True
    if _is_custom(region) or not isinstance(region, Box):
        has_bounds = region is not None and type(region).bounds is not Set.bounds
        return has_bounds and not isinstance(region, Simplex)
    sides = region.lower, region.upper
    if sides[0] is None or sides[1] is None:
        return False
    return is_traced(sides) or bool(
        np.any(np.asarray(sides[0], dtype) == np.asarray(sides[1], dtype))
    )


def _with_degrees(problem: Problem, structure: Structure) -> Structure:
    leaves = len(problem.layout.shapes)
    values = len(jax.tree.leaves(problem.objective.result[0]))
    linear = [
        _degree(item.function, leaves) <= 1
        if isinstance(item, Condition)
        else all(map(_is_polyhedron, item))
        for item in [*problem.constraints, problem.domain]
    ]
    highest = 1 if problem.is_least_squares or problem.is_equilibrium else 2
    return replace(
        structure,
        has_linear_rows=all(linear),
        linear_constraints=() if all(linear) else tuple(np.flatnonzero(linear[:-1]).tolist()),
        has_quadratic_objective=_degree(problem.objective, leaves, values) <= highest,
    )


def with_structure(problem: Problem, factors: bool | None = None) -> Problem:
    """`problem` with its `Structure` analysed.

    `factors` says whether the solver factors matrices, or is None if no solver is chosen yet.
    """
    structure = Structure(
        is_noisy=problem.structure.is_noisy,
        is_lifted=problem.structure.is_lifted,
        may_fix_variables=any(_may_fix(region, problem.layout.dtype) for region in problem.domain),
        custom_sets=tuple(
            _fingerprint(region, example)
            for item in [problem.domain, *problem.constraints]
            if not isinstance(item, Condition)
            for region, example in zip(item, jax.tree.leaves(problem.layout.example), strict=True)
            if region is not None and _is_custom(region)
        ),
    )
    problem = replace(problem, structure=_with_degrees(problem, structure))
    if factors is False:
        return problem
    sparsity = find_sparsity(problem, _unknowns(problem), must_factor=bool(factors))
    return replace(problem, structure=replace(problem.structure, sparsity=sparsity))


def _unknowns(problem: Problem) -> int:
    rows = sum(output.size for item in problem.conditions for output in item.function.outputs)
    return problem.layout.size + rows


def with_rollouts(problem: Problem, obstacle: str | None) -> Problem:
    """`problem` with its rollouts found, and a plan for a Riccati sweep or why there is none."""
    layout = problem.layout
    values = len(jax.tree.leaves(problem.objective.result[0]))
    recurrences = find_recurrences(problem.functions, values, len(layout.shapes), layout.dtype)
    if recurrences is None:
        return problem

    def having(rollouts: Rollouts) -> Problem:
        return replace(problem, structure=replace(problem.structure, rollouts=rollouts))

    found, too_few = Rollouts(recurrences), "it has too few variables for its states"
    if obstacle is None and layout.size < _SWEPT_VARIABLES * sum(own[1] for own in found.shapes):
        obstacle = too_few
    if obstacle is not None:
        return having(replace(found, obstacle=obstacle))
    unknowns = _unknowns(problem) + 2 * sum(map(math.prod, found.shapes))
    sparsity = find_sparsity(having(found), unknowns, must_factor=False)
    if sparsity is None:
        return having(replace(found, obstacle="it is as cheap with dense matrices"))
    if sparsity.stages is None:
        return having(replace(found, obstacle=sparsity.obstacle))
    if layout.size < _SWEPT_VARIABLES * sparsity.stages.sweep.shape[1]:
        return having(replace(found, obstacle=too_few))
    return having(replace(found, sparsity=sparsity))


def with_states(problem: Problem) -> Problem:
    """`problem` restated with its rollouts' states as variables, and its degrees found anew."""
    other = restated(problem)
    return replace(other, structure=_with_degrees(other, other.structure))
