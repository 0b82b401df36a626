"""The cone `norm(v) <= t`. A point `(t, v)` has the eigenvalues `t ± norm(v)`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.cones.base import Cone, positive_parts


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, -1, keepdims=True)


def _parts(point: Array) -> tuple[Array, Array, Array]:
    t, v = point[:, :1], point[:, 1:]
    return t, v, jnp.sqrt(_dot(v, v))


def _joined(*parts: Array) -> Array:
    return jnp.concatenate(parts, -1)


def _determinant(point: Array) -> Array:
    t, _, norm = _parts(point)
    return (t - norm) * (t + norm)


def _mirrored(point: Array) -> Array:
    return _joined(point[:, :1], -point[:, 1:])


def _reflection(v: Array, norm: Array) -> tuple[Array, Array]:
    """The Householder vector that reflects `v` onto the first axis, and the sign of the image."""
    sign = jnp.where(v[:, :1] < 0, -1, jnp.ones_like(norm))
    normal = _joined(v[:, :1] + sign * jnp.where(norm > 0, norm, 1), v[:, 1:])
    return normal * jnp.sqrt(2 / _dot(normal, normal)), -sign


class SecondOrder(Cone):
    """A stack of second-order cones. The rows hold every `t` first, and then every `v`."""

    @property
    def identity(self) -> np.ndarray:
        return np.eye(1 + self.side)[0]

    def stacked(self, rows: Any) -> Any:
        t, v = rows[: self.count, None], rows[self.count :].reshape(self.count, self.side)
        return (np if isinstance(rows, np.ndarray) else jnp).concatenate([t, v], -1)

    def flat(self, points: Array) -> Array:
        return jnp.concatenate([points[:, 0], points[:, 1:].ravel()])

    def least(self, point: Array) -> Array:
        t, _, norm = _parts(point)
        return t - norm

    def projected(self, point: Array) -> Array:
        t, v, norm = _parts(point)
        on_boundary = (t + norm) / 2 * _joined(jnp.ones_like(t), v / norm)
        return jnp.where(t >= norm, point, jnp.where(t <= -norm, 0, on_boundary))

    def barrier(self, point: Array) -> Array:
        return -jnp.log(jnp.where(point[:, :1] > 0, _determinant(point), 0)) / 2

    def factored(self, point: Array) -> tuple[Array, Array]:
        return point, 1 / _determinant(point)

    def inverse(self, factors: tuple[Array, Array]) -> Array:
        return _mirrored(factors[0]) * factors[1]

    def least_ratio(self, factors: tuple[Array, Array], change: Array) -> Array:
        mean, product = _dot(self.inverse(factors), change), _determinant(change) * factors[1]
        return mean - jnp.sqrt(jnp.maximum(mean**2 - product, 0))

    def scaling(self, factors: Any, slack: Array, dual: Array) -> tuple[Any, Array]:
        """The frame is a reflection that turns the scaling point's `v` onto the first axis."""
        roots = jnp.sqrt(factors[1]), 1 / jnp.sqrt(_determinant(dual))
        t, v, norm = _parts(slack * roots[0] + _mirrored(dual) * roots[1])
        stretch = (t + norm) ** 2 / (2 + 2 * _dot(slack, dual) * roots[0] * roots[1])
        size = roots[1] / roots[0]
        others = jnp.broadcast_to(size, v[:, 1:].shape)
        diagonal = _joined(size * stretch, size / stretch, others)
        return (*_reflection(v, norm), jnp.sqrt(diagonal), dual), diagonal

    def split(self, point: Array, mu: Array) -> tuple[Array, Array, Any, Array]:
        t, v, norm = _parts(point)
        (a, c), (b, d) = (positive_parts(t + sign * norm, mu[:, :1]) for sign in (1, -1))
        unit = v * jnp.where(norm > 0, 1 / norm, 0)
        slack, dual = _joined(a + b, (a - b) * unit) / 2, _joined(c + d, (c - d) * unit) / 2
        diagonal = _joined(a * a, b * b, jnp.broadcast_to(a * b, v[:, 1:].shape)) / mu[:, :1]
        return slack, dual, _reflection(v, norm), diagonal

    def rotated(self, frame: Any, point: Array, back: bool) -> Array:
        (normal, sign), half = frame[:2], 0.5**0.5
        if back:
            a, b = point[:, :1], point[:, 1:2]
            v = _joined(sign * half * (a - b), point[:, 2:])
            return _joined(half * (a + b), v - _dot(normal, v) * normal)
        t, v = point[:, :1], point[:, 1:] - _dot(normal, point[:, 1:]) * normal
        return _joined(half * (t + sign * v[:, :1]), half * (t - sign * v[:, :1]), v[:, 1:])

    def inverse_near_identity(self, change: Array) -> Array:
        a, b, v = change[:, :1] + 0.5**0.5, change[:, 1:2] + 0.5**0.5, change[:, 2:]
        return _joined(b, a, -v) / (2 * a * b - _dot(v, v))

    def second_order(self, frame: Any, slack_change: Array, dual_change: Array) -> Array:
        def scaled(point: Array, by: Array) -> Array:
            return self.rotated(frame, by * self.rotated(frame, point, False), True)

        root, inverse_root = frame[2], 1 / frame[2]
        a, b = scaled(slack_change, inverse_root), scaled(dual_change, root)
        product = _joined(_dot(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:])
        point = scaled(frame[3], root)
        t = _dot(_mirrored(point), product) / _determinant(point)
        return scaled(_joined(t, (product[:, 1:] - t * point[:, 1:]) / point[:, :1]), inverse_root)

    def face(self, point: Array) -> tuple[Array, Array]:
        """Whether the projection is the cone's apex, and whether it is on a ray of the boundary."""
        t, _, norm = _parts(point)
        return t <= -norm, (t > -norm) & (t <= norm)

    def reduced(self, face: tuple[Array, Array], point: Array) -> Array:
        t, v, norm = _parts(jnp.where(face[1], point, 1))
        return jnp.where(face[0], point, jnp.where(face[1], _joined(t - norm, 0 * v), 0))

    def on_face(self, face: tuple[Array, Array], dual: Array) -> tuple[Array, Array]:
        active = face[0] | (face[1] & (self.identity == 1))
        return jnp.where(active, dual, 0), active
