"""Hand a graph to JAX, with its elementwise nodes gathered into few kernels."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.batching.folding import uniform
from jaxcon.batching.graph import Node, store
from jaxcon.batching.kernel import fused
from jaxcon.batching.rules import Laned, spread

# Beyond these, LLVM stops vectorizing a kernel and its compile time grows faster than its size.
_KERNEL_OPERATIONS = 600
_KERNEL_ARRAYS = 80
# So few operations with one result are left for XLA to fuse into whatever uses it.
_PLAIN_OPERATIONS = 12
# A kernel writes as many arrays as it reads. For arrays this large and operations this few, it is
# better to leave the operations to XLA, in a kernel that only stores their results.
_WIDE_ENTRIES, _WIDE_OPERATIONS = 16, 60


def evaluate(
    nodes: Sequence[Node], outputs: Sequence[Any], given: dict[Node, Any], lanes: int
) -> list[Array]:
    """Compute `nodes` from those `given`, and return `outputs` with a last axis of lanes."""
    values = dict(given)
    nodes = [node for node in nodes if node not in values]
    used = [*outputs, *(operand for node in nodes for operand in node.inputs)]
    uses = Counter(value for value in used if isinstance(value, Node))
    for group in _groups(nodes):
        if group[0].fusible:
            for members, results in _kernels(group, uses):
                _run_kernel(members, results, values, lanes)
        elif group[0].reduces:
            _run_reductions(group, values, lanes)
        else:
            (node,) = group
            values[node] = node.compute(*(_value(operand, values) for operand in node.inputs))
    return [spread(_value(output, values), lanes) for output in outputs]


def _value(operand: Any, values: dict[Node, Any]) -> Any:
    if isinstance(operand, Node):
        return values[operand]
    if operand.ndim and operand.size and not (filler := uniform(operand)).ndim:
        return lax.full(operand.shape, filler)
    return operand


def _turn(node: Node) -> tuple[Any, ...]:
    """Nodes with equal turns can share a kernel. Each stage goes through the turns in order."""
    if node.reduces:
        return 2, node.inputs[0].shape, node.reduces, node.dtype == np.float32
    return (1, math.prod(node.shape), node.shape) if node.fusible else (0, node.number)


def _groups(nodes: Sequence[Node]) -> list[list[Node]]:
    """Each node goes in the last stage it can."""
    stage, turn = dict.fromkeys(nodes, 0), {node: _turn(node) for node in nodes}
    for node in reversed(nodes):
        for operand in node.inputs:
            if isinstance(operand, Node) and operand in stage:
                stage[operand] = min(stage[operand], stage[node] - (turn[operand] > turn[node]))
    gathered = defaultdict(list)
    for node in nodes:
        gathered[stage[node], turn[node]].append(node)
    return [group for _, group in sorted(gathered.items())]


def _run_reductions(group: Sequence[Node], values: dict[Node, Any], lanes: int) -> None:
    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [node.compute(a, b) for node, a, b in zip(group, left, right, strict=True)]

    arrays = [spread(values[node.inputs[0]], lanes) for node in group]
    reduced = lax.reduce(arrays, [node.inputs[1] for node in group], combine, group[0].reduces)
    values.update(zip(group, map(Laned, lax.optimization_barrier(reduced)), strict=True))


def _kernels(group: Sequence[Node], uses: Counter[Node]) -> Iterator[tuple[list[Node], list[Node]]]:
    """Cut a group into kernels. Each comes with those of its nodes that are used elsewhere."""
    members: list[Node] = []
    operands: set[Node] = set()
    awaited: dict[Node, int] = {}
    for node in group:
        members.append(node)
        awaited[node] = uses[node]
        for operand in (value for value in node.inputs if isinstance(value, Node)):
            if operand not in awaited:
                operands.add(operand)
            elif awaited[operand] == 1:
                del awaited[operand]
            else:
                awaited[operand] -= 1
        full = max(len(operands), len(awaited)) >= _KERNEL_ARRAYS
        if full or len(members) >= _KERNEL_OPERATIONS or node is group[-1]:
            yield members, list(awaited)
            members, operands, awaited = [], set(), {}


def _run_kernel(
    group: Sequence[Node], results: Sequence[Node], values: dict[Node, Any], lanes: int
) -> None:
    inside = {id(node) for node in group}
    operands = {
        id(operand): operand
        for node in group
        for operand in node.inputs
        if id(operand) not in inside and not isinstance(operand, np.generic)
    }
    steps = [
        (id(node), node.compute, [i if isinstance(i, np.generic) else id(i) for i in node.inputs])
        for node in group
    ]
    names, wanted = list(operands), [id(node) for node in results]

    def kernel(*arrays: Array) -> list[Array]:
        known, shape = dict(zip(names, arrays, strict=False)), arrays[0].shape

        def read(name: Any) -> Any:
            if isinstance(name, np.generic):
                return lax.full(shape, np.asarray(name)) if shape else name
            return known[name]

        for name, compute, inputs in steps:
            known[name] = compute(*map(read, inputs))
        return [known[name] for name in wanted]

    shape = (*group[0].shape, lanes)
    arrays = [spread(_value(operand, values), lanes) for operand in operands.values()]
    arrays = [array if array.shape == shape else jnp.broadcast_to(array, shape) for array in arrays]
    arrays = arrays or [jnp.zeros(shape, bool)]
    dtypes = [node.dtype for node in results]
    is_slight = len(results) == 1 and len(group) <= _PLAIN_OPERATIONS
    is_wide = math.prod(group[0].shape) >= _WIDE_ENTRIES and len(group) <= _WIDE_OPERATIONS
    if is_slight and not any(node.compute is store for node in group):
        computed: Sequence[Array] = kernel(*arrays)
    elif is_wide and len(arrays) > len(results):
        computed = fused(lambda *stored: stored, kernel(*arrays), dtypes)
    else:
        computed = fused(kernel, arrays, dtypes)
    values.update(zip(results, map(Laned, computed), strict=True))
