"""Nondecreasing vectors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Shape
from jaxcon.sets.base import Bounds, BoxChart, Rows, Set, check_fits, typed
from jaxcon.sets.ranges import Range, as_sides, is_ordered, log_softplus, within


class Ordered(Set):
    r"""Nondecreasing vectors, with optional bounds on their two ends.

    .. math::

        \{\, x \in \mathbb{R}^n : l \le x_1 \le x_2 \le \dots \le x_n \le h \,\}

    The set acts on the last axis of `x`, and `u` has the same shape. Each coordinate places its
    entry between the previous entry and :math:`h`. With :math:`x_0 = l` and the sigmoid
    :math:`\sigma`, the map is

    .. math::

        x_i = x_{i-1} + \begin{cases}
            \log(1 + e^{u_i}) & h = \infty, \\
            (h - x_{i-1}) \, \sigma(u_i - \log(n + 1 - i)) & h < \infty,
        \end{cases}

    so that :math:`u = 0` spaces the entries evenly between two bounds. With no lower bound, the
    first entry is :math:`h - \log(1 + n e^{-u_1})`, or :math:`u_1` if there is no bound at all.

    Without bounds, the multiplier has the shape `(*x.shape[:-1], n - 1)`, with an entry for each
    gap :math:`x_{i+1} - x_i \ge 0`. With a bound it is a dict. `"inequalities"` is that array, and
    `"bounds"` has the shape of `x` and is zero except at the two ends.

    Args:
        lower: The bound :math:`l` on the first entry, or None. It broadcasts to `x.shape[:-1]`.
        upper: The bound :math:`h` on the last entry, or None. It broadcasts likewise.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> knots = jc.Ordered(0, 4)
        >>> print(knots.forward(jnp.zeros(3)).round(2))
        [1. 2. 3.]
        >>> print(knots.contains(jnp.array([[1.0, 1.0, 4.0], [2.0, 1.0, 3.0]])))
        [ True False]
    """

    event_ndims = 1

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = as_sides("Ordered", lower, upper)

    def _ends(self, x: Array) -> tuple[Array, Array]:
        """The two bounds, shaped like one entry of `x`."""
        shape = (*x.shape[:-1], 1)
        low = -jnp.inf if self.lower is None else self.lower[..., None]
        high = jnp.inf if self.upper is None else self.upper[..., None]
        return jnp.full(shape, low, x.dtype), jnp.full(shape, high, x.dtype)

    def _offsets(self, x: Array) -> Array:
        """Shifts that make `u = 0` spread the entries evenly below a finite `upper`."""
        remaining = jnp.arange(x.shape[-1], 0, -1, dtype=x.dtype)
        return jnp.where(jnp.isfinite(self._ends(x)[1]), jnp.log(remaining), 0)

    def _ranges(self, x: Array) -> Range:
        low, high = self._ends(x)
        return Range(jnp.concatenate([low, x[..., :-1]], -1), high)

    @typed
    def forward(self, u: Any) -> Array:
        low, high = self._ends(u)

        def place(previous: Array, coordinate: Array) -> tuple[Array, Array]:
            entry = Range(previous, high[..., 0]).forward(coordinate)
            return entry, entry

        _, entries = lax.scan(place, low[..., 0], jnp.moveaxis(u - self._offsets(u), -1, 0))
        return jnp.moveaxis(entries, 0, -1)

    @typed
    def inverse(self, x: Any) -> Array:
        return self._ranges(x).inverse(x) + self._offsets(x)

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        low, high = self._ends(u)
        shifted = u - self._offsets(u)
        first = Range(low, high).log_slope(shifted[..., :1])[..., 0]
        # `upper - x[i]` is a product of sigmoids, which may underflow, so sum their logarithms.
        capped, floored = jnp.isfinite(high), jnp.isfinite(low)
        width = jnp.where(capped & floored & (high > low), high - low, 1)
        shrink = -jnp.logaddexp(shifted, 0)
        opening = jnp.where(
            floored, jnp.log(width) + shrink[..., :1], log_softplus(-shifted[..., :1])
        )
        room = jnp.cumsum(jnp.concatenate([opening, shrink[..., 1:]], -1), -1)
        later = -jnp.logaddexp(-shifted[..., 1:], 0) + jnp.where(capped, room[..., 1:], 0)
        return first + later.sum(-1)

    @typed
    def contains(self, x: Any) -> Array:
        return within(x, *self._ends(x)).all(-1) & (jnp.diff(x) >= 0).all(-1)

    def bounds(self, x: Array) -> Bounds:
        low, high = self._ends(x)
        place = np.arange(x.shape[-1])
        return (
            None if self.lower is None else jnp.where(place == 0, low, -jnp.inf),
            None if self.upper is None else jnp.where(place == place[-1], high, jnp.inf),
        )

    def inequalities(self, x: Array) -> Rows:
        return jnp.diff(x), 0.0, None

    def move_inside(self, x: Array, margin: Any) -> Array:
        return self._start_inside(x, margin, jnp.maximum(jnp.abs(jnp.clip(x, *self._ends(x))), 1))

    def _start_inside(self, x: Array, margin: Any, lengths: Array) -> Array:
        low, high = self._ends(x)
        size, axis = x.shape[-1], x.ndim - 1
        x = jnp.clip(x, low, high)
        # Subtract a linear ramp, make the rest monotone and add the ramp back, so that every gap
        # is at least `step`.
        step = margin * jnp.minimum(high - low, lengths.max(-1, keepdims=True)) / (size + 1)
        ramp = step * jnp.arange(1, size + 1, dtype=x.dtype)
        level = (lax.cummax(x - ramp, axis) + lax.cummin(x - ramp, axis, reverse=True)) / 2
        return jnp.clip(jnp.clip(level, low, high - step * (size + 1)) + ramp, low, high)

    def _box_chart(self, shape: Shape) -> BoxChart:
        """The first entry and the gaps as coordinates, unless an upper bound limits their sum."""
        if self.upper is not None:
            return super()._box_chart(shape)
        first = -jnp.inf if self.lower is None else self.lower[..., None]
        lower = jnp.where(np.arange(shape[-1]) == 0, first, 0)
        return BoxChart(lambda w: jnp.cumsum(w, -1), lambda x: jnp.diff(x, prepend=0), lower)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        super()._check(shape, as_domain)
        check_fits(self, "lower", self.lower, shape[:-1])
        check_fits(self, "upper", self.upper, shape[:-1])

    def _is_valid(self) -> Any:
        return jnp.all(is_ordered(self.lower, self.upper))
