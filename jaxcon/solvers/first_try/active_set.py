"""A convex quadratic program, by the primal-dual active-set method.

Each step solves the equality-constrained problem for a guessed active set. It then flips the status
of every constraint that is violated or has a multiplier of the wrong sign. Flipping them all can
cycle, so once their number stops falling, only the one with the highest index is flipped, which
guarantees termination (Júdice and Pires, 1994). From a warm start the first guess is often right.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import ROUNDINGS, Mask, Matrix, Vector, eps
from jaxcon.linalg.dense import DenseFactor
from jaxcon.linalg.matrices import diagonal_of, masked
from jaxcon.linalg.saddle import Pair, gram_factor
from jaxcon.solvers.first_try.attempt import Attempt, Finding, Stride, detached
from jaxcon.solvers.first_try.working_sets import equality_penalties, is_weakly_held, warm_guess
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import NewtonModel
from jaxcon.verdict import kkt

# The number of block flips allowed without progress before single flips begin (Júdice and Pires).
_PATIENCE = 3


class _Factors(NamedTuple):
    """Factors of the Hessian on the free variables, and of the active rows' Schur complement."""

    hessian: DenseFactor
    coupling: Matrix
    schur: DenseFactor | None

    @staticmethod
    def of(hessian: Matrix, jacobian: Matrix, free: Mask, active: Mask) -> "_Factors":
        factor = DenseFactor.of(masked(hessian, free, free), (~free).astype(hessian.dtype))
        if not active.size:
            return _Factors(factor, jacobian.T, None)
        coupling = factor.substitute(masked(jacobian, active, free).T)
        gram = coupling.T @ (factor.inverse_pivots[:, None] * coupling)
        # An active row with no free variable has a zero pivot. With this floor it gets a huge
        # multiplier instead, whose sign makes the next step release some of its variables.
        floor = eps(gram) * (jacobian**2 @ (1 / diagonal_of(hessian)))
        return _Factors(factor, coupling, gram_factor(gram, jnp.where(active, floor, 1)))

    def solve(self, a: Vector, b: Vector) -> Pair:
        """`H x - Jᵀ y = a` and `J x = b`."""
        factor, half = self.hessian, self.hessian.substitute(a)
        if self.schur is not None:
            b = self.schur.solve(b - (factor.inverse_pivots * half) @ self.coupling)
            half += self.coupling @ b
        return factor.substitute(factor.inverse_pivots * half, transpose=True), b


class _State(NamedTuple):
    first: NewtonModel  # at the start
    stiffened: Matrix | None  # the Hessian plus a quadratic penalty on the equalities
    held: Vector  # for each variable and then each row: 1 on its lower bound, -1 on its upper
    x: Vector
    y: Vector
    factors: _Factors
    fewest: Array  # the least number of constraints with a wrong status so far
    patience: Array


class ActiveSet(Attempt):
    most_trials = 60
    purpose = "active sets, since it is a small quadratic program"

    def init(self, start: Start, model: NewtonModel) -> _State:
        problem, stiffened = self.problem, None
        if problem.equalities:
            rows, penalty = self._penalized(model)
            stiffened = model.hessian + rows.T @ (penalty[:, None] * rows)
        held = jnp.concatenate(warm_guess(problem, start, model))
        held = jnp.where(jnp.isfinite(jnp.where(held > 0, *self._limits())), held, 0)
        size, count, dtype = problem.size, problem.row_count, problem.dtype

        def blank(size: int) -> DenseFactor:
            return DenseFactor(jnp.zeros((size, size), dtype), jnp.zeros(size, dtype))

        factors = _Factors(blank(size), 0 * model.jacobian.T, blank(count) if count else None)
        counts = jnp.int32(held.size + 1), jnp.int32(_PATIENCE)
        return _State(detached(model), stiffened, held, model.x, start.y, factors, *counts)

    def _penalized(self, first: NewtonModel) -> tuple[Matrix, Vector]:
        return first.jacobian[: self.problem.equalities], equality_penalties(self.problem, first)

    def _limits(self) -> tuple[Vector, Vector]:
        problem = self.problem
        return (
            jnp.concatenate([problem.lower, problem.row_lower]),
            jnp.concatenate([problem.upper, problem.row_upper]),
        )

    def _working_set(self, held: Vector) -> tuple[Mask, Vector]:
        lower, upper = self._limits()
        return (held != 0) | (lower == upper), jnp.where(held < 0, upper, lower)

    def step(self, state: _State) -> Stride:
        first, size, (lower, upper) = state.first, self.problem.size, self._limits()
        hessian = first.hessian if state.stiffened is None else state.stiffened
        working, targets = self._working_set(state.held)
        free, active = ~working[:size], working[size:]
        factors = _Factors.of(hessian, first.jacobian, free, active)
        moved = jnp.where(free, 0, targets[:size] - first.x)
        short = jnp.where(active, targets[size:] - first.rows - first.push(moved), 0)
        dx, y = factors.solve(jnp.where(free, -first.gradient - hessian @ moved, 0), short)
        moved += dx
        x, rows = jnp.where(free, first.x + moved, targets[:size]), first.rows + first.push(moved)

        reduced = first.gradient + hessian @ moved - first.pull(y)
        values, multipliers = jnp.concatenate([x, rows]), jnp.concatenate([reduced, y])
        slack = ROUNDINGS * eps(x) * jnp.abs(values)
        broken = (values < lower - slack).astype(x.dtype) - (values > upper + slack)
        wrong = jnp.where(working, state.held * multipliers < 0, broken != 0) & (lower != upper)
        count = wrong.sum(dtype=jnp.int32)
        patience = jnp.where(count < state.fewest, _PATIENCE, state.patience - 1)
        numbers = jnp.arange(wrong.size, dtype=jnp.int32)
        changes = wrong & ((patience >= 0) | (numbers == jnp.where(wrong, numbers, 0).max()))
        held = jnp.where(changes, jnp.where(working, 0, broken), state.held)
        fewest = jnp.minimum(count, state.fewest)
        advanced = _State(first, state.stiffened, held, x, y, factors, fewest, patience)
        return Stride(
            advanced, jnp.ones_like(first.fun), (count > 0) & factors.hessian.is_positive()
        )

    def finding(self, state: _State) -> Finding:
        problem, size, first = self.problem, self.problem.size, state.first
        x = problem.confine(jnp.where(jnp.isfinite(state.x), state.x, first.x))
        fun, gradient = jax.value_and_grad(problem.value)(x)
        model = replace(
            first, problem=problem, x=x, fun=fun, gradient=gradient, rows=problem.rows(x)
        )
        working, targets = self._working_set(state.held)
        free, y = ~working[:size], state.y
        if state.stiffened is not None:
            # Remove the shift that the penalty in `stiffened` caused in the equalities'
            # multipliers.
            rows, penalty = self._penalized(first)
            y = y.at[: problem.equalities].add(-penalty * (rows @ (x - first.x)))
        verdict = kkt.check(model, jnp.where(working[size:], y, 0))
        reduced = model.gradient - model.pull(verdict.iterate.y)
        short = jnp.where(working[size:], targets[size:] - model.rows, 0)
        step = state.factors.solve(jnp.where(free, -reduced, 0), short)[0]
        scaled_multipliers = jnp.concatenate([reduced * verdict.sizes, y * verdict.row_scales])
        is_weak = is_weakly_held(state.held, scaled_multipliers, verdict)
        newton = kkt.NewtonStep(step, jnp.abs(problem.where_varying(model.gradient) @ step))
        return Finding(verdict, newton, state.factors.hessian.is_positive() & ~is_weak)
