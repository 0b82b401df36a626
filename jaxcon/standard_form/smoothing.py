"""The barriers that `smoothing=μ` adds to a problem.

They are never added to its objective, where their curvature of `1 / μ` would swamp every scale.
They change its KKT conditions instead: each slack times its multiplier is `μ`, and not zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcon.arrays import Mask, PyTree, Scalar, Vector, eps, tiny
from jaxcon.cones.product import Cones
from jaxcon.standard_form.program import Program

# A value is taken to be uncertain by this multiple of `eps · |value|`.
_LAST_DIGITS = 4


class Ranges(NamedTuple):
    """The bounds of the variables, or of the rows."""

    lower: Vector
    upper: Vector
    has_barrier: Mask  # on each of its finite sides

    @staticmethod
    def of(lower: Vector, upper: Vector, weights: Any) -> "Ranges":
        is_bounded = jnp.isfinite(lower) | jnp.isfinite(upper)
        return Ranges(lower, upper, (weights > 0) & is_bounded & (lower != upper))

    def unexplained(self, mu: Scalar, values: Vector, multipliers: Vector, reach: Vector) -> Vector:
        """Each multiplier minus the nearest `μ / slack` term at a value within `reach`."""
        values = jnp.clip(values, self.lower, self.upper)
        reach += _LAST_DIGITS * eps(values) * jnp.abs(values) + tiny(values) ** 0.5

        def slope(shift: Vector) -> Vector:
            gaps = values - self.lower + shift, self.upper - values - shift
            below, above = (jnp.where(gap > 0, mu / gap, jnp.inf) for gap in gaps)
            return below - above

        explained = jnp.clip(multipliers, slope(reach), slope(-reach))
        return multipliers - jnp.where(self.has_barrier & (mu > 0), explained, 0)


class Barriers(NamedTuple):
    mu: Scalar
    variables: Ranges
    rows: Ranges  # the rows of cones have no barrier here
    cone_weights: Any  # the weight of `Cone.barrier`, for each row of the cones

    @staticmethod
    def of(program: Program) -> "Barriers | None":
        if program.barrier_weights is None:
            return None
        of_variables, of_rows = program.barrier_weights
        return Barriers(
            jnp.asarray(program.source.smoothing),
            Ranges.of(program.lower, program.upper, of_variables),
            Ranges.of(program.row_lower, program.row_upper, of_rows),
            of_rows[of_rows.size - program.all_cones.size :],
        )

    @property
    def held_variables(self) -> Mask:
        return self.variables.has_barrier & (self.mu > 0)

    def held_rows(self, cones: Cones) -> Mask:
        return cones.with_tail(self.rows.has_barrier, True) & (self.mu > 0)


class OnPath(NamedTuple):
    """The cones' slacks on the central path that are nearest to the given slacks and duals."""

    slack: Vector
    frames: list[PyTree]
    compliance: Vector  # in `frames`, how far the slack falls per unit rise of the dual

    @staticmethod
    def of(cones: Cones, rows: Vector, y: Vector, levels: Vector, exchange: Vector) -> "OnPath":
        """`exchange` converts a dual to the slack's units, and `levels` is μ times the weights."""
        parts = cones.each("split", cones.tail(rows) - exchange * cones.tail(y), exchange * levels)
        slack, _, frames, diagonal = zip(*parts, strict=True)
        return OnPath(cones.flat(slack), list(frames), exchange * cones.flat(diagonal))
