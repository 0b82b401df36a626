"""What a derivative of the answer costs, and what a warm start saves."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks.timing import begin, header, race, row
from benchmarks.workloads import WORKLOADS


def gradient_cost(workload):
    def loss(p, max_steps=None):
        return jnp.sum(workload.solve(p, max_steps=max_steps).x ** 3)

    def buffers(max_steps):
        program = jax.jit(jax.value_and_grad(lambda p: loss(p, max_steps)))
        return program.lower(data[0]).compile().memory_analysis().temp_size_in_bytes / 2**10

    data = workload.data()
    alone, both = jc.batch(loss), jc.batch(jax.value_and_grad(loss))
    solve, with_gradient = race(lambda: alone(data), lambda: both(data), rounds=40)
    row(workload.name, f"{with_gradient / solve:.2f}", f"{buffers(30):.1f}", f"{buffers(3000):.1f}")


def warm_steps(workload):
    data = workload.data(4096)
    changed = data * (1 + 0.01 * np.random.default_rng(1).choice([-1, 1], data.shape))
    from_cold, changed = jax.jit(jax.vmap(workload.solve)), jnp.asarray(changed)
    from_warm = jax.jit(jax.vmap(lambda p, start: workload.solve(p, warm_start=start)))
    earlier = from_cold(data)
    calls = lambda: from_cold(changed), lambda: from_warm(changed, earlier)
    cold, warm = (call() for call in calls)
    steps, seconds = (f"{s.steps.mean():.1f}" for s in (cold, warm)), race(*calls, rounds=20)
    row(workload.name, *steps, f"{seconds[0] / seconds[1]:.1f}", f"{warm.success.mean():.1%}")


def main():
    begin()
    header("workload", "value and gradient ÷ solve", "KiB at max_steps=30", "at 3,000")
    for name in ("hs71", "portfolio"):
        gradient_cost(WORKLOADS[name])
    print()
    header("workload", "cold steps", "warm steps", "times as fast", "warm converged")
    for name in ("hs71", "portfolio", "unicycle"):
        warm_steps(WORKLOADS[name])


if __name__ == "__main__":
    main()
