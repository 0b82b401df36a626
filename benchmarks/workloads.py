"""Six families of small problems, each solved thousands of times with different data `p`.

Every function takes the array module last, so that one definition serves JAX, NumPy and CasADi.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcon as jc


class Workload(NamedTuple):
    """Minimize `objective` within `bounds`, with `equality == 0` and `inequality >= 0`."""

    name: str
    batch: int
    draw: Callable
    start: Callable
    bounds: Callable
    objective: Callable
    equality: Callable | None = None
    inequality: Callable | None = None

    def data(self, size=None, seed=0):
        return self.draw(np.random.default_rng(seed), size or self.batch)

    def solve(self, p, **options):
        """One problem by jaxcon, in the generic form."""
        kinds = ((jc.Equality, self.equality), (jc.Inequality, self.inequality))
        return jc.minimize(
            lambda x: self.objective(x, p, jnp),
            jnp.asarray(self.start(p, jnp), p.dtype),
            domain=jc.Interval(*self.bounds(p, jnp)),
            constraints=[
                kind(lambda x, rows=rows: rows(x, p, jnp)) for kind, rows in kinds if rows
            ],
            **options,
        )


def _uniform(low, high):
    return lambda rng, size: rng.uniform(low, high, (size, len(low)))


def _constant(*values):
    return lambda p, xp: np.array(values, float)


def _box(lower, upper):
    return lambda p, xp: (np.array(lower, float), np.array(upper, float))


def _lifetime_disutility(x, p, xp):
    """Two-period consumption; `p` is wealth, next income and risk aversion."""
    power = 1 - p[2]
    now, later = x[0], 1.03 * (p[0] - x[0]) + p[1]
    return -(xp.exp(power * xp.log(now)) / power + 0.96 * (xp.exp(power * xp.log(later)) / power))


_SAMPLES = np.linspace(0, 1, 48)


def _bump(shape, xp):
    height, centre, width, floor = (shape[k : k + 1] for k in range(4))
    return height * xp.exp(-0.5 * ((_SAMPLES - centre) / width) ** 2) + floor


def _noisy_bumps(rng, size):
    shapes = rng.uniform([0.5, 0.35, 0.06, -0.1], [2.0, 0.65, 0.2, 0.2], (size, 4))
    return _bump(shapes.T[..., None], np)[0] + 0.05 * rng.standard_normal((size, _SAMPLES.size))


def _markets(rng, size):
    returns, variances = rng.normal(0.06, 0.04, (size, 16)), rng.uniform(0.01, 0.09, (size, 16))
    return np.hstack([returns, variances, rng.normal(0.0, 0.12, (size, 48))])


def _risk_less_return(x, p, xp):
    """Mean-variance; `p` is 16 returns, 16 own variances and loadings on three factors."""
    exposures = p[32:].reshape(3, 16) @ x
    return 2 * (xp.sum(exposures**2) + xp.sum(p[16:32] * x * x)) - xp.sum(p[:16] * x)


def _squared_distances(x, point, xp):
    """From `point` to each of a unicycle's 15 positions; `x` is its speeds, then its turn rates."""
    heading = 0.2 * xp.cumsum(x[15:])
    east, north = (0.2 * xp.cumsum(x[:15] * wave(heading)) for wave in (xp.cos, xp.sin))
    return (east - point[0:1]) ** 2 + (north - point[1:2]) ** 2


_ALL = [
    Workload(
        "savings",
        262_144,
        _uniform([0.2, 0.5, 1.5], [4.0, 2.5, 4.0]),
        lambda p, xp: 0.5 * p[:1],
        lambda p, xp: (np.full(1, 1e-3), p[:1]),
        _lifetime_disutility,
    ),
    Workload(
        "half_disk",
        65_536,
        _uniform([-2.0, -2.0], [2.0, 2.0]),
        _constant(0.5, 0.5),
        _box([-np.inf] * 2, [np.inf] * 2),
        lambda x, p, xp: (x[0] - p[0]) ** 2 + 2 * (x[1] - p[1]) ** 2,
        inequality=lambda x, p, xp: xp.array([1 - x[0] ** 2 - x[1] ** 2, x[0] + x[1]]),
    ),
    Workload(
        "hs71",
        32_768,
        _uniform([20.0, 35.0], [30.0, 45.0]),
        _constant(1, 5, 5, 1),
        _box([1] * 4, [5] * 4),
        lambda x, p, xp: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        equality=lambda x, p, xp: xp.array([xp.sum(x * x) - p[1]]),
        inequality=lambda x, p, xp: xp.array([x[0] * x[1] * x[2] * x[3] - p[0]]),
    ),
    Workload(
        "peak_fit",
        16_384,
        _noisy_bumps,
        _constant(1, 0.5, 0.15, 0.1),
        _box([0, 0, 0.02, 0], [5, 1, 0.5, 1]),
        lambda x, p, xp: xp.sum((_bump(x, xp) - p) ** 2),
    ),
    Workload(
        "portfolio",
        4_096,
        _markets,
        _constant(*[1 / 16] * 16),
        _box([0] * 16, [0.2] * 16),
        _risk_less_return,
        equality=lambda x, p, xp: xp.array([xp.sum(x) - 1]),
    ),
    # Drive to the goal p[:2], around a disk of radius 0.3 at p[2:].
    Workload(
        "unicycle",
        1_024,
        _uniform([1.8, -1.0, 0.8, -0.5], [2.6, 1.0, 1.3, 0.5]),
        _constant(*[0.1] * 15, *[0] * 15),
        _box([0] * 15 + [-1.5] * 15, [1.5] * 30),
        lambda x, p, xp: xp.sum(_squared_distances(x, p[:2], xp)) + 0.1 * xp.sum(x * x),
        inequality=lambda x, p, xp: _squared_distances(x, p[2:], xp) - 0.3**2,
    ),
]
WORKLOADS = {workload.name: workload for workload in _ALL}
