"""The self-check of generated kernels: a small batch on each device, against known answers.

It has what a launch may get wrong: shared, batched and constant operands, scratch memory, states
that outlast a launch, entries of each size, and a second link that changes results in place.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.native.cuda import cuda_call
from jaxcon.staging.stages import Stages
from jaxcon.staging.task import Chain, Task

# More than one block, and not a whole number of them. The first link leaves over a third open.
_NUMBERS, _FIRST_LIMIT = np.arange(1, 201, dtype=np.int32), 6
_WEIGHTS, _TABLE = np.linspace(1, 2, 50), np.arange(50, dtype=np.float32) % 7


class _Found(NamedTuple):
    status: Any
    halvings: Any  # that bring the number to one
    is_odd: Any
    single: Any
    double: Any


def _floats(xp: Any, number: Any, weights: Any) -> tuple[Any, Any]:
    sums = xp.cumsum(_TABLE * xp.asarray(number, np.float32))
    return sums @ sums[::-1], xp.exp(-weights * number).sum()


def _link(number: Array, weights: Array, limit: int) -> Stages:
    def finish(state: tuple[Array, Array]) -> _Found:
        is_open = (state[0] > 1).astype(np.int32)
        return _Found(is_open, state[1], number % 2 == 1, *_floats(jnp, number, weights))

    return Stages.of(
        lambda: (number, jnp.int32(0)),
        lambda state: (state[0] > 1) & (state[1] < limit),
        lambda state: (state[0] >> 1, state[1] + 1),
        finish,
    )


def _by_kernels(numbers: Array, weights: Array) -> list[Array]:
    described = []

    def describe(number: Array, weights: Array) -> None:
        links = (_link(number, weights, limit) for limit in (_FIRST_LIMIT, _NUMBERS.size))
        task, operands = Task.of(Chain.of(*links))
        described.append((task, [operand is number for operand in operands]))

    jax.eval_shape(describe, numbers[0], weights)
    ((task, batched),) = described
    call = cuda_call(task, batched, numbers.size)
    return call(*(numbers if is_batched else weights for is_batched in batched))


def compare(device: Any) -> None:
    with jax.enable_x64(True):
        found = jax.jit(lambda *a: _by_kernels(*a))(*jax.device_put((_NUMBERS, _WEIGHTS), device))
    floats = zip(*(_floats(np, number, _WEIGHTS) for number in _NUMBERS), strict=True)
    known = _Found(0, np.frexp(_NUMBERS)[1] - 1, _NUMBERS % 2, *floats)
    for name, ours, right in zip(_Found._fields, map(np.asarray, found), known, strict=True):
        tol = np.finfo(ours.dtype).eps ** 0.75 if ours.dtype.kind == "f" else 0
        if not np.allclose(ours, right, rtol=tol, atol=0):
            raise ValueError(f"A kernel's `{name}` is wrong on {device.device_kind}.")


if __name__ == "__main__":
    try:
        gpus = jax.local_devices(backend="cuda")
    except RuntimeError:
        sys.stdout.write("unavailable")
        raise
    for gpu in gpus:
        compare(gpu)
    sys.stdout.write("passed")
