"""What a first call costs, in a new process: with an empty cache, and then with what that left.

python -m benchmarks.first_calls [NAME ...]

Times are of the processor, on all its cores, and leave out the imports.
"""

import os
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcon as jc
from benchmarks.plants import QUADROTOR
from benchmarks.timing import begin, header, in_own_process, row
from benchmarks.workloads import WORKLOADS

HS71 = WORKLOADS["hs71"]
RNG = np.random.default_rng(0)


def by_optax():
    """For comparison: L-BFGS under `jit`, on a quartic of four variables with no constraints."""
    solver = optax.lbfgs()

    def fun(x):
        return jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + jnp.sum((x - 1) ** 2)

    def step(carry, _):
        x, state = carry
        value, slope = jax.value_and_grad(fun)(x)
        change, state = solver.update(slope, state, x, value=value, grad=slope, value_fn=fun)
        return (x + change, state), None

    return jax.jit(lambda x: jax.lax.scan(step, (x, solver.init(x)), length=40)[0][0])(np.zeros(4))


def batch_by_xla():
    with jc.backend("xla"):
        return jax.jit(jax.vmap(HS71.solve))(HS71.data(256))


def one_by_xla():
    with jc.backend("xla"):
        return HS71.solve(HS71.data(1)[0])


def quadrotors(function):
    return jax.jit(jax.vmap(function))(QUADROTOR.first_states()[0])


def median_by_a_loop():
    towns = RNG.normal(size=(60, 2))
    return jc.minimize(lambda x: sum(jnp.linalg.norm(x - town) for town in towns), np.ones(2))


def ranked_losses():
    losses, weights = RNG.normal(size=(100, 4)), np.arange(100) / 100
    return jc.minimize(lambda x: weights @ jnp.sort(losses @ x), np.ones(4), domain=jc.Simplex())


def chain_past_discs():
    """Eight links in a plane, each of which keeps clear of two discs."""
    discs = np.array([[2.0, 1.0], [4.0, 4.5]])

    def ends(angles):
        turns = jnp.cumsum(angles)
        return jnp.cumsum(jnp.stack([jnp.cos(turns), jnp.sin(turns)], 1), 0)

    def clearance(angles):
        tips = ends(angles)
        roots = jnp.vstack([jnp.zeros(2), tips[:-1]])
        along = jnp.clip(jnp.sum((discs[:, None] - roots) * (tips - roots), -1), 0, 1)
        return jnp.linalg.norm(roots + along[..., None] * (tips - roots) - discs[:, None], axis=-1)

    rows = [jc.Equality(lambda a: ends(a)[-1] - np.array([6, 3])), jc.Inequality(clearance, 0.9)]
    return jc.minimize(lambda a: a @ a, np.r_[1.2, np.full(7, -0.2)], constraints=rows)


JOBS = {
    "optax's L-BFGS": by_optax,
    "hs71, one call": lambda: HS71.solve(HS71.data(1)[0]),
    "hs71, a batch": lambda: jax.jit(jax.vmap(HS71.solve))(HS71.data(256)),
    "hs71, a batch of gradients": lambda: jax.jit(jax.vmap(jax.grad(lambda p: HS71.solve(p).x[1])))(
        HS71.data(256)
    ),
    "hs71, one call by XLA": one_by_xla,
    "hs71, a batch by XLA": batch_by_xla,
    "quadrotors": lambda: quadrotors(QUADROTOR.by_shooting),
    "quadrotors, with gradients": lambda: quadrotors(
        jax.grad(lambda x: sum(map(jnp.sum, jax.tree.leaves(QUADROTOR.by_shooting(x).x))))
    ),
    "60 norms in a Python loop": median_by_a_loop,
    "100 weights on a sort": ranked_losses,
    "a chain of links past discs": chain_past_discs,
    "the same under jit": lambda: jax.jit(chain_past_discs)(),
}


def seconds(name, folder):
    os.environ["JAXCON_CACHE_DIR"] = folder
    jax.config.update("jax_enable_x64", True)
    jnp.zeros(1).block_until_ready()
    began = time.process_time()
    result = jax.block_until_ready(JOBS[name]())
    assert np.all(getattr(result, "success", True)), result
    return time.process_time() - began


def main():
    begin()
    header("job", "empty cache, s", "again, s")
    for name in sys.argv[1:] or JOBS:
        with tempfile.TemporaryDirectory() as folder:
            row(name, *(f"{in_own_process(seconds, name, folder):.1f}" for _ in range(2)))


if __name__ == "__main__":
    main()
