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
    r"""Integers between elementwise bounds, for mixed-integer problems.

    .. math::

        \{\, x \in \mathbb{Z} : l \le x \le h \,\}

    A problem with such a variable is solved by branch and bound, which needs the default solver or
    :class:`~jaxcon.InteriorPoint`. The variable keeps its floating-point dtype and is exactly
    integral in the answer. The functions must also accept fractional values, because the search
    solves continuous relaxations. To mix integer and real variables, make them different leaves of
    `x0`.

    `Integer` belongs in `domain`, not in `constraints`, and :func:`~jaxcon.equilibrium` does not
    take it. It has no map: `forward`, `inverse` and the log-determinants raise `TypeError`.

    The multiplier has the shape of `x`. It is the derivative of the Lagrangian with respect to the
    variable, which need not be zero between the bounds.

    Args:
        lower: The bounds :math:`l`, which broadcast to the shape of `x`. None or `-inf`, for the
            whole or for an entry, means no bound.
        upper: The bounds :math:`h`, likewise with None or `inf`.

    Raises:
        ValueError: If concrete bounds have no integer between them. With traced bounds the solve
            ends with `Status.INFEASIBLE` instead.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> print(jc.Integer(0, 5).contains(jnp.array([2.0, 2.5, 6.0])))
        [ True False False]

        The integer nearest to 2.7:

        >>> print(jc.minimize(lambda n: (n - 2.7) ** 2, 0.0, domain=jc.Integer(0, 5)).x)
        3.0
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
        """Raise `TypeError`, since no smooth map has the integers as its range."""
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
