"""The first try that suits a problem, by the cost of its steps."""

from jaxcon.reading.problem import Goal, Problem
from jaxcon.solvers.first_try.active_set import ActiveSet
from jaxcon.solvers.first_try.attempt import Attempt
from jaxcon.solvers.first_try.bounded import BoundedNewton
from jaxcon.solvers.first_try.dual_active_set import DualActiveSet
from jaxcon.solvers.first_try.full_steps import FullSteps
from jaxcon.solvers.first_try.marquardt import Marquardt
from jaxcon.solvers.first_try.quasi_newton import QuasiNewton
from jaxcon.solvers.first_try.riccati import Riccati
from jaxcon.solvers.first_try.secant_sqp import SecantSqp
from jaxcon.solvers.first_try.smoothing import Smoothing
from jaxcon.solvers.first_try.square import SquareNewton
from jaxcon.staging.extents import work_of
from jaxcon.standard_form.program import Program

# The limit on variables plus rows for a small problem. Beyond it, the factorization costs more than
# the safeguards that a first try omits.
_SMALL = 100
# `ActiveSet` needs this many variables per inequality. With fewer, its block flips often cycle.
_VARIABLES_PER_ROW = 2
# Newton's method needs about ten Hessians, each costing two gradients per variable. Quasi-Newton
# steps are cheaper from `_MANY_VARIABLES` on, and the saving matters once a Hessian takes
# `_DEAR_HESSIAN` operations.
_MANY_VARIABLES, _DEAR_HESSIAN = 6, 50_000_000
# With constraints, about this many quasi-Newton steps do the work of one Newton step.
_SECANT_STEPS = 20


def obstacle_to_sweeps(problem: Problem) -> str | None:
    regions = [r for item in problem.constraints if isinstance(item, list) for r in item if r]
    obstacles = {
        "it has no objective": problem.goal is not Goal.OPTIMUM,
        "it has cones": any(condition.cones for condition in problem.conditions)
        or any(region and region._needs_interior for region in [*problem.domain, *regions]),
        "it has complementary pairs": problem.has_pairs,
        "it is smoothed": problem.smoothing is not None,
        "it has kinks": problem.structure.may_have_kinks,
        "a function lacks a mode of autodiff": problem.structure.is_noisy,
    }
    return next((words for words, holds in obstacles.items() if holds), None)


def why_no_sweep(problem: Program) -> str | None:
    """Why the Riccati sweep cannot be used, or None if there is nothing to report.

    Only a rollout or a sparse problem with equalities gets a reason, since only those may have been
    meant as dynamics.
    """
    structure = problem.structure
    if structure.rollouts is not None:
        return structure.rollouts.obstacle
    if not (structure.sparsity and problem.equalities and problem.source.goal is Goal.OPTIMUM):
        return None
    return obstacle_to_sweeps(problem.source) or structure.sparsity.obstacle


def attempt_for(problem: Program) -> type[Attempt] | None:
    structure, size = problem.structure, problem.size
    is_kinked = structure.may_have_kinks and problem.source.goal is Goal.OPTIMUM
    if structure.is_noisy or is_kinked or problem.is_smoothed:
        return None
    if structure.sparsity is not None:
        return Riccati if structure.stages and not why_no_sweep(problem) else None
    is_small, has_only_bounds = size + problem.row_count <= _SMALL, problem.is_box
    has_only_bounds &= not problem.row_count
    if problem.cones:
        return Smoothing if is_small and not problem.has_pivots else None
    if problem.source.goal is Goal.ROOT:
        is_square = problem.is_box and problem.equalities == problem.row_count == size
        is_square &= problem.can_factor
        return SquareNewton if is_square and len(problem.source.constraints) == 1 else None
    if problem.source.is_equilibrium:
        return FullSteps if is_small and not problem.has_pivots else None
    if structure.is_quadratic and not structure.is_lifted and problem.can_factor:
        inequalities = problem.row_count - problem.equalities
        has_none = not (inequalities or problem.has_lower or problem.has_upper)
        is_easy = is_small and _VARIABLES_PER_ROW * inequalities <= size
        return ActiveSet if is_easy or has_none else DualActiveSet
    if problem.source.is_least_squares:
        return Marquardt if is_small and has_only_bounds else None
    work = sum(
        times * work_of(step) for f in problem.source.functions for step, times in f.code.evaluated
    )
    if has_only_bounds:
        is_dear = size >= _MANY_VARIABLES and 2 * size * work > _DEAR_HESSIAN
        return BoundedNewton if is_small and not is_dear else QuasiNewton
    if problem.has_pivots or not problem.row_count:
        return None
    if is_small:
        return FullSteps
    curved = 0 if structure.has_linear_rows else problem.row_count
    # The cost of one SQP step: a gradient for the objective and for each nonlinear row, and a
    # product with the dense inverse Hessian for every row.
    step = (1 + curved) * work + problem.row_count * size**2
    is_dear = 2 * size * work > max(_DEAR_HESSIAN, _SECANT_STEPS * step)
    return SecantSqp if is_dear and problem.can_factor and not structure.is_lifted else None
