"""The one-sided bounds of the variables and of the inequality rows' slacks, as one vector."""

from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import ROUNDINGS, Vector, eps, join, split, sqrt_eps, tiny
from jaxcon.standard_form.program import Program

_VARIABLES, _SLACKS = range(2)


class _Side(NamedTuple):
    owner: int
    sign: int
    span: slice  # the part of the variables or slacks that contains all bounds of this kind
    bound: Vector


class Sides:
    """The one-sided bounds, or sides. A side's gap is the distance to its bound.

    A side is not `present` if its bound is infinite or its entry is fixed. Its gap is then one.
    """

    def __init__(self, problem: Program) -> None:
        first = problem.equalities
        self.dtype = problem.dtype
        self.slack_lower, self.slack_upper = problem.row_lower[first:], problem.row_upper[first:]
        self.slack_fixed = self.slack_lower == self.slack_upper
        self._sizes = problem.size, problem.row_count - first
        limits = problem.lower, problem.upper, self.slack_lower, self.slack_upper
        kinds = product((_VARIABLES, _SLACKS), (1, -1))
        self._sides = [
            _Side(*kind, span, limit[span])
            for kind, span, limit in zip(kinds, problem.bounded_spans, limits, strict=True)
            if span is not None
        ]
        self._signed_bounds = join([side.sign * side.bound for side in self._sides], self.dtype)
        fixed = self.gather(problem.fixed, self.slack_fixed)
        self.present = jnp.isfinite(self._signed_bounds) & ~fixed
        self.size = self.present.size
        self.cones = problem.cones
        self.any = self.present.any() | bool(self.cones)
        self.count = jnp.maximum(jnp.sum(self.present, dtype=self.dtype) + self.cones.degree, 1)

    def gather(self, of_variables: Array, of_slacks: Array) -> Array:
        """For each side, the entry of the variable or slack that it bounds."""
        return join(
            [(of_variables, of_slacks)[s.owner][s.span] for s in self._sides], of_variables.dtype
        )

    def signed(self, of_variables: Vector, of_slacks: Vector) -> Vector:
        """Like `gather`, but negated for upper bounds. Maps a step to the change in the gaps."""
        parts = [s.sign * (of_variables, of_slacks)[s.owner][s.span] for s in self._sides]
        return jnp.where(self.present, join(parts, self.dtype), 0)

    def scatter(self, values: Vector, signed: bool = True) -> tuple[Vector, Vector]:
        """The transpose of `signed`, or of `gather`."""
        totals: list[Any] = [jnp.zeros(size, self.dtype) for size in self._sizes]
        parts = split(values, [side.bound.shape for side in self._sides])
        for side, part in zip(self._sides, parts, strict=True):
            ends = side.span.start, self._sizes[side.owner] - side.span.stop
            whole = (
                join([jnp.zeros(ends[0]), part, jnp.zeros(ends[1])], self.dtype)
                if any(ends)
                else part
            )
            totals[side.owner] += side.sign * whole if signed else whole
        return totals[0], totals[1]

    def row_multipliers(self, y: Vector, z: Vector, conic: Vector) -> Vector:
        """`y`, with each inequality's entry set from its sides' multipliers or its cone's dual."""
        equalities, others = split(y, [(y.size - self._sizes[1],), (self._sizes[1],)])
        others = jnp.where(self.slack_fixed, others, self.scatter(z)[1])
        return join([equalities, self.cones.with_tail(others, conic)], self.dtype)

    def distances(self, x: Vector, slack: Vector) -> Vector:
        return self.signed(x, slack) - self._signed_bounds

    def gaps(self, x: Vector, slack: Vector, tracked: Vector) -> Vector:
        """The distances to the bounds, taken from `tracked` where subtraction would lose them."""
        measured = self.distances(x, slack)
        reliable = measured > ROUNDINGS * eps(x) * jnp.abs(self._signed_bounds)
        # Cap the distance to a huge bound, or its multiplier `μ / gap` would underflow.
        measured = jnp.minimum(measured, tiny(x) ** -0.5)
        return jnp.where(self.present, jnp.where(reliable, measured, tracked), 1)

    def first_gaps(self, x: Vector, slack: Vector) -> Vector:
        """The initial gaps. A gap below rounding error is raised to the least measurable one."""
        return self.gaps(
            x, slack, ROUNDINGS * eps(x) * jnp.abs(self.gather(x, slack)) + tiny(x) ** 0.5
        )

    def slack_room(self, slack: Vector) -> Vector:
        return jnp.minimum(slack - self.slack_lower, self.slack_upper - slack)

    def has_more_room(self, rows: Vector, slack: Vector) -> Array:
        """Whether each row is further inside its bounds than its slack, by more than rounding."""
        return self.slack_room(rows) > self.slack_room(slack) + sqrt_eps(rows) * jnp.abs(rows)

    def mean(self, values: Vector, in_cones: Any = 0) -> Array:
        return (jnp.sum(jnp.where(self.present, values, 0)) + in_cones) / self.count
