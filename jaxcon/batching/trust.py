"""Whether generated kernels may run on this machine's GPU.

A launch that faults spoils its process's CUDA context for good, so the trial runs in another.
"""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax

from jaxcon.native.cuda import CHECKED_JAX

TRIAL = ("-m", "jaxcon._gpu_trial")
# The trial's own process has this set.
_IS_TRIAL = "JAXCON_IN_GPU_TRIAL"
_TRIAL_SECONDS = 600


def has_gpu() -> bool:
    try:
        return bool(jax.local_devices(backend="cuda"))
    except RuntimeError:
        return False


@cache
def distrust() -> str | None:
    """Why they may not, or None."""
    if os.environ.get(_IS_TRIAL):
        return None
    if ".".join(jax.__version__.split(".")[:2]) not in CHECKED_JAX:
        return f"its GPU kernels have not been checked against JAX {jax.__version__}"
    paths = [str(Path(__file__).parents[2]), *sys.path]
    settings = {_IS_TRIAL: "1", "PYTHONPATH": os.pathsep.join(paths)}
    settings |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # This process holds most of the memory.
    devices = [str(device.local_hardware_id) for device in _local_gpus()]
    try:
        done = subprocess.run(
            [sys.executable, *TRIAL, *devices],
            env=os.environ | settings,
            capture_output=True,
            text=True,
            timeout=_TRIAL_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"the self-check of its GPU kernels did not finish ({error})"
    if done.returncode or not done.stdout.rstrip().endswith("passed"):
        last = [f"exit status {done.returncode}", *done.stderr.strip().splitlines()][-1]
        return f"the self-check of its GPU kernels failed ({last})"
    return None


def _local_gpus() -> list[jax.Device]:  # type: ignore[name-defined]
    """One of each kind."""
    return list({d.device_kind: d for d in jax.local_devices() if d.platform == "gpu"}.values())
