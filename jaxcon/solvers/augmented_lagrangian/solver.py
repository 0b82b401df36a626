"""The matrix-free solver."""

from dataclasses import dataclass

from jaxcon.solvers.augmented_lagrangian.multipliers import MultiplierMethod
from jaxcon.solvers.augmented_lagrangian.truncated_newton import TruncatedNewton
from jaxcon.solvers.optax import Optax, OptaxSteps
from jaxcon.solvers.shared.chart import Chart
from jaxcon.solvers.shared.method import Method, Solver
from jaxcon.standard_form.program import Program


@dataclass(frozen=True)
class AugmentedLagrangian(Solver):
    """The method of multipliers, matrix-free, for large problems with or without constraints.

    Args:
        inner: An `Optax` solver for the subproblems. By default they are solved by truncated
            Newton on Hessian-vector products, with bounds held exactly.
    """

    inner: Optax | None = None
    _factors = False

    def __post_init__(self) -> None:
        if not (self.inner is None or isinstance(self.inner, Optax)):
            raise TypeError(
                f"AugmentedLagrangian got inner={self.inner!r}. Give None or jc.Optax(optimizer)."
            )

    def _method(self, problem: Program, warm: bool) -> Method:
        if self.inner is None:
            return MultiplierMethod(problem, TruncatedNewton(Chart(problem, boxed=True)))
        return MultiplierMethod(problem, OptaxSteps(problem, self.inner.optimizer))
