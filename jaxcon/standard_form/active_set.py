"""Newton's equations with the active constraints held as equalities.

    H dx - Jᵀ dy = a   on the free variables
        -J dx    = b   on the active rows

A slightly regularized system is solved and the result refined, which copes with redundant rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import ROUNDINGS, Flag, Mask, Scalar, Vector, eps, join, largest, probe, repeated
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.matrices import diagonal_of, masked
from jaxcon.linalg.range_space import KeptFactors
from jaxcon.linalg.riccati import Sweep
from jaxcon.linalg.saddle import Pair, Saddle, System, factor_saddle, negative_curvature
from jaxcon.standard_form.models import Model, NewtonModel, finite_or_zero
from jaxcon.standard_form.program import Program

Solve = Callable[[Vector, Vector], Pair]
_DIRECT_REFINEMENTS, _ITERATIVE_REFINEMENTS = 3, 6
# `solve_and_check` refines while each round leaves less than this fraction of the residual, up to
# this many rounds.
_PROGRESS, _MOST_REFINEMENTS = 0.9, 30
# A solve has failed if its relative backward error exceeds this. A singular system with no solution
# can still pass, with a huge component in its null space.
WORST_BACKWARD_ERROR = 1e-2
# When the rows are scaled, each variable's curvature counts as at least `eps ** _SOFTEST` times the
# largest. Otherwise all rows that contain a nearly flat variable would look parallel.
_SOFTEST = 0.75
# A variable has only cross terms if its gradient and diagonal curvature are below this fraction of
# its row of the Hessian.
_ONLY_CROSS_TERMS = 1e-3
# The matrix-free method's penalty is `eps ** -_PENALTY` times the curvature.
_PENALTY = 0.3
# Powers of `eps`: the first shift of the Hessian that is tried, and the second.
_LEAST_SHIFT, _NEXT_SHIFT = 0.8, 0.5
# In each round of refinement, conjugate gradients run to a tolerance of `eps ** _EACH_ROUND`.
_EACH_ROUND = 0.25


class _Approximation(NamedTuple):
    apply: Solve  # the exact operator
    solve: Solve
    weights: Pair  # scale the equations, and inversely the unknowns, to entries of about one


def kkt_operator(problem: Program, x: Vector, y: Vector) -> Solve:
    """The symmetric map `(dx, dy) -> (H dx - Jᵀ dy, -J dx)`."""
    gradient = jax.grad(lambda x, y: problem.value(x) - y @ problem.rows(x), argnums=(0, 1))
    return jax.linearize(gradient, x, y)[1]


class ActiveSetSystem:
    """Solves the Newton equations on an active set.

    It reuses `kept` factors if given, or factors the system if the model has a Hessian. Otherwise
    it uses conjugate gradients, which stop at negative curvature. With `downhill` they then return
    a descent direction.
    """

    def __init__(
        self,
        model: Model,
        y: Vector,
        free: Mask,
        active: Mask,
        sizes: Vector,
        downhill: bool = False,
        sweep: Sweep | None = None,
        kept: KeptFactors | None = None,
        barriers: Pair | None = None,
    ) -> None:
        """`barriers` is a pair of diagonals `(D, E)`, for the matrix `[H + D, -Jᵀ; -J, -E]`."""
        self.free, self.active, self.rounds = free, active, _DIRECT_REFINEMENTS
        if kept is not None:
            self.near = _reused(model, y, kept)
        elif isinstance(model, NewtonModel):
            self.near = _direct(model, free, active, sizes, sweep, barriers)
        else:
            self.near = _iterative(model, y, free, active, sizes, downhill)
            self.rounds = _ITERATIVE_REFINEMENTS

    def _residual(self, right: Pair, pair: Pair) -> Pair:
        top, bottom = self.near.apply(*pair)
        return jnp.where(self.free, right[0] - top, 0), jnp.where(self.active, bottom - right[1], 0)

    def _improved(self, pair: Pair, residual: Pair) -> Pair:
        dx, dy = self.near.solve(*residual)
        return pair[0] + jnp.where(self.free, dx, 0), pair[1] + jnp.where(self.active, dy, 0)

    def solve(self, a: Vector, b: Vector) -> Pair:
        def refine(_: int, pair: Pair) -> Pair:
            return self._improved(pair, self._residual((a, b), pair))

        return repeated(self.rounds, refine, (jnp.zeros_like(a), jnp.zeros_like(b)))

    def solve_and_check(
        self, a: Vector, b: Vector, allowed: Scalar | float = WORST_BACKWARD_ERROR
    ) -> Pair:
        """Solve and refine as far as rounding allows. NaN if the backward error is too large."""
        weights, zeros = self.near.weights, (jnp.zeros_like(a), jnp.zeros_like(b))

        def size(pair: Pair, power: int = 1) -> Scalar:
            parts = zip(pair, weights, strict=True)
            return jnp.maximum(*(largest(jnp.where(w > 0, v * w**power, 0)) for v, w in parts))

        def refine(state: tuple[Flag, Array, Pair, Pair]) -> tuple[Flag, Array, Pair, Pair]:
            _, count, pair, last = state
            pair = self._improved(pair, last)
            residual = self._residual((a, b), pair)
            gains = (size(residual) < _PROGRESS * size(last)) | (count == 0)
            goes_on = gains & (size(residual) > ROUNDINGS * eps(a) * given)
            return goes_on & (count < _MOST_REFINEMENTS), count + 1, pair, residual

        first = jnp.where(self.free, a, 0), jnp.where(self.active, -b, 0)
        given, start = size(first), (jnp.asarray(True), jnp.int32(0), zeros, first)
        _, _, pair, residual = lax.while_loop(lambda state: state[0], refine, start)
        has_failed = size(residual) > allowed * (size(pair, -1) + given)
        # Inconsistent rows give large multipliers that cancel, which loosen the test above. The
        # stationarity equations get no such allowance, so test them against `dx` alone.
        unbalanced, moved = size((residual[0], zeros[1])), size((pair[0], zeros[1]), -1)
        has_failed |= unbalanced > allowed * (moved + given)
        return jax.tree.map(lambda part: jnp.where(has_failed, jnp.nan, part), pair)


def _positive(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)


def has_negative_curvature(model: NewtonModel, free: Mask, active: Mask, sizes: Vector) -> Flag:
    """Whether the Hessian has negative curvature on the null space of the active constraints."""
    saddle = _factored(model, free, active, sizes)[0]
    return negative_curvature(saddle, sizes, saddle.shift > eps(sizes) ** _LEAST_SHIFT)[1] < 0


def _factored(
    model: NewtonModel,
    free: Mask,
    active: Mask,
    sizes: Vector,
    sweep: Sweep | None = None,
    barriers: Pair | None = None,
) -> tuple[Saddle, Pair]:
    """The factored KKT system, and the weights that scale its equations.

    A row that constrains no free variable has a weight of zero.
    """
    hessian, jacobian = masked(model.hessian, free, free), masked(model.jacobian, active, free)
    slopes = jnp.where(free, jnp.abs(model.gradient), 0)
    own = (abs(hessian) @ sizes + slopes) * sizes
    stiffest = _positive(largest(own))
    metric = jnp.where(own > 0, own, stiffest) / sizes**2
    # A variable with only cross terms must be determined by the rows, so small cross terms do not
    # make it flat. It is scaled like the variable of largest curvature.
    alone = (jnp.abs(diagonal_of(hessian)) * sizes + slopes) * sizes
    least = jnp.where(alone < _ONLY_CROSS_TERMS * own, 1, eps(own) ** _SOFTEST) * stiffest
    floored = jnp.maximum(metric, least / sizes**2)
    floored = floored + barriers[0] if barriers else floored
    norms = jacobian**2 @ (1 / floored)
    # With `x` on a bound of zero, the free part of the gradient of a row like `x · g(x) = 0` is
    # only rounding error. Such a row is regularized so that it constrains nothing.
    blocked = finite_or_zero(masked(model.jacobian, active, ~free) ** 2 @ (1 / floored))
    system = System(
        hessian=hessian,
        diagonal=jnp.where(free, 0, metric),
        metric=metric,
        jacobian=jacobian,
        compliance=jnp.where(norms > 0, eps(norms) * blocked, 1),
        schur_diagonal=_positive(norms),
        tight=norms.size,
        elimination=sweep or model.problem.structure.elimination,
        is_oriented=False if model.problem.source.is_equilibrium else None,
    )
    if barriers:
        compliance = jnp.where(barriers[1] > 0, barriers[1], system.compliance)
        # A row with a barrier and no free variable is scaled by its entry of `E`.
        norms = jnp.where(norms > 0, norms, barriers[1])
        system = system._replace(
            diagonal=system.diagonal + barriers[0],
            compliance=compliance,
            schur_diagonal=_positive(norms),
        )
        blocked += barriers[1]
    saddle = factor_saddle(system, eps(sizes) ** _LEAST_SHIFT, eps(sizes) ** _NEXT_SHIFT)
    return saddle, (lax.rsqrt(floored), jnp.where(norms > 0, lax.rsqrt(norms + blocked), 0))


def _direct(
    model: NewtonModel,
    free: Mask,
    active: Mask,
    sizes: Vector,
    sweep: Sweep | None,
    barriers: Pair | None,
) -> _Approximation:
    saddle, weights = _factored(model, free, active, sizes, sweep, barriers)
    hessian, jacobian = saddle.system.hessian, saddle.system.jacobian

    def apply(dx: Vector, dy: Vector) -> Pair:
        top, bottom = hessian @ dx - dy @ jacobian, -(jacobian @ dx)
        return (top + barriers[0] * dx, bottom - barriers[1] * dy) if barriers else (top, bottom)

    return _Approximation(
        apply, lambda a, b: saddle.solve(a, jnp.where(weights[1] > 0, b, 0)), weights
    )


def _reused(model: Model, y: Vector, kept: KeptFactors) -> _Approximation:
    """An approximate solver from the factors that a first try kept.

    Those factors treat bounds as rows, and equalities by penalties, whose error refinement removes.
    """
    problem, count = model.problem, y.size

    def push(dx: Vector) -> Vector:
        return join([model.push(dx), dx[problem.bounded]], dx.dtype)

    def pull(dy: Vector) -> Vector:
        return problem.where_varying(model.pull(dy[:count]).at[problem.bounded].add(dy[count:]))

    def solve(a: Vector, b: Vector) -> Pair:
        dx, dy = kept.solve(push, pull, a, jnp.pad(b, (0, kept.scales.size - count)))
        return dx, dy[:count]

    weights = jnp.sqrt(kept.inverse_pivots), kept.scales[:count]
    return _Approximation(kkt_operator(problem, model.x, y), solve, weights)


def _iterative(
    model: Model, y: Vector, free: Mask, active: Mask, sizes: Vector, downhill: bool
) -> _Approximation:
    """A matrix-free approximate solver. Each solve is one step of the method of multipliers."""
    x, scale = model.x, jnp.where(free, sizes, 0)
    apply = kkt_operator(model.problem, x, y)
    curvature = _positive(largest(scale * apply(scale * probe(x.size, x.dtype), 0 * y)[0]))
    penalty = y
    if y.size:
        penalty = eps(x) ** -_PENALTY * curvature / _positive(model.row_norms(scale) ** 2)
        penalty = jnp.where(active, penalty, 0)

    def condensed(v: Vector) -> Vector:
        dx = scale * v
        return scale * apply(dx, -penalty * model.push(dx))[0] / curvature + 100 * eps(x) * v

    def roughly(a: Vector, b: Vector) -> Pair:
        right = scale * (a + model.pull(penalty * b))
        # Both sides are scaled to about one, or their squares could overflow.
        size = _positive(largest(right))
        found = conjugate_gradient(condensed, right / size, eps(x) ** _EACH_ROUND, 4 * x.size + 20)
        dx = size / curvature * scale * (found.downhill() if downhill else found.solution)
        # If a product overflows, CG returns zero, which must not be mistaken for a short step.
        dx = jnp.where(jnp.isfinite(found.curvature), dx, jnp.nan)
        return dx, penalty * (b - model.push(dx))

    root = jnp.sqrt(curvature)
    return _Approximation(apply, roughly, (sizes / root, jnp.sqrt(penalty * eps(x) ** _PENALTY)))
