"""Builds a kernel, sharing equal operations and moving each out of the loops it does not need."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxcon.native.ir.folding import ON_CONSTANTS, is_magnitude, is_zero, keeps_zero, simplified
from jaxcon.native.ir.nodes import (
    BOOL,
    INDEX,
    Block,
    Branch,
    Buffer,
    Leave,
    Loop,
    Node,
    Pin,
    Repeat,
    Store,
)

_COMMUTATIVE = frozenset(("add", "mul", "and", "or", "xor", "eq", "ne", "min", "max"))
_COMPARISONS = frozenset(("lt", "le", "eq", "ne"))
_ON_FLAGS = {"add": "or", "max": "or", "mul": "and", "min": "and"}


class TooEarly(Exception):
    """A reopened loop asked for a value that exists only after it."""


class Graph:
    def __init__(self, width: int, has_library: bool = True) -> None:
        self.width, self.has_library, self.serials = width, has_library, itertools.count()
        self.root = self.block = Block(self, None)
        self.results: list[Buffer] = []
        self._zeros: dict[np.dtype, Node] = {}

    # Nodes

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        number = value if type(value) is dtype.type else np.asarray(value).astype(dtype)[()]
        key = dtype.char, number.tobytes()
        if key not in self.root.known:
            self.root.known[key] = Node("constant", (), dtype, False, self.root, 0, number)
        return self.root.known[key]

    def structural_zero(self, dtype: np.dtype) -> Node:
        """A zero that stays one whatever it is multiplied by."""
        if dtype not in self._zeros:
            self._zeros[dtype] = Node("constant", (), dtype, False, self.root, 0, dtype.type(0))
        return self._zeros[dtype]

    def node(
        self,
        op: str,
        args: tuple[Node, ...],
        dtype: np.dtype,
        detail: Any = None,
        varying: bool | None = None,
    ) -> Node:
        """It lives in the innermost block of its operands, unless that is outside a branch."""
        block, after, varies = self.root, 0, False
        for arg in args:
            if arg.after > arg.block.limit:
                raise TooEarly
            if arg.block is block:
                after = max(after, arg.after)
            elif arg.block.depth > block.depth:
                block, after = arg.block, arg.after
            varies |= arg.varying
        key = op, args, dtype, detail
        found = block.known.get(key)
        if found is None and self.block.floor.depth > block.depth:
            block, after = self.block.floor, 0
            found = block.known.get(key)
        if found is None:
            varies = varies if varying is None else varying
            found = block.known[key] = Node(op, args, dtype, varies, block, after, detail)
        return found

    def apply(self, op: str, *args: Node) -> Node:
        first = args[0]
        dtype = BOOL if op in _COMPARISONS else first.dtype
        if first.dtype.kind == "b":
            op = _ON_FLAGS.get(op, op)
        if (zero := self._zeros.get(dtype)) in args and keeps_zero(op, args, zero):
            return zero
        if first.op == "constant" and args[-1].op == "constant" and op in ON_CONSTANTS:
            return self.constant(ON_CONSTANTS[op](*(arg.detail for arg in args)), dtype)
        if len(args) == 2:
            a, b = args
            swap = a.op == "constant" or (b.op != "constant" and a.serial > b.serial)
            if swap and op in _COMMUTATIVE:
                a, b = args = b, a
            if (simpler := simplified(op, a, b)) is not None:
                return simpler
            if op == "max" and dtype.kind == "f" and is_magnitude(a) and is_magnitude(b):
                op = "max_magnitude"
        elif op == "abs" and is_magnitude(first):
            return first
        elif first.op == "neg" and op in ("neg", "abs"):
            return first.args[0] if op == "neg" else abs(first.args[0])
        return self.node(op, args, dtype)

    def select(self, flag: Node, chosen: Node, otherwise: Node) -> Node:
        if flag.op == "constant":
            return chosen if flag.detail else otherwise
        if flag.op == "xor" and flag.args[1].op == "constant":
            flag, chosen, otherwise = flag.args[0], otherwise, chosen
        if chosen.op == "select" and chosen.args[0] is flag:
            chosen = chosen.args[1]
        if otherwise.op == "select" and otherwise.args[0] is flag:
            otherwise = otherwise.args[2]
        if chosen is otherwise or (is_zero(chosen) and is_zero(otherwise)):
            return otherwise if otherwise is self._zeros.get(chosen.dtype) else chosen
        if chosen.dtype == BOOL:
            return (flag & chosen) | (~flag & otherwise)
        return self.node("select", (flag, chosen, otherwise), chosen.dtype)

    def convert(self, op: str, value: Node, dtype: np.dtype) -> Node:
        if value.dtype == dtype:
            return value
        if dtype == BOOL:
            return value.ne(0)
        if value.op == "constant" and op == "bitcast":
            return self.constant(value.detail.view(dtype), dtype)
        if value.op == "constant" and (value.dtype.kind != "f" or dtype.kind == "f"):
            return self.constant(value.detail, dtype)
        return self.node(op, (value,), dtype)

    def lane(self) -> Node:
        """Each lane's number."""
        if self.width == 1:
            return self.constant(0, INDEX)
        return self.node("lane", (), INDEX, varying=True)

    def bits(self, flag: Node) -> Node:
        """An integer with a bit for each lane."""
        if self.width == 1:
            return flag.astype(INDEX)
        return self.node("bits", (flag,), INDEX, varying=False)

    def any(self, flag: Node) -> Node:
        return self.bits(flag).ne(0) if flag.varying else flag

    def here(self, op: str, dtype: np.dtype, detail: Any = None, varying: bool = False) -> Node:
        """A node with no operands that exists from this point of the current block on."""
        return Node(op, (), dtype, varying, self.block, len(self.block.statements), detail)

    def pinned(self, node: Node) -> Node:
        self.pin([node])
        return node

    def pin(self, nodes: Sequence[Node]) -> None:
        self.block.statements.append(Pin(tuple(map(self._available, nodes))))

    def _available(self, node: Node) -> Node:
        if node.after > node.block.limit:
            raise TooEarly
        return node

    # Memory

    def buffer(self, dtype: np.dtype, size: int, varying: bool = True) -> Buffer:
        return Buffer(dtype, size, varying and self.width > 1, self.block)

    def contents(self, buffer: Buffer) -> Node:
        """What the buffer holds now. Loads from it must be pinned before it is written again."""
        return self.here("contents", buffer.dtype, buffer, buffer.varying)

    def table(self, entries: Sequence[Node]) -> Node:
        """Contents made of these nodes, for when they are looked up by a computed index."""
        table = self.node("table", tuple(entries), entries[0].dtype)
        if table.detail is None:
            table.detail = Buffer(table.dtype, len(entries), table.varying, table.block)
        return table

    def load(self, contents: Node, index: Node | None, offset: int) -> Node:
        args = (contents,) if index is None else (contents, index)
        return self.node("load", args, contents.dtype, offset)

    def store(
        self, buffer: Buffer, index: Node | None, offset: int, value: Node, mask: Node | None = None
    ) -> None:
        for node in (index, value, mask):
            if node is not None:
                self._available(node)
        if mask is not None and mask.op == "constant" and mask.detail:
            mask = None
        store = Store(self.block, buffer, index, offset, value, mask)
        self.block.statements.append(store)
        buffer.stores.append(store)

    # Control

    @contextmanager
    def _inside(self, statement: Any) -> Iterator[None]:
        outer = self.block
        statement.body.owner, self.block = statement, statement.body
        try:
            yield
        finally:
            self.block = outer

    def new_loop(self, start: Node, stop: Node, top: int) -> Loop:
        """Its counter never exceeds `top`."""
        body = Block(self, self.block)
        counter = Node("counter", (), INDEX, False, body, 0, top)
        position = len(self.block.statements)
        loop = Loop(body, position, self._available(start), self._available(stop), counter)
        self.block.statements.append(loop)
        return loop

    @contextmanager
    def within(self, loop: Loop) -> Iterator[None]:
        """Add to a loop of the current block, which need not be its last statement."""
        outer = self.block
        outer.limit = loop.position
        try:
            with self._inside(loop):
                yield
        finally:
            outer.limit = math.inf

    def carry(self, loop: Loop, first: Node) -> Node:
        """A value that passes from each trip to the next."""
        detail = [self._available(first), None]
        carried = Node("carried", (), first.dtype, self.width > 1, loop.body, 0, detail)
        loop.carried.append(carried)
        return carried

    def pass_on(self, levels: Sequence[Sequence[Node]], values: Sequence[Node]) -> list[Node]:
        """Hand `values` to the next trip of nested loops, and return them as after the last."""
        finals = [self._available(value) for value in values]
        for level in reversed(levels):
            for k, carried in enumerate(level):
                carried.detail[1] = finals[k]
                outer, after = carried.block.parent, carried.block.owner.position + 1
                assert outer is not None
                finals[k] = Node(
                    "final", (carried,), carried.dtype, carried.varying, outer, after, None
                )
        return finals

    @contextmanager
    def repeat(self) -> Iterator[None]:
        statement = Repeat(Block(self, self.block))
        self.block.statements.append(statement)
        with self._inside(statement):
            yield

    def leave_if(self, condition: Node) -> None:
        self.block.statements.append(Leave(condition))

    @contextmanager
    def only_if(self, condition: Node) -> Iterator[None]:
        statement = Branch(Block(self, self.block, is_branch=True), self._available(condition))
        self.block.statements.append(statement)
        with self._inside(statement):
            yield
