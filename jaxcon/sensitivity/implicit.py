"""The derivative rule for all solvers: the implicit function theorem on the KKT conditions.

At an answer, with the active set held fixed,

    ∇value - Jᵀy = 0 on the free variables,   x = bound on the others,   active rows = bound.

Differentiating these gives one linear system for the change in `(x, y)`. It does not depend on the
solver, its change of variables or its barrier parameter. A smoothed problem adds the terms of
`central_path`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcon.arrays import (
    Flag,
    Mask,
    Scalar,
    Vector,
    all_finite,
    eps,
    frozen,
    join,
    library_settings,
    split,
    when,
)
from jaxcon.batching.pool import pooled
from jaxcon.linalg.matrices import first_marked
from jaxcon.linalg.range_space import KeptFactors
from jaxcon.linalg.saddle import Pair
from jaxcon.reading.problem import Problem
from jaxcon.sensitivity.central_path import Centre
from jaxcon.sensitivity.lookups import tables_among, with_masked_lookups
from jaxcon.sensitivity.repeated_rows import allowed_error, onto_rows
from jaxcon.staging.code import split_tracers
from jaxcon.staging.recipes import Recipe
from jaxcon.staging.tangents import as_array, only_where
from jaxcon.standard_form.active_set import (
    WORST_BACKWARD_ERROR,
    ActiveSetSystem,
    Solve,
    kkt_operator,
)
from jaxcon.standard_form.models import Model, first_order, second_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.stage_models import whole_model
from jaxcon.verdict.decrement import with_active_set_corrected
from jaxcon.verdict.kkt import Iterate

# A Riccati sweep, or factors kept from the solve, must reach a backward error of `eps` to this
# power. Nearly dependent rows may prevent that, and a fresh general factorization is then used.
_SHORTCUT_ERROR = 0.75
# If a dense problem has more rows than this, and over twice as many rows as variables, only the
# active rows are factored.
_FEW_ROWS = 40


class Answer(NamedTuple):
    x: Vector
    y: Vector
    z: Vector
    fun: Scalar

    @staticmethod
    def of(found: Iterate) -> "Answer":
        return Answer(found.x, found.y, found.z, found.fun)


class Basis(NamedTuple):
    """The results of a solve that its derivative needs."""

    found: Iterate
    sizes: Vector
    success: Flag
    undecided: Flag | None  # the active set is uncertain; None if that cannot happen
    defining: Vector | None = None  # not zero for the rows that define extra variables
    factors: KeptFactors | None = None
    centre: Centre | None = None  # if it is smoothed


def differentiable(problem: Problem, basis: Basis, factor: bool) -> Answer:
    """The answer in `basis`, as a function of the problem's traced values."""
    parameters, rebuild = split_tracers(problem)
    return _answer(rebuild, factor, list(map(as_array, parameters)), basis)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _answer(rebuild: Any, factor: bool, parameters: list[Array], basis: Basis) -> Answer:
    return Answer.of(basis.found)


@library_settings()
def _answer_jvp(rebuild: Any, factor: bool, primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    parameters, basis = primals
    sizes, success = basis.sizes, basis.success
    # Calling `_answer` again is what makes higher derivatives right.
    answer = _answer(rebuild, factor, parameters, basis)
    x, y, z, _ = answer
    varied = [i for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)]
    varied = [i for i in varied if jnp.issubdtype(parameters[i].dtype, jnp.inexact)]
    source, tables = frozen(rebuild(parameters)), tables_among(rebuild(parameters), parameters)
    masked, tables = set(varied) - tables, set(varied) & tables
    parameters = [only_where(success, p) if i in masked else p for i, p in enumerate(parameters)]
    changes = [
        jnp.where(success, tangents[0][i], 0) if i in masked else tangents[0][i] for i in varied
    ]

    def program_with(values: list[Array]) -> Program:
        own = with_masked_lookups(rebuild(values), [values[i] for i in tables], success)
        return Program(own, prepare=False)

    problem = program_with(parameters)
    found, centre = _decided(source, frozen(basis._replace(factors=None))), frozen(basis.centre)
    free, active = (found.z == 0) & ~problem.fixed, found.active
    if basis.defining is not None:
        active |= basis.defining != 0
    has_no_bound = free
    if centre:
        # A smoothed variable's change is split into that of its bound and a remainder, so that the
        # barrier's huge curvature multiplies only the remainder.
        is_smoothed = centre.variables.has_barrier
        has_no_bound |= is_smoothed & jnp.isinf(
            jnp.where(found.z > 0, problem.lower, problem.upper)
        )
        free, active = free | is_smoothed, active | centre.has_barrier
    y = jnp.where(active, y, 0)

    def conditions(values: list[Array]) -> tuple[Scalar, Vector, Vector, Vector, Pair | None]:
        replaced = dict(zip(varied, values, strict=True))
        moved = program_with([replaced.get(i, p) for i, p in enumerate(parameters)])
        (fun, rows), pull = jax.vjp(lambda x: (moved.value(x), moved.rows(x)), x)
        bound = jnp.where(found.z >= 0, moved.lower, moved.upper)
        row_bound = jnp.where(found.y >= 0, moved.row_lower, moved.row_upper)
        row_bound = jnp.where(centre.has_barrier, 0, row_bound) if centre else row_bound
        reduced = pull((jnp.ones_like(fun), -y))[0]
        excess, terms = jnp.where(active, rows - row_bound, 0), centre and centre.terms(moved, x, y)
        return fun, reduced, jnp.where(has_no_bound, 0, bound), excess, terms

    _, (d_fun, d_reduced, d_bound, d_rows, d_terms) = jax.jvp(
        conditions, ([parameters[i] for i in varied],), (changes,)
    )
    apply = plain = kkt_operator(problem, x, y)
    d_slopes = d_reduced
    if centre:
        apply = _with_terms(plain, jax.linearize(partial(centre.terms, problem), x, y)[1])
        d_slopes, d_rows = d_reduced + d_terms[0], d_rows + d_terms[1]
    d_pushed, d_moved = apply(d_bound, jnp.zeros_like(y))

    def on_active_set(both: Vector) -> Vector:
        image = join(apply(*split(jnp.where(unknown, both, 0), shapes)), x.dtype)
        return jnp.where(unknown, image, both)

    shapes = x.shape, y.shape
    unknown, still = join([free, active], bool), (source, frozen((x, y, sizes, basis.factors)))
    barriers = centre and (centre.variables.stiffness, centre.compliance)

    @library_settings()
    def solve(_: Any, both: Vector, transposed: bool = False) -> Vector:
        given = *still, free, active, barriers, both
        return pooled(Recipe.of(_solve_kkt, *given, factor=factor, transposed=transposed))

    right = jnp.where(unknown, join([-d_slopes - d_pushed, d_rows - d_moved], x.dtype), 0)
    backward: Any = partial(solve, transposed=True) if problem.source.is_equilibrium else None
    # The smoothed KKT matrix is symmetric, but its derivative is not, so it is not declared
    # symmetric.
    if centre:
        backward = backward or solve
    d_both = lax.custom_linear_solve(on_active_set, right, solve, backward, backward is None)
    d_free, d_y = split(d_both, shapes)
    d_x = d_free + d_bound
    is_inside = free & ~centre.variables.has_barrier if centre else free
    d_z = jnp.where(is_inside, 0, d_reduced + plain(d_x, d_y)[0])
    # The envelope theorem gives the objective's derivative without the linear solve.
    d_fun = d_fun - y @ d_rows + z @ d_bound
    return answer, jax.tree.map(lambda d: jnp.where(success, d, 0), Answer(d_x, d_y, d_z, d_fun))


_answer.defjvp(_answer_jvp, symbolic_zeros=True)


def _with_terms(plain: Solve, terms: Solve) -> Solve:
    def apply(dx: Vector, dy: Vector) -> Pair:
        (top, bottom), (of_slopes, of_rows) = plain(dx, dy), terms(dx, dy)
        return top + of_slopes, bottom - of_rows

    return apply


def _decided(source: Problem, basis: Basis) -> Iterate:
    """The iterate, with its active set corrected by one active-set step if it was uncertain."""
    if basis.undecided is None:
        return basis.found
    z, active = pooled(Recipe.of(_corrected, source, basis))
    return basis.found._replace(z=z, active=active)


def _corrected(source: Problem, basis: Basis) -> tuple[Vector, Mask]:
    found, undecided = basis.found, basis.undecided

    def corrected() -> tuple[Vector, Mask]:
        y = jnp.where(found.active, found.y, 0)
        model = second_order(Program(source, prepare=False), found.x, y)
        better = with_active_set_corrected(model, found, basis.sizes)
        return better.z, better.active

    assert undecided is not None
    return when(undecided, corrected, (found.z, found.active))


def _solve_kkt(
    source: Problem,
    point: tuple[Vector, Vector, Vector, KeptFactors | None],
    free: Mask,
    active: Mask,
    barriers: Pair | None,
    both: Vector,
    factor: bool,
    transposed: bool,
) -> Vector:
    problem, (x, y, sizes, kept) = Program(source, prepare=False), point
    a, b = split(both, [x.shape, y.shape])

    def afresh() -> Pair:
        where = free, active, sizes
        return _solved_afresh(problem, x, y, where, barriers, (a, b), factor, transposed)

    if kept is None:
        dx, dy = afresh()
    else:
        model = Model(problem, x, *jax.value_and_grad(problem.value)(x), problem.rows(x))
        system = ActiveSetSystem(model, y, free, active, sizes, kept=kept)
        reused = system.solve_and_check(a, b, eps(x) ** _SHORTCUT_ERROR)
        dx, dy = when(~(kept.is_usable & all_finite(*reused)), afresh, reused)
    return jnp.concatenate([jnp.where(free, dx, a), jnp.where(active, dy, b)])


def _solved_afresh(
    problem: Program,
    x: Vector,
    y: Vector,
    where: tuple[Mask, Mask, Vector],
    barriers: Pair | None,
    right: Pair,
    factor: bool,
    transposed: bool,
) -> Pair:
    (free, active, sizes), (a, b) = where, right
    stages = problem.structure.stages if factor and not barriers else None
    is_dense = factor and problem.structure.sparsity is None
    exact = active & (barriers[1] == 0) if barriers else active
    x = onto_rows(problem, x, free, exact, sizes) if is_dense else x
    if stages:
        model: Model = whole_model(problem, x, y)
    else:
        model = second_order(problem, x, y) if factor else first_order(problem, x)
    if transposed:
        model = replace(model, hessian=model.hessian.T)  # type: ignore[call-arg, attr-defined]
    system = partial(ActiveSetSystem, model, y, free, active, sizes, barriers=barriers)
    if stages:
        swept = system(sweep=stages.sweep).solve_and_check(a, b, eps(x) ** _SHORTCUT_ERROR)
        return when(~all_finite(*swept), lambda: system().solve_and_check(a, b), swept)
    allowed = allowed_error(model, y, free, sizes) if is_dense else WORST_BACKWARD_ERROR
    if is_dense and not barriers and y.size > max(2 * x.size, _FEW_ROWS):
        numbers, used = first_marked(active, x.size)
        own = replace(model, jacobian=model.jacobian[numbers])  # type: ignore[call-arg, attr-defined]
        few = ActiveSetSystem(own, y[numbers], free, used, sizes)
        dx, dy = few.solve_and_check(a, b[numbers], allowed)
        compact = dx, jnp.zeros_like(y).at[numbers].add(jnp.where(used, dy, 0))
        return when(active.sum() > x.size, lambda: system().solve_and_check(a, b, allowed), compact)
    return system().solve_and_check(a, b, allowed)
