"""Enumerates the cells around a point where the walls and constraints are linearly dependent.

An independent subset of the walls and bounds divides the directions into orthants. The point is a
local minimum if every orthant lies within a cell in which the point is optimal.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, Mask, Matrix, Vector, eps
from jaxcon.kinks.crossing import SAME_NORMAL
from jaxcon.solvers.first_try.face_steps import Face
from jaxcon.solvers.first_try.pivoting import pivoted

# The orthants are numbered by a 32-bit integer.
_MOST_WALLS = 30


class Orthants(NamedTuple):
    edges: Matrix  # column k moves off wall or bound k, and stays on all the others
    along: Matrix  # the projector onto the directions that stay on all of them
    bits: Array  # for each edge, the bit of an orthant's number that flips it; zero for a bound

    @staticmethod
    def none(x: Vector) -> "Orthants":
        zeros = jnp.zeros((x.size, x.size), x.dtype)
        return Orthants(zeros, zeros, jnp.zeros(x.size, jnp.int32))

    @staticmethod
    def of(normals: Matrix, is_near: Mask, is_wall: np.ndarray) -> "Orthants":
        """Build the orthants from the inward unit normals of the rows that are near.

        Among dependent rows the later ones are kept. The bounds come last, so they take priority.
        """
        back, zeros = normals[::-1], jnp.zeros_like(normals[:, 0])
        given = (
            zeros,
            (zeros, zeros + jnp.inf),
            is_near[::-1].astype(zeros.dtype),
            jnp.asarray(True),
        )
        held = pivoted(lambda row: back @ back[row], *given, len(normals)).held
        face = Face.of(normals, held[::-1])
        walls = face.working(is_wall).astype(jnp.int32)
        places = jnp.minimum(jnp.cumsum(walls, dtype=jnp.int32) - walls, _MOST_WALLS)
        return Orthants(face.edges, face.along, walls << places)

    @property
    def last(self) -> Array:
        """The highest number of an orthant."""
        return jnp.maximum(2 * (self.bits.max() - 1) + 1, 0)

    def _edges_of(self, number: Array) -> Matrix:
        return jnp.where((self.bits & number) == 0, self.edges, -self.edges)

    def middle(self, number: Array) -> Vector:
        return self._edges_of(number).sum(1)

    def lies_within(self, number: Array, normals: Matrix, is_near: Mask) -> Flag:
        zero = eps(normals) ** SAME_NORMAL
        is_inside = jnp.all(normals @ self._edges_of(number) >= -zero, 1)
        return jnp.all((is_inside & jnp.all(jnp.abs(normals @ self.along) <= zero, 1)) | ~is_near)
