"""SciPy's `linprog`."""

from typing import Any

import numpy as np
from scipy import optimize

from jaxcon import api
from jaxcon.interop._scipy_calls import (
    as_floats,
    observer,
    read_method,
    read_start,
    step_limit,
    warn_of,
)
from jaxcon.interop._scipy_programs import CONFLICTING_BOUNDS, milp, read_costs, status_of
from jaxcon.reading.constraints import Equality, Inequality
from jaxcon.sets import Interval
from jaxcon.solution import Solution
from jaxcon.status import Status

_METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")
_PARTS = ("ineqlin", "eqlin", "lower", "upper")
# As in SciPy, a bound of this magnitude or more counts as infinite.
_NO_BOUND = 1e20

Rows = tuple[np.ndarray, np.ndarray]


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "highs",
    callback: Any = None,
    options: dict[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> optimize.OptimizeResult:
    r"""Solve a linear program, with the interface of `scipy.optimize.linprog`.

    .. math::

        \min_x \; c^\top x \quad \text{subject to} \quad
        A_\text{ub} x \le b_\text{ub}, \quad A_\text{eq} x = b_\text{eq}, \quad l \le x \le u

    Unlike in SciPy, sparse matrices are made dense. If the optimum is not unique, the solution need
    not be a vertex.

    Args:
        c: The costs.
        A_ub: The matrix of the inequalities.
        b_ub: The right side of the inequalities.
        A_eq: The matrix of the equalities.
        b_eq: The right side of the equalities.
        bounds: One `(min, max)` pair for all variables, or one for each. None is an open side.
        method: Any of SciPy's method names runs jaxcon's default solver.
        callback: Called after each step with an `OptimizeResult` of `x`, `fun` and `nit`.
        options: `maxiter` and `disp` are used. Any other is ignored with an `OptimizeWarning`.
        x0: The starting point, which need not be feasible. The default is zero.
        integrality: If any entry is nonzero, :func:`~jaxcon.interop.scipy.milp` solves the problem.
            The option `mip_max_nodes` or else `maxiter` then limits the nodes, `callback` and `x0`
            are ignored, and the marginals are zero.

    Returns:
        An `OptimizeResult` with SciPy's fields and status codes, and jaxcon's own `solution`.

    Raises:
        ValueError: If `method` is unknown, the shapes do not match, or a coefficient is not finite.

    Examples:
        The maximum of :math:`x_0 + x_1` is where the two constraints meet:

        >>> import jax
        >>> from jaxcon.interop.scipy import linprog
        >>> jax.config.update("jax_enable_x64", True)
        >>> result = linprog([-1, -1], A_ub=[[1, 2], [3, 1]], b_ub=[4, 7])
        >>> print(result.x.round(3), f"{result.fun:.3f}")
        [2. 1.] -3.000
    """
    read_method(method, _METHODS)
    costs = read_costs(np.squeeze(as_floats(c, "c")))
    below, equal = _rows(A_ub, b_ub, costs.size, "ub"), _rows(A_eq, b_eq, costs.size, "eq")
    lower, upper = _bounds(bounds, costs.size)
    options = dict(options or {})
    limit, show = step_limit(options.pop("maxiter", None)), bool(options.pop("disp", False))
    if np.any(integrality):
        rows = [optimize.LinearConstraint(below[0], ub=below[1]), (equal[0], equal[1], equal[1])]
        options |= {"disp": show, "node_limit": options.pop("mip_max_nodes", limit)}
        found = milp(
            costs, integrality=integrality, bounds=(lower, upper), constraints=rows, options=options
        )
        return _with_parts(
            found | {"nit": found.mip_node_count, "crossover_nit": 0},
            below,
            equal,
            lower,
            upper,
            None,
        )
    ignored = [f"options[{name!r}]" for name in options]
    start = read_start(np.zeros(costs.size) if x0 is None else x0, ignored)
    warn_of(ignored)
    if start.shape != costs.shape:
        raise ValueError("Invalid input for linprog: x0 must have an entry for each of c's.")
    fields: Any = {"crossover_nit": 0, "mip_node_count": 0, "mip_dual_bound": 0.0, "mip_gap": 0.0}
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        fields |= {"x": None, "fun": None, "nit": 0, "success": False, "solution": None}
        fields |= {"status": status_of(Status.INFEASIBLE), "message": CONFLICTING_BOUNDS}
        return _with_parts(fields, below, equal, lower, upper, None)

    def solve(own_costs: np.ndarray, start: Any) -> Solution:
        return api.minimize(
            lambda x: own_costs @ x,
            start,
            domain=Interval(lower, upper),
            constraints={
                "ineqlin": Inequality(lambda x: below[0] @ x, upper=below[1]),
                "eqlin": Equality(lambda x: equal[0] @ x - equal[1]),
            },
            max_steps=limit,
            verbose=show,
            callback=watch,
        )

    watch = callback and observer(lambda intermediate_result: callback(intermediate_result), "fun")
    solution = solve(costs, start)
    if solution.status in (Status.STALLED, Status.MAX_STEPS, Status.NONFINITE) and limit is None:
        # UNBOUNDED needs a feasible point, and a solve may diverge before it finds one.
        feasible = solve(0 * costs, start)
        solution = solve(costs, feasible.x) if feasible.success else feasible
    success = bool(solution.success)
    fields |= {
        "x": np.array(solution.x, float) if success else None,
        "fun": float(solution.fun) if success else None,
        "success": success,
        "status": status_of(Status(int(solution.status))),
        "message": solution.message,
        "nit": int(solution.steps),
        "solution": solution,
    }
    return _with_parts(fields, below, equal, lower, upper, solution)


def _rows(A: Any, b: Any, size: int, suffix: str) -> Rows:
    matrix = np.zeros((0, size)) if A is None else as_floats(A, f"A_{suffix}")
    sides = np.zeros(0) if b is None else np.atleast_1d(as_floats(b, f"b_{suffix}").squeeze())
    if matrix.ndim != 2 or matrix.shape[1] != size or sides.shape != matrix.shape[:1]:
        raise ValueError(
            f"Invalid input for linprog: A_{suffix} must have a column for each entry of c and a "
            f"row for each of b_{suffix}, but their shapes are {matrix.shape} and {sides.shape}."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(sides).all()):
        raise ValueError(
            f"Invalid input for linprog: A_{suffix} and b_{suffix} must be finite numbers."
        )
    return matrix, sides


def _bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """None, which NumPy reads as NaN, is an open side."""
    pairs = as_floats([] if bounds is None else bounds, "bounds")
    pairs = pairs if pairs.size else np.array([0, np.inf])
    if pairs.size != 2 and pairs.shape != (size, 2):
        raise ValueError(
            f"Invalid input for linprog: bounds must be one (min, max) pair or {size} of them."
        )
    lower, upper = np.broadcast_to(pairs.reshape(-1, 2), (size, 2)).T
    return np.where(lower > -_NO_BOUND, lower, -np.inf), np.where(upper < _NO_BOUND, upper, np.inf)


def _with_parts(
    fields: dict[str, Any],
    below: Rows,
    equal: Rows,
    lower: np.ndarray,
    upper: np.ndarray,
    relaxed: Solution | None,
) -> optimize.OptimizeResult:
    """Add each kind of constraint's residuals and marginals. With integers the marginals are 0."""
    residuals: Any = [None] * len(_PARTS)
    marginals = residuals
    if (x := fields["x"]) is not None:
        residuals = below[1] - below[0] @ x, equal[1] - equal[0] @ x, x - lower, upper - x
        marginals = list(map(np.zeros_like, residuals))
        if relaxed is not None:
            rows, z = relaxed.multipliers
            marginals = rows["ineqlin"], rows["eqlin"], np.maximum(z, 0), np.minimum(z, 0)
            marginals = [np.array(part, float) for part in marginals]
    parts = {
        name: optimize.OptimizeResult(residual=residual, marginals=marginal)
        for name, residual, marginal in zip(_PARTS, residuals, marginals, strict=True)
    }
    return optimize.OptimizeResult(fields, slack=residuals[0], con=residuals[1], **parts)
