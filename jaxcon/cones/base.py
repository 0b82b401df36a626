"""The operations on a cone that the interior-point method and the KKT check need.

Both the second-order and the semidefinite cone are self-dual. Their points have eigenvalues, which
are all positive in the interior (Faraut and Korányi, 1994). Each method takes a stack of points and
treats each point independently.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree


def positive_parts(values: Array, mu: Array) -> tuple[Array, Array]:
    """The positive `a` and `b` with `a - b = values` and `a b = mu`, free of cancellation."""
    large = (jnp.abs(values) + jnp.sqrt(values**2 + 4 * mu)) / 2
    return jnp.where(values > 0, large, mu / large), jnp.where(values > 0, mu / large, large)


@dataclass(frozen=True)
class Cone(ABC):
    """A stack of `count` cones of one shape, as consecutive rows of a problem."""

    count: int
    side: int  # of a matrix, or the length of the vector under a norm

    @property
    @abstractmethod
    def identity(self) -> np.ndarray:
        """The point whose eigenvalues are all one."""

    @abstractmethod
    def stacked(self, rows: Any) -> Any:
        """Reshape the problem's rows into a stack of points."""

    @abstractmethod
    def flat(self, points: Array) -> Array:
        """Undo `stacked`."""

    @abstractmethod
    def least(self, point: Array) -> Array:
        """The least eigenvalue of each point."""

    @abstractmethod
    def projected(self, point: Array) -> Array:
        """The nearest point of the cone."""

    @abstractmethod
    def barrier(self, point: Array) -> Array:
        """The log barrier, whose gradient is `-point⁻¹`. It is not finite outside the cone."""

    @abstractmethod
    def factored(self, point: Array) -> PyTree:
        """Factor an interior point, for use by `inverse`, `least_ratio` and `scaling`."""

    @abstractmethod
    def inverse(self, factors: PyTree) -> Array: ...

    @abstractmethod
    def least_ratio(self, factors: PyTree, change: Array) -> Array:
        """The least `r` at which `change - r point` is singular.

        If `r` is negative, a step along `change` reaches the boundary at length `-1 / r`.
        """

    @abstractmethod
    def scaling(self, factors: PyTree, slack: Array, dual: Array) -> tuple[PyTree, Array]:
        """The Nesterov-Todd scaling, which maps the dual to the slack.

        Returns an orthonormal basis (the frame) in which the map is diagonal, and that diagonal.
        """

    @abstractmethod
    def split(self, point: Array, mu: Array) -> tuple[Array, Array, PyTree, Array]:
        """The central-path slack and dual with `slack - dual = point`, and their `scaling`."""

    @abstractmethod
    def rotated(self, frame: PyTree, point: Array, back: bool) -> Array:
        """Rotate `point` into the orthonormal `frame`, or out of it if `back`."""

    @abstractmethod
    def inverse_near_identity(self, change: Array) -> Array:
        """`(identity + change)⁻¹`, with `change` and the result both expressed in a frame."""

    @abstractmethod
    def second_order(self, frame: PyTree, slack_change: Array, dual_change: Array) -> Array:
        """Mehrotra's corrector: the product that linearization drops, as a change in the dual."""

    @abstractmethod
    def face(self, point: Array) -> PyTree:
        """The face of the cone that contains the projection of `point`."""

    @abstractmethod
    def reduced(self, face: PyTree, point: Array) -> Array:
        """Smooth equations, padded with zeros, that hold where a point near `face` has its rank.

        Near a solution, these can replace the cone constraint (Bonnans and Shapiro, 2000, section
        3.4.4).
        """

    def cancels(self, face: PyTree, change: Array) -> Array:
        """Mark the equations of `reduced` whose response to `change` cancels to rounding error."""
        return jnp.zeros(change.shape, bool)

    @abstractmethod
    def on_face(self, face: PyTree, dual: Array) -> tuple[Array, Array]:
        """The multipliers of the `reduced` equations, and a mask that excludes the padding."""
