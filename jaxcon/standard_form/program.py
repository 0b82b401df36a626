"""The problem as solvers see it.

    minimize value(x)  subject to  lower <= x <= upper,  row_lower <= rows(x) <= row_upper

A "row" is one scalar constraint. The first `equalities` rows have equal bounds. The last rows lie
in `cones`, and have infinite bounds. The domain's own equations and inequalities are rows too, and
`confine` keeps each evaluation inside the domain.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Mask, PyTree, Scalar, Vector, join
from jaxcon.cones.product import Cones
from jaxcon.reading.problem import Condition, Problem
from jaxcon.sets import Set
from jaxcon.sets.interval import Box
from jaxcon.sets.ranges import is_ordered
from jaxcon.staging.sharing import call_shared
from jaxcon.standard_form.blocks import (
    Block,
    Places,
    barrier_weights,
    blocks_at,
    bounds_of,
    in_row_order,
    side_of,
)
from jaxcon.status import Status, first_status

# Variables plus rows, up to which dense matrices beat matrix-free iterations.
DENSE_BY_DEFAULT = 1_500


def _cast(regions: list[Set | None], dtype: Any) -> list[Set | None]:
    return [region and region.astype(dtype) for region in regions]


@jax.custom_jvp
def _level(x: Vector, slopes: Vector) -> Scalar:
    """Zero, but with the gradient `slopes`. Its "Hessian" is then the Jacobian of `slopes`."""
    return jnp.zeros((), x.dtype)


@_level.defjvp
def _(primals: tuple[Vector, Vector], tangents: tuple[Vector, Vector]) -> tuple[Scalar, Scalar]:
    return _level(*primals), primals[1] @ tangents[0]


class Scaling(NamedTuple):
    """The scales of the variables and the objective.

    The verdict reads the first four fields, which are fixed at the start. The rest are for solvers.
    """

    origin: Vector
    first_sizes: Vector
    # Which first sizes are guesses. The verdict takes the guess or one, whichever is stricter.
    is_guess: Mask
    first_value: Scalar  # the objective's scale at the start
    typical: Vector  # each variable's size in recent iterates
    unit: Scalar  # about how much the objective changes over the first sizes
    noise: Scalar  # in the objective's values, if any has been measured here

    @property
    def floor(self) -> Vector:
        return jnp.where(self.is_guess, jnp.minimum(self.first_sizes, 1), self.first_sizes)

    @property
    def ceiling(self) -> Vector:
        return jnp.where(self.is_guess, jnp.maximum(self.first_sizes, 1), self.first_sizes)


class ConstantDerivatives(NamedTuple):
    """The derivatives that do not depend on `x`. Any other is None."""

    hessian: Any = None  # of the objective
    jacobian: Any = None


class Program:
    def __init__(
        self,
        problem: Problem,
        tol: Any = 0.0,
        prepare: bool = True,
        scaling: Any = None,
    ) -> None:
        self.structure, self.scaling = problem.structure, scaling
        self.constants = ConstantDerivatives()
        self.layout, self.size = problem.layout, problem.layout.size
        self.dtype = problem.layout.dtype
        self.tol = jnp.asarray(tol, self.dtype)
        domain = _cast(problem.domain, self.dtype)
        self.domain = [region and region._prepared() for region in domain] if prepare else domain
        kept = [
            a if b is c else c for a, b, c in zip(problem.domain, domain, self.domain, strict=True)
        ]
        self.arguments = replace(problem, domain=kept), tol
        constraints = [
            c if isinstance(c, Condition) else _cast(c, self.dtype) for c in problem.constraints
        ]
        self.source = replace(problem, domain=self.domain, constraints=constraints)
        self.is_box = all(region is None or isinstance(region, Box) for region in self.domain)

        origin = jnp.zeros(self.size, self.dtype)
        leaves = self.layout.leaves(origin)
        bounds = list(map(bounds_of, self.domain, leaves))
        self.lower, self.upper = (side_of(bounds, side, self.dtype) for side in ("lower", "upper"))
        spans = _bounded_spans(bounds)
        self.has_lower, self.has_upper = (span is not None for span in spans)
        self.fixed = self.lower == self.upper
        if not (self.has_lower and self.has_upper and problem.structure.may_fix_variables):
            self.fixed = np.zeros(self.size, bool)  # type: ignore[assignment]
        extents = [
            jnp.full(leaf.shape, region._extent() if region else np.inf, self.dtype)
            for region, leaf in zip(self.domain, leaves, strict=True)
        ]
        width = jnp.minimum(self.upper - self.lower, join(extents, self.dtype))
        self.width = jnp.where(self.fixed, jnp.inf, width)

        blocks = blocks_at(self.source, origin, evaluate=False)
        rows, of_domain = in_row_order(blocks), jax.tree.leaves(blocks.domain)
        self.places = Places(self.source, blocks)
        self.row_lower = side_of(rows, "lower", self.dtype)
        self.row_upper = side_of(rows, "upper", self.dtype)
        inequalities = [block for block in rows if not block.is_equality]
        self.bounded_spans = *spans, *_bounded_spans(inequalities)
        either = [span for span in spans if span is not None] or [slice(0, 0)]
        self.bounded = slice(min(span.start for span in either), max(span.stop for span in either))

        def mask(holds: Callable[[Block], Any]) -> np.ndarray:
            sizes = np.array([block.values.size for block in rows], int)
            return np.repeat(np.array([bool(holds(block)) for block in rows], bool), sizes)

        self.in_domain = mask(lambda block: block in of_domain)
        linear = jax.tree.leaves([blocks.constraints[k] for k in self.structure.linear_constraints])
        self.is_linear = mask(lambda block: block in linear)
        self.row_count = self.in_domain.size
        self.equalities = int(mask(lambda block: block.is_equality).sum())
        self.equality_shapes = [b.values.shape for b in rows if b.is_equality and b.values.size]
        self.curved = self.in_domain & mask(
            lambda b: b.region and b.region._curved and not b.is_equality
        )
        self.needs_interior = ~self.in_domain & mask(
            lambda b: b.region and b.region._needs_interior
        )
        self.has_pivots = any(block.region and block.region._needs_interior for block in rows)
        self.has_constraints = not self.in_domain.all()
        self.all_cones = Cones([cone for c in problem.conditions for cone in c.cones], self.dtype)
        self.cones = self.all_cones if problem.faces is None else Cones([], self.dtype)
        self.in_cone = np.arange(self.row_count) >= self.row_count - self.cones.size
        self.barrier_weights = None  # of the variables and the rows, if any is smoothed
        if problem.smoothing is not None:
            weights = barrier_weights(bounds, self.dtype), barrier_weights(rows, self.dtype)
            self.barrier_weights = weights if any(map(np.any, weights)) else None

    @property
    def is_smoothed(self) -> bool:
        return self.barrier_weights is not None

    def restated(self, scaling: Scaling | None = None, constants: Any = None) -> "Program":
        """A copy with the scaling and the constant derivatives that were found at the start."""
        program = copy.copy(self)
        program.scaling, program.constants = scaling, constants or ConstantDerivatives()
        return program

    @property
    def can_factor(self) -> bool:
        return self.structure.sparsity is not None or self.dense_size <= DENSE_BY_DEFAULT

    @property
    def dense_size(self) -> int:
        """The order of a square matrix with about as many entries as a dense step needs.

        A cone's rows add only their Jacobian, and no square block.
        """
        conic = self.all_cones.size
        return self.size + self.row_count - conic + math.isqrt(conic * self.size)

    @property
    def varying(self) -> Mask | None:
        """The variables that are not fixed, or None if that is all of them."""
        return None if isinstance(self.fixed, np.ndarray) else ~self.fixed

    def where_varying(self, values: Vector) -> Vector:
        return values if self.varying is None else jnp.where(self.fixed, 0, values)

    def residuals(self, x: Vector) -> Vector:
        """The residuals of a least-squares problem, or the function of an equilibrium."""
        return join(
            jax.tree.leaves(call_shared(self.source.objective, self.layout.leaves(x))[0]),
            self.dtype,
        )

    def value(self, x: Vector) -> Scalar:
        if self.source.is_least_squares:
            return jnp.sum(self.residuals(x) ** 2) / 2
        if self.source.is_equilibrium:
            return _level(x, self.residuals(x))
        value = call_shared(self.source.objective, self.layout.leaves(x))[0]
        return value if self.source.sign > 0 else -value

    def rows(self, x: Vector) -> Vector:
        rows = join([block.values for block in in_row_order(blocks_at(self.source, x))], self.dtype)
        cones, faces = self.all_cones, self.source.faces
        if faces is None:
            return rows
        if self.is_smoothed:
            return cones.rotated(faces, rows)
        return cones.with_tail(rows, cones.apply("reduced", faces, rows))

    def room(self, rows: Vector) -> Vector:
        """Each row's signed distance to its nearer bound, or its cone's least eigenvalue."""
        room = jnp.minimum(rows - self.row_lower, self.row_upper - rows)
        return self.cones.with_tail(room, self.cones.apply("least", rows))

    def violations(self, rows: Vector) -> Vector:
        if self.cones:
            return jnp.maximum(-self.room(rows), 0)
        return jnp.abs(rows - jnp.clip(rows, self.row_lower, self.row_upper))

    def violations_in_place(self, x: Vector) -> tuple[PyTree, ...]:
        """The violations of each constraint, shaped like its multipliers."""
        of_sides = self.places.pack(jnp.zeros_like(x), self.violations(self.rows(x))).constraints
        return tuple(
            item.violations(self.layout.leaves(x), own) if isinstance(item, Condition) else own
            for item, own in zip(self.source.constraints, of_sides, strict=True)
        )

    def sizes(self, x: Vector, floor: Vector | None = None) -> Vector:
        """What the verdict measures each variable's error against."""
        floor = self.scaling.floor if floor is None else floor
        return jnp.minimum(jnp.maximum(jnp.abs(x), floor), self.width)

    def lengths(self, x: Vector) -> Vector:
        """Each variable's scale for the solver's steps, which follows the recent iterates."""
        return self.sizes(x, self.scaling.typical)

    def _each_leaf(
        self, regions: list[Set | None], move: Callable[..., Array], *vectors: Vector
    ) -> Vector:
        parts = zip(regions, *map(self.layout.leaves, vectors), strict=True)
        return join([move(r, *leaves) if r else leaves[0] for r, *leaves in parts], self.dtype)

    def move_inside(self, x: Vector, margin: Any, lengths: Vector | None = None) -> Vector:
        lengths = self.lengths(self.clip(x)) if lengths is None else lengths

        def move(region: Set, leaf: Array, own_lengths: Array) -> Array:
            return region._start_inside(leaf, margin, own_lengths)

        for item in self.source.constraints:
            if not isinstance(item, Condition):
                delicate = [r if r and r._needs_interior else None for r in item]
                x = self._each_leaf(delicate, move, x, lengths)
        return self.clip(self._each_leaf(self.domain, move, x, lengths))

    def clip(self, x: Vector) -> Vector:
        x = jnp.maximum(x, self.lower) if self.has_lower else x
        return jnp.minimum(x, self.upper) if self.has_upper else x

    def row_curvature(self, x: Vector, along: Vector) -> Vector:
        """Each row's second derivative along a direction."""
        return jax.jvp(lambda x: jax.jvp(self.rows, (x,), (along,))[1], (x,), (along,))[1]

    def confine(self, x: Vector, curved_margin: Any = 0.0) -> Vector:
        """Return a trial point to the domain, which a step leaves by rounding or by curvature."""
        if self.is_box:
            return self.clip(x)
        others = [None if isinstance(region, Box) else region for region in self.domain]

        def move(region: Set, leaf: Array) -> Array:
            return region.move_inside(leaf, curved_margin if region._curved else 0.0)

        return self.clip(self._each_leaf(others, move, x))

    def input_status(self) -> Array:
        """RUNNING, unless a traced parameter makes no sense or leaves the domain empty."""
        valid, empty = jnp.all(is_ordered(self.row_lower, self.row_upper)), jnp.asarray(False)
        if (smoothing := self.source.smoothing) is not None:
            valid &= (smoothing >= 0) & (smoothing < jnp.inf)
        for item in [self.domain, *self.source.constraints]:
            for region in [] if isinstance(item, Condition) else filter(None, item):
                valid &= region._is_valid()
        for region in filter(None, self.domain):
            empty |= region._is_empty()
        return first_status((~valid, Status.INVALID_INPUT), (empty, Status.INFEASIBLE))


def _bounded_spans(blocks: list[Block]) -> list[slice | None]:
    """The slices that span all entries with a lower bound, and all with an upper bound."""
    ends = np.cumsum([0, *(block.values.size for block in blocks)]).tolist()

    def span(side: str) -> slice | None:
        own = [k for k, b in enumerate(blocks) if b.values.size and getattr(b, side) is not None]
        return slice(ends[own[0]], ends[own[-1] + 1]) if own else None

    return [span("lower"), span("upper")]
