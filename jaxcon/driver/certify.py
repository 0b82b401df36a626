"""The final check of a result, against the functions as the user wrote them.

A solver judges only the problem that it was given. If a reduction rewrote the functions, CONVERGED
stands only if the user's own objective and constraints agree with the rewritten ones at the point.
Only here is a `Solution` made.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag, PyTree, Scalar, frozen, largest, largest_in
from jaxcon.batching.pool import pooled_aside
from jaxcon.driver.candidate import Candidate, Margins
from jaxcon.reading.multipliers import shown_multipliers
from jaxcon.reading.problem import Goal, Problem
from jaxcon.solution import Solution
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.tangents import with_value
from jaxcon.standard_form.program import Program
from jaxcon.status import Fault, Reason, Status


class _Evaluation(NamedTuple):
    fun: Scalar
    violations: tuple[Scalar, ...]
    agrees: Flag
    asymmetric: Array  # the number, from one, of a constraint with an asymmetric matrix, or zero


def certify(written: Problem, candidate: Candidate, x0: PyTree, tol: Scalar) -> Solution:
    given, is_rewritten = frozen((written, candidate, x0, tol)), candidate.margins is not None
    seen = pooled_aside(Recipe.of(_evaluated, *given)) if is_rewritten else _evaluated(*given)
    status, fault = candidate.status, candidate.fault
    fun, residuals = candidate.fun, candidate.residuals
    if is_rewritten:
        is_refuted = (status == int(Status.CONVERGED)) & ~seen.agrees
        status = jnp.where(is_refuted, int(Status.STALLED), status)
        fault = fault.unless(is_refuted, Fault.of(Reason.REWRITTEN))
        fun = with_value(seen.fun, fun)
        worst = jnp.max(jnp.stack([residuals.feasibility, *seen.violations]))
        residuals = residuals._replace(feasibility=worst)
    if any(condition.is_matrix for condition in written.conditions):
        status = jnp.where(seen.asymmetric > 0, int(Status.INVALID_INPUT), status)
        fault = fault.unless(seen.asymmetric > 0, Fault.of(Reason.VALUE, seen.asymmetric))
    layout, history = written.layout, candidate.history
    return Solution(
        x=layout.shown(candidate.x),
        fun=fun,
        status=status,
        steps=candidate.steps,
        multipliers=shown_multipliers(written, candidate.multipliers),
        residuals=residuals,
        violations=written.by_name(seen.violations),
        tol=jnp.asarray(tol, layout.dtype),
        history=history and history._replace(x=layout.shown(history.x)),
        _fault=fault.packed(),
        _sign=jnp.asarray(written.sign, jnp.int8),
    )


def _evaluated(written: Problem, candidate: Candidate, x0: PyTree, tol: Scalar) -> _Evaluation:
    program, margins = Program(written, tol, candidate.margins is not None), candidate.margins
    x, fun, agrees = written.layout.ravel(candidate.x), candidate.fun, jnp.asarray(True)
    by_row = program.violations_in_place(x)
    if margins is not None:
        # A solve that never began has only the start, which may lie outside the domain.
        fun = jnp.where(jnp.isnan(fun), fun, _own_fun(program, program.confine(x), fun))
        difference = fun - candidate.fun
        # Smoothing adds barriers and keeps auxiliary variables off their kinks, so the two
        # objectives are compared only if μ is zero.
        if written.smoothing is not None:
            difference *= written.smoothing == 0
        agrees = _is_within(margins, difference, by_row)
    violations = tuple(largest_in(rows, x.dtype) for rows in by_row)
    return _Evaluation(fun, violations, agrees, _asymmetric(written, x0, candidate.x, program.tol))


def _own_fun(program: Program, x: Array, claimed: Scalar) -> Scalar:
    if program.source.goal is Goal.EQUILIBRIUM:
        return claimed  # An equilibrium's `fun` is a KKT residual, not a function value.
    if program.source.goal is Goal.ROOT:
        return largest(program.residuals(x))
    return program.source.sign * program.value(x)


def _is_within(margins: Margins, difference: Scalar, violations: tuple[PyTree, ...]) -> Flag:
    allowed = jax.tree.leaves(margins.violations.constraints)
    pairs = zip(jax.tree.leaves(violations), allowed, strict=True)
    holds = [jnp.all(violation <= limit) for violation, limit in pairs]
    return jnp.all(jnp.stack([jnp.abs(difference) <= margins.fun, *holds]))


def _asymmetric(written: Problem, x0: PyTree, x: PyTree, tol: Scalar) -> Array:
    """The number, from one, of a semidefinite constraint whose matrix is not symmetric, or zero.

    The solver sees only the symmetric part, so symmetry is checked at both `x0` and `x`.
    """
    layout, place = written.layout, jnp.int32(0)
    for number, condition in enumerate(written.constraints, 1):
        if not getattr(condition, "is_matrix", False):
            continue
        start = layout.unravel(Program(written).confine(layout.ravel(x0)))
        values = (jax.tree.leaves(condition.function(p)) for p in (start, x))  # type: ignore[union-attr]
        for ends in map(jnp.stack, zip(*values, strict=True)):
            is_wrong = largest(ends - ends.mT) > jnp.sqrt(tol) * largest(ends)
            place = jnp.where(is_wrong, number, place)
    return place
