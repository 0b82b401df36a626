"""SciPy's `minimize_scalar`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxcon import api
from jaxcon.interop._scipy_calls import (
    as_floats,
    common_fields,
    reachable,
    read_method,
    read_start,
    step_limit,
    warn_of,
)
from jaxcon.reading.calling import call_with_data
from jaxcon.sets import Interval
from jaxcon.status import Status

_METHODS = ("brent", "golden", "bounded")
# SciPy's first point is this fraction of the way between the bounds. Start in the same basin.
_GOLDEN_SHARE = (3 - 5**0.5) / 2
_STATUSES = {Status.CONVERGED: 0, Status.NONFINITE: 2}


def minimize_scalar(
    fun: Callable[..., Any],
    bracket: Any = None,
    bounds: Any = None,
    args: Any = (),
    method: str | None = None,
    tol: float | None = None,
    options: dict[str, Any] | None = None,
) -> optimize.OptimizeResult:
    r"""Minimize a function of one number, with the interface of `scipy.optimize.minimize_scalar`.

    Unlike SciPy's methods, it uses derivatives.

    Args:
        fun: The objective, called as `fun(x, *args)`. JAX must be able to trace it.
        bracket: Two or three points, by default `(0, 1)`. With two, the solve starts from the one
            with the lower value. With three, it starts from the middle and stays between the ends.
        bounds: Two finite numbers, between which to search. `bracket` is then ignored.
        args: Extra arguments for `fun`.
        method: `"brent"`, `"golden"` and `"bounded"` all run jaxcon's default solver. As in SciPy,
            `"bounded"` needs `bounds`, and the others take none.
        tol: The tolerance on the KKT residuals. If `options` gives one too, the smallest is used.
        options: `xtol` and `xatol` are tolerances, `maxiter` limits the steps, and `disp` prints
            each step. Any other is ignored with an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with SciPy's fields and jaxcon's own `solution`. `status` is 0 for
        convergence, 2 for a value or derivative that is not finite, and 1 for any other failure.

    Raises:
        ValueError: If `method` is unknown or conflicts with `bounds`, or if `bracket` or `bounds`
            is invalid.

    Examples:
        The cosine is least at :math:`\pi`:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxcon.interop.scipy import minimize_scalar
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(f"{minimize_scalar(jnp.cos, bounds=(0, 6)).x:.3f}")
        3.142
    """
    kind = read_method(method or ("brent" if bounds is None else "bounded"), _METHODS)
    if (kind == "bounded") != (bounds is not None):
        raise ValueError("`bounds` is mandatory for method='bounded', and the others take none.")
    options, args = dict(options or {}), args if isinstance(args, tuple) else (args,)
    limit, show = step_limit(options.pop("maxiter", None)), bool(options.pop("disp", False))
    tolerances = [tol, options.pop("xtol", None), options.pop("xatol", None)]

    def value(x: Array) -> Array:
        return jnp.squeeze(jnp.asarray(call_with_data(lambda *data: fun(x, *data), args)))

    first, domain = _between(bounds) if bounds is not None else _in_bracket(value, bracket)
    ignored = [f"options[{name!r}]" for name in options]
    start = read_start(first, ignored)[0]
    warn_of(ignored)
    tol = reachable(min(filter(None, tolerances), default=None))
    solution = api.minimize(value, start, domain=domain, tol=tol, max_steps=limit, verbose=show)
    fields = common_fields(solution)
    return optimize.OptimizeResult(
        fields,
        x=np.float64(solution.x),
        fun=np.float64(solution.fun),
        status=_STATUSES.get(Status(int(solution.status)), 1),
    )


def _between(bounds: Any) -> tuple[float, Interval]:
    ends = as_floats(bounds, "bounds")
    if ends.size != 2 or not np.isfinite(ends).all():
        raise ValueError("`bounds` must be two finite numbers.")
    lower, upper = ends.ravel()
    if lower > upper:
        raise ValueError("The lower bound exceeds the upper bound.")
    return lower + _GOLDEN_SHARE * (upper - lower), Interval(lower, upper)


def _in_bracket(value: Callable[[Array], Array], bracket: Any) -> tuple[float, Interval | None]:
    points = as_floats((0, 1) if bracket is None else bracket, "bracket")
    if points.shape not in ((2,), (3,)):
        raise ValueError("`bracket` must hold two or three numbers.")
    values = np.array([value(jnp.asarray(point)) for point in points])
    if points.size == 2:
        return points[np.argmin(np.where(np.isfinite(values), values, np.inf))], None
    lower, upper = sorted(points[::2])
    if not (lower < points[1] < upper and np.all(values[1] < values[::2])):
        raise ValueError("The middle of `bracket` must lie between its ends, and below them both.")
    return points[1], Interval(lower, upper)
