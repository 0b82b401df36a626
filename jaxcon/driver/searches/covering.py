"""A map from the unit cube to points that cover the domain, even one that has no bounds."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Vector, eps, join
from jaxcon.sets import Integer, Set
from jaxcon.sets.interval import Box
from jaxcon.standard_form.program import Program

# Bounds wider than this multiple of a variable's size are also sampled on a logarithmic scale.
_WIDE = 100.0
# In powers of ten: the range of a sampled point's scale relative to that of `x0`, and the scatter
# of each entry around that scale.
_SCALES, _SCATTER = (-1.0, 3.0), 1.0


def coordinates(size: int) -> int:
    """The dimension of the cube. `size` coordinates place the variables; the rest set scales."""
    return 2 * size + 2


def _in_set(region: Set | None, given: Array, drawn: Array, shares: Array) -> Array:
    if isinstance(region, Integer):
        return region.move_inside(jnp.round(drawn), 0.0)
    if region is None or isinstance(region, Box):
        return drawn
    kind = jax.eval_shape(region.inverse, given)
    shares = jnp.clip(shares.ravel()[: kind.size].reshape(kind.shape), eps(given), 1 - eps(given))
    point = region._connected_to(region.forward(jnp.log(shares / (1 - shares))), given)
    return jnp.where(jnp.isfinite(point).all(), point, drawn)


def covering_point(program: Program, x0: Vector) -> Callable[[Vector], Vector]:
    lower, upper, layout, size = program.lower, program.upper, program.layout, program.size
    sizes = jnp.where(x0 == 0, 1, jnp.abs(x0))
    anchor = jnp.clip(0, lower, upper)

    def draw(numbers: Vector) -> Vector:
        own, scatter, (scale, kind) = numbers[:size], numbers[size:-2], numbers[-2:]
        power = _SCALES[0] + scale**2 * (_SCALES[1] - _SCALES[0]) + _SCATTER * (2 * scatter - 1)
        radius = sizes * jnp.exp(math.log(10) * power)
        is_whole = upper - lower <= _WIDE * sizes * jnp.where(kind < 0.5, 1, _WIDE**2)
        low = jnp.where(is_whole, lower, jnp.maximum(lower, anchor - radius))
        high = jnp.where(is_whole, upper, jnp.minimum(upper, anchor + radius))
        parts = map(layout.leaves, (x0, low + own * (high - low), own))
        return join(list(map(_in_set, program.domain, *parts)), program.dtype)

    return draw
