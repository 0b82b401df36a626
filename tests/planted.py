"""Seeded families of convex problems whose answers are planted through the KKT conditions.

`draw` gives a batch of one family. Each problem also has a `Disguise`, which changes how it is
stated but not what it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc

SIZE, ROWS = 3, 5


class Family(NamedTuple):
    """The curved parts of the objective and of the rows, given the way `d` from the answer.

    Each is convex, and has neither value nor slope at zero.
    """

    objective: Any
    rows: Any


def _log_mean_exp(values):
    return jax.nn.logsumexp(values - values.mean(-1, keepdims=True), -1) - np.log(values.shape[-1])


FAMILIES = {
    "vertex": Family(lambda d, M: 0.0, lambda d, M: 0.0),
    "trough": Family(lambda d, M: (M[0, 0] @ d) ** 2, lambda d, M: 0.0),
    "ellipsoids": Family(lambda d, M: 0.0, lambda d, M: jnp.sum((M @ d) ** 2, -1)),
    "softmax": Family(lambda d, M: _log_mean_exp(M[0] @ d), lambda d, M: _log_mean_exp(M @ d)),
    "hyperbolic": Family(
        lambda d, M: jnp.sum(jnp.sqrt(1 + (M[0] @ d) ** 2) - 1), lambda d, M: (M[:, 0] @ d) ** 2
    ),
}


class Disguise(NamedTuple):
    start: Any  # in plain units, as is the box
    box: Any
    units: Any
    row_units: Any
    objective_unit: Any


class Planted(NamedTuple):
    """Its least objective is one."""

    answer: Any
    slope: Any
    normals: Any
    slacks: Any
    shapes: Any
    disguise: Disguise

    def objective(self, family, x):
        d = x - self.answer
        return 1 + self.slope @ d + FAMILIES[family].objective(d, self.shapes)

    def room(self, family, x):
        d = x - self.answer
        return self.slacks + self.normals @ d - FAMILIES[family].rows(d, self.shapes)

    def statement(self, family):
        """The objective, and the options that `minimize` and `check_kkt` share."""
        _, box, units, row_units, objective_unit = self.disguise
        rows = jc.Inequality(lambda u: row_units * self.room(family, u / units), 0, box * row_units)
        options = {"domain": jc.Interval(-box * units, box * units), "constraints": rows}
        return lambda u: objective_unit * self.objective(family, u / units), options

    def solve(self, family):
        """The status, the point in plain units, and how far that is from right."""
        (fun, options), units = self.statement(family), self.disguise.units
        solution = jc.minimize(fun, self.disguise.start * units, **options)
        x = solution.x / units
        error = jnp.maximum(self.objective(family, x) - 1, -self.room(family, x).min())
        return solution.status, x, error

    def balance(self, family, skew, shift=0.0):
        """The equilibrium's status and point, with a rotation added to the objective's gradient.

        The rotation is about the answer, so that stays, and the function is monotone.
        """
        (_, options), (start, _, units, _, unit) = self.statement(family), self.disguise

        def fun(u):
            d = u / units - self.answer
            slopes = jax.grad(lambda x: self.objective(family, x))(u / units)
            return unit * (slopes + (skew - skew.T) @ d + d / 10 + shift) / units

        solution = jc.equilibrium(fun, start * units, **options)
        return solution.status, solution.x / units

    def disguised(self, **changes):
        return self._replace(disguise=self.disguise._replace(**changes))


def draw(seed, count):
    """In plain units and with no box. One to three rows are active, and one may be weakly so."""
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(count, ROWS, SIZE))
    normals[..., 0] = 0.2 + np.abs(normals[..., 0])  # So the region has an interior.
    active = np.arange(ROWS) < rng.integers(1, SIZE + 1, (count, 1))
    multipliers = active * rng.uniform(0.2, 2, (count, ROWS))
    slacks = ~active * rng.uniform(0.1, 2, (count, ROWS))
    slacks[:, -1] *= rng.random(count) < 0.7
    starts = rng.normal(size=(count, SIZE)) * rng.choice([0, 1e-2, 1, 10], (count, 1))
    ones = np.ones(count)
    plain = Disguise(starts, np.inf * ones, np.ones_like(starts), np.ones_like(slacks), ones)
    slopes = np.einsum("pr,prv->pv", multipliers, normals)
    shapes = rng.normal(size=(count, ROWS, SIZE, SIZE)) / 2
    return Planted(rng.normal(size=(count, SIZE)), slopes, normals, slacks, shapes, plain)
