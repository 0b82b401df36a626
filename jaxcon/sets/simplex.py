"""The simplex, with a stick-breaking map that adds one vertex at a time."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import Shape, as_parameter
from jaxcon.sets.base import (
    Bounds,
    BoxChart,
    Set,
    check_fits,
    check_positive,
    check_via,
    rounding,
    typed,
)
from jaxcon.sets.ranges import UNIT_MAPS


class Simplex(Set):
    r"""Nonnegative vectors with a given sum, such as probabilities or portfolio weights.

    .. math::

        \Big\{\, x \in \mathbb{R}^n : x \ge 0, \ \sum_i x_i = t \,\Big\}

    The set acts on the last axis of `x`, and `u` has :math:`n - 1` entries. The first coordinate
    moves from the first vertex to the second, and each later one from a new vertex toward the
    point so far. With unit vectors :math:`e_k`, the map is :math:`x = t \, p_n`, where

    .. math::

        p_2 &= (1 - s(u_1)) \, e_1 + s(u_1) \, e_2, \\
        p_{k+1} &= s(u_k) \, p_k + (1 - s(u_k)) \, e_{k+1}, \qquad k = 2, \dots, n - 1.

    The multiplier is a dict. `"bounds"` has the shape of `x`, and belongs to :math:`x \ge 0`.
    `"equations"` has the shape `x.shape[:-1]`, and is the derivative of the optimal value with
    respect to `total`.

    Args:
        total: The sum :math:`t`. It is positive, and broadcasts to `x.shape[:-1]`.
        via: `"sigmoid"` is :math:`s(u) = 1 / (1 + e^{-u})`, a bijection onto the interior.
            `"cosine"` is :math:`s(u) = (1 + \cos u) / 2`, which folds: it reaches the boundary,
            but is not a bijection.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> simplex = jc.Simplex()
        >>> print(simplex.forward(jnp.zeros(2)))  # every s is 1/2
        [0.25 0.25 0.5 ]
        >>> print(simplex.contains(jnp.array([[0.5, 0.5, 0.0], [0.5, 0.5, 0.5]])))
        [ True False]
    """

    event_ndims = 1

    def __init__(self, total: Any = 1.0, via: str = "sigmoid") -> None:
        self.total = as_parameter(total, "Simplex's total")
        self.via = check_via(self, via, ("sigmoid", "cosine"))
        check_positive(self, "total", self.total)

    @property
    def is_bijective(self) -> bool:
        return self.via == "sigmoid"

    @typed
    def forward(self, u: Any) -> Array:
        fraction, complement = UNIT_MAPS[self.via].fractions(u)
        first = jnp.arange(u.shape[-1]) == 0
        kept, added = jnp.where(first, complement, fraction), jnp.where(first, fraction, complement)
        one = jnp.ones((*u.shape[:-1], 1), u.dtype)
        surviving = lax.cumprod(jnp.concatenate([kept, one], -1), u.ndim - 1, reverse=True)
        return self.total[..., None] * jnp.concatenate([one, added], -1) * surviving

    @typed
    def inverse(self, x: Any) -> Array:
        kept, added = jnp.cumsum(x, -1)[..., :-1], x[..., 1:]
        # Where nothing is left to share, any fraction gives the same point.
        kept, added = (jnp.where(kept + added > 0, part, 1) for part in (kept, added))
        first = jnp.arange(kept.shape[-1]) == 0
        return UNIT_MAPS[self.via].inverse(
            jnp.where(first, added, kept), jnp.where(first, kept, added)
        )

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        unit, size = UNIT_MAPS[self.via], u.shape[-1]
        # Each later coordinate scales a face with one more dimension.
        faces = jnp.arange(1, max(size, 1), dtype=u.dtype) * unit.log_fraction(u[..., 1:])
        scale = size * jnp.log(self.total) + math.log(size + 1) / 2
        return scale + unit.log_slope(u).sum(-1) + faces.sum(-1)

    @typed
    def contains(self, x: Any) -> Array:
        return (x >= 0).all(-1) & (jnp.abs(self.equations(x)) <= rounding(x) * self.total)

    def bounds(self, x: Array) -> Bounds:
        return 0.0, None

    def equations(self, x: Array) -> Array:
        return x.sum(-1) - self.total

    def move_inside(self, x: Array, margin: Any) -> Array:
        total = self.total[..., None]
        x = jnp.maximum(x, margin * total / x.shape[-1])
        x = jnp.where(x.sum(-1, keepdims=True) > 0, x, 1)
        return x * (total / x.sum(-1, keepdims=True))

    def _box_chart(self, shape: Shape) -> BoxChart:
        total = self.total[..., None]
        return BoxChart(
            lambda w: w * (total / w.sum(-1, keepdims=True)), lambda x: x * (shape[-1] / total), 0.0
        )

    def _extent(self) -> Any:
        return self.total[..., None]

    def _check(self, shape: Shape, as_domain: bool) -> None:
        super()._check(shape, as_domain)
        check_fits(self, "total", self.total, shape[:-1])

    def _is_valid(self) -> Any:
        return jnp.all((self.total > 0) & jnp.isfinite(self.total))
