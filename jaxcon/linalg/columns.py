"""Dense Jacobians by forward mode, one column at a time where that is faster in a native kernel.

Computing all columns at once makes every intermediate value a matrix, which overflows the cache.
One column of a short function can be unrolled, so that its values stay in registers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Matrix, PyTree, Vector
from jaxcon.staging.code import Code, Traced
from jaxcon.staging.extents import is_straight, work_of
from jaxcon.staging.routines import routine

# The range of sizes that go column by column. With fewer variables the whole Jacobian is unrolled,
# and with more even one column is too long to unroll.
_FEWEST_COLUMNS, _MOST_COLUMNS = 9, 64
# The most operations in a column that is unrolled. Each takes about 0.1 ms to compile.
_MOST_WRITTEN_OUT = 6_000


def _plain_columns(x: Vector, *constants: Any, code: Code, mapped: int) -> list[Array]:
    axes = [-1] * mapped + [None] * (len(code.outputs) - mapped)
    push = jax.vmap(lambda seed: list(map(jnp.asarray, code.run([*constants, x, seed]))), 0, axes)
    return push(unit_seeds(x))


def _shapes(x: Any, *_: Any, code: Code, mapped: int) -> list[tuple[int, ...]]:
    return [kind.shape + x.shape * (k < mapped) for k, kind in enumerate(code.types)]


_by_columns = routine("by_columns", _plain_columns, _shapes)


_seeds = routine(
    "unit_seeds", lambda x: [jnp.eye(x.size, dtype=x.dtype)], lambda x: [(x.size, x.size)]
)


def unit_seeds(x: Vector) -> Matrix:
    """The identity matrix, marked so that a native kernel skips all products with its zeros."""
    return _seeds.bind(lax.full(x.shape, 0, x.dtype))[0]


def symmetric(matrix: Matrix) -> Matrix:
    """A symmetric `matrix`, rebuilt from its lower triangle if it is small enough to be unrolled.

    The upper triangle is then dead code, and is never computed.
    """
    if len(matrix) >= _FEWEST_COLUMNS:
        return matrix
    return jnp.where(jnp.tri(len(matrix), dtype=bool), matrix, matrix.T)


def jacobians(function: Callable[[Vector], tuple[PyTree, PyTree]], x: Vector) -> Any:
    """`jax.jacfwd(function, has_aux=True)(x)`, where every result has the dtype of `x`."""
    if not _FEWEST_COLUMNS <= x.size <= _MOST_COLUMNS:
        push = jax.vmap(lambda v: jax.jvp(function, (x,), (v,), has_aux=True)[1:], 0, (-1, None))
        return push(unit_seeds(x))
    column = Traced.of(lambda x, seed: jax.jvp(function, (x,), (seed,), has_aux=True)[1:], x, x)
    equations = [equation for equation, _ in column.code.evaluated]
    is_short = (
        all(map(is_straight, equations)) and sum(map(work_of, equations)) <= _MOST_WRITTEN_OUT
    )
    results = (_by_columns.bind if is_short else _plain_columns)(
        x, *column.constants, code=column.code, mapped=len(jax.tree.leaves(column.result[0]))
    )
    return column.structure.unflatten(results)
