"""Profile-likelihood intervals. The ends share one program, so they are solved as one batch."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcon.api import least_squares, minimize
from jaxcon.arrays import PyTree, Scalar, Vector, frozen, is_traced, join
from jaxcon.fitting.curve_fit import Fit, errors_of
from jaxcon.fitting.interval_ends import Pulled, Spring, find_end
from jaxcon.fitting.misfit import Misfit
from jaxcon.fitting.uncertainty import covariance, require_one
from jaxcon.linalg.matrices import diagonal_of
from jaxcon.reading.losses import robust
from jaxcon.reading.problem import in_pairs
from jaxcon.reading.variables import Layout, is_list_of_numbers, read_variables, spread_over
from jaxcon.solution import Solution
from jaxcon.staging.manual_axes import device_by_device
from jaxcon.static_leaves import removed

# Beyond this many degrees of freedom `ν`, Student's quantile is linear in `1 / ν` to six digits.
_TABULATED_FREEDOM = 1000
# The options of a fit that are passed on to the solves for its intervals.
_SOLVE_OPTIONS = ("args", "domain", "constraints", "tol", "max_steps")


def _upper_share(level: Any) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be a Python number between 0 and 1, but it is {level!r}.")
    return (1 + float(level)) / 2


def _student_quantile(share: float, freedom: Scalar) -> Scalar:
    """Interpolated from a table, since JAX has no t quantile and `freedom` may be traced."""
    counts = np.append(np.inf, np.arange(_TABULATED_FREEDOM, 0, -1.0))
    table = np.array([1 / counts, scipy.special.stdtrit(counts, share)], freedom.dtype)
    return jnp.interp(1 / jnp.maximum(freedom, 1), *table)


def _chosen(only: PyTree, layout: Layout) -> np.ndarray:
    """The indices, among the flattened variables, of the parameters that `only` selects."""
    if only is None:
        return np.arange(layout.size)
    if is_traced(only):
        raise TypeError("only decides the size of the batch, so it must not be traced.")
    shown = jax.eval_shape(layout.shown, layout.example)
    try:
        marks = spread_over(removed(only, layout.static), shown, is_list_of_numbers)
        parts = [
            np.broadcast_to(np.asarray(mark, bool), kind.shape).repeat(1 + jnp.iscomplexobj(kind))
            for mark, kind in zip(marks, jax.tree.leaves(shown), strict=True)
        ]
    except ValueError as error:
        raise ValueError(f"only={only!r} does not fit the parameters: {error}.") from None
    return np.flatnonzero(np.concatenate(parts))


def _ends(
    solve: Callable[[Callable[[PyTree], Scalar], PyTree], Solution],
    solution: Solution,
    squares: Vector,
    rise: Scalar,
    only: PyTree,
) -> tuple[PyTree, PyTree]:
    """The lower and upper ends at which the profile of the objective has increased by `rise`.

    `squares` are the squared half-widths of the linearized intervals, which are the first guess.
    `solve(spring, start)` minimizes the objective plus `spring(x)**2 / 2`, and returns the
    objective alone as `aux`.
    """
    best, layout = read_variables(solution.x)
    best, places = layout.ravel(best), _chosen(only, layout)
    centre, squares, strength = frozen((best, squares, jnp.sqrt(2 * rise)))
    is_known = (squares > 0) & (squares < jnp.inf)
    widths = jnp.where(is_known, jnp.sqrt(squares), jnp.maximum(jnp.abs(centre), 1))

    def end(place: Any, sign: Any) -> Scalar:
        way = (jnp.arange(layout.size) == place) * sign / widths

        def distance(x: PyTree) -> Scalar:
            return way @ (layout.ravel(layout.in_parts(x)) - centre)

        def pulled(spring: Spring, start: Vector) -> Pulled:
            found = solve(
                lambda x: strength * spring.stretch(distance(x)),
                layout.as_argument(layout.unravel(start)),
            )
            return Pulled(
                spring,
                distance(found.x),
                (found.aux - solution._sense * solution.fun) / rise,
                layout.ravel(layout.in_parts(found.x)),
                found.success,
                found.success | (found.residuals.feasibility <= found.tol),
            )

        reached = find_end(pulled, best, solution.tol, solution.success & (rise > 0))
        return centre[place] + sign * widths[place] * reached

    signs = np.array([-1, 1], layout.dtype).repeat(places.size)
    ends = jax.vmap(end)(np.tile(places, 2), signs).reshape(2, -1)
    ends = jnp.where(solution.success, jnp.where(rise == 0, best[places], ends), jnp.nan)
    lower, upper = jnp.full((2, layout.size), jnp.nan, layout.dtype).at[:, places].set(ends)
    return layout.shown(layout.unravel(lower)), layout.shown(layout.unravel(upper))


@device_by_device
def likelihood_intervals(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
    level: float = 0.95,
    only: PyTree = None,
) -> tuple[PyTree, PyTree]:
    r"""Compute profile-likelihood confidence intervals for a maximum-likelihood estimate.

    For a negative log-likelihood :math:`f` with minimizer :math:`\hat x`, the interval of variable
    :math:`j` holds the values :math:`t` for which

    .. math::

        \min_{x \text{ feasible},\; x_j = t} f(x)
        \le f(\hat x) + \tfrac{1}{2} \chi^2_1(\text{level}),

    where :math:`\chi^2_1` is the quantile function of the chi-squared distribution with one degree
    of freedom. The profile is followed outward from the estimate, so it does not find other local
    minima. All the ends are solved as one batch, and they can be differentiated.

    Args:
        fun: The objective of the solve. It is the negative log-likelihood after
            :func:`~jaxcon.minimize`, and the log-likelihood after :func:`~jaxcon.maximize`.
        solution: One problem's :class:`~jaxcon.Solution`. For a batch, use `jax.vmap`.
        args: The extra arguments of the solve.
        domain: The domain of the solve.
        constraints: The constraints of the solve.
        level: The confidence level, a Python number between 0 and 1.
        only: The variables to compute intervals for, as a pytree of booleans that is a prefix of
            `solution.x`. It must not be traced. The ends of the other variables are NaN.

    Returns:
        A pair `(lower, upper)`, each shaped like `solution.x`. An end is on the boundary of the
        feasible set if the profile reaches that first, infinite if the data set no limit, and NaN
        if its solves failed.

    Raises:
        TypeError: If `solution` is not one problem's solution, or `only` is traced.
        ValueError: If `level` is out of range, or `only` does not match the variables.

    Examples:
        After one Poisson count, the ends for the rate solve :math:`t - \log t = 1 + 3.84 / 2`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def nll(rate):
        ...     return rate - jnp.log(rate)
        >>> positive = jc.HalfLine(lower=0)
        >>> solution = jc.minimize(nll, 2.0, domain=positive)
        >>> lower, upper = jc.likelihood_intervals(nll, solution, domain=positive)
        >>> print(f"{lower:.2f} to {upper:.1f}")
        0.06 to 4.4
    """
    given: Any = {"args": args, "domain": domain, "constraints": constraints}
    square = scipy.special.ndtri(_upper_share(level)).item() ** 2
    squares = square * diagonal_of(covariance(fun, solution, **given))

    def solve(spring: Any, start: PyTree) -> Solution:
        def tied(x: PyTree, *args: Any) -> tuple[Scalar, Scalar]:
            value = fun(x, *args) if solution.aux is None else fun(x, *args)[0]
            cost = solution._sense * jnp.squeeze(value).astype(squares.dtype)
            return cost + spring(x) ** 2 / 2, cost

        return minimize(tied, start, has_aux=True, **given | {"tol": solution.tol})

    return _ends(solve, solution, squares, jnp.asarray(square / 2, squares.dtype), only)


@device_by_device
def fit_intervals(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    fit: Fit,
    *,
    level: float = 0.95,
    only: PyTree = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[PyTree, PyTree]:
    r"""Compute profile-likelihood confidence intervals for the parameters of a fit.

    Let :math:`S` be the weighted sum of squares of :func:`~jaxcon.curve_fit`, with minimizer
    :math:`\hat p` and :math:`\nu` degrees of freedom. The interval of parameter :math:`j` holds the
    values :math:`t` that an F-test does not reject:

    .. math::

        \min_{p \text{ feasible},\; p_j = t} S(p)
        \le S(\hat p) \left(1 + \frac{F_{1, \nu}(\text{level})}{\nu}\right).

    With `absolute_sigma`, the right side is :math:`S(\hat p) + \chi^2_1(\text{level})`. Here
    :math:`F_{1, \nu}` and :math:`\chi^2_1` are quantile functions. Unlike intervals from standard
    errors, these need not be symmetric about the estimate.

    A fit does not store its problem, so pass the same arguments that `curve_fit` was given.

    Args:
        model: The model of the fit.
        xdata: The inputs of the fit.
        ydata: The measurements of the fit.
        fit: One problem's :class:`~jaxcon.Fit`. For a batch, use `jax.vmap`.
        level: The confidence level, a Python number between 0 and 1.
        only: The parameters to compute intervals for, as a pytree of booleans that is a prefix of
            `fit.params`. It must not be traced. The ends of the other parameters are NaN.
        sigma: As in the fit.
        absolute_sigma: As in the fit.
        nan_policy: As in the fit.
        options: The fit's other options. The profile uses `args`, `domain`, `constraints`,
            `has_aux`, `loss`, `loss_scale`, `tol` and `max_steps`, and always the default solver.

    Returns:
        A pair `(lower, upper)`, each shaped like `fit.params`. An end may be on a boundary,
        infinite or NaN, as for :func:`~jaxcon.likelihood_intervals`.

    Raises:
        TypeError: If `fit` is not one problem's fit, or `only` is traced.
        ValueError: If `level` is out of range, or `only` does not match the parameters.

    Examples:
        For a constant model this is Student's interval for the mean,
        :math:`2 \pm 4.303 / \sqrt{3}`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def constant(x, mean):
        ...     return mean
        >>> y = jnp.array([1.0, 2.0, 3.0])
        >>> fit = jc.curve_fit(constant, None, y, 1.0)
        >>> lower, upper = jc.fit_intervals(constant, None, y, fit)
        >>> print(f"{lower:.1f} to {upper:.1f}")
        -0.5 to 4.5
    """
    solution, share = getattr(fit, "solution", None), _upper_share(level)
    require_one(solution)
    misfit = Misfit(model, xdata, ydata, sigma, nan_policy, options.get("has_aux", False))
    errors = errors_of(misfit, fit.solution, bool(absolute_sigma), options)
    freedom = jnp.full_like(errors.freedom, jnp.inf) if absolute_sigma else errors.freedom
    square = _student_quantile(share, freedom) ** 2
    variance = (
        1 if absolute_sigma else jnp.where(freedom > 0, 2 * fit.solution.fun / freedom, jnp.nan)
    )
    loss = options.get("loss", "linear"), options.get("loss_scale", 1.0)

    own = {name: options[name] for name in _SOLVE_OPTIONS if name in options}
    stderr = read_variables(errors.stderr)[0]
    squares = square * join(jax.tree.leaves(stderr), square.dtype) ** 2

    def solve(spring: Any, start: PyTree) -> Solution:
        def tied(x: PyTree, *args: Any) -> tuple[PyTree, Scalar]:
            whitened = jax.tree.leaves(in_pairs(misfit.with_aux(x, *args)[0]))
            residuals = robust(join(whitened, squares.dtype), *loss)
            return (residuals, spring(x)), residuals @ residuals / 2

        return least_squares(tied, start, has_aux=True, **own)

    return _ends(solve, fit.solution, squares, square * variance / 2, only)
