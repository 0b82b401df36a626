"""A task as launches of generated PTX, which `threads.py` writes.

The launch goes through a call that is internal to XLA. What it relies on is written in these files
of github.com/openxla/xla, which are to be read again before a version joins `CHECKED_JAX`:

- `xla/service/gpu/kernel_call.cc`: the configuration is an MLIR dictionary with the keys below,
  and its integers have 32 bits.
- `xla/codegen/emitters/kernel_arguments.cc`: the arguments are the operands and then the results,
  in order. A buffer that is aliased, repeated or empty still has an argument of its own.
- `xla/backends/gpu/runtime/custom_kernel_thunk.cc`: each is a plain pointer to device memory.
- `xla/primitive_util.h`: a boolean takes one byte.

`jax.ffi.ffi_call` holds every array to the row-major layout.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.native import machine
from jaxcon.native.call import Compiled, in_turn
from jaxcon.native.device_costs import Grid, Memory, grid_for, phase_work
from jaxcon.native.ir.targets import BLOCK, Device
from jaxcon.native.kernel import Kernel, Operands
from jaxcon.native.planning import UNROLLINGS, make_plan
from jaxcon.native.threads import COUNT, Threads
from jaxcon.staging.code import without_collection
from jaxcon.staging.links import Link
from jaxcon.staging.repeats import Batched
from jaxcon.staging.task import Task

TARGET = "__gpu$xla.gpu.ptx"
CHECKED_JAX = ("0.10", "0.11", "0.12")

# A thread has 255 registers of four bytes. What spills from them goes to local memory, which CUDA
# reserves for every thread that could be resident, outside the pool that JAX has taken.
_MOST_LIVE_BYTES = 1_100
# CUDA passes at most 4 KiB of arguments. Tickets have 32 bits, and may pass the last by a round.
_MOST_ARGUMENTS, _MOST_PROBLEMS = 512, 2**31 - 2**22


class _Progress(NamedTuple):
    phase: Array
    first: Array  # the round's first ticket
    written: list[Array]  # the results, each thread's next ticket, and the states


@without_collection()
def cuda_call(
    task: Task, batched: Sequence[Batched], size: int | None
) -> Callable[..., list[Array]]:
    """Compile now, and return the function to trace."""
    launches = []
    for number, link in enumerate(task.links):
        given = Operands.of(task, number, batched)
        if not (known := link.recall((given, machine.CUDA))):
            known = (Compiled.of(_kernel(link, given), machine.CUDA),)
            link.remember((given, machine.CUDA), known[0])
        (kernel,) = known
        operands = len(kernel.reads) + len(kernel.constants) + Threads.own_operands
        if (
            operands + 2 * (len(task.outputs) + 2) >= _MOST_ARGUMENTS
            or (size or 1) > _MOST_PROBLEMS
        ):
            raise ValueError("the batch holds more arrays or problems than a CUDA kernel can take")
        results = sum(kind.size * kind.dtype.itemsize for kind in task.outputs)
        memory = Memory(kernel.scratch_bytes, kernel.state_bytes, results)
        grid = grid_for(size or 1, link.answer(phase_work), memory)
        launches.append(partial(_launches, task, size, kernel, grid))
    return in_turn(task, launches)


def _kernel(link: Link, given: Operands) -> Kernel:
    """As unrolled as the registers allow."""
    plan = link.answer(make_plan, 1, 0)
    for unrolling in UNROLLINGS[UNROLLINGS.index(plan.unrolling) :]:
        kernel = Threads(link, given, plan._replace(unrolling=unrolling)).kernel()
        if kernel.module.live_bytes + Device.register_bytes <= _MOST_LIVE_BYTES:
            break
    return kernel


def _open_problems(status: Array) -> tuple[Array, Array]:
    """Their numbers, side by side so that they fill whole warps, and their count."""
    is_open = status.reshape(-1) != 0
    return jnp.flatnonzero(is_open, size=is_open.size).astype(COUNT), is_open.sum(dtype=COUNT)


def _launches(
    task: Task,
    size: int | None,
    kernel: Compiled,
    grid: Grid,
    operands: Sequence[Array],
    earlier: list[Array],
) -> list[Array]:
    """Round by round, and in each phase by phase, until no thread has a ticket left."""
    everything = np.zeros(1, COUNT), size or 1
    queue, count = _open_problems(earlier[task.status_leaf]) if earlier else everything
    capacity, threads = grid.threads * grid.slots, jnp.arange(grid.threads, dtype=COUNT)
    results = earlier or [lax.empty(kind.shape, kind.dtype) for kind in task.results(size)]
    states = lax.empty((max(capacity * kernel.state_bytes, 1),), np.uint8)

    def launch(progress: _Progress) -> _Progress:
        phase, first, written = progress
        stop = first + jnp.minimum(capacity, count - first)
        orders = jnp.stack([phase, first, stop, jnp.array(grid.trips, COUNT)[phase]])
        inputs = [*(operands[hole] for hole in kernel.reads), orders, queue, *kernel.constants]
        *results, tickets, states = _launch(kernel, grid, inputs, written)
        is_over = tickets.min() >= stop
        phase += is_over
        first = jnp.where(phase == len(grid.trips), stop, first)
        tickets = jnp.where(is_over, first + threads, tickets)
        return _Progress(phase % len(grid.trips), first, [*results, tickets, states])

    start = _Progress(jnp.zeros((), COUNT), jnp.zeros((), COUNT), [*results, threads, states])
    if len(grid.trips) == 1 and grid.trips[0] >= grid.slots:
        return launch(start).written[:-2]
    return lax.while_loop(lambda progress: progress.first < count, launch, start).written[:-2]


def _launch(kernel: Compiled, grid: Grid, inputs: list[Any], written: list[Array]) -> list[Array]:
    escaped = re.sub(r'["\\\n\t]', lambda found: f"\\{ord(found[0]):02X}", kernel.code.decode())
    sizes = {"grid_x": grid.threads // BLOCK, "grid_y": 1, "grid_z": 1, "block_x": BLOCK}
    sizes |= {"block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
    numbers = ", ".join(f"{name} = {value} : i32" for name, value in sizes.items())
    config = f'{{name = "kernel", kernel_type = "ptx", kernel_data = "{escaped}", {numbers}}}'
    kinds = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in written]
    scratch = jax.ShapeDtypeStruct((max(grid.threads * kernel.scratch_bytes, 1),), np.uint8)
    call = jax.ffi.ffi_call(
        TARGET,
        [*kinds, scratch],
        input_output_aliases={len(inputs) + number: number for number in range(len(written))},
        custom_call_api_version=2,
        legacy_backend_config=config,
    )
    return list(call(*inputs, *written))[:-1]
