"""The tolerance and the sizes that a user may give."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, Vector, as_parameter, is_traced, join
from jaxcon.reading.variables import Layout, is_list_of_numbers


def read_tolerance(tol: Any, layout: Layout) -> Any:
    if tol is None:
        return 1e-8 if layout.dtype == np.float64 else 1e-5
    numeric = (
        isinstance(tol, numbers.Real | np.ndarray | jax.Array) and getattr(tol, "shape", ()) == ()
    )
    if not numeric or not (is_traced(tol) or 0 < float(tol) < np.inf):
        raise ValueError(f"tol must be a positive number or None, but it is {tol!r}.")
    return tol


def read_scale(scale: PyTree, layout: Layout) -> Vector | None:
    """As one vector, with zero where it is None."""
    if scale is None:
        return None
    given, prefix = jax.tree.flatten(scale, is_leaf=lambda s: s is None or is_list_of_numbers(s))
    sizes = [0.0 if size is None else as_parameter(size, "scale") for size in given]
    for size, original in zip(sizes, given, strict=True):
        if not (original is None or is_traced(size) or np.all((size > 0) & np.isfinite(size))):
            raise ValueError(f"scale must be positive and finite, but it holds {original}.")
    try:
        shown = jax.eval_shape(layout.shown, layout.example)
        pairs = zip(sizes, prefix.flatten_up_to(shown), strict=True)
        parts = [
            jnp.broadcast_to(s, leaf.shape) for s, tree in pairs for leaf in jax.tree.leaves(tree)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"scale={scale!r} does not fit x0, which is shaped "
            f"{layout.structure.unflatten(layout.shapes)}. Give one number, or mirror x0."
        ) from error
    kinds = layout.complex_shapes or [None] * len(parts)
    parts = [p if kind is None else jnp.repeat(p, 2) for p, kind in zip(parts, kinds, strict=True)]
    return join(parts, layout.dtype)
