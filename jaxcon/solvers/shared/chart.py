"""Coordinates in which the domain needs no more than bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Vector, join
from jaxcon.reading.variables import Layout
from jaxcon.sets import Real, Set
from jaxcon.sets.base import BoxChart
from jaxcon.sets.interval import Box
from jaxcon.standard_form.program import Program


def _power_of_two(values: Array) -> Array:
    """The next below, by which a bound can be divided and multiplied exactly."""
    bits = np.dtype(f"i{values.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(values, bits) & np.array(np.inf, values.dtype).view(bits)
    return lax.bitcast_convert_type(exponent, values.dtype)


def _in_own_units(region: Box, sizes: Array) -> BoxChart:
    unit = _power_of_two(sizes)
    lower, upper = (None if side is None else side / unit for side in (region.lower, region.upper))
    scaled = region._with(lower=lower, upper=upper)
    return BoxChart(lambda u: unit * scaled.forward(u), lambda x: scaled.inverse(x / unit))


class Chart:
    """Each set's own map, which is unconstrained, or with `boxed` one that may have bounds.

    With `scaled`, the maps onto half-lines bend at each variable's size and not at one.
    """

    def __init__(self, problem: Program, boxed: bool, scaled: bool = False) -> None:
        def of(region: Set, sizes: Array) -> BoxChart:
            if boxed:
                return region._box_chart(sizes.shape)
            if scaled and isinstance(region, Box):
                return _in_own_units(region, sizes)
            return BoxChart(region.forward, region.inverse)

        self.problem = problem
        examples = jax.tree.leaves(problem.layout.example)
        typical = (
            problem.scaling.floor if problem.scaling else jnp.ones(problem.size, problem.dtype)
        )
        regions = [region or Real() for region in problem.domain]
        self._charts = list(map(of, regions, problem.layout.leaves(typical)))
        self._is_direct = [
            isinstance(r, Box) and (boxed or (not scaled and isinstance(r, Real))) for r in regions
        ]
        shapes = [
            jax.eval_shape(chart.inverse, leaf)
            for chart, leaf in zip(self._charts, examples, strict=True)
        ]
        self.layout = Layout.of(problem.layout.structure.unflatten(shapes), problem.dtype)
        pairs = list(zip(self._charts, shapes, strict=True))
        self.lower, self.upper = (
            join(
                [jnp.full(s.shape, getattr(c, side), problem.dtype) for c, s in pairs],
                problem.dtype,
            )
            for side in ("lower", "upper")
        )

    def to_x(self, u: Vector) -> Vector:
        pairs = zip(self._charts, self.layout.leaves(u), strict=True)
        return join([chart.forward(leaf) for chart, leaf in pairs], u.dtype)

    def from_x(self, x: Vector, margin: Any) -> Vector:
        leaves = self.problem.layout.leaves(self.problem.move_inside(x, margin))
        pairs = zip(self._charts, leaves, strict=True)
        return self.clip(join([chart.inverse(leaf) for chart, leaf in pairs], x.dtype))

    def clip(self, u: Vector) -> Vector:
        return jnp.clip(u, self.lower, self.upper)

    def lengths(self, u: Vector) -> Vector:
        """A map's own coordinates are of size one."""
        width = self.upper - self.lower
        mapped = jnp.minimum(jnp.maximum(jnp.abs(u), 1), jnp.where(width > 0, width, 1))
        direct = self.problem.layout.leaves(self.problem.lengths(self.to_x(u)))
        choices = zip(self._is_direct, direct, self.layout.leaves(mapped), strict=True)
        return join([a if is_direct else b for is_direct, a, b in choices], u.dtype)
