"""What the benchmarks share."""

import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax


def timed(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def measure(function, repeats=5):
    """The best of several calls, how much longer the first took for compiling, and the result."""
    first, result = timed(function)
    best = min(timed(function)[0] for _ in range(repeats))
    return best, max(first - best, 0), result


def race(*functions, rounds=5):
    """The best time of each. They take turns, so that a slow spell of the machine hits them all."""
    times = [[timed(function)[0] for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak_memory():
    """This process's largest resident size so far, in MiB."""
    import resource  # Windows has none, and the tests import this file.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def in_own_process(function, *args):
    """So that its peak memory and JAX settings are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def begin():
    """Switch to float64 and say what the figures are measured on."""
    jax.config.update("jax_enable_x64", True)
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    processor = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {os.cpu_count()} cores of {processor}\n", flush=True)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))
