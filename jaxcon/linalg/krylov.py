"""Conjugate gradients that report negative curvature instead of breaking on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Flag, Mask, Scalar, Vector, largest, probe, sqrt_eps, tiny

# The iteration limit for a large system. In exact arithmetic, n iterations would suffice.
_MOST_PRODUCTS = 2000
# The iteration limit for a search for negative curvature.
_CURVATURE_STEPS = 200


class Truncated(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector  # the last search direction
    curvature: Scalar  # along `direction`; not positive if negative curvature ended the iteration
    squared_residual: Scalar
    steps: Array

    def downhill(self) -> Vector:
        """The solution, plus a step along any direction of negative curvature that was found.

        That step is computed with the curvature's absolute value, and its entries are at most one.
        """
        further = self.direction * self.squared_residual
        further /= jnp.abs(self.curvature) + tiny(further)
        further /= jnp.maximum(1, largest(further))
        return self.solution + jnp.where(self.curvature <= 0, further, 0)


def conjugate_gradient(
    apply: Callable[[Vector], Vector], right: Vector, tolerance: Any, limit: int = _MOST_PRODUCTS
) -> Truncated:
    """Solve `apply(x) = right` until the residual has shrunk by the factor `tolerance`."""
    initial, max_steps = right @ right, min(4 * right.size + 10, limit)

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


def search_for_curvature(
    apply: Callable[[Vector], Vector], free: Mask, x: Vector, tolerance: Any = None
) -> Truncated:
    """Look for negative curvature by conjugate gradients on a pseudo-random right-hand side.

    Such a vector has a component along every eigenvector, so the iteration cannot converge on an
    indefinite matrix without meeting negative curvature.
    """
    right = jnp.where(free, probe(x.size, x.dtype), 0)
    return conjugate_gradient(
        apply, right, sqrt_eps(x) if tolerance is None else tolerance, _CURVATURE_STEPS
    )
