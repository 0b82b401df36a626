"""What cones add to Newton's equations.

A cone's slack `s` and dual `z` satisfy `z = μ s⁻¹` on the central path, like a bound's gap and
multiplier. With Nesterov-Todd scaling, the linearized equation is diagonal in a certain orthonormal
basis, the frame. Once rotated into the frame, each row of the cone is treated like a scalar
inequality.
"""

from typing import Any

import jax.numpy as jnp

from jaxcon.arrays import Scalar, Vector, eps, largest
from jaxcon.cones.product import Cones

# In units of `eps` times the largest eigenvalue: the smallest eigenvalue that can be resolved,
# which sets a floor on μ, and the amount that `stepped` adds to every eigenvalue.
_RESOLUTION, _LIFT = 4, 2
# The fraction-to-the-boundary factor for cones, after a very short and a full step, as in SDPT3.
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
        """The dual on the central path, `μ s⁻¹`, with μ kept above each cone's rounding error."""
        sizes = self.cones.peak(jnp.abs(self.slack)) * self.cones.peak(jnp.abs(self.dual))
        return jnp.maximum(mu, _RESOLUTION * eps(sizes) * sizes) * self.inverse

    def corrector(self, slack_change: Vector, dual_change: Vector) -> Vector:
        """Mehrotra's second-order term, to be subtracted from `pressure`."""
        return self.cones.apply("second_order", self.frames, slack_change, dual_change)

    def rates(self, slack_change: Vector, dual_change: Vector, fraction: Any) -> list[Scalar]:
        """The fractions of the distance to the boundary that the full primal and dual steps use.

        If `fraction` is an array, the rates are rescaled so that a caller who limits them to
        `fraction` gets the limit in `_SHARES` instead. A Python float leaves them unscaled.
        """
        pairs = zip(self._factors, (slack_change, dual_change), strict=True)
        ratios = [self.cones.apply("least_ratio", *pair) for pair in pairs]
        rates = [largest(jnp.minimum(ratio, 0)) for ratio in ratios]
        low, high = _SHARES
        share = low + (high - low) / jnp.maximum(jnp.maximum(*rates), 1)
        return [(1 if isinstance(fraction, float) else fraction / share) * rate for rate in rates]


def inside_cones(cones: Cones, values: Vector, inset: Vector) -> Vector:
    """Shift each cone's part of `values` along the identity, into the cone's interior.

    The least eigenvalue `λ` becomes `max(inset, |λ|)`.
    """
    if not cones:
        return values
    least = cones.apply("least", values)
    shift = jnp.maximum(jnp.maximum(cones.tail(inset), -least) - least, 0)
    return cones.with_tail(values, cones.tail(values) + shift * cones.identity)


def stepped(cones: Cones, values: Vector, change: Vector, length: Scalar) -> Vector:
    """`values + length * change`, with the eigenvalues raised slightly so none rounds to zero."""
    values = values + length * change
    lift = _LIFT * eps(values) * cones.peak(jnp.abs(values)) * cones.identity
    return cones.with_tail(values, cones.tail(values) + lift)


def central_dual(cones: Cones, slack: Vector, mu: Scalar) -> Vector:
    return mu * cones.apply("inverse", cones.each("factored", slack))
