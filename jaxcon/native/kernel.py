"""A task as one kernel. Each lane takes a problem, and another when that one is finished."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcon.arrays import library_settings
from jaxcon.native.ir.graph import Graph
from jaxcon.native.ir.index import Affine, Index, address, raveled
from jaxcon.native.ir.module import Module, write_module
from jaxcon.native.ir.nodes import BOOL, INDEX, Buffer, Node
from jaxcon.native.ir.targets import NEXT_PROBLEM, PROBLEMS, PROBLEMS_AT_A_TIME, Device, Host
from jaxcon.native.mutable import Variable, update
from jaxcon.native.planning import Plan
from jaxcon.native.rules.control import interrupted, masked
from jaxcon.native.rules.table import run
from jaxcon.native.tensors import Builder, Tensor, from_flat, stored_type
from jaxcon.staging.code import Traced
from jaxcon.staging.links import Link
from jaxcon.staging.repeats import Batched, Repeated
from jaxcon.staging.stages import Stages
from jaxcon.staging.task import Task

_MOST_PROBLEMS = 2**40


class Kernel(NamedTuple):
    module: Module
    reads: list[int]  # the link's holes that are its first operands
    constants: list[np.ndarray]  # operands to pass after those


class Operands(NamedTuple):
    """What a kernel depends on, besides its link and its plan."""

    batched: tuple[Batched, ...]  # of each hole
    status_leaf: int | None  # among the last link's results, or None for the first link

    @staticmethod
    def of(task: Task, link: int, batched: Sequence[Batched]) -> "Operands":
        return Operands(tuple(task.own(link, batched)), task.status_leaf if link else None)


def build_kernel(link: Link, given: Operands, plan: Plan, on_device: int | None = None) -> Kernel:
    """For the host, or for so many problems on a device.

    A link after the first passes over the problems whose results say that they are settled, and
    takes those results as its last operands.
    """
    on_host, reads = on_device is None, link.reads
    builder = Builder(Graph(plan.width, on_host), plan.unrolling, len(reads), on_host)
    with np.errstate(all="ignore"), link.context.entered(), library_settings():
        _Pool(builder, link, given, plan).write()
    results = len(link.outline.last.outputs)
    operands = len(reads) + len(builder.constants) + (0 if given.status_leaf is None else results)
    target = Host() if on_device is None else Device(on_device, operands, results)
    return Kernel(write_module(builder.graph, target), reads, builder.constants)


class _Cell:
    """One number that the pool keeps from round to round."""

    def __init__(self, graph: Graph, first: Node, varying: bool) -> None:
        self.graph, self.buffer = graph, graph.buffer(first.dtype, 1, varying)
        self.set(first)

    def get(self) -> Node:
        return self.graph.pinned(self.graph.load(self.graph.contents(self.buffer), None, 0))

    def set(self, value: Node) -> None:
        self.graph.store(self.buffer, None, 0, value)


class _Pool:
    def __init__(self, builder: Builder, link: Link, given: Operands, plan: Plan) -> None:
        self.builder, self.graph, self.plan = builder, builder.graph, plan
        self.link, self.given = link, given
        graph, zero = self.graph, builder.integer(0)
        self.size = self._job(PROBLEMS)
        self.next, self.end = _Cell(graph, zero, False), _Cell(graph, zero, False)
        self.owner = _Cell(graph, zero, True)
        self.busy = _Cell(graph, graph.constant(False, BOOL), True)

    def _job(self, field: int, *added: Node) -> Node:
        now = self.graph.here("now", INDEX)
        return self.graph.pinned(self.graph.node("field", (now, *added), INDEX, field))

    def _count(self, flags: Node) -> Node:
        return self.graph.bits(flags).apply("ctpop")

    def write(self) -> None:
        graph, outline = self.graph, self.link.outline
        state = [Variable(self.builder, kind) for kind in outline.begin.outputs]
        with graph.repeat():
            idle = ~self.busy.get()
            entering = self._admit(idle)
            busy, owner = ~idle | entering, self.owner.get()
            graph.leave_if(~graph.any(busy) | interrupted(self.builder))
            stages = self.link.stages(self._inputs(owner))
            if stages.advance is None:
                self._deliver(self._call(stages.begin, [], entering), owner, entering)
                return
            with graph.only_if(graph.any(entering)):
                for variable, value in zip(
                    state, self._call(stages.begin, [], entering), strict=True
                ):
                    variable.write(value, idle if idle.varying else None)
            self._advance(stages, state, busy, queue_is_empty=graph.any(~busy))
            now = [variable.read(final=True) for variable in state]
            live = busy & self._call(stages.running, now, busy)[0].at(())
            self._deliver(self._call(stages.finish, now, busy & ~live), owner, busy & ~live)
            self.busy.set(live)

    def _admit(self, idle: Node) -> Node:
        """Give problems to idle lanes, and return which got one."""
        graph = self.graph
        if self.given.status_leaf is None:
            tickets = self._take_tickets(idle)
            entering = graph.pinned(idle & (tickets < self.size))
            self.owner.set(entering.where(tickets, self.owner.get()))
            return entering
        leaf, waiting = self.given.status_leaf, _Cell(graph, idle, True)
        status = Buffer(np.dtype(np.int32), 0, False, graph.root, ("results", leaf))
        with graph.repeat():
            lanes = waiting.get()
            tickets = self._take_tickets(lanes)
            exists = lanes & (tickets < self.size)
            wanted = exists & graph.load(graph.contents(status), exists.where(tickets, 0), 0).ne(0)
            self.owner.set(wanted.where(tickets, self.owner.get()))
            waiting.set(lanes & ~wanted)
            graph.leave_if(~graph.any(exists & ~wanted))
        return idle & ~waiting.get()

    def _take_tickets(self, idle: Node) -> Node:
        """A problem's number for each idle lane. Threads claim runs of them, so seldom meet."""
        graph, wanted, first, end = self.graph, self._count(idle), self.next.get(), self.end.get()
        earlier_lanes = graph.bits(idle) & ((self.builder.integer(1) << graph.lane()) - 1)
        tickets = first + earlier_lanes.apply("ctpop")
        self.next.set(first + wanted)
        with graph.only_if(first + wanted > end):
            length = self._job(PROBLEMS_AT_A_TIME)
            claimed = self._job(NEXT_PROBLEM, length)
            self.next.set(claimed + (first + wanted - end))
            self.end.set(claimed + length)
        return (tickets < end).where(tickets, tickets + (self.next.get() - first - wanted))

    def _inputs(self, owner: Node) -> dict[int, Tensor]:
        builder, inputs = self.builder, {}
        for number, hole in enumerate(self.link.reads):
            kind = self.link.inputs[hole]
            contents = builder.operand(number, stored_type(kind))
            if not self.given.batched[hole]:
                inputs[hole] = builder.stored(contents, kind.shape)
                continue
            first = _problem(_row(owner, self.given.batched[hole])) * kind.size

            def load(flat: Index, contents: Node = contents, first: Index = first) -> Node:
                return self.graph.load(contents, *address(first + flat))

            rows = from_flat(kind.shape, contents.dtype, load, settled=True)
            inputs[hole] = builder.copy(rows) if owner.varying else rows
        return inputs

    def _call(self, stage: Traced | None, args: Sequence[Any], mask: Node) -> list[Tensor]:
        assert stage is not None
        with masked(self.builder, mask if mask.varying else self.builder.mask):
            return run(self.builder, stage.code, [*stage.constants, *args])

    def _advance(
        self, stages: Stages, state: list[Variable], busy: Node, queue_is_empty: Node
    ) -> None:
        """Step until the lanes that have finished have wasted as much as a refill costs."""
        graph, waste = self.graph, _Cell(self.graph, self.builder.integer(0), False)
        with graph.repeat():
            now = [variable.read() for variable in state]
            live = busy & self._call(stages.running, now, busy)[0].at(())
            wasted = waste.get() + self._count(busy & ~live)
            waste.set(wasted)
            refill = (wasted >= self.plan.refill_cost) & ~queue_is_empty
            graph.leave_if(~graph.any(live) | refill | interrupted(self.builder))
            graph.block.nests.clear()
            new = self._call(stages.advance, now, live)
            update(self.builder, state, new, live if live.varying else None, _outlives(stages))

    def _deliver(self, results: Sequence[Tensor], owner: Node, done: Node) -> None:
        graph = self.graph
        with graph.only_if(graph.any(done)):
            for number, result in enumerate(results):
                buffer = Buffer(result.dtype, 0, False, graph.root, ("results", number))
                graph.results.append(buffer)
                first = _problem(owner) * result.size
                self.builder.write(
                    buffer,
                    result,
                    lambda p, first=first, shape=result.shape: first + raveled(p, shape),  # type: ignore[misc]
                    done if done.varying else None,
                )


def _outlives(stages: Stages) -> list[bool]:
    """Which parts of the state are still read once a problem is finished."""
    count = len(stages.begin.outputs)
    readers = [s.code.reads(len(s.constants), count) for s in (stages.running, stages.finish) if s]
    return list(map(any, zip(*readers, strict=True)))


def _row(owner: Node, batched: Batched) -> Node:
    if not isinstance(batched, Repeated):
        return owner
    runs = owner / batched.run
    return runs - runs / batched.rows * batched.rows


def _problem(owner: Node) -> Index:
    return Affine(0, {owner: (1, _MOST_PROBLEMS)})
