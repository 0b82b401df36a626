"""The result of a solve, as a pytree."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Shape, frozen, is_traced
from jaxcon.reporting import text
from jaxcon.static_leaves import StaticLeaves, pytree_with_static_leaves
from jaxcon.status import Status

Batch = TypeVar("Batch")


def taken_from(batch: Batch, shape: Shape, index: Any) -> Batch:
    """Index a batch: a pytree whose leaves all have `shape` as their leading axes."""
    if not shape:
        raise IndexError("This is one problem's answer, not a batch, so it cannot be indexed.")
    numbers = (jnp if is_traced(index) else np).arange(math.prod(shape)).reshape(shape)[index]
    return jax.tree.map(
        lambda leaf: jnp.reshape(leaf, (math.prod(shape), *leaf.shape[len(shape) :]))[numbers],
        batch,
    )


class Residuals(NamedTuple):
    """How far a point is from satisfying the KKT conditions.

    Each field is a maximum over the variables or the constraints, and is zero at an exact KKT
    point. Small residuals are necessary for `Status.CONVERGED`, but not sufficient.

    Attributes:
        stationarity: The largest entry of the Lagrangian's gradient, with each entry measured
            relative to the size of the terms that it sums.
        feasibility: The largest violation of a constraint, in that constraint's own units.
        complementarity: The largest product of a multiplier and the distance to its bound,
            scaled like `stationarity` so that it has no units.

    Examples:
        >>> import jaxcon as jc
        >>> solution = jc.minimize(lambda x: (x - 2) ** 2, 0.5, domain=jc.Interval(0, 1))
        >>> print(solution.residuals.stationarity <= solution.tol)
        True
        >>> print(f"{solution.residuals.feasibility:.3f}")
        0.000
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array


class Multipliers(NamedTuple):
    r"""The Lagrange multipliers of the constraints and of the domain.

    A multiplier is the rate at which the optimal `fun` changes as its constraint's active bound
    rises. So for :func:`~jaxcon.minimize` and :func:`~jaxcon.maximize` alike,

    .. math::

        \nabla f(x) = \sum_i \lambda_i \nabla c_i(x),

    where the sum includes the domain's constraints. In a minimization, :math:`\lambda_i \ge 0` at
    a lower bound and :math:`\lambda_i \le 0` at an upper bound. A maximization reverses the signs.

    Attributes:
        constraints: For each constraint, a pytree shaped like its value. They are in a tuple, or
            in a dict if the constraints have names.
        domain: A pytree that mirrors `domain`. Each set documents the form of its multiplier.

    Examples:
        With an upper bound :math:`u < 2`, the minimum is :math:`(u - 2)^2`. Its derivative at
        :math:`u = 1` is :math:`-2`:

        >>> import jaxcon as jc
        >>> solution = jc.minimize(lambda x: (x - 2) ** 2, 0.5, domain=jc.Interval(0, 1))
        >>> print(f"{solution.multipliers.domain:.2f}")
        -2.00
    """

    constraints: Any
    domain: PyTree


class History(NamedTuple):
    """The iterates of a solve, which `history=True` records.

    Each array has a leading axis of iterates. Row 0 is the start and row `Solution.steps` is the
    last iterate. Shapes are fixed under `jit`, so the remaining rows are padded with NaN.

    Attributes:
        x: The iterates, as a pytree like `Solution.x` with that extra axis.
        fun: The objective at each iterate.
        residuals: The KKT :class:`~jaxcon.Residuals` at each iterate.
        mu: The barrier parameter that led to each iterate, or None if the method has no barrier.

    Examples:
        >>> import jaxcon as jc
        >>> solution = jc.minimize(lambda x: (x - 1) ** 2, 3.0, history=True)
        >>> path = solution.history.x
        >>> print(f"from {path[0]:.2f} to {path[solution.steps]:.2f}, then {path[-1]:.2f}")
        from 3.00 to 1.00, then nan
    """

    x: PyTree
    fun: Array
    residuals: Residuals
    mu: Array | None


@pytree_with_static_leaves("x")
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of one solve, or under `jax.vmap` of a batch of solves.

    Print it for a report. It is a pytree, so it can be returned from `jax.jit` or carried through
    `jax.lax.scan`. `x`, `fun`, `multipliers` and `aux` are differentiable.

    In a batch every array has the batch's axes first, and the whole is indexed like an array:
    `solutions[i]` is one problem's `Solution`.

    Attributes:
        x: The point that was found, shaped like `x0`. Check `success` before you rely on it.
        fun: The objective at `x`. After :func:`~jaxcon.root` or :func:`~jaxcon.equilibrium` it is
            the largest residual.
        status: How the solve ended, as an integer array that compares with
            :class:`~jaxcon.Status`.
        steps: The number of steps that the solver took.
        multipliers: The Lagrange :class:`~jaxcon.Multipliers` at `x`.
        residuals: The KKT :class:`~jaxcon.Residuals` at `x`.
        violations: The largest violation of each constraint. They are in a tuple, or in a dict if
            the constraints have names.
        tol: The tolerance that the residuals were tested against.
        history: The :class:`~jaxcon.History` of iterates with `history=True`, and otherwise None.
        aux: What `fun` returned beside its value with `has_aux=True`, and otherwise None.

    Examples:
        Project three numbers onto :math:`[1, 2]` as one batch:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def project(target):
        ...     return jc.minimize(lambda x: (x - target) ** 2, 1.0, domain=jc.Interval(1, 2))
        >>> solutions = jax.vmap(project)(jnp.array([0.0, 1.5, 4.0]))
        >>> print(solutions.message)
        3 problems: 3 CONVERGED.
        >>> print(f"{solutions[2].x:.2f} {solutions.best().x:.2f}")
        2.00 1.50
    """

    x: PyTree
    fun: Array
    status: Array
    steps: Array
    multipliers: Multipliers
    residuals: Residuals
    violations: Any
    tol: Array
    history: History | None = None
    aux: PyTree = None
    _fault: Array | None = None  # a packed `Fault`
    _sign: Array | None = None  # -1 after `maximize`, and 0 if not recorded
    _static: StaticLeaves = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles from the first release lack `_fault` and `_sign`."""
        shape = np.shape(state["status"])
        vars(self).update(_fault=np.full(shape, -1, np.int32), _sign=np.zeros(shape, np.int8))
        vars(self).update(state)

    def __getitem__(self, index: Any) -> "Solution":
        return taken_from(self, np.shape(self.status), index)

    def best(self) -> "Solution":
        """Select the best problem of a batch.

        Returns:
            The `Solution` with the lowest `fun` among those that converged, or with the highest
            after :func:`~jaxcon.maximize`. If none converged, it is the least infeasible one. A
            `Solution` that is not a batch returns itself.

        Raises:
            ValueError: If the batch is empty.
        """
        if not np.ndim(self.status):
            return self
        if not np.size(self.status):
            raise ValueError("The batch is empty, so it has no best problem.")
        if not is_traced(self._sign) and not np.any(self._sign):
            warnings.warn(
                "This Solution does not record whether it was maximized, so best() takes the "
                "least `fun`.",
                stacklevel=2,
            )
        # A problem that was never evaluated has no violation to compare.
        violations = jnp.where(jnp.isfinite(self.fun), self.residuals.feasibility, jnp.nan)
        values = jnp.where(self.success, self._sense * self.fun, jnp.nan)
        # Stop gradients, or an enclosing solve would treat the sort as a kink in its objective.
        order = jnp.lexsort(
            frozen([jnp.ravel(k) for k in (self._sense * self.fun, violations, values)])
        )
        return self[jnp.unravel_index(order[0], self.status.shape)]

    @property
    def _sense(self) -> Array:
        """The sign that makes `fun` something to minimize."""
        return jnp.where(False if self._sign is None else self._sign < 0, -1, 1).astype(
            self.fun.dtype
        )

    @property
    def success(self) -> Array:
        """Whether `status` is `Status.CONVERGED`, as a boolean array with the batch's shape."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """The status in words with advice on what to do, or for a batch a count of each status."""
        return text.message(self)

    def __repr__(self) -> str:
        return text.as_text(self, text.solution_rows(self))

    def _repr_html_(self) -> str:
        return text.as_html(self, text.solution_rows(self))
