"""Functions whose arrays a kernel writes out entry by entry, so that known zeros cost nothing.

Inside one, a zero of a constant array stays zero whatever it is multiplied by.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Matrix, PyTree, Vector
from jaxcon.staging.code import Code, Traced
from jaxcon.staging.extents import VIEWS, extent_of, is_straight
from jaxcon.staging.routines import routine

# In all of a function's operations. The zeros leave about a third, and each of those takes 0.1 ms
# to compile.
_MOST_ENTRIES = 40_000


def _plain(*values: Any, code: Code, longest: int, looped: tuple[int, ...]) -> list[Array]:
    return list(map(jnp.asarray, code.run(values)))


def _plain_by_rows(matrix: Matrix, *constants: Any, code: Code) -> list[Array]:
    return jax.vmap(lambda row: code.run([*constants, row]))(matrix)


_written_out = routine("written_out", _plain, lambda *_, code, **__: code.types)
_by_rows = routine(
    "by_rows", _plain_by_rows, lambda matrix, *_, code: [(matrix.shape[0], *code.types[0].shape)]
)


def _fits(code: Code, longest: float = math.inf, looped: tuple[int, ...] = ()) -> bool:
    equations = [equation for equation, _ in code.evaluated]
    entries = sum(
        math.prod(n for n in extent_of(equation) if n <= longest and n not in looped)
        for equation in equations
        if equation.primitive.name not in VIEWS
    )
    return entries <= _MOST_ENTRIES and all(map(is_straight, equations))


def written_out(
    function: Callable[[], PyTree], longest: int = _MOST_ENTRIES, looped: tuple[int, ...] = ()
) -> PyTree:
    """`function()`. An axis stays a loop if it is longer, or has one of the `looped` lengths."""
    traced = Traced.of(function)
    if not _fits(traced.code, longest, looped):
        return traced()
    given = {"code": traced.code, "longest": longest, "looped": looped}
    return traced.structure.unflatten(_written_out.bind(*traced.constants, **given))


def by_rows(function: Callable[[Vector], Vector], matrix: Matrix) -> Matrix:
    """`jax.vmap(function)(matrix)`, as a loop whose one trip is written out."""
    traced = Traced.of(function, jax.ShapeDtypeStruct(matrix.shape[1:], matrix.dtype))
    if not _fits(traced.code):
        return jax.vmap(traced)(matrix)
    return _by_rows.bind(matrix, *traced.constants, code=traced.code)[0]
