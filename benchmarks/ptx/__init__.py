"""Runs the PTX that jaxcon writes for a CUDA device on the CPU, in warps, and checks every address.

with on_device() as launches:
    jax.block_until_ready(jax.jit(jax.vmap(solve))(data))

It runs in a callback, so float64 must be enabled for the whole process, and a batch can be sharded
only by `shard_map`.
"""

from benchmarks.ptx.launches import Launch, on_device
from benchmarks.ptx.warps import DeviceFault

__all__ = ["DeviceFault", "Launch", "on_device"]
