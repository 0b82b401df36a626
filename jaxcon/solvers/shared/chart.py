"""Changes of variables `x = to_x(u)` that reduce the domain to bounds on `u`, or to nothing."""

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
    """Round down to a power of two, so that scaling a bound by the result is exact."""
    bits = np.dtype(f"i{values.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(values, bits) & np.array(np.inf, values.dtype).view(bits)
    return lax.bitcast_convert_type(exponent, values.dtype)


def _in_own_units(region: Box, sizes: Array) -> BoxChart:
    unit = _power_of_two(sizes)
    lower, upper = (None if side is None else side / unit for side in (region.lower, region.upper))
    scaled = region._with(lower=lower, upper=upper)
    return BoxChart(lambda u: unit * scaled.forward(u), lambda x: scaled.inverse(x / unit))


class Chart:
    """Maps coordinates `u` onto the domain, using each set's own parametrization.

    By default `u` is unconstrained. With `boxed`, a set may choose a map that keeps bounds on `u`.
    With `scaled`, a map onto a half-line works in units of the variable's size, so that it becomes
    nonlinear at that distance from the bound instead of at distance one.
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
        """The scale of each coordinate of `u`.

        A coordinate that is the variable itself has the problem's length. Any other has
        `max(|u|, 1)`, capped by the width of its bounds.
        """
        width = self.upper - self.lower
        mapped = jnp.minimum(jnp.maximum(jnp.abs(u), 1), jnp.where(width > 0, width, 1))
        direct = self.problem.layout.leaves(self.problem.lengths(self.to_x(u)))
        choices = zip(self._is_direct, direct, self.layout.leaves(mapped), strict=True)
        return join([a if is_direct else b for is_direct, a, b in choices], u.dtype)
