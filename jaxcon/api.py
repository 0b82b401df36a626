"""The public ways to solve."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, zeros_like_tree
from jaxcon.driver.entry import answer
from jaxcon.driver.loop import Settings
from jaxcon.driver.progress import Progress
from jaxcon.driver.roots import as_feasibility
from jaxcon.driver.solve import Warm
from jaxcon.reading.losses import check_loss
from jaxcon.reading.options import read_scale, read_tolerance
from jaxcon.reading.problem import Goal, Problem, build_problem
from jaxcon.reading.variables import Layout, read_variables
from jaxcon.solution import Solution
from jaxcon.solvers.shared.method import Solver
from jaxcon.staging.manual_axes import device_by_device


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    has_aux: bool = False,
    scale: PyTree = None,
    verbose: bool = False,
    callback: Callable[[Progress], bool | None] | None = None,
    starts: int = 1,
    key: Any = None,
) -> Solution:
    """Find a local minimum of `fun`. It works under `jit`, `vmap`, `grad` and `scan`.

    Args:
        fun: A scalar function, called as `fun(x, *args)`. It may close over traced values.
        x0: The start: an array, a number or a pytree of them. It may lie outside the domain.
        args: Passed to `fun` and to every constraint function.
        domain: A set, or a pytree of sets that is a prefix of `x0`. `fun` is never evaluated
            outside it.
        constraints: One or several of `Equality`, `Inequality` and sets. They hold at the answer.
        solver: By default, the best one for the problem's structure and size.
        tol: The limit on the KKT residuals: by default 1e-8 in float64 and 1e-5 in float32.
        max_steps: By default 300 for the second-order solvers, and more for the others.
        warm_start: An earlier `Solution`, whose point and multipliers are used in place of `x0`.
        history: Keep every iterate, in `Solution.history`.
        has_aux: `fun` returns `(value, aux)`, and `aux` at the answer goes in `Solution.aux`.
        scale: Each variable's typical size, as a pytree that is a prefix of `x0`. It overrides the
            size that is read from the start and the derivatives.
        verbose: Print a line for each step.
        callback: Called with a `Progress` at the start and after each step. If it returns True,
            the solve ends with `Status.STOPPED`.
        starts: Solve from `x0` and from other points that cover the domain, so many in all, as one
            batch, and return the best `Solution`.
        key: A JAX random key for those points. Without one they are the same every time.
    """
    return _solve(
        fun,
        x0,
        args,
        domain,
        constraints,
        Settings(solver, max_steps, history, bool(verbose), callback, starts),
        key,
        tol,
        scale,
        warm_start,
        has_aux=has_aux,
    )


def maximize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    has_aux: bool = False,
    scale: PyTree = None,
    verbose: bool = False,
    callback: Callable[[Progress], bool | None] | None = None,
    starts: int = 1,
    key: Any = None,
) -> Solution:
    """Find a local maximum of `fun`. The arguments are those of `minimize`."""
    return _solve(
        fun,
        x0,
        args,
        domain,
        constraints,
        Settings(solver, max_steps, history, bool(verbose), callback, starts),
        key,
        tol,
        scale,
        warm_start,
        has_aux=has_aux,
        sign=-1,
    )


def least_squares(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    has_aux: bool = False,
    scale: PyTree = None,
    verbose: bool = False,
    callback: Callable[[Progress], bool | None] | None = None,
    starts: int = 1,
    key: Any = None,
    loss: str = "linear",
    loss_scale: Any = 1.0,
) -> Solution:
    """Minimize `sum(r**2) / 2`, where `fun` returns the residuals `r` as an array or a pytree.

    The other arguments are those of `minimize`.

    Args:
        loss: `"linear"`, or one of SciPy's robust losses: `"soft_l1"`, `"huber"`, `"cauchy"` or
            `"arctan"`. The objective is then `sum(loss_scale**2 * ρ((r / loss_scale)**2)) / 2`.
        loss_scale: The size of residual beyond which a point counts as an outlier.
    """
    check_loss(loss, loss_scale)
    return _solve(
        fun,
        x0,
        args,
        domain,
        constraints,
        Settings(solver, max_steps, history, bool(verbose), callback, starts),
        key,
        tol,
        scale,
        warm_start,
        has_aux=has_aux,
        is_least_squares=True,
        loss=(loss, loss_scale),
    )


def root(
    fun: Callable[..., Any], x0: PyTree, args: Any = (), *, domain: PyTree = None, **options: Any
) -> Solution:
    """Find an `x` in the domain with `fun(x, *args) == 0`, for any number of equations.

    `Solution.fun` is the largest residual. At a local minimum of the residuals that is no root, the
    status is `INFEASIBLE`. The arguments and `options` are those of `minimize`.
    """
    return _with_options(fun, x0, args, Goal.ROOT, domain=domain, **options)


def equilibrium(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    domain: PyTree = None,
    constraints: Any = (),
    **options: Any,
) -> Solution:
    """Find a feasible `x` with `fun(x) · (y - x) >= 0` for every feasible `y`.

    Those are the KKT conditions with `fun`, which gives a pytree like `x`, in place of a gradient.
    On a box it is a mixed complementarity problem. `Solution.fun` is the largest of the
    `Residuals`. The arguments and `options` are those of `minimize`.
    """
    options |= {"domain": domain, "constraints": constraints}
    return _with_options(fun, x0, args, Goal.EQUILIBRIUM, **options)


def _with_options(fun: Any, x0: PyTree, args: Any, goal: Goal, **options: Any) -> Solution:
    bound = inspect.signature(minimize).bind(fun, x0, args, **options)
    bound.apply_defaults()
    named: Any = bound.arguments | {"verbose": bool(bound.arguments["verbose"])}
    settings = Settings._make(named[name] for name in Settings._fields)
    given = named["domain"], named["constraints"], settings, named["key"], named["tol"]
    kind = {"has_aux": named["has_aux"], "goal": goal, "is_least_squares": goal is Goal.ROOT}
    return _solve(fun, x0, args, *given, named["scale"], named["warm_start"], **kind)


@device_by_device
def _solve(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    domain: PyTree,
    constraints: Any,
    settings: Settings,
    key: Any,
    tol: Any,
    scale: PyTree,
    warm_start: Solution | None,
    **kind: Any,
) -> Solution:
    _check_settings(settings)
    x0, layout = read_variables(x0)
    problem = build_problem(fun, x0, layout, args, domain, constraints, **kind)
    warm = None if warm_start is None else _read_warm_start(warm_start, layout)
    if problem.goal is Goal.ROOT:
        problem, warm = as_feasibility(problem), warm and _with_equations(warm, problem)
    tol, scale = read_tolerance(tol, layout), read_scale(scale, layout)
    return answer(settings, problem, x0, warm, tol, scale, key)


def _check_settings(settings: Settings) -> None:
    solver, steps = settings.solver, settings.max_steps
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be a solver instance or None, but it is {solver!r}. Write, for example, "
            "jc.InteriorPoint() or jc.Optax(optax.adam(0.1))."
        )
    if not (settings.callback is None or callable(settings.callback)):
        raise TypeError(f"callback must be a function or None, but it is {settings.callback!r}.")
    if steps is not None and not (isinstance(steps, numbers.Integral) and 0 <= int(steps) < 2**31):
        raise ValueError(f"max_steps must be a Python integer, zero or more, but it is {steps!r}.")
    if not (isinstance(settings.starts, numbers.Integral) and settings.starts >= 1):
        raise ValueError(f"starts must be a Python integer, one or more, not {settings.starts!r}.")


def _with_equations(warm: Warm, fit: Problem) -> Warm:
    """The multipliers of a root's own equations are zero."""
    own = zeros_like_tree(fit.objective.result[0])
    constraints = own, *warm.multipliers.constraints
    return warm._replace(multipliers=warm.multipliers._replace(constraints=constraints))


def _read_warm_start(earlier: Solution, layout: Layout) -> Warm:
    if not isinstance(earlier, Solution):
        raise TypeError(
            f"warm_start must be a Solution, but it is {earlier!r}. Pass a bare point as x0."
        )
    expected = jax.eval_shape(layout.shown, layout.example)
    if Layout.of(earlier.x, layout.dtype) != Layout.of(expected, layout.dtype):
        raise ValueError(
            f"warm_start.x is shaped {jax.tree.map(jnp.shape, earlier.x)}, but x0 is shaped "
            f"{jax.tree.map(jnp.shape, expected)}. For a batch, vmap over the Solution too."
        )
    return Warm(layout.in_parts(earlier.x), earlier.multipliers, earlier.status)
