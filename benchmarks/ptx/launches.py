"""Stands in for XLA's call of a PTX kernel, and passes arguments as that does."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.ptx.warps import POISON, Program
from jaxcon.batching import pool
from jaxcon.native import cuda
from jaxcon.native.device_costs import missing_device_rule


class Launch(NamedTuple):
    ptx: str
    threads: int
    state_bytes: int  # of all the round's problems
    scratch_bytes: int  # of all the threads
    issued: np.ndarray  # how often each instruction was, by a warp
    lanes: np.ndarray  # that were busy, over all those times
    longest: int  # the instructions of the warp that issued the most


def _poisoned(kind):
    memory = np.full(kind.size * kind.dtype.itemsize, POISON, np.uint8)
    return memory.view(kind.dtype).reshape(kind.shape)


def _empty(shape, dtype):
    return jnp.full(shape, True if dtype == np.bool_ else _poisoned(np.zeros((), dtype)), dtype)


def _ffi_call(device, launches, target, kinds, input_output_aliases, legacy_backend_config, **_):
    assert target == cuda.TARGET
    sizes = {name: int(n) for name, n in re.findall(r"(\w+) = (\d+) : i32", legacy_backend_config)}
    escaped = re.search(r'kernel_data = "([^"]*)"', legacy_backend_config)[1]
    ptx = re.sub(r"\\(..)", lambda found: chr(int(found[1], 16)), escaped)
    program, grid = Program(ptx), (sizes["grid_x"], sizes["block_x"])

    def run(*operands):
        assert np.float32(1e-38) / 4 > 0, "This thread flushes subnormal numbers."
        operands = [np.array(operand, order="C") for operand in operands]
        aliased = {result: operands[operand] for operand, result in input_output_aliases.items()}
        results = [aliased[k] if k in aliased else _poisoned(kind) for k, kind in enumerate(kinds)]
        code, warps = program.launch(operands + results, results, *grid)
        counts = code["issued"].copy(), code["lanes"].copy(), warps.max()
        memory = results[-2].nbytes, results[-1].nbytes
        launches.append(Launch(ptx, grid[0] * grid[1], *memory, *counts))
        return results

    def call(*operands):
        keys = [jax.dtypes.issubdtype(jax.typeof(a).dtype, jax.dtypes.prng_key) for a in operands]
        arrays = [
            jax.random.key_data(a) if key else a for a, key in zip(operands, keys, strict=True)
        ]
        return jax.pure_callback(lambda *a: device.submit(run, *a).result(), kinds, *arrays)

    return call


def _device_call(task, batched, size):
    if obstacle := missing_device_rule(task):
        raise NotImplementedError(obstacle)
    return cuda.cuda_call(task, batched, size)


def _refuse(error, _):
    raise error


@contextmanager
def on_device():
    """In this block the CPU's native route is a CUDA device's. It gives a list of each `Launch`."""
    launches = []
    with ExitStack() as stack:
        # A thread takes its rounding from its maker, and XLA's flush subnormal numbers to zero.
        device = stack.enter_context(ThreadPoolExecutor(1))
        device.submit(int).result()
        for owner, name, value in [
            (pool, "native_call", _device_call),
            (pool, "fall_back", _refuse),
            (pool, "lone_route", lambda *_: None),
            (jax.ffi, "ffi_call", partial(_ffi_call, device, launches)),
            (jax.lax, "empty", _empty),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        stack.callback(jax.effects_barrier)
        yield launches
