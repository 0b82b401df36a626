"""Derivatives of the solution with respect to the data, from the smooth KKT system near it."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import Vector, frozen, zeros_like_tree
from jaxcon.batching.pool import pooled_aside
from jaxcon.driver.loop import Outcome
from jaxcon.driver.plan import Way
from jaxcon.driver.rollouts import differentiable_by_states
from jaxcon.driver.settings import Settings, has_derivative
from jaxcon.reading.problem import Problem
from jaxcon.sensitivity.central_path import Centre
from jaxcon.sensitivity.implicit import Answer, Basis, differentiable
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.shortcut import differentiated_where
from jaxcon.staging.tangents import with_value
from jaxcon.standard_form.faces import Faces
from jaxcon.standard_form.program import Program


def with_derivative(way: Way, tol: Any, outcome: Outcome, settings: Settings) -> Answer:
    problem = way.search.smooth(way.problem, outcome.piece, tol)
    program, found = Program(frozen(problem), tol, prepare=False), outcome.iterate
    counts = has_derivative(settings.on_failure, outcome.status)
    may_doubt = settings.has_barrier and way.search.leaves_doubts and not program.is_smoothed
    basis = Basis(
        found,
        program.sizes(found.x, outcome.floor),
        counts,
        outcome.undecided & counts if may_doubt else None,
        factors=outcome.factors,
    )
    assert settings.solver is not None
    factor = settings.solver._factors or program.can_factor
    if problem.definitions is not None:
        x, defining = pooled_aside(Recipe.of(_defined, *program.arguments, found.x))
        basis = basis._replace(found=found._replace(x=x), defining=defining)
    if program.is_smoothed:
        return _on_central_path(problem, basis)
    if problem.structure.sweeps_rollouts:
        return differentiable_by_states(problem, basis, outcome.piece)
    if not program.cones:
        return differentiable(problem, basis, factor)
    return _on_faces(problem, tol, basis, found.x, factor)


def _defined(problem: Problem, tol: Any, x: Vector) -> tuple[Vector, Vector]:
    """`x` with each auxiliary variable at its kink's value, and multipliers for the defining rows.

    A kink of weight zero leaves its variable undetermined, but the derivative with respect to that
    weight still depends on the kink's value.
    """
    program = Program(problem, tol, prepare=False)
    assert program.source.definitions is not None
    tight, duals = program.source.definitions(program.layout.leaves(x))
    blank = jax.eval_shape(lambda: program.places.pack(x, jnp.zeros(program.row_count, x.dtype)))
    none = zeros_like_tree(blank)
    rows = tuple(duals.get(number, zeros) for number, zeros in enumerate(none.constraints))
    y = program.places.unpack(none._replace(constraints=rows), program.dtype, "")[1]
    return program.layout.ravel(tight), y


def _on_central_path(problem: Problem, basis: Basis) -> Answer:
    found, still = basis.found, frozen(problem)
    centre = pooled_aside(Recipe.of(Centre.at, still, found, basis.sizes))
    turned = partial(Program(still, prepare=False).cones.rotated, centre.frames)
    basis = basis._replace(found=found._replace(y=turned(found.y)), centre=centre)
    answer = differentiable(replace(problem, faces=centre.frames or None), basis, True)
    return answer._replace(y=with_value(found.y, turned(answer.y, back=True)))


def _faces(problem: Problem, tol: Any, *point: Any) -> Faces:
    return Faces.at(Program(problem, tol), *point)


def _on_faces(problem: Problem, tol: Any, basis: Basis, x: Vector, factor: bool) -> Answer:
    """Differentiate with each cone replaced by the equations of its active face.

    `x` is the point where the solver stopped, before `_defined` moved any variable.
    """
    found, still = basis.found, frozen(problem)
    defined = None if basis.defining is None else (found.x, basis.defining)
    faces = pooled_aside(Recipe.of(_faces, still, tol, x, found.y, basis.sizes, defined))
    cones = Program(still, prepare=False).cones
    held = found._replace(y=faces.y, active=cones.with_tail(found.active, faces.active))
    defining = None if basis.defining is None else cones.with_tail(basis.defining, 0)
    basis = basis._replace(found=held, defining=defining)
    answer = differentiable(faces.problem(problem), basis, factor)

    def in_cones(problem: Problem, faces: Faces, x: Vector, y: Vector) -> Vector:
        return faces.cone_multipliers(Program(problem, prepare=False), x, y)

    y = differentiated_where(basis.success, in_cones, problem, faces, answer.x, answer.y)
    return answer._replace(y=with_value(found.y, y))
