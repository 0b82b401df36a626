"""The interior-point method as users name it."""

from dataclasses import dataclass

from jaxcon.solvers.interior_point.primal_dual import PrimalDual
from jaxcon.solvers.interior_point.quadratic import PredictorCorrector
from jaxcon.solvers.shared.method import Method, Solver
from jaxcon.standard_form.program import Program


def _method_for(problem: Program) -> Method:
    return (PredictorCorrector if problem.structure.is_quadratic else PrimalDual)(problem)


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """A primal-dual interior-point method, for any mix of constraints from any start."""

    _takes_everything = True

    def _method(self, problem: Program, warm: bool) -> Method:
        self._require_small(problem)
        return _method_for(problem)


@dataclass(frozen=True)
class OnRegion(Solver):
    """The same, for one region of a problem with kinks, which has its own limits on size."""

    def _method(self, problem: Program, warm: bool) -> Method:
        return _method_for(problem)
