"""What every set provides."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import (
    Shape,
    as_floating,
    broadcasts_to,
    eps,
    is_traced,
    library_settings,
    sqrt_eps,
)

Method = TypeVar("Method", bound=Callable[..., Any])
Bounds = tuple[Any, Any]
Rows = tuple[Array, Any, Any]


class BoxChart(NamedTuple):
    """A map onto a set from coordinates that have bounds of their own."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    lower: Any = -np.inf
    upper: Any = np.inf


def unchanged(x: Array) -> Array:
    return x


def typed(method: Method) -> Method:
    """Accept any array-like argument, and work in its precision."""

    @functools.wraps(method)
    @library_settings()
    def converted(self: "Set", value: Any, *rest: Any) -> Any:
        array = as_floating(value)
        return method(self.astype(array.dtype), array, *rest)

    return cast(Method, converted)


def rounding(x: Array) -> float:
    """The relative error that membership of a set forgives."""
    return 64 * eps(x)


class Set:
    """A region for variables: a map onto it, and the conditions that describe it.

    A subclass must give `forward` and `inverse`. To get answers on its boundary, or if it has
    fewer dimensions than `x`, it must also describe itself through `bounds`, `equations` or
    `inequalities`, and should give `move_inside`.

    Subclasses are pytrees. Attributes that hold numbers or arrays are leaves; strings, booleans,
    functions and the attributes named in `static` are part of the structure.

    Attributes:
        event_ndims: How many last axes of `x` make one member; the set broadcasts over the rest.
        static: Names of numeric attributes that must not be traced.
    """

    event_ndims: ClassVar[int] = 0
    static: ClassVar[tuple[str, ...]] = ()
    # A step along a curved boundary leaves the set, so solvers pull it back with a margin.
    _curved: ClassVar[bool] = False
    # Whether `inequalities` is smooth only strictly inside the set.
    _needs_interior: ClassVar[bool] = False
    # If `inequalities` has kinks, they are stated as a constraint, and a copy of the set has none.
    _is_kinked: ClassVar[bool] = False
    _is_stated = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    @property
    def is_bijective(self) -> bool:
        """False for maps that fold, whose `inverse` returns the principal branch."""
        return True

    def forward(self, u: Any) -> Array:
        """Map unconstrained coordinates into the set."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(u).")

    def inverse(self, x: Any) -> Array:
        """The unconstrained coordinates of `x`. It loses precision near the boundary."""
        raise NotImplementedError(f"{type(self).__name__} must define inverse(x).")

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        """`log |det J|` of `forward` for each member; `log det(JᵀJ) / 2` if `J` is not square."""
        if self.event_ndims == 0:
            return jnp.log(jnp.abs(jax.jvp(self.forward, (u,), (jnp.ones_like(u),))[1]))

        def of_member(member: Array) -> Array:
            jacobian = jax.jacfwd(self.forward)(member).reshape(-1, member.size)
            return jnp.linalg.slogdet(jacobian.T @ jacobian)[1] / 2

        return jnp.vectorize(of_member, signature="(k)->()")(u)

    def inverse_log_det_jacobian(self, x: Any) -> Array:
        """The same for `inverse`."""
        return -self.forward_log_det_jacobian(self.inverse(x))

    def forward_and_log_det(self, u: Any) -> tuple[Array, Array]:
        """`forward(u)` and `forward_log_det_jacobian(u)`."""
        return self.forward(u), self.forward_log_det_jacobian(u)

    @typed
    def contains(self, x: Any) -> Array:
        """Whether each member lies in the closed set: bounds exactly, the rest to rounding."""
        close = jnp.abs(self.forward(self.inverse(x)) - x) <= sqrt_eps(x) * (1 + jnp.abs(x))
        return close.all(axis=tuple(range(-self.event_ndims, 0)))

    def bounds(self, x: Array) -> Bounds:
        """Elementwise `(lower, upper)` for an array shaped like `x`; None is an open side."""
        return None, None

    def equations(self, x: Array) -> Array | None:
        """Values that are zero on the set."""
        return None

    def inequalities(self, x: Array) -> Rows | None:
        """`(values, lower, upper)` with `lower <= values <= upper` on the set."""
        return None

    def move_inside(self, x: Array, margin: Any) -> Array:
        """A point of the set near `x`, away from the boundary by about the fraction `margin`.

        A point that is that far inside already must come back as it is, to rounding.
        """
        u = self.inverse(x)
        usable = self.contains(x) & ((margin == 0) | jnp.isfinite(self.inverse_log_det_jacobian(x)))
        usable = jnp.reshape(usable, jnp.shape(usable) + (1,) * (x.ndim - jnp.ndim(usable)))
        return jnp.where(usable, x, self.forward(jnp.clip(jnp.nan_to_num(u), -4, 4)))

    def _start_inside(self, x: Array, margin: Any, lengths: Array) -> Array:
        """`move_inside`, for a set with no size of its own: `lengths` are those of `x`."""
        return self.move_inside(x, margin)

    def _box_chart(self, shape: Shape) -> BoxChart:
        """Coordinates for the matrix-free solver, which reach the boundary if the set has such."""
        return BoxChart(self.forward, self.inverse)

    def _extent(self) -> Any:
        """The set's width, where that is known, so that tolerances suit a very small set."""
        return np.inf

    def _check(self, shape: Shape, as_domain: bool) -> None:
        """Raise ValueError if the set cannot hold a variable of this shape."""
        if len(shape) < self.event_ndims:
            raise ValueError(
                f"{type(self).__name__} acts on the last {self.event_ndims} axes, but the variable "
                f"has shape {shape}. Give it those axes, or use Interval for a scalar."
            )

    def _prepared(self) -> Self:
        """A copy that holds whatever is costly to derive from the parameters."""
        return self

    def _is_valid(self) -> Any:
        return True

    def _is_empty(self) -> Any:
        return False

    def astype(self, dtype: Any) -> Self:
        """A copy whose floating parameters have this dtype."""

        def converted(leaf: Any) -> Any:
            floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, dtype) if floating else leaf

        return jax.tree.map(converted, self)

    def _with(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def __repr__(self) -> str:
        shown = (
            f"{k}={v!r}" if isinstance(v, str) else f"{k}={v}"
            for k, v in vars(self).items()
            if k[0] != "_"
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _flatten(region: Set) -> tuple[list[tuple[Any, Any]], Any]:
    def is_static(name: str, value: Any) -> bool:
        return name in region.static or isinstance(value, str | bool) or callable(value)

    items = vars(region).items()
    static = tuple((name, value) for name, value in items if is_static(name, value))
    dynamic = {name: value for name, value in items if not is_static(name, value)}
    children = [(jax.tree_util.GetAttrKey(name), value) for name, value in dynamic.items()]
    return children, (tuple(dynamic), static)


def _unflatten(cls: type[Set], structure: Any, children: Sequence[Any]) -> Set:
    names, static = structure
    region = object.__new__(cls)
    vars(region).update(zip(names, children, strict=True))
    vars(region).update(static)
    return region


def check_via(owner: Set, via: str, choices: Sequence[str]) -> str:
    if via not in choices:
        raise ValueError(f"{type(owner).__name__} has no via={via!r}. Use one of {list(choices)}.")
    return via


def check_positive(owner: Set, name: str, value: Any) -> None:
    if not is_traced(value) and not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(
            f"{type(owner).__name__} got {name}={value}. Give a positive, finite {name}."
        )


def check_fits(owner: Set | str, name: str, value: Any, shape: Shape) -> None:
    """Raise unless `value` broadcasts to `shape`."""
    given = np.shape(value)
    if not broadcasts_to(given, shape):
        label = owner if isinstance(owner, str) else type(owner).__name__
        raise ValueError(
            f"{label} got {name} of shape {given}, which does not broadcast to "
            f"{shape}. Give one value or one for each entry; use jax.vmap for many problems."
        )
