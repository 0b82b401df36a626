"""What the bridges to SciPy's functions share."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

from jaxcon.arrays import is_traced, unmasked
from jaxcon.driver.progress import Progress
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.solution import Solution

# The least tolerance, in units of `eps`. SciPy stops when any one of its tests holds, so its users
# often set some tolerances lower than can be reached.
_LEAST_ROUNDINGS = 1e4
# Users write a huge number to mean no limit. It is capped here, so that it fits easily in an int32.
_MOST_STEPS = 2**30


def reachable(tol: float | None) -> float | None:
    if tol is None or not tol >= 0:
        return tol
    return max(tol, min(_LEAST_ROUNDINGS * float(jnp.finfo(jnp.result_type(float)).eps), 1e-5))


def step_limit(limit: float | None) -> int | None:
    return None if limit is None else int(min(limit, _MOST_STEPS))


def as_floats(value: Any, name: str) -> np.ndarray:
    return np.asarray(value.toarray() if sparse.issparse(value) else unmasked(value, name), float)


def slopes_of(function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian at `x`, even of a function that supports only one mode of differentiation."""
    problem = build_problem(function, *read_variables(x), (), None, (), is_least_squares=True)
    mode = jax.jacfwd if problem.objective.outputs[0].shape else jax.jacrev
    return mode(lambda x: problem.objective(x)[0])(x)


def read_start(x0: Any, ignored: list[str]) -> Array:
    x0 = unmasked(x0, "x0")
    start = jnp.atleast_1d(jnp.asarray(x0))
    if start.ndim != 1:
        raise ValueError(f"x0 must have one dimension, but its shape is {start.shape}. Ravel it.")
    ignored += ignored_float64(x0)
    return start


def ignored_float64(data: Any) -> list[str]:
    """An entry for `warn_of` if JAX rounds these float64 data to float32, and otherwise none."""
    is_float64 = not is_traced(data) and np.asarray(data).dtype == np.float64
    if is_float64 and jnp.asarray(data).dtype == np.float32:
        return ['float64 (call jax.config.update("jax_enable_x64", True) to match SciPy)']
    return []


def read_method(method: Any, known: tuple[str, ...]) -> str:
    """The method's name in lower case, since SciPy accepts any case."""
    if not isinstance(method, str) or method.lower() not in known:
        raise ValueError(f"Unknown solver {method!r}. Use one of {known}.")
    return method.lower()


def warn_of(ignored: list[str]) -> None:
    if ignored:
        message = f"jaxcon does not honour: {'; '.join(ignored)}."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)


def observer(callback: Any, objective: str) -> Callable[[Progress], bool] | None:
    """Adapt a SciPy callback. Its signature says which of SciPy's three forms it has."""
    if callback is None:
        return None
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # A built-in function may have no signature.
        parameters = {}  # type: ignore[assignment]
    required = [
        p for p in parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD and p.default is p.empty
    ]

    def observe(progress: Progress) -> bool:
        state = optimize.OptimizeResult(
            x=progress.x, nit=progress.step, **{objective: progress.fun}
        )
        try:
            if progress.step == 0:
                return False
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=state)
            elif len(required) == 2:
                return bool(callback(progress.x, state))
            else:
                callback(progress.x)
        except StopIteration:
            return True
        return False

    return observe


def common_fields(solution: Solution) -> dict[str, Any]:
    if is_traced(solution):
        raise TypeError(
            "An OptimizeResult cannot be traced. Under jit, vmap or grad use jaxcon itself."
        )
    return {
        "x": np.array(solution.x),
        "success": bool(solution.success),
        "message": solution.message,
        "nit": int(solution.steps),
        "nfev": int(solution.steps) + 1,
        "njev": int(solution.steps) + 1,
        "solution": solution,
    }
