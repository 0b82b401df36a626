"""The self-check of generated kernels: a small batch on each device, against XLA's answers."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc

# More than one block, and not a whole number of them.
_PROBLEMS = 200


def _solve(target: Any, weights: Any) -> Any:
    """It has a shared array, an array that is looped over, and results of each size of entry."""
    solution = jc.minimize(
        lambda x: jnp.mean(weights) * jnp.sum(jnp.cosh(x - target)),
        jnp.zeros_like(target),
        domain=jc.Interval(-1, 1),
    )
    return solution.x, solution.status, solution._sign


def compare(device: Any) -> None:
    for dtype in (np.float32, np.float64):
        targets = np.random.default_rng(0).normal(size=(_PROBLEMS, 2)).astype(dtype)
        targets[3] = np.nan  # for the second launch
        inputs, found = jax.device_put((targets, np.linspace(1, 2, 50, dtype=dtype)), device), []
        for route in ("native", "xla"):
            with jc.backend(route):
                found.append(jax.jit(jax.vmap(_solve, (0, None)))(*inputs))
        for ours, theirs in zip(*found, strict=True):
            if not np.allclose(ours, theirs, atol=np.finfo(dtype).eps ** 0.5, equal_nan=True):
                raise SystemExit(f"Its {dtype.__name__} answers differ from XLA's on {device}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    gpus = {str(gpu.local_hardware_id): gpu for gpu in jax.local_devices(backend="cuda")}
    for gpu in [gpus[name] for name in sys.argv[1:]] or list(gpus.values())[:1]:
        compare(gpu)
    print("passed")
