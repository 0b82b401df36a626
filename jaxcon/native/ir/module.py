"""A graph as the text of an LLVM module with one function, `kernel`."""

from typing import Any, NamedTuple

import numpy as np

from jaxcon.native.ir.graph import Graph
from jaxcon.native.ir.instructions import Instructions
from jaxcon.native.ir.nodes import BOOL, INDEX, Branch, Buffer, Leave, Loop, Node, Repeat, Store
from jaxcon.native.ir.schedule import End, schedule

_BYTE = np.dtype(np.uint8)
_DATA_IN_XLA_BUFFER = 24  # the offset of `data` in XLA_FFI_Buffer


class Module(NamedTuple):
    text: str
    scratch_bytes: int


def write_module(graph: Graph) -> Module:
    writer = _Writer(graph)
    for step in writer.plan.steps:
        writer.write(step)
    bits = 8 * 8 * graph.width
    text = "\n".join(
        [
            "define void @kernel(ptr %operands, ptr %results, ptr noalias %scratch, ptr %job,",
            "                    ptr %interrupts, i64 %earlier.interrupts) nounwind #0 {\nentry:",
            *writer.preamble,
            *writer.lines,
            "ret void\n}",
            *writer.declarations.values(),
            f'attributes #0 = {{ "min-legal-vector-width"="{bits}" "prefer-vector-width"="512" }}',
        ]
    )
    return Module(text, writer.plan.scratch_bytes)


class _Open(NamedTuple):
    """A loop or branch that has been begun."""

    head: str
    end: str
    entered_from: str
    firsts: list[str]
    phi_line: int


class _Writer(Instructions):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph.width)
        self.plan = schedule(graph)
        self.preamble: list[str] = []
        self._bases: dict[tuple[str, int], str] = {}
        self._open: list[_Open] = []

    def write(self, step: Any) -> None:
        if isinstance(step, Node):
            if step.op == "table":
                for offset, entry in enumerate(step.args):
                    self._store(Store(step.block, step.detail, None, offset, entry, None))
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

    def _base(self, buffer: Buffer) -> tuple[str, int]:
        if buffer.outside is None:
            return "%scratch", self.plan.offsets[buffer]
        if buffer.outside not in self._bases:
            side, number = buffer.outside
            name = self._bases[buffer.outside] = f"%{side}{number}"
            self.preamble += [
                f"{name}.a = getelementptr ptr, ptr %{side}, i64 {number}",
                f"{name}.b = load ptr, ptr {name}.a",
                f"{name}.c = getelementptr i8, ptr {name}.b, i64 {_DATA_IN_XLA_BUFFER}",
                f"{name} = load ptr, ptr {name}.c",
            ]
        return self._bases[buffer.outside], 0

    def _address(self, buffer: Buffer, index: Node | None, offset: int) -> str:
        """A pointer, or for a varying index one for each lane."""
        stored = _BYTE if buffer.dtype == BOOL else buffer.dtype
        lanes = self.width if buffer.varying else 1
        address, start = self._base(buffer)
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
            old = self.emit(f"load {kind}, ptr {address}, align {stored.itemsize}")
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
