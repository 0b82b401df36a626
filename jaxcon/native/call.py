"""A task as a call from XLA to its kernel."""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache

import jax
import numpy as np
from jax import Array

from jaxcon.native import machine
from jaxcon.native.ir.schedule import ALIGNMENT
from jaxcon.native.kernel import build_kernel
from jaxcon.native.planning import make_plan
from jaxcon.native.runtime import TARGET, attribute, runtime
from jaxcon.staging.stages import Task

# Waking a thread costs about as much as this many operations in each step of a solve.
_WORK_FOR_A_THREAD = 50_000
# A thread claims a small share of the problems at a time, so that all finish together.
_RUNS_FOR_A_THREAD, _LONGEST_RUN = 32, 512

_compiled = lru_cache(maxsize=8)(machine.compile_text)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def native_call(
    task: Task, batched: Sequence[bool], size: int | None
) -> Callable[..., list[Array]]:
    """Compile now, and return the function to trace."""
    problems, processor, outline = size or 1, machine.host(), task.outline
    plan = make_plan(outline, problems, processor.vector_bytes)
    module, constants = build_kernel(task, batched, plan)
    vectors = -(-problems // plan.width)
    workers = max(1, min(core_count(), vectors, vectors * plan.work // _WORK_FOR_A_THREAD))
    run = max(plan.width, min(_LONGEST_RUN, problems // (workers * _RUNS_FOR_A_THREAD)))
    code = _compiled(module.text, processor)
    kernel = attribute(code, problems, run, workers, module.scratch_bytes)
    runtime().load(kernel)
    runtime().watch_for_interrupts()

    leading = () if size is None else (size,)
    results = [jax.ShapeDtypeStruct((*leading, *k.shape), k.dtype) for k in outline.last.outputs]
    scratch = jax.ShapeDtypeStruct((workers * module.scratch_bytes + ALIGNMENT,), np.uint8)
    call = jax.ffi.ffi_call(TARGET, [*results, scratch])
    return lambda *operands: list(call(*operands, *constants, kernel=kernel))[:-1]
