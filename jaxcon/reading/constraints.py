"""Constraints defined by functions, and the parsing of the `constraints` argument."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxcon.arrays import PyTree
from jaxcon.sets import Set


def _require_callable(constraint: Any) -> None:
    if not callable(constraint.fn):
        name = type(constraint).__name__
        raise TypeError(
            f"{name} takes a function f(x, *args), but got fn={constraint.fn!r}. "
            f"Write {name}(lambda x: ...)."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equality:
    r"""The constraint that a function is zero.

    .. math::

        c(x) = 0

    Its multiplier :math:`\lambda`, in `Solution.multipliers.constraints`, has the structure and
    shape of the function's value. It is the derivative of the optimal value with respect to
    :math:`b` in :math:`c(x) = b`, so :math:`\nabla f = \lambda^\top \nabla c` if nothing else is
    active.

    Args:
        fn: The function :math:`c`, called as `fn(x, *args)`. It returns an array or a pytree of
            arrays, all of whose entries must be zero.

    Raises:
        TypeError: If `fn` is not callable.

    Examples:
        The least :math:`\lVert x \rVert^2` with :math:`x_0 + x_1 = b` is :math:`b^2 / 2`, whose
        derivative is :math:`b`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> line = jc.Equality(lambda x: x.sum() - 2)
        >>> solution = jc.minimize(lambda x: x @ x, jnp.zeros(2), constraints=line)
        >>> print(solution.x.round(2), solution.multipliers.constraints[0].round(2))
        [1. 1.] 2.0
    """

    fn: Callable[..., Any] = field(metadata={"static": True})

    def __post_init__(self) -> None:
        _require_callable(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Inequality:
    r"""The constraint that a function lies between bounds, or by default is nonnegative.

    .. math::

        l \le c(x) \le h

    If neither side is given, the constraint is :math:`c(x) \ge 0`. If only one is given, the other
    is open.

    Its multiplier, in `Solution.multipliers.constraints`, has the structure and shape of the
    function's value. Each entry is the derivative of the optimal value with respect to the active
    side: after :func:`~jaxcon.minimize`, nonnegative at a lower side, nonpositive at an upper side
    and zero between them.

    Args:
        fn: The function :math:`c`, called as `fn(x, *args)`. It returns an array or a pytree of
            arrays.
        lower: The side :math:`l`: a number, an array, or a pytree that is a prefix of the
            function's value. Entries may be `-inf`.
        upper: The side :math:`h`, in the same forms. Entries may be `inf`, or equal to the lower
            side.

    Raises:
        TypeError: If `fn` is not callable.

    Examples:
        The least :math:`x_0 + x_1` with :math:`\lVert x \rVert^2 \le h` is :math:`-\sqrt{2 h}`,
        whose derivative at :math:`h = 2` is :math:`-1/2`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> disk = jc.Inequality(lambda x: x @ x, upper=2)
        >>> solution = jc.minimize(jnp.sum, jnp.zeros(2), constraints=disk)
        >>> print(solution.x.round(2), solution.multipliers.constraints[0].round(2))
        [-1. -1.] -0.5
    """

    fn: Callable[..., Any] = field(metadata={"static": True})
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        _require_callable(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SecondOrderCone:
    r"""The constraint that a vector's Euclidean norm is at most a scalar.

    .. math::

        \lVert v(x) \rVert_2 \le t(x)

    The functions may be nonlinear, and the answer may lie at the cone's tip, where the norm is not
    differentiable. It needs the default solver or :class:`~jaxcon.InteriorPoint`.

    Its multiplier, in `Solution.multipliers.constraints`, is a pair shaped like `(t, v)`. It lies
    in the cone after :func:`~jaxcon.minimize`, and its negative does after
    :func:`~jaxcon.maximize`.

    Args:
        fn: Called as `fn(x, *args)`, it returns the pair `(t, v)`. The norm is over the last axis
            of `v`, and `t` has the shape of its other axes, with one cone for each entry.

    Raises:
        TypeError: If `fn` is not callable.

    Examples:
        The point of the disk of radius 5 that lies farthest in the direction :math:`(3, 4)`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> disk = jc.SecondOrderCone(lambda x: (5.0, x))
        >>> solution = jc.maximize(lambda x: 3 * x[0] + 4 * x[1], jnp.zeros(2), constraints=disk)
        >>> print(solution.x.round(1))
        [3. 4.]
    """

    fn: Callable[..., Any] = field(metadata={"static": True})

    def __post_init__(self) -> None:
        _require_callable(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Semidefinite:
    r"""The constraint that a symmetric matrix has no negative eigenvalue.

    .. math::

        M(x) \succeq 0

    The function may be nonlinear. It needs the default solver or :class:`~jaxcon.InteriorPoint`.
    A matrix that is not symmetric at the start or at the answer raises an error, or under `jit`
    ends the solve with `Status.INVALID_INPUT`.

    Its multiplier, in `Solution.multipliers.constraints`, is shaped like the matrices. It is
    positive semidefinite after :func:`~jaxcon.minimize`, and negative semidefinite after
    :func:`~jaxcon.maximize`.

    Args:
        fn: The function :math:`M`, called as `fn(x, *args)`. It returns symmetric matrices of
            shape `(..., k, k)`, or a pytree of such arrays. Complex matrices must be Hermitian.

    Raises:
        TypeError: If `fn` is not callable.

    Examples:
        The least :math:`t` with :math:`t I - A \succeq 0` is the largest eigenvalue of :math:`A`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> A = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> above = jc.Semidefinite(lambda t: t * jnp.eye(2) - A)
        >>> print(jc.minimize(lambda t: t, 0.0, constraints=above).x.round(2))
        3.0
    """

    fn: Callable[..., Any] = field(metadata={"static": True})

    def __post_init__(self) -> None:
        _require_callable(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Complementary:
    r"""The constraint that two values are nonnegative and at least one of them is zero.

    .. math::

        a(x) \ge 0, \qquad b(x) \ge 0, \qquad a_i(x) \, b_i(x) = 0

    Written as ordinary constraints, these conditions are degenerate at every feasible point. This
    class solves them by branches instead, on each of which one value of each pair is held at zero.
    `Status.CONVERGED` means that `x` is the answer on a branch, and that no adjoining branch
    descends from it. It needs the default solver or :class:`~jaxcon.InteriorPoint`, and
    :func:`~jaxcon.check_kkt` does not take it.

    Its multiplier, in `Solution.multipliers.constraints`, is a pair shaped like `(a, b)`: that of
    the branch on which the answer lies.

    Args:
        fn: Called as `fn(x, *args)`, it returns a pair `(a, b)` of arrays with the same shape.

    Raises:
        TypeError: If `fn` is not callable.

    Examples:
        The point nearest to :math:`(2, -1)` on the two nonnegative half-axes is :math:`(2, 0)`, at
        a distance of one:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> axes = jc.Complementary(lambda x: (x[0], x[1]))
        >>> target = jnp.array([2.0, -1.0])
        >>> solution = jc.minimize(lambda x: jnp.sum((x - target) ** 2), [1, 1], constraints=axes)
        >>> print(f"{solution.x[0]:.2f} {solution.fun:.2f}")
        2.00 1.00
    """

    fn: Callable[..., Any] = field(metadata={"static": True})

    def __post_init__(self) -> None:
        _require_callable(self)


ByFunction = Equality | Inequality | SecondOrderCone | Semidefinite | Complementary
Names = tuple[Any, ...] | None  # sorted, as JAX sorts a dict's keys


def listed(constraints: Any, x0: PyTree) -> tuple[list[Any], Names]:
    """The constraints as a list, and their names if they have any.

    A dict's keys are names, unless it holds only sets and `x0` is a dict too. It is then a single
    constraint: a pytree of sets that matches `x0`.
    """
    if not isinstance(constraints, dict):
        is_several = isinstance(constraints, list | tuple)
        return list(constraints) if is_several else [constraints] * (constraints is not None), None
    leaves = jax.tree.leaves(constraints, lambda node: isinstance(node, ByFunction | Set))
    if isinstance(x0, Mapping) and constraints and all(isinstance(leaf, Set) for leaf in leaves):
        return [constraints], None
    names = tuple(sorted(constraints))
    return [constraints[name] for name in names], names


def by_name(names: Names, items: Any) -> Any:
    """One item for each constraint, as a tuple or a dict."""
    return tuple(items) if names is None else dict(zip(names, items, strict=True))
