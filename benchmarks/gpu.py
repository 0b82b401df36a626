"""Checks both routes on a GPU against the CPU, times them, and prints a report to share.

python -m benchmarks.gpu [NAME ...]
"""

import sys

import jax
import numpy as np

import jaxcon as jc
from benchmarks.timing import begin, header, measure, row
from benchmarks.workloads import WORKLOADS

# The share of answers that must agree. Rounding takes a few to another local minimum.
AGREEING = 0.97


def on(device, route, workload, data):
    """Solves a second, seconds to compile, and the answers."""
    with jc.backend(route):
        solve, there = jax.jit(jax.vmap(workload.solve)), jax.device_put(data, device)
        seconds, compiling, solution = measure(lambda: solve(there), repeats=3)
    return len(data) / seconds, compiling, jax.device_get(solution)


def report(device, workload, dtype):
    data = workload.data().astype(dtype)
    rate, _, expected = on(jax.devices("cpu")[0], "auto", workload, data)
    cells, shares, tol = [workload.name, dtype, f"{rate:,.0f}"], [], 100 * expected.tol[0]
    for route in ("native", "xla"):
        rate, compiling, found = on(device, route, workload, data)
        same = (found.status == expected.status) & np.isclose(found.fun, expected.fun, tol, tol)
        shares.append(same.mean())
        cells += [f"{rate:,.0f}", f"{compiling:.0f}", f"{same.mean():.2%}"]
    row(*cells, jc.routes(jax.vmap(workload.solve), data)[0].name)
    return min(shares) >= AGREEING


def main():
    if jax.default_backend() != "gpu":
        raise SystemExit('JAX sees no GPU. Install it with: pip install "jax[cuda13]"')
    begin()
    print(f"jaxcon {jc.__version__}; {jax.devices()[0].client.platform_version}\n")
    each = [(f"{route}, solves/s", "compile, s", "as the CPU's") for route in ("kernel", "XLA")]
    header("workload", "type", "CPU, solves/s", *each[0], *each[1], "default route")
    workloads = [WORKLOADS[name] for name in sys.argv[1:] or WORKLOADS]
    agreed = [report(jax.devices()[0], w, t) for w in workloads for t in ("float32", "float64")]
    if not all(agreed):
        raise SystemExit("Some answers differ from the CPU's.")


if __name__ == "__main__":
    main()
