"""From a traced problem to a `Solution`: flatten, loop, attach the derivative, unflatten."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Vector, all_finite, frozen, join, largest, library_settings
from jaxcon.batching.pool import noted_choice, pooled, pooled_aside
from jaxcon.driver import first_try, loop
from jaxcon.driver.branches import search_branches
from jaxcon.driver.loop import Outcome, Settings
from jaxcon.driver.roots import by_least_squares, suits_least_squares
from jaxcon.driver.rounds import search_regions
from jaxcon.reading.problem import Goal, Problem
from jaxcon.sensitivity import implicit
from jaxcon.solution import History, Multipliers, Solution
from jaxcon.solvers.choice import default_solver
from jaxcon.solvers.first_try.choice import attempt_for
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.code import without_collection
from jaxcon.staging.shortcut import differentiated_where, with_shortcut
from jaxcon.staging.stages import Chain
from jaxcon.staging.tangents import with_value
from jaxcon.standard_form.faces import Faces
from jaxcon.standard_form.program import Program
from jaxcon.status import Status


class Warm(NamedTuple):
    """What is reused from an earlier `Solution`."""

    x: PyTree
    multipliers: Multipliers
    status: Any


@library_settings()
@without_collection()
def solve(
    settings: Settings,
    problem: Problem,
    x0: PyTree,
    warm: Warm | None,
    tol: Any,
    scale: Vector | None,
) -> Solution:
    x0, warm, tol, scale = frozen((x0, warm, tol, scale))
    program = Program(frozen(problem), tol)
    solver = settings.solver or default_solver(program)
    is_paired = any(condition.is_paired for condition in problem.conditions)
    if (program.cones or is_paired or problem.is_equilibrium) and not solver._takes_everything:
        raise ValueError(
            f"solver={solver} takes no cones, complementary pairs or equilibria. "
            "Use InteriorPoint() or solver=None."
        )
    method = solver._method(program, warm is not None)
    start = start_of(program, problem.layout.ravel(x0), warm)._replace(scale=scale)
    max_steps = method.default_steps if settings.max_steps is None else settings.max_steps
    is_plain = settings._replace(max_steps=None) == Settings(None, None, False) and max_steps > 0
    is_fit = settings.solver is None and suits_least_squares(program)
    settings = settings._replace(solver=solver, max_steps=max_steps)
    if is_paired:
        return with_aux(problem, _on_best_branch(settings, problem, start, tol))
    stages = Chain(((by_least_squares if is_fit else loop.stages)(program, settings, start),))
    methods = "LevenbergMarquardt" if is_fit else type(solver).__name__
    if is_plain and not stages.has_effects and (attempt := attempt_for(program)):
        stages = Chain((first_try.stages(program, attempt, start, max_steps), *stages.links))
        methods = f"{attempt.purpose}, and {methods} where that fails"
    choice = noted_choice(stages, f"the method is {methods}")
    factor = solver._factors or program.can_factor
    in_full = partial(_differentiable, settings, choice, factor, method.has_barrier)
    if stages.has_effects or problem.structure.on_regions is not None:
        solution = in_full(problem, stages, program.arguments)
    else:
        shortcut = partial(_in_one_call, choice)
        solution = with_shortcut(in_full, shortcut, problem, stages, program.arguments)
    return with_aux(problem, solution)


def with_aux(problem: Problem, solution: Solution) -> Solution:
    if jax.tree.structure(problem.objective.result[1]) == jax.tree.structure(None):
        return solution
    aux = differentiated_where(
        solution.success, lambda f, x: f(x)[1], problem.objective, solution.x
    )
    return replace(solution, aux=aux)


def _in_one_call(
    choice: str, _: Problem, stages: Chain, arguments: tuple[Problem, Any]
) -> Solution:
    """The loop also arranges the `Solution`, which leaves XLA nothing to compile or to run."""

    def arranged(outcome: Outcome) -> Solution:
        found = outcome.iterate
        answer = implicit.Answer(found.x, found.y, found.z, found.fun)
        return _solution(Program(*arguments, prepare=False), outcome, answer)

    return pooled(stages.then(arranged), choice)


@library_settings()
def _differentiable(
    settings: Settings,
    choice: str,
    factor: bool,
    has_barrier: bool,
    problem: Problem,
    stages: Chain,
    arguments: tuple[Problem, Any],
) -> Solution:
    program = Program(*frozen(arguments), prepare=False)
    outcome, smooth = pooled(frozen(stages), choice), problem
    own_rows: Any = slice(None)
    if problem.structure.on_regions is not None:
        smooth, outcome, is_switch = search_regions(problem, arguments[1], settings, outcome)
        own_rows = np.flatnonzero(~is_switch)
    found, success = outcome.iterate, outcome.status == int(Status.CONVERGED)
    undecided = outcome.undecided & success if has_barrier and smooth is problem else None
    basis = implicit.Basis(found, program.sizes(found.x, outcome.floor), success, undecided)
    answer = _with_derivative(smooth, arguments[1], basis, factor)
    return _solution(program, outcome, answer._replace(y=answer.y[own_rows]))


def _on_best_branch(settings: Settings, problem: Problem, start: Start, tol: Any) -> Solution:
    branch, outcome = search_branches(problem, settings, start, tol)
    program, success = Program(frozen(problem), tol), outcome.status == int(Status.CONVERGED)
    found, sizes = outcome.iterate, program.sizes(outcome.iterate.x, outcome.floor)
    basis = implicit.Basis(found, sizes, success, outcome.undecided & success)
    answer = _with_derivative(branch, tol, basis, True)
    solution = _solution(program, outcome, answer)
    violations = list(solution.violations)
    for number, item in enumerate(program.source.constraints):
        if getattr(item, "is_paired", False):
            pair = item.function(program.layout.leaves(found.x))  # type: ignore[union-attr]
            violations[number] = largest(jnp.minimum(*pair))
    return replace(solution, violations=tuple(violations))


def _with_derivative(
    problem: Problem, tol: Any, basis: implicit.Basis, factor: bool
) -> implicit.Answer:
    """The answer, with the derivative of the problem that holds each cone to its face."""
    if not any(condition.cones for condition in problem.conditions):
        return implicit.differentiable(problem, basis, factor)
    found, (still, tol) = basis.found, frozen((problem, tol))
    faces = pooled_aside(lambda: Faces.at(Program(still, tol), found.x, found.y, basis.sizes))
    cones = Program(still, prepare=False).cones
    held = found._replace(y=faces.y, active=cones.with_tail(found.active, faces.active))
    answer = implicit.differentiable(faces.problem(problem), basis._replace(found=held), factor)

    def in_cones(problem: Problem, faces: Faces, x: Vector, y: Vector) -> Vector:
        return faces.cone_multipliers(Program(problem, prepare=False), x, y)

    y = differentiated_where(basis.success, in_cones, problem, faces, answer.x, answer.y)
    return answer._replace(y=with_value(found.y, y))


def _solution(program: Program, outcome: Outcome, answer: implicit.Answer) -> Solution:
    layout, sign, history = program.layout, program.source.sign, outcome.history
    is_optimum = program.source.goal is Goal.OPTIMUM
    if history is not None:
        history = History(jax.vmap(layout.unravel)(history.x), sign * history.fun, *history[2:])
    z, y = (part if sign > 0 else 0 - part for part in (answer.z, answer.y))  # never -0.0
    return Solution(
        x=layout.unravel(answer.x),
        fun=sign * answer.fun
        if is_optimum
        else frozen(loop.as_shown(program, outcome.iterate).fun),
        status=outcome.status,
        steps=outcome.steps,
        multipliers=program.places.pack(z, y),
        residuals=outcome.iterate.residuals,
        violations=program.violations_by_constraint(outcome.iterate.x),
        tol=program.tol,
        history=history,
        _fault=_function_at_fault(program, outcome.fault),
        _sign=jnp.asarray(sign, jnp.int8),
    )


def start_of(program: Program, x0: Vector, warm: Warm | None) -> Start:
    if warm is None:
        return Start.cold(program, x0)
    x = program.layout.ravel(warm.x)
    z, y = (
        program.source.sign * part
        for part in program.places.unpack(warm.multipliers, program.dtype, "warm_start")
    )
    # A problem that went wrong last time must not spoil the next one in a scan.
    resumable = (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED)
    usable = all_finite(x, y, z) & jnp.isin(warm.status, jnp.array(resumable))
    return Start(jnp.where(usable, x, x0), jnp.where(usable, y, 0), jnp.where(usable, z, 0), usable)


def _function_at_fault(program: Program, fault: Array) -> Array:
    """From the row at fault to its function: 0 is `fun`, and `k + 1` is `constraints[k]`."""
    numbers = np.arange(program.row_count)
    by_item = program.places.pack(jnp.zeros(program.size, program.dtype), numbers == fault // 2 - 1)
    function = jnp.zeros_like(fault)
    for number, item in enumerate(by_item.constraints, 1):
        function = jnp.where(join(jax.tree.leaves(item), bool).any(), number, function)
    return jnp.where(fault < 0, fault, 2 * function + fault % 2)
