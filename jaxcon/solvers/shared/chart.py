"""Coordinates in which the domain needs no more than bounds."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import Vector, join
from jaxcon.reading.variables import Layout
from jaxcon.sets import Real, Set
from jaxcon.sets.base import BoxChart
from jaxcon.standard_form.program import Program


class Chart:
    """Each set's own map, which is unconstrained, or with `boxed` one that may have bounds."""

    def __init__(self, problem: Program, boxed: bool) -> None:
        def of(region: Set, leaf: Any) -> BoxChart:
            return (
                region._box_chart(leaf.shape) if boxed else BoxChart(region.forward, region.inverse)
            )

        self.problem = problem
        examples = jax.tree.leaves(problem.layout.example)
        self._charts = [
            of(region or Real(), leaf)
            for region, leaf in zip(problem.domain, examples, strict=True)
        ]
        shapes = [
            jax.eval_shape(chart.inverse, leaf)
            for chart, leaf in zip(self._charts, examples, strict=True)
        ]
        self.layout = Layout.of(problem.layout.structure.unflatten(shapes), problem.dtype)
        pairs = list(zip(self._charts, shapes, strict=True))
        self.lower = join(
            [jnp.full(s.shape, c.lower, problem.dtype) for c, s in pairs], problem.dtype
        )
        self.upper = join(
            [jnp.full(s.shape, c.upper, problem.dtype) for c, s in pairs], problem.dtype
        )

    def to_x(self, u: Vector) -> Vector:
        pairs = zip(self._charts, self.layout.leaves(u), strict=True)
        return join([chart.forward(leaf) for chart, leaf in pairs], u.dtype)

    def from_x(self, x: Vector, margin: Any) -> Vector:
        pairs = zip(
            self._charts,
            self.problem.layout.leaves(self.problem.move_inside(x, margin)),
            strict=True,
        )
        return self.clip(join([chart.inverse(leaf) for chart, leaf in pairs], x.dtype))

    def clip(self, u: Vector) -> Vector:
        return jnp.clip(u, self.lower, self.upper)

    def lengths(self, u: Vector) -> Vector:
        width = self.upper - self.lower
        return jnp.minimum(jnp.maximum(jnp.abs(u), 1), jnp.where(width > 0, width, 1))
