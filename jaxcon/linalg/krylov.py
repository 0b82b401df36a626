"""Conjugate gradients that report negative curvature instead of breaking on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Scalar, Vector, largest, tiny


class Truncated(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector  # the last one searched
    curvature: Scalar  # along it; not positive if that is what ended the iteration
    squared_residual: Scalar
    steps: Array

    def downhill(self) -> Vector:
        """The solution, with negative curvature followed as if it were positive, up to size one."""
        further = self.direction * self.squared_residual
        further /= jnp.abs(self.curvature) + tiny(further)
        further /= jnp.maximum(1, largest(further))
        return self.solution + jnp.where(self.curvature <= 0, further, 0)


def conjugate_gradient(
    apply: Callable[[Vector], Vector], right: Vector, tolerance: Scalar | float, max_steps: int
) -> Truncated:
    """Solve `apply(x) = right` until the residual has shrunk by the factor `tolerance`."""
    initial = right @ right

    def go_on(state: Truncated) -> Flag:
        unsolved = state.squared_residual > tolerance**2 * initial
        return unsolved & (state.curvature > 0) & (state.steps < max_steps)

    def step(state: Truncated) -> Truncated:
        image = apply(state.direction)
        curvature = state.direction @ image
        length = jnp.where(curvature > 0, state.squared_residual / curvature, 0)
        residual = state.residual - length * image
        squared = residual @ residual
        conjugate = residual + squared / state.squared_residual * state.direction
        return Truncated(
            state.solution + length * state.direction,
            residual,
            jnp.where(curvature > 0, conjugate, state.direction),
            curvature,
            squared,
            state.steps + 1,
        )

    start = Truncated(
        jnp.zeros_like(right), right, right, jnp.ones_like(initial), initial, jnp.int32(0)
    )
    return lax.while_loop(go_on, step, start)
