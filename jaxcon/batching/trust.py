"""Whether generated kernels may run on this machine's GPU.

A launch that faults spoils its process's CUDA context for good, so the trial runs in another.
"""

import contextlib
import ctypes
import hashlib
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax

from jaxcon.caching import store
from jaxcon.native.cuda import CHECKED_JAX

_TRIAL_MODULE = "jaxcon._gpu_trial"
TRIAL = ("-m", _TRIAL_MODULE)
_SETTING, _SETTINGS = "JAXCON_GPU_CHECK", ("once", "again", "skip")
# It takes a few seconds, but a cluster's file system may be very slow to import from.
_TRIAL_SECONDS = 300
_LONGEST_CAUSE = 500
# These hold the code that launches a kernel, and pip may leave them at another version than JAX.
_PLUGINS = [f"jax-cuda{major}-{part}" for major in (12, 13) for part in ("pjrt", "plugin")]


def has_gpu() -> bool:
    return bool(_local_gpus())


@cache
def distrust() -> str | None:
    """Why they may not, or None.

    The processes of one program might hang if they compiled it apart. They cannot vote, since some
    may never solve. So all take XLA, or all are asked to take the kernels and must.
    """
    if jax.process_count() > 1 and not os.environ.get(_SETTING):
        return (
            "the processes of this program must all take one route (for the GPU kernels, "
            f"set {_SETTING}=once in all of them)"
        )
    if doubt := _own_doubt():
        refuse_to_part(doubt)
    return doubt


def refuse_to_part(reason: str) -> None:
    """Raise if other processes take the kernels, which for this reason this one cannot."""
    if os.environ.get(_SETTING) and jax.process_count() > 1 and has_gpu():
        raise RuntimeError(
            f"The other processes of this program use jaxcon's GPU kernels, but here {reason}. "
            f"Unset {_SETTING} in all of them, and they will all take XLA."
        )


def _own_doubt() -> str | None:
    setting = os.environ.get(_SETTING) or _SETTINGS[0]
    if setting not in _SETTINGS:
        raise ValueError(f"{_SETTING} is {setting!r}. Use one of {_SETTINGS}.")
    if setting == "skip":
        return None
    versions, gpus = _versions(), _local_gpus()
    for name, version in versions.items():
        if ".".join(version.split(".")[:2]) not in CHECKED_JAX:
            return f"its GPU kernels have not been checked against {name} {version}"
    devices = sorted(map(_described, gpus))
    key = hashlib.sha256(repr((TRIAL, versions, devices, _driver())).encode()).digest()
    if setting == "once" and (known := store.find(key)):
        return known[0]
    cause, is_lasting = _trial(gpus)
    doubt = cause and f"the self-check of its GPU kernels failed ({cause})"
    if is_lasting:
        store.keep(key, doubt)
    return doubt


def _local_gpus() -> list[Any]:
    """One of each kind."""
    try:
        return list({gpu.device_kind: gpu for gpu in jax.local_devices(backend="cuda")}.values())
    except RuntimeError:
        return []


def _described(gpu: Any) -> str:
    return (
        f"{gpu.device_kind} {getattr(gpu, 'compute_capability', '')} {gpu.client.platform_version}"
    )


def _versions() -> dict[str, str]:
    found = {"JAX": jax.__version__}
    for name in _PLUGINS:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _driver() -> tuple[int, str]:
    """The CUDA version that it supports, and its own where Linux shows that."""
    supported, own = ctypes.c_int(0), ""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(supported))
    with contextlib.suppress(OSError):
        own = Path("/proc/driver/nvidia/version").read_text()
    return supported.value, own


def _trial(gpus: Sequence[Any]) -> tuple[str | None, bool]:
    """Why it failed or None, and whether to remember that.

    A failure in another process may be chance, and costs only seconds to repeat.
    """
    try:
        done = subprocess.run(
            [sys.executable, "-P", *TRIAL],
            env=_environment(gpus),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TRIAL_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error), False
    said = done.stdout.rstrip()
    if said.endswith("unavailable") and gpus:
        cause = _trial_in_this_process(gpus)
        return cause, "RESOURCE_EXHAUSTED" not in (cause or "")
    if said.endswith("passed") and not done.returncode:
        return None, True
    return _cause(done.stderr, done.returncode), False


def _environment(gpus: Sequence[Any]) -> dict[str, str]:
    """The trial imports what this process does, and sees only these GPUs."""
    paths = [*(path for path in sys.path if isinstance(path, str)), str(Path(__file__).parents[2])]
    names = [name.strip() for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")]
    numbers = [gpu.local_hardware_id for gpu in gpus]  # These count among the visible ones.
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_CUDA_VISIBLE_DEVICES"}
    return inherited | {
        "PYTHONPATH": os.pathsep.join(paths),
        "CUDA_VISIBLE_DEVICES": ",".join(names[k] if names[0] else str(k) for k in numbers),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # This process holds most of the memory.
        "JAX_TRACEBACK_FILTERING": "off",  # JAX would end an error with a remark of its own.
    }


def _cause(errors: str, status: int) -> str:
    """The exception after the last traceback, or else what was said last."""
    lines = errors.strip().splitlines()
    frames = [number for number, line in enumerate(lines) if re.match(r' +File "', line)]
    if frames:
        lines = [line for line in lines[frames[-1] :] if not line.startswith(" ")]
    elif status != 1:  # A crash may say why before it lists addresses.
        lines = [f"exit status {status}", *[line for line in lines if line[:1] != " "][-3:]]
    else:
        lines = lines[-1:]
    return " ".join(lines)[:_LONGEST_CAUSE] or f"exit status {status}"


def _trial_in_this_process(gpus: Sequence[Any]) -> str | None:
    """For a GPU that admits only one. A new thread has none of the caller's tracing or settings."""
    try:
        with ThreadPoolExecutor(1) as thread:
            list(thread.map(import_module(_TRIAL_MODULE).compare, gpus))
    except Exception as error:
        return f"{type(error).__name__}: {error}"[:_LONGEST_CAUSE]
    return None
