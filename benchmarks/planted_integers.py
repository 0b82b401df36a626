"""Convex problems with whole numbers, whose minima are found by trying every whole point.

python -m benchmarks.planted_integers [COUNT [SEED]]

In each family the other variables have a closed form, once the integers are given.
"""

import itertools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks.timing import header, row

SIZE, ROWS = 4, 3


class Data(NamedTuple):
    mixing: Any
    target: Any
    prices: Any
    rows: Any
    limits: Any
    start: Any
    unit: Any

    def misses(self, z):
        return self.mixing @ z - self.target

    def room(self, z):
        return self.limits - self.rows @ z


def draw(seed, count):
    rng = np.random.default_rng(seed)
    shapes = (SIZE + 1, SIZE), (SIZE + 1,), (SIZE,), (ROWS, SIZE), (ROWS,), (SIZE,)
    mixing, target, prices, rows, limits, start = (rng.normal(size=(count, *s)) for s in shapes)
    start *= rng.choice([0, 1, 9], (count, 1))
    return Data(mixing, 2 * target, prices, rows, limits, start, 10.0 ** rng.integers(-3, 4, count))


class Family(NamedTuple):
    """Each function takes the integers, the others and the data."""

    cost: Any
    constraints: Any = lambda data: []
    room: Any = lambda z, data: 0  # of the integers alone, as the constraints imply it
    best_others: Any = lambda z, data: z[:0]
    bounds: tuple[int, int] = (-2, 2)

    def solve(self, data, **options):
        start = data.start + sum(self.bounds) // 2, 0 * self.best_others(data.start, data)
        return jc.minimize(
            lambda x: data.unit * self.cost(*x, data),
            start,
            domain=(jc.Integer(*self.bounds), None),
            constraints=self.constraints(data),
            **options,
        )

    def value(self, z, data):
        """Over `unit`, and infinite where no other variables are feasible."""
        cost = self.cost(z, self.best_others(z, data), data)
        return jnp.where(jnp.all(self.room(z, data) >= 0), cost, jnp.inf)

    def outcomes(self, data, dtype="float64", **options):
        """The solutions, and which are right and which false. It needs x64."""
        rounded = jax.tree.map(lambda leaf: leaf.astype(dtype), data)
        found = jax.jit(jax.vmap(lambda data: self.solve(data, **options)))(rounded)
        data, slack = jax.tree.map(np.float64, rounded), 1e-6 if dtype == "float64" else 1e-3
        every = np.array(
            [*itertools.product(np.arange(self.bounds[0], self.bounds[1] + 1.0), repeat=SIZE)]
        )
        least = jax.jit(jax.vmap(lambda d: jax.vmap(self.value, (0, None))(every, d).min()))(data)
        own = jax.vmap(self.value)(np.float64(found.x[0]), data), found.fun / data.unit
        is_least = np.isclose(own, least, slack, slack).all(0) & (found.x[0] % 1 == 0).all(1)
        is_right = np.where(
            least < np.inf, found.success & is_least, found.status == jc.Status.INFEASIBLE
        )
        claims = np.isin(
            found.status, [jc.Status.CONVERGED, jc.Status.INFEASIBLE, jc.Status.UNBOUNDED]
        )
        return found, is_right, claims & ~is_right


def _with_room(cost, room, **others):
    return Family(cost, lambda d: [jc.Inequality(lambda x: room(x[0], d))], room, **others)


def _squares(z, _, data):
    return jnp.sum(data.misses(z) ** 2)


def _parity(z, data):
    """An equality with whole coefficients, which often has no whole point."""
    return jnp.round(2 * data.rows[0]) @ z - jnp.round(3 * data.limits[0])


def _charged(data):
    def room(x):
        return x[1], 5 * x[0] - x[1], 2 - x[0].sum()

    return [jc.Inequality(room)]


def _covering(data):
    return [jc.Inequality(lambda x: (x[1] - data.misses(x[0]), x[1], data.room(x[0])))]


FAMILIES = {
    "lattice": _with_room(_squares, lambda z, d: d.room(z)),
    "singular": _with_room(
        lambda z, _, d: jnp.sum(d.misses(z)[:2] ** 2) + d.prices @ z, lambda z, d: d.room(z)
    ),
    "far from zero": Family(lambda z, _, d: _squares(z - 1000, _, d), bounds=(998, 1002)),
    "equality": Family(
        lambda z, _, d: d.prices @ z,
        lambda d: [jc.Equality(lambda x: _parity(x[0], d))],
        lambda z, d: -abs(_parity(z, d)),
    ),
    "linear": Family(
        lambda z, over, d: d.prices @ z + over.sum(),
        _covering,
        lambda z, d: d.room(z),
        lambda z, d: jnp.maximum(d.misses(z), 0),
    ),
    "fixed charges": Family(
        lambda z, w, d: jnp.abs(d.prices) @ z + jnp.sum((w - d.target[:SIZE]) ** 2),
        _charged,
        lambda z, d: 2 - z.sum(),
        lambda z, d: jnp.clip(d.target[:SIZE], 0, 5 * z),
        (0, 1),
    ),
    "smooth": Family(lambda z, _, d: jnp.sum(jnp.sqrt(1 + d.misses(z) ** 2))),
    "ellipsoid": _with_room(lambda z, _, d: d.prices @ z, lambda z, d: 9 - _squares(z, None, d)),
    "exponential": _with_room(
        lambda z, w, d: jnp.sum(jnp.exp(w - d.rows @ z) - w) + _squares(z, w, d),
        lambda z, d: 6 - jnp.exp(d.prices * z).sum(),
        best_others=lambda z, d: d.rows @ z,
    ),
    "cone": Family(
        lambda z, t, d: t.sum() + d.prices @ z / 2,
        lambda d: [jc.SecondOrderCone(lambda x: (x[1][0], d.misses(x[0])))],
        best_others=lambda z, d: jnp.linalg.norm(d.misses(z))[None],
    ),
    "one-norm": _with_room(lambda z, _, d: jnp.abs(d.misses(z)).sum(), lambda z, d: d.room(z)),
}


def main():
    jax.config.update("jax_enable_x64", True)
    count, seed = (int(word) for word in [*sys.argv[1:], *("1000", "0")[len(sys.argv) - 1 :]])
    header("family", "type", "right", "false", "infeasible", "mean nodes")
    totals = np.zeros(2, int)
    for (name, family), dtype in itertools.product(FAMILIES.items(), ("float64", "float32")):
        found, *marks = family.outcomes(draw(seed, count), dtype)
        totals += (counts := np.sum(marks, 1))
        infeasible = np.sum(found.status == jc.Status.INFEASIBLE)
        row(name, dtype, *counts, infeasible, f"{found.steps.mean():.1f}")
    print(f"\n{totals[0]:,} of {2 * count * len(FAMILIES):,} right, and {totals[1]} false.")
    raise SystemExit(bool(totals[1]))


if __name__ == "__main__":
    main()
