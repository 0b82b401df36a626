"""Saddle-point systems, dense or sparse, with inertia correction.

    (H + D) x - Jᵀ y = a
    J x + E y        = b        (D and E diagonal, E nonnegative)

Neither symmetric form pivots, which is what lets a batch run in lockstep.

Dense: adding `ρ JᵀJ` to `H + D` leaves the solution as it is, and for large `ρ` makes the sum
positive definite exactly when it is so on the null space of `J`. So one factorization both solves
the system and tests its inertia.

Sparse: with a little added to `D` and `E`, the whole matrix has an `L D Lᵀ` in any order
(Vanderbei, 1995), whose signs give the inertia. Iterative refinement removes what was added.

Stages: a Riccati sweep satisfies the rows of the dynamics exactly, ignoring their `E`, and treats
the other rows as quadratic penalties.

If `H` is not symmetric, inertia is not defined. The shift is then chosen to give the determinant
the sign that it has for a positive definite `H`, and the dense form uses partial pivoting.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    all_finite,
    eps,
    join,
    largest,
    probe,
    split,
    sqrt_eps,
    tiny,
)
from jaxcon.linalg.dense import DenseFactor, symmetric_product
from jaxcon.linalg.elimination import Elimination
from jaxcon.linalg.matrices import AnyMatrix, diagonal_of, plus_diagonal
from jaxcon.linalg.pivoted import PivotedFactor
from jaxcon.linalg.riccati import RiccatiFactor, Sweep
from jaxcon.linalg.sparse import SparseFactor

Pair = tuple[Vector, Vector]

# The search for a shift, with the constants of Wächter and Biegler's inertia correction.
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY = 1e-4, 8.0, 0.25
# Relative to the Schur complement's diagonal, the dense form's ρ is `eps ** _STIFFNESS` and the
# sparse form's least E is `eps ** _STATIC_COMPLIANCE`. The sparse form also adds
# `_STATIC_ROUNDINGS * eps * diag(Jᵀ E⁻¹ J)` to D, so that rounding cannot flip a pivot's sign.
_STIFFNESS, _STATIC_COMPLIANCE, _STATIC_ROUNDINGS = -0.38, 0.5, 2
# A row that a Riccati sweep penalizes has a relative E of at least `eps ** _SWEPT_COMPLIANCE`. The
# rounding error of a larger penalty `1 / E` would hide the other curvature.
_SWEPT_COMPLIANCE = 0.75
# Iterative refinement stops at a relative residual of `eps ** _REFINED`, when a round leaves more
# than `_REFINEMENT_GAIN` of the residual, or at the limit on rounds. Each round costs a solve.
_REFINED, _REFINEMENT_GAIN, _MOST_REFINEMENTS = 0.7, 0.5, 10
# The shift is within a factor `_SHIFT_GROWTH` of the most negative eigenvalue, so each inverse
# iteration amplifies that eigenvector by at least an eighth relative to positive curvature.
_INVERSE_ITERATIONS = 40
# Curvature counts as negative below `-eps ** CLEARLY_NEGATIVE`, relative to the metric.
CLEARLY_NEGATIVE = 0.45
# A Schur complement gets a relative `eps ** _DEPENDENT_ROWS` on its diagonal, for dependent rows.
_DEPENDENT_ROWS = 0.8


class System(NamedTuple):
    hessian: AnyMatrix
    diagonal: Vector
    metric: Vector  # positive, and of the size of the Hessian's rows
    jacobian: AnyMatrix
    compliance: Vector  # E
    schur_diagonal: Vector  # about how far each row moves under a unit multiplier
    tight: int  # the number of leading rows whose E may be zero
    elimination: Elimination | Sweep | None  # None if dense
    is_oriented: Any = None  # whether the determinant's sign is corrected; None if H is symmetric

    @staticmethod
    def unconstrained(
        hessian: AnyMatrix, diagonal: Vector, metric: Vector, jacobian: AnyMatrix, elimination: Any
    ) -> "System":
        return System(hessian, diagonal, metric, jacobian, metric[:0], metric[:0], 0, elimination)


class Saddle(NamedTuple):
    """A factored system."""

    system: System
    shift: Scalar  # the multiple of the metric that was added to D to correct the inertia
    solve_roughly: Callable[[Vector, Vector], Pair]
    diagonal: Vector  # D, with that shift
    weights: Pair  # scale each equation's residual by its diagonal, so that units do not matter

    def solve(self, a: Vector, b: Vector, refine: bool = False) -> Pair:
        if refine or isinstance(self.system.elimination, Elimination):
            return _refined(self, a, b)
        return self.solve_roughly(a, b)


def factor_saddle(system: System, least_shift: Any, last_shift: Any = 0.0) -> Saddle:
    """Factor the system with about the smallest shift that gives the correct inertia.

    `least_shift` is tried first. The search then resumes a little below `last_shift`, the shift
    that an earlier step needed, and grows geometrically.
    """
    dense = _dense if system.is_oriented is None else _pivoted
    sparse = _by_stages if isinstance(system.elimination, Sweep) else _sparse
    prepare = dense if system.elimination is None else sparse
    factor, is_right, solver = prepare(system)
    dtype, finite = system.metric.dtype, all_finite(system.metric, system.diagonal)
    resumed = jnp.where(last_shift > 0, _SHIFT_DECAY * last_shift, _FIRST_SHIFT).astype(dtype)
    least = jnp.asarray(least_shift, dtype)

    def attempt(state: tuple[Flag, Scalar, Scalar, Any]) -> tuple[Flag, Scalar, Scalar, Any]:
        shift = state[1]
        factors = factor(system.diagonal + shift * system.metric)
        again = ~is_right(factors) & (shift < 1 / eps(shift)) & finite
        return again, jnp.maximum(_SHIFT_GROWTH * shift, resumed), shift, factors

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factor, system.metric))
    first = jnp.asarray(True), least, least, blank
    _, _, shift, factors = lax.while_loop(lambda s: s[0], attempt, first)
    diagonal = system.diagonal + shift * system.metric
    weights = (
        lax.rsqrt(system.metric + diagonal),
        lax.rsqrt(system.schur_diagonal + system.compliance),
    )
    return Saddle(system, shift, solver(factors), diagonal, weights)


def gram_factor(matrix: Matrix, diagonal: Vector) -> DenseFactor:
    """Factor `matrix + diag(diagonal)`, regularized just above rounding to allow dependent rows."""
    lift = eps(matrix) ** _DEPENDENT_ROWS + 2 * len(matrix) * eps(matrix)
    diagonal += lift * (diagonal_of(matrix) + diagonal) + tiny(matrix) ** 0.5
    return DenseFactor.of(matrix, diagonal)


def is_semidefinite(hessian: AnyMatrix, lengths: Vector, jacobian: AnyMatrix, plan: Any) -> Flag:
    """Whether `hessian` is positive semidefinite to within rounding.

    `jacobian` supplies only the sparsity pattern that `plan` was made for.
    """
    own = (abs(hessian) @ lengths) / lengths
    lift = jnp.where(own > 0, sqrt_eps(own) * own, 1)
    if plan is None:
        return DenseFactor.of(hessian, lift).is_positive()
    diagonal = jnp.concatenate([lift, -jnp.ones(jacobian.pattern.shape[0], lift.dtype)])
    factors = SparseFactor.of(plan, hessian.values, jnp.zeros_like(jacobian.values), diagonal)
    return factors.has_inertia(lift.size)


def _dense(system: System) -> tuple[Any, Any, Any]:
    first, jacobian, matrix = system.tight, system.jacobian, system.hessian
    stiffness = eps(matrix) ** _STIFFNESS / system.schur_diagonal[:first]
    gain = 1 + stiffness * system.compliance[:first]
    penalty = jnp.concatenate([stiffness / gain, 1 / system.compliance[first:]])
    if penalty.size:
        matrix = symmetric_product(jacobian, penalty[:, None] * jacobian, matrix)

    def solver(factor: DenseFactor) -> Callable[[Vector, Vector], Pair]:
        if first:
            coupling = factor.substitute(jacobian[:first].T)
            scaled = factor.inverse_pivots[:, None] * coupling
            schur = gram_factor(
                symmetric_product(coupling, scaled), system.compliance[:first] * gain
            )

        def solve(a: Vector, b: Vector) -> Pair:
            half = factor.substitute(a + (penalty * b) @ jacobian if b.size else a)
            y = b[:0]
            if first:
                y = schur.solve(b[:first] - half @ scaled)
                half, y = half + coupling @ y, gain * y
            x = factor.substitute(factor.inverse_pivots * half, transpose=True)
            if first < b.size:
                y = jnp.concatenate([y, penalty[first:] * (b[first:] - jacobian[first:] @ x)])
            return x, y

        return solve

    return lambda diagonal: DenseFactor.of(matrix, diagonal), DenseFactor.is_positive, solver


def _has_right_sign(system: System, pivots: Vector) -> Flag:
    is_positive = (jnp.sum(pivots < 0) + system.compliance.size) % 2 == 0
    is_regular = jnp.all((jnp.abs(pivots) > 0) & (jnp.abs(pivots) < jnp.inf))
    return is_regular & (is_positive | jnp.logical_not(system.is_oriented))


def _pivoted(system: System) -> tuple[Any, Any, Any]:
    size, jacobian = system.metric.size, system.jacobian
    compliance = system.compliance + eps(system.metric) ** _DEPENDENT_ROWS * system.schur_diagonal
    scale = lax.rsqrt(
        join([system.metric + system.diagonal, system.schur_diagonal + compliance], jacobian.dtype)
    )

    def factor(diagonal: Vector) -> PivotedFactor:
        whole = plus_diagonal(system.hessian, diagonal)
        if compliance.size:
            whole = jnp.block([[whole, jacobian.T], [jacobian, jnp.diag(-compliance)]])
        return PivotedFactor.of(scale[:, None] * whole * scale)

    def solver(factors: PivotedFactor) -> Callable[[Vector, Vector], Pair]:
        def solve(a: Vector, b: Vector) -> Pair:
            x, y = split(scale * factors.solve(scale * join([a, b], a.dtype)), [(size,), b.shape])
            return x, -y

        return solve

    return factor, lambda factors: _has_right_sign(system, factors.signed_pivots), solver


def _sparse(system: System) -> tuple[Any, Any, Any]:
    size, precision = system.metric.size, eps(system.metric)
    compliance = jnp.maximum(
        system.compliance, precision**_STATIC_COMPLIANCE * system.schur_diagonal
    )
    static = _STATIC_ROUNDINGS * precision * ((1 / compliance) @ system.jacobian**2)

    def factor(diagonal: Vector) -> SparseFactor:
        assert isinstance(system.elimination, Elimination)
        both = jnp.concatenate([diagonal + static, -compliance])
        if system.is_oriented is not None:
            return SparseFactor.of_unsymmetric(
                system.elimination, system.hessian, system.jacobian.values, both
            )
        return SparseFactor.of(
            system.elimination, system.hessian.values, system.jacobian.values, both
        )

    def solver(factors: SparseFactor) -> Callable[[Vector, Vector], Pair]:
        def solve(a: Vector, b: Vector) -> Pair:
            both = factors.solve(jnp.concatenate([a, b]))
            return both[:size], -both[size:]

        return solve

    if system.is_oriented is not None:
        return factor, lambda factors: _has_right_sign(system, factors.inverse_pivots), solver
    return factor, lambda factors: factors.has_inertia(size), solver


def _by_stages(system: System) -> tuple[Any, Any, Any]:
    sweep: Any = system.elimination
    least = eps(system.metric) ** _SWEPT_COMPLIANCE * system.schur_diagonal
    compliance = jnp.maximum(system.compliance, least)

    def factor(diagonal: Vector) -> RiccatiFactor:
        return RiccatiFactor.of(sweep, system.hessian, system.jacobian.values, diagonal, compliance)

    return factor, RiccatiFactor.is_positive, lambda factors: factors.solve


class _Refinement(NamedTuple):
    best: Pair
    residual: Pair
    error: Scalar
    goes_on: Flag
    rounds: Array


def _refined(saddle: Saddle, a: Vector, b: Vector) -> Pair:
    system, diagonal, weights = saddle.system, saddle.diagonal, saddle.weights

    def size(pair: Pair) -> Scalar:
        return jnp.maximum(largest(weights[0] * pair[0]), largest(weights[1] * pair[1]))

    enough = eps(a) ** _REFINED * size((a, b))

    def improve(last: _Refinement) -> _Refinement:
        x, y = jax.tree.map(jnp.add, last.best, saddle.solve_roughly(*last.residual))
        top = a - system.hessian @ x - diagonal * x
        residual = top + y @ system.jacobian, b - system.jacobian @ x - system.compliance * y
        error = size(residual)
        better = (error < last.error) | (last.rounds == 0)
        goes_on = (error < _REFINEMENT_GAIN * last.error) & (error > enough)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), (x, y), last.best)
        return _Refinement(
            best, residual, error, goes_on & (last.rounds < _MOST_REFINEMENTS), last.rounds + 1
        )

    zeros, infinity = (jnp.zeros_like(a), jnp.zeros_like(b)), jnp.array(jnp.inf, a.dtype)
    first = _Refinement(zeros, (a, b), infinity, jnp.asarray(True), jnp.int32(0))
    return lax.while_loop(lambda state: state.goes_on, improve, first).best


def negative_curvature(saddle: Saddle, lengths: Vector, wanted: Flag) -> tuple[Vector, Scalar]:
    """A direction of negative curvature by inverse iteration, and the curvature along it.

    The direction is scaled so that `max |direction / lengths| = 1`. The curvature is returned as
    zero unless it is `wanted` and clearly negative.
    """
    system = saddle.system
    metric, no_rows = system.metric, jnp.zeros_like(system.compliance)

    def iterate(state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        image = saddle.solve_roughly(metric * state[1], no_rows)[0]
        return state[0] + 1, image / largest(image / lengths)

    start = jnp.int32(0), lengths * probe(lengths.size, lengths.dtype)
    direction = lax.while_loop(lambda s: wanted & (s[0] < _INVERSE_ITERATIONS), iterate, start)[1]
    # Use the original matrices, since rounding in the factors can fake negative curvature.
    curvature = direction @ (system.hessian @ direction) + system.diagonal @ direction**2
    if no_rows.size:
        dual_regularization = system.compliance + sqrt_eps(metric) * system.schur_diagonal
        curvature += jnp.sum((system.jacobian @ direction) ** 2 / dual_regularization)
    weight = metric @ direction**2
    return direction, jnp.where(
        wanted & (curvature < -(eps(metric) ** CLEARLY_NEGATIVE) * weight), curvature, 0
    )
