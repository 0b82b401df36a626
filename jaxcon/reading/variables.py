"""The user's variables as a flat vector, and the set that each leaf belongs to."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import PyTree, Shape, Vector, is_key, join, library_settings, split, unmasked
from jaxcon.sets import Set
from jaxcon.static_leaves import StaticLeaves, removed, restored


@dataclass(frozen=True)
class Layout:
    """How a pytree of arrays lies in one vector."""

    structure: Any
    shapes: tuple[Shape, ...]
    dtype: Any
    # The user's shape of each complex leaf, or None for a real one. In `shapes`, a complex leaf's
    # last axis interleaves the real and imaginary parts.
    complex_shapes: tuple[Shape | None, ...] = ()
    static: StaticLeaves = field(default=(), compare=False)  # only until the functions are traced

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

    def shown(self, tree: PyTree) -> PyTree:
        """`tree` with real pairs joined into the user's complex leaves. Leading axes are kept."""

        def joined(leaf: Array, shape: Shape | None) -> Array:
            if shape is None:
                return leaf
            pairs = leaf.reshape(*leaf.shape[:-1], -1, 2) if shape else leaf
            return lax.complex(pairs[..., 0], pairs[..., 1])

        if not self.complex_shapes:
            return tree
        return self.structure.unflatten(map(joined, jax.tree.leaves(tree), self.complex_shapes))

    def as_argument(self, tree: PyTree) -> PyTree:
        """`tree` as the user's functions take it, with its complex and static leaves restored."""
        return restored(self.shown(tree), self.static)

    def in_parts(self, tree: PyTree) -> PyTree:
        """Undo `shown`, or `as_argument`."""
        tree = removed(tree, self.static)
        if not self.complex_shapes:
            return tree
        pairs = zip(jax.tree.leaves(tree), self.complex_shapes, strict=True)
        return self.structure.unflatten(a if s is None else _interleaved(a) for a, s in pairs)


def as_pairs(value: Any) -> Array:
    """The real and imaginary parts, along a new last axis."""
    return jnp.stack([jnp.real(value), jnp.imag(value)], -1)


def _interleaved(value: Any) -> Array:
    return as_pairs(value).reshape(*jnp.shape(value)[:-1], -1)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Complex) or getattr(value, "shape", None) == ()


def is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_number, value))


def is_attribute(path: tuple[Any, ...]) -> bool:
    return bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)


def _is_variable(path: tuple[Any, ...], leaf: Any) -> bool:
    if isinstance(leaf, bool):  # On a model it is a flag, like a dropout layer's `inference`.
        return not is_attribute(path)
    if isinstance(leaf, str | bytes | type) or is_key(leaf):
        return False
    return isinstance(leaf, numbers.Complex | list) or hasattr(leaf, "__array__")


def read_variables(x0: PyTree, name: str = "x0") -> tuple[PyTree, Layout]:
    """`x0` as floating arrays, and its layout. The dtype is the widest among its typed leaves."""
    with_paths = jax.tree.leaves_with_path(x0, is_leaf=is_list_of_numbers)
    static = tuple((jax.tree_util.keystr(p), v) for p, v in with_paths if not _is_variable(p, v))
    if static and len(static) == len(with_paths):
        raise TypeError(
            f"{name} must hold only real numbers, complex numbers and arrays as its variables, "
            f"but {x0!r} has none."
        )
    leaves, structure = jax.tree.flatten(removed(x0, static), is_leaf=is_list_of_numbers)
    leaves = [unmasked(leaf, name) for leaf in leaves]
    arrays: list[Any] = [v if isinstance(v, numbers.Real) else jnp.asarray(v) for v in leaves]
    entries = jax.tree.leaves(leaves)
    inexact = [a for a in entries if jnp.issubdtype(jnp.result_type(a), jnp.inexact)]
    with library_settings():
        dtype = jnp.finfo(jnp.promote_types(jnp.result_type(float, *inexact), jnp.float32)).dtype
    shapes = tuple(jnp.shape(array) if jnp.iscomplexobj(array) else None for array in arrays)
    arrays = [_interleaved(array) if jnp.iscomplexobj(array) else array for array in arrays]
    variables = structure.unflatten([jnp.asarray(array, dtype) for array in arrays])
    layout = replace(Layout.of(variables, dtype), static=static)
    if any(shape is not None for shape in shapes):
        layout = replace(layout, complex_shapes=shapes)
    if not layout.size:
        raise ValueError(f"{name}={x0!r} has no entries. Give at least one variable.")
    return variables, layout


def like_variables(value: PyTree, layout: Layout) -> PyTree:
    """The value of `fun` in the variables' real layout, checked to be shaped like `x0`."""
    value = jax.tree.map(jnp.asarray, removed(value, layout.static), is_leaf=is_list_of_numbers)
    expected = jax.eval_shape(layout.shown, layout.example)
    if Layout.of(value, layout.dtype) != Layout.of(expected, layout.dtype):
        raise ValueError(
            f"fun must return a value shaped like x0, {jax.tree.map(jnp.shape, expected)}, "
            f"but it returned {jax.tree.map(jnp.shape, value)}."
        )
    return layout.in_parts(value)


def is_set_or_none(node: Any) -> bool:
    return node is None or isinstance(node, Set)


def children_of(node: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def spread_over(prefix: PyTree, tree: PyTree, is_leaf: Callable[[Any], bool]) -> list[Any]:
    """For each leaf of `tree`, the leaf of `prefix` above it, or None if a dict omits its key."""
    if prefix is None or is_leaf(prefix) or jax.tree_util.all_leaves([prefix]):
        return [prefix] * len(jax.tree.leaves(tree))
    subtrees, structure = children_of(tree)
    if isinstance(prefix, dict) and isinstance(tree, Mapping):
        paths = jax.tree.leaves_with_path(tree, is_leaf=lambda child: child is not tree)
        keys = [path[0].key for path, _ in paths]
        if unknown := [key for key in prefix if key not in keys]:
            raise ValueError(f"the key {unknown[0]!r} is not among {keys}")
        parts = [prefix.get(key) for key in keys]
    else:
        parts, own = children_of(prefix)
        if own != structure:
            raise ValueError(f"{own} stands for {structure}")
    pairs = zip(parts, subtrees, strict=True)
    return [leaf for part, subtree in pairs for leaf in spread_over(part, subtree, is_leaf)]


def is_made_of_sets(tree: PyTree) -> bool:
    return all(map(is_set_or_none, jax.tree.leaves(tree, is_leaf=is_set_or_none)))


def sets_by_leaf(sets: PyTree, tree: PyTree, name: str, tree_name: str = "x0") -> list[Set | None]:
    """The set for each leaf of `tree`, from a pytree of sets that is a prefix of it."""
    if not is_made_of_sets(sets):
        raise TypeError(
            f"{name} must be a set or a pytree of sets and None, but it is {sets!r}. Write bounds "
            "as jc.Interval(lower, upper), and functions as jc.Equality or jc.Inequality in "
            "`constraints`."
        )
    try:
        return spread_over(sets, tree, is_set_or_none)
    except ValueError as error:
        structure = jax.tree.structure(sets, is_leaf=is_set_or_none)
        raise ValueError(
            f"{name} has the structure {structure}, which is not a prefix of {tree_name}'s: "
            f"{error}. Mirror {tree_name}, with None for a free leaf; to intersect sets, put the "
            "others in `constraints`."
        ) from None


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
