"""Masks a failed problem's derivative with respect to a table, without copying the table.

Under `vmap`, masking a shared table would copy it for each problem. So the mask goes on the entries
that are read from it, and the whole batch's cotangents are then scattered into a single table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import Flag
from jaxcon.reading.problem import Problem
from jaxcon.staging.calls import called
from jaxcon.staging.code import Traced, bind, interpreted
from jaxcon.staging.operations import PLAIN_CALLS, READS, RESHAPES, SMALL_TABLE
from jaxcon.staging.tangents import only_where


@dataclass(eq=False)
class _Unmasked:
    value: Any


def tables_among(problem: Problem, parameters: Sequence[Any]) -> set[int]:
    """The indices of the parameters that may be lookup tables.

    These are the large arrays that only the problem's functions use. A problem without kinks has no
    lookups, and so no tables.
    """
    if not problem.structure.may_have_kinks:
        return set()
    others = problem.with_functions([replace(f, constants=[]) for f in problem.functions])
    elsewhere = set(map(id, jax.tree.leaves(others)))
    return {k for k, p in enumerate(parameters) if p.size > SMALL_TABLE and id(p) not in elsewhere}


def _apply(success: Flag, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if not any(isinstance(operand, _Unmasked) for operand in operands):
        return bind(equation, operands)
    if name in PLAIN_CALLS:
        return interpreted(*called(equation, operands), partial(_apply, success))
    if name in (*READS, *RESHAPES, "convert_element_type"):
        values = [own.value if isinstance(own, _Unmasked) else own for own in operands]
        return list(map(_Unmasked, bind(equation, values)))
    return bind(equation, _masked(success, operands))


def _masked(success: Flag, values: Sequence[Any]) -> list[Any]:
    return [only_where(success, v.value) if isinstance(v, _Unmasked) else v for v in values]


def with_masked_lookups(problem: Problem, tables: Sequence[Any], success: Flag) -> Problem:
    marked = set(map(id, tables))

    def masked(function: Traced) -> Traced:
        def run(leaves: list[Any]) -> Any:
            constants = [_Unmasked(c) if id(c) in marked else c for c in function.constants]
            results = function.code.run([*constants, *leaves], partial(_apply, success))
            return function.structure.unflatten(_masked(success, results))

        if marked.isdisjoint(map(id, function.constants)):
            return function
        return Traced.of(run, jax.tree.leaves(problem.layout.example))

    return problem.with_functions(list(map(masked, problem.functions)))
