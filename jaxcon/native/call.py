"""A task as a call from XLA to its kernel."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon.native import machine
from jaxcon.native.ir.schedule import ALIGNMENT
from jaxcon.native.kernel import Kernel, build_kernel
from jaxcon.native.planning import Plan, make_plan
from jaxcon.native.runtime import TARGET, attribute, runtime
from jaxcon.staging.code import without_collection
from jaxcon.staging.stages import Task

# Waking a thread costs about as much as this many operations in each step of a solve.
_WORK_FOR_A_THREAD = 50_000
# A thread claims a small share of the problems at a time, so that all finish together.
_RUNS_FOR_A_THREAD, _LONGEST_RUN = 32, 512

# From the operands and the last link's results, which it changes in place, to its own.
Launch = Callable[[Sequence[Array], list[Array]], list[Array]]

_compiled = lru_cache(maxsize=8)(machine.compile_text)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@without_collection()
def native_call(
    task: Task, batched: Sequence[bool], size: int | None
) -> Callable[..., list[Array]]:
    """Compile now, and return the function to trace."""
    problems, processor, built = size or 1, machine.host(), []
    # LLVM releases the interpreter's lock, so it compiles one link while the next is built.
    with ThreadPoolExecutor(1) as compiler:
        for link, stages in enumerate(task.outline.links):
            plan = make_plan(stages, problems, processor.vector_bytes)
            kernel = build_kernel(task, link, batched, plan)
            built.append((plan, kernel, compiler.submit(_compiled, kernel.module.text, processor)))
    return in_turn(
        [_launch(task, size, plan, kernel, code.result()) for plan, kernel, code in built]
    )


def in_turn(launches: Sequence[Launch]) -> Callable[..., list[Array]]:
    def call(*operands: Array) -> list[Array]:
        results: list[Array] = []
        for launch in launches:
            results = launch(operands, results)
        return results

    return call


def _launch(task: Task, size: int | None, plan: Plan, kernel: Kernel, code: bytes) -> Launch:
    problems, scratch_bytes = size or 1, kernel.module.scratch_bytes
    vectors = -(-problems // plan.width)
    workers = max(1, min(core_count(), vectors, vectors * plan.work // _WORK_FOR_A_THREAD))
    run = max(plan.width, min(_LONGEST_RUN, problems // (workers * _RUNS_FOR_A_THREAD)))
    carried = attribute(code, problems, run, workers, scratch_bytes)
    runtime().load(carried)
    runtime().watch_for_interrupts()
    scratch = jax.ShapeDtypeStruct((workers * scratch_bytes + ALIGNMENT,), np.uint8)
    return launcher(TARGET, [*task.results(size), scratch], kernel, {"kernel": carried})


def launcher(
    target: str, kinds: list[Any], kernel: Kernel, attributes: dict[str, Any], **options: Any
) -> Launch:
    """Of a kernel whose last result is its scratch memory."""

    def launch(operands: Sequence[Array], earlier: list[Array]) -> list[Array]:
        inputs = [*operands, *kernel.constants]
        aliases = {len(inputs) + number: number for number in range(len(earlier))}
        call = jax.ffi.ffi_call(target, kinds, input_output_aliases=aliases, **options)
        return list(call(*inputs, *earlier, **attributes))[:-1]

    return launch
