"""Flattens all the constraints into one vector of rows, and maps their multipliers back."""

from dataclasses import dataclass
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Vector, join, split, zeros_like_tree
from jaxcon.cones.semidefinite import symmetrized
from jaxcon.reading.problem import Condition, Problem
from jaxcon.sets import Integer, Set
from jaxcon.sets.interval import Box
from jaxcon.solution import Multipliers
from jaxcon.staging.sharing import call_shared


@dataclass(frozen=True, eq=False)
class Block:
    """`lower <= values <= upper`, for one array."""

    values: Array
    lower: Any
    upper: Any
    is_equality: bool = False
    is_bound: bool = False  # the domain's bounds, which are not rows
    region: Set | None = None
    in_cone: bool = False
    weight: float = 1  # of its barrier, if the problem is smoothed

    @property
    def barrier_weight(self) -> float:
        has_sides = self.in_cone or self.lower is not None or self.upper is not None
        return self.weight * (
            has_sides and not (self.is_equality or isinstance(self.region, Integer))
        )


def bounds_of(region: Set | None, x: Array) -> Block:
    lower, upper = region.bounds(x) if region else (None, None)
    return Block(x, lower, upper, region=region)


def _set_blocks(region: Set | None, x: Array, as_domain: bool) -> PyTree:
    """One block if the set has one kind of condition, and otherwise a dict of them."""
    if region is None:
        return None
    blocks = {}
    lower, upper = region.bounds(x)
    if lower is not None or upper is not None or isinstance(region, Box):
        blocks["bounds"] = Block(x, lower, upper, is_bound=as_domain, region=region)
    if (equations := region.equations(x)) is not None:
        blocks["equations"] = Block(equations, 0.0, 0.0, is_equality=True, region=region)
    if (inequalities := region.inequalities(x)) is not None:
        blocks["inequalities"] = Block(*inequalities, region=region)
    return blocks if len(blocks) > 1 else next(iter(blocks.values()), None)


def blocks_at(problem: Problem, x: Vector, evaluate: bool = True) -> Multipliers:
    """The conditions at `x`, in a pytree shaped like the multipliers."""
    layout = problem.layout
    leaves = layout.leaves(x)

    def of_sets(regions: list[Set | None], as_domain: bool) -> PyTree:
        if all(region is None for region in regions):
            return None
        pairs = zip(regions, leaves, strict=True)
        return layout.structure.unflatten([_set_blocks(r, leaf, as_domain) for r, leaf in pairs])

    def of_condition(condition: Condition) -> PyTree:
        function = condition.function
        value = call_shared(function, leaves) if evaluate else zeros_like_tree(function.result)
        if condition.is_matrix:
            value = jax.tree.map(symmetrized, value)
        parts = zip(jax.tree.leaves(value), condition.sides, condition.is_equality, strict=True)
        in_cone = bool(condition.cones)
        if in_cone and problem.faces is not None:
            parts = zip(jax.tree.leaves(value), repeat((0.0, 0.0)), repeat(False), strict=False)
        return function.structure.unflatten(
            Block(v, *sides, equal, in_cone=in_cone, weight=weight)
            for (v, sides, equal), weight in zip(parts, condition.barrier_weights, strict=True)
        )

    constraints = (
        of_condition(item) if isinstance(item, Condition) else of_sets(item, False)
        for item in problem.constraints
    )
    return Multipliers(tuple(constraints), of_sets(problem.domain, True))


def in_row_order(blocks: Multipliers) -> list[Block]:
    """The blocks that are rows, with equalities first and cones last."""
    rows = [block for block in jax.tree.leaves(blocks) if not block.is_bound]
    return sorted(rows, key=lambda block: (block.in_cone, not block.is_equality))


def side_of(blocks: list[Block], side: str, dtype: Any) -> Vector:
    open_end = -jnp.inf if side == "lower" else jnp.inf
    limits = [getattr(block, side) for block in blocks]
    pairs = zip(blocks, limits, strict=True)
    return join(
        [jnp.full(b.values.shape, open_end if v is None else v, dtype) for b, v in pairs], dtype
    )


def barrier_weights(blocks: list[Block], dtype: Any) -> np.ndarray:
    weights = np.array([block.barrier_weight for block in blocks], dtype)
    return np.repeat(weights, np.array([block.values.size for block in blocks], int))


class Places:
    """Moves between the user's pytree of multipliers and one vector: bounds, then rows."""

    def __init__(self, problem: Problem, blocks: Multipliers) -> None:
        layout = problem.layout
        starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in layout.shapes)]).tolist()
        by_leaf = [] if blocks.domain is None else layout.structure.flatten_up_to(blocks.domain)
        first = {
            block: start
            for subtree, start in zip(by_leaf, starts, strict=False)
            for block in jax.tree.leaves(subtree)
            if block.is_bound
        }
        self._variables, self._size = layout.size, layout.size
        for block in in_row_order(blocks):
            first[block] = self._size
            self._size += block.values.size
        leaves, self._structure = jax.tree.flatten(blocks)
        self._starts = [first[block] for block in leaves]
        self._shapes = [block.values.shape for block in leaves]

    def pack(self, bounds: Array, rows: Array) -> Multipliers:
        both = join([bounds, rows], bounds.dtype)
        places = zip(self._starts, self._shapes, strict=True)
        return self._structure.unflatten([split(both, [(at,), shape])[1] for at, shape in places])

    def unpack(self, multipliers: Multipliers, dtype: Any, name: str) -> tuple[Vector, Vector]:
        leaves, structure = jax.tree.flatten(multipliers)
        shapes = self._shapes
        if structure != self._structure or [jnp.shape(leaf) for leaf in leaves] != shapes:
            raise ValueError(
                f"{name} has multipliers shaped {jax.tree.map(jnp.shape, multipliers)}, but this "
                f"problem's are {self._structure.unflatten(shapes)}. Pass the same `domain` and "
                "`constraints` as the solve that they came from."
            )
        both = jnp.zeros(self._size, dtype)
        for at, leaf in zip(self._starts, leaves, strict=True):
            both = both.at[at : at + jnp.size(leaf)].set(jnp.ravel(leaf).astype(dtype))
        bounds, rows = split(both, [(self._variables,), (self._size - self._variables,)])
        return bounds, rows
