"""A batch of tasks in plain JAX, with `vmap`'s own semantics."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import PyTree, choose
from jaxcon.staging.code import nested_equations
from jaxcon.staging.stages import Stages, Task

# For each platform: the entries in the pool's largest array, and the most lanes.
_CPU_POOL, _ACCELERATOR_POOL = (2**16, 512), (2**26, 2**17)
# The pool is refilled once this share of its lanes is idle.
_IDLE_SHARE = 0.25
# Batched inside a loop, these calls to LAPACK can hang XLA's CPU runtime.
_LAPACK = {"cholesky", "triangular_solve", "lu", "qr", "eigh", "svd", "eig", "geqrf"}


def _lane_count(stages: Stages, on_cpu: bool) -> int:
    equations = list(nested_equations(list(stages.equations())))
    if on_cpu and any(
        equation.primitive.name in _LAPACK or equation.params.get("by_lapack")
        for equation in equations
    ):
        return 1
    sizes = (getattr(var.aval, "size", 1) for equation in equations for var in equation.outvars)
    entries, most = _CPU_POOL if on_cpu else _ACCELERATOR_POOL
    return min(most, max(1, entries // max([1, *sizes])))


def plain_call(
    task: Task, batched: Sequence[bool], size: int | None, on_cpu: bool
) -> Callable[..., list[Array]]:
    def call(*values: Array) -> list[Array]:
        def with_rows(rows: Sequence[Array]) -> Stages:
            own = iter(rows)
            return task.stages(
                [next(own) if b else v for v, b in zip(values, batched, strict=True)]
            )

        rows, outline = [v for v, b in zip(values, batched, strict=True) if b], task.outline
        if size is None:
            return jax.tree.leaves(with_rows([])())
        lanes = _lane_count(outline, on_cpu)
        if lanes == 1:
            return jax.tree.leaves(lax.map(lambda row: with_rows(row)(), rows))
        if size <= lanes or outline.advance is None:
            return jax.tree.leaves(_in_chunks(lambda row: with_rows(row)(), rows, size, lanes))
        return _refilled(with_rows, rows, size, lanes, outline)

    return call


def _in_chunks(function: Callable[..., PyTree], rows: list[Array], size: int, lanes: int) -> PyTree:
    if size <= lanes:
        return jax.vmap(function)(rows)
    # Padding with real problems lets one compiled body serve every chunk.
    numbers = (jnp.arange(-(-size // lanes) * lanes) % size).reshape(-1, lanes)
    results = lax.map(lambda chunk: jax.vmap(function)([row[chunk] for row in rows]), numbers)
    return jax.tree.map(lambda leaf: leaf.reshape(numbers.size, *leaf.shape[2:])[:size], results)


class _Pool(NamedTuple):
    admitted: Array  # how many problems have left the queue
    owners: Array  # the problem in each lane
    busy: Array
    state: PyTree
    results: list[Array]


def _refilled(
    with_rows: Callable[..., Any], rows: list[Array], size: int, lanes: int, outline: Stages
) -> list[Array]:
    select = jax.vmap(choose)

    def serve(pool: _Pool) -> _Pool:
        tickets = pool.admitted + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        entering = ~pool.busy & (tickets < size)
        owners = jnp.where(entering, tickets, pool.owners)
        admitted, occupied = jnp.minimum(tickets[-1] + 1, size), pool.busy | entering
        own = [row[owners] for row in rows]

        def each(stage: str, *args: PyTree) -> PyTree:
            return jax.vmap(lambda row, *a: getattr(with_rows(row), stage)(*a))(own, *args)

        def step(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            state = select(carry[0], each("advance", carry[1]), carry[1])
            return carry[0] & each("running", state), state

        # Lanes without work also begin afresh: every lane must hold a state that fits its data.
        state = select(pool.busy, pool.state, each("begin"))
        fewest = jnp.where(admitted < size, int((1 - _IDLE_SHARE) * lanes), 0)
        busy, state = lax.while_loop(
            lambda carry: carry[0].sum() > fewest, step, (occupied & each("running", state), state)
        )
        done = jnp.where(occupied & ~busy, owners, size)
        pairs = zip(pool.results, jax.tree.leaves(each("finish", state)), strict=True)
        results = [whole.at[done].set(new, mode="drop") for whole, new in pairs]
        return _Pool(admitted, owners, busy, state, results)

    def blank(count: int, kind: Any) -> Array:
        return jnp.zeros((count, *kind.shape), kind.dtype)

    empty = _Pool(
        admitted=jnp.int32(0),
        owners=jnp.zeros(lanes, jnp.int32),
        busy=jnp.zeros(lanes, bool),
        state=jax.tree.map(lambda kind: blank(lanes, kind), outline.begin.result),
        results=[blank(size, kind) for kind in outline.last.outputs],
    )
    return lax.while_loop(lambda p: (p.admitted < size) | p.busy.any(), serve, empty).results
