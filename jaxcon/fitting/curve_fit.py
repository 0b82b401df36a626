"""A model fitted to data, with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.api import least_squares
from jaxcon.arrays import Matrix, PyTree, Scalar, join, library_settings
from jaxcon.batching.cache import call_compiled
from jaxcon.driver.settings import has_derivative
from jaxcon.fitting.gaps import filled
from jaxcon.fitting.misfit import Misfit
from jaxcon.fitting.sparse_errors import with_error_sparsity
from jaxcon.fitting.uncertainty import of_fit, with_variables
from jaxcon.reading.losses import curvature_weights
from jaxcon.reading.problem import Problem
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.reporting import text
from jaxcon.solution import Solution, taken_from
from jaxcon.staging.manual_axes import device_by_device
from jaxcon.staging.pairs import is_complex
from jaxcon.staging.shortcut import differentiated_where
from jaxcon.static_leaves import (
    StaticLeaves,
    pytree_with_static_leaves,
    removed,
    with_static_leaves,
)


@pytree_with_static_leaves("params")
@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of :func:`~jaxcon.curve_fit`, with the estimates and their uncertainty.

    Print it for a table. It is a pytree, and under `jax.vmap` it is a batch that is indexed like
    an array: `fits[i]` is one problem's `Fit`.

    Attributes:
        params: The estimates, shaped like `p0`.
        stderr: Their standard errors, in the same shape. An error is zero if a bound holds the
            parameter, infinite if the data do not determine it, and NaN if the solve failed. For
            a complex parameter, the real and imaginary parts are the errors of those parts.
        covariance: The covariance matrix of the flattened parameters, in which a complex
            parameter takes two rows.
        residuals: The data minus the model, unweighted, with NaN where a point was left out.
        solution: The :class:`~jaxcon.Solution` of the least-squares problem. Check its `success`.

    Examples:
        Fitting a constant gives the sample mean and its standard error:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> fit = jc.curve_fit(lambda x, mean: mean, None, jnp.array([1.0, 3.0]), 0.0)
        >>> print(fit.solution.success, f"{fit.params:.2f} +- {fit.stderr:.2f}")
        True 2.00 +- 1.00
        >>> print(fit.residuals.round(2))
        [-1.  1.]
    """

    params: PyTree
    stderr: PyTree
    covariance: Array
    residuals: PyTree
    solution: Solution
    _static: StaticLeaves = ()

    def __getitem__(self, index: Any) -> "Fit":
        return taken_from(self, np.shape(self.solution.status), index)

    def __repr__(self) -> str:
        return text.as_text(self.solution, text.fit_rows(self))

    def _repr_html_(self) -> str:
        return text.as_html(self.solution, text.fit_rows(self))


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
    r"""Fit a model to data by least squares, and estimate the standard errors.

    It minimizes the sum of squares of the weighted residuals,

    .. math::

        S(p) = \sum_i r_i(p)^2, \qquad r_i(p) = \frac{y_i - m(x_i, p)}{\sigma_i}.

    The covariance is that of the model linearized at the estimate :math:`\hat p`:

    .. math::

        C = \frac{S(\hat p)}{\nu} \, Z (Z^\top J^\top J Z)^{-1} Z^\top.

    Here :math:`J` is the Jacobian of :math:`r`, and the columns of :math:`Z` span the tangent
    space of the active bounds and constraints. The degrees of freedom :math:`\nu` are the number
    of points minus the rank of :math:`J Z`. With a robust `loss`, :math:`S` is twice the robust
    objective and the rows of :math:`J` are reweighted, as in SciPy.

    The call works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: The model :math:`m`, called as `model(xdata, params, *args)`. It returns an array
            shaped like `ydata`, or one that broadcasts to that shape.
        xdata: The inputs. They are passed to `model` as they are, so they may be any pytree.
        ydata: The measurements. The real and imaginary parts of a complex one count as two. A
            point that is masked here, in `xdata` or in `sigma` is left out.
        p0: The starting parameters: an array, a number or a pytree of them.
        sigma: The standard deviation of `ydata`, as one number or one for each point. For a vector
            `ydata` it may also be a covariance matrix.
        absolute_sigma: Whether `sigma` is in absolute units, so that :math:`C` omits the factor
            :math:`S(\hat p) / \nu`. By default only its ratios matter, and the errors are scaled
            to the scatter of the residuals.
        nan_policy: What to do with NaN or pandas's `NA` in `xdata` or `ydata`. `"omit"` leaves the
            point out. `"raise"` raises a ValueError. By default, or with `"raise"` on traced
            data, the solve ends with `Status.NONFINITE`.
        options: Keyword arguments of :func:`~jaxcon.least_squares`, such as `args`, `domain`,
            `constraints` and `loss`.

    Returns:
        A :class:`~jaxcon.Fit`. For a model that is far from linear, :func:`~jaxcon.fit_intervals`
        gives better confidence intervals than its standard errors do.

    Raises:
        ValueError: If the shapes of the model, `ydata` and `sigma` do not match, or a concrete
            `sigma` is not positive (for a matrix, positive definite).

    Examples:
        The best line passes through the means :math:`(-1, 1)` and :math:`(1, 5)`. With four
        points of unit variance, both errors are :math:`1 / \sqrt{4}`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def line(x, p):
        ...     return p[0] + p[1] * x
        >>> x, y = jnp.array([-1.0, -1.0, 1.0, 1.0]), jnp.array([0.0, 2.0, 4.0, 6.0])
        >>> fit = jc.curve_fit(line, x, y, jnp.ones(2), sigma=1.0, absolute_sigma=True)
        >>> print(fit.params.round(2), fit.stderr.round(2))
        [3. 2.] [0.5 0.5]
    """
    misfit = Misfit(model, xdata, ydata, sigma, nan_policy, options.get("has_aux", False))
    solution = least_squares(misfit.with_aux, p0, **{**options, "has_aux": True})
    errors = errors_of(misfit, solution, bool(absolute_sigma), options)
    static = read_variables(p0, "p0")[1].static
    fit = Fit(removed(solution.x, static), *errors[:3], solution)
    return with_static_leaves(fit, "params", static)


class Errors(NamedTuple):
    stderr: PyTree
    covariance: Matrix
    residuals: PyTree
    freedom: Scalar  # degrees of freedom: the number of points minus the Jacobian's rank


def errors_of(
    misfit: Misfit, solution: Solution, absolute: bool, options: dict[str, Any]
) -> Errors:
    x, layout = read_variables(solution.x)
    given = options.get("args", ()), options.get("domain"), options.get("constraints", ())
    problem = build_problem(
        misfit.with_plain, x, layout, *given, is_least_squares=True, has_aux=True
    )
    settings = options.get("loss", "linear"), absolute, options.get("on_failure", "zero")
    inputs = with_error_sparsity(problem), with_variables(problem, solution, x)
    return call_compiled(_guarded, settings, *inputs, options.get("loss_scale", 1.0), misfit.gaps)


@library_settings()
def _guarded(
    settings: tuple[Any, bool, str], problem: Problem, solution: Solution, scale: Any, gaps: PyTree
) -> Errors:
    loss, absolute, policy = settings
    is_differentiated = has_derivative(policy, solution.status) | (policy == "nan")
    errors = differentiated_where(
        is_differentiated, partial(_errors, loss, absolute), problem, solution, scale, gaps
    )
    if policy != "nan":
        return errors
    # Fill with the failed solve's `fun`: its derivatives are NaN too, unlike a constant NaN's.
    stderr, covariance = jax.tree.map(
        lambda leaf: jnp.where(solution.success, leaf, solution.fun), errors[:2]
    )
    return errors._replace(stderr=stderr, covariance=covariance)


@library_settings()
def _errors(
    loss: Any, absolute: bool, problem: Problem, solution: Solution, scale: Any, gaps: PyTree
) -> Errors:
    layout = problem.layout
    whitened, plain = problem.objective(solution.x)
    residuals = join(jax.tree.leaves(whitened), layout.dtype)
    estimate = of_fit(problem, solution, curvature_weights(residuals, loss, scale))
    left_out = zip(jax.tree.leaves(gaps), jax.tree.leaves(plain), strict=False)
    count = residuals.size - sum((1 + is_complex(r)) * gap.sum() for gap, r in left_out)
    freedom = count - estimate.rank
    if not absolute:
        variance = 2 * solution.fun / jnp.maximum(freedom, 1)
        estimate = estimate._replace(
            covariance=variance * estimate.covariance,
            variances=variance * estimate.variances,
            undetermined=estimate.undetermined | ((freedom < 1) & (estimate.variances > 0)),
        )
    stderr = layout.shown(layout.unravel(estimate.errors(solution.success)))
    return Errors(stderr, estimate.matrix(solution.success), filled(plain, gaps, np.nan), freedom)
