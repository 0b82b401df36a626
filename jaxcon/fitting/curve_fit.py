"""A model fitted to data, with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.api import least_squares
from jaxcon.arrays import (
    Matrix,
    PyTree,
    Vector,
    as_parameter,
    broadcasts_to,
    is_traced,
    join,
    library_settings,
)
from jaxcon.batching.cache import call_compiled
from jaxcon.driver.settings import has_derivative
from jaxcon.fitting.gaps import filled, without_gaps
from jaxcon.fitting.uncertainty import from_jacobian
from jaxcon.linalg.matrices import diagonal_of
from jaxcon.reading.calling import as_arrays, call_with_data
from jaxcon.reading.losses import curvature_weights
from jaxcon.reading.problem import Problem
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import is_list_of_numbers, read_variables
from jaxcon.reporting import text
from jaxcon.solution import Solution, taken_from
from jaxcon.staging.manual_axes import device_by_device
from jaxcon.staging.pairs import is_complex
from jaxcon.staging.shortcut import differentiated_where
from jaxcon.standard_form.program import Program


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """One fit, or under `vmap` a batch of them, which can be indexed. Print it for a table.

    Attributes:
        params: The estimates, shaped like `p0`.
        stderr: Their standard errors: zero for one that a bound holds, infinite for one that the
            data do not determine, and NaN if the solve failed. A complex one has each part's.
        covariance: Over the raveled parameters, of which a complex one is two.
        residuals: The data less the model, with no weights, and NaN where a point was left out.
        solution: The `Solution` of the least-squares problem. Check its `success`.
    """

    params: PyTree
    stderr: PyTree
    covariance: Array
    residuals: PyTree
    solution: Solution

    def __getitem__(self, index: Any) -> "Fit":
        return taken_from(self, np.shape(self.solution.status), index)

    def __repr__(self) -> str:
        return text.as_text(self.solution, text.fit_rows(self))

    def _repr_html_(self) -> str:
        return text.as_html(self.solution, text.fit_rows(self))


def _read_data(data: Any, name: str) -> PyTree:
    def read(leaf: Any) -> Any:
        if name == "ydata" and np.any([is_complex(part) for part in jax.tree.leaves(leaf)]):
            return (jnp if is_traced(leaf) else np).asarray(leaf)
        return as_parameter(leaf, name)

    return jax.tree.map(read, as_arrays(data), is_leaf=is_list_of_numbers)


def whitener(sigma: Any, ydata: PyTree, gaps: PyTree = None) -> Callable[[PyTree], PyTree]:
    """Makes residuals independent, with variance one. It ignores `sigma` at the `gaps`."""
    if sigma is None:
        return lambda residuals: residuals

    def for_array(spread: Any, data: Any, gap: Any) -> Callable[[Array], Array]:
        where = (jnp if is_traced(spread, gap) else np).where
        if data.ndim == 1 and spread.shape == data.shape * 2:
            if gaps is not None:
                spread = where(gap | gap[:, None], np.eye(data.size, dtype=spread.dtype), spread)
            if not is_traced(spread) and not np.all(np.linalg.eigvalsh(spread) > 0):
                raise ValueError("sigma is a covariance matrix, so it must be positive definite.")
            root = jnp.linalg.cholesky(spread)
            return lambda r: jax.scipy.linalg.solve_triangular(root.astype(r.dtype), r, lower=True)
        if not broadcasts_to(spread.shape, data.shape):
            raise ValueError(
                f"sigma has shape {spread.shape}, but ydata has {data.shape}. Give one standard "
                "deviation, one for each point, or a covariance matrix."
            )
        spread = spread if gaps is None else where(gap, 1, spread)
        if not is_traced(spread) and not np.all(spread > 0):
            raise ValueError(f"sigma must be positive, but its least entry is {spread.min()}.")
        return lambda r: r / jnp.where(spread > 0, spread, jnp.nan).astype(r.dtype)

    def for_subtree(spread: Any, data: PyTree, own: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, gap: for_array(spread, leaf, gap), data, own)

    def by_parts(divide: Callable[[Array], Array], r: Array) -> Array:
        return jax.lax.complex(divide(r.real), divide(r.imag)) if is_complex(r) else divide(r)

    each = jax.tree.map(
        for_subtree, _read_data(sigma, "sigma"), ydata, ydata if gaps is None else gaps
    )
    return lambda residuals: jax.tree.map(by_parts, each, residuals)


def _difference(data: Any, predicted: Any) -> Array:
    shape = np.shape(predicted)
    if not broadcasts_to(shape, data.shape):
        raise ValueError(f"The model returned shape {shape}, but ydata has {data.shape}.")
    return data - jnp.asarray(predicted)


@device_by_device
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: PyTree,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, params)` to `ydata` by least squares, under `jit`, `vmap` or `grad` too.

    Args:
        model: Returns an array shaped like `ydata`. Any `args` are passed after `params`.
        xdata: Passed on as it is, so it may be any pytree.
        ydata: The measurements. If they are complex, each part counts as one.
        p0: The first `params`: an array, a number or a pytree of them.
        sigma: The standard deviation of `ydata`, for all points or for each, or their covariance.
        absolute_sigma: Take `sigma` as it is. By default only its ratios count, and the errors are
            scaled to the scatter of the residuals.
        nan_policy: With `"omit"`, a point is left out if its `ydata` or its `xdata` is NaN. With
            `"raise"` that is a ValueError. By default, or if it is traced, it ends `NONFINITE`.
        options: Those of `least_squares`, such as `domain`, `constraints` and `loss`.
    """
    if not callable(model):
        raise TypeError(f"model must be a function f(xdata, params), but it is {model!r}.")
    ydata = _read_data(ydata, "ydata")
    xdata, ydata, gaps = without_gaps(xdata, ydata, nan_policy)
    whiten, has_aux = whitener(sigma, ydata, gaps), options.get("has_aux", False)

    def misfit(params: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        result = call_with_data(lambda x: model(x, params, *args), (xdata,))
        predicted, aux = result if has_aux else (result, None)
        return filled(jax.tree.map(_difference, ydata, predicted), gaps, 0), aux

    def for_solver(params: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        residuals, aux = misfit(params, *args)
        return whiten(residuals), aux

    def for_errors(params: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        residuals, _ = misfit(params, *args)
        return whiten(residuals), residuals

    solution = least_squares(for_solver, p0, **{**options, "has_aux": True})
    given = options.get("args", ()), options.get("domain"), options.get("constraints", ())
    problem = build_problem(
        for_errors, *read_variables(p0, "p0"), *given, is_least_squares=True, has_aux=True
    )
    policy = options.get("on_failure", "zero")
    settings = options.get("loss", "linear"), bool(absolute_sigma), policy
    return call_compiled(
        _with_errors, settings, problem, solution, options.get("loss_scale", 1.0), gaps
    )


@library_settings()
def _with_errors(
    settings: tuple[str, bool, str], problem: Problem, solution: Solution, scale: Any, gaps: PyTree
) -> Fit:
    loss, absolute, policy = settings
    errors = partial(_errors, loss, absolute)
    is_differentiated = has_derivative(policy, solution.status) | (policy == "nan")
    stderr, covariance, residuals = differentiated_where(
        is_differentiated, errors, problem, solution, scale, gaps
    )
    if policy == "nan":  # A failure's `fun` has derivatives of NaN, and a constant NaN has none.
        stderr, covariance = jax.tree.map(
            lambda leaf: jnp.where(solution.success, leaf, solution.fun), (stderr, covariance)
        )
    return Fit(solution.x, stderr, covariance, residuals, solution)


@library_settings()
def _errors(
    loss: str, absolute: bool, problem: Problem, solution: Solution, scale: Any, gaps: PyTree
) -> tuple[PyTree, Matrix, PyTree]:
    layout, success = problem.layout, solution.success
    solution = replace(solution, x=layout.in_parts(solution.x))

    def weighted(x: Vector) -> tuple[Vector, tuple[Vector, PyTree]]:
        whitened, plain = problem.objective(layout.leaves(x))
        flat = join(jax.tree.leaves(whitened), layout.dtype)
        return flat, (flat, plain)

    jacobian: Matrix
    jacobian, (residuals, plain) = jax.jacfwd(weighted, has_aux=True)(layout.ravel(solution.x))
    jacobian *= curvature_weights(residuals, loss, scale)[:, None]
    estimate = from_jacobian(Program(problem, prepare=False), solution, jacobian)
    if not absolute:
        left_out = zip(jax.tree.leaves(gaps), jax.tree.leaves(plain), strict=False)
        count = residuals.size - sum((1 + is_complex(r)) * gap.sum() for gap, r in left_out)
        freedom = count - estimate.rank
        variance = 2 * solution.fun / jnp.maximum(freedom, 1)
        unknown = estimate.undetermined | ((freedom < 1) & (diagonal_of(estimate.covariance) > 0))
        estimate = estimate._replace(
            covariance=variance * estimate.covariance, undetermined=unknown
        )
    covariance = estimate.matrix(success)
    variances = diagonal_of(covariance)
    ordinary = (variances > 0) & (variances < jnp.inf)  # The root has no slope at the others.
    errors = jnp.where(ordinary, jnp.sqrt(jnp.where(ordinary, variances, 1)), jnp.abs(variances))
    return layout.shown(layout.unravel(errors)), covariance, filled(plain, gaps, np.nan)
