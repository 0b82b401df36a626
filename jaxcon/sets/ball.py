"""Balls in the 2-norm and the 1-norm, and the Euclidean sphere."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Shape, as_parameter
from jaxcon.linalg.rank import row_norms
from jaxcon.sets.base import (
    BoxChart,
    Rows,
    Set,
    check_fits,
    check_positive,
    check_via,
    rounding,
    typed,
)
from jaxcon.sets.ranges import UNIT_MAPS, positive, safe_log

_COSINE = UNIT_MAPS["cosine"]


def _squared_norm(x: Array) -> Array:
    return jnp.sum(x * x, axis=-1, keepdims=True)


def lifted_norm(u: Array) -> Array:
    """`sqrt(1 + |u|²)` over the last axis, without overflow."""
    return row_norms(jnp.concatenate([u, jnp.ones((*u.shape[:-1], 1), u.dtype)], -1))[..., None]


def _polar_spans(x: Array) -> Array:
    """The ranges of the radius, the polar angles and the azimuth."""
    return jnp.asarray([1.0, *[math.pi] * (x.shape[-1] - 2), 2 * math.pi], x.dtype)


def _from_polar(u: Array) -> Array:
    polar = _polar_spans(u) * _COSINE.fractions(u)[0]
    length, heights = polar[..., 0], []
    for k in range(1, u.shape[-1] - 1):
        heights.append(length * jnp.cos(polar[..., k]))
        length = length * jnp.sin(polar[..., k])
    plane = [length * jnp.cos(polar[..., -1]), length * jnp.sin(polar[..., -1])]
    return jnp.stack(plane + heights[::-1], -1)


def _to_polar(x: Array) -> Array:
    lengths = jnp.sqrt(jnp.cumsum(x * x, -1))
    angles = jnp.arctan2(lengths[..., 1:-1], x[..., 2:])[..., ::-1]
    azimuth = jnp.arctan2(x[..., 1:2], x[..., :1]) % (2 * math.pi)
    polar = jnp.concatenate([lengths[..., -1:], angles, azimuth], -1)
    return _COSINE.inverse(polar, jnp.maximum(_polar_spans(x) - polar, 0))


def _polar_log_det(u: Array) -> Array:
    size, spans = u.shape[-1], _polar_spans(u)
    sines = jnp.abs(jnp.sin(math.pi * _COSINE.fractions(u[..., 1:-1])[0]))
    angular = jnp.arange(size - 2, 0, -1, dtype=u.dtype) * safe_log(sines)
    slopes = jnp.log(spans) + _COSINE.log_slope(u)
    return (size - 1) * _COSINE.log_fraction(u[..., 0]) + angular.sum(-1) + slopes.sum(-1)


class _Round(Set):
    event_ndims = 1

    def __init__(self, radius: Any) -> None:
        self.radius = as_parameter(radius, f"{type(self).__name__}'s radius")
        check_positive(self, "radius", self.radius)

    def _excess(self, offset: Array) -> Array:
        """`|offset| - radius` to first order, in a form that is smooth at the centre."""
        return (_squared_norm(offset)[..., 0] - self.radius**2) / (2 * self.radius)

    def _extent(self) -> Any:
        return 2 * self.radius[..., None]

    def _check(self, shape: Shape, as_domain: bool) -> None:
        super()._check(shape, as_domain)
        check_fits(self, "radius", self.radius, shape[:-1])

    def _is_valid(self) -> Any:
        return jnp.all((self.radius > 0) & jnp.isfinite(self.radius))


class Ball(_Round):
    r"""Vectors within a given distance of a center, in the 2-norm or the 1-norm.

    .. math::

        \{\, x \in \mathbb{R}^n : \lVert x - c \rVert \le r \,\}

    The set acts on the last axis of `x`, and `u` has the same shape. The map is
    :math:`x = c + r \, w(u)`. With `via="radial"`, for the 2-norm and the 1-norm respectively,

    .. math::

        w = \frac{u}{\sqrt{1 + \lVert u \rVert_2^2}}, \qquad w = \frac{u}{1 + \lVert u \rVert_1}.

    With `via="polar"` and :math:`s(u) = (1 + \cos u) / 2`, the point :math:`w` has the
    hyperspherical coordinates

    .. math::

        \rho = s(u_1), \qquad \theta_k = \pi \, s(u_{k+1}), \qquad \varphi = 2 \pi \, s(u_n).

    The polar angles :math:`\theta_1, \dots, \theta_{n-2}` are measured from the last axis
    backward, so :math:`w_n = \rho \cos \theta_1` if :math:`n > 2`. The azimuth :math:`\varphi`
    lies in the plane of the first two axes. In one dimension, :math:`w = \cos u`.

    The multiplier has the shape `x.shape[:-1]`. It is the derivative of the optimal value with
    respect to `radius`.

    Args:
        radius: The radius :math:`r`. It is positive, and broadcasts to `x.shape[:-1]`.
        center: The center :math:`c`, which broadcasts to the shape of `x`.
        via: `"radial"` is a bijection onto the interior. `"polar"`, for the 2-norm only, folds: it
            reaches the boundary, but is not a bijection.
        norm: 2 for the Euclidean norm, or 1 for the sum of the magnitudes. The corners of the
            1-norm's ball are kinks, so an answer on one needs the default solver or
            :class:`~jaxcon.InteriorPoint`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> ball = jc.Ball(radius=3)
        >>> print(ball.forward(jnp.array([2.0, -2.0])).round(2))  # 3 u / sqrt(1 + 8)
        [ 2. -2.]
        >>> point = jnp.array([2.0, 2.0])
        >>> print(ball.contains(point), jc.Ball(radius=3, norm=1).contains(point))
        True False
    """

    _curved, static, norm = True, ("norm",), 2

    def __init__(
        self, radius: Any = 1.0, center: Any = 0.0, via: str = "radial", norm: int = 2
    ) -> None:
        super().__init__(radius)
        self.center = as_parameter(center, "Ball's center")
        self.via = check_via(self, via, ("radial", "polar") if norm == 2 else ("radial",))
        if norm not in (1, 2):
            raise ValueError(f"Ball has no norm={norm!r}. Use 1 or 2, or an Interval for a box.")
        self.norm = int(norm)

    @property
    def _is_kinked(self) -> bool:  # type: ignore[override]
        return self.norm == 1

    def _length(self, offset: Array) -> Array:
        if self.norm == 1:
            return jnp.abs(offset).sum(-1, keepdims=True)
        return jnp.sqrt(_squared_norm(offset))

    def _excess(self, offset: Array) -> Array:
        if self.norm == 1:
            return self._length(offset)[..., 0] - self.radius
        return super()._excess(offset)

    @property
    def is_bijective(self) -> bool:
        return self.via == "radial"

    @typed
    def forward(self, u: Any) -> Array:
        if self.norm == 1:
            unit = u / (1 + self._length(u))
        elif self.via == "radial":
            unit = u / lifted_norm(u)
        else:
            unit = jnp.cos(u) if u.shape[-1] == 1 else _from_polar(u)
        return self.center + self.radius[..., None] * unit

    @typed
    def inverse(self, x: Any) -> Array:
        unit = (x - self.center) / self.radius[..., None]
        if self.norm == 1:
            return unit / positive(1 - self._length(unit))
        if self.via == "radial":
            return unit / jnp.sqrt(positive(1 - _squared_norm(unit)))
        return jnp.arccos(jnp.clip(unit, -1, 1)) if x.shape[-1] == 1 else _to_polar(unit)

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        size = u.shape[-1]
        if self.norm == 1:
            unit = -(size + 1) * jnp.log1p(self._length(u)[..., 0])
        elif self.via == "radial":
            unit = -(size + 2) * jnp.log(lifted_norm(u)[..., 0])
        else:
            unit = safe_log(jnp.abs(jnp.sin(u[..., 0]))) if size == 1 else _polar_log_det(u)
        return size * jnp.log(self.radius) + unit

    @typed
    def contains(self, x: Any) -> Array:
        return self._excess(x - self.center) <= rounding(x) * (self.radius + jnp.abs(x).max(-1))

    def inequalities(self, x: Array) -> Rows | None:
        return None if self._is_stated else (self._excess(x - self.center), None, 0.0)

    def move_inside(self, x: Array, margin: Any) -> Array:
        offset, limit = x - self.center, (1 - margin) * self.radius[..., None]
        length = self._length(offset)
        return jnp.where(length > limit, self.center + offset * (limit / length), x)

    def _box_chart(self, shape: Shape) -> BoxChart:
        """`2 w / (1 + |w|²)`. It folds at `|w| = 1`, so a boundary minimum is stationary in `w`."""
        radius = self.radius[..., None]
        if self.norm == 1:
            return super()._box_chart(shape)

        def inverse(x: Array) -> Array:
            unit = (x - self.center) / radius
            return unit / (1 + jnp.sqrt(positive(1 - _squared_norm(unit))))

        return BoxChart(lambda w: self.center + 2 * radius * w / (1 + _squared_norm(w)), inverse)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        super()._check(shape, as_domain)
        check_fits(self, "center", self.center, shape)

    def _is_valid(self) -> Any:
        return super()._is_valid() & jnp.isfinite(self.center).all()


class Sphere(_Round):
    r"""Vectors of a given Euclidean length.

    .. math::

        \{\, x \in \mathbb{R}^n : \lVert x \rVert_2 = r \,\}

    The set acts on the last axis of `x`, and `u` has :math:`n - 1` entries. The map is the inverse
    stereographic projection

    .. math::

        x = \frac{r}{1 + \lVert u \rVert^2} \, \big( 2 u, \ 1 - \lVert u \rVert^2 \big).

    It misses one point, :math:`(0, \dots, 0, -r)`, which the solvers can still reach.

    The multiplier has the shape `x.shape[:-1]`. It is the derivative of the optimal value with
    respect to `radius`.

    Args:
        radius: The radius :math:`r`. It is positive, and broadcasts to `x.shape[:-1]`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> circle = jc.Sphere(radius=5)
        >>> print(circle.forward(jnp.array([0.5])).round(2))
        [4. 3.]
        >>> print(circle.contains(jnp.array([[3.0, -4.0], [1.0, 1.0]])))
        [ True False]
    """

    def __init__(self, radius: Any = 1.0) -> None:
        super().__init__(radius)

    @typed
    def forward(self, u: Any) -> Array:
        shrink = 1 / lifted_norm(u)
        return self.radius[..., None] * jnp.concatenate(
            [2 * u * shrink * shrink, 2 * shrink**2 - 1], -1
        )

    @typed
    def inverse(self, x: Any) -> Array:
        unit = x / self.radius[..., None]
        rest, height = unit[..., :-1], unit[..., -1:]
        at_pole = (height < 0) & (_squared_norm(rest) == 0)
        rest = jnp.where(at_pole, rounding(x) / 64, rest)
        # Near the missing pole, `1 + height` cancels. It equals `|rest|² / (1 - height)`.
        return rest / jnp.where(height < 0, _squared_norm(rest) / (1 + jnp.abs(height)), 1 + height)

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        return u.shape[-1] * (jnp.log(2 * self.radius) - 2 * jnp.log(lifted_norm(u)[..., 0]))

    @typed
    def contains(self, x: Any) -> Array:
        return jnp.abs(self._excess(x)) <= rounding(x) * self.radius

    def equations(self, x: Array) -> Array:
        return self._excess(x)

    def move_inside(self, x: Array, margin: Any) -> Array:
        x = jnp.where((x == 0).all(-1, keepdims=True), np.ones((), x.dtype), x)
        return x * (self.radius / row_norms(x))[..., None]

    def _box_chart(self, shape: Shape) -> BoxChart:
        radius = self.radius[..., None]
        return BoxChart(lambda w: radius * w / jnp.sqrt(_squared_norm(w)), lambda x: x / radius)
