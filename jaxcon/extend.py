"""A solver of your own. It only takes steps: the verdict, batching and derivatives are jaxcon's."""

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
    """Minimize `value(x)` with `lower <= x <= upper` and `row_lower <= rows(x) <= row_upper`.

    `x` is one vector of all the variables. An open side is infinite. The rows are the constraints,
    and the equations and inequalities of the domain's sets.

    Attributes:
        lower: The variables' lower bounds.
        upper: Their upper bounds.
        row_lower: The rows' lower bounds.
        row_upper: Their upper bounds.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.lower, self.upper = program.lower, program.upper
        self.row_lower, self.row_upper = program.row_lower, program.row_upper

    def value(self, x: Array) -> Array:
        """The objective, negated for `maximize`. Call it only in the domain."""
        return self._program.value(x)

    def rows(self, x: Array) -> Array:
        """One vector of all the rows."""
        return self._program.rows(x)

    def confine(self, x: Array) -> Array:
        """`x` if it lies in the domain, and otherwise a point near it that does."""
        return self._program.confine(x)


class Point(NamedTuple):
    """An iterate.

    Attributes:
        x: The variables.
        y: The rows' multipliers, with `∇value = yᵀ ∇rows` on the free variables at an answer.
            If a step leaves them None, they are estimated from `x`.
    """

    x: Array
    y: Array | None = None


class Solver(method.Solver):
    """Subclass it as a frozen dataclass of settings, and pass an instance as `solver=`.

    jaxcon moves each point into the domain, and judges it as it does every solver's. The problem
    must be small or sparse enough to factor, and have no cones, pairs or equilibrium.

    Attributes:
        default_steps: What `max_steps=None` stands for.
    """

    default_steps: ClassVar[int] = 1000

    def init(self, problem: Problem, start: Point) -> Any:
        """The first memory: any pytree of arrays, and by default none."""
        return None

    @abstractmethod
    def step(self, problem: Problem, point: Point, memory: Any) -> tuple[Point, Any]:
        """The next point and memory, for one problem, in code that JAX can trace."""

    def _method(self, problem: Program, warm: bool) -> method.Method:
        self._require_small(problem)
        return _Judged(problem, self)


class _Judged(method.Method):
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
