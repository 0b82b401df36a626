"""The targets of the complementarity products under `smoothing`.

A smoothed product `gap * z` converges to a positive level instead of zero. Each step aims at
`level + μ`, and the rules that choose μ measure the products' distance from their levels.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Flag, Scalar, Vector
from jaxcon.cones.product import Cones
from jaxcon.solvers.interior_point.sides import Sides
from jaxcon.standard_form.smoothing import Barriers


class Levels(NamedTuple):
    of_sides: Vector
    of_cones: Vector  # one entry for each row of the cones
    cones: Cones

    @staticmethod
    def of(barriers: Barriers, sides: Sides, first: int, restoring: Flag) -> "Levels":
        mu = jnp.where(restoring, 0, barriers.mu)
        counts = sides.gather(barriers.variables.has_barrier, barriers.rows.has_barrier[first:])
        return Levels(
            jnp.where(counts & sides.present, mu, 0), mu * barriers.cone_weights, sides.cones
        )

    @property
    def conic_gap(self) -> Any:
        return self.of_cones @ self.cones.identity

    def mean(self, sides: Sides) -> Scalar:
        return sides.mean(self.of_sides, self.conic_gap)

    def barrier(self, gaps: Vector, slack: Vector) -> Scalar:
        """The value that the smoothing barriers add to the objective."""
        total = -self.of_sides @ jnp.log(gaps)
        if not self.cones:
            return total
        shares = self.cones.identity / self.cones.total(self.cones.identity)
        return total + (self.of_cones * shares) @ self.cones.apply("barrier", slack)
