"""Loops and branches in which each lane goes its own way."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.batching.graph import Graph, Node, needed_for
from jaxcon.batching.rules import Laned, count, spread
from jaxcon.batching.schedule import evaluate
from jaxcon.batching.values import Values, is_ordinary

# A branch of no more operations than this is cheaper to compute than to skip.
_CHEAP_BRANCH = 64


def select(graph: Graph, mask: Any, chosen: Sequence[Any], otherwise: Sequence[Any]) -> list[Any]:
    pairs = zip(otherwise, chosen, strict=True)
    return [graph.elementwise("select_n", lax.select_n, [mask, a, b], a) for a, b in pairs]


def repeat(
    graph: Values,
    live: Any,
    start: Sequence[Any],
    step: Callable[[Any, Sequence[Any]], Sequence[Any]],
    goes_on: Callable[[Any, Sequence[Any]], Any],
    may_pause: Node | None = None,
) -> list[Node]:
    """`step` each `live` lane while it `goes_on`. Gives those that still do, then the carry.

    If `may_pause`, stop early once lanes have idled for half a step each, the cost of a refill.
    """
    start = _buffers(graph, [graph.apply("and", live, goes_on(live, start)), *start])
    first = graph.count
    with graph.scope() as effects:
        going, *old = carry = _placeholders(graph, start)
        new = select(graph, going, step(going, old), old)
        new = in_place(graph, [graph.apply("and", going, goes_on(going, new)), *new])

    # What does not depend on the carry is left outside, and so computed once.
    changing = {*carry, *effects, *new}
    nodes = needed_for([*changing], first)
    for node in nodes:
        if any(isinstance(operand, Node) and operand in changing for operand in node.inputs):
            changing.add(node)
    inside = [node for node in nodes if node in changing]
    return _loop(graph, _Body(carry, new, inside, bool(effects)), start, may_pause)


def overwrite(
    graph: Values, taken: Any, branch: Callable[[], Sequence[Any]], otherwise: Sequence[Any] | None
) -> list[Any]:
    """The results of `branch` on the lanes where it is `taken`. If there are none, it is skipped.

    It runs as a loop of at most one step, because XLA updates a loop's arrays in place.
    """
    first = graph.count
    with graph.scope() as effects:
        results = list(branch())
    nodes = needed_for([*results, *effects], first)
    if len(nodes) <= _CHEAP_BRANCH and all(node.fusible for node in nodes):
        return results if otherwise is None else select(graph, taken, results, otherwise)

    if otherwise is None:
        otherwise = [
            graph.node(partial(jnp.zeros, r.shape, r.dtype), [], r.shape, r.dtype) for r in results
        ]
    changed = [k for k, result in enumerate(results) if result is not otherwise[k]]
    with graph.scope():
        going, *old = carry = _placeholders(graph, [taken, *(otherwise[k] for k in changed)])
        new = [np.False_, *select(graph, going, [results[k] for k in changed], old)]
    body = _Body(carry, new, needed_for([*carry, *new, *effects], first), bool(effects), True)
    _, *found = _loop(graph, body, _buffers(graph, [taken, *(otherwise[k] for k in changed)]))
    replaced = dict(zip(changed, found, strict=True))
    return [replaced.get(k, value) for k, value in enumerate(otherwise)]


class _Body(NamedTuple):
    old: Sequence[Node]  # the first says which lanes are going
    new: Sequence[Any]
    nodes: Sequence[Node]
    has_effects: bool
    is_branch: bool = False


def _tied(values: dict[Node, Any], going: Array) -> dict[Node, Any]:
    """Seeming to depend on `going`, or XLA would move a branch's work out of its loop."""
    arrays = {node: value.array for node, value in values.items() if isinstance(value, Laned)}
    _, tied = lax.optimization_barrier((going, list(arrays.values())))
    return values | dict(zip(arrays, map(Laned, tied), strict=True))


def _loop(
    graph: Values, body: _Body, start: Sequence[Node], may_pause: Node | None = None
) -> list[Node]:
    lanes, own = graph.lanes, set(body.nodes)
    used = [*(operand for node in body.nodes for operand in node.inputs), *body.new, may_pause]
    free = list(dict.fromkeys(v for v in used if isinstance(v, Node) and v not in own))

    def compute(*values: Any) -> list[Laned]:
        outer = dict(zip(free, values[len(start) :], strict=True))

        def test(state: tuple[Array, list[Array]]) -> Array:
            idled, carry = state
            busy = count(carry[0]) > 0
            return busy if may_pause is None else busy & ~(outer[may_pause] & (2 * idled >= lanes))

        def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            idled, carry = state
            given = _tied(outer, carry[0]) if body.is_branch else outer
            given = given | dict(zip(body.old, map(Laned, carry), strict=True))
            carry = evaluate(body.nodes, body.new, given, lanes)
            return idled if may_pause is None else idled + count(~carry[0]), carry

        initial = [spread(value, lanes) for value in values[: len(start)]]
        return list(map(Laned, lax.while_loop(test, step, (jnp.int32(0), initial))[1]))

    loop = graph.node(compute, [*start, *free], (), None)
    graph.effects.extend([loop] if body.has_effects else [])
    return graph.results(loop, start)


def _placeholders(graph: Graph, values: Sequence[Any]) -> list[Node]:
    return [graph.node(None, (), value.shape, value.dtype) for value in values]


def _buffers(graph: Graph, values: Sequence[Any]) -> list[Node]:
    """Each value in an array of its own, or XLA would copy them one by one for a loop."""
    return [graph.node(lambda a: a, [v], v.shape, v.dtype, fusible=is_ordinary(v)) for v in values]


def in_place(graph: Graph, values: Sequence[Any]) -> list[Node]:
    """A loop's new values, written over the old by a last kernel, once nothing reads those."""
    return _buffers(graph, [graph.node(lambda a: a, [v], v.shape, v.dtype) for v in values])
