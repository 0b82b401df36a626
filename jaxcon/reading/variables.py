"""The user's variables, and which set holds each of them."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, Shape, Vector, join, split
from jaxcon.sets import Set


@dataclass(frozen=True)
class Layout:
    """How a pytree of arrays lies in one vector."""

    structure: Any
    shapes: tuple[Shape, ...]
    dtype: Any

    @staticmethod
    def of(tree: PyTree, dtype: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(np.shape(leaf) for leaf in leaves), np.dtype(dtype))

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    @property
    def example(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes)

    def ravel(self, tree: PyTree) -> Vector:
        return join([jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)], self.dtype)

    def leaves(self, vector: Vector) -> list[Array]:
        return split(vector, self.shapes)

    def unravel(self, vector: Vector) -> PyTree:
        return self.structure.unflatten(self.leaves(vector))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_number, value))


def read_variables(x0: PyTree, name: str = "x0") -> tuple[PyTree, Layout]:
    """`x0` as floating arrays of one dtype: the widest that any of its leaves insists on."""
    leaves, structure = jax.tree.flatten(x0, is_leaf=is_list_of_numbers)
    arrays = []
    for leaf in leaves:
        numeric = isinstance(leaf, numbers.Real | list) or hasattr(leaf, "__array__")
        if not numeric or jnp.iscomplexobj(leaf):
            raise TypeError(
                f"{name} must hold only real numbers and arrays, but it holds {leaf!r}. "
                "Pass anything else through `args`, and split complex values into two parts."
            )
        arrays.append(leaf if isinstance(leaf, numbers.Real) else jnp.asarray(leaf))
    entries = jax.tree.leaves(leaves)
    floating = [a for a in entries if jnp.issubdtype(jnp.result_type(a), jnp.floating)]
    dtype = jnp.promote_types(jnp.result_type(float, *floating), jnp.float32)
    variables = structure.unflatten([jnp.asarray(array, dtype) for array in arrays])
    layout = Layout.of(variables, dtype)
    if not layout.size:
        raise ValueError(f"{name}={x0!r} has no entries. Give at least one variable.")
    return variables, layout


def like_variables(value: PyTree, layout: Layout) -> PyTree:
    """What `fun` gave, if it has an entry for each variable."""
    value = jax.tree.map(jnp.asarray, value, is_leaf=is_list_of_numbers)
    if Layout.of(value, layout.dtype) != layout:
        raise ValueError(
            f"fun must return a value shaped like x0, {layout.structure.unflatten(layout.shapes)}, "
            f"but it returned {jax.tree.map(jnp.shape, value)}."
        )
    return value


def is_set_or_none(node: Any) -> bool:
    return node is None or isinstance(node, Set)


def sets_by_leaf(sets: PyTree, tree: PyTree, name: str, tree_name: str = "x0") -> list[Set | None]:
    """The set for each leaf of `tree`, from a pytree of sets that is a prefix of it."""
    regions, prefix = jax.tree.flatten(sets, is_leaf=is_set_or_none)
    if not all(map(is_set_or_none, regions)):
        raise TypeError(
            f"{name} must be a set or a pytree of sets and None, but it is {sets!r}. Write bounds "
            "as jc.Interval(lower, upper), and functions as jc.Equality or jc.Inequality in "
            "`constraints`."
        )
    try:
        subtrees = prefix.flatten_up_to(tree)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} has the structure {prefix}, which is not a prefix of {tree_name}'s, "
            f"{jax.tree.structure(tree)}. Mirror {tree_name}, with None for a free leaf; to "
            "intersect sets, put the others in `constraints`."
        ) from error
    pairs = zip(regions, subtrees, strict=True)
    return [region for region, subtree in pairs for _ in jax.tree.leaves(subtree)]


def checked_sets(sets: PyTree, layout: Layout, name: str, as_domain: bool) -> list[Set | None]:
    regions = sets_by_leaf(sets, layout.example, name)
    for region, (path, leaf) in zip(
        regions, jax.tree.leaves_with_path(layout.example), strict=True
    ):
        try:
            if region is not None:
                region._check(leaf.shape, as_domain)
        except ValueError as error:
            raise ValueError(
                f"{name} does not fit x0{jax.tree_util.keystr(path)}: {error}"
            ) from None
    return regions
