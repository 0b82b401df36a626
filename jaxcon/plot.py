"""Pictures of solves. Needs the `plot` extra. Each function returns the axes it drew on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxcon.arrays import PyTree, library_settings
from jaxcon.reading.problem import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.solution import History, Solution
from jaxcon.standard_form.program import Program
from jaxcon.status import Status

__all__ = ["convergence", "region", "statuses"]

_GRID = 301
_SHADE = "0.85"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _require_single(solution: Solution) -> None:
    if np.ndim(solution.status):
        raise ValueError(
            f"This plot shows one problem, but the solution is a batch of shape "
            f"{solution.status.shape}. Pick one with jax.tree.map(lambda leaf: leaf[i], solution)."
        )


def _taken(solution: Solution) -> History:
    _require_single(solution)
    if solution.history is None:
        raise ValueError("The solution has no history. Solve with history=True.")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(solution.steps) + 1], solution.history)


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """The KKT residuals, and any barrier parameter, at each step. Exact zeros are left out."""
    history = _taken(solution)
    ax = _axes(ax)
    for name, values in {**history.residuals._asdict(), "barrier μ": history.mu}.items():
        if values is not None and np.any(values > 0):
            ax.plot(np.where(values > 0, values, np.nan), marker=".", label=name)
    ax.axhline(float(solution.tol), color="gray", linestyle="--", label="tolerance")
    ax.set(yscale="log", xlabel="step", ylabel="residual", title=solution.message.split(".")[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def statuses(solution: Solution, ax: Axes | None = None) -> Axes:
    """A histogram of a batch's steps, stacked by status."""
    ax = _axes(ax)
    status, steps = np.ravel(solution.status), np.ravel(solution.steps)
    present = [s for s in Status if np.any(status == s)]
    width = 1 + steps.max() // 60
    ax.hist(
        [steps[status == s] for s in present],
        bins=list(np.arange(0, steps.max() + width + 1, width) - 0.5),
        stacked=True,
        log=len(present) > 1,
        color=[f"C{s.value}" for s in present],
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
    """A problem in two variables: contours, the feasible region, the answer and any path to it.

    Args:
        fun: As for `minimize`, like `args`, `domain` and `constraints`.
        solution: Solve with `history=True` to see the path.
        limits: `((left, right), (bottom, top))`; by default, around the path.
        ax: Where to draw; by default a new figure.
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
        problem = Program(build_problem(fun, layout, args, domain, constraints))

        def survey(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            inside, rows, first = problem.confine(x), problem.rows(x), problem.equalities
            value = jnp.where(jnp.allclose(x, inside), problem.value(inside), jnp.nan)
            room = jnp.minimum(rows - problem.row_lower, problem.row_upper - rows)[first:]
            room = jnp.concatenate([room, x - problem.lower, problem.upper - x])
            return value, jnp.minimum(room.min(), 1), (rows - problem.row_lower)[:first]

        grid = jnp.asarray(np.stack([across, up], -1), layout.dtype)
        values, room, equalities = map(np.asarray, jax.jit(jax.vmap(jax.vmap(survey)))(grid))

    ax = _axes(ax)
    if (room < 0).any():
        ax.contourf(across, up, room, [-np.inf, 0], colors=_SHADE)
        ax.contour(across, up, room, [0], colors="black", linewidths=1)
    finite = values[np.isfinite(values)]
    if finite.size:
        levels = np.unique(np.quantile(finite, np.linspace(0.01, 0.97, 14)))
        ax.contour(across, up, values, levels, cmap="viridis", linewidths=0.7)
    for equality in np.moveaxis(equalities, -1, 0):
        ax.contour(across, up, equality, [0], colors="black", linewidths=1.5, linestyles="dashed")
    handles: list[Any] = [Patch(color=_SHADE, label="infeasible")] if (room < 0).any() else []
    if len(path) > 1:
        handles += ax.plot(*path.T, color="C3", marker=".", label="path")
    handles += ax.plot(
        *path[-1], "*", color="C1", markersize=15, markeredgecolor="black", label="answer"
    )
    ax.set(xlim=spans[0], ylim=spans[1], xlabel="first variable", ylabel="second variable")
    ax.legend(handles=handles)
    return ax
