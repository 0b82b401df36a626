"""Loops and functions that `jax.vmap` runs on a fixed pool of lanes.

Each is ordinary one-problem code until it is batched. Then the problems queue for a pool of lanes
small enough to stay in cache, and a lane that finishes takes the next problem.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcon.arrays import PyTree, library_settings
from jaxcon.batching.control import in_place, select
from jaxcon.batching.lanes import Lanes
from jaxcon.batching.rules import Laned, count
from jaxcon.staging.code import Traced, nested_equations, split_tracers

# For each platform: the entries in the pool's largest array, and the most lanes.
_CPU_POOL = (2**15, 248)
_ACCELERATOR_POOL = (2**26, 2**17)
# Arrays of up to this size are split into entries, if that covers every factorization and makes
# few enough operations to compile quickly.
_SPLIT_SIZE = 36
_SPLIT_OPERATIONS = 12_000


class _Plan(NamedTuple):
    lanes: int
    small: int  # the largest array that is split

    @staticmethod
    def of(function: Traced) -> "_Plan":
        equations = list(nested_equations(function.code.equations))
        sizes = [
            max(getattr(var.aval, "size", 1) for var in (*e.invars, *e.outvars))
            for e in equations
            if e.outvars
        ]
        factors: list[Any] = [e.outvars[0] for e in equations if e.primitive.name == "cholesky"]
        split = all(factor.aval.size <= _SPLIT_SIZE for factor in factors)
        split &= sum(size for size in sizes if size <= _SPLIT_SIZE) <= _SPLIT_OPERATIONS
        entries, most = _CPU_POOL if jax.default_backend() == "cpu" else _ACCELERATOR_POOL
        lanes = min(most, max(1, entries // max([1, *sizes])))
        # An odd number of cache lines, or the arrays would all compete for the same ones.
        lanes = (lanes - 8) // 16 * 16 + 8 if lanes >= 8 else lanes
        return _Plan(lanes, _SPLIT_SIZE if split else 1)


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

    return _dispatch(loop, alone, partial(_refill_lanes, _Plan.of(loop.advance)))


def pooled_call(function: Callable[[], PyTree]) -> PyTree:
    """`function()`. It cannot be differentiated."""
    traced = Traced.of(function)
    return _dispatch(traced, lambda call: call(), partial(_map_chunks, _Plan.of(traced)))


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


def _map_chunks(plan: _Plan, batch: _Batch) -> PyTree:
    lanes = min(plan.lanes, batch.size)

    def chunk(number: Array, results: list[Array]) -> list[Array]:
        # The last chunk overlaps the one before, so that nothing needs padding.
        first = jnp.minimum(number * lanes, batch.size - lanes)
        function = batch.program(lambda value: lax.dynamic_slice_in_dim(value, first, lanes))
        graph = Lanes(lanes, plan.small)
        found = graph.arrays([graph.whole(value) for value in graph.call(function, np.True_)])
        return [
            lax.dynamic_update_slice_in_dim(whole, jnp.moveaxis(new, -1, 0), first, 0)
            for whole, new in zip(results, found, strict=True)
        ]

    shapes = batch.rebuild(batch.values)
    empty = [jnp.zeros((batch.size, *kind.shape), kind.dtype) for kind in shapes.outputs]
    results = lax.fori_loop(0, -(-batch.size // lanes), chunk, empty)
    return shapes.structure.unflatten(results)


def _packed(arrays: Sequence[Array], lanes: int) -> dict[str, Array]:
    """For each dtype, a row for each lane with all its entries. One scatter then stores them."""
    groups = defaultdict(list)
    for array in arrays:
        if array.size:
            groups[array.dtype.name].append(array.reshape(-1, lanes).T)
    return {name: jnp.concatenate(group, axis=1) for name, group in groups.items()}


def _unpacked(rows: dict[str, Array], types: Sequence[Any], size: int) -> Iterator[Array]:
    used: Counter[str] = Counter()
    for kind in types:
        name, shape = kind.dtype.name, (size, *kind.shape)
        first, used[name] = used[name], used[name] + kind.size
        yield (
            rows[name][:, first : used[name]].reshape(shape)
            if kind.size
            else jnp.zeros(shape, kind.dtype)
        )


class _Pool(NamedTuple):
    admitted: Array  # how many problems have left the queue
    owners: Array  # the problem in each lane
    busy: Array
    state: list[Array]
    results: dict[str, Array]


def _refill_lanes(plan: _Plan, batch: _Batch) -> PyTree:
    lanes, shapes = min(plan.lanes, batch.size), batch.rebuild(batch.values)
    types, answer_types = shapes.begin.outputs, shapes.finish.outputs

    def serve(pool: _Pool) -> _Pool:
        tickets = pool.admitted + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        entering = ~pool.busy & (tickets < batch.size)
        owners = jnp.where(entering, tickets, pool.owners)
        admitted = jnp.minimum(tickets[-1] + 1, batch.size)
        occupied = pool.busy | entering
        loop = batch.program(lambda value: value.at[owners].get(mode="promise_in_bounds"))

        graph = Lanes(lanes, plan.small)
        was_busy, live, *old = (graph.given(Laned(a)) for a in (pool.busy, occupied, *pool.state))
        # Lanes without work also begin afresh: every lane must hold a state that fits its data.
        fresh = graph.pieces(graph.call(loop.begin, graph.apply("not", was_busy)), types)
        still_busy, state = graph.loop(
            live,
            graph.assembled(select(graph, was_busy, old, fresh), types),
            types,
            partial(graph.call, loop.advance),
            partial(graph.call, loop.running),
            may_pause=graph.given(admitted < batch.size),
        )
        answers = [graph.whole(value) for value in graph.call(loop.finish, live, *state)]
        carry = in_place(graph, [still_busy, *graph.pieces(state, types)])
        arrays = graph.arrays([*answers, *carry])
        busy, *kept = arrays[len(answers) :]

        done = jnp.where(occupied & ~busy, owners, batch.size)
        rows = _packed(arrays[: len(answers)], lanes)
        results = {name: pool.results[name].at[done].set(rows[name], mode="drop") for name in rows}
        return _Pool(admitted, owners, busy, kept, results)

    pieces = Lanes(lanes, plan.small).piece_types(types)
    empty = _Pool(
        admitted=jnp.int32(0),
        owners=jnp.zeros(lanes, jnp.int32),
        busy=jnp.zeros(lanes, bool),
        state=[jnp.zeros((*kind.shape, lanes), kind.dtype) for kind in pieces],
        results=_packed(
            [jnp.zeros((*k.shape, batch.size), k.dtype) for k in answer_types], batch.size
        ),
    )
    last = lax.while_loop(lambda p: (p.admitted < batch.size) | (count(p.busy) > 0), serve, empty)
    return shapes.finish.structure.unflatten(_unpacked(last.results, answer_types, batch.size))
