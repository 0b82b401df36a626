"""A task as a call from XLA to its kernel."""

import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcon.native import machine
from jaxcon.native.effort import effort_for
from jaxcon.native.ir.schedule import ALIGNMENT
from jaxcon.native.kernel import Kernel, Operands
from jaxcon.native.lanes import Lanes
from jaxcon.native.planning import Plan, make_plan, rounded_down
from jaxcon.native.runtime import TARGET, attribute, runtime
from jaxcon.staging.code import without_collection
from jaxcon.staging.links import Link
from jaxcon.staging.repeats import Batched
from jaxcon.staging.task import Task

# Waking a thread costs about as much as this many operations in each step of a solve.
_WORK_FOR_A_THREAD = 50_000
# A thread claims a small share of the problems at a time, so that all finish together.
_RUNS_FOR_A_THREAD, _LONGEST_RUN = 32, 512

# From the operands and the last link's results, which it changes in place, to its own.
Launch = Callable[[Sequence[Array], list[Array]], list[Array]]


class Compiled(NamedTuple):
    """What the cache keeps of a `Kernel`."""

    code: bytes
    scratch_bytes: int
    state_bytes: int
    reads: list[int]
    constants: list[np.ndarray]

    @staticmethod
    def of(kernel: Kernel, processor: machine.Processor, effort: int = 1) -> "Compiled":
        code = machine.compile_text(kernel.module.text, processor, effort)
        memory = kernel.module.scratch_bytes, kernel.module.state_bytes
        return Compiled(code, *memory, kernel.reads, kernel.constants)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_settings() -> Hashable:
    """All that a call depends on besides its task, or None if there can be no kernels."""
    try:
        runtime()
    except Exception:
        return None
    return machine.host(), machine.EFFORT, core_count()


@without_collection()
def native_call(
    task: Task, batched: Sequence[Batched], size: int | None
) -> Callable[..., list[Array]]:
    """Compile now, and return the function to trace."""
    processor, built = machine.host(), []

    def compiled(link: Link, topic: Hashable, kernel: Kernel, effort: int) -> Compiled:
        link.remember(topic, found := Compiled.of(kernel, processor, effort))
        return found

    # LLVM releases the interpreter's lock, so it compiles one link while the next is built.
    with ThreadPoolExecutor(1) as compiler:
        for number, link in enumerate(task.links):
            plan = link.answer(make_plan, rounded_down(size or 1), processor.vector_bytes)
            given, effort = Operands.of(task, number, batched), effort_for(link, size)
            topic = given, plan, processor, effort
            if known := link.recall(topic):
                built.append((given, plan, compiler.submit(lambda kernel: kernel, known[0])))
            else:
                kernel = Lanes(link, given, plan).kernel()
                built.append((given, plan, compiler.submit(compiled, link, topic, kernel, effort)))
    launches = [_launch(task, size, given, plan, kernel.result()) for given, plan, kernel in built]
    return in_turn(task, launches)


def in_turn(task: Task, launches: Sequence[Launch]) -> Callable[..., list[Array]]:
    def call(*operands: Array) -> list[Array]:
        results: list[Array] = []
        for number, launch in enumerate(launches):
            results = launch(task.own(number, operands), results)
        return results

    return call


def _launch(task: Task, size: int | None, given: Operands, plan: Plan, kernel: Compiled) -> Launch:
    problems, scratch_bytes = size or 1, kernel.scratch_bytes
    vectors = -(-problems // plan.width)
    workers = max(1, min(core_count(), vectors, vectors * plan.work // _WORK_FOR_A_THREAD))
    run = max(plan.width, min(_LONGEST_RUN, problems // (workers * _RUNS_FOR_A_THREAD)))
    carried = attribute(kernel.code, problems, run, workers, scratch_bytes, given.status_leaf)
    runtime().load(carried)
    runtime().watch_for_interrupts()
    reserved = workers * scratch_bytes + ALIGNMENT
    # The handler allocates a later link's scratch memory, and only if that has work to do.
    scratch = [] if given.status_leaf is not None else [jax.ShapeDtypeStruct((reserved,), np.uint8)]

    def launch(operands: Sequence[Array], earlier: list[Array]) -> list[Array]:
        inputs = [*(operands[hole] for hole in kernel.reads), *kernel.constants]
        results = task.results(size)
        aliases = {len(inputs) + number: number for number in range(len(earlier))}
        call = jax.ffi.ffi_call(TARGET, results + scratch, input_output_aliases=aliases)
        return list(call(*inputs, *earlier, kernel=carried))[: len(results)]

    return launch
