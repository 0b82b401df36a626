"""Sets as distrax bijectors. Needs the `distrax` extra."""

from typing import Any

import distrax
from jax import Array

from jaxcon.interop._bijection import coordinate_ndims, density_log_det, require_bijection
from jaxcon.sets import Set

__all__ = ["SetBijector"]


class SetBijector(distrax.Bijector):
    r"""A set's map as a distrax bijector, from unconstrained coordinates onto the set.

    With the map :math:`x = T(u)`, `distrax.Transformed` has the density

    .. math::

        \log p_X(x) = \log p_U(u) - \log \lvert \det \nabla T(u) \rvert.

    As in distrax, a density on a simplex is over its first :math:`n - 1` entries, and one on
    symmetric matrices is over one triangle. An elementwise set acts on scalars; wrap the bijector
    in `distrax.Block` for a vector event.

    Args:
        region: A :class:`~jaxcon.Set` whose `is_bijective` is true.

    Raises:
        TypeError: If `region` is not a set.
        ValueError: If its map is not a bijection.

    Examples:
        The log-normal density at 1 is :math:`1 / \sqrt{2 \pi}`:

        >>> import distrax
        >>> import jaxcon as jc
        >>> from jaxcon.interop.distrax import SetBijector
        >>> exp = SetBijector(jc.HalfLine(lower=0, via="exp"))
        >>> log_normal = distrax.Transformed(distrax.Normal(0.0, 1.0), exp)
        >>> print(f"{log_normal.prob(1.0):.3f}")
        0.399
    """

    def __init__(self, region: Set) -> None:
        self.region = require_bijection(region)
        super().__init__(
            event_ndims_in=coordinate_ndims(region), event_ndims_out=region.event_ndims
        )

    def forward_and_log_det(self, x: Any) -> tuple[Array, Array]:
        """Map coordinates into the set.

        Args:
            x: Unconstrained coordinates.

        Returns:
            The point of the set, and the log-determinant of the map's Jacobian at `x`.
        """
        return self.region.forward(x), density_log_det(self.region, x)

    def inverse_and_log_det(self, y: Any) -> tuple[Array, Array]:
        """Map a point of the set to its coordinates.

        Args:
            y: A point in the interior of the set.

        Returns:
            The coordinates, and the log-determinant of the inverse map's Jacobian at `y`.
        """
        u = self.region.inverse(y)
        return u, -density_log_det(self.region, u)
