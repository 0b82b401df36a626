"""What a GPU would do, counted by executing the kernels' PTX on the CPU. It gives no speed.

python -m benchmarks.gpu_counts [NAME ...]

It needs NVIDIA's compiler for the registers, which `make count-gpu` installs.
"""

import itertools
import multiprocessing
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks import plants
from benchmarks.contacts import contact_forces, wanted_wrenches
from benchmarks.ptx import on_device
from benchmarks.ptx.assembler import resources
from benchmarks.ptx.warps import LANES
from benchmarks.timing import header, row
from benchmarks.workloads import WORKLOADS
from jaxcon.native import cuda, device_costs

LEAST_BUSY, LARGE_BATCH = 0.75, 2**22


class Family(NamedTuple):
    solve: Callable
    data: Callable  # for so many problems
    warps: int  # to execute in the benchmark
    rounds: int = 1


def _plant(plant):
    return Family(
        partial(plant.by_shooting, tol=None), lambda count: plant.first_states(count)[0], 1
    )


def _dense_qp(linear):
    rng, size = np.random.default_rng(0), len(linear)
    root, rows = rng.normal(size=(size, size)), rng.normal(size=(30, size))
    hessian, limits = root @ root.T + np.eye(size), jc.Inequality(lambda x: 1 - rows @ x)
    return jc.minimize(
        lambda x: x @ hessian @ x / 2 + linear @ x, np.zeros(size), constraints=limits
    )


FAMILIES = {
    **{name: Family(workload.solve, workload.data, 16) for name, workload in WORKLOADS.items()},
    # Several rounds, since the second link takes at once all that they leave open.
    "unicycle": Family(WORKLOADS["unicycle"].solve, WORKLOADS["unicycle"].data, 1, 3),
    "quadrotor": _plant(plants.QUADROTOR),
    "friction_cones": Family(contact_forces, lambda count: wanted_wrenches()[:count], 4),
    "cart_pole": _plant(plants.CART_POLE),
    "dense_qp": Family(
        _dense_qp, lambda count: np.random.default_rng(1).normal(0, 9, (count, 16)), 2
    ),
}


def use_precision(dtype):
    """For a whole process, since JAX keeps a NumPy constant in the first precision it had."""
    jax.config.update("jax_platforms", "cpu")  # so that the plugin does not look for a driver
    jax.config.update("jax_enable_x64", dtype == "float64")


def with_gradient(family):
    """The gradient of a weighted sum of the answer, and the solution."""

    def total(data):
        found = family.solve(data)
        x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(found.x)])
        return x @ jnp.cos(jnp.arange(x.size, dtype=x.dtype)), found

    return jax.jit(jax.vmap(jax.grad(total, has_aux=True)))


def disagreement(family, data):
    """The problems whose verdict, objective or gradient on the device is not the CPU's."""
    slopes, expected = jax.device_get(with_gradient(family)(data))
    with on_device():
        own_slopes, found = jax.device_get(with_gradient(family)(data))
    assert found.fun.dtype == data.dtype and expected.success.mean() > 0.9
    tol = expected.tol[0]
    is_same = np.isclose(found.fun, expected.fun, 100 * tol, 100 * tol, equal_nan=True)
    error, size = (abs(g).reshape(len(g), -1).max(1) for g in (own_slopes - slopes, slopes))
    return ~(is_same & (found.status == expected.status) & (error <= tol**0.5 * (1 + size)))


def _busy(launches):
    return (
        sum(own.lanes.sum() for own in launches) / sum(own.issued.sum() for own in launches) / LANES
    )


def _grid_of_large_batch(family, dtype):
    """That of its first link."""
    data, grids = jax.ShapeDtypeStruct((LARGE_BATCH, *family.data(1).shape[1:]), dtype), []

    def noted(*args):
        grids.append(device_costs.grid_for(*args))
        return grids[-1]

    with mock.patch.object(cuda, "grid_for", noted), jc.backend("native"):
        jax.jit(jax.vmap(family.solve)).trace(data).lower(lowering_platforms=("cuda",))
    return grids[0]


def count(case):
    """A few warps of a large batch."""
    name, dtype = case
    use_precision(dtype)
    family, threads = FAMILIES[name], FAMILIES[name].warps * LANES
    grid = _grid_of_large_batch(family, dtype)
    data = family.data(threads * grid.slots * family.rounds).astype(dtype)
    sample = mock.patch.multiple(device_costs, _MOST_THREADS=threads, _MOST_SLOTS=grid.slots)
    with sample, on_device() as launches:
        found = jax.block_until_ready(jax.jit(jax.vmap(family.solve))(data))
    first = [launch for launch in launches if launch.ptx == launches[0].ptx]
    issued, used = sum(own.issued.sum() for own in launches), resources(first[0].ptx, "sm_80")
    shares = (f"{share:.0%}" for share in (found.success.mean(), _busy(first), _busy(launches)))
    state_bytes = first[0].state_bytes // (threads * grid.slots)
    memory = used.local_bytes, first[0].scratch_bytes // threads, state_bytes
    counts = (f"{number:,.0f}" for number in (issued * LANES / len(data), used.registers, *memory))
    return (name, dtype, f"{grid.threads:,} × {grid.slots}", *shares, *counts), _busy(launches)


def main():
    shares, memory = ("converged", "busy, first try", "busy, all"), ("local", "scratch", "state")
    header(
        "family",
        "type",
        "threads × problems",
        *shares,
        "instructions",
        "registers",
        *(f"{m}, B" for m in memory),
    )
    cases, least = itertools.product(sys.argv[1:] or FAMILIES, ("float32", "float64")), 1
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        for cells, busy in pool.imap(count, cases):
            row(*cells)
            least = min(least, busy)
    if least < LEAST_BUSY:
        raise SystemExit(f"Some lanes are less than {LEAST_BUSY:.0%} busy.")


if __name__ == "__main__":
    main()
