"""Elementwise maps onto ranges, whose sides may be finite, infinite or equal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import as_parameter, is_traced, tiny


def safe_log(value: Array) -> Array:
    """`log` whose gradient at zero is zero rather than NaN."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)


class UnitMap(NamedTuple):
    """A map `s` onto `[0, 1]`. `fractions` gives `s` and `1 - s`, each accurate near zero."""

    fractions: Callable[[Array], tuple[Array, Array]]
    inverse: Callable[[Array, Array], Array]  # from the distances to the two ends
    log_fraction: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]


class RayMap(NamedTuple):
    """A map onto `[0, ∞)`."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]


def _quadratic(m: Array) -> tuple[Array, Array]:
    low, high = 2 * jax.nn.relu(m) ** 2, 2 * jax.nn.relu(1 - m) ** 2
    return jnp.where(m < 0.5, low, 1 - high), jnp.where(m < 0.5, 1 - low, high)


def _quadratic_inverse(below: Array, above: Array) -> Array:
    root = jnp.sqrt(jnp.minimum(below, above) / (2 * (below + above)))
    return jnp.where(below < above, root, 1 - root)


def log_softplus(u: Array) -> Array:
    return jnp.where(u < -40, u, jnp.log(jax.nn.softplus(jnp.maximum(u, -40))))


def _finite_exp(u: Array) -> Array:
    limit = float(np.log(jnp.finfo(u.dtype).max)) - 1
    return jnp.exp(jnp.where(u > limit, limit, u))


UNIT_MAPS = {
    "sigmoid": UnitMap(
        lambda u: (jax.nn.sigmoid(u), jax.nn.sigmoid(-u)),
        lambda below, above: jnp.log(below) - jnp.log(above),
        jax.nn.log_sigmoid,
        lambda u: jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u),
    ),
    "cosine": UnitMap(
        lambda u: (jnp.cos(u / 2) ** 2, jnp.sin(u / 2) ** 2),
        lambda below, above: 2 * jnp.arctan2(jnp.sqrt(above), jnp.sqrt(below)),
        lambda u: 2 * safe_log(jnp.abs(jnp.cos(u / 2))),
        lambda u: safe_log(jnp.abs(jnp.sin(u)) / 2),
    ),
    "quadratic": UnitMap(
        _quadratic,
        _quadratic_inverse,
        lambda m: safe_log(_quadratic(m)[0]),
        lambda m: safe_log(4 * jnp.minimum(m, 1 - m)),
    ),
}

SOFTPLUS = RayMap(jax.nn.softplus, lambda x: x + jnp.log(-jnp.expm1(-x)), jax.nn.log_sigmoid)
_SQUARE = RayMap(jnp.square, jnp.sqrt, lambda u: safe_log(2 * jnp.abs(u)))
_RAY_MAPS = {
    "sigmoid": SOFTPLUS,
    "softplus": SOFTPLUS,
    "cosine": _SQUARE,
    "square": _SQUARE,
    "exp": RayMap(_finite_exp, jnp.log, lambda u: u),
    "quadratic": RayMap(lambda m: jax.nn.relu(m) ** 2, jnp.sqrt, lambda m: safe_log(2 * m)),
}


class Range:
    """`lower <= x <= upper`, elementwise, with the map that `via` names.

    The cases of two, one and no finite sides are all computed, each on safe dummy inputs where it
    does not apply, since a NaN in the unused branch of a `where` would still reach the gradient.
    """

    def __init__(self, lower: Any, upper: Any, via: str = "sigmoid") -> None:
        self.has_lower = False if lower is None else lower > -jnp.inf
        self.has_upper = False if upper is None else upper < jnp.inf
        self.lower = 0.0 if lower is None else jnp.where(self.has_lower, lower, 0)
        self.upper = 0.0 if upper is None else jnp.where(self.has_upper, upper, 0)
        self.both = self.has_lower & self.has_upper
        self.one = self.has_lower ^ self.has_upper
        self.fixed: Any = self.both & (self.lower == self.upper)
        self.width = jnp.where(self.both & jnp.logical_not(self.fixed), self.upper - self.lower, 1)
        self.ray, self.unit = _RAY_MAPS[via], UNIT_MAPS.get(via, UNIT_MAPS["sigmoid"])
        self.folds = self.ray is _SQUARE

    def _outward(self, value: Array) -> Array:
        """Negate where only the upper side is finite, so that `upper - ray(-u)` rises with `u`."""
        return value if self.folds else jnp.where(self.has_lower, value, -value)

    def forward(self, u: Array) -> Array:
        distance = self.ray.forward(self._outward(jnp.where(self.one, u, 0)))
        on_ray = jnp.where(self.has_lower, self.lower + distance, self.upper - distance)
        below, above = self.unit.fractions(jnp.where(self.both, u, 0))
        width = self.upper - self.lower
        between = jnp.where(below < above, self.lower + width * below, self.upper - width * above)
        return jnp.where(self.both, between, jnp.where(self.one, on_ray, u))

    def inverse(self, x: Array) -> Array:
        varies = self.both & jnp.logical_not(self.fixed)
        below, above = x - self.lower, self.upper - x
        on_ray = self.ray.inverse(jnp.where(self.one, jnp.where(self.has_lower, below, above), 1))
        between = self.unit.inverse(jnp.where(varies, below, 1), jnp.where(varies, above, 1))
        return jnp.where(self.both, between, jnp.where(self.one, self._outward(on_ray), x))

    def log_slope(self, u: Array) -> Array:
        """`log |dx/du|`, or zero for a fixed entry, so that it drops out of a log-determinant."""
        on_ray = self.ray.log_slope(self._outward(u))
        between = jnp.where(self.fixed, 0, jnp.log(self.width) + self.unit.log_slope(u))
        return jnp.where(self.both, between, jnp.where(self.one, on_ray, 0))

    def clip(self, x: Array, margin: Any, unit: Any = 1.0, relative: bool = True) -> Array:
        """Clip `x` to the range, with each bound moved inward by `margin * size`.

        `size` is `unit`, or with `relative` the larger of that and `|bound|`, up to the width.
        """

        def inset(bound: Any) -> Array:
            size = jnp.maximum(unit, jnp.abs(bound)) if relative else unit
            return margin * jnp.where(self.both, jnp.minimum(size, self.upper - self.lower), size)

        x = jnp.where(self.has_lower, jnp.maximum(x, self.lower + inset(self.lower)), x)
        return jnp.where(self.has_upper, jnp.minimum(x, self.upper - inset(self.upper)), x)


def within(x: Array, lower: Any, upper: Any, slack: Any = 0.0) -> Array:
    above = ~jnp.isnan(x) if lower is None else x >= lower - slack
    return above if upper is None else above & (x <= upper + slack)


def is_ordered(lower: Any, upper: Any) -> Any:
    """Whether some finite number lies in every range. False for NaN."""
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return ((low <= high) & (low < np.inf) & (high > -np.inf)) & np.True_


def as_sides(owner: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Checked bounds as arrays, with None for a side that is open everywhere."""

    def side(value: Any, name: str, open_end: float) -> Any:
        if value is None:
            return None
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.tolist()
        if isinstance(value, list | tuple):
            value = jax.tree.map(
                lambda v: open_end if v is None else v, value, is_leaf=lambda v: v is None
            )
        value = as_parameter(value, f"{owner}'s {name}")
        return None if not is_traced(value) and np.all(value == open_end) else value

    low, high = side(lower, "lower", -np.inf), side(upper, "upper", np.inf)
    try:
        np.broadcast_shapes(np.shape(low), np.shape(high))
    except ValueError:
        raise ValueError(
            f"{owner} got lower of shape {low.shape} and upper of shape {high.shape}. "
            "Give them shapes that broadcast together."
        ) from None
    known = [None if is_traced(value) else value for value in (low, high)]
    if not np.all(is_ordered(*known)):
        raise ValueError(
            f"{owner} got lower={lower} and upper={upper}, but needs lower <= upper everywhere and "
            "no NaN. Swap them, or use None for an open side."
        )
    return low, high


def positive(value: Array) -> Array:
    return jnp.maximum(value, tiny(value))
