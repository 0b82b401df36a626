"""A link as a CUDA device's kernel. Threads share nothing, and each has a few problems.

A warp is only as fast as its slowest lane. So a thread first begins all its problems, then steps
each in turn to its end, and then finishes them all: only the sums of their steps differ from lane
to lane. States stay in memory, so a launch can stop after any step for the next to go on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcon.native.ir.index import Affine
from jaxcon.native.ir.nodes import BOOL, INDEX, Node
from jaxcon.native.ir.targets import BLOCK, THREAD, THREADS, Device
from jaxcon.native.kernel import Cell, KernelWriter
from jaxcon.native.mutable import Variable, update
from jaxcon.native.tensors import Builder
from jaxcon.staging.stages import Stages

COUNT = np.dtype(np.int32)
# If a shared array of such a size were read-only, `ptxas` might unroll the loops over it and keep a
# copy for each thread, which would spill.
_HOISTED_ENTRIES = range(64, 1024)


class _State(Variable):
    """It has a place for each problem of a round. `start` is that of the one in hand."""

    def __init__(self, builder: Builder, kind: Any) -> None:
        super().__init__(builder, kind)
        for buffer in self.buffers:
            buffer.is_state = True

    def turn_to(self, block: Node) -> None:
        """For the problem in this lane of that block of problems."""
        start = self.builder.graph.node("state_start", (block,), INDEX, self.dtype.itemsize)
        self.start = Affine(0, {start: (1, np.iinfo(COUNT).max)})


class Threads(KernelWriter):
    """A round has the tickets from `first` up to `stop`, and a thread's lie a whole grid apart.

    The kernel's own operands are the orders `[phase, first, stop, trips]`, and for a later link the
    problem of each ticket. After the link's results comes each thread's next ticket.
    """

    on_host = False
    own_operands = 2

    def _target(self) -> Device:
        results = len(self.link.outline.last.outputs) + 1
        shared = [0 if self.given.batched[k] else self.link.inputs[k].size for k in self.reads]
        shared += [0] * self.own_operands + [table.size for table in self.builder.constants]
        # The results and the states come in as operands too, since they are changed in place.
        read_only = (*(size not in _HOISTED_ENTRIES for size in shared), *[False] * (results + 1))
        return Device(read_only, results, self.given.status_leaf is None)

    def _own(self, operand: int, index: Node | None, offset: int = 0) -> Node:
        contents = self.builder.operand(len(self.reads) + operand, COUNT)
        return self.graph.load(contents, index, offset).astype(INDEX)

    def _write(self) -> None:
        graph, outline = self.graph, self.link.outline
        self.state = [_State(self.builder, kind) for kind in outline.begin.outputs]
        self.everyone = graph.constant(True, BOOL)
        tickets, thread = self._result(len(outline.last.outputs), COUNT), self._field(THREAD)
        ticket = Cell(graph, graph.load(graph.contents(tickets), thread, 0))
        phases = [self._begin, self._advance, self._finish] if outline.advance else [self._whole]
        for number, phase in enumerate(phases):
            with graph.only_if(self._own(0, None).eq(number)):
                self._each_in_turn(ticket, phase)
        graph.store(tickets, thread, 0, ticket.get())

    def _each_in_turn(self, ticket: Cell, phase: Callable[[Stages, Node], Node]) -> None:
        """`phase` says whether it is done with its problem."""
        graph, threads = self.graph, self._field(THREADS).astype(COUNT)
        first, stop, most = (self._own(0, None, offset).astype(COUNT) for offset in (1, 2, 3))
        trips = Cell(graph, most)
        with graph.repeat():
            own, left = ticket.get(), trips.get()
            graph.leave_if((own >= stop) | left.eq(0))
            owner = own.astype(INDEX)
            owner = owner if self.given.status_leaf is None else self._own(1, owner)
            for variable in self.state:
                variable.turn_to(((own - first) >> (BLOCK.bit_length() - 1)).astype(INDEX))
            is_done = phase(self.link.stages(self._inputs(owner)), owner)
            ticket.set(is_done.where(own + threads, own))
            trips.set(left - 1)

    def _whole(self, stages: Stages, owner: Node) -> Node:
        self._deliver(self._call(stages.begin, [], self.everyone), owner, self.everyone)
        return self.everyone

    def _begin(self, stages: Stages, owner: Node) -> Node:
        for variable, value in zip(
            self.state, self._call(stages.begin, [], self.everyone), strict=True
        ):
            variable.write(value)
        return self.everyone

    def _is_running(self, stages: Stages) -> Node:
        now = [variable.read() for variable in self.state]
        return self.graph.pinned(self._call(stages.running, now, self.everyone)[0].at(()))

    def _advance(self, stages: Stages, owner: Node) -> Node:
        with self.graph.only_if(self._is_running(stages)):
            now = [variable.read() for variable in self.state]
            update(self.builder, self.state, self._call(stages.advance, now, self.everyone), None)
        return ~self._is_running(stages)

    def _finish(self, stages: Stages, owner: Node) -> Node:
        now = [variable.read(final=True) for variable in self.state]
        self._deliver(self._call(stages.finish, now, self.everyone), owner, self.everyone)
        return self.everyone
