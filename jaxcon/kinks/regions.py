"""A piecewise-smooth problem, as smooth problems on the regions where its pieces hold."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Mask, Vector, join, probe
from jaxcon.kinks.norms import tips_among
from jaxcon.kinks.pieces import Pass, may_have_kinks
from jaxcon.reading.problem import Condition, Problem
from jaxcon.staging.code import Traced
from jaxcon.standard_form.structure import with_structure

# Each switch is a row. Beyond these sizes a dense step takes too long to be worth many regions.
_MOST_DENSE_VARIABLES, _MOST_DENSE_ENTRIES = 1_000, 2_000_000


class Region(NamedTuple):
    decisions: list[Any]  # for the objective, and for each constraint that is a function
    live: Mask  # the switches that bound it; the others are zero throughout


def _functions(problem: Problem) -> list[Traced]:
    return [problem.objective, *(condition.function for condition in problem.conditions)]


def _passes(problem: Problem, leaves: list[Array], decisions: Any = None) -> list[Pass]:
    functions = _functions(problem)
    passes = [Pass(given) for given in decisions or [None] * len(functions)]
    for one, function in zip(passes, functions, strict=True):
        one.run(function.code, function.constants, leaves)
    return passes


def _switches(problem: Problem, passes: list[Pass]) -> Vector:
    return join([switch for one in passes for switch in one.switches], problem.layout.dtype)


def decisions_at(problem: Problem, x: Vector) -> list[Any]:
    return [one.decisions for one in _passes(problem, problem.layout.leaves(x))]


def region_at(problem: Problem, x: Vector) -> Region:
    """A switch that is zero at `x`, and level in an irregular direction, is zero all around."""
    decisions = decisions_at(problem, x)
    values, slopes = jax.jvp(
        lambda x: _switches(problem, _passes(problem, problem.layout.leaves(x), decisions)),
        (x,),
        (probe(x.size, x.dtype),),
    )
    return Region(decisions, (values != 0) | (slopes != 0))


def on_region(problem: Problem, region: Region) -> Problem:
    """The same problem with smooth functions, and the switches as one more constraint."""
    example = jax.tree.leaves(problem.layout.example)

    def piece(function: Traced, decisions: Any) -> Traced:
        def replayed(leaves: list[Array]) -> Any:
            return function.structure.unflatten(
                Pass(decisions).run(function.code, function.constants, leaves)
            )

        return Traced.of(replayed, example)

    pieces = map(piece, _functions(problem), region.decisions)
    objective = next(pieces)
    constraints = [
        replace(item, function=next(pieces)) if isinstance(item, Condition) else item
        for item in problem.constraints
    ]
    switches = Traced.of(
        lambda x: _switches(problem, _passes(problem, x, region.decisions)), example
    )
    sides = [(jnp.where(region.live, 0, -jnp.inf).astype(problem.layout.dtype), None)]
    return replace(
        problem,
        objective=objective,
        constraints=[*constraints, Condition(switches, sides, (False,))],
    )


def noting_kinks(problem: Problem) -> Problem:
    kinked = any(may_have_kinks(f.code) for f in _functions(problem))
    return replace(problem, structure=replace(problem.structure, may_have_kinks=kinked))


def with_regions(problem: Problem) -> Problem:
    """With the structure that it has on any region, unless it has no kinks or too many."""
    if problem.structure.is_noisy or not problem.structure.may_have_kinks:
        return problem
    found: list[Any] = []

    def analyse(x: Vector) -> None:
        region, size = region_at(problem, x), problem.layout.size
        if region.live.size or tips_among(region.decisions):
            structure = with_structure(on_region(problem, region), factors=True).structure
            structure = replace(structure, may_have_kinks=True)
            small = size <= _MOST_DENSE_VARIABLES and size * region.live.size <= _MOST_DENSE_ENTRIES
            found.append(structure if small or structure.sparsity is not None else None)

    jax.eval_shape(analyse, jax.ShapeDtypeStruct((problem.layout.size,), problem.layout.dtype))
    return (
        replace(problem, structure=replace(problem.structure, on_regions=found[0]))
        if found
        else problem
    )
