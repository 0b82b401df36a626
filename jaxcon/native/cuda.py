"""A task as launches of generated PTX, with a thread for each problem.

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

import math
import re
from collections.abc import Callable, Sequence

from jax import Array

from jaxcon.native import machine
from jaxcon.native.call import Compiled, Launch, in_turn, launcher
from jaxcon.native.ir.targets import BLOCK, Device
from jaxcon.native.kernel import Kernel, Operands, build_kernel
from jaxcon.native.planning import UNROLLINGS, make_plan
from jaxcon.native.rules.elementwise import needs_library
from jaxcon.staging.code import without_collection
from jaxcon.staging.extents import kinds_of
from jaxcon.staging.links import Link
from jaxcon.staging.repeats import Batched
from jaxcon.staging.stages import Stages
from jaxcon.staging.task import Task

TARGET = "__gpu$xla.gpu.ptx"
CHECKED_JAX = ("0.10", "0.12")

# A thread has 255 registers of four bytes. What spills from them goes to local memory, which CUDA
# reserves for every thread that could be resident, outside the pool that JAX has taken.
_MOST_LIVE_BYTES = 1_100
# No more threads are launched than the largest devices hold at once, or than this scratch serves.
_MOST_THREADS, _MOST_SCRATCH = 2**18, 2**29
# CUDA passes at most 4 KiB of arguments.
_MOST_ARGUMENTS = 512
# The cost rule's estimates, in nanoseconds: an operation in one thread, one among very many in
# XLA's kernels, and the launches and round trips of one of XLA's steps.
_THREAD_COST, _SHARED_COST, _STEP_COST = 10.0, 0.02, 300_000.0
# With an array of more entries, too few threads fit in the scratch memory to fill a device.
_MOST_ENTRIES = 10_000


def _needs_library(stages: Stages) -> str | None:
    name = next((e.primitive.name for e in stages.evaluated() if needs_library(e)), None)
    return name and f"the operation `{name}` has no rule for a GPU"


def missing_device_rule(task: Task) -> str | None:
    return next(filter(None, (link.answer(_needs_library) for link in task.links)), None)


def _largest_array(stages: Stages) -> int:
    return max((k.size for equation in stages.evaluated() for k in kinds_of(equation)), default=0)


def better_left_to_xla_on_device(task: Task, problems: int) -> str | None:
    """A thread is slow, so a problem must be small, or the batch large enough to fill a device."""
    first = task.links[0]
    if first.answer(_largest_array) > _MOST_ENTRIES:
        return "one problem is too large for a thread of a GPU"
    work = first.answer(make_plan, 1, 0).work
    if work * _THREAD_COST > _STEP_COST + work * problems * _SHARED_COST:
        return "so few problems of this size would leave most of a GPU idle"
    return None


@without_collection()
def cuda_call(
    task: Task, batched: Sequence[Batched], size: int | None
) -> Callable[..., list[Array]]:
    """Compile now, and return the function to trace."""
    launches = []
    for number, link in enumerate(task.links):
        topic = Operands.of(task, number, batched), size or 1, machine.CUDA
        if not (known := link.recall(topic)):
            known = (Compiled.of(_kernel(link, *topic[:2]), machine.CUDA),)
            link.remember(topic, known[0])
        launches.append(_launch(task, size, known[0]))
    return in_turn(task, launches)


def _kernel(link: Link, given: Operands, problems: int) -> Kernel:
    """As unrolled as the registers allow."""
    plan = link.answer(make_plan, 1, 0)._replace(refill_cost=1)
    for unrolling in UNROLLINGS[UNROLLINGS.index(plan.unrolling) :]:
        kernel = build_kernel(link, given, plan._replace(unrolling=unrolling), problems)
        if kernel.module.live_bytes + Device.register_bytes <= _MOST_LIVE_BYTES:
            break
    return kernel


def _launch(task: Task, size: int | None, kernel: Compiled) -> Launch:
    results, each = task.results(size), max(kernel.scratch_bytes, 1)
    if len(kernel.reads) + len(kernel.constants) + 2 * len(results) >= _MOST_ARGUMENTS:
        raise ValueError("the problem holds more arrays than a CUDA kernel can take")
    blocks = math.ceil(min(size or 1, _MOST_THREADS, _MOST_SCRATCH / each) / BLOCK)
    escaped = re.sub(r'["\\\n\t]', lambda found: f"\\{ord(found[0]):02X}", kernel.code.decode())
    sizes = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "block_x": BLOCK, "block_y": 1}
    sizes |= {"block_z": 1, "shared_mem_bytes": 0}
    numbers = ", ".join(f"{name} = {value} : i32" for name, value in sizes.items())
    config = f'{{name = "kernel", kernel_type = "ptx", kernel_data = "{escaped}", {numbers}}}'
    options = {"custom_call_api_version": 2, "legacy_backend_config": config}
    return launcher(TARGET, results, blocks * BLOCK * each, kernel, {}, **options)
