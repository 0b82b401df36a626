"""Robust losses, as SciPy defines them: the cost is `Σ scale² ρ((r / scale)²) / 2`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import as_parameter, eps, is_traced

# For `z < eps ** _SERIES`, a Taylor series up to `z²` is exact to rounding.
_SERIES = 1 / 3


def _huber(z: Array) -> Array:
    beyond = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(beyond) - 1) / beyond


def _over(function: Callable[[Array], Array], series: Callable[[Array], Array]) -> Any:
    def ratio(z: Array) -> Array:
        is_small = z < eps(z) ** _SERIES
        small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
        return jnp.where(is_small, series(small), function(large) / large)

    return ratio


# Each gives `ρ(z) / z`, which is smooth at zero.
_RATIOS: dict[str, Callable[[Array], Array]] = {
    "linear": jnp.ones_like,
    "soft_l1": lambda z: 2 / (jnp.sqrt(1 + z) + 1),
    "huber": _huber,
    "cauchy": _over(jnp.log1p, lambda z: 1 - z / 2 + z**2 / 3),
    "arctan": _over(jnp.arctan, lambda z: 1 - z**2 / 3),
}


@dataclass(frozen=True)
class GivenLoss:
    """A loss `ρ` in SciPy's form: a function of `z` that returns the rows `ρ`, `ρ'` and `ρ''`."""

    rows: Callable[[Array], Array]

    def ratio(self, z: Array) -> Array:
        def rho(z: Array) -> Array:
            return self._row(0, z) - self._row(0, 0 * z)

        # `ρ(z) / z` is the mean of `ρ'` over `[0, z]`, so near zero the midpoint rule gives it.
        return _over(rho, lambda z: self._row(1, z / 2))(z)

    def _row(self, number: int, z: Array) -> Array:
        return jnp.asarray(self.rows(z.ravel()), z.dtype)[number].reshape(z.shape)


Loss = str | GivenLoss


def _ratio_of(loss: Loss) -> Callable[[Array], Array]:
    return _RATIOS[loss] if isinstance(loss, str) else loss.ratio


def check_loss(loss: Any, scale: Any) -> None:
    if not (isinstance(loss, GivenLoss) or (isinstance(loss, str) and loss in _RATIOS)):
        raise ValueError(f"There is no loss={loss!r}. Use one of {list(_RATIOS)}.")
    value = as_parameter(scale, "loss_scale")
    if value.ndim or not (is_traced(value) or 0 < value < np.inf):
        raise ValueError(f"loss_scale must be a positive number, but it is {scale!r}.")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ratio(loss: Loss, z: Array) -> Array:
    """`ρ(z) / z`. The custom rule marks it as smooth, although it is computed piecewise."""
    return _ratio_of(loss)(z)


@_ratio.defjvp
def _(loss: Loss, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(_ratio_of(loss), primals, tangents)


def robust(residuals: Array, loss: Loss, scale: Any) -> Array:
    """Residuals whose plain sum of squares is the robust cost."""
    if loss == "linear":
        return residuals
    scale = jnp.asarray(scale, residuals.dtype)
    return residuals * jnp.sqrt(
        _ratio(loss, (residuals / jnp.where(scale > 0, scale, jnp.nan)) ** 2)
    )


def curvature_weights(residuals: Array, loss: Loss, scale: Any) -> Array:
    """The square root of the cost's second derivative in each residual, positive as in SciPy."""
    if loss == "linear":
        return jnp.ones_like(residuals)
    slopes = jax.grad(lambda r: jnp.sum(robust(r, loss, scale) ** 2) / 2)
    second = jax.jvp(slopes, (residuals,), (jnp.ones_like(residuals),))[1]
    return jnp.sqrt(jnp.maximum(second, eps(residuals)))
