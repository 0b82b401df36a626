"""Multipliers as the user has them: by name, and complex for a Hermitian matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.arrays import PyTree
from jaxcon.cones.semidefinite import Hermitian, as_real_matrices
from jaxcon.reading.problem import Problem
from jaxcon.solution import Multipliers


def _of_hermitian(problem: Problem, groups: Any, convert: Callable[[Array], Array]) -> list[PyTree]:
    def converted(item: Any, group: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(group)
        flags = [isinstance(cone, Hermitian) for cone in getattr(item, "cones", ())]
        if not any(flags) or len(flags) != len(leaves):
            return group
        return structure.unflatten(
            convert(m) if f else m for m, f in zip(leaves, flags, strict=True)
        )

    return [*map(converted, problem.constraints, groups), *groups[len(problem.constraints) :]]


def _as_complex(dual: Array) -> Array:
    """The adjoint of `as_real_matrices`. A boolean matrix is uniform, so one block is returned."""
    k = dual.shape[-1] // 2
    if dual.dtype == bool:
        return dual[..., :k, :k]
    return lax.complex(dual[..., :k, :k] + dual[..., k:, k:], dual[..., k:, :k] - dual[..., :k, k:])


def shown_multipliers(problem: Problem, multipliers: Multipliers) -> Multipliers:
    groups = _of_hermitian(problem, multipliers.constraints, _as_complex)
    return multipliers._replace(constraints=problem.by_name(groups))


def read_multipliers(problem: Problem, given: Multipliers, name: str) -> Multipliers:
    """Undo `shown_multipliers`. The shapes are checked later, by `Places.unpack`."""
    groups: Any = given.constraints
    names = tuple(sorted(groups)) if isinstance(groups, dict) else None
    if names != problem.names:
        own, theirs = (f"the names {n}" if n else "no names" for n in (problem.names, names))
        raise ValueError(
            f"The constraints have {own}, but the multipliers of {name} have {theirs}. Use those "
            "of a problem with the same constraints."
        )
    groups = list(groups) if names is None else [groups[key] for key in names]
    groups = _of_hermitian(problem, groups, lambda m: as_real_matrices(jnp.asarray(m)) / 2)
    return given._replace(constraints=tuple(groups))
