"""The one derivative rule: the implicit function theorem on the KKT conditions.

At an answer, with the active set held fixed,

    ∇value - Jᵀy = 0 on the free variables,   x = bound on the others,   active rows = bound.

Differentiating these gives one linear system for the change in `(x, y)`. It involves neither the
solver nor its map nor its barrier parameter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcon.arrays import (
    Flag,
    Mask,
    PyTree,
    Scalar,
    Vector,
    eps,
    frozen,
    is_traced,
    join,
    largest,
    library_settings,
    probe,
    repeated,
    split,
)
from jaxcon.batching.pool import pooled_call
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.saddle import factor_saddle, restricted
from jaxcon.reading.problem import Problem
from jaxcon.staging.code import split_tracers
from jaxcon.standard_form.models import Model, second_order
from jaxcon.standard_form.program import Program
from jaxcon.verdict.kkt import Iterate

Pair = tuple[Vector, Vector]
_REFINEMENTS = {True: 3, False: 6}


class Answer(NamedTuple):
    x: Vector
    y: Vector
    z: Vector
    fun: Scalar


def only_where(success: Flag, tree: PyTree) -> PyTree:
    """The same values, through which a failed problem passes no derivative, not even a NaN."""

    def masked(leaf: Any) -> Any:
        varies = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return _masked_tangent(success, leaf) if varies else leaf

    return jax.tree.map(masked, tree)


@jax.custom_jvp
def _masked_tangent(success: Flag, value: Array) -> Array:
    return value


@_masked_tangent.defjvp
def _(primals: tuple[Flag, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    return _masked_tangent(*primals), jnp.where(primals[0], tangents[1], 0)


def differentiable(problem: Problem, found: Iterate, success: Flag, dense: bool) -> Answer:
    """The answer in `found`, as a function of the problem's traced values."""
    parameters, rebuild = split_tracers(problem)
    return _answer(rebuild, dense, parameters, found, success)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _answer(
    rebuild: Any, dense: bool, parameters: list[Array], found: Iterate, success: Flag
) -> Answer:
    return Answer(found.x, found.y, found.z, found.fun)


@library_settings()
def _answer_jvp(rebuild: Any, dense: bool, primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    parameters, found, success = primals
    # Calling `_answer` again is what makes higher derivatives right.
    answer = _answer(rebuild, dense, parameters, found, success)
    x, y, z, _ = answer
    parameters = only_where(success, parameters)
    varied = [i for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)]
    varied = [i for i in varied if jnp.issubdtype(parameters[i].dtype, jnp.inexact)]
    changes = [jnp.where(success, tangents[0][i], 0) for i in varied]
    problem = Program(rebuild(parameters), prepare=False)
    free, active = (found.z == 0) & ~problem.fixed, found.active
    y = jnp.where(active, y, 0)

    def conditions(values: list[Array]) -> tuple[Scalar, Vector, Vector, Vector]:
        replaced = dict(zip(varied, values, strict=True))
        moved = Program(
            rebuild([replaced.get(i, p) for i, p in enumerate(parameters)]), prepare=False
        )
        (fun, rows), pull = jax.vjp(lambda x: (moved.value(x), moved.rows(x)), x)
        bound = jnp.where(found.z >= 0, moved.lower, moved.upper)
        row_bound = jnp.where(found.y >= 0, moved.row_lower, moved.row_upper)
        reduced = pull((jnp.ones_like(fun), -y))[0]
        return fun, reduced, jnp.where(free, 0, bound), jnp.where(active, rows - row_bound, 0)

    _, (d_fun, d_reduced, d_bound, d_rows) = jax.jvp(
        conditions, ([parameters[i] for i in varied],), (changes,)
    )
    apply = _kkt_operator(problem, x, y)
    d_pushed, d_moved = apply(d_bound, jnp.zeros_like(y))

    def on_active_set(both: Vector) -> Vector:
        image = join(apply(*split(jnp.where(unknown, both, 0), shapes)), x.dtype)
        return jnp.where(unknown, image, both)

    shapes = x.shape, y.shape
    unknown, still = join([free, active], bool), frozen((rebuild(parameters), x, y))

    @library_settings()
    def solve(_: Any, both: Vector) -> Vector:
        return pooled_call(lambda: _solve_kkt(*still, free, active, both, dense))

    right = jnp.where(unknown, join([-d_reduced - d_pushed, d_rows - d_moved], x.dtype), 0)
    d_free, d_y = split(
        lax.custom_linear_solve(on_active_set, right, solve, symmetric=True), shapes
    )
    d_x = d_free + d_bound
    d_z = jnp.where(free, 0, d_reduced + apply(d_x, d_y)[0])
    # The envelope theorem gives the objective's derivative without the linear solve.
    d_fun = d_fun - y @ d_rows + z @ d_bound
    return answer, jax.tree.map(lambda d: jnp.where(success, d, 0), Answer(d_x, d_y, d_z, d_fun))


_answer.defjvp(_answer_jvp, symbolic_zeros=True)


def _kkt_operator(problem: Program, x: Vector, y: Vector) -> Callable[[Vector, Vector], Pair]:
    """The symmetric map `(dx, dy) -> (H dx - Jᵀ dy, -J dx)`."""
    gradient = jax.grad(lambda x, y: problem.value(x) - y @ problem.rows(x), argnums=(0, 1))
    return jax.linearize(gradient, x, y)[1]


def _solve_kkt(
    source: Problem, x: Vector, y: Vector, free: Mask, active: Mask, both: Vector, dense: bool
) -> Vector:
    """Solve a slightly regularized system and refine, which copes with redundant rows."""
    problem, right = Program(source, prepare=False), split(both, [x.shape, y.shape])
    apply, approximate = (_dense_solver if dense else _iterative_solver)(
        problem, x, y, free, active
    )

    def refine(_: int, pair: Pair) -> Pair:
        top, bottom = apply(*pair)
        dx, dy = approximate(
            jnp.where(free, right[0] - top, 0), jnp.where(active, bottom - right[1], 0)
        )
        return pair[0] + jnp.where(free, dx, 0), pair[1] + jnp.where(active, dy, 0)

    dx, dy = repeated(_REFINEMENTS[dense], refine, (jnp.zeros_like(x), jnp.zeros_like(y)))
    return jnp.concatenate([jnp.where(free, dx, right[0]), jnp.where(active, dy, right[1])])


def _positive(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)


def _dense_solver(
    problem: Program, x: Vector, y: Vector, free: Mask, active: Mask
) -> tuple[Any, Any]:
    model = second_order(problem, x, y)
    hessian = jnp.where(free & free[:, None], model.hessian, 0)
    jacobian = jnp.where(active[:, None] & free, model.jacobian, 0)
    lengths = problem.lengths(x)
    own = (jnp.abs(hessian) @ lengths + jnp.where(free, jnp.abs(model.gradient), 0)) * lengths
    unit = _positive(largest(own))
    metric = jnp.where(own > 0, own, unit) / lengths**2
    norms = jacobian**2 @ (1 / metric)
    rows = (
        jacobian,
        jnp.where(norms > 0, 0, jnp.ones_like(norms)),
        eps(x) ** -0.25 / _positive(norms),
    )
    system = factor_saddle(
        restricted(hessian, free, metric), metric, eps(x) ** 0.8, eps(x) ** 0.5, rows
    )

    def approximate(a: Vector, b: Vector) -> Pair:
        return system.solve(a, jnp.where(norms > 0, b, 0))

    return lambda dx, dy: (hessian @ dx - dy @ jacobian, -jacobian @ dx), approximate


def _iterative_solver(
    problem: Program, x: Vector, y: Vector, free: Mask, active: Mask
) -> tuple[Any, Any]:
    """Each solve is one step of the method of multipliers, by conjugate gradients."""
    apply = _kkt_operator(problem, x, y)
    model = Model(problem, x, *jax.value_and_grad(problem.value)(x), problem.rows(x))
    inside = jnp.where(free, 1, jnp.zeros_like(x))
    curvature = largest(inside * apply(inside * probe(x.size, x.dtype), jnp.zeros_like(y))[0])
    curvature = _positive(curvature)
    penalty = (
        jnp.where(active, eps(x) ** -0.3 * curvature / _positive(model.row_norms(inside) ** 2), 0)
        if y.size
        else y
    )

    def condensed(v: Vector) -> Vector:
        return inside * (apply(v, -penalty * model.push(v))[0] + 100 * eps(x) * curvature * v)

    def approximate(a: Vector, b: Vector) -> Pair:
        right = inside * (a + model.pull(penalty * b))
        dx = conjugate_gradient(condensed, right, eps(x) ** 0.25, 4 * x.size + 20).solution
        return dx, penalty * (b - model.push(dx))

    return apply, approximate
