"""Replacements for the functions of `scipy.optimize`, for problems that JAX can trace.

Change the import, and write your functions with `jax.numpy`. Each function here takes SciPy's
arguments and returns SciPy's form of result. These differences apply throughout:

- Derivatives come from JAX, and a method's name does not select SciPy's algorithm.
- A limit on evaluations limits the steps, and `nfev` and `njev` count the iterates.
- A tolerance applies to jaxcon's KKT residuals. One too small to reach is raised to about 2e-12 in
  float64, or to 1e-5 in float32.
- JAX computes in float32 unless you call `jax.config.update("jax_enable_x64", True)`. A float64
  start or float64 coefficients then give an `OptimizeWarning`, as do most ignored arguments.
- The results hold NumPy values. Under `jit`, `vmap` or `grad`, use :func:`~jaxcon.minimize` and
  its relatives instead.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from jaxcon import api
from jaxcon.arrays import as_floating, unmasked
from jaxcon.interop._scipy_calls import (
    common_fields,
    observer,
    reachable,
    read_start,
    slopes_of,
    step_limit,
    warn_of,
)
from jaxcon.interop._scipy_fits import curve_fit, least_squares
from jaxcon.interop._scipy_linear_fits import lsq_linear, nnls
from jaxcon.interop._scipy_linprog import linprog
from jaxcon.interop._scipy_programs import milp
from jaxcon.interop._scipy_roots import fsolve, root
from jaxcon.interop._scipy_scalar import minimize_scalar
from jaxcon.reading.constraints import Equality, Inequality
from jaxcon.sets import Interval, LinearInequality
from jaxcon.solvers.shared.method import Solver
from jaxcon.standard_form.scaling import START_MARGIN

__all__ = [
    "curve_fit",
    "fsolve",
    "least_squares",
    "linprog",
    "lsq_linear",
    "milp",
    "minimize",
    "minimize_scalar",
    "nnls",
    "root",
]

_METHODS = (
    "slsqp",
    "trust-constr",
    "l-bfgs-b",
    "tnc",
    "cobyla",
    "cobyqa",
    "bfgs",
    "cg",
    "newton-cg",
    "trust-ncg",
    "trust-krylov",
    "trust-exact",
    "dogleg",
    "nelder-mead",
    "powell",
)
_DERIVATIVE_FREE = ("cobyla", "cobyqa", "nelder-mead", "powell")


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Solver | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: dict[str, Any] | None = None,
) -> optimize.OptimizeResult:
    """Minimize a scalar function, with the interface of `scipy.optimize.minimize`.

    Args:
        fun: The objective, called as `fun(x, *args)`. JAX must be able to trace it.
        x0: The starting point, a vector.
        args: Extra arguments for `fun`.
        method: None or any of SciPy's method names runs jaxcon's default solver. It uses
            derivatives, so the name of a derivative-free method gives an `OptimizeWarning`. A
            jaxcon solver such as :class:`~jaxcon.InteriorPoint` is also accepted.
        jac: With True, `fun` returns `(value, gradient)`, and that gradient is used if it differs
            from JAX's at the start. Anything else is ignored, with a warning if it is a function.
        hess: Ignored, with a warning if it is a function.
        hessp: Ignored, with a warning if it is a function.
        bounds: A `Bounds`, or a `(min, max)` pair for each variable. They hold at every step.
        constraints: One or several of `LinearConstraint`, `NonlinearConstraint` and SciPy's dicts.
            Their derivatives are ignored. A `jac` function or `keep_feasible` gives a warning.
        tol: The tolerance on the KKT residuals.
        callback: Called after each step, as `callback(x)`, `callback(intermediate_result)` or
            `callback(x, state)`. It may raise `StopIteration` to end the solve.
        options: `maxiter` and `disp` are used. Any other is ignored with a warning.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`,
        `njev`, `maxcv` and jaxcon's own `solution`. Unlike SciPy's, `status` is a value of
        :class:`~jaxcon.Status`, and `nfev` and `njev` count the iterates.

    Raises:
        ValueError: If `method` is unknown, or the bounds or constraints are malformed.

    Examples:
        >>> import jax
        >>> from jaxcon.interop.scipy import minimize
        >>> jax.config.update("jax_enable_x64", True)
        >>> def fun(x):
        ...     return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2
        >>> result = minimize(fun, [0.5, 0.5], method="L-BFGS-B", bounds=[(0, 2), (0, 2)])
        >>> print(result.success, result.x.round(3))
        True [1. 2.]
    """
    options = dict(options or {})
    max_steps, show = options.pop("maxiter", None), options.pop("disp", False)
    ignored = [f"options[{name!r}]" for name in options]
    ignored += [
        f"{name} (JAX differentiates fun itself)"
        for name, given in (("jac", jac), ("hess", hess), ("hessp", hessp))
        if callable(given)
    ]
    solver = _solver(method, ignored)

    start = read_start(x0, ignored)
    args = args if isinstance(args, tuple) else (args,)

    def value(x: jax.Array) -> jax.Array:
        return jnp.asarray(fun(x, *args)[0] if jac is True else fun(x, *args)).squeeze()

    def given_gradient(x: jax.Array) -> jax.Array:
        return jnp.asarray(fun(x, *args)[1], x.dtype).reshape(x.shape)

    several = np.iterable(constraints) and not isinstance(constraints, dict)
    items = list(constraints) if several else [constraints]
    converted = [
        _constraint(item, index, ignored) for index, item in enumerate(items) if item is not None
    ]
    domain = _domain(bounds, start.size)
    warn_of(ignored)
    objective: Any = value
    if jac is True:
        inside = start if domain is None else domain.move_inside(as_floating(start), START_MARGIN)
        objective = _with_gradient(value, given_gradient, as_floating(inside))
    solution = api.minimize(
        objective,
        start,
        domain=domain,
        constraints=converted,
        solver=solver,
        tol=reachable(tol),
        max_steps=step_limit(max_steps),
        verbose=bool(show),
        callback=observer(callback, "fun"),
    )
    fields = common_fields(solution)
    if show:
        print(solution)
    return optimize.OptimizeResult(
        fun=float(solution.fun),
        jac=np.array(slopes_of(objective, solution.x)),
        status=int(solution.status),
        maxcv=float(solution.residuals.feasibility),
        **fields,
    )


def _with_gradient(value: Any, gradient: Any, x: jax.Array) -> Any:
    """`value` with the user's `gradient` as its derivative rule.

    If JAX finds the same gradient at `x`, it is `value` itself, whose structure jaxcon can analyse.
    """
    given = gradient(x)
    with contextlib.suppress(TypeError):  # JAX may be unable to differentiate it.
        if jnp.allclose(slopes_of(value, x), given, atol=1e-5 * jnp.abs(given).max()):
            return value
    custom = jax.custom_jvp(value)
    custom.defjvp(lambda at, change: (custom(*at), gradient(*at) @ change[0]))
    return custom


def _solver(method: str | Solver | None, ignored: list[str]) -> Solver | None:
    if method is None or isinstance(method, Solver):
        return method
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise ValueError(
            f"Unknown method={method!r}. Use None, a jaxcon solver or one of {_METHODS}."
        )
    if method.lower() in _DERIVATIVE_FREE:
        ignored.append(
            f"that {method} needs no derivatives (the functions must be piecewise smooth)"
        )
    return None


def _domain(bounds: Any, size: int) -> Interval | None:
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        return Interval(bounds.lb, bounds.ub)
    pairs = [tuple(pair) if np.iterable(pair) else () for pair in unmasked(bounds, "bounds")]
    if len(pairs) not in (1, size) or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"bounds={bounds!r} must be a (min, max) pair for each of x0's {size} entries."
        )
    lower, upper = (
        [v if v is None else np.asarray(v).item() for v in side]
        for side in zip(*pairs, strict=True)
    )
    return Interval(lower, upper)


def _constraint(item: Any, index: int, ignored: list[str]) -> Any:
    name = f"constraints[{index}]"
    if np.any(getattr(item, "keep_feasible", False)):
        ignored.append(f"keep_feasible in {name} (only bounds hold at every step)")
    parts = item if isinstance(item, dict) else getattr(item, "__dict__", {})
    if callable(parts.get("jac")):
        ignored.append(f"the derivatives of {name} (JAX computes them)")
    if isinstance(item, optimize.LinearConstraint):
        matrix = item.A.toarray() if sparse.issparse(item.A) else item.A
        return LinearInequality(matrix, item.lb, item.ub)
    if isinstance(item, optimize.NonlinearConstraint):
        return Inequality(_as_vector(item.fun, ()), item.lb, item.ub)
    kind = str(parts.get("type")).lower()
    if not isinstance(item, dict) or kind not in ("eq", "ineq") or "fun" not in item:
        raise ValueError(
            f"{name} is {item!r}. Give a LinearConstraint, a NonlinearConstraint, or a dict with "
            "'fun' and a 'type' of 'eq' or 'ineq'."
        )
    return (Equality if kind == "eq" else Inequality)(_as_vector(item["fun"], item.get("args", ())))


def _as_vector(function: Callable[..., Any], args: Any) -> Callable[[jax.Array], jax.Array]:
    args = tuple(args) if np.iterable(args) else (args,)
    return lambda x: jnp.ravel(jnp.asarray(function(x, *args)))
