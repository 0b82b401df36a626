"""Drops what no result needs, puts the rest in order, and lays out the scratch memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any, NamedTuple

from jaxcon.native.ir.graph import Graph
from jaxcon.native.ir.nodes import Block, Branch, Buffer, Leave, Loop, Node, Pin, Repeat, Store

ALIGNMENT = 64
# Buffers beyond a page are rounded up to share places, and staggered over the cache's sets.
_PAGE, _STAGGER = 4096, 5 * ALIGNMENT
# These need no instruction where they are used.
_GIVEN = frozenset(("constant", "contents", "counter", "carried", "final", "now"))


class End(NamedTuple):
    """Closes a loop or a branch."""

    statement: Loop | Repeat | Branch


class Schedule(NamedTuple):
    steps: list[Any]  # nodes, statements and ends
    live: set[Any]
    offsets: dict[Buffer, int]
    scratch_bytes: int
    state_bytes: int
    in_registers: list[Buffer]


def schedule(graph: Graph, register_bytes: int) -> Schedule:
    live = _live_parts(graph)
    ordered: dict[Block, list[Any]] = defaultdict(list)
    _order(graph.root, live, ordered, set())
    steps = ordered[graph.root]
    spans = _lifetimes(steps)
    states, state_bytes = _allocate({b: (0, 0) for b in spans if b.is_state}, graph.width)
    spans = {buffer: span for buffer, span in spans.items() if not buffer.is_state}
    uses = Counter(buffer for *_, buffer in _uses(steps) if buffer in spans and buffer.size == 1)
    in_registers = [buffer for buffer, _ in uses.most_common(register_bytes // 8)]
    spans = {buffer: span for buffer, span in spans.items() if buffer not in in_registers}
    offsets, scratch_bytes = _allocate(spans, graph.width)
    return Schedule(steps, live, offsets | states, scratch_bytes, state_bytes, in_registers)


def most_live_bytes(steps: list[Any]) -> int:
    """The most that computed values take at once, if each is kept until its last use."""
    made = {step: at for at, step in enumerate(steps) if isinstance(step, Node)}
    ends = {s.statement.body: at for at, s in enumerate(steps) if isinstance(s, End)}
    last: dict[Node, int] = {}
    for position, step in enumerate(steps):
        for node in _needs(step) if isinstance(step, Node | Store) else ():
            if node in made:
                until, block = position, step.block
                while block.depth > node.block.depth:
                    until, block = (
                        until if isinstance(block.owner, Branch) else ends[block],
                        block.parent,
                    )
                last[node] = max(until, last.get(node, 0))
    changes = [0] * (len(steps) + 1)
    for node, until in last.items():
        changes[made[node]] += node.dtype.itemsize
        changes[until] -= node.dtype.itemsize
    return max(accumulate(changes))


def _needs(part: Any) -> Iterable[Any]:
    if isinstance(part, Node):
        if part.op == "carried":
            return (*part.detail, part.block.owner)
        return (part.detail,) if part.op == "contents" else part.args
    if isinstance(part, Buffer):
        return part.stores
    if isinstance(part, Store):
        return part.index, part.value, part.mask, part.block.owner
    outer = part.body.parent.owner
    if isinstance(part, Loop):
        return part.start, part.stop, outer
    if isinstance(part, Branch):
        return part.condition, outer
    return (*(s.condition for s in part.body.statements if isinstance(s, Leave)), outer)


def _live_parts(graph: Graph) -> set[Any]:
    live: set[Any] = {None, *graph.results}
    pending: list[Any] = list(graph.results)
    while pending:
        for part in _needs(pending.pop()):
            if part not in live:
                live.add(part)
                pending.append(part)
    return live


def _order(block: Block, live: set[Any], ordered: dict[Block, list[Any]], done: set[Node]) -> None:
    def compute(*nodes: Node | None) -> None:
        pending = [(node, False) for node in reversed(nodes) if node is not None]
        while pending:
            node, ready = pending.pop()
            if ready:
                ordered[node.block].append(node)
            elif node not in done and node.op not in _GIVEN:
                done.add(node)
                pending.append((node, True))
                pending.extend((arg, False) for arg in reversed(node.args))

    for statement in block.statements:
        if isinstance(statement, Pin):
            compute(*(node for node in statement.nodes if node in live))
        elif isinstance(statement, Leave):
            compute(statement.condition)
            ordered[block].append(statement)
        elif statement not in live:
            continue
        elif isinstance(statement, Store):
            compute(statement.index, statement.value, statement.mask)
            ordered[block].append(statement)
        else:
            carried = [node for node in getattr(statement, "carried", ()) if node in live]
            if isinstance(statement, Loop):
                compute(statement.start, statement.stop, *(node.detail[0] for node in carried))
            elif isinstance(statement, Branch):
                compute(statement.condition)
            _order(statement.body, live, ordered, done)
            compute(*(node.detail[1] for node in carried))
            ordered[block] += [statement, *ordered.pop(statement.body, ()), End(statement)]


def _uses(steps: list[Any]) -> Iterator[tuple[int, Block, Buffer]]:
    for position, step in enumerate(steps):
        if isinstance(step, Store):
            yield position, step.block, step.buffer
        elif isinstance(step, Node) and step.op in ("load", "table"):
            yield position, step.block, (step.args[0] if step.op == "load" else step).detail


def _lifetimes(steps: list[Any]) -> dict[Buffer, tuple[int, int]]:
    """A buffer used in a loop inside its home is needed for the whole of that loop."""
    opens = {s.body: at for at, s in enumerate(steps) if isinstance(s, Loop | Repeat | Branch)}
    ends = {s.statement.body: at for at, s in enumerate(steps) if isinstance(s, End)}
    spans: dict[Buffer, tuple[int, int]] = {}
    for position, block, buffer in _uses(steps):
        if buffer.outside is None:
            first, last = position, position
            while block.depth > buffer.home.depth and block.parent is not None:
                first, last, block = opens[block], ends[block], block.parent
            known = spans.get(buffer, (first, last))
            spans[buffer] = min(first, known[0]), max(last, known[1])
    return spans


def _allocate(spans: dict[Buffer, tuple[int, int]], width: int) -> tuple[dict[Buffer, int], int]:
    """Each buffer takes the place of the last finished one of its size, which is still in cache.

    Their entries must be of one size too, or interleaved threads would write over each other.
    """
    events = [(last, True, buffer) for buffer, (_, last) in spans.items()]
    events += [(first, False, buffer) for buffer, (first, _) in spans.items()]
    free: dict[tuple[int, int], list[int]] = defaultdict(list)
    offsets: dict[Buffer, int] = {}
    top = 0
    for _, ends, buffer in sorted(events, key=lambda event: event[:2]):
        entry = buffer.dtype.itemsize * (width if buffer.varying else 1)
        size = -(-max(buffer.size, 1) * entry // 8) * 8
        if size > _PAGE and width > 1:
            size = 2 ** (size - 1).bit_length() + _STAGGER
        if ends:
            free[size, entry].append(offsets[buffer])
        elif free[size, entry]:
            offsets[buffer] = free[size, entry].pop()
        else:
            top += -top % (ALIGNMENT if size >= ALIGNMENT else 8)
            offsets[buffer], top = top, top + size
    return offsets, top + -top % ALIGNMENT
