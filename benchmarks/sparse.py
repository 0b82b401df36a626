"""Trajectory optimization beside IPOPT and fatrop, and how its cost grows with the horizon.

python -m benchmarks.sparse
"""

import itertools
from functools import partial

import jax
import numpy as np

from benchmarks.plants import QUADROTOR
from benchmarks.timing import begin, header, in_own_process, measure, peak_memory, race, row, timed
from benchmarks.trajectories import by_casadi, swing_up

REST = np.zeros(4)
# The peers solve one problem after another, so a sample gives their rate.
BATCH, SAMPLE = 256, 32


def against_peers(title, horizon, firsts):
    solve = partial(swing_up, horizon=horizon)
    ours = jax.jit(jax.vmap(solve) if len(firsts) > 1 else lambda one: solve(one[0]))
    peers = [by_casadi(plugin, horizon) for plugin in ("ipopt", "fatrop")]
    calls = [lambda peer=peer: np.array(list(map(peer, firsts[:SAMPLE]))) for peer in peers]
    solution, best = timed(lambda: ours(firsts))[1], calls[0]()
    seconds, *others = race(lambda: ours(firsts), *calls, rounds=3)
    ipopt, fatrop = (other * len(firsts) / len(best) for other in others)
    good = np.ravel(solution.success)[:SAMPLE] & ~(
        np.ravel(solution.fun)[:SAMPLE] > best * (1 + 1e-6)
    )
    times = (f"{1e3 * value:,.0f}" for value in (seconds, ipopt, fatrop))
    row(
        title,
        f"{solution.success.mean():.0%}",
        f"{good.mean():.0%}",
        *times,
        f"{ipopt / seconds:.1f}",
    )


def growth(horizon):
    jax.config.update("jax_enable_x64", True)
    before, solve = peak_memory(), partial(swing_up, horizon=horizon)
    plain, both = jax.jit(solve), jax.jit(jax.value_and_grad(lambda first: solve(first).fun))
    seconds, compiling, solution = measure(lambda: plain(REST), repeats=2)
    memory = peak_memory()
    both(REST)
    alone, with_gradient = race(lambda: plain(REST), lambda: both(REST), rounds=3)
    return (
        f"{horizon:,}",
        f"{int(solution.steps)}" + ("" if solution.success else ", failed"),
        f"{1e3 * seconds / solution.steps:.2f}",
        f"{compiling + seconds:.1f}",
        f"{memory:,.0f} ({memory - before:,.0f} more)",
        f"{with_gradient / alone:.2f}",
    )


def batch_growth(form, horizon):
    """Of the quadrotors. The gradient is that of the first inputs, by the first state."""
    jax.config.update("jax_enable_x64", True)
    plant, firsts = QUADROTOR._replace(horizon=horizon), QUADROTOR.first_states()[0]

    def first_inputs(first):
        found = getattr(plant, f"by_{form}")(first)
        return jax.tree.leaves(found.x)[-1][0].sum(), found

    plain, both = (
        jax.jit(jax.vmap(f)).lower(firsts).compile()
        for f in (first_inputs, jax.grad(first_inputs, has_aux=True))
    )
    buffers = plain.memory_analysis().temp_size_in_bytes / 2**20
    found = timed(lambda: plain(firsts))[1][1]
    memory = peak_memory()
    alone, with_gradient = race(lambda: plain(firsts), lambda: both(firsts), rounds=4)
    return (
        f"{form}, {horizon}",
        f"{found.success.mean():.0%}",
        f"{found.steps.mean():.1f}",
        f"{1e6 * alone / len(firsts) / horizon:.1f}",
        f"{buffers:,.0f}",
        f"{memory:,.0f}",
        f"{with_gradient / alone:.2f}",
    )


def main():
    begin()
    costs = "µs for each stage", "buffers, MiB", "peak MiB", "with gradient ÷ solve"
    header("quadrotors, horizon", "converged", "steps", *costs)
    for case in itertools.product(("shooting", "rollout"), (30, 100, 300)):
        row(*in_own_process(batch_growth, *case))
    print()
    header("horizon", "steps", "step, ms", "first call, s", "peak MiB", "with gradient ÷ solve")
    for horizon in (400, 4_000):
        row(*in_own_process(growth, horizon))
    print()
    times = "jaxcon, ms", "IPOPT, ms", "fatrop, ms"
    header("cart-pole", "converged", "as good as IPOPT's", *times, "IPOPT ÷ jaxcon")
    against_peers("horizon 400", 400, REST[None])
    firsts = np.random.default_rng(0).uniform(-0.2, 0.2, (BATCH, 4))
    against_peers(f"{BATCH} first states, horizon 100", 100, firsts)


if __name__ == "__main__":
    main()
