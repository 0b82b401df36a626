"""Whole numbers between bounds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Shape, is_traced
from jaxcon.sets.base import typed
from jaxcon.sets.interval import Box
from jaxcon.sets.ranges import within


class Integer(Box):
    """Whole numbers with `lower <= x <= upper`, elementwise, for `domain`.

    The variable keeps its floating dtype, and the functions must accept the values between. The
    solve is by branch and bound. The multiplier is the Lagrangian's slope, with the shape of `x`.
    It has no map.

    Args:
        lower: Broadcasts to the shape of `x`. Entries may be infinite or None.
        upper: Likewise.
    """

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__(lower, upper, "sigmoid")
        if self._is_closed and not is_traced(self) and np.any(np.ceil(self.lower) > self.upper):
            raise ValueError(
                f"Integer got lower={lower} and upper={upper}, with no whole number between them. "
                "Widen the bounds, or use Interval."
            )

    @property
    def _is_closed(self) -> bool:
        return self.lower is not None and self.upper is not None

    @property
    def is_bijective(self) -> bool:
        return False

    def _no_map(self, _: Any) -> Array:
        raise TypeError("No smooth map gives whole numbers. Use Integer as the domain of a solve.")

    forward = inverse = forward_log_det_jacobian = _no_map  # type: ignore[assignment]

    @typed
    def contains(self, x: Any) -> Array:
        return within(x, self.lower, self.upper) & (x == jnp.round(x))

    def _check(self, shape: Shape, as_domain: bool) -> None:
        if not as_domain:
            raise ValueError("Integer belongs in `domain`. Put the other sets in `constraints`.")
        super()._check(shape, as_domain)

    def _is_empty(self) -> Any:
        return self._is_closed and jnp.any(jnp.ceil(self.lower) > self.upper)

    def __repr__(self) -> str:
        return f"Integer(lower={self.lower}, upper={self.upper})"
