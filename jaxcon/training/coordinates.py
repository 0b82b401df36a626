"""The variables that the optimizer updates, chosen so that the parameters stay in their domain.

A leaf in a box is updated directly and then clipped. A leaf in any other set is parametrized by
coordinates in a box, which can reach the set's boundary. The state keeps those between steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import PyTree, is_inexact, library_settings
from jaxcon.reading.variables import is_attribute, sets_by_leaf
from jaxcon.sets import Integer, Set
from jaxcon.sets.base import BoxChart
from jaxcon.sets.interval import Box

# A start is moved this far inside a set other than a box: on the boundary its gradient may vanish.
_MARGIN = 1e-3

# For each leaf: None if it is not trained, () if it is updated directly, or else its coordinates.
Kept = list[Any]


def _is_trained(path: Any, leaf: Any, has_arrays: bool) -> bool:
    """A Python float that is a model's attribute, such as a dropout rate, is not trained."""
    if hasattr(leaf, "dtype"):
        return is_inexact(leaf)
    return isinstance(leaf, float) and not (has_arrays and is_attribute(path))


class Coordinates:
    def __init__(self, params: PyTree, domain: PyTree) -> None:
        self._params = params
        self._leaves, self._structure = jax.tree.flatten(params)
        self._regions = sets_by_leaf(domain, params, "domain", "the parameters")

    def _chart(self, number: int) -> BoxChart | None:
        region, leaf = self._regions[number], self._leaves[number]
        return region.astype(jnp.result_type(leaf))._box_chart(jnp.shape(leaf)) if region else None

    @library_settings()
    def first(self) -> Kept:
        def kept(number: int, region: Set | None) -> Any:
            if region is None:
                return ()
            leaf, chart = jnp.asarray(self._leaves[number]), self._chart(number)
            if isinstance(region, Integer) or jnp.iscomplexobj(leaf):
                raise TypeError("Training takes no Integer, and no set on a complex parameter.")
            region._check(leaf.shape, as_domain=True)
            if isinstance(region, Box) or chart is None:
                return ()
            return chart.inverse(region.astype(leaf.dtype).move_inside(leaf, _MARGIN))

        paths = [path for path, _ in jax.tree.leaves_with_path(self._params)]
        has_arrays = any(hasattr(leaf, "dtype") for leaf in self._leaves)
        found = [
            kept(number, region) if _is_trained(path, leaf, has_arrays) else None
            for number, (path, leaf, region) in enumerate(
                zip(paths, self._leaves, self._regions, strict=True)
            )
        ]
        if all(own is None for own in found):
            raise ValueError(f"The parameters hold no floating numbers: {self._params!r}.")
        return found

    def _each(self, free: PyTree) -> list[Any]:
        return self._structure.flatten_up_to(free)

    def free(self, kept: Kept) -> PyTree:
        """The optimizer's variables: a pytree like the parameters, with None where not trained."""
        if len(kept) != len(self._leaves):
            raise ValueError("The parameters do not have the structure that they had in init.")
        pairs = zip(kept, self._leaves, strict=True)
        moved = [jnp.asarray(leaf) if isinstance(own, tuple) else own for own, leaf in pairs]
        return self.clipped(self._structure.unflatten(moved))

    @library_settings()
    def clipped(self, free: PyTree) -> PyTree:
        def clip(number: int, u: Array | None) -> Array | None:
            chart = None if u is None else self._chart(number)
            return u if chart is None else jnp.clip(u, chart.lower, chart.upper).astype(u.dtype)  # type: ignore[arg-type, union-attr]

        return self._structure.unflatten(clip(*pair) for pair in enumerate(self._each(free)))

    def keep(self, kept: Kept, free: PyTree) -> Kept:
        pairs = zip(kept, self._each(free), strict=True)
        return [own if isinstance(own, tuple) else u for own, u in pairs]

    @library_settings()
    def params(self, free: PyTree) -> PyTree:
        def mapped(number: int, u: Array | None) -> Any:
            if u is None:
                return self._leaves[number]
            return chart.forward(u) if (chart := self._chart(number)) else u

        return self._structure.unflatten(mapped(*pair) for pair in enumerate(self._each(free)))
