"""A piecewise-smooth problem, as smooth problems on the regions where its pieces hold."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Mask, Vector, join, probe
from jaxcon.kinks.norms import tips_among
from jaxcon.kinks.pieces import Pass, may_have_kinks
from jaxcon.reading.problem import Condition, Problem, Structure
from jaxcon.staging.code import Traced
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.structure import with_structure

# Each switch is a row. Beyond these sizes a dense step takes too long to be worth many regions.
_MOST_DENSE_VARIABLES, _MOST_DENSE_ENTRIES = 1_000, 2_000_000


class Region(NamedTuple):
    decisions: list[Any]  # for the objective, and for each constraint that is a function
    live: Mask  # the switches that bound the region; the others are identically zero


def _passes(problem: Problem, leaves: list[Array], decisions: Any = None) -> list[Pass]:
    functions = problem.functions
    passes = [Pass(given) for given in decisions or [None] * len(functions)]
    for one, function in zip(passes, functions, strict=True):
        one.run(function.code, function.constants, leaves)
    return passes


def _switches(problem: Problem, passes: list[Pass]) -> Vector:
    return join([switch for one in passes for switch in one.switches], problem.layout.dtype)


def decisions_at(problem: Problem, x: Vector) -> list[Any]:
    return [one.decisions for one in _passes(problem, problem.layout.leaves(x))]


def region_at(problem: Problem, x: Vector) -> Region:
    """The region that contains `x`.

    A switch that is zero at `x`, with zero slope in a pseudo-random direction, is taken to be
    identically zero and is not `live`.
    """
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

    smooth = problem.with_functions(list(map(piece, problem.functions, region.decisions)))
    switches = Traced.of(
        lambda x: _switches(problem, _passes(problem, x, region.decisions)), example
    )
    sides = [(jnp.where(region.live, 0, -jnp.inf).astype(problem.layout.dtype), None)]
    walls = Condition(switches, sides, (False,), is_smoothed=False)
    return replace(smooth, constraints=[*smooth.constraints, walls])


def noting_kinks(problem: Problem) -> Problem:
    kinked = any(may_have_kinks(f.code) for f in problem.functions)
    return replace(problem, structure=replace(problem.structure, may_have_kinks=kinked))


def regional_structure(problem: Problem) -> tuple[Structure, range] | None:
    """The structure that all the regions' problems share, and the range of their switch rows.

    Returns None if there are no kinks, or too many.
    """
    if problem.structure.is_noisy or not noting_kinks(problem).structure.may_have_kinks:
        return None
    found: list[tuple[Structure, range]] = []

    def analyse(x: Vector) -> None:
        passes, size = _passes(problem, problem.layout.leaves(x)), problem.layout.size
        region = Region([one.decisions for one in passes], _switches(problem, passes) != 0)
        if not (region.live.size or tips_among(region.decisions)):
            return
        count = region.live.size
        regional = with_structure(on_region(problem, region), factors=True)
        is_small = size <= _MOST_DENSE_VARIABLES and size * count <= _MOST_DENSE_ENTRIES
        if is_small or regional.structure.sparsity is not None:
            # The switches come after the other constraints' inequalities, and before the rows of
            # the domain and the cones.
            program = Program(regional, prepare=False)
            end = program.row_count - program.cones.size
            end -= int(program.in_domain[program.equalities :].sum())
            found.append(
                (replace(regional.structure, may_have_kinks=True), range(end - count, end))
            )

    jax.eval_shape(analyse, jax.ShapeDtypeStruct((problem.layout.size,), problem.layout.dtype))
    return found[0] if found else None
