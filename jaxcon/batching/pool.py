"""Loops and functions that `jax.vmap` runs on a fixed pool of lanes.

Each is ordinary one-problem code until it is batched. Then the problems queue for a pool of lanes
small enough to stay in cache, and a lane that finishes takes the next problem.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcon.arrays import PyTree, library_settings
from jaxcon.batching.lanes import call_in_lanes, select_lanes
from jaxcon.batching.rules import Laned
from jaxcon.staging.code import Traced, nested_equations, split_tracers

# For each platform: the entries in the pool's largest array, and the fewest and most lanes.
_CPU_POOL = (2**15, 1, 256)
_ACCELERATOR_POOL = (2**26, 1, 2**17)


class _Loop(NamedTuple):
    begin: Traced
    running: Traced
    advance: Traced
    finish: Traced


class _Batch(NamedTuple):
    """A program's traced constants, each with a first axis of problems or shared by all."""

    rebuild: Callable[[Sequence[Any]], Any]
    values: Sequence[Array]
    batched: Sequence[bool]
    size: int

    def program(self, take: Callable[[Array], Array]) -> Any:
        """The program for the problems that `take` picks, with those on the last axis."""
        pairs = zip(self.values, self.batched, strict=True)
        return self.rebuild([Laned(jnp.moveaxis(take(v), 0, -1)) if b else v for v, b in pairs])


def pooled_loop(
    begin: Callable[[], PyTree],
    running: Callable[[PyTree], Array],
    advance: Callable[[PyTree], PyTree],
    finish: Callable[[PyTree], PyTree],
) -> PyTree:
    """`finish(while_loop(running, advance, begin()))`. It cannot be differentiated."""
    first = Traced.of(begin)
    loop = _Loop(first, *(Traced.of(part, first.result) for part in (running, advance, finish)))

    def alone(loop: _Loop) -> PyTree:
        return loop.finish(lax.while_loop(loop.running, loop.advance, loop.begin()))

    return _dispatch(loop, alone, partial(_refill_lanes, _lane_count(loop.advance)))


def pooled_call(function: Callable[[], PyTree]) -> PyTree:
    """`function()`. It cannot be differentiated."""
    traced = Traced.of(function)
    return _dispatch(traced, lambda call: call(), partial(_map_chunks, _lane_count(traced)))


def _lane_count(function: Traced) -> int:
    entries, fewest, most = _CPU_POOL if jax.default_backend() == "cpu" else _ACCELERATOR_POOL
    results = (var for eqn in nested_equations(function.code.equations) for var in eqn.outvars)
    widest = max([1, *(getattr(var.aval, "size", 1) for var in results)])
    return min(most, max(fewest, 2 ** math.floor(math.log2(entries / widest))))


def _dispatch(
    program: PyTree, alone: Callable[[Any], PyTree], together: Callable[[_Batch], PyTree]
) -> PyTree:
    tracers, rebuild = split_tracers(program)

    def for_batch(size: int | None, batched: Sequence[bool]) -> Callable[..., PyTree]:
        @custom_vmap
        @library_settings()
        def call(*values: Array) -> PyTree:
            if size is None:
                return alone(rebuild(values))
            if size > 1:
                return together(_Batch(rebuild, values, batched, size))
            one = [v.sum(0, v.dtype) if b else v for v, b in zip(values, batched, strict=True)]
            return jax.tree.map(lambda leaf: lax.broadcast(leaf, (size,)), alone(rebuild(one)))

        @call.def_vmap
        def merge_axes(outer: int, mapped: Sequence[bool], *values: Array) -> tuple[PyTree, PyTree]:
            """Nested `vmap`s become one flat batch."""
            axes = (outer,) if size is None else (outer, size)
            total = math.prod(axes)

            def flattened(value: Array, is_outer: bool, is_inner: bool) -> Array:
                if not (is_outer or is_inner):
                    return value
                value = value if is_outer else value[None]
                value = value if is_inner or size is None else value[:, None]
                shape = value.shape[len(axes) :]
                return jnp.broadcast_to(value, (*axes, *shape)).reshape(total, *shape)

            either = [a or b for a, b in zip(mapped, batched, strict=True)]
            results = for_batch(total, either)(*map(flattened, values, mapped, batched))
            results = jax.tree.map(lambda leaf: leaf.reshape(*axes, *leaf.shape[1:]), results)
            return results, jax.tree.map(lambda _: True, results)

        return call

    return for_batch(None, [False] * len(tracers))(*tracers)


def _with_axis(shapes: PyTree, size: int, last: bool) -> PyTree:
    def zeros(leaf: Any) -> Array:
        return jnp.zeros((*leaf.shape, size) if last else (size, *leaf.shape), leaf.dtype)

    return jax.tree.map(zeros, shapes)


def _map_chunks(lanes: int, batch: _Batch) -> PyTree:
    lanes = min(lanes, batch.size)

    def chunk(number: Array, results: PyTree) -> PyTree:
        # The last chunk overlaps the one before, so that nothing needs padding.
        first = jnp.minimum(number * lanes, batch.size - lanes)
        function = batch.program(lambda value: lax.dynamic_slice_in_dim(value, first, lanes))
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice_in_dim(
                whole, jnp.moveaxis(new, -1, 0), first, 0
            ),
            results,
            call_in_lanes(function, jnp.ones(lanes, bool)),
        )

    empty = _with_axis(batch.rebuild(batch.values).result, batch.size, last=False)
    return lax.fori_loop(0, -(-batch.size // lanes), chunk, empty)


class _Pool(NamedTuple):
    admitted: Array  # how many problems have left the queue
    owners: Array  # the problem in each lane
    busy: Array
    state: PyTree
    results: PyTree


def _refill_lanes(lanes: int, batch: _Batch) -> PyTree:
    lanes = min(lanes, batch.size)

    def serve(pool: _Pool) -> _Pool:
        tickets = pool.admitted + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        entering = ~pool.busy & (tickets < batch.size)
        owners = jnp.where(entering, tickets, pool.owners)
        admitted = jnp.minimum(tickets[-1] + 1, batch.size)
        occupied = pool.busy | entering
        loop = batch.program(lambda value: value.at[owners].get(mode="promise_in_bounds"))
        # Lanes without work also begin afresh: every lane must hold a state that fits its data.
        state = jax.tree.map(
            partial(select_lanes, pool.busy), pool.state, call_in_lanes(loop.begin, ~pool.busy)
        )
        busy, state = _advance_lanes(loop, occupied, state, admitted < batch.size)
        done = jnp.where(occupied & ~busy, owners, batch.size)
        results = jax.tree.map(
            lambda whole, new: whole.at[done].set(jnp.moveaxis(new, -1, 0), mode="drop"),
            pool.results,
            call_in_lanes(loop.finish, occupied & ~busy, state),
        )
        return _Pool(admitted, owners, busy, state, results)

    shapes = batch.rebuild(batch.values)
    empty = _Pool(
        admitted=jnp.int32(0),
        owners=jnp.zeros(lanes, jnp.int32),
        busy=jnp.zeros(lanes, bool),
        state=_with_axis(shapes.begin.result, lanes, last=True),
        results=_with_axis(shapes.finish.result, batch.size, last=False),
    )
    return lax.while_loop(lambda p: (p.admitted < batch.size) | p.busy.any(), serve, empty).results


def _advance_lanes(
    loop: _Loop, occupied: Array, state: PyTree, waiting: Array
) -> tuple[Array, PyTree]:
    """Step until the lanes have idled for about as long as a refill takes."""
    lanes = occupied.size

    def go_on(carry: tuple[Array, Array, PyTree]) -> Array:
        idled, busy, _ = carry
        return busy.any() & ~(waiting & (idled >= lanes))

    def step(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        idled, busy, old = carry
        new = jax.tree.map(partial(select_lanes, busy), call_in_lanes(loop.advance, busy, old), old)
        busy &= call_in_lanes(loop.running, busy, new)
        return idled + jnp.sum(~busy, dtype=jnp.int32), busy, new

    busy = occupied & call_in_lanes(loop.running, occupied, state)
    return lax.while_loop(go_on, step, (jnp.int32(0), busy, state))[1:]
