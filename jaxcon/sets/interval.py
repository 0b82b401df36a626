"""Elementwise bounds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Shape
from jaxcon.sets.base import Bounds, BoxChart, Set, check_fits, check_via, typed, unchanged
from jaxcon.sets.ranges import Range, as_sides, is_ordered, within


class Box(Set):
    """What the elementwise sets share. Multipliers have the shape of `x`."""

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
    """No restriction. `None` in a domain means the same."""

    def __init__(self) -> None:
        super().__init__(None, None, "sigmoid")

    def __repr__(self) -> str:
        return "Real()"


class Interval(Box):
    """`lower <= x <= upper`, elementwise. Entries may be infinite, None or equal.

    The multiplier has the shape of `x`.

    Args:
        lower: Broadcasts to the shape of `x`.
        upper: Likewise.
        via: `"sigmoid"`, or the folding `"cosine"` or `"quadratic"`. A one-sided entry uses
            softplus for the first and a square for the others.
    """

    def __init__(self, lower: Any = None, upper: Any = None, via: str = "sigmoid") -> None:
        super().__init__(lower, upper, check_via(self, via, ("sigmoid", "cosine", "quadratic")))


class HalfLine(Box):
    """`x >= lower` or `x <= upper`, elementwise. The multiplier has the shape of `x`.

    Args:
        lower: Give this or `upper`.
        upper: Give this or `lower`.
        via: `"softplus"`, `"exp"` or the folding `"square"`.
    """

    def __init__(self, lower: Any = None, upper: Any = None, via: str = "softplus") -> None:
        if (lower is None) == (upper is None):
            raise ValueError(
                f"HalfLine takes exactly one of lower and upper, but got lower={lower} and "
                f"upper={upper}. Write HalfLine(lower=0), or use Interval for two sides."
            )
        super().__init__(lower, upper, check_via(self, via, ("softplus", "exp", "square")))
