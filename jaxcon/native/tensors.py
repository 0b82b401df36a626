"""Arrays inside a kernel.

A tensor is a function from a position to a node, so slices and transposes cost nothing. Short axes
are unrolled and long ones looped. An operation joins an earlier loop of the same extent when all
it needs is known by then, so most intermediate arrays are never stored.
"""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcon.arrays import Shape
from jaxcon.native.ir.graph import Graph, TooEarly
from jaxcon.native.ir.index import Affine, Index, Position, address, bounded, raveled, reachable
from jaxcon.native.ir.nodes import BOOL, INDEX, Buffer, Loop, Node

T = TypeVar("T")
Nodes = Sequence[Node]
# A product keeps a tile of sums in registers, so that each load feeds several. AVX2 has sixteen.
_TILE, _TILE_ENTRIES = 4, 12


def stored_type(kind: Any) -> Any:
    """A random key of JAX's default kind is one integer."""
    dtype = getattr(kind, "dtype", None)
    is_key = not isinstance(dtype, np.dtype) and str(dtype) == "key<fry>"
    return np.dtype(np.uint64) if is_key else dtype


class Diagonal(NamedTuple):
    """An entry is a structural zero unless its index on one axis is the other's plus the offset."""

    one: int
    other: int
    offset: int


class Patch(NamedTuple):
    """A tensor is `whole` with `part` written at `corner`."""

    whole: "Tensor"
    part: "Tensor"
    corner: Position


@dataclass(eq=False, slots=True)
class Tensor:
    shape: Shape
    dtype: np.dtype
    at: Callable[[Position], Node]
    flat: Callable[[Index], Node] | None = None  # by raveled position, if that is as cheap
    cost: float = math.inf  # operations for an entry, if it depends on its position alone
    settled: bool = False  # no later store can change what it reads
    values: np.ndarray | None = None  # if it is a constant
    is_filled: bool = False  # with one value
    pending: int = 0  # operations that each read of an entry repeats
    nodes: Nodes | None = None  # in order, if it is small and they exist already
    buffer: Buffer | None = None  # if it is that buffer's contents, in order
    among: np.ndarray | None = None  # a constant that has all its entries
    diagonal: Diagonal | None = None
    is_carried: bool = False  # by a loop, and not small
    patch: Patch | None = None  # which lets that loop write only the part

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def view(self, shape: Shape, source: Callable[[Position], Position]) -> "Tensor":
        known: Any = {"cost": self.cost, "pending": self.pending, "among": self.among}
        return Tensor(shape, self.dtype, lambda p: self.at(source(p)), **known)


def from_flat(shape: Shape, dtype: np.dtype, flat: Callable[[Index], Node], **more: Any) -> Tensor:
    return Tensor(shape, dtype, lambda position: flat(raveled(position, shape)), flat, **more)


class Unrolling(NamedTuple):
    """The longest axis that is unrolled, and the most entries of one array."""

    axis: int
    entries: int
    looped: tuple[int, ...] = ()  # lengths that never are

    def looped_axes(self, shape: Shape) -> tuple[int, ...]:
        return _looped_axes(self, shape)

    def copies(self, shape: Shape) -> int:
        """How many times the code for one entry is written out."""
        looped = self.looped_axes(shape)
        return math.prod(size for axis, size in enumerate(shape) if axis not in looped)


@functools.lru_cache(maxsize=4096)
def _looped_axes(limits: Unrolling, shape: Shape) -> tuple[int, ...]:
    looped, entries = [], 1
    for axis in sorted(range(len(shape)), key=lambda axis: (shape[axis], -axis)):
        is_short = shape[axis] <= limits.axis and shape[axis] not in limits.looped
        if is_short and entries * shape[axis] <= limits.entries:
            entries *= shape[axis]
        else:
            looped.append(axis)
    return tuple(sorted(looped))


@functools.lru_cache(maxsize=256)
def positions_in(shape: Shape) -> list[Position]:
    return list(itertools.product(*map(range, shape)))


def _key(index: Index) -> Any:
    return (index.offset, frozenset(index.terms.items())) if isinstance(index, Affine) else index


class Builder:
    def __init__(self, graph: Graph, unrolling: Unrolling, operands: int, may_spill: bool) -> None:
        self.graph, self.unrolling = graph, unrolling
        self.may_spill = may_spill  # more may be written out than the registers hold
        self.mask = graph.constant(True, BOOL)  # the lanes whose results will be used
        self.constants: list[np.ndarray] = []  # passed after the kernel's own operands
        self.codes: dict[int, Any] = {}  # of jaxprs that are called, as `jnp.where`'s often is
        self._operands, self._knows_zeros = operands, False
        self._tables: dict[Any, Node] = {}
        self._numbers: dict[Node, Tensor] = {}

    def is_small(self, shape: Shape) -> bool:
        return not self.unrolling.looped_axes(shape)

    @contextmanager
    def writing_out(self, longest: int = sys.maxsize, *looped: int) -> Iterator[None]:
        """Unroll every array in this block of code, but for its long and its `looped` axes."""
        usual, self.unrolling = self.unrolling, Unrolling(longest, sys.maxsize, looped)
        try:
            yield
        finally:
            self.unrolling = usual

    @contextmanager
    def with_structural_zeros(self) -> Iterator[None]:
        """The zeros of constant arrays are structural in this block of code."""
        usual, self._knows_zeros = self._knows_zeros, True
        try:
            yield
        finally:
            self._knows_zeros = usual

    def integer(self, index: Index) -> Node:
        return index.node() if isinstance(index, Affine) else self.graph.constant(index, INDEX)

    # Tensors that need no computing

    def operand(self, number: int, dtype: np.dtype) -> Node:
        buffer = Buffer(dtype, 0, False, self.graph.root, ("operands", number))
        return Node("contents", (), dtype, False, self.graph.root, 0, buffer)

    def stored(
        self, contents: Node, shape: Shape, settled: bool = True, start: Index = 0
    ) -> Tensor:
        def load(flat: Index) -> Node:
            return self.graph.load(contents, *address(start + flat))

        whole = contents.detail if isinstance(start, int) and start == 0 else None
        return from_flat(shape, contents.dtype, load, settled=settled, buffer=whole)

    def filled(self, shape: Shape, value: Node) -> Tensor:
        cost = 0 if value.op == "constant" else math.inf
        return Tensor(
            shape, value.dtype, lambda _: value, lambda _: value, cost, cost == 0, is_filled=True
        )

    def constant(self, values: np.ndarray) -> Tensor:
        if values.shape:
            return self._constant_array(values)
        node = self.graph.constant(values[()], values.dtype)
        if node not in self._numbers:
            self._numbers[node] = replace(self.filled((), node), values=values, nodes=[node])
        return self._numbers[node]

    def _constant_array(self, values: np.ndarray) -> Tensor:
        entries, dtype = np.ascontiguousarray(values).reshape(-1), values.dtype
        patterns = entries.view(f"u{dtype.itemsize}")
        is_uniform, table = bool((patterns == patterns[:1]).all()), None

        def entry(flat: Index) -> Node:
            if self._knows_zeros and dtype.kind == "f" and entries.size:
                read = entries[:1] if is_uniform else entries.take(reachable(flat), mode="clip")
                if not read.any():
                    return self.graph.structural_zero(dtype)
                if (read == read[0]).all():
                    return self.graph.constant(read[0], dtype)
            if is_uniform or isinstance(flat, int):
                number = entries[flat if isinstance(flat, int) else 0] if entries.size else 0
                return self.graph.constant(number, dtype)
            nonlocal table
            table = table or self._table(entries)
            return self.graph.load(table, *address(flat))

        cost = 0 if is_uniform else 1
        known = {"cost": cost, "settled": True, "values": values, "among": values}
        return from_flat(values.shape, dtype, entry, **known)

    def _table(self, entries: np.ndarray) -> Node:
        key = entries.dtype, entries.tobytes()
        if key not in self._tables:
            self._tables[key] = self.operand(self._operands + len(self.constants), entries.dtype)
            self.constants.append(entries)
        return self._tables[key]

    def entries(self, shape: Shape, dtype: np.dtype, nodes: Nodes) -> Tensor:
        def entry(flat: Index) -> Node:
            if isinstance(flat, int):
                return nodes[flat]
            if all(node is nodes[0] for node in nodes):
                return nodes[0]
            return self.graph.load(self.graph.table(nodes), *address(flat))

        cost = 1 if all(node.op == "constant" for node in nodes) else math.inf
        return Tensor(shape, dtype, lambda p: entry(raveled(p, shape)), entry, cost, nodes=nodes)

    def nodes(self, tensor: Tensor) -> list[Node]:
        return list(tensor.nodes or map(tensor.at, positions_in(tensor.shape)))

    # Loops over positions

    def over(
        self,
        shape: Shape,
        visit: Callable[[list[Position], list[Loop]], T],
        join: bool = True,
        tiled: bool = False,
    ) -> T:
        """Call `visit` with the positions of one trip, inside the loops that cover `shape`."""
        looped = self.unrolling.looped_axes(shape)
        if not looped:
            return visit(positions_in(shape), [])
        tiles = [1] * len(looped)
        if tiled:
            room = _TILE_ENTRIES // self.unrolling.copies(shape)
            for k in reversed(range(len(looped))):
                tiles[k] = max(1, min(_TILE, room, shape[looped[k]]))
                room //= tiles[k]
        trips = tuple(-(-shape[axis] // tile) for axis, tile in zip(looped, tiles, strict=True))
        graph, nests = self.graph, self.graph.block.nests

        def run(loops: list[Loop]) -> T:
            choices: list[Sequence[Index]] = [range(size) for size in shape]
            with ExitStack() as stack:
                for k, (axis, tile) in enumerate(zip(looped, tiles, strict=True)):
                    if k == len(loops):
                        ends = self.integer(0), self.integer(trips[k])
                        loops.append(graph.new_loop(*ends, trips[k] - 1))
                    stack.enter_context(graph.within(loops[k]))
                    first = bounded(loops[k].counter, trips[k] - 1) * tile
                    if shape[axis] % tile:  # The last tile overlaps the one before.
                        last = shape[axis] - tile
                        first = bounded(self.integer(first).min(last), last)
                    choices[axis] = [first + offset for offset in range(tile)]
                return visit(list(itertools.product(*choices)), loops)

        if join and not tiled and trips in nests:
            try:
                return run(nests[trips])
            except TooEarly:
                pass
        nest: list[Loop] = []
        result = run(nest)
        if join and not tiled:
            nests[trips] = nest
        return result

    def build(self, shape: Shape, entry: Callable[[Position], Node]) -> Tensor:
        if self.is_small(shape):
            nodes = list(map(entry, positions_in(shape)))
            return self.entries(shape, nodes[0].dtype, nodes)
        return self.build_many(shape, lambda positions: [[entry(p) for p in positions]])[0]

    def build_many(
        self,
        shape: Shape,
        entries: Callable[[list[Position]], Sequence[Nodes]],
        tiled: bool = False,
    ) -> list[Tensor]:
        """Several tensors, from a function that gives each one's nodes at some positions."""
        home = self.graph.block

        def keep(positions: list[Position], nodes: Nodes, loops: list[Loop]) -> Tensor:
            dtype = nodes[0].dtype
            if not loops:
                return self.entries(shape, dtype, nodes)
            if nodes[0].block.depth <= home.depth and all(node is nodes[0] for node in nodes):
                return self.filled(shape, nodes[0])
            buffer = Buffer(dtype, math.prod(shape), any(node.varying for node in nodes), home)
            fresh = {}
            for position, node in zip(positions, nodes, strict=True):
                flat = raveled(position, shape)
                self.graph.store(buffer, *address(flat), node)
                if not tiled:  # A lone tile's positions are constants, which outlive its loop.
                    fresh[_key(flat)] = node
            after = loops[0].position + 1
            contents = Node("contents", (), dtype, buffer.varying, home, after, buffer)

            def entry(flat: Index) -> Node:
                return fresh.get(_key(flat)) or self.graph.load(contents, *address(flat))

            return from_flat(shape, dtype, entry, settled=True, buffer=buffer)

        def visit(positions: list[Position], loops: list[Loop]) -> list[Tensor]:
            return [keep(positions, nodes, loops) for nodes in entries(positions)]

        return self.over(shape, visit, tiled=tiled)

    def reduce(
        self,
        shape: Shape,
        reduced: Shape,
        firsts: Nodes,
        absorb: Callable[[Nodes, Position, Position], Nodes],
        tiled: bool = False,
    ) -> list[Tensor]:
        """At each position of `shape`, fold `absorb(totals, position, inner)` over `reduced`."""
        count = len(firsts)

        def entries(positions: list[Position]) -> list[Nodes]:
            def visit(inners: list[Position], loops: list[Loop]) -> list[Node]:
                totals, levels = list(firsts) * len(positions), []
                for loop in loops:
                    totals = [self.graph.carry(loop, total) for total in totals]
                    levels.append(totals)
                totals = list(totals)
                for k, position in enumerate(positions):
                    own = slice(k * count, (k + 1) * count)
                    for inner in inners:
                        totals[own] = absorb(totals[own], position, inner)
                return self.graph.pass_on(levels, totals)

            totals = self.over(reduced, visit, join=self.is_small(shape))
            return [totals[k::count] for k in range(count)]

        return self.build_many(shape, entries, tiled and not self.is_small(reduced))

    def write(
        self,
        buffer: Buffer,
        tensor: Tensor,
        place: Callable[[Position], Index],
        mask: Node | None = None,
        join: bool = True,
    ) -> None:
        def visit(positions: list[Position], _: list[Loop]) -> None:
            nodes = [tensor.at(position) for position in positions]
            for position, node in zip(positions, nodes, strict=True):
                self.graph.store(buffer, *address(place(position)), node, mask)

        if tensor.size:
            self.over(tensor.shape, visit, join)

    def copy(self, tensor: Tensor) -> Tensor:
        return self.build(tensor.shape, tensor.at) if tensor.size else tensor

    def counting(self, start: Index | Node, stop: Index | Node, top: int) -> Iterator[Index]:
        """A loop in the kernel, written as a loop in Python that runs once."""
        ends = [end if isinstance(end, Node) else self.integer(end) for end in (start, stop)]
        loop = self.graph.new_loop(ends[0].astype(INDEX), ends[1].astype(INDEX), top)
        with self.graph.within(loop):
            yield Affine(0, {loop.counter: (1, top)})
