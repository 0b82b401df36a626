"""SciPy's `root` and `fsolve`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, optimize

from jaxcon import api
from jaxcon.interop._scipy_calls import (
    common_fields,
    reachable,
    read_method,
    read_start,
    slopes_of,
    step_limit,
    warn_of,
)
from jaxcon.reading.calling import call_with_data
from jaxcon.status import Status

_MINPACK = ("hybr", "lm")
_QUASI_NEWTON = (
    "broyden1",
    "broyden2",
    "anderson",
    "linearmixing",
    "diagbroyden",
    "excitingmixing",
)
_METHODS = (*_MINPACK, *_QUASI_NEWTON, "krylov", "df-sane")
_TOLERANCES = ("xtol", "ftol", "fatol")
_FSOLVE_TOLERANCE = 1.49012e-08
# MINPACK's status codes. For the evaluation limit, `lm` uses another code than `hybr`.
_SOLVED, _LIMIT, _LIMIT_OF_LM, _NO_PROGRESS = 1, 2, 5, 5


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: float | None = None,
    callback: Any = None,
    options: dict[str, Any] | None = None,
) -> optimize.OptimizeResult:
    """Solve a system of nonlinear equations, with the interface of `scipy.optimize.root`.

    Args:
        fun: Returns the residuals, and is called as `fun(x, *args)`. JAX must be able to trace it.
        x0: The starting point.
        args: Extra arguments for `fun`.
        method: Any of SciPy's method names runs :func:`~jaxcon.root`, except for `"lm"`. As in
            SciPy, that minimizes the sum of squares, and allows more equations than unknowns.
        jac: With True, `fun` returns `(residuals, jacobian)`. The Jacobian always comes from JAX,
            so that one is ignored, and a function is ignored with an `OptimizeWarning`.
        tol: The tolerance. If `options` gives tolerances too, the smallest is used.
        callback: Called as `callback(x, residuals)` after each step, with every method.
        options: `xtol`, `ftol` and `fatol` are tolerances, `maxfev` and `maxiter` limit the steps,
            and `disp` prints each step. Any other is ignored with a warning.

    Returns:
        An `OptimizeResult` with SciPy's fields and jaxcon's own `solution`. With `"hybr"` and
        `"lm"`, MINPACK's QR factors are computed from the exact Jacobian at `x`.

    Raises:
        ValueError: If `method` is unknown.
        TypeError: If there are fewer equations than unknowns, or more with any method but `"lm"`.

    Examples:
        The circle of radius 5 meets the line :math:`x_0 - x_1 = 1` at :math:`(4, 3)`:

        >>> import jax
        >>> from jaxcon.interop.scipy import root
        >>> jax.config.update("jax_enable_x64", True)
        >>> result = root(lambda x: [x @ x - 25, x[0] - x[1] - 1], [5.0, 5.0])
        >>> print(result.success, result.x.round(3))
        True [4. 3.]
    """
    kind = read_method(method, _METHODS)
    options, args = dict(options or {}), args if isinstance(args, tuple) else (args,)
    limits = [options.pop(name, None) for name in ("maxfev", "maxiter")]
    tolerances = [tol, *(options.pop(name, None) for name in _TOLERANCES)]
    show = bool(options.pop("disp", False))
    ignored = [f"options[{name!r}]" for name in options]
    ignored += ["jac (JAX differentiates fun itself)"] * callable(jac)
    shape = (np.size(x0),) if kind in _MINPACK else np.shape(x0)
    start = read_start(np.ravel(x0), ignored)
    warn_of(ignored)

    def residuals(x: Array) -> Array:
        value = call_with_data(lambda *data: fun(x.reshape(shape), *data), args)
        value = jnp.ravel(jnp.asarray(value[0] if jac and not callable(jac) else value))
        if value.size < x.size or (value.size > x.size and kind != "lm"):
            raise TypeError(f"There is a mismatch: fun gives {value.size} values for {x.size}.")
        return value

    def observe(progress: Any) -> None:
        if progress.step:
            callback(progress.x.reshape(shape), np.array(residuals(progress.x)))

    solution = (api.least_squares if kind == "lm" else api.root)(
        residuals,
        start,
        tol=reachable(min(filter(None, tolerances), default=None)),
        max_steps=step_limit(min(filter(None, limits), default=None)),
        verbose=show,
        callback=callback and observe,
    )
    fields, values = common_fields(solution), np.array(residuals(solution.x))
    if kind in _MINPACK:
        fields |= _factors(np.array(slopes_of(residuals, solution.x)), values, kind)
    status = _NO_PROGRESS if kind == "hybr" else _LIMIT
    if solution.status == Status.MAX_STEPS:
        status = _LIMIT_OF_LM if kind == "lm" else _LIMIT
    return optimize.OptimizeResult(
        fields,
        x=fields["x"].reshape(shape),
        fun=values,
        status=_SOLVED if fields["success"] else status,
        method=method,
    )


def _factors(jacobian: np.ndarray, values: np.ndarray, kind: str) -> dict[str, Any]:
    """The Jacobian's QR factorization, laid out as MINPACK has it."""
    if kind == "hybr":
        q, r = linalg.qr(jacobian, check_finite=False)
        return {"fjac": q.T, "r": r[np.triu_indices(len(r))], "qtf": values @ q}
    q, r, order = linalg.qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    covariance, back = None, np.argsort(order)
    if np.isfinite(r).all() and np.diag(r).all():
        inverse = linalg.solve_triangular(r, np.eye(len(r)))[back]
        covariance = inverse @ inverse.T
    packed = np.pad(r.T, ((0, 0), (0, values.size - len(r))))
    return {"fjac": packed, "ipvt": order, "qtf": values @ q, "cov_x": covariance}


def fsolve(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    fprime: Any = None,
    full_output: Any = 0,
    col_deriv: Any = 0,
    xtol: float = _FSOLVE_TOLERANCE,
    maxfev: int = 0,
    band: Any = None,
    epsfcn: Any = None,
    factor: float = 100,
    diag: Any = None,
) -> Any:
    """Solve a system of nonlinear equations, with the interface of `scipy.optimize.fsolve`.

    It runs :func:`~jaxcon.root`. As in SciPy, a failure gives a `RuntimeWarning` unless
    `full_output` is set.

    Args:
        func: Returns as many residuals as there are unknowns, and is called as `func(x, *args)`.
            JAX must be able to trace it.
        x0: The starting point.
        args: Extra arguments for `func`.
        fprime: Ignored with an `OptimizeWarning`, since the Jacobian comes from JAX.
        full_output: Whether to return the details of the solve too.
        col_deriv: Ignored.
        xtol: The tolerance. SciPy's default selects jaxcon's own.
        maxfev: The limit on steps. Zero selects jaxcon's default.
        band: Ignored with a warning.
        epsfcn: Ignored with a warning.
        factor: Ignored, with a warning unless it is the default.
        diag: Ignored with a warning.

    Returns:
        The root `x`, or with `full_output` `(x, infodict, ier, mesg)`, where `ier` is 1 on success.

    Examples:
        >>> import jax
        >>> from jaxcon.interop.scipy import fsolve
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(fsolve(lambda x: x**2 - 2, 1.0).round(4))
        [1.4142]
    """
    tol = None if xtol == _FSOLVE_TOLERANCE else xtol
    unused = {
        "band": band,
        "epsfcn": epsfcn,
        "diag": diag,
        "factor": None if factor == 100 else factor,
    }
    options = {name: value for name, value in unused.items() if value is not None}
    found = root(func, x0, args, jac=fprime, tol=tol, options={**options, "maxfev": maxfev})
    if full_output:
        details = {name: found[name] for name in ("nfev", "fjac", "r", "qtf")} | {"fvec": found.fun}
        details |= {"njev": found.njev} if fprime else {}
        return found.x, details, found.status, found.message
    if not found.success:
        warnings.warn(found.message, RuntimeWarning, stacklevel=2)
    return found.x
