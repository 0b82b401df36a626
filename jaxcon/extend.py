"""Write your own solver: you give its step, and jaxcon checks, batches and differentiates it."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import all_finite, when
from jaxcon.solvers.shared import method
from jaxcon.standard_form.active_set import has_negative_curvature
from jaxcon.standard_form.models import second_order, with_jacobian
from jaxcon.standard_form.program import Program
from jaxcon.status import Status, first_status
from jaxcon.verdict import kkt
from jaxcon.verdict.decrement import newton_step
from jaxcon.verdict.multipliers import estimate_multipliers

__all__ = ["Point", "Problem", "Solver"]


class Problem:
    r"""The problem in standard form, as a custom :class:`~jaxcon.extend.Solver` receives it.

    .. math::

        \min_x \ f(x) \quad \text{subject to} \quad l \le x \le h, \quad c_l \le c(x) \le c_h

    `x` is one flat vector of all the variables, :math:`f` is `value` and :math:`c` is `rows`. The
    rows are the constraints, together with the equations and inequalities of the domain's sets. An
    open side is infinite, and an equality has equal sides. jaxcon constructs this object and
    passes it to the solver's methods; you do not construct it yourself.

    Attributes:
        lower: The variables' lower bounds :math:`l`, shaped like `x`.
        upper: The variables' upper bounds :math:`h`, shaped like `x`.
        row_lower: The rows' lower bounds :math:`c_l`, shaped like `rows(x)`.
        row_upper: The rows' upper bounds :math:`c_h`, shaped like `rows(x)`.

    Examples:
        Gradient descent and ascent on the Lagrangian of a problem with equalities, here for the
        point of :math:`x_0 + x_1 = 2` nearest to zero:

        >>> from dataclasses import dataclass
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> from jaxcon import extend
        >>> @dataclass(frozen=True)
        ... class DescentAscent(extend.Solver):
        ...     def step(self, problem, point, memory):
        ...         slope = jax.grad(lambda x: problem.value(x) - point.y @ problem.rows(x))
        ...         x = problem.confine(point.x - 0.25 * slope(point.x))
        ...         y = point.y - 0.5 * (problem.rows(x) - problem.row_lower)
        ...         return extend.Point(x, y), memory
        >>> line = jc.Equality(lambda x: x.sum() - 2)
        >>> solution = jc.minimize(
        ...     lambda x: x @ x, jnp.zeros(2), constraints=line, solver=DescentAscent()
        ... )
        >>> print(solution.x.round(2))
        [1. 1.]
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.lower, self.upper = program.lower, program.upper
        self.row_lower, self.row_upper = program.row_lower, program.row_upper

    def value(self, x: Array) -> Array:
        """Evaluate the function to be minimized.

        Args:
            x: The flat vector of variables. It must lie in the domain; see `confine`.

        Returns:
            The objective, negated for :func:`~jaxcon.maximize`. For
            :func:`~jaxcon.least_squares` it is half the sum of the squared residuals. For
            :func:`~jaxcon.root` it is zero, and the equations are among the rows.
        """
        return self._program.value(x)

    def rows(self, x: Array) -> Array:
        """Evaluate all the constraint rows.

        Args:
            x: The flat vector of variables.

        Returns:
            One flat vector, with the equalities first.
        """
        return self._program.rows(x)

    def confine(self, x: Array) -> Array:
        """Move a point into the domain.

        Args:
            x: The flat vector of variables.

        Returns:
            `x` if it lies in the domain, and otherwise a nearby point that does. For bounds that
            is the projection; for other sets it need not be the nearest point.
        """
        return self._program.confine(x)


class Point(NamedTuple):
    r"""An iterate of a custom :class:`~jaxcon.extend.Solver`: variables and multipliers.

    At an answer, the multipliers satisfy

    .. math::

        \nabla f(x) = \sum_i y_i \nabla c_i(x)

    in every variable that is not at a bound, where :math:`f` and :math:`c` are the `value` and
    `rows` of the :class:`~jaxcon.extend.Problem`.

    Attributes:
        x: The flat vector of variables.
        y: The multipliers, one for each row. If a step leaves them None, they are estimated from
            `x`, so a point that the solver receives always has them.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxcon import extend
        >>> point = extend.Point(jnp.array([1.0, 2.0]))
        >>> print(point.x, point.y)
        [1. 2.] None
    """

    x: Array
    y: Array | None = None


class Solver(method.Solver):
    r"""The base class of custom solvers, which need only define one step.

    Subclass it as a frozen dataclass of hashable settings, define `step`, and pass an instance as
    `solver=`. jaxcon runs the iteration

    .. math::

        (p_{k+1}, m_{k+1}) = \operatorname{step}(\text{problem}, p_k, m_k)

    on a :class:`~jaxcon.extend.Point` :math:`p` and a memory :math:`m`. It moves each point into
    the domain, and stops by the same KKT check as for its own solvers. The solve works under `jit`
    and `vmap`. Its derivatives come from the KKT conditions, so `step` need not be differentiable.

    A custom solver takes a domain, :class:`~jaxcon.Equality`, :class:`~jaxcon.Inequality` and sets
    as constraints. The solve raises `ValueError` for cones, :class:`~jaxcon.Complementary`,
    :class:`~jaxcon.Integer`, `smoothing` and :func:`~jaxcon.equilibrium`. The check factors
    matrices, so the size limits of :class:`~jaxcon.InteriorPoint` apply too. Kinks are not lifted.

    Attributes:
        default_steps: The step limit when `max_steps` is None. It is 1,000 unless a subclass
            overrides it.

    Examples:
        Projected gradient descent, for the point of :math:`[0, 1]` nearest to 2:

        >>> from dataclasses import dataclass
        >>> import jax
        >>> import jaxcon as jc
        >>> from jaxcon import extend
        >>> @dataclass(frozen=True)
        ... class ProjectedGradient(extend.Solver):
        ...     rate: float
        ...
        ...     def step(self, problem, point, memory):
        ...         moved = point.x - self.rate * jax.grad(problem.value)(point.x)
        ...         return extend.Point(problem.confine(moved)), memory
        >>> box, solver = jc.Interval(0, 1), ProjectedGradient(rate=0.1)
        >>> solution = jc.minimize(lambda x: (x - 2) ** 2, 0.0, domain=box, solver=solver)
        >>> print(solution.x)
        1.0
    """

    default_steps: ClassVar[int] = 1000

    def init(self, problem: Problem, start: Point) -> Any:
        """Create the memory that the first step receives.

        Args:
            problem: The problem in standard form.
            start: The first iterate, which lies in the domain.

        Returns:
            Any pytree of arrays, such as a momentum. By default it is None.
        """
        return None

    @abstractmethod
    def step(self, problem: Problem, point: Point, memory: Any) -> tuple[Point, Any]:
        """Take one step on one problem, in code that JAX can trace.

        Args:
            problem: The problem in standard form.
            point: The current iterate, which lies in the domain.
            memory: What `init` or the previous step returned.

        Returns:
            The next :class:`~jaxcon.extend.Point` and the next memory. The memory must keep its
            structure, shapes and dtypes.
        """

    def _method(self, problem: Program, warm: bool) -> method.Method:
        self._require_small(problem)
        return _Judged(problem, self)


class _Judged(method.Method):
    """Runs a user's solver, and applies the KKT and curvature checks to each of its iterates."""

    has_sharp_steps = False

    def __init__(self, problem: Program, solver: Solver) -> None:
        super().__init__(problem)
        self.solver, self.default_steps = solver, solver.default_steps

    def _completed(self, point: Point) -> Point:
        problem = self.problem
        x = problem.confine(jnp.asarray(point.x, problem.dtype))
        if point.y is not None:
            return Point(x, jnp.asarray(point.y, problem.dtype))
        model, every = with_jacobian(problem, x), np.ones(problem.row_count, bool)
        return Point(x, estimate_multipliers(model, jnp.zeros_like(model.rows), every))

    def init(self, start: method.Start) -> tuple[Point, Any]:
        point = self._completed(Point(start.x, start.y))
        return point, self.solver.init(Problem(self.problem), point)

    def step(self, state: tuple[Point, Any]) -> tuple[tuple[Point, Any], method.Report]:
        (x, y), problem = state[0], self.problem
        assert y is not None
        verdict = kkt.check(with_jacobian(problem, x), y)

        def to_second_order() -> tuple[kkt.NewtonStep, Array]:
            model, found = second_order(problem, x, y), verdict.iterate
            free = (found.z == 0) & ~problem.fixed
            is_saddle = has_negative_curvature(model, free, found.active, verdict.sizes)
            return newton_step(verdict._replace(model=model)), is_saddle

        unknown = kkt.NewtonStep(verdict.sizes, self.scalar(jnp.inf)), jnp.asarray(False)
        newton, is_saddle = when(verdict.passed, to_second_order, unknown)
        ahead, memory = self.solver.step(Problem(problem), *state)
        usable = verdict.model.is_finite() & all_finite(x)
        failure, moved = first_status((~usable, Status.NONFINITE)), jnp.asarray(True)
        report = method.Report(verdict, newton, usable, moved, is_saddle, failure, self.scalar(0))
        return (self._completed(ahead), memory), report
