"""The point of a convex hull that is nearest to zero, by Wolfe's (1976) method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcon.arrays import Flag, Matrix, Vector, largest, tiny
from jaxcon.linalg.matrices import masked
from jaxcon.linalg.saddle import gram_factor


class Hull(NamedTuple):
    corners: Matrix
    weights: Vector  # of the corners in the nearest point; zero for an unused slot

    @staticmethod
    def of(corner: Vector, places: int) -> "Hull":
        weights = jnp.eye(1, places, dtype=corner.dtype)[0]
        return Hull(weights[:, None] * corner, weights)

    @property
    def nearest(self) -> Vector:
        return self.weights @ self.corners

    def with_corner(self, corner: Vector) -> "Hull":
        """Replace the corner of least weight by `corner`, and find the new nearest point."""
        is_new = jnp.arange(self.weights.size) == jnp.argmin(self.weights)
        corners = jnp.where(is_new[:, None], corner, self.corners)
        scaled = corners / (largest(corners) + tiny(corner))
        gram = scaled @ scaled.T + 1

        def improve(state: tuple[Vector, Vector, Flag]) -> tuple[Vector, Vector, Flag]:
            """Move toward the affine hull's nearest point. Drop a corner whose weight hits zero."""
            weights, used, _ = state
            ones = used.astype(gram.dtype)
            affine = gram_factor(masked(gram, used, used), 1 - ones).solve(ones)
            affine /= affine.sum()
            limits = jnp.where(affine < 0, weights / (weights - affine), 1)
            weights += limits.min() * (affine - weights)
            used &= (affine >= 0) | (limits > limits.min())
            return jnp.where(used, weights, 0), used, jnp.any(affine < 0)

        first = jnp.where(is_new, 0, self.weights), is_new | (self.weights > 0), jnp.asarray(True)
        return Hull(corners, lax.while_loop(lambda state: state[2], improve, first)[0])
