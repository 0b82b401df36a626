"""Many bounded fits with their errors, beside a loop over SciPy; one tall fit; and a kink.

python -m benchmarks.fits
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcon as jc
from benchmarks.timing import begin, header, in_own_process, measure, peak_memory, race, row, timed
from benchmarks.workloads import WORKLOADS

FITS, SAMPLE, HOUSEHOLDS = 100_000, 200, 20_000
POINTS = np.linspace(0, 1, 48)


def peak(x, p, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def fits():
    workload = WORKLOADS["peak_fit"]
    data, start, bounds = workload.data(FITS), workload.start(None, np), workload.bounds(None, np)
    ours = jc.batch(lambda y: jc.curve_fit(peak, POINTS, y, start, domain=jc.Interval(*bounds)))

    def by_scipy():
        return [
            optimize.curve_fit(lambda x, *p: peak(x, p, np), POINTS, y, start, bounds=bounds)
            for y in data[:SAMPLE]
        ]

    found = timed(lambda: ours(data))[1]
    seconds, peer_seconds = race(lambda: ours(data), by_scipy, rounds=3)
    expected = np.array([np.sqrt(np.diag(covariance)) for _, covariance in by_scipy()])
    errors = np.asarray(found.stderr[:SAMPLE])
    inside = (errors > 0).all(1)  # SciPy does not hold a parameter that is on its bound.
    rate, peer_rate = FITS / seconds, SAMPLE / peer_seconds
    header("fits", "converged", "errors against SciPy's", "fits/s", "SciPy's", "ratio", "peak MiB")
    row(
        f"{FITS:,}",
        f"{found.solution.success.mean():.2%}",
        f"{np.abs(errors / expected - 1)[inside].max():.0e}",
        *(f"{value:,.0f}" for value in (rate, peer_rate, rate / peer_rate, peak_memory())),
    )


def _misfit(p, x, y):
    return peak(x, p) - y


def tall_fit(points):
    """A call that fits one peak to so many points, and its start and data."""
    x, start = jnp.linspace(0, 1, points), np.array([1, 0.4, 0.2, 0])
    y = peak(x, [2, 0.5, 0.1, 0.3]) + 0.1 * jax.random.normal(jax.random.key(0), x.shape)
    solve = jax.jit(lambda *data: jc.least_squares(_misfit, start, data))
    return lambda: solve(x, y), start, (x, y)


def tall(points):
    """Its seconds, SciPy's with the same functions compiled by JAX, and its own peak memory."""
    jax.config.update("jax_enable_x64", True)
    ours, start, data = tall_fit(points)
    seconds, _, solution = measure(ours, repeats=3)
    memory, values, slopes = peak_memory(), jax.jit(_misfit), jax.jit(jax.jacfwd(_misfit))
    theirs = measure(lambda: optimize.least_squares(values, start, slopes, args=data).x, 1)[0]
    times = f"{seconds:.2f}", f"{theirs:.2f}", f"{theirs / seconds:.1f}"
    return f"{points:,}", bool(solution.success), *times, f"{memory:,.0f}"


def smooth(saved, xp=jnp):
    return 4.75 * xp.log(1.03 * saved + 1)


def over_a_table(saved):
    grid = np.linspace(0, 20, 200)
    return jnp.interp(saved, grid, smooth(grid, np))


def bellman_steps(future):
    def solve(w):
        return jc.maximize(lambda c: jnp.log(c) + future(w - c), w / 2, domain=jc.Interval(1e-3, w))

    batched, wealth = jax.jit(jax.vmap(solve)), jnp.linspace(0.6, 21, HOUSEHOLDS)
    return lambda: batched(wealth)


def kinks():
    calls = bellman_steps(over_a_table), bellman_steps(smooth)
    shares = [call().success.mean() for call in calls]
    times = [1e6 * seconds / HOUSEHOLDS for seconds in race(*calls)]
    header("Bellman steps converged", "over a table, µs", "smooth, µs", "ratio")
    row(f"{min(shares):.2%}", *(f"{value:.2f}" for value in times), f"{times[0] / times[1]:.0f}")


if __name__ == "__main__":
    begin()
    header("points", "converged", "jaxcon, s", "SciPy, s", "ratio", "peak MiB")
    for points in (10**6, 10**7):
        row(*in_own_process(tall, points))
    print()
    fits()
    print()
    kinks()
