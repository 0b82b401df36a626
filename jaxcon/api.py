"""The public functions that solve a problem."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxcon.arrays import PyTree
from jaxcon.driver.guess import Guess, Warm
from jaxcon.driver.progress import Progress
from jaxcon.driver.settings import Settings
from jaxcon.driver.solve import solve
from jaxcon.reading.losses import check_loss
from jaxcon.reading.options import read_scale, read_smoothing, read_tolerance
from jaxcon.reading.problem import Goal, read_problem
from jaxcon.reading.variables import read_variables
from jaxcon.solution import Solution
from jaxcon.solvers.shared.method import Solver
from jaxcon.staging.manual_axes import device_by_device
from jaxcon.static_leaves import restored, with_static_leaves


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
    samples: int = 0,
    key: Any = None,
    on_failure: str = "zero",
    smoothing: Any = 0.0,
) -> Solution:
    r"""Find a local minimum of a function, subject to a domain and constraints.

    It solves

    .. math::

        \min_{x \in \mathcal{D}} \; f(x) \quad \text{subject to} \quad l \le c(x) \le u,

    where :math:`f` is `fun`, :math:`\mathcal{D}` is `domain`, and :math:`c` stands for
    `constraints`, which may also include cones and complementary pairs. The call works under
    `jax.jit`, `jax.vmap`, `jax.grad` and `jax.lax.scan`. Derivatives of the solution come from
    implicit differentiation of the KKT conditions, and not from unrolling the solver.

    By default a solve that fails raises no error, so check `Solution.success`.

    Args:
        fun: The objective, a scalar function called as `fun(x, *args)`. It may close over traced
            values.
        x0: The starting point: an array, a number or a pytree of them. It may lie outside the
            domain. Leaves that are not numbers, such as a network's activation function, pass
            through unchanged.
        args: Extra arguments for `fun` and for every constraint function. Anything but a tuple
            is passed as one argument.
        domain: A :class:`~jaxcon.Set`, or a pytree of sets that is a prefix of `x0`. None marks a
            free leaf, and a dict may leave out its free keys. `fun` is never evaluated outside
            the domain.
        constraints: One constraint, a list or tuple of them, or a dict that names them. Each is
            an :class:`~jaxcon.Equality`, an :class:`~jaxcon.Inequality`, a
            :class:`~jaxcon.SecondOrderCone`, a :class:`~jaxcon.Semidefinite`, a
            :class:`~jaxcon.Complementary` or a set. They hold at the solution, but the iterates
            may violate them.
        solver: A solver such as :class:`~jaxcon.InteriorPoint`. By default one is chosen from the
            problem's structure and size.
        tol: The tolerance on the KKT :class:`~jaxcon.Residuals`. The default is 1e-8 in float64
            and 1e-5 in float32.
        max_steps: The limit on iterations. The default is 300 for the second-order solvers, and
            more for the others. With an :class:`~jaxcon.Integer` it counts branch-and-bound
            nodes, and the default is 100,000, or 1,000 with `history`.
        warm_start: The :class:`~jaxcon.Solution` of an earlier problem with the same shapes. Its
            point and multipliers are used in place of `x0`, unless its status is `INFEASIBLE`,
            `UNBOUNDED`, `NONFINITE` or `INVALID_INPUT`.
        history: Whether to keep every iterate, in `Solution.history`.
        has_aux: Whether `fun` returns a pair `(value, aux)`. `Solution.aux` is then `aux` at the
            solution.
        scale: Each variable's typical magnitude, as a pytree that is a prefix of `x0`. It
            overrides the magnitude that is estimated from `x0` and the derivatives.
        verbose: Whether to print a line for each step.
        callback: A function that is called with a :class:`~jaxcon.Progress` at the start and
            after each step. If it returns True, the solve ends with `Status.STOPPED`.
        starts: The number of starting points. They are `x0` and others spread over the domain.
            All are solved as one batch, and the best solution is returned.
        samples: The number of points, spread over the domain, at which to evaluate the functions
            first. The starts other than `x0` are then the best samples that lie well apart, and
            there is at least one such start.
        key: A JAX random key for the starts and samples. Without one they are the same in every
            call.
        on_failure: What a problem that did not converge gives.

            - `"zero"`: its last point, with derivatives of zero.
            - `"keep"`: its last point, with the derivatives of the KKT conditions there. They are
              still zero after `NONFINITE` or `INVALID_INPUT`.
            - `"nan"`: NaN for `x`, `fun` and all derivatives.
            - `"raise"`: a RuntimeError with the solution's `message`.
        smoothing: A barrier weight :math:`\mu \ge 0`, which may be traced. The problem that is
            solved and differentiated then has :math:`-\mu \log(\text{slack})` added for each
            inequality, bound, cone and lifted kink (an `abs`, `max` or norm that jaxcon rewrites
            as constraints). `Solution.fun` is still the value of `fun` alone.

    Returns:
        A :class:`~jaxcon.Solution`, with the point, its multipliers and the status.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If a shape, an option, a bound or a set is invalid. A traced bound or set
            that is invalid gives `Status.INVALID_INPUT` instead.
        RuntimeError: If the solve fails and `on_failure` is `"raise"`. This works under `jit` and
            `vmap` too, where JAX may pass it on as a ValueError.

    Examples:
        The point of the line :math:`x_0 + x_1 = 1` that is nearest to :math:`(2, 1.5)`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> target = jnp.array([2.0, 1.5])
        >>> solution = jc.minimize(
        ...     lambda x: jnp.sum((x - target) ** 2),
        ...     jnp.zeros(2),
        ...     constraints=jc.Equality(lambda x: x[0] + x[1] - 1),
        ... )
        >>> print(solution.success, solution.x.round(2))
        True [0.75 0.25]
    """
    return _solve(
        fun,
        x0,
        args,
        domain,
        constraints,
        Settings(solver, max_steps, history, verbose, callback, starts, on_failure, samples),
        key,
        tol,
        scale,
        warm_start,
        smoothing,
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
    samples: int = 0,
    key: Any = None,
    on_failure: str = "zero",
    smoothing: Any = 0.0,
) -> Solution:
    r"""Find a local maximum of a function, subject to a domain and constraints.

    .. math::

        \max_{x \in \mathcal{D}} \; f(x) \quad \text{subject to} \quad l \le c(x) \le u

    It takes the same arguments as :func:`~jaxcon.minimize`. Unlike minimizing :math:`-f`, it
    reports the objective and the multipliers in terms of :math:`f` itself.

    Args:
        fun: The objective, a scalar function called as `fun(x, *args)`.
        x0: The starting point: an array, a number or a pytree of them.
        args: Extra arguments for `fun` and for every constraint function.

    Returns:
        A :class:`~jaxcon.Solution` whose `fun` is the maximum.

    Examples:
        The product :math:`x (4 - x)` peaks at 2, so on :math:`[0, 1]` it is largest at 1:

        >>> import jaxcon as jc
        >>> solution = jc.maximize(lambda x: x * (4 - x), 0.5, domain=jc.Interval(0, 1))
        >>> print(f"x = {solution.x:.2f}, fun = {solution.fun:.2f}")
        x = 1.00, fun = 3.00
    """
    return _solve(
        fun,
        x0,
        args,
        domain,
        constraints,
        Settings(solver, max_steps, history, verbose, callback, starts, on_failure, samples),
        key,
        tol,
        scale,
        warm_start,
        smoothing,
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
    samples: int = 0,
    key: Any = None,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    on_failure: str = "zero",
    smoothing: Any = 0.0,
) -> Solution:
    r"""Minimize a sum of squared residuals, or a robust loss of them.

    With residuals :math:`r(x)` and `loss_scale` :math:`s`, it solves

    .. math::

        \min_{x \in \mathcal{D}} \; \frac{s^2}{2} \sum_i
        \rho\left(\frac{r_i(x)^2}{s^2}\right) \quad \text{subject to} \quad l \le c(x) \le u.

    The default loss makes the objective :math:`\frac{1}{2} \sum_i r_i(x)^2`. The losses are those
    of SciPy:

    .. math::

        \rho(z) = \begin{cases}
            z & \text{linear} \\
            2 (\sqrt{1 + z} - 1) & \text{soft L1} \\
            z \text{ if } z \le 1, \text{ else } 2 \sqrt{z} - 1 & \text{Huber} \\
            \log(1 + z) & \text{Cauchy} \\
            \arctan z & \text{arctan}
        \end{cases}

    The arguments that are not listed here are those of :func:`~jaxcon.minimize`. For standard
    errors, use :func:`~jaxcon.curve_fit`.

    Args:
        fun: Returns the residuals as an array or a pytree of arrays, and is called as
            `fun(x, *args)`. A complex residual counts as its real and imaginary parts.
        x0: The starting point: an array, a number or a pytree of them.
        args: Extra arguments for `fun` and for every constraint function.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`.
        loss_scale: The size of residual beyond which a robust loss treats a point as an outlier.
            It must be positive.

    Returns:
        A :class:`~jaxcon.Solution` whose `fun` is the objective above.

    Examples:
        The mean of these data is 26.5. Huber's loss caps the outlier's influence at 1, so its
        estimate solves :math:`(x - 1.5) + (x - 2) + (x - 2.5) = 1`:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> data = jnp.array([1.5, 2.0, 2.5, 100.0])
        >>> solution = jc.least_squares(lambda x: x - data, 1.0, loss="huber")
        >>> print(f"{solution.x:.2f}")
        2.33
    """
    check_loss(loss, loss_scale)
    return _solve(
        fun,
        x0,
        args,
        domain,
        constraints,
        Settings(solver, max_steps, history, verbose, callback, starts, on_failure, samples),
        key,
        tol,
        scale,
        warm_start,
        smoothing,
        has_aux=has_aux,
        is_least_squares=True,
        loss=(loss, loss_scale),
    )


def root(
    fun: Callable[..., Any], x0: PyTree, args: Any = (), *, domain: PyTree = None, **options: Any
) -> Solution:
    r"""Solve a system of nonlinear equations within a domain.

    .. math::

        \text{find } x \in \mathcal{D} \quad \text{such that} \quad F(x) = 0

    The number of equations need not equal the number of unknowns.

    Args:
        fun: The function :math:`F`, called as `fun(x, *args)`. It returns the residuals as an
            array or a pytree of arrays.
        x0: The starting point: an array, a number or a pytree of them.
        args: Extra arguments for `fun` and for every constraint function.
        domain: A set, or a pytree of sets that is a prefix of `x0`, in which to look.
        options: The other keyword arguments of :func:`~jaxcon.minimize`, including `constraints`.

    Returns:
        A :class:`~jaxcon.Solution` whose `fun` is the largest absolute residual. At a local
        minimum of the residuals that is not a root, its status is `INFEASIBLE`.

    Examples:
        The domain selects the positive root of :math:`x^2 = 2`:

        >>> import jaxcon as jc
        >>> solution = jc.root(lambda x: x**2 - 2, 1.0, domain=jc.HalfLine(lower=0))
        >>> print(f"{solution.x:.3f}")
        1.414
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
    r"""Solve a variational inequality or a mixed complementarity problem.

    With :math:`K` the set of points that satisfy the domain and the constraints, the problem is

    .. math::

        \text{find } x \in K \quad \text{such that} \quad
        F(x)^\top (y - x) \ge 0 \quad \text{for all } y \in K.

    It solves the KKT conditions with :math:`F` in place of the objective's gradient, which for a
    convex :math:`K` with a constraint qualification is the same problem. The Jacobian of :math:`F`
    need not be symmetric. If :math:`K` is a box, this is a mixed complementarity problem.

    Args:
        fun: The function :math:`F`, called as `fun(x, *args)`. It returns a pytree shaped like `x`.
        x0: The starting point: an array, a number or a pytree of them.
        args: Extra arguments for `fun` and for every constraint function.
        domain: As for :func:`~jaxcon.minimize`, but with no :class:`~jaxcon.Integer`.
        constraints: As for :func:`~jaxcon.minimize`.
        options: The other keyword arguments of :func:`~jaxcon.minimize`.

    Returns:
        A :class:`~jaxcon.Solution` whose `fun` is the largest of its :class:`~jaxcon.Residuals`.

    Examples:
        In a Cournot duopoly with price :math:`10 - q_0 - q_1` and unit costs 1 and 4, each firm
        produces until its marginal cost equals its marginal revenue:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> def marginal_loss(q):
        ...     return jnp.array([1.0, 4.0]) - (10 - q.sum() - q)
        >>> solution = jc.equilibrium(marginal_loss, jnp.ones(2), domain=jc.HalfLine(lower=0))
        >>> print(solution.x.round(2))
        [4. 1.]
    """
    options |= {"domain": domain, "constraints": constraints}
    return _with_options(fun, x0, args, Goal.EQUILIBRIUM, **options)


def _with_options(fun: Any, x0: PyTree, args: Any, goal: Goal, **options: Any) -> Solution:
    bound = inspect.signature(minimize).bind(fun, x0, args, **options)
    bound.apply_defaults()
    named = bound.arguments
    settings = Settings(**{name: named[name] for name in Settings._fields if name in named})
    given = named["domain"], named["constraints"], settings, named["key"], named["tol"]
    kind = {"has_aux": named["has_aux"], "goal": goal, "is_least_squares": goal is Goal.ROOT}
    rest = named["scale"], named["warm_start"], named["smoothing"]
    return _solve(fun, x0, args, *given, *rest, **kind)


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
    smoothing: Any,
    **kind: Any,
) -> Solution:
    settings = settings.checked()
    x0, layout = read_variables(x0)
    smoothing = read_smoothing(smoothing, layout)
    problem = read_problem(fun, layout, args, domain, constraints, smoothing=smoothing, **kind)
    warm = None if warm_start is None else Warm.of(warm_start, problem, layout)
    guess = Guess(x0, warm, read_scale(scale, layout))
    if layout.static and (callback := settings.callback):
        settings = settings._replace(
            callback=lambda now: callback(now._replace(x=restored(now.x, layout.static)))
        )
    solution = solve(problem, settings, guess, read_tolerance(tol, layout), key)
    return with_static_leaves(solution, "x", layout.static)
