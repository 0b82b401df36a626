"""Backward induction with two assets and a fixed cost, beside a search over a grid of choices."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.interpolate import RegularGridInterpolator

import jaxcon as jc
from benchmarks.timing import begin, header, race, row

YEARS, FIXED_COST, RETURNS, WAGES = 20, 0.1, (1.01, 1.06), np.array([0.6, 1.0, 1.5])
NODES = 10 * np.linspace(0, 1, 20) ** 2, 20 * np.linspace(0, 1, 15) ** 2
TASTES = np.array([0.95, 2.0])


def values(maximum, tastes):
    """At each age, wage and holding. `maximum` takes a function of so many shares in [0, 1]."""
    holdings = np.reshape(np.meshgrid(*NODES, indexing="ij"), (2, -1)).T * RETURNS

    def utility(eaten):
        return eaten ** (1 - tastes[1]) / (1 - tastes[1])

    def household(table, wage, holding):
        def worth(budget, kept, *, illiquid):
            later = RegularGridInterpolator(NODES, table, fill_value=None)
            liquid = kept * jnp.minimum(0.999 * budget, NODES[0][-1])
            return utility(budget - liquid) + tastes[0] * later(jnp.array([[liquid, illiquid]]))[0]

        def trading(shares):
            budget = wage + holding.sum() - FIXED_COST
            illiquid = shares[1] * jnp.minimum(0.999 * budget, NODES[1][-1])
            return worth(budget - illiquid, shares[0], illiquid=illiquid)

        def waiting(shares):
            return worth(
                wage + holding[0], shares[0], illiquid=jnp.minimum(holding[1], NODES[1][-1])
            )

        return jnp.maximum(maximum(waiting, 1), maximum(trading, 2))

    def year(later, _):
        expected = (0.7 * later + 0.3 * later.mean(0)).reshape(len(WAGES), *map(len, NODES))
        now = jax.vmap(jax.vmap(household, (None, None, 0)), (0, 0, None))(
            expected, WAGES, holdings
        )
        return now, now

    return jax.lax.scan(year, utility(WAGES[:, None] + holdings.sum(1)), length=YEARS)[1]


def on_a_grid(function, size):
    axis = np.linspace(0, 1, {1: 200, 2: 60}[size])
    return jax.vmap(function)(np.reshape(np.meshgrid(*[axis] * size), (size, -1)).T).max()


def by_jaxcon(function, size):
    options = {"domain": jc.Interval(0, 1), "starts": 4, "samples": 256}
    return jc.maximize(function, jnp.full(size, 0.5), **options).fun


def main():
    begin()
    calls = [partial(jax.jit(partial(values, way)), TASTES) for way in (by_jaxcon, on_a_grid)]
    ours, theirs = (call() for call in calls)
    times = race(*calls, rounds=3)
    header("no lower than the grid's", "jaxcon, s", "grid, s", "ratio")
    share = np.mean(ours >= theirs - 1e-6)
    row(f"{share:.2%}", *(f"{seconds:.2f}" for seconds in times), f"{times[1] / times[0]:.1f}")


if __name__ == "__main__":
    main()
