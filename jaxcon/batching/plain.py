"""A batch of tasks in plain JAX, with `vmap`'s own semantics."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import PyTree, choose
from jaxcon.staging.code import nested_equations
from jaxcon.staging.operations import LAPACK
from jaxcon.staging.stages import Stages
from jaxcon.staging.task import Task

# For each platform: the entries in the pool's largest array, and the most lanes.
_CPU_POOL, _ACCELERATOR_POOL = (2**16, 512), (2**26, 2**17)
# The pool is refilled once this share of its lanes is idle.
_IDLE_SHARE = 0.25
# A first try leaves few problems, so those get a pool that is this many times smaller.
_FEW_LEFT = 8


def _lane_count(stages: Stages, on_cpu: bool) -> int:
    equations = list(nested_equations(list(stages.equations())))
    # Batched inside a loop, calls to LAPACK can hang XLA's CPU runtime.
    if on_cpu and any(
        equation.primitive.name in LAPACK or equation.params.get("by_lapack")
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
        def with_rows(rows: Sequence[Array]) -> list[Array]:
            own = iter(rows)
            return [next(own) if b else v for v, b in zip(values, batched, strict=True)]

        def link(number: int, rows: Sequence[Array]) -> Stages:
            return task.stages(number, with_rows(rows))

        rows = [v for v, b in zip(values, batched, strict=True) if b]
        outlines = [link.outline for link in task.links]
        # Or XLA would compute, while compiling, whatever depends only on a start that is repeated.
        rows = lax.optimization_barrier(rows)
        if size is None:
            return jax.tree.leaves(task(values))
        lanes, first = min(_lane_count(outline, on_cpu) for outline in outlines), outlines[0]
        if not isinstance(size, int) and lanes > 1:  # It is exported for any batch size.
            return jax.tree.leaves(jax.vmap(lambda row: link(-1, row)())(rows))
        if lanes == 1:
            return jax.tree.leaves(lax.map(lambda row: task(with_rows(row)), rows))
        if size <= lanes or first.advance is None:
            results = jax.tree.leaves(_in_chunks(lambda row: link(0, row)(), rows, size, lanes))
        else:
            results = [jnp.zeros(kind.shape, kind.dtype) for kind in task.results(size)]
            everything = jnp.ones(size, bool)
            results = _refilled(partial(link, 0), first, rows, lanes, everything, results)
        for number, stages in enumerate(outlines[1:], 1):
            wanted, fewer = results[task.status_leaf] != 0, -(-min(lanes, size) // _FEW_LEFT)
            again = partial(_refilled, partial(link, number), stages, rows, fewer, wanted)
            results = lax.cond(wanted.any(), again, list, results)
        return results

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
    with_rows: Callable[..., Stages],
    outline: Stages,
    rows: list[Array],
    lanes: int,
    wanted: Array,
    results: list[Array],
) -> list[Array]:
    """The results, with those of the `wanted` problems replaced."""
    select, size = jax.vmap(choose), wanted.sum(dtype=jnp.int32)
    queue = jnp.flatnonzero(wanted, size=wanted.size).astype(jnp.int32)

    def serve(pool: _Pool) -> _Pool:
        tickets = pool.admitted + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        entering = ~pool.busy & (tickets < size)
        owners = jnp.where(entering, queue[tickets], pool.owners)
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
        done = jnp.where(occupied & ~busy, owners, wanted.size)
        pairs = zip(pool.results, jax.tree.leaves(each("finish", state)), strict=True)
        results = [whole.at[done].set(new, mode="drop") for whole, new in pairs]
        return _Pool(admitted, owners, busy, state, results)

    empty = _Pool(
        admitted=jnp.int32(0),
        owners=jnp.zeros(lanes, jnp.int32),
        busy=jnp.zeros(lanes, bool),
        state=jax.tree.map(
            lambda kind: jnp.zeros((lanes, *kind.shape), kind.dtype), outline.begin.result
        ),
        results=results,
    )
    return lax.while_loop(lambda p: (p.admitted < size) | p.busy.any(), serve, empty).results
