"""The pieces of a kernel.

A node is a pure scalar operation. If it is `varying` it has a value in each SIMD lane, and
otherwise one that all lanes share. Nodes have no order: each is computed just before the first
statement that needs it. Statements store, loop and branch, in the order of their block.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)


class Maker(Protocol):
    """What a node asks of the graph that it belongs to."""

    has_library: bool

    @property
    def serials(self) -> Iterator[int]: ...

    def constant(self, value: Any, dtype: np.dtype) -> "Node": ...

    def structural_zero(self, dtype: np.dtype) -> "Node": ...

    def node(self, op: str, args: tuple["Node", ...], dtype: np.dtype, data: Any, /) -> "Node": ...

    def apply(self, op: str, *args: "Node") -> "Node": ...

    def any(self, flag: "Node") -> "Node": ...

    def select(self, flag: "Node", chosen: "Node", otherwise: "Node") -> "Node": ...

    def convert(self, op: str, value: "Node", dtype: np.dtype) -> "Node": ...


def _operator(name: str, reflected: bool = False) -> Any:
    def method(self: "Node", other: Any) -> "Node":
        graph = self.block.graph
        other = other if isinstance(other, Node) else graph.constant(other, self.dtype)
        return graph.apply(name, other, self) if reflected else graph.apply(name, self, other)

    return method


class Node:
    """It can be computed once `after` statements of its `block` have run."""

    __slots__ = ("after", "args", "block", "detail", "dtype", "op", "serial", "varying")

    def __init__(
        self,
        op: str,
        args: tuple["Node", ...],
        dtype: np.dtype,
        varying: bool,
        block: "Block",
        after: int,
        detail: Any,
    ) -> None:
        self.op, self.args, self.dtype, self.varying = op, args, dtype, varying
        self.block, self.after, self.detail = block, after, detail
        self.serial = next(block.graph.serials)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __mod__ = _operator("rem")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __le__ = _operator("lt"), _operator("le")
    __gt__, __ge__ = _operator("lt", True), _operator("le", True)
    eq, ne, min, max = _operator("eq"), _operator("ne"), _operator("min"), _operator("max")

    def apply(self, op: str, *others: "Node") -> "Node":
        return self.block.graph.apply(op, self, *others)

    def __neg__(self) -> "Node":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def __abs__(self) -> "Node":
        return self.apply("abs") if self.dtype.kind == "f" else self.max(-self)

    def like(self, value: Any) -> "Node":
        return value if isinstance(value, Node) else self.block.graph.constant(value, self.dtype)

    def where(self, chosen: Any, otherwise: Any) -> "Node":
        """`chosen` where this flag is set. One of the two may be a number."""
        model = chosen if isinstance(chosen, Node) else otherwise
        return self.block.graph.select(self, model.like(chosen), model.like(otherwise))

    def astype(self, dtype: Any) -> "Node":
        return self.block.graph.convert("cast", self, np.dtype(dtype))

    def view(self, dtype: Any) -> "Node":
        return self.block.graph.convert("bitcast", self, np.dtype(dtype))


class Block:
    """Statements that run in order. `floor` is the innermost branch, out of which nothing moves."""

    def __init__(self, graph: Maker, parent: "Block | None", is_branch: bool = False) -> None:
        self.graph, self.parent = graph, parent
        self.depth: int = parent.depth + 1 if parent else 0
        self.floor: Block = parent.floor if parent and not is_branch else self
        self.owner: Any = None
        self.statements: list[Any] = []
        self.known: dict[Any, Node] = {}
        self.nests: dict[tuple[int, ...], list[Loop]] = {}
        self.limit: float = math.inf  # while an earlier loop is reopened, its position


@dataclass(eq=False)
class Buffer:
    """Memory. A varying buffer holds a vector of lanes for each entry."""

    dtype: np.dtype
    size: int
    varying: bool
    home: Block  # it keeps its contents for one run of this block
    outside: tuple[str, int] | None = None  # an operand or a result of the kernel, by number
    stores: list["Store"] = field(default_factory=list)
    is_state: bool = False  # it outlasts a device's launch, with a place for each problem


@dataclass(eq=False)
class Store:
    block: Block
    buffer: Buffer
    index: Node | None
    offset: int
    value: Node
    mask: Node | None


@dataclass(eq=False)
class Pin:
    """These nodes are computed here at the latest, because what they read is about to change."""

    nodes: tuple[Node, ...]


@dataclass(eq=False)
class Loop:
    """Runs for `counter` from `start` up to `stop`."""

    body: Block
    position: int
    start: Node
    stop: Node
    counter: Node
    carried: list[Node] = field(default_factory=list)  # each one's detail is [first, next]


@dataclass(eq=False)
class Repeat:
    """Runs until one of its `Leave`s is taken."""

    body: Block


@dataclass(eq=False)
class Leave:
    condition: Node


@dataclass(eq=False)
class Branch:
    body: Block
    condition: Node
