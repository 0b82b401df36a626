"""Convex polygons in the plane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Shape, as_parameter, is_traced
from jaxcon.linalg.rank import precision_of, row_norms
from jaxcon.sets.base import BoxChart, Rows, Set, check_via, rounding, typed
from jaxcon.sets.polytope import shrink_toward
from jaxcon.sets.ranges import UNIT_MAPS


def _cross(a: Any, b: Any) -> Any:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _edges(vertices: Any) -> Any:
    return vertices[np.roll(np.arange(len(vertices)), -1)] - vertices


def _is_convex(vertices: Any) -> Any:
    """Whether there is an interior, and every vertex is on the inner side of every edge."""
    sides = _cross(_edges(vertices)[:, None], vertices - vertices[:, None])
    noise = 16 * precision_of(vertices) * abs(vertices).max() * abs(_edges(vertices)).max()
    return (abs(sides).max() > noise) & ((sides >= -noise).all() | (sides <= noise).all())


class Polygon(Set):
    r"""A convex polygon in the plane, given by its vertices.

    .. math::

        \operatorname{conv} \{ v_0, \dots, v_{k-1} \} \subset \mathbb{R}^2

    The last axes of `x` and of `u` have two entries. The first coordinate moves a point :math:`p`
    along the perimeter from :math:`v_0` to :math:`v_{k-2}`, and the second moves from the last
    vertex toward that point:

    .. math::

        x = v_{k-1} + s(u_1) \, \big( p(s(u_0)) - v_{k-1} \big).

    The point moves so that the segment from :math:`v_{k-1}` to :math:`p(a)` has swept the fraction
    :math:`a` of the polygon's area.

    The multiplier has the shape `(*x.shape[:-1], k)`. Entry `i` is the derivative of the optimal
    value with respect to the distance that the edge from vertex `i` to the next moves inward.

    Args:
        vertices: An array of shape `(k, 2)` with `k >= 3`, in order around the polygon, clockwise
            or counterclockwise.
        via: `"sigmoid"` is :math:`s(u) = 1 / (1 + e^{-u})`, a bijection onto the interior.
            `"cosine"` is :math:`s(u) = (1 + \cos u) / 2`, which folds: it reaches the boundary,
            but is not a bijection.

    Raises:
        ValueError: If the shape is wrong, or concrete vertices do not enclose a convex region.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> square = jc.Polygon([[0, 0], [2, 0], [2, 2], [0, 2]])
        >>> print(square.forward(jnp.zeros(2)).round(2))  # halfway along the diagonal
        [1. 1.]
        >>> print(square.contains(jnp.array([[2.0, 1.0], [3.0, 1.0]])))
        [ True False]
    """

    event_ndims = 1

    def __init__(self, vertices: Any, via: str = "sigmoid") -> None:
        name = type(self).__name__
        self.vertices = as_parameter(vertices, f"{name}'s vertices")
        self.via = check_via(self, via, ("sigmoid", "cosine"))
        shape = self.vertices.shape
        if len(shape) != 2 or shape[0] < 3 or shape[1] != 2:
            raise ValueError(f"{name} got vertices of shape {shape}. Give (k, 2) with k >= 3.")
        if not is_traced(self.vertices) and not _is_convex(self.vertices):
            raise ValueError(
                f"{name} got vertices {self.vertices.tolist()}, which do not enclose a convex "
                "region. List the corners of a convex shape in order, not all on one line."
            )

    @property
    def is_bijective(self) -> bool:
        return self.via == "sigmoid"

    def _fan(self) -> tuple[Array, Array, Array]:
        """Triangulate the polygon as a fan from its last vertex.

        Returns the vectors to the other vertices, twice the signed area of each triangle, and the
        sum of those areas before each triangle.
        """
        spokes = self.vertices[:-1] - self.vertices[-1]
        areas = _cross(spokes[:-1], spokes[1:])
        return spokes, areas, jnp.cumsum(areas) - areas

    @typed
    def forward(self, u: Any) -> Array:
        spokes, areas, before = self._fan()
        fractions = UNIT_MAPS[self.via].fractions(u)[0]
        swept, total = fractions[..., :1], areas.sum()
        solid = jnp.abs(areas) > rounding(u) * jnp.abs(total)
        reached = solid & (before / total <= swept + rounding(u) * (jnp.cumsum(solid) == 1))
        piece = jnp.argmax(reached * jnp.arange(1, areas.size + 1), axis=-1)
        along = (swept[..., 0] * total - before[piece]) / areas[piece]
        rim = spokes[piece] + along[..., None] * (spokes[piece + 1] - spokes[piece])
        return self.vertices[-1] + fractions[..., 1:] * rim

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """Find `x` in the fan, by the ray from the last vertex through `x`.

        Returns its triangle as a one-hot vector, the fraction along that triangle's outer edge at
        which the ray meets it, and the fraction of the way to that edge at which `x` lies.
        """
        spokes, areas, _ = self._fan()
        offset, total = x - self.vertices[-1], areas.sum()
        solid = jnp.abs(areas) > rounding(x) * jnp.abs(total)
        # In each triangle, `offset = (reach - second) * spokes[i] + second * spokes[i + 1]`. Both
        # weights are nonnegative in the one that holds `x`, so maximize the smaller.
        reach = _cross(offset[..., None, :], spokes[1:] - spokes[:-1]) / jnp.where(solid, areas, 1)
        piece_area = jnp.where(solid, areas, 1)
        second = _cross(spokes[:-1], offset[..., None, :]) / piece_area
        inside = jnp.where(solid, jnp.minimum(second, reach - second), -jnp.inf)
        pick = jax.nn.one_hot(jnp.argmax(inside, -1), areas.size, dtype=x.dtype)
        outward = (pick * reach).sum(-1)
        along = (pick * second).sum(-1) / jnp.where(outward > 0, outward, 1)
        return pick, along, outward

    @typed
    def inverse(self, x: Any) -> Array:
        (_, areas, before), (pick, along, outward) = self._fan(), self._locate(x)
        swept = jnp.where(outward > 0, (pick @ before + along * (pick @ areas)) / areas.sum(), 0.5)
        fractions = jnp.clip(jnp.stack([swept, outward], -1), 0, 1)
        return UNIT_MAPS[self.via].inverse(fractions, 1 - fractions)

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        unit = UNIT_MAPS[self.via]
        area = jnp.log(jnp.abs(self._fan()[1].sum()))
        return area + unit.log_fraction(u[..., 1]) + unit.log_slope(u).sum(-1)

    def _distances(self, x: Array) -> Array:
        """The distance from each edge, positive inside. An edge of zero length never binds."""
        edges = _edges(self.vertices)
        inward = jnp.sign(self._fan()[1].sum()) / row_norms(edges)
        distances = inward * _cross(edges, x[..., None, :] - self.vertices)
        return jnp.where((edges == 0).all(-1), self._extent(), distances)

    @typed
    def contains(self, x: Any) -> Array:
        return (self._distances(x) >= -rounding(x) * jnp.abs(self.vertices).max()).all(-1)

    def inequalities(self, x: Array) -> Rows:
        return self._distances(x), 0.0, None

    def move_inside(self, x: Array, margin: Any) -> Array:
        centre = self.vertices.mean(0)
        return shrink_toward(centre, x, self._distances(centre), self._distances(x), margin)

    def _box_chart(self, shape: Shape) -> BoxChart:
        """Nonnegative weights on the vertices. This is smooth, whereas `forward` has kinks."""

        def inverse(x: Array) -> Array:
            pick, along, outward = self._locate(x)
            first, second = (pick * (outward * part)[..., None] for part in (1 - along, along))
            none, last = jnp.zeros_like(pick[..., :1]), 1 - outward[..., None]
            return jnp.concatenate([first, none, last], -1) + jnp.concatenate(
                [none, second, none], -1
            )

        return BoxChart(lambda w: w @ self.vertices / w.sum(-1, keepdims=True), inverse, 0.0)

    def _extent(self) -> Any:
        return jnp.ptp(self.vertices, axis=0).max()

    def _check(self, shape: Shape, as_domain: bool) -> None:
        if shape[-1:] != (2,):
            raise ValueError(
                f"{type(self).__name__} lies in the plane, but the variable has shape {shape}. "
                "Give it a last axis of 2, or use LinearInequality."
            )

    def _is_valid(self) -> Any:
        return _is_convex(self.vertices)


class Triangle(Polygon):
    r"""A triangle in the plane: a :class:`~jaxcon.Polygon` with three vertices.

    .. math::

        \operatorname{conv} \{ v_0, v_1, v_2 \} \subset \mathbb{R}^2

    The last axes of `x` and of `u` have two entries, and the map is

    .. math::

        x = v_2 + s(u_1) \, \big( v_0 + s(u_0) \, (v_1 - v_0) - v_2 \big).

    The multiplier has the shape `(*x.shape[:-1], 3)`. Entry `i` is the derivative of the optimal
    value with respect to the distance that the edge from vertex `i` to the next moves inward.

    Args:
        vertices: An array of shape `(3, 2)`, in any order.
        via: `"sigmoid"` is :math:`s(u) = 1 / (1 + e^{-u})`, a bijection onto the interior.
            `"cosine"` is :math:`s(u) = (1 + \cos u) / 2`, which folds: it reaches the boundary,
            but is not a bijection.

    Raises:
        ValueError: If the shape is wrong, or concrete vertices lie on one line.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> triangle = jc.Triangle([[0, 0], [4, 0], [0, 4]])
        >>> print(triangle.forward(jnp.zeros(2)).round(2))  # halfway from (0, 4) to (2, 0)
        [1. 2.]
        >>> print(triangle.contains(jnp.array([[2.0, 2.0], [3.0, 3.0]])))
        [ True False]
    """

    def __init__(self, vertices: Any, via: str = "sigmoid") -> None:
        super().__init__(vertices, via)
        if len(self.vertices) != 3:
            raise ValueError(
                f"Triangle got {len(self.vertices)} vertices. Give three, or use Polygon."
            )
