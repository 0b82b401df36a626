"""What a CPU's kernel and a CUDA device's share: reading a problem, and writing its results."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcon.arrays import library_settings
from jaxcon.native.ir.graph import Graph
from jaxcon.native.ir.index import Affine, Index, address, raveled
from jaxcon.native.ir.module import Module, write_module
from jaxcon.native.ir.nodes import INDEX, Buffer, Node
from jaxcon.native.ir.targets import Target
from jaxcon.native.planning import Plan
from jaxcon.native.rules.control import masked
from jaxcon.native.rules.table import run
from jaxcon.native.tensors import Builder, Tensor, from_flat, stored_type
from jaxcon.staging.code import Traced
from jaxcon.staging.extents import kinds_of
from jaxcon.staging.links import Link
from jaxcon.staging.operations import READS, SMALL_TABLE
from jaxcon.staging.repeats import Batched, Repeated
from jaxcon.staging.task import Task

_MOST_PROBLEMS = 2**40


class Kernel(NamedTuple):
    module: Module
    reads: list[int]  # the link's holes that are its first operands
    constants: list[np.ndarray]  # operands to pass after those, and after any of the kernel's own


class Operands(NamedTuple):
    """What a kernel depends on, besides its link and its plan."""

    batched: tuple[Batched, ...]  # of each hole
    status_leaf: int | None  # among the last link's results, or None for the first link

    @staticmethod
    def of(task: Task, link: int, batched: Sequence[Batched]) -> "Operands":
        return Operands(tuple(task.own(link, batched)), task.status_leaf if link else None)


class Cell:
    """One number that a kernel keeps from round to round."""

    def __init__(self, graph: Graph, first: Node, varying: bool = False) -> None:
        self.graph, self.buffer = graph, graph.buffer(first.dtype, 1, varying)
        self.set(first)

    def get(self) -> Node:
        return self.graph.pinned(self.graph.load(self.graph.contents(self.buffer), None, 0))

    def set(self, value: Node) -> None:
        self.graph.store(self.buffer, None, 0, value)


class KernelWriter(ABC):
    """A link after the first solves only the problems that the last one's results leave open."""

    on_host: bool
    own_operands = 0

    def __init__(self, link: Link, given: Operands, plan: Plan) -> None:
        self.link, self.given, self.plan, self.reads = link, given, plan, link.reads
        self.graph = Graph(plan.width, self.on_host)
        operands = len(self.reads) + self.own_operands
        self.builder = Builder(self.graph, plan.unrolling, operands, self.on_host)

    def kernel(self) -> Kernel:
        with np.errstate(all="ignore"), self.link.context.entered(), library_settings():
            self._write()
        return Kernel(write_module(self.graph, self._target()), self.reads, self.builder.constants)

    @abstractmethod
    def _write(self) -> None: ...

    @abstractmethod
    def _target(self) -> Target: ...

    def _field(self, field: int, *added: Node) -> Node:
        now = self.graph.here("now", INDEX)
        return self.graph.pinned(self.graph.node("field", (now, *added), INDEX, field))

    def _inputs(self, owner: Node) -> dict[int, Tensor]:
        builder, inputs = self.builder, {}
        for number, hole in enumerate(self.reads):
            kind = self.link.inputs[hole]
            contents = builder.operand(number, stored_type(kind))
            if not self.given.batched[hole]:
                inputs[hole] = builder.stored(contents, kind.shape)
                continue
            first = _problem(_row(owner, self.given.batched[hole])) * kind.size

            def load(flat: Index, contents: Node = contents, first: Index = first) -> Node:
                return self.graph.load(contents, *address(first + flat))

            rows = from_flat(kind.shape, contents.dtype, load, settled=True)
            is_copied = owner.varying and not self._is_table(hole)
            inputs[hole] = builder.copy(rows) if is_copied else rows
        return inputs

    def _is_table(self, hole: int) -> bool:
        """A loop over one problem's own data slices it too, but is better off with a copy."""
        size = self.link.inputs[hole].size
        if size <= SMALL_TABLE:
            return False
        names = READS if isinstance(self.given.batched[hole], Repeated) else ["gather"]
        reads = (kinds_of(e) for e in self.link.outline.evaluated() if e.primitive.name in names)
        return any(k[0].size == size and k[-1].size ** 2 < size for k in reads)

    def _call(self, stage: Traced | None, args: Sequence[Any], mask: Node) -> list[Tensor]:
        assert stage is not None
        with masked(self.builder, mask if mask.varying else self.builder.mask):
            return run(self.builder, stage.code, [*stage.constants, *args])

    def _deliver(self, results: Sequence[Tensor], owner: Node, done: Node) -> None:
        graph = self.graph
        with graph.only_if(graph.any(done)):
            for number, result in enumerate(results):
                buffer = self._result(number, result.dtype)
                first = _problem(owner) * result.size
                self.builder.write(
                    buffer,
                    result,
                    lambda p, first=first, shape=result.shape: first + raveled(p, shape),  # type: ignore[misc]
                    done if done.varying else None,
                )

    def _result(self, number: int, dtype: np.dtype) -> Buffer:
        self.graph.results.append(Buffer(dtype, 0, False, self.graph.root, ("results", number)))
        return self.graph.results[-1]


def _row(owner: Node, batched: Batched) -> Node:
    if not isinstance(batched, Repeated):
        return owner
    runs = owner / batched.run
    return runs - runs / batched.rows * batched.rows


def _problem(owner: Node) -> Index:
    return Affine(0, {owner: (1, _MOST_PROBLEMS)})
