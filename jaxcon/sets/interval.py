"""Elementwise bounds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Shape
from jaxcon.sets.base import Bounds, BoxChart, Set, check_fits, check_via, typed, unchanged
from jaxcon.sets.ranges import Range, as_sides, is_ordered, within


class Box(Set):
    """The base class of the elementwise sets. Their multipliers have the shape of `x`."""

    def __init__(self, lower: Any, upper: Any, via: str) -> None:
        self.lower, self.upper = as_sides(type(self).__name__, lower, upper)
        self.via = via

    def _range(self) -> Range:
        return Range(self.lower, self.upper, self.via)

    @property
    def is_bijective(self) -> bool:
        return self.via in ("sigmoid", "softplus", "exp")

    @typed
    def forward(self, u: Any) -> Array:
        return self._range().forward(u)

    @typed
    def inverse(self, x: Any) -> Array:
        return self._range().inverse(x)

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        return self._range().log_slope(u)

    @typed
    def contains(self, x: Any) -> Array:
        return within(x, self.lower, self.upper)

    def bounds(self, x: Array) -> Bounds:
        return self.lower, self.upper

    def move_inside(self, x: Array, margin: Any) -> Array:
        return self._range().clip(x, margin)

    def _start_inside(self, x: Array, margin: Any, lengths: Array) -> Array:
        return self._range().clip(x, margin, lengths, relative=False)

    def _box_chart(self, shape: Shape) -> BoxChart:
        lower = -jnp.inf if self.lower is None else self.lower
        return BoxChart(unchanged, unchanged, lower, jnp.inf if self.upper is None else self.upper)

    def _check(self, shape: Shape, as_domain: bool) -> None:
        check_fits(self, "lower", self.lower, shape)
        check_fits(self, "upper", self.upper, shape)

    def _is_valid(self) -> Any:
        return jnp.all(is_ordered(self.lower, self.upper))


class Real(Box):
    """All real numbers, for a variable with no restriction.

    Its map is the identity, :math:`x = u`. `None` in a domain leaves a variable free too. The
    multiplier of `Real` is zero, with the shape of `x`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> print(jc.Real().forward(jnp.array([-3.0, 2.0])))
        [-3.  2.]
        >>> print(jc.Real().contains(jnp.array([1e30, jnp.nan])))
        [ True False]
    """

    def __init__(self) -> None:
        super().__init__(None, None, "sigmoid")

    def __repr__(self) -> str:
        return "Real()"


class Interval(Box):
    r"""Elementwise lower and upper bounds.

    .. math::

        \{\, x : l \le x \le h \,\}

    An entry with two finite bounds has the map :math:`x = l + (h - l) \, s(u)`, where `via`
    chooses :math:`s`:

    .. math::

        s_\text{sigmoid}(u) &= \frac{1}{1 + e^{-u}}, \\
        s_\text{cosine}(u) &= \frac{1 + \cos u}{2}, \\
        s_\text{quadratic}(u) &= \begin{cases}
            2 \max(u, 0)^2 & u < 1/2, \\
            1 - 2 \max(1 - u, 0)^2 & u \ge 1/2.
        \end{cases}

    An entry with one finite bound has :math:`x = l + r(u)` or :math:`x = h - r(-u)`, where
    :math:`r(u)` is :math:`\log(1 + e^u)`, :math:`u^2` or :math:`\max(u, 0)^2` for those three
    choices. An entry with none has :math:`x = u`.

    The multiplier has the shape of `x`. Each entry is the derivative of the optimal value with
    respect to the active bound: after :func:`~jaxcon.minimize`, nonnegative at a lower bound,
    nonpositive at an upper bound and zero between them.

    Args:
        lower: The bounds :math:`l`, which broadcast to the shape of `x`. None or `-inf`, for the
            whole or for an entry, means no bound.
        upper: The bounds :math:`h`, likewise with None or `inf`. An entry whose two bounds are
            equal is fixed.
        via: `"sigmoid"` is a bijection onto the interior. `"cosine"` and `"quadratic"` fold: they
            reach the bounds, but are not bijections.

    Raises:
        ValueError: If a concrete bound is NaN, or a lower bound exceeds its upper bound.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> interval = jc.Interval(2, 6)
        >>> print(interval.forward(0.0))  # the midpoint
        4.0
        >>> print(interval.contains(jnp.array([1.0, 2.0, 5.0])))
        [False  True  True]
        >>> print(jc.Interval(2, 6, via="cosine").forward(0.0))  # reaches the upper bound
        6.0
    """

    def __init__(self, lower: Any = None, upper: Any = None, via: str = "sigmoid") -> None:
        super().__init__(lower, upper, check_via(self, via, ("sigmoid", "cosine", "quadratic")))


class HalfLine(Box):
    r"""An elementwise bound on one side.

    .. math::

        \{\, x : x \ge l \,\} \quad \text{or} \quad \{\, x : x \le h \,\}

    The map is :math:`x = l + r(u)` or :math:`x = h - r(-u)`, where `via` chooses :math:`r`:

    .. math::

        r_\text{softplus}(u) = \log(1 + e^u), \qquad
        r_\text{exp}(u) = e^u, \qquad
        r_\text{square}(u) = u^2.

    The multiplier has the shape of `x`. Each entry is the derivative of the optimal value with
    respect to its bound.

    Args:
        lower: The bounds :math:`l`, which broadcast to the shape of `x`.
        upper: The bounds :math:`h`, which broadcast to the shape of `x`.
        via: `"softplus"` and `"exp"` are bijections onto the interior. `"square"` folds: it
            reaches the bound, but is not a bijection.

    Raises:
        ValueError: Unless exactly one of `lower` and `upper` is given.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> print(jc.HalfLine(lower=1, via="square").forward(jnp.array([-2.0, 0.0, 3.0])))
        [ 5.  1. 10.]
        >>> print(jc.HalfLine(upper=0).contains(jnp.array([-1.0, 0.0, 1.0])))
        [ True  True False]
    """

    def __init__(self, lower: Any = None, upper: Any = None, via: str = "softplus") -> None:
        if (lower is None) == (upper is None):
            raise ValueError(
                f"HalfLine takes exactly one of lower and upper, but got lower={lower} and "
                f"upper={upper}. Write HalfLine(lower=0), or use Interval for two sides."
            )
        super().__init__(lower, upper, check_via(self, via, ("softplus", "exp", "square")))
