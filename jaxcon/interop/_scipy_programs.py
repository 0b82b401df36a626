"""SciPy's `milp`."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from jaxcon import api
from jaxcon.arrays import unmasked
from jaxcon.interop._scipy_calls import as_floats, ignored_float64, step_limit, warn_of
from jaxcon.reading.constraints import Inequality
from jaxcon.sets import Integer, Interval
from jaxcon.solution import Solution
from jaxcon.status import Status

_OPTIMAL, _LIMIT, _INFEASIBLE, _UNBOUNDED, _OTHER = range(5)
_STATUSES = {
    Status.CONVERGED: _OPTIMAL,
    Status.MAX_STEPS: _LIMIT,
    Status.INFEASIBLE: _INFEASIBLE,
    Status.UNBOUNDED: _UNBOUNDED,
}
# The bits of SciPy's `integrality`. A variable with the second may also be zero.
_WHOLE, _SEMI = 1, 2
# As in SciPy, an integer variable's bound is rounded to an integer that is this near.
_NEARLY_WHOLE = 1e-6

CONFLICTING_BOUNDS = "A lower bound leaves no value below its upper bound."

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


def milp(
    c: Any,
    *,
    integrality: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    options: dict[str, Any] | None = None,
) -> optimize.OptimizeResult:
    r"""Solve a mixed-integer linear program, with the interface of `scipy.optimize.milp`.

    .. math::

        \min_x \; c^\top x \quad \text{subject to} \quad
        b_l \le A x \le b_u, \quad l \le x \le u, \quad x_i \in \mathbb{Z} \text{ for } i \in I

    It runs jaxcon's branch and bound. The matrices are made dense and there are no cutting planes,
    so it suits small programs.

    Args:
        c: The costs.
        integrality: For each variable, 0 for continuous, 1 for integer, 2 for semi-continuous or 3
            for semi-integer. Unlike in SciPy, the last two need finite bounds.
        bounds: A `Bounds`, or its arguments. By default the variables are nonnegative.
        constraints: A `LinearConstraint`, its arguments, or a sequence of either.
        options: `node_limit` and `disp` are used. Any other, such as `time_limit`, is ignored with
            an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with SciPy's fields and status codes, and jaxcon's own `solution`, whose
        `x` is a pair of the integer variables and the others. If the search ends with a feasible
        point that is not proved optimal, `mip_dual_bound` is minus infinity.

    Raises:
        ValueError: If an argument is malformed, or a semi-continuous or semi-integer variable has
            an infinite bound.

    Examples:
        A knapsack of capacity 4 is best filled with the first and the last item:

        >>> import jax
        >>> from scipy.optimize import Bounds, LinearConstraint
        >>> from jaxcon.interop.scipy import milp
        >>> jax.config.update("jax_enable_x64", True)
        >>> weight = LinearConstraint([[2, 3, 2]], ub=4)
        >>> result = milp([-3, -5, -3], integrality=1, bounds=Bounds(0, 1), constraints=weight)
        >>> print(result.x.round().astype(int), f"{result.fun:.1f}")
        [1 0 1] -6.0
    """
    options = dict(options or {})
    limit, show = options.pop("node_limit", None), options.pop("disp", False)
    ignored = [f"options[{name!r}]" for name in options]
    costs = read_costs(c)
    warn_of(ignored + ignored_float64(costs))
    kinds = _like(costs, 0 if integrality is None else integrality, "integrality")
    if not np.isin(kinds, range(4)).all():
        raise ValueError("`integrality` must contain integers 0-3.")
    lower, upper = (_like(costs, side, "bounds") for side in _sides(bounds))
    rows, kinds, size = _rows(constraints, costs.size), kinds.astype(int), costs.size
    is_whole, semi = kinds & _WHOLE != 0, np.flatnonzero(kinds & _SEMI)
    rows, lower, upper = _with_switches(rows, lower, upper, semi)
    is_whole = np.r_[is_whole, np.ones(semi.size, bool)]
    lower = np.where(is_whole, np.ceil(lower - _NEARLY_WHOLE), lower)
    upper = np.where(is_whole, np.floor(upper + _NEARLY_WHOLE), upper)
    if np.any(lower > upper) or np.any(rows[1] > rows[2]):
        return _result(_INFEASIBLE, CONFLICTING_BOUNDS)

    parts = np.flatnonzero(is_whole), np.flatnonzero(~is_whole)
    order = np.concatenate(parts)
    ordered, matrix = np.pad(costs, (0, semi.size))[order], rows[0][:, order]
    sets = zip((Integer, Interval), parts, strict=True)
    solution = api.minimize(
        lambda x: ordered @ jnp.concatenate(x),
        tuple(np.zeros(own.size) for own in parts),
        domain=tuple(kind(lower[own], upper[own]) for kind, own in sets),
        constraints=Inequality(lambda x: matrix @ jnp.concatenate(x), *rows[1:]),
        max_steps=step_limit(limit) if is_whole.any() else None,
    )
    if show:
        print(solution)
    x = np.concatenate(solution.x)[np.argsort(order)][:size]
    return _result(status_of(Status(int(solution.status))), solution.message, solution, x)


def status_of(status: Status) -> int:
    return _STATUSES.get(status, _OTHER)


def read_costs(c: Any) -> np.ndarray:
    if sparse.issparse(c):
        raise ValueError("`c` must be a dense array.")
    costs = np.atleast_1d(as_floats(c, "c"))
    if costs.ndim != 1 or not costs.size or not np.isfinite(costs).all():
        raise ValueError("`c` must be a one-dimensional array of finite numbers, and not empty.")
    return costs


def _like(costs: np.ndarray, values: Any, name: str) -> np.ndarray:
    values = unmasked(values, name)
    try:
        return np.broadcast_to(np.asarray(values, float), costs.shape)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must hold numbers and broadcast to `c.shape`.") from None


def _sides(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return 0, np.inf
    bounds = unmasked(bounds, "bounds")
    try:
        bounds = bounds if isinstance(bounds, optimize.Bounds) else optimize.Bounds(*bounds)
    except TypeError:
        raise ValueError("`bounds` must be a `Bounds`, or its arguments.") from None
    return bounds.lb, bounds.ub


def _rows(constraints: Any, size: int) -> Rows:
    """One `LinearConstraint`, its arguments, or a sequence of either."""

    def read(item: Any) -> optimize.LinearConstraint:
        is_read = isinstance(item, optimize.LinearConstraint)
        return item if is_read else optimize.LinearConstraint(*item)

    items = [] if constraints is None else unmasked(constraints, "constraints")
    if isinstance(items, optimize.LinearConstraint):
        items = [items]
    elif isinstance(items, list | tuple) and len(items) == 3:
        with contextlib.suppress(TypeError, ValueError):
            items = [read(items)]
    try:
        items = list(map(read, items))
    except TypeError:
        raise ValueError("`constraints` must be `LinearConstraint`s, or their arguments.") from None
    matrices = [item.A.toarray() if sparse.issparse(item.A) else item.A for item in items]
    if any(matrix.shape[1] != size for matrix in matrices):
        raise ValueError("The shape of `A` must be (len(b_l), len(c)).")
    lower, upper = (
        np.concatenate([[], *(getattr(i, side) for i in items)]) for side in ("lb", "ub")
    )
    return np.vstack([np.zeros((0, size)), *matrices]), lower, upper


def _with_switches(
    rows: Rows, lower: np.ndarray, upper: np.ndarray, semi: np.ndarray
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Add a binary `z` and the rows `lower z <= x <= upper z` for each variable in `semi`."""
    if not np.isfinite([lower[semi], upper[semi]]).all():
        raise ValueError("A semi-continuous or semi-integer variable needs finite bounds.")
    picks, zeros = np.arange(lower.size) == semi[:, None], np.zeros(semi.size)
    blocks = [
        [rows[0], np.zeros((len(rows[0]), semi.size))],
        [picks, -np.diag(lower[semi])],
        [-1.0 * picks, np.diag(upper[semi])],
    ]
    sides = np.r_[rows[1], zeros, zeros], np.r_[rows[2], zeros + np.inf, zeros + np.inf]
    lower = np.r_[np.where(picks.any(0), np.minimum(lower, 0), lower), zeros]
    upper = np.r_[np.where(picks.any(0), np.maximum(upper, 0), upper), zeros + 1]
    return (np.block(blocks), *sides), lower, upper


def _result(
    status: int, message: str, solution: Solution | None = None, x: Any = None
) -> optimize.OptimizeResult:
    has_point = solution is not None and status not in (_INFEASIBLE, _UNBOUNDED)
    if solution is not None and has_point and status != _OPTIMAL:
        has_point = bool(solution.residuals.feasibility <= np.sqrt(solution.tol))
    fun = float(solution.fun) if solution is not None and has_point else None
    bound, gap = (fun, 0.0) if status == _OPTIMAL else (-np.inf, np.inf)
    return optimize.OptimizeResult(
        status=status,
        success=status == _OPTIMAL,
        message=message,
        x=x if has_point else None,
        fun=fun,
        mip_node_count=0 if solution is None else int(solution.steps),
        mip_dual_bound=bound if has_point else None,
        mip_gap=gap if has_point else None,
        solution=solution,
    )
