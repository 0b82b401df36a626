"""Arrays that change: what loops carry, and the work arrays of factorizations."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxcon.arrays import Shape
from jaxcon.native.ir.index import Affine, Index, Position, address, raveled
from jaxcon.native.ir.nodes import INDEX, Node
from jaxcon.native.tensors import Builder, Tensor, stored_type


class Variable:
    """Each entry of a small one has a buffer to itself, so that an unused entry costs nothing."""

    start: Index = 0  # its place in its buffers

    def __init__(self, builder: Builder, kind: Any) -> None:
        self.builder, self.shape, self.dtype = builder, kind.shape, stored_type(kind)
        self.is_small = builder.is_small(self.shape)
        sizes = [1] * kind.size if self.is_small else [kind.size]
        self.buffers = [builder.graph.buffer(self.dtype, size) for size in sizes]
        self.last_read: Tensor | None = None

    def read(self, final: bool = False) -> Tensor:
        graph = self.builder.graph
        contents = [graph.contents(buffer) for buffer in self.buffers]
        if self.is_small:
            nodes = [graph.load(one, *address(self.start)) for one in contents]
            self.last_read = self.builder.entries(self.shape, self.dtype, nodes)
        else:
            self.last_read = self.builder.stored(contents[0], self.shape, final, self.start)
            self.last_read.is_carried = not final
        return self.last_read

    def adopt(self, tensor: Tensor, mask: Node | None) -> None:
        """Take over the tensor's memory if this trip of a loop filled it, which saves a copy.

        The variable must not have been written, nor read by the trip.
        """
        buffer, own = tensor.buffer, self.buffers
        if self.is_small or buffer is None or buffer.home is not self.builder.graph.block:
            return
        if buffer.varying == own[0].varying and all(store.mask is None for store in buffer.stores):
            buffer.home, self.buffers, self.last_read = own[0].home, [buffer], tensor
            for store in buffer.stores:
                store.mask = mask

    def write(self, tensor: Tensor, mask: Node | None = None, corner: Position = ()) -> None:
        """All of it, or the part of a large one that begins at `corner`."""
        graph, start = self.builder.graph, self.start
        start += raveled(corner, self.shape) if corner else 0
        if self.is_small:
            for buffer, node in zip(self.buffers, self.builder.nodes(tensor), strict=True):
                graph.store(buffer, *address(start), node, mask)
        elif tensor.nodes and not corner:  # It was written out.
            for place, node in enumerate(tensor.nodes):
                graph.store(self.buffers[0], *address(start + place), node, mask)
        else:
            self.builder.write(
                self.buffers[0], tensor, lambda p: start + raveled(p, self.shape), mask
            )


def variables_from(builder: Builder, firsts: Sequence[Tensor]) -> list[Variable]:
    variables = [Variable(builder, first) for first in firsts]
    for variable, first in zip(variables, firsts, strict=True):
        variable.write(first)
    return variables


def update(
    builder: Builder,
    variables: Sequence[Variable],
    tensors: Sequence[Tensor],
    mask: Node | None,
    kept: Sequence[bool] | None = None,
) -> None:
    """Assign to all at once: the new values may be made from the old.

    Lanes outside the mask keep their values, of all variables or of those that are to be `kept`.
    """
    changes = []
    for variable, tensor, keep in zip(
        variables, tensors, kept or [True] * len(tensors), strict=True
    ):
        if tensor is variable.last_read:
            continue
        corner: Position = ()
        if tensor.patch and tensor.patch.whole is variable.last_read:
            _, tensor, corner = tensor.patch
        if builder.is_small(tensor.shape) or variable.is_small or tensor.nodes:
            nodes = builder.nodes(tensor)
            builder.graph.pin(nodes)
            tensor = builder.entries(tensor.shape, tensor.dtype, nodes)
        elif not tensor.settled:
            tensor = builder.copy(tensor)
            if not tensor.settled:  # It is one value, repeated.
                builder.graph.pin([tensor.at((0,) * len(tensor.shape))])
        changes.append((variable, tensor, mask if keep else None, corner))
    if mask is not None:
        builder.graph.pin([mask])
    builder.graph.block.nests.clear()
    for variable, tensor, lanes, corner in changes:
        variable.write(tensor, lanes, corner)


class Sweep:
    """Lets one routine with loops and assignments be either unrolled or looped."""

    def __init__(self, builder: Builder, unrolled: bool) -> None:
        self.builder, self.unrolled = builder, unrolled

    def range(self, start: Any, stop: Any, limit: int) -> Iterable[Any]:
        """From `start` up to `stop`, which is at most `limit`."""
        if self.unrolled:
            return range(start, stop)
        return self.builder.counting(start, stop, max(limit - 1, 1))

    def positions(self, shape: Shape) -> Iterable[Position]:
        if not shape:
            yield ()
            return
        for first in (0,) if shape[0] == 1 else self.range(0, shape[0], shape[0]):
            for rest in self.positions(shape[1:]):
                yield (first, *rest)

    def fold(
        self,
        start: Any,
        stop: Any,
        limit: int,
        firsts: Sequence[Node],
        absorb: Callable[[Sequence[Node], Any], Sequence[Node]],
    ) -> Sequence[Node]:
        if self.unrolled:
            for k in range(start, stop):
                firsts = absorb(firsts, k)
            return firsts
        builder, graph = self.builder, self.builder.graph
        ends = [end if isinstance(end, Node) else builder.integer(end) for end in (start, stop)]
        loop = graph.new_loop(ends[0].astype(INDEX), ends[1].astype(INDEX), max(limit - 1, 1))
        carried = [graph.carry(loop, first) for first in firsts]
        with graph.within(loop):
            counter = Affine(0, {loop.counter: (1, max(limit - 1, 1))})
            return graph.pass_on([carried], absorb(carried, counter))

    def subtract(
        self, first: Node, start: Any, stop: Any, limit: int, term: Callable[[Any], Node]
    ) -> Node:
        return self.fold(start, stop, limit, [first], lambda total, k: [total[0] - term(k)])[0]

    def array(self, shape: Shape, dtype: np.dtype, varying: bool = True) -> "Work":
        """With no contents yet. Unless it is `varying`, all lanes share it."""
        return Work(self.builder, shape, dtype, self.unrolled, varying)

    def copy(self, tensor: Tensor) -> "Work":
        work = self.array(tensor.shape, tensor.dtype)
        if self.unrolled:
            work.nodes = self.builder.nodes(tensor)
        else:
            self.builder.write(work.buffer, tensor, lambda p: raveled(p, tensor.shape))
        return work


class Work:
    def __init__(
        self, builder: Builder, shape: Shape, dtype: np.dtype, unrolled: bool, varying: bool
    ) -> None:
        self.builder, self.shape, self.dtype, self.unrolled = builder, shape, dtype, unrolled
        size = int(np.prod(shape))
        self.nodes = [builder.graph.constant(0, dtype)] * size if unrolled else []
        self.buffer = builder.graph.buffer(dtype, size, varying)

    def _flat(self, position: Position | Index) -> Any:
        return raveled(position if isinstance(position, tuple) else (position,), self.shape)

    def __getitem__(self, position: Position | Index) -> Node:
        if self.unrolled:
            return self.nodes[self._flat(position)]
        graph = self.builder.graph
        return graph.pinned(graph.load(graph.contents(self.buffer), *address(self._flat(position))))

    def __setitem__(self, position: Position | Index, value: Node) -> None:
        if self.unrolled:
            self.nodes[self._flat(position)] = value
        else:
            self.builder.graph.store(self.buffer, *address(self._flat(position)), value)

    def result(self) -> Tensor:
        if self.unrolled:
            return self.builder.entries(self.shape, self.dtype, list(self.nodes))
        return self.builder.stored(self.builder.graph.contents(self.buffer), self.shape)
