"""From a traced problem to its answer: analyse it, lift it if that helps, and compile the solve."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, Vector, frozen, is_traced, largest, library_settings
from jaxcon.batching.cache import call_compiled
from jaxcon.cones.semidefinite import Definite
from jaxcon.driver.branches import with_products
from jaxcon.driver.lifted import solve_lifted
from jaxcon.driver.loop import Settings
from jaxcon.driver.roots import as_root
from jaxcon.driver.solve import Warm, solve
from jaxcon.driver.starts import starting_points
from jaxcon.kinks.lifting import Lifted, lift
from jaxcon.kinks.regions import noting_kinks, with_regions
from jaxcon.kinks.stated_sets import as_sets, as_stated, with_sets_stated
from jaxcon.reading.problem import Condition, Goal, Problem
from jaxcon.solution import Solution
from jaxcon.staging.tangents import only_where
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.structure import with_structure
from jaxcon.status import NOT_SYMMETRIC, RUNNING, Status


def _analysed(problem: Problem, settings: Settings) -> Problem:
    factors = getattr(settings.solver, "_factors", None)
    if _is_paired(problem):
        own, relaxed = (
            noting_kinks(with_structure(p, True)).structure
            for p in (problem, with_products(problem))
        )
        return replace(problem, structure=replace(own, relaxed=relaxed))
    problem = noting_kinks(with_structure(problem, True if problem.is_equilibrium else factors))
    return with_regions(problem) if settings.solver is None and _is_optimum(problem) else problem


def _is_paired(problem: Problem) -> bool:
    return any(condition.is_paired for condition in problem.conditions)


def _is_optimum(problem: Problem) -> bool:
    return problem.goal is Goal.OPTIMUM


def _lifted(problem: Problem, settings: Settings) -> Lifted | None:
    is_general = settings.solver is None or settings.solver._takes_everything
    if not (is_general and problem.goal is not Goal.ROOT and (found := lift(problem))):
        return None
    lifted, fits = _analysed(found.problem, settings), []
    jax.eval_shape(lambda: fits.append(Program(lifted, prepare=False).can_factor))
    return replace(found, problem=lifted) if fits[0] else None


def answer(
    settings: Settings,
    problem: Problem,
    x0: PyTree,
    warm: Warm | None,
    tol: Any,
    scale: Vector | None,
    key: Any,
) -> Solution:
    given, stated = problem, with_sets_stated(problem)
    if lifted := _lifted(stated, settings):
        problem = stated
        warm = warm and warm._replace(multipliers=as_stated(warm.multipliers, given))
    if not (lifted and lifted.is_sure):
        problem = _analysed(problem, settings)
    solution = call_compiled(_from_each_start, settings, problem, lifted, key, x0, warm, tol, scale)
    if _matrix_conditions(problem) and not is_traced(solution.status, solution._fault):
        fault = np.asarray(solution._fault)
        if solution.status == Status.INVALID_INPUT and fault > 0:
            raise ValueError(NOT_SYMMETRIC.format(f"constraints[{fault // 2 - 1}]"))
    if lifted:
        solution = as_sets(solution, given)
    layout, history = given.layout, solution.history
    history = history and history._replace(x=layout.shown(history.x))
    return replace(solution, x=layout.shown(solution.x), history=history)


def _from_each_start(
    settings: Settings,
    problem: Problem,
    lifted: Lifted | None,
    key: Any,
    x0: PyTree,
    warm: Warm | None,
    *rest: Any,
) -> Solution:
    count, settings, layout = settings.starts, settings._replace(starts=1), problem.layout
    if count == 1:
        return _solve(settings, problem, lifted, x0, warm, *rest)
    with library_settings():
        program, key = Program(frozen(problem)), jax.random.key(0) if key is None else key
        points = starting_points(program, frozen(layout.ravel(x0)), count, key)

    def from_one(point: Vector, is_first: Any) -> Solution:
        own = warm and warm._replace(status=jnp.where(is_first, warm.status, RUNNING))
        return _solve(settings, problem, lifted, layout.unravel(point), own, *rest)

    return jax.vmap(from_one)(points, np.arange(count) == 0).best()


def _solve(
    settings: Settings, problem: Problem, lifted: Lifted | None, x0: PyTree, *rest: Any
) -> Solution:
    if lifted is None:
        solution = solve(settings, problem, x0, *rest)
    else:
        solution = solve_lifted(settings, problem, lifted, x0, *rest)
    if _matrix_conditions(problem):
        solution = _unless_asymmetric(problem, x0, solution)
    return as_root(solution) if problem.goal is Goal.ROOT else solution


def _matrix_conditions(problem: Problem) -> dict[int, Condition]:
    items = enumerate(problem.constraints)
    conditions = {number: item for number, item in items if isinstance(item, Condition)}
    return {k: c for k, c in conditions.items() if any(isinstance(x, Definite) for x in c.cones)}


@library_settings()
def _unless_asymmetric(problem: Problem, x0: PyTree, solution: Solution) -> Solution:
    """The solver sees only a matrix's symmetric part, so that must be all at both of its ends."""
    problem, x0, x = frozen((problem, x0, solution.x))
    start = problem.layout.unravel(Program(problem).confine(problem.layout.ravel(x0)))
    status, fault = solution.status, jnp.asarray(solution._fault)
    for number, condition in _matrix_conditions(problem).items():
        for ends in zip(*(jax.tree.leaves(condition.function(p)) for p in (start, x)), strict=True):
            both = jnp.stack(ends)
            is_wrong = largest(both - both.mT) > jnp.sqrt(solution.tol) * largest(both)
            status = jnp.where(is_wrong, int(Status.INVALID_INPUT), status)
            fault = jnp.where(is_wrong, 2 * number + 2, fault)
    solution = replace(solution, status=status, _fault=fault)
    return only_where(solution.success, solution)
