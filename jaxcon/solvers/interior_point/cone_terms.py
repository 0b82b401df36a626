"""What cones add to Newton's equations.

A cone's slack `s` and its dual `z` aim at `z = μ s⁻¹`, as a gap and its multiplier do. Linearized
with Nesterov and Todd's scaling, that equation is diagonal in a frame of its own. So with the
cone's rows turned into that frame, each is like the row of an inequality.
"""

from typing import Any

import jax.numpy as jnp

from jaxcon.arrays import Scalar, Vector, eps, largest
from jaxcon.cones.product import Cones

# An eigenvalue is lost among this many roundings of the largest, so μ stops there.
_RESOLUTION, _LIFT = 4, 2
# How much of the way to a cone's boundary the shortest and the longest steps go, as in SDPT3.
_SHARES = 0.9, 0.99


class ConeTerms:
    def __init__(self, cones: Cones, slack: Vector, dual: Vector) -> None:
        self.cones, self.slack, self.dual = cones, cones.tail(slack), dual
        self._factors = cones.each("factored", slack), cones.each("factored", dual)
        self.inverse = cones.apply("inverse", self._factors[0])
        scalings = cones.each("scaling", self._factors[0], slack, dual)
        self.frames = [frame for frame, _ in scalings]
        self.compliance = cones.flat([diagonal for _, diagonal in scalings])

    def pressure(self, mu: Scalar) -> Vector:
        sizes = self.cones.peak(jnp.abs(self.slack)) * self.cones.peak(jnp.abs(self.dual))
        return jnp.maximum(mu, _RESOLUTION * eps(sizes) * sizes) * self.inverse

    def corrector(self, slack_change: Vector, dual_change: Vector) -> Vector:
        """Mehrotra's second-order term, as a pressure."""
        return self.cones.apply("second_order", self.frames, slack_change, dual_change)

    def rates(self, slack_change: Vector, dual_change: Vector, fraction: Any) -> list[Scalar]:
        """The shares of the way to the boundary that these go.

        They are scaled so that `fraction` stands for `_SHARES`, unless it is a plain number.
        """
        pairs = zip(self._factors, (slack_change, dual_change), strict=True)
        ratios = [self.cones.apply("least_ratio", *pair) for pair in pairs]
        rates = [largest(jnp.minimum(ratio, 0)) for ratio in ratios]
        low, high = _SHARES
        share = low + (high - low) / jnp.maximum(jnp.maximum(*rates), 1)
        return [(1 if isinstance(fraction, float) else fraction / share) * rate for rate in rates]


def inside_cones(cones: Cones, values: Vector, inset: Vector) -> Vector:
    """The whole vector, with each cone's part as far inside as `inset`, or as it was outside."""
    if not cones:
        return values
    least = cones.apply("least", values)
    shift = jnp.maximum(jnp.maximum(cones.tail(inset), -least) - least, 0)
    return cones.with_tail(values, cones.tail(values) + shift * cones.identity)


def stepped(cones: Cones, values: Vector, change: Vector, length: Scalar) -> Vector:
    """With a rounding's worth added to the eigenvalues, so that none is rounded away."""
    values = values + length * change
    lift = _LIFT * eps(values) * cones.peak(jnp.abs(values)) * cones.identity
    return cones.with_tail(values, cones.tail(values) + lift)


def central_dual(cones: Cones, slack: Vector, mu: Scalar) -> Vector:
    return mu * cones.apply("inverse", cones.each("factored", slack))
