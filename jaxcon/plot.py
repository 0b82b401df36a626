"""Plots of solves and fits, drawn with Matplotlib.

This module needs the `plot` extra. Each function returns the axes that it drew on.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1 import make_axes_locatable

from jaxcon.arrays import PyTree, library_settings
from jaxcon.fitting.curve_fit import Fit
from jaxcon.fitting.gaps import with_nan_for_gaps
from jaxcon.reading.calling import call_with_data
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.reporting.text import entries
from jaxcon.solution import History, Solution
from jaxcon.standard_form.program import Program
from jaxcon.status import Status

__all__ = ["convergence", "fit", "region", "statuses"]

_GRID = 301
_SHADE = "0.85"
_COLOURS = {
    Status.CONVERGED: "tab:blue",
    Status.MAX_STEPS: "tab:orange",
    Status.INFEASIBLE: "tab:red",
    Status.UNBOUNDED: "tab:purple",
    Status.STALLED: "tab:brown",
    Status.NONFINITE: "black",
    Status.INVALID_INPUT: "tab:pink",
    Status.STOPPED: "tab:gray",
}
_STANDARD_ERRORS_IN_95 = 1.96


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _require_single(solution: Solution) -> None:
    if np.ndim(solution.status):
        raise ValueError(
            f"This plot shows one problem, but the solution is a batch of shape "
            f"{solution.status.shape}. Pick one with solution[i]."
        )


def _taken(solution: Solution) -> History:
    _require_single(solution)
    if solution.history is None:
        raise ValueError("The solution has no history. Solve with history=True.")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(solution.steps) + 1], solution.history)


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """Plot the KKT residuals of one solve against the step number.

    The scale is logarithmic, so exact zeros are left out. The tolerance is a dashed line, and the
    barrier parameter is shown if the method has one.

    Args:
        solution: One problem's :class:`~jaxcon.Solution`, solved with `history=True`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `solution` is a batch, or has no history.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> solution = jc.minimize(lambda x: jnp.exp(x) - 2 * x, 3.0, history=True)
        >>> print(f"{solution.x:.2f}")  # log 2
        0.69
        >>> ax = jc.plot.convergence(solution)
    """
    history = _taken(solution)
    ax = _axes(ax)
    curves = {**history.residuals._asdict(), "barrier μ": history.mu}
    for (name, values), colour in zip(curves.items(), ("C0", "C1", "C4", "C5"), strict=True):
        if values is not None and np.any(values > 0):
            ax.plot(np.where(values > 0, values, np.nan), marker=".", color=colour, label=name)
    ax.axhline(float(solution.tol), color="gray", linestyle="--", label="tolerance")
    ax.set(yscale="log", xlabel="step", ylabel="residual", title=solution.message.split(".")[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def statuses(solution: Solution, ax: Axes | None = None) -> Axes:
    r"""Plot a histogram of the step counts in a batch, with one colour for each status.

    The counts are on a logarithmic scale if more than one status occurs, so that rare failures
    are visible.

    Args:
        solution: A batched :class:`~jaxcon.Solution`, with any number of batch axes.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        The minimum of :math:`a x` over :math:`x \ge 0` exists only if :math:`a \ge 0`:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def solve(a):
        ...     return jc.minimize(lambda x: a * x, 1.0, domain=jc.HalfLine(lower=0))
        >>> ax = jc.plot.statuses(jax.vmap(solve)(jnp.array([-1.0, 1.0, 2.0])))
        >>> ax.get_legend_handles_labels()[1]
        ['CONVERGED (2)', 'UNBOUNDED (1)']
    """
    ax = _axes(ax)
    status, steps = np.ravel(solution.status), np.ravel(solution.steps)
    present = [s for s in Status if np.any(status == s)]
    width = 1 + steps.max() * len(present) // 60
    ax.hist(
        [steps[status == s] for s in present],
        bins=list(np.arange(0, steps.max() + width + 1, width) - 0.5),
        log=len(present) > 1,
        color=[_COLOURS[s] for s in present],
        label=[f"{s.name} ({np.sum(status == s):,})" for s in present],
    )
    ax.set(xlabel="steps", ylabel="problems")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def region(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a problem in two variables, with its contours, feasible region and solution.

    Infeasible points are shaded, and equality constraints are dashed curves.

    Args:
        fun: The scalar objective, as for :func:`~jaxcon.minimize`.
        solution: One problem's :class:`~jaxcon.Solution`. If it was solved with `history=True`,
            the path of the iterates is drawn too.
        args: Extra arguments for `fun` and the constraints, as in the solve.
        domain: The domain of the solve.
        constraints: The constraints of the solve.
        limits: The ranges of the axes, as `((left, right), (bottom, top))`. By default they
            surround the path.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `solution` is a batch, or does not have exactly two variables.

    Examples:
        The corner of the unit square is its nearest point to :math:`(2, 2)`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def distance(x):
        ...     return jnp.sum((x - 2) ** 2)
        >>> square = jc.Interval(0, 1)
        >>> solution = jc.minimize(distance, jnp.array([0.2, 0.5]), domain=square)
        >>> print(solution.x.round(2))
        [1. 1.]
        >>> ax = jc.plot.region(distance, solution, domain=square)
    """
    _require_single(solution)
    answer, layout = read_variables(solution.x)
    if layout.size != 2:
        raise ValueError(f"region draws two variables, but this problem has {layout.size}.")
    points = (
        layout.ravel(answer)[None]
        if solution.history is None
        else jax.vmap(layout.ravel)(_taken(solution).x)
    )
    path = np.asarray(points)
    pad = max(float(np.ptp(path, axis=0).max()), 1.0)
    spans = (
        np.column_stack([path.min(0) - pad, path.max(0) + pad])
        if limits is None
        else np.array(limits)
    )
    across, up = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in spans))

    with library_settings():
        problem = Program(build_problem(fun, answer, layout, args, domain, constraints))

        def sample(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            inside, rows, first = problem.confine(x), problem.rows(x), problem.equalities
            value = jnp.where(jnp.allclose(x, inside), problem.value(inside), jnp.nan)
            room = jnp.minimum(rows - problem.row_lower, problem.row_upper - rows)[first:]
            room = jnp.concatenate([room, x - problem.lower, problem.upper - x])
            return value, jnp.minimum(room.min(), 1), (rows - problem.row_lower)[:first]

        grid = jnp.asarray(np.stack([across, up], -1), layout.dtype)
        values, room, equalities = map(np.asarray, jax.jit(jax.vmap(jax.vmap(sample)))(grid))

    ax = _axes(ax)
    if (room < 0).any():
        ax.contourf(across, up, room, [-np.inf, 0], colors=_SHADE)
        ax.contour(across, up, room, [0], colors="black", linewidths=1)
    finite = values[np.isfinite(values)]
    if finite.size:
        levels = np.unique(np.quantile(finite, np.linspace(0.01, 0.97, 14)))
        contours = ax.contour(across, up, values, levels, cmap="cividis", linewidths=0.7)
        ax.clabel(contours, fmt="%.3g", fontsize="x-small")
    for equality in np.moveaxis(equalities, -1, 0):
        ax.contour(across, up, equality, [0], colors="black", linewidths=1.5, linestyles="dashed")
    handles: list[Any] = [Patch(color=_SHADE, label="infeasible")] if (room < 0).any() else []
    if equalities.size:
        handles.append(Line2D([], [], color="black", linestyle="dashed", label="equality"))
    if len(path) > 1:
        handles += ax.plot(*path.T, color="C0", marker=".", label="path")
    status = Status(int(solution.status))
    marker, colour, label = (
        ("*", "gold", "answer") if solution.success else ("X", "tab:red", status.name)
    )
    handles += ax.plot(
        *path[-1], marker, color=colour, markersize=15, markeredgecolor="black", label=label
    )
    names = [name for name, _ in entries("x", answer)]
    ax.set(xlim=spans[0], ylim=spans[1], xlabel=names[0], ylabel=names[1])
    ax.legend(handles=handles)
    return ax


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Fit,
    *,
    sigma: Any = None,
    ax: Axes | None = None,
    args: Any = (),
) -> Axes:
    r"""Plot data with a fitted curve and its 95% confidence band, above the residuals.

    The band is pointwise, and comes from linearizing the model :math:`m` in its parameters
    :math:`p`, whose covariance is :math:`C`:

    .. math::

        m(x, p) \pm 1.96 \sqrt{\nabla_p m^\top C \, \nabla_p m}.

    It is left out unless every entry of :math:`C` is finite.

    Args:
        model: The model, called as `model(xdata, params, *args)`.
        xdata: The vector of inputs that was given to :func:`~jaxcon.curve_fit`.
        ydata: The vector of measurements, of the same length.
        result: The :class:`~jaxcon.Fit` of one problem.
        sigma: Standard deviations of `ydata`, to draw as error bars.
        ax: The axes to draw on, whose lower part is given to the residuals. By default a new
            figure is made.
        args: The extra arguments of the fit.

    Returns:
        The upper axes, which hold the data and the curve.

    Raises:
        ValueError: If `result` is a batch, or the data are not two vectors of one length.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def line(x, p):
        ...     return p[0] + p[1] * x
        >>> x, y = jnp.array([-1.0, -1.0, 1.0, 1.0]), jnp.array([0.0, 2.0, 4.0, 6.0])
        >>> result = jc.curve_fit(line, x, y, jnp.ones(2))
        >>> print(result.params.round(2))  # through the means (-1, 1) and (1, 5)
        [3. 2.]
        >>> ax = jc.plot.fit(line, x, y, result)
    """
    _require_single(result.solution)
    x, y = with_nan_for_gaps(xdata), with_nan_for_gaps(ydata)
    sigma = None if sigma is None else with_nan_for_gaps(sigma)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(f"fit draws one vector against another, but got {x.shape} and {y.shape}.")
    # Points that follow the data's density too, since doses or frequencies may span many decades.
    shares = np.linspace(0, 1, _GRID)
    grid = np.union1d(np.linspace(np.nanmin(x), np.nanmax(x), _GRID), np.nanquantile(x, shares))
    layout, args = read_variables(result.params)[1], args if isinstance(args, tuple) else (args,)

    def curve(params: jax.Array) -> jax.Array:
        given = layout.as_argument(layout.unravel(params))
        values = call_with_data(lambda *data: model(grid, given, *data), args)
        return jnp.broadcast_to(values, grid.shape)

    def with_every_mode(params: jax.Array) -> jax.Array:
        problem = build_problem(
            curve, best, read_variables(best)[1], (), None, (), is_least_squares=True
        )
        return problem.objective(params)[0]

    best, covariance = layout.ravel(layout.in_parts(result.params)), np.asarray(result.covariance)
    values, ax = np.asarray(curve(best)), _axes(ax)
    below = make_axes_locatable(ax).append_axes("bottom", size="35%", pad=0.1, sharex=ax)
    points: Any = {"yerr": sigma, "fmt": "o", "color": "0.25", "markersize": 3, "elinewidth": 0.7}
    ax.errorbar(x, y, label="data", **points)
    below.errorbar(x, np.asarray(result.residuals), **points)
    colour = _COLOURS[Status(int(result.solution.status))]
    ax.plot(grid, values, color=colour, label="fit")
    if np.isfinite(covariance).all():
        slopes = np.asarray(jax.jacfwd(with_every_mode)(best))
        half = _STANDARD_ERRORS_IN_95 * np.sqrt(
            np.abs(np.sum(slopes @ covariance * slopes, axis=1))
        )
        ax.fill_between(
            grid, values - half, values + half, color=colour, alpha=0.3, label="95% band"
        )
        below.fill_between(grid, -half, half, color=colour, alpha=0.3)
    below.axhline(0, color=colour)
    below.set(xlabel=getattr(xdata, "name", None) or "x", ylabel="residual")
    ax.set(ylabel=getattr(ydata, "name", None) or "y", title=result.solution.message.split(".")[0])
    ax.tick_params(labelbottom=False)
    ax.legend()
    return ax
