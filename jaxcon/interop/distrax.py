"""Sets as distrax bijectors. Needs the `distrax` extra."""

from typing import Any

import distrax
from jax import Array

from jaxcon.interop._bijection import coordinate_ndims, density_log_det, require_bijection
from jaxcon.sets import Set

__all__ = ["SetBijector"]


class SetBijector(distrax.Bijector):
    """A bijective set's map, for `distrax.Transformed`.

    An elementwise set acts on scalars; wrap it in `distrax.Block` for a vector event.
    """

    def __init__(self, region: Set) -> None:
        self.region = require_bijection(region)
        super().__init__(
            event_ndims_in=coordinate_ndims(region), event_ndims_out=region.event_ndims
        )

    def forward_and_log_det(self, x: Any) -> tuple[Array, Array]:
        return self.region.forward(x), density_log_det(self.region, x)

    def inverse_and_log_det(self, y: Any) -> tuple[Array, Array]:
        u = self.region.inverse(y)
        return u, -density_log_det(self.region, u)
