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
    """A convex polygon, for `x` whose last axis has two entries.

    The first coordinate moves a point along the perimeter, sweeping area at a constant rate, and
    the second moves from the last vertex toward that point. The multiplier has an entry for each
    edge, from vertex `i` to vertex `i + 1`: the rate of change as that edge moves inward.

    Args:
        vertices: Shape `(k, 2)`, in order around the polygon in either direction.
        via: `"sigmoid"` or the folding `"cosine"`.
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
        """The spokes from the last vertex, and twice the signed area between and before them."""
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
        """The fan's triangle that holds `x`, one-hot; how far along its edge; how far out to it."""
        spokes, areas, _ = self._fan()
        offset, total = x - self.vertices[-1], areas.sum()
        solid = jnp.abs(areas) > rounding(x) * jnp.abs(total)
        # The edge through which the ray leaves is the one that x is relatively nearest to.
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
        """How far inside each edge `x` lies. A repeated vertex makes no edge."""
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
        """Weights on the vertices, which unlike the map have no kinks."""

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
    """A `Polygon` with three vertices: `v2 + t (v0 + s (v1 - v0) - v2)` for `s, t` in `[0, 1]`."""

    def __init__(self, vertices: Any, via: str = "sigmoid") -> None:
        super().__init__(vertices, via)
        if len(self.vertices) != 3:
            raise ValueError(
                f"Triangle got {len(self.vertices)} vertices. Give three, or use Polygon."
            )
