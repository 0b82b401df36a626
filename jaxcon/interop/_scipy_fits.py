"""SciPy's `least_squares` and `curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxcon import api
from jaxcon.arrays import has_masked_entries
from jaxcon.fitting import curve_fit as fitting
from jaxcon.fitting.misfit import Misfit
from jaxcon.interop._scipy_calls import (
    common_fields,
    observer,
    reachable,
    read_start,
    slopes_of,
    step_limit,
    warn_of,
)
from jaxcon.reading.calling import as_arrays, call_with_data
from jaxcon.reading.losses import GivenLoss, curvature_weights, robust
from jaxcon.sets import Interval
from jaxcon.solution import Solution
from jaxcon.status import Status

_METHODS = (None, "trf", "dogbox", "lm")
_WITHOUT_EFFECT = ("diff_step", "tr_solver", "jac_sparsity", "workers")
_SCIPY_TOLERANCE = 1e-8
# SciPy's codes for a small gradient, the limit on evaluations, and the callback's request.
_STATUS = {Status.CONVERGED: 1, Status.MAX_STEPS: 0, Status.STOPPED: -2}


def _options(given: dict[str, Any], ignored: list[str]) -> dict[str, Any]:
    """jaxcon's options, from all the arguments of SciPy's `least_squares`."""
    method, bounds = given["method"], given["bounds"]
    if method not in _METHODS:
        raise ValueError(f"Unknown method={method!r}. Use one of {_METHODS}.")
    ignored += ["jac (JAX differentiates the residuals itself)"] * callable(given["jac"])
    ignored += [name for name in _WITHOUT_EFFECT if given[name] is not None]
    ignored += ["tr_options"] * bool(given["tr_options"])
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, optimize.Bounds) else bounds
    if len(sides) != 2:
        raise ValueError(f"bounds={bounds!r} must be a pair (lower, upper).")
    tolerances = given["ftol"], given["xtol"], given["gtol"]
    chosen = [tol for tol in tolerances if tol not in (None, 0, _SCIPY_TOLERANCE)]
    return {
        "domain": Interval(*sides),
        "tol": reachable(min(chosen, default=None)),
        "scale": None if isinstance(given["x_scale"], str) else given["x_scale"],
        "loss": GivenLoss(given["loss"]) if callable(given["loss"]) else given["loss"],
        "loss_scale": given["f_scale"],
        "max_steps": step_limit(given["max_nfev"] or None),
        "verbose": given["verbose"] > 1,
        "callback": observer(given["callback"], "cost"),
    }


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = _SCIPY_TOLERANCE,
    xtol: float | None = _SCIPY_TOLERANCE,
    gtol: float | None = _SCIPY_TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: Any = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Any = None,
    workers: Any = None,
) -> optimize.OptimizeResult:
    """Solve nonlinear least squares, with the interface of `scipy.optimize.least_squares`.

    It minimizes the objective of :func:`~jaxcon.least_squares` within bounds.

    Args:
        fun: Returns the residuals, and is called as `fun(x, *args, **kwargs)`. JAX must be able to
            trace it.
        x0: The starting point, a vector.
        jac: Ignored, with an `OptimizeWarning` if it is a function.
        bounds: A `Bounds`, or a pair `(lower, upper)`.
        method: `"trf"`, `"dogbox"` and `"lm"` all run jaxcon's default solver.
        ftol: The smallest of `ftol`, `xtol` and `gtol` that is not None, zero or SciPy's default
            becomes the tolerance on the KKT residuals.
        xtol: See `ftol`.
        gtol: See `ftol`.
        x_scale: Each variable's typical magnitude. With None or `"jac"`, jaxcon estimates it.
        loss: The name of one of SciPy's losses, or a function in SciPy's form that JAX can trace.
        f_scale: The size of residual beyond which a robust loss treats a point as an outlier.
        diff_step: Ignored with a warning.
        tr_solver: Ignored with a warning.
        tr_options: Ignored with a warning.
        jac_sparsity: Ignored with a warning, since jaxcon detects sparsity itself.
        max_nfev: The limit on steps.
        verbose: 1 prints the final message, and 2 also prints each step.
        args: Extra positional arguments for `fun`.
        kwargs: Extra keyword arguments for `fun`.
        callback: Called after each step, as `callback(x)` or `callback(intermediate_result)`. It
            may raise `StopIteration` to end the solve.
        workers: Ignored with a warning.

    Returns:
        An `OptimizeResult` with SciPy's fields, `nit` and jaxcon's own `solution`. `nfev` and
        `njev` count the iterates. `status` is 1 for convergence, 0 for the step limit, -2 if the
        callback stopped the solve, and -1 for any other failure.

    Examples:
        Rosenbrock's function is least at :math:`(1, 1)`:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcon.interop.scipy import least_squares
        >>> jax.config.update("jax_enable_x64", True)
        >>> def residuals(x):
        ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> print(least_squares(residuals, [2.0, 2.0]).x.round(3))
        [1. 1.]
    """
    given = dict(locals())
    ignored: list[str] = []
    start, options = read_start(x0, ignored), _options(given, ignored)
    warn_of(ignored)

    def residuals(x: jax.Array) -> jax.Array:
        value = call_with_data(lambda a, k: fun(x, *a, **k), (tuple(args), kwargs or {}))
        return jnp.ravel(jnp.asarray(value))

    solution = api.least_squares(residuals, start, **options)
    fields, values = common_fields(solution), residuals(solution.x)
    if verbose:
        print(solution.message)
    slopes, cost = slopes_of(residuals, solution.x), float(solution.fun)
    if callable(loss):  # jaxcon subtracts `ρ(0)` from the loss, and SciPy does not.
        cost += f_scale**2 * float(np.sum(loss(np.zeros(values.size))[0])) / 2
    loss = options["loss"]
    gradient = jax.grad(lambda r: jnp.sum(robust(r, loss, f_scale) ** 2) / 2)(values) @ slopes
    held = -np.sign(solution.multipliers.domain).astype(int)
    return optimize.OptimizeResult(
        cost=cost,
        fun=np.array(values),
        jac=np.array(curvature_weights(values, loss, f_scale)[:, None] * slopes),
        grad=np.array(gradient),
        optimality=float(np.abs(np.where(held, 0, gradient)).max()),
        active_mask=held,
        status=_status(solution),
        **fields,
    )


def _status(solution: Solution) -> int:
    return _STATUS.get(Status(int(solution.status)), -1)


def _first_guess(f: Callable[..., Any], domain: Interval) -> np.ndarray:
    """SciPy's default `p0`: the midpoint of two bounds, 1 inside a single bound, or else 1."""
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    count = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("The number of parameters cannot be read from f. Give p0.")
    low, high = (np.full(count, np.nan if v is None else v) for v in (domain.lower, domain.upper))
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    middle = (np.where(has_low, low, 0) + np.where(has_high, high, 0)) / 2
    return np.select([has_low & has_high, has_low, has_high], [middle, low + 1, high - 1], 1.0)


def _as_floats(data: Any) -> Any:
    """Convert to a float array, keeping any mask."""
    return np.ma.asarray(data, float) if has_masked_entries(data) else np.asarray(data, float)


def _without_nan(xdata: Any, ydata: np.ndarray, sigma: Any) -> tuple[Any, np.ndarray, Any]:
    in_x, in_y = (np.isnan(np.asarray(data)) for data in (xdata, ydata))
    kept = ~in_y & ~in_x.reshape(-1, ydata.size).any(0)
    if np.size(sigma) > 1:
        sigma = _as_floats(as_arrays(sigma))[np.ix_(*[kept] * np.ndim(sigma))]
    return xdata[..., kept], ydata[kept], sigma


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    r"""Fit a model to data, with the interface of `scipy.optimize.curve_fit`.

    It runs :func:`~jaxcon.curve_fit`. The covariance differs from SciPy's in two ways. A parameter
    at an active bound is held fixed, so its variance is zero. And only the parameters that the data
    do not determine get infinite entries, which come with an `OptimizeWarning`.

    Args:
        f: The model, called as `f(xdata, *params)`. JAX must be able to trace it.
        xdata: The inputs.
        ydata: The measurements.
        p0: The starting parameters. The default is SciPy's: ones, or a point within the bounds.
        sigma: The standard deviations of `ydata`, or their covariance matrix.
        absolute_sigma: Whether `sigma` is in absolute units. By default the covariance is scaled
            to the scatter of the residuals.
        check_finite: Whether to reject data with NaN or infinity. By default it is true unless
            there is a `nan_policy`.
        bounds: A `Bounds`, or a pair `(lower, upper)`.
        method: None, `"trf"`, `"dogbox"` and `"lm"` all run jaxcon's default solver.
        jac: Ignored, with a warning if it is a function.
        full_output: Whether to return the details of the solve too.
        nan_policy: None, `"raise"`, or `"omit"` to leave out the points with a NaN.
        kwargs: Options of :func:`~jaxcon.interop.scipy.least_squares`, and `maxfev` to limit the
            steps. Any other is ignored with a warning.

    Returns:
        `(popt, pcov)`, or with `full_output` `(popt, pcov, infodict, mesg, ier)`. `infodict` holds
        only `nfev` and `fvec`.

    Raises:
        RuntimeError: If the solve fails.
        ValueError: If `ydata` is empty, or the data fail the check for NaN or infinity.

    Examples:
        Data that halve at each step decay at the rate :math:`\log 2`:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcon.interop.scipy import curve_fit
        >>> jax.config.update("jax_enable_x64", True)
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> popt, pcov = curve_fit(decay, [0, 1, 2, 3], [8, 4, 2, 1])
        >>> print(f"height = {popt[0]:.3f}, rate = {popt[1]:.3f}")
        height = 8.000, rate = 0.693
    """
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy={nan_policy!r} must be None, 'raise' or 'omit'.")
    given = {name: p.default for name, p in inspect.signature(least_squares).parameters.items()}
    given |= {
        "jac": jac,
        "bounds": bounds,
        "method": method,
        "max_nfev": kwargs.pop("maxfev", None),
    }
    ignored = [name for name, value in kwargs.items() if name not in given and value is not None]
    options = _options(given | kwargs, ignored)
    start = read_start(_first_guess(f, options["domain"]) if p0 is None else p0, ignored)
    warn_of(ignored)
    xdata, ydata = as_arrays(xdata), _as_floats(as_arrays(ydata))
    xdata = _as_floats(xdata) if isinstance(xdata, tuple | np.ndarray | jax.Array) else xdata
    if nan_policy == "omit" and ydata.size:
        xdata, ydata, sigma = _without_nan(xdata, ydata, sigma)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty.")
    shown = [np.ma.filled(data, 0) for data in (xdata, ydata) if isinstance(data, np.ndarray)]
    must_be_finite = nan_policy is None if check_finite is None else check_finite
    if must_be_finite and not all(np.isfinite(data).all() for data in shown):
        raise ValueError("The data must not contain infs or NaNs. Use nan_policy='omit' for NaN.")
    policy = "raise" if nan_policy == "raise" else None

    fit = fitting.curve_fit(
        lambda x, p: f(x, *p),
        xdata,
        ydata,
        start,
        sigma=sigma,
        absolute_sigma=absolute_sigma,
        nan_policy=policy,
        **options,
    )
    fields, covariance = common_fields(fit.solution), np.array(fit.covariance)
    if not fields["success"]:
        raise RuntimeError(f"Optimal parameters not found: {fields['message']}")
    if np.isinf(covariance).any():
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=2)
    if not full_output:
        return fields["x"], covariance
    misfit = Misfit(lambda x, p: f(x, *p), xdata, ydata, sigma, policy, has_aux=False)
    details = {"nfev": fields["nfev"], "fvec": -np.array(misfit.with_aux(fit.params)[0])}
    return fields["x"], covariance, details, fields["message"], _status(fit.solution)
