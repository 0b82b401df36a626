"""The solver that `solver=None` stands for."""

from jaxcon.sets import Set
from jaxcon.solvers.augmented_lagrangian.solver import AugmentedLagrangian
from jaxcon.solvers.interior_point.solver import InteriorPoint
from jaxcon.solvers.newton import Newton
from jaxcon.solvers.projected_newton import ProjectedNewton
from jaxcon.solvers.shared.method import Solver
from jaxcon.standard_form.program import Program

# Variables plus rows, up to which dense matrices beat matrix-free iterations.
DENSE_BY_DEFAULT = 1_500


def dense_size(problem: Program) -> int:
    return problem.size + problem.row_count


def _has_only_a_map(region: Set | None) -> bool:
    described = ("bounds", "equations", "inequalities")
    return region is not None and all(
        getattr(type(region), n) is getattr(Set, n) for n in described
    )


def default_solver(problem: Program) -> Solver:
    if dense_size(problem) > DENSE_BY_DEFAULT:
        return AugmentedLagrangian()
    if not problem.has_constraints and any(map(_has_only_a_map, problem.domain)):
        return Newton()
    return ProjectedNewton() if problem.is_box and not problem.row_count else InteriorPoint()
