"""SciPy's `lsq_linear` and `nnls`."""

from typing import Any

import numpy as np
from scipy import optimize

from jaxcon import api
from jaxcon.interop._scipy_calls import (
    as_floats,
    common_fields,
    ignored_float64,
    reachable,
    step_limit,
    warn_of,
)
from jaxcon.sets import Interval
from jaxcon.status import Status

_SCIPY_TOLERANCE = 1e-10
_NO_PROGRESS, _LIMIT, _SOLVED, _NO_BOUND_HOLDS = -1, 0, 1, 3


def _solved(A: np.ndarray, b: np.ndarray, box: Interval, **options: Any) -> dict[str, Any]:
    """Solve, and put each variable whose bound is active exactly on that bound."""
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        raise ValueError("`A` and `b` must not contain infs or NaNs.")
    solution = api.least_squares(lambda x: A @ x - b, np.zeros(A.shape[1]), domain=box, **options)
    fields, held = common_fields(solution), -np.sign(solution.multipliers.domain).astype(int)
    x = fields["x"].astype(float)
    for side, bound in ((-1, box.lower), (1, box.upper)):
        if bound is not None and fields["success"]:
            x = np.where(held == side, bound, x)
    return fields | {"x": x, "fun": A @ x - b, "active_mask": held}


def lsq_linear(
    A: Any,
    b: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    tol: float = _SCIPY_TOLERANCE,
    lsq_solver: str | None = None,
    lsmr_tol: Any = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
) -> optimize.OptimizeResult:
    r"""Solve bounded linear least squares, with the interface of `scipy.optimize.lsq_linear`.

    .. math::

        \min_x \; \tfrac{1}{2} \lVert A x - b \rVert^2 \quad \text{subject to} \quad l \le x \le u

    Args:
        A: The matrix. Unlike in SciPy, a sparse matrix or a `LinearOperator` is made dense.
        b: The target vector.
        bounds: A `Bounds`, or a pair `(lower, upper)` with `lower < upper`.
        method: `"trf"` and `"bvls"` both run jaxcon's default solver.
        tol: The tolerance on the KKT residuals. SciPy's default selects jaxcon's own.
        lsq_solver: None, `"exact"` or `"lsmr"`. It has no effect.
        lsmr_tol: Ignored with an `OptimizeWarning`.
        max_iter: The limit on steps.
        verbose: 1 prints the final message, and 2 also prints each step.
        lsmr_maxiter: Ignored with a warning.

    Returns:
        An `OptimizeResult` with SciPy's fields and jaxcon's own `solution`. `status` is 3 for a
        solution with no active bound, 1 for any other solution, 0 for the step limit, and -1 for
        any other failure.

    Raises:
        ValueError: If the shapes do not match, the data are not finite, or an option is invalid.

    Examples:
        With the identity matrix, the solution is `b` clipped to the bounds:

        >>> import jax
        >>> import numpy as np
        >>> from jaxcon.interop.scipy import lsq_linear
        >>> jax.config.update("jax_enable_x64", True)
        >>> result = lsq_linear(np.eye(2), [0.5, 3.0], bounds=(0, 1))
        >>> print(result.x.round(3), result.active_mask)
        [0.5 1. ] [0 1]
    """
    choices = {
        "method": (method, ("trf", "bvls")),
        "lsq_solver": (lsq_solver, (None, "exact", "lsmr")),
        "verbose": (verbose, (0, 1, 2)),
    }
    for name, (given, allowed) in choices.items():
        if given not in allowed:
            raise ValueError(f"`{name}` must be one of {allowed}.")
    if max_iter is not None and max_iter <= 0:
        raise ValueError("`max_iter` must be None or positive.")
    A = A @ np.eye(A.shape[1]) if hasattr(A, "matvec") else A
    A, b = np.atleast_2d(as_floats(A, "A")), np.atleast_1d(as_floats(b, "b"))
    if A.ndim != 2 or b.shape != A.shape[:1]:
        raise ValueError(f"Inconsistent shapes between `A`, {A.shape}, and `b`, {b.shape}.")
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, optimize.Bounds) else bounds
    sides = [as_floats(side, "bounds") for side in sides]
    if len(sides) != 2 or any(side.shape not in ((), (1,), A.shape[1:]) for side in sides):
        raise ValueError("Bounds have wrong shape.")
    if np.any(sides[0] >= sides[1]):
        raise ValueError("Each lower bound must be strictly less than each upper bound.")
    unused = {"lsmr_tol": lsmr_tol, "lsmr_maxiter": lsmr_maxiter}
    ignored = [name for name, given in unused.items() if given is not None]
    warn_of(ignored + ignored_float64(b))
    own_tol = None if tol == _SCIPY_TOLERANCE else reachable(tol)
    fields = _solved(
        A, b, Interval(*sides), tol=own_tol, max_steps=step_limit(max_iter), verbose=verbose > 1
    )
    if verbose:
        print(fields["message"])
    status = _LIMIT if fields["solution"].status == Status.MAX_STEPS else _NO_PROGRESS
    if fields["success"]:
        status = _SOLVED if fields["active_mask"].any() else _NO_BOUND_HOLDS
    return optimize.OptimizeResult(
        fields,
        cost=fields["fun"] @ fields["fun"] / 2,
        optimality=np.abs(np.where(fields["active_mask"], 0, fields["fun"] @ A)).max(),
        unbounded_sol=np.linalg.lstsq(A, b),
        status=status,
    )


def nnls(A: Any, b: Any, *, maxiter: int | None = None) -> tuple[np.ndarray, float]:
    r"""Solve nonnegative least squares, with the interface of `scipy.optimize.nnls`.

    .. math::

        \min_{x \ge 0} \; \lVert A x - b \rVert

    It runs jaxcon's default solver in place of SciPy's active-set method.

    Args:
        A: The matrix.
        b: The target vector.
        maxiter: The limit on steps.

    Returns:
        The pair `(x, rnorm)`, where `rnorm` is the norm of `A @ x - b`.

    Raises:
        RuntimeError: If the solve fails.
        ValueError: If the shapes do not match, or the data are not finite.

    Examples:
        The first variable is the mean of 2 and 1. The second would be :math:`-1` without its bound:

        >>> import jax
        >>> from jaxcon.interop.scipy import nnls
        >>> jax.config.update("jax_enable_x64", True)
        >>> x, rnorm = nnls([[1, 0], [1, 0], [0, 1]], [2, 1, -1])
        >>> print(x.round(3), f"{rnorm**2:.3f}")
        [1.5 0. ] 1.500
    """
    A, b = as_floats(A, "A"), as_floats(b, "b")
    b = b[:, 0] if b.shape[1:] == (1,) else b
    if A.ndim != 2 or b.shape != A.shape[:1]:
        raise ValueError(f"Incompatible dimensions: `A` has shape {A.shape}, and `b` {b.shape}.")
    warn_of(ignored_float64(b))
    fields = _solved(A, b, Interval(0), max_steps=step_limit(maxiter or None))
    if not fields["success"]:
        raise RuntimeError(fields["message"])
    return fields["x"], float(np.linalg.norm(fields["fun"]))
