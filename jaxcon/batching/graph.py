"""Operations on lanes as a graph, which is simplified as it is built and only then handed to JAX.

Shapes here are those of one problem. A value is a `Node`, or a NumPy constant.
"""

from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcon.arrays import Shape
from jaxcon.batching.folding import LARGEST_CONSTANT, neutral, simplified, uniform


@dataclass(eq=False, slots=True)
class Node:
    number: int  # in order of creation, so every input comes earlier
    compute: Any  # from the inputs' arrays to this one's; None if it is given from outside
    inputs: Sequence[Any]
    shape: Shape
    dtype: Any
    varies: bool  # between lanes
    fusible: bool = False  # it is elementwise
    reduces: tuple[int, ...] = ()  # these axes of its first input, from the second


def varies(value: Any) -> bool:
    return isinstance(value, Node) and value.varies


def _identity(value: Any) -> Hashable:
    if isinstance(value, Node):
        return value.number
    if value.size > LARGEST_CONSTANT:
        return object()
    return value.dtype, value.shape, value.tobytes()


class Graph:
    """Makes nodes, unless their result is known or an equal node exists."""

    def __init__(self) -> None:
        self.count = 0
        self.effects: list[Node] = []
        self._known: ChainMap[Hashable, Node] = ChainMap()

    def node(
        self,
        compute: Any,
        inputs: Sequence[Any],
        shape: Shape,
        dtype: Any,
        key: Hashable = None,
        varying: bool = True,
        fusible: bool = False,
    ) -> Node:
        """A new node, or the earlier one with the same `key` and inputs."""
        if key is not None:
            key = key, shape, dtype, *map(_identity, inputs)
            if (known := self._known.get(key)) is not None:
                return known
        node = Node(self.count, compute, inputs, shape, dtype, varying, fusible)
        self.count += 1
        if key is not None:
            self._known[key] = node
        return node

    def results(self, node: Node, types: Sequence[Any]) -> list[Node]:
        """The separate results of a node that computes a list."""
        return [
            self.node(itemgetter(k), [node], t.shape, t.dtype, ("result", k), node.varies)
            for k, t in enumerate(types)
        ]

    def elementwise(
        self, name: Hashable, function: Callable[..., Any], operands: Sequence[Any], like: Any
    ) -> Any:
        """`function` of operands that broadcast to the shape of `like`, giving its dtype."""
        shape, dtype = like.shape, like.dtype
        operands = [uniform(o) if isinstance(o, np.ndarray) else o for o in operands]
        simple = simplified(name, operands, dtype)
        if simple is not None and simple.shape == shape:
            return simple
        if simple is not None and not isinstance(simple, Node):
            return np.broadcast_to(simple, shape)
        if any(map(varies, operands)):
            return self.node(function, operands, shape, dtype, name, fusible=True)

        def shared(*values: Any) -> Any:
            return function(*(jnp.broadcast_to(value, shape) for value in values))

        return self.node(shared, operands, shape, dtype, name, varying=False)

    def apply(self, name: str, *operands: Any) -> Any:
        """One of a few operations whose result is like its last operand."""
        return self.elementwise(name, _BASIC[name], operands, operands[-1])

    def reduction(self, name: str, operand: Node, axes: tuple[int, ...]) -> Node:
        shape = tuple(size for axis, size in enumerate(operand.shape) if axis not in axes)
        inputs = [operand, neutral(name, operand.dtype)]
        node = self.node(_BASIC[name], inputs, shape, operand.dtype, (name, axes))
        node.reduces = axes
        return node

    @contextmanager
    def scope(self) -> Iterator[list[Node]]:
        """For a loop body or a branch, whose nodes nothing outside may reuse. Gives its effects."""
        outer = self._known, self.effects
        self._known, self.effects = self._known.new_child(), []
        try:
            yield self.effects
        finally:
            self._known, self.effects = outer


def needed_for(outputs: Iterable[Any], first: int = 0) -> list[Node]:
    """The nodes numbered from `first` that `outputs` depend on, in order."""
    found: set[Node] = set()
    pending = list(outputs)
    while pending:
        value = pending.pop()
        if isinstance(value, Node) and value.number >= first and value not in found:
            found.add(value)
            pending.extend(value.inputs)
    return sorted(found, key=lambda node: node.number)


def store(value: Any) -> Any:
    """As an operation, this keeps XLA from computing its operand again for each use."""
    return value


_BASIC: dict[str, Callable[..., Any]] = {
    "add": lax.add,
    "sub": lax.sub,
    "mul": lax.mul,
    "div": lax.div,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "not": lax.bitwise_not,
    "sqrt": lax.sqrt,
    "store": store,
}
