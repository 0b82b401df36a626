"""The base class of all sets, and the checks of their parameters."""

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
    """A map onto a set from coordinates `w` that are restricted to `lower <= w <= upper`."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    lower: Any = -np.inf
    upper: Any = np.inf


def unchanged(x: Array) -> Array:
    return x


def typed(method: Method) -> Method:
    """Make a method accept any array-like, and cast the set's parameters to that array's dtype."""

    @functools.wraps(method)
    @library_settings()
    def converted(self: "Set", value: Any, *rest: Any) -> Any:
        array = as_floating(value)
        return method(self.astype(array.dtype), array, *rest)

    return cast(Method, converted)


def rounding(x: Array) -> float:
    """The relative tolerance of `contains`."""
    return 64 * eps(x)


class Set:
    r"""The base class of sets: a smooth map onto a region, and the conditions that define it.

    A set describes one region :math:`S` in two ways. The first is a map :math:`x = T(u)` from
    unconstrained coordinates, given by `forward` and `inverse`. The second is a list of
    conditions, given by `bounds`, `equations` and `inequalities`:

    .. math::

        S = \{\, x : l \le x \le h, \quad e(x) = 0, \quad g_l \le g(x) \le g_h \,\}.

    Pass a set to :func:`~jaxcon.minimize` as the `domain`, outside which the objective is never
    evaluated, or in `constraints`, which need hold only at the answer. To intersect sets, make one
    the domain and put the others in `constraints`. A set's parameters may be traced, batched and
    differentiated. The built-in sets raise `ValueError` for an invalid concrete parameter; a
    traced one ends the solve with `Status.INVALID_INPUT`.

    A set's multipliers are in `Solution.multipliers.domain`, or at its place in
    `Solution.multipliers.constraints`. Each condition has one: the derivative of the optimal
    value with respect to that condition's active bound. A set with one kind of condition has one
    array, shaped like the condition's values. A set with several kinds has a dict of arrays,
    with keys among `"bounds"`, `"equations"` and `"inequalities"`.

    A subclass must define `forward` and `inverse`. To get answers on its boundary, or if it has
    fewer dimensions than `x`, it must also define `bounds`, `equations` or `inequalities`, and
    should define `move_inside`.

    Every subclass is a pytree. Attributes that hold numbers or arrays are its leaves. Strings,
    booleans, functions and the attributes named in `static` are part of its structure.

    Attributes:
        event_ndims: How many trailing axes of `x` form one member of the set: 0 for scalars, 1
            for vectors and 2 for matrices. The set broadcasts over the leading axes.
        static: The names of numeric attributes that must not be traced.

    Examples:
        The region above the parabola :math:`x_1 = x_0^2`, where :math:`x_1 - 2 x_0` is least at
        the boundary point :math:`(1, 1)`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> class AboveParabola(jc.Set):
        ...     event_ndims = 1
        ...
        ...     def forward(self, u):
        ...         return u.at[..., 1].set(u[..., 0] ** 2 + jnp.exp(u[..., 1]))
        ...
        ...     def inverse(self, x):
        ...         return x.at[..., 1].set(jnp.log(x[..., 1] - x[..., 0] ** 2))
        ...
        ...     def inequalities(self, x):
        ...         return x[..., 1] - x[..., 0] ** 2, 0.0, None
        ...
        ...     def move_inside(self, x, margin):
        ...         return x.at[..., 1].max(x[..., 0] ** 2 + margin)
        >>> solution = jc.minimize(lambda x: x[1] - 2 * x[0], jnp.zeros(2), domain=AboveParabola())
        >>> print(solution.x.round(2))
        [1. 1.]
    """

    event_ndims: ClassVar[int] = 0
    static: ClassVar[tuple[str, ...]] = ()
    # Whether the boundary is curved. A tangent step then leaves the set, and is moved back inside.
    _curved: ClassVar[bool] = False
    # Whether `inequalities` is smooth only strictly inside the set.
    _needs_interior: ClassVar[bool] = False
    # Whether `inequalities` is nonsmooth. If so it becomes a separate constraint, whose kinks can
    # be lifted, and the solver gets a copy of the set with `_is_stated` true and no inequalities.
    _is_kinked: ClassVar[bool] = False
    _is_stated = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    @property
    def is_bijective(self) -> bool:
        """Whether `forward` is one-to-one, so that it can transform a probability density.

        It is false for a map that folds, which reaches the boundary at finite `u` and takes
        several `u` to one `x`. The `inverse` of such a map returns the principal branch.
        """
        return True

    def forward(self, u: Any) -> Array:
        """Map unconstrained coordinates into the set.

        Args:
            u: Any real coordinates, shaped like the result of `inverse`.

        Returns:
            The point :math:`x = T(u)` of the set.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(u).")

    def inverse(self, x: Any) -> Array:
        """Map a point of the set to its unconstrained coordinates.

        It loses precision near the boundary, where the coordinates of a bijection diverge.

        Args:
            x: A point of the set, or a batch of them along the leading axes.

        Returns:
            Coordinates `u` such that `forward(u)` is `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define inverse(x).")

    @typed
    def forward_log_det_jacobian(self, u: Any) -> Array:
        r"""The logarithm of the factor by which `forward` changes volume.

        With :math:`J = \partial T / \partial u`, this is :math:`\log \lvert \det J \rvert`. If the
        set has fewer dimensions than `x`, it is :math:`\tfrac12 \log \det (J^\top J)`, which
        measures volume within the set. The base class computes it by automatic differentiation.

        Args:
            u: Unconstrained coordinates.

        Returns:
            One value for each member, so one for each entry if the set is elementwise.
        """
        if self.event_ndims == 0:
            return jnp.log(jnp.abs(jax.jvp(self.forward, (u,), (jnp.ones_like(u),))[1]))

        def of_member(member: Array) -> Array:
            jacobian = jax.jacfwd(self.forward)(member).reshape(-1, member.size)
            return jnp.linalg.slogdet(jacobian.T @ jacobian)[1] / 2

        return jnp.vectorize(of_member, signature="(k)->()")(u)

    def inverse_log_det_jacobian(self, x: Any) -> Array:
        """The logarithm of the factor by which `inverse` changes volume.

        Args:
            x: A point of the set.

        Returns:
            `-forward_log_det_jacobian(inverse(x))`, one value for each member.
        """
        return -self.forward_log_det_jacobian(self.inverse(x))

    def forward_and_log_det(self, u: Any) -> tuple[Array, Array]:
        """Map coordinates into the set, and give the log-determinant of the map there.

        Args:
            u: Unconstrained coordinates.

        Returns:
            The pair `(forward(u), forward_log_det_jacobian(u))`.
        """
        return self.forward(u), self.forward_log_det_jacobian(u)

    @typed
    def contains(self, x: Any) -> Array:
        """Test whether points lie in the set, its boundary included.

        The built-in sets test bounds exactly, and other conditions up to rounding error. The base
        class tests whether `forward(inverse(x))` is `x`, to half the digits of its dtype.

        Args:
            x: A point, or a batch of them along the leading axes.

        Returns:
            A boolean array with the shape of `x` less its last `event_ndims` axes.
        """
        close = jnp.abs(self.forward(self.inverse(x)) - x) <= sqrt_eps(x) * (1 + jnp.abs(x))
        return close.all(axis=tuple(range(-self.event_ndims, 0)))

    def bounds(self, x: Array) -> Bounds:
        """The elementwise bounds that the set puts on `x`.

        Args:
            x: An array of the variable's shape and dtype. The bounds must not depend on its values.

        Returns:
            A pair `(lower, upper)`. Each broadcasts to the shape of `x`, or is None for no bound.
        """
        return None, None

    def equations(self, x: Array) -> Array | None:
        """The residuals of the equations that define the set.

        Args:
            x: A point, which may lie outside the set.

        Returns:
            An array that is zero on the set, or None if the set has no equations.
        """
        return None

    def inequalities(self, x: Array) -> Rows | None:
        """The inequalities that define the set, other than its `bounds`.

        Args:
            x: A point, which may lie outside the set.

        Returns:
            A triple `(values, lower, upper)` such that `lower <= values <= upper` on the set,
            where None is an open side. A set with no inequalities returns None instead.
        """
        return None

    def move_inside(self, x: Array, margin: Any) -> Array:
        """Move a point into the set, and away from its boundary.

        Solvers call this on the start, and on trial points that a step took out of the set. The
        result need not be the nearest point. A point that is already far enough inside must be
        returned unchanged, up to rounding error.

        Args:
            x: A point, which may lie outside the set.
            margin: Roughly how far to stay from the boundary, as a fraction of the set's size.
                Zero allows points on the boundary.

        Returns:
            A point of the set near `x`, with the same shape.
        """
        u = self.inverse(x)
        usable = self.contains(x) & ((margin == 0) | jnp.isfinite(self.inverse_log_det_jacobian(x)))
        usable = jnp.reshape(usable, jnp.shape(usable) + (1,) * (x.ndim - jnp.ndim(usable)))
        return jnp.where(usable, x, self.forward(jnp.clip(jnp.nan_to_num(u), -4, 4)))

    def _start_inside(self, x: Array, margin: Any, lengths: Array) -> Array:
        """Like `move_inside`, but an unbounded set scales the margin by the variables' sizes."""
        return self.move_inside(x, margin)

    def _connected_to(self, x: Array, start: Array) -> Array:
        """`x`, or its mirror image in the connected part of the set that holds `start`."""
        return x

    def _box_chart(self, shape: Shape) -> BoxChart:
        """The map used by the matrix-free solver. Overrides reach the boundary at finite `w`."""
        return BoxChart(self.forward, self.inverse)

    def _extent(self) -> Any:
        """The set's width, if known. It caps the variables' sizes, which scale the tolerances."""
        return np.inf

    def _check(self, shape: Shape, as_domain: bool) -> None:
        """Raise ValueError if the set cannot hold a variable of this shape."""
        if len(shape) < self.event_ndims:
            raise ValueError(
                f"{type(self).__name__} acts on the last {self.event_ndims} axes, but the variable "
                f"has shape {shape}. Give it those axes, or use Interval for a scalar."
            )

    def _prepared(self) -> Self:
        """A copy that caches what is costly to compute from the parameters, such as pivots."""
        return self

    def _is_valid(self) -> Any:
        """Whether the parameters are valid, as a flag that also works when they are traced."""
        return True

    def _is_empty(self) -> Any:
        """Whether the parameters leave no point in the set, as a flag that may be traced."""
        return False

    def astype(self, dtype: Any) -> Self:
        """Cast the set's floating-point parameters to another dtype.

        Args:
            dtype: A floating-point dtype.

        Returns:
            A copy of the set. Its other parameters are unchanged.
        """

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
