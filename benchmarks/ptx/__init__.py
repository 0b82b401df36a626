"""Runs the PTX that jaxcon writes for a CUDA device on the CPU, in warps, and checks every address.

with on_device() as launches:
    jax.jit(jax.vmap(solve))(data)
"""

from benchmarks.ptx.launches import Launch, on_device
from benchmarks.ptx.warps import DeviceFault

__all__ = ["DeviceFault", "Launch", "on_device"]
