"""Sets as NumPyro transforms and constraints. Needs the `numpyro` extra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxcon.arrays import Shape, as_floating, is_traced
from jaxcon.interop._bijection import (
    coordinate_ndims,
    density_log_det,
    mapped_shape,
    require_bijection,
)
from jaxcon.sets import Set

__all__ = ["SetConstraint", "SetTransform"]


class _OfSet:
    """A pytree around one set, as NumPyro expects."""

    def __init__(self, region: Set) -> None:
        self.region = require_bijection(region)

    def tree_flatten(self) -> tuple[Any, Any]:
        """Flatten for JAX, with the set as the only child."""
        return (self.region,), (("region",), {})

    def __eq__(self, other: Any) -> bool:
        """Compare the sets' parameters by value, or by identity if they are traced."""
        if type(other) is not type(self):
            return False
        (own, structure), (others, theirs) = (jax.tree.flatten(c.region) for c in (self, other))
        return structure == theirs and all(
            a is b or (not is_traced(a, b) and np.array_equal(a, b))
            for a, b in zip(own, others, strict=True)
        )

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self.region))


class SetConstraint(_OfSet, constraints.Constraint):
    """A set as a NumPyro constraint: the support of a distribution or a parameter.

    It is registered with `biject_to`, which returns the set's
    :class:`~jaxcon.interop.numpyro.SetTransform`, so samplers work in the set's unconstrained
    coordinates. Calling it tests membership, as the set's `contains` does.

    Args:
        region: A :class:`~jaxcon.Set` whose `is_bijective` is true.

    Raises:
        TypeError: If `region` is not a set.
        ValueError: If its map is not a bijection.

    Examples:
        A flat prior on the unit disk:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> import numpyro.distributions as dist
        >>> from jaxcon.interop.numpyro import SetConstraint
        >>> prior = dist.ImproperUniform(SetConstraint(jc.Ball()), (), (2,))
        >>> print(prior.support(jnp.array([[0.5, 0.5], [1.0, 1.0]])))
        [ True False]
    """

    @property
    def event_dim(self) -> int:
        """How many trailing axes form one member of the set."""
        return self.region.event_ndims

    def __call__(self, x: Any) -> Array:
        return self.region.contains(x)

    def feasible_like(self, prototype: Any) -> Array:
        """Give a point of the set: the image of zero coordinates under its map.

        Args:
            prototype: An array with the shape and precision that the point should have.

        Returns:
            A point of the set, shaped like `prototype`.
        """
        like = as_floating(prototype)
        return self.region.forward(
            jnp.zeros(jax.eval_shape(self.region.inverse, like).shape, like.dtype)
        )


class SetTransform(_OfSet, transforms.Transform):
    r"""A set's map as a NumPyro transform, from unconstrained coordinates onto the set.

    With the map :math:`x = T(u)`, a `TransformedDistribution` has the density

    .. math::

        \log p_X(x) = \log p_U(u) - \log \lvert \det \nabla T(u) \rvert.

    As in NumPyro, a density on a simplex is over its first :math:`n - 1` entries, and one on
    symmetric matrices is over one triangle. Calling the transform applies the set's `forward`, and
    its `inv` applies `inverse`.

    Args:
        region: A :class:`~jaxcon.Set` whose `is_bijective` is true.

    Raises:
        TypeError: If `region` is not a set.
        ValueError: If its map is not a bijection.

    Examples:
        The log-normal density at 1 is :math:`1 / \sqrt{2 \pi}`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> import numpyro.distributions as dist
        >>> from jaxcon.interop.numpyro import SetTransform
        >>> exp = SetTransform(jc.HalfLine(lower=0, via="exp"))
        >>> log_normal = dist.TransformedDistribution(dist.Normal(), exp)
        >>> print(f"{jnp.exp(log_normal.log_prob(1.0)):.3f}")
        0.399
    """

    @property
    def domain(self) -> Any:
        """The space of the coordinates: `real` for an elementwise set, and else `real_vector`."""
        return constraints.real_vector if coordinate_ndims(self.region) else constraints.real

    @property
    def codomain(self) -> Any:
        """The set, as a :class:`~jaxcon.interop.numpyro.SetConstraint`."""
        return SetConstraint(self.region)

    @property
    def sign(self) -> Array:
        """1 where an elementwise map increases and -1 where it decreases, which `cdf` needs.

        Raises:
            NotImplementedError: If the set is not elementwise.
        """
        if self.region.event_ndims:
            raise NotImplementedError(
                f"{self.region!r} is not elementwise, so its map has no sign."
            )
        at_zero = self.region.forward(0.0)
        return jnp.where(self.region.forward(1.0) < at_zero, -1, jnp.ones_like(at_zero))

    def __call__(self, x: Any) -> Array:
        return self.region.forward(x)

    def _inverse(self, y: Any) -> Array:
        return self.region.inverse(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        """The log-determinant of the map's Jacobian, in the measure of NumPyro's densities.

        Args:
            x: Unconstrained coordinates.
            y: Their image in the set. It is not used.
            intermediates: Not used.

        Returns:
            One value for each member of the set.
        """
        return density_log_det(self.region, x)

    def forward_shape(self, shape: Shape) -> Shape:
        """The shape of the point that coordinates of this shape map to."""
        return mapped_shape(self.region, "forward", shape)

    def inverse_shape(self, shape: Shape) -> Shape:
        """The shape of the coordinates of a point of this shape."""
        return mapped_shape(self.region, "inverse", shape)


transforms.biject_to.register(SetConstraint, lambda support: SetTransform(support.region))
