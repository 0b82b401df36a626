"""A link as a CPU's kernel. Each lane takes a problem, and another when that one is finished."""

import numpy as np

from jaxcon.native import machine
from jaxcon.native.ir.nodes import BOOL, Buffer, Node
from jaxcon.native.ir.targets import NEXT_PROBLEM, PROBLEMS, PROBLEMS_AT_A_TIME, Host
from jaxcon.native.kernel import Cell, KernelWriter, Operands
from jaxcon.native.mutable import Variable, update
from jaxcon.native.planning import Plan
from jaxcon.native.rules.control import interrupted
from jaxcon.staging.links import Link
from jaxcon.staging.stages import Stages


class Lanes(KernelWriter):
    on_host = True

    def __init__(self, link: Link, given: Operands, plan: Plan) -> None:
        super().__init__(link, given, plan)
        graph, zero = self.graph, self.builder.integer(0)
        self.size = self._field(PROBLEMS)
        self.next, self.end = Cell(graph, zero), Cell(graph, zero)
        self.owner = Cell(graph, zero, True)
        self.busy = Cell(graph, graph.constant(False, BOOL), True)

    def _target(self) -> Host:
        return Host(machine.host().has_slow_masked_stores)

    def _count(self, flags: Node) -> Node:
        return self.graph.bits(flags).apply("ctpop")

    def _write(self) -> None:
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
        leaf, waiting = self.given.status_leaf, Cell(graph, idle, True)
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
            length = self._field(PROBLEMS_AT_A_TIME)
            claimed = self._field(NEXT_PROBLEM, length)
            self.next.set(claimed + (first + wanted - end))
            self.end.set(claimed + length)
        return (tickets < end).where(tickets, tickets + (self.next.get() - first - wanted))

    def _advance(
        self, stages: Stages, state: list[Variable], busy: Node, queue_is_empty: Node
    ) -> None:
        """Step until the lanes that have finished have wasted as much as a refill costs."""
        graph, waste = self.graph, Cell(self.graph, self.builder.integer(0))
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


def _outlives(stages: Stages) -> list[bool]:
    """Which parts of the state are still read once a problem is finished."""
    count = len(stages.begin.outputs)
    readers = [s.code.reads(len(s.constants), count) for s in (stages.running, stages.finish) if s]
    return list(map(any, zip(*readers, strict=True)))
