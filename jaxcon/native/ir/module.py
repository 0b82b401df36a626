"""A graph as the text of an LLVM module with one function, `kernel`."""

from typing import Any, NamedTuple

import numpy as np

from jaxcon.native.ir.graph import Graph
from jaxcon.native.ir.instructions import Instructions
from jaxcon.native.ir.nodes import BOOL, INDEX, Branch, Buffer, Leave, Loop, Node, Repeat, Store
from jaxcon.native.ir.schedule import End, most_live_bytes, schedule
from jaxcon.native.ir.targets import Target

_BYTE = np.dtype(np.uint8)


class Module(NamedTuple):
    text: str
    scratch_bytes: int
    state_bytes: int
    live_bytes: int  # the most that its values need at once, in one lane


def write_module(graph: Graph, target: Target) -> Module:
    writer = _Writer(graph, target)
    for step in writer.plan.steps:
        writer.write(step)
    live_bytes = 0 if target.has_library else most_live_bytes(writer.plan.steps)
    head = target.head(graph.width, list(writer.outside))
    declarations = writer.declarations.values()
    text = "\n".join([*head, *writer.lines, "ret void\n}", *declarations, *target.tail(live_bytes)])
    return Module(text, writer.plan.scratch_bytes, writer.plan.state_bytes, live_bytes)


class _Open(NamedTuple):
    """A loop or branch that has been begun."""

    head: str
    end: str
    entered_from: str
    firsts: list[str]
    phi_line: int


class _Writer(Instructions):
    def __init__(self, graph: Graph, target: Target) -> None:
        super().__init__(graph.width)
        self.target, self.plan = target, schedule(graph, target.register_bytes)
        self.outside: dict[tuple[str, int], None] = {}
        self._open: list[_Open] = []
        self._scratch, self._states = target.own_memory(self, self.plan.scratch_bytes)
        self._registers = {buffer: self.emit("alloca i64") for buffer in self.plan.in_registers}

    def write(self, step: Any) -> None:
        if isinstance(step, Node):
            if step.op == "table":
                for offset, entry in enumerate(step.args):
                    self._store(Store(step.block, step.detail, None, offset, entry, None))
            elif step.op == "field":
                self.names[step] = self.target.field(self, step)
            elif step.op == "state_start":
                entries = self.plan.state_bytes // step.detail
                self.names[step] = self.emit(
                    f"mul i64 {self.value(step.args[0], False)}, {entries}"
                )
            elif step.op == "interrupted":
                self.names[step] = self.target.interrupted(self)
            else:
                self.names[step] = self._load(step) if step.op == "load" else self.compute(step)
        elif isinstance(step, Store):
            self._store(step)
        elif isinstance(step, Leave):
            self._continue_unless(self.value(step.condition, False), self._open[-1].end)
        elif isinstance(step, End):
            self._close(step.statement)
        else:
            self._begin_statement(step)

    # Memory. A flag takes a byte.

    def _base(self, buffer: Buffer, itemsize: int) -> tuple[str, int, int]:
        """A pointer, the bytes from there, and how many entries lie between two of this one's."""
        if buffer.outside is not None:
            self.outside[buffer.outside] = None
            return "%{}{}".format(*buffer.outside), 0, 1
        if buffer in self._registers:
            return self._registers[buffer], 0, 1
        threads, lanes = self.target.interleaving, self.width if buffer.varying else 1
        first = (self._states if buffer.is_state else self._scratch)[itemsize]
        return first, threads * self.plan.offsets[buffer], threads * lanes

    def _address(self, buffer: Buffer, index: Node | None, offset: int) -> str:
        """A pointer, or for a varying index one for each lane."""
        stored = _BYTE if buffer.dtype == BOOL else buffer.dtype
        address, start, lanes = self._base(buffer, stored.itemsize)
        if buffer in self._registers:
            return address
        start += offset * lanes * stored.itemsize
        if index is not None and not index.varying:
            step = f"[{lanes * stored.itemsize} x i8]"
            address = self.emit(
                f"getelementptr {step}, ptr {address}, i64 {self.value(index, False)}"
            )
        if start:
            address = self.emit(f"getelementptr i8, ptr {address}, i64 {start}")
        if index is None or not index.varying:
            return address
        kind, entries = self.type(INDEX, True), self.value(index, True)
        if buffer.varying:
            entries = self.emit(f"mul {kind} {entries}, {self.vector(INDEX, [lanes] * lanes)}")
            entries = self.emit(f"add {kind} {entries}, {self.vector(INDEX, range(lanes))}")
        return self.emit(
            f"getelementptr {self.type(stored, False)}, ptr {address}, {kind} {entries}"
        )

    def _flags(self, mask: Node | None) -> tuple[str, str]:
        everywhere = self.vector(BOOL, [1] * self.width)
        return self.type(BOOL, True), everywhere if mask is None else self.value(mask, True)

    def _load(self, node: Node) -> str:
        buffer, index = node.args[0].detail, node.args[1] if len(node.args) > 1 else None
        stored = _BYTE if buffer.dtype == BOOL else buffer.dtype
        kind, address = self.type(stored, node.varying), self._address(buffer, index, node.detail)
        if index is not None and index.varying:
            value = self.call(
                kind,
                f"llvm.masked.gather.{self.suffix(stored, True)}.v{self.width}p0",
                (f"<{self.width} x ptr>", address),
                ("i32", str(stored.itemsize)),
                self._flags(None),
                (kind, "zeroinitializer"),
            )
        else:
            value = self.emit(f"load {kind}, ptr {address}, align {stored.itemsize}")
        return (
            value if stored == node.dtype else self.emit(f"icmp ne {kind} {value}, zeroinitializer")
        )

    def _store(self, store: Store) -> None:
        buffer, index, mask = store.buffer, store.index, store.mask
        scatters = index is not None and index.varying
        varying = buffer.varying or scatters
        stored = _BYTE if buffer.dtype == BOOL else buffer.dtype
        kind, value = self.type(stored, varying), self.value(store.value, varying)
        if stored != buffer.dtype:
            value = self.emit(f"zext {self.type(BOOL, varying)} {value} to {kind}")
        address = self._address(buffer, index, store.offset)
        if scatters:
            self.call(
                "void",
                f"llvm.masked.scatter.{self.suffix(stored, True)}.v{self.width}p0",
                (kind, value),
                (f"<{self.width} x ptr>", address),
                ("i32", str(stored.itemsize)),
                self._flags(mask),
            )
            return
        if mask is not None:
            load = "load volatile" if varying and self.target.blends_stores else "load"
            old = self.emit(f"{load} {kind}, ptr {address}, align {stored.itemsize}")
            value = self.choose(self.value(mask, varying), kind, value, old, varying)
        self.lines.append(f"store {kind} {value}, ptr {address}, align {stored.itemsize}")

    # Control

    def _continue_unless(self, condition: str, target: str) -> None:
        following = self.fresh("next")
        branch = f"br i1 {condition}, label %{target}, label %{following}"
        self.lines.append(f"br label %{target}" if condition == "1" else branch)
        self.begin(following)

    def _passed_on(self, loop: Loop) -> list[Node]:
        return [loop.counter, *(node for node in loop.carried if node in self.plan.live)]

    def _begin_statement(self, statement: Loop | Repeat | Branch) -> None:
        head, end, firsts = self.fresh("head"), self.fresh("end"), []
        if isinstance(statement, Loop):
            carried = self._passed_on(statement)[1:]
            firsts = [self.value(statement.start, False)]
            firsts += [self.value(node.detail[0], node.varying) for node in carried]
            self.names.update({node: self.fresh("%v") for node in self._passed_on(statement)})
            if not _surely_runs(statement):
                stop = self.value(statement.stop, False)
                empty = self.emit(f"icmp sge i64 {firsts[0]}, {stop}")
                self.lines.append(f"br i1 {empty}, label %{end}, label %{head}")
        if isinstance(statement, Branch):
            condition = self.value(statement.condition, False)
            self.lines.append(f"br i1 {condition}, label %{head}, label %{end}")
        elif isinstance(statement, Repeat) or _surely_runs(statement):
            self.lines.append(f"br label %{head}")
        self._open.append(_Open(head, end, self.label, firsts, len(self.lines)))
        self.begin(head)

    def _close(self, statement: Loop | Repeat | Branch) -> None:
        head, end, entry, firsts, phi_line = self._open.pop()
        if not isinstance(statement, Loop):
            self.lines.append(f"br label %{head if isinstance(statement, Repeat) else end}")
            self.begin(end)
            return
        nodes = self._passed_on(statement)
        nexts = [self.emit(f"add nsw i64 {self.names[statement.counter]}, 1")]
        nexts += [self.value(node.detail[1], node.varying) for node in nodes[1:]]
        more = self.emit(f"icmp slt i64 {nexts[0]}, {self.value(statement.stop, False)}")
        self.lines.append(f"br i1 {more}, label %{head}, label %{end}")
        latch = self.label
        self.begin(end)
        for node, first, following in zip(nodes, firsts, nexts, strict=True):
            kind = self.type(node.dtype, node.varying)
            sources = f"[{first}, %{entry}], [{following}, %{latch}]"
            self.lines[phi_line] += f"\n{self.names[node]} = phi {kind} {sources}"
            # From here on the name stands for the value after the last trip.
            skippable = not _surely_runs(statement) and node.op == "carried"
            self.names[node] = self.emit(f"phi {kind} {sources}") if skippable else following


def _surely_runs(loop: Loop) -> bool:
    start, stop = loop.start, loop.stop
    return start.op == stop.op == "constant" and start.detail < stop.detail
