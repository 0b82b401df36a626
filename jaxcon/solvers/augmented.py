"""The matrix-free solver."""

from dataclasses import dataclass

from jaxcon.flat import Flat
from jaxcon.solvers.base import Method, Solver
from jaxcon.solvers.chart import Chart
from jaxcon.solvers.first_order import Optax, OptaxSteps
from jaxcon.solvers.multiplier_method import MultiplierMethod
from jaxcon.solvers.truncated_newton import TruncatedNewton


@dataclass(frozen=True)
class AugmentedLagrangian(Solver):
    """The method of multipliers, matrix-free, for large problems with or without constraints.

    Args:
        inner: An `Optax` solver for the subproblems. By default they are solved by truncated
            Newton on Hessian-vector products, with bounds held exactly.
    """

    inner: Optax | None = None

    def __post_init__(self) -> None:
        if not (self.inner is None or isinstance(self.inner, Optax)):
            raise TypeError(
                f"AugmentedLagrangian got inner={self.inner!r}. Give None or jc.Optax(optimizer)."
            )

    def _method(self, problem: Flat, warm: bool) -> Method:
        if self.inner is None:
            return MultiplierMethod(problem, TruncatedNewton(Chart(problem, boxed=True)))
        return MultiplierMethod(problem, OptaxSteps(problem, self.inner.optimizer))
