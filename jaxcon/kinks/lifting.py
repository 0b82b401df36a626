"""A problem with its convex kinks lifted into extra variables and rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, is_traced, join, library_settings
from jaxcon.cones.second_order import SecondOrder
from jaxcon.cones.semidefinite import Definite, Hermitian
from jaxcon.kinks.convex import Lifts
from jaxcon.kinks.epigraphs import Epigraphs, stacked_by_shape
from jaxcon.kinks.flow import Flow
from jaxcon.kinks.pieces import may_have_kinks
from jaxcon.kinks.weights import Response, either_way, of_signs
from jaxcon.reading.problem import Condition, Problem
from jaxcon.reading.variables import Layout
from jaxcon.staging.code import Traced, nested_equations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lifted:
    problem: Problem  # its first constraints are the user's
    extras: Traced  # maps the user's variables to the extra variables' tight values and spreads
    is_sure: bool = field(metadata={"static": True})  # no sign is left to check at run time


def _may_lift(function: Traced) -> bool:
    names = {equation.primitive.name for equation in nested_equations(function.code.equations)}
    return bool(names & {"eigh", "svd"}) or may_have_kinks(function.code)


def _responses(problem: Problem, condition: Condition | None) -> list[Response]:
    if condition is None:
        if problem.is_least_squares or problem.is_equilibrium:
            return [either_way(output.size) for output in problem.objective.outputs]
        return [of_signs(problem.sign > 0, problem.sign < 0)]
    # A traced bound may be infinite at run time. Nothing then limits the epigraph variable from
    # above, and a smoothing barrier would push it to infinity.
    may_vanish = problem.smoothing is not None and is_traced(condition.sides)
    return [of_signs(*harms, may_vanish=may_vanish) for harms in condition.harms()]


@library_settings()
def lift(problem: Problem, only_sure: bool = False) -> Lifted | None:
    """The problem with its convex kinks in epigraph form, or None if there is nothing to lift."""
    example, dtype = problem.layout.example, problem.layout.dtype
    functions = problem.functions
    if problem.structure.is_noisy or not any(map(_may_lift, functions)):
        return None
    functions[0] = Traced.of(lambda x: (problem.objective(x)[0], None), example)
    problem, plans = replace(problem, objective=functions[0]), []
    for function, condition in zip(functions, [None, *problem.conditions], strict=True):
        plan = _may_lift(function) and Lifts(
            Flow(function, example), _responses(problem, condition), only_sure
        )
        plans.append(plan if plan and plan.found else None)
    if not any(plans):
        return None

    def run(x: PyTree, extra: Any = None) -> tuple[list[PyTree], Epigraphs]:
        epigraphs, leaves = Epigraphs(extra and extra[0]), jax.tree.leaves(x)
        values = [
            function.structure.unflatten(plan.run(epigraphs, leaves)) if plan else function(x)
            for function, plan in zip(functions, plans, strict=True)
        ]
        return values, epigraphs

    def extras(x: PyTree) -> PyTree:
        epigraphs = run(x)[1]
        return [join(epigraphs.tight, dtype)], [join(epigraphs.spreads, dtype)]

    def everything(both: PyTree) -> PyTree:
        values, epigraphs = run(*both)
        if problem.is_equilibrium:
            values[0] = (values[0][0], [jnp.zeros_like(extra) for extra in both[1]]), None
        rows = [join(epigraphs.rows, dtype)] if epigraphs.rows else []
        cones = [
            stacked_by_shape(own)
            for own in (epigraphs.norms, epigraphs.matrices, epigraphs.hermitians)
        ]
        return values, rows, *jax.tree.map(lambda a: jnp.asarray(a, dtype), cones)

    first = Traced.of(extras, example)
    layout = Layout.of((example, first.result[0]), dtype)
    if shapes := problem.layout.complex_shapes:
        layout = replace(layout, complex_shapes=shapes + (None,) * len(first.result[0]))
    whole = Traced.of(everything, layout.example)

    def parts(group: int) -> list[Traced]:
        count = len(whole.result[group])
        return [Traced.of(lambda z, k=k: whole(z)[group][k], layout.example) for k in range(count)]  # type: ignore[misc]

    free, own = [None] * len(first.result[0]), iter(parts(0))
    objective = next(own)
    constraints = [
        replace(item, function=next(own)) if isinstance(item, Condition) else [*item, *free]
        for item in problem.constraints
    ]
    constraints += [Condition(rows, [(0.0, None)], (False,)) for rows in parts(1)]
    for group, kind in ((2, SecondOrder), (3, Definite), (4, Hermitian)):
        for part in parts(group):
            constraints.append(Condition.in_cones(part, (kind(*part.outputs[-1].shape[:2]),)))
    is_sure = all(found.is_sure for plan in plans if plan for found in plan.found.values())

    def definitions(both: PyTree) -> PyTree:
        epigraphs = run(both[0])[1]
        duals: list[PyTree] = [join(epigraphs.row_duals, dtype)] if epigraphs.rows else []
        duals += [
            *stacked_by_shape(epigraphs.norm_duals),
            *stacked_by_shape(epigraphs.matrix_duals),
            *stacked_by_shape(epigraphs.hermitian_duals),
        ]
        tight = both[0], [join(epigraphs.tight, dtype)]
        return tight, dict(enumerate(duals, len(problem.constraints)))

    may_be_loose = not is_sure and problem.smoothing is None
    lifted = replace(
        problem,
        objective=objective,
        domain=[*problem.domain, *free],
        constraints=constraints,
        layout=layout,
        structure=replace(problem.structure, is_lifted=True),
        definitions=Traced.of(definitions, layout.example) if may_be_loose else None,
    )
    return Lifted(lifted, first, is_sure)
