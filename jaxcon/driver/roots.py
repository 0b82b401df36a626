"""A root, as a point that meets equality constraints, with nothing to minimize."""

from dataclasses import replace

import jax.numpy as jnp

from jaxcon.driver import loop
from jaxcon.driver.loop import Outcome, Settings
from jaxcon.reading.problem import Condition, Goal, Problem
from jaxcon.solution import Solution
from jaxcon.solvers.levenberg_marquardt import LevenbergMarquardt
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.code import Traced
from jaxcon.staging.stages import Stages
from jaxcon.standard_form.models import with_jacobian
from jaxcon.standard_form.program import Program, Scaling
from jaxcon.status import NO_FAULT, Status, first_status
from jaxcon.verdict import kkt

# Beyond this many unknowns plus equations the interior-point method's steps are the cheaper.
_MOST_FOR_LEAST_SQUARES = 400


def as_feasibility(fit: Problem) -> Problem:
    """From the problem whose objective gives the residuals."""
    example, dtype = fit.layout.example, fit.layout.dtype
    rows = Traced.of(lambda x: fit.objective(x)[0], example)
    count = len(rows.outputs)
    return replace(
        fit,
        objective=Traced.of(lambda x: (jnp.zeros((), dtype), fit.objective(x)[1]), example),
        constraints=[Condition(rows, [(0.0, 0.0)] * count, (True,) * count), *fit.constraints],
        is_least_squares=False,
        goal=Goal.ROOT,
    )


def as_root(solution: Solution) -> Solution:
    """Its equations are no constraint of the user's."""
    multipliers, fault = solution.multipliers, jnp.asarray(solution._fault)
    return replace(
        solution,
        multipliers=multipliers._replace(constraints=multipliers.constraints[1:]),
        violations=solution.violations[1:],
        _fault=jnp.where(fault >= 2, fault - 2, fault),
    )


def suits_least_squares(program: Program) -> bool:
    is_plain = program.is_box and len(program.source.constraints) == 1
    is_small = program.size + program.row_count <= _MOST_FOR_LEAST_SQUARES
    return program.source.goal is Goal.ROOT and is_plain and is_small


def by_least_squares(program: Program, settings: Settings, start: Start) -> Stages:
    """The solver for fits finds the point, and the equations' own verdict judges it."""
    problem, tol = program.arguments
    (equations,), known = problem.conditions, problem.structure
    fit = replace(
        problem,
        objective=Traced.of(lambda x: (equations.function(x), None), problem.layout.example),
        constraints=[],
        is_least_squares=True,
        structure=replace(
            known,
            has_linear_rows=True,
            linear_constraints=(),
            has_quadratic_objective=False,
            sparsity=None,
        ),
    )
    fitting, settings = (
        Program(fit, tol, prepare=False),
        settings._replace(solver=LevenbergMarquardt()),
    )
    cold = Start.cold(fitting, start.x)._replace(scale=start.scale)

    def judged(outcome: Outcome) -> Outcome:
        x, status, floor = outcome.iterate.x, outcome.status, outcome.floor
        zero, no_guess = jnp.zeros((), x.dtype), jnp.zeros(x.size, bool)
        scaling = Scaling(start.x, floor, no_guess, zero, floor, zero, zero)
        model = with_jacobian(program.restated(scaling), x)
        verdict = kkt.check(model, jnp.zeros_like(model.rows))
        is_least = status == int(Status.CONVERGED)
        has_ended = is_least | (status == int(Status.STALLED)) | (status == int(Status.MAX_STEPS))
        # At a multiple root the slopes vanish too, so there the equations' scale is the start's.
        first = with_jacobian(model.problem, model.problem.confine(start.x)).reach(floor)
        is_multiple = jnp.all(jnp.abs(model.rows) <= kkt.allowed_violations(first, 0 * first, tol))
        status = first_status(
            ((has_ended & verdict.passed) | (is_least & is_multiple), Status.CONVERGED),
            (is_least, Status.INFEASIBLE),
            (True, status),
        )
        fault = jnp.where(outcome.fault < 0, outcome.fault, outcome.fault + 2)
        fault = jnp.where(status == int(Status.CONVERGED), NO_FAULT, fault)
        return outcome._replace(iterate=verdict.iterate, status=status, fault=fault)

    return loop.stages(fitting, settings, cold).then(judged)
