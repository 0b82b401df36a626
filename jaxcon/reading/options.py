"""The tolerance, the smoothing and the sizes that a user may give."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, Vector, as_parameter, is_traced, join
from jaxcon.reading.variables import Layout, is_list_of_numbers, spread_over
from jaxcon.static_leaves import removed


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.ndarray | jax.Array) and not getattr(
        value, "shape", ()
    )


def read_tolerance(tol: Any, layout: Layout) -> Any:
    if tol is None:
        return 1e-8 if layout.dtype == np.float64 else 1e-5
    if not (_is_scalar(tol) and (is_traced(tol) or 0 < float(tol) < np.inf)):
        raise ValueError(f"tol must be a positive number or None, but it is {tol!r}.")
    return tol


def read_smoothing(smoothing: Any, layout: Layout) -> Any:
    """The checked `smoothing` as an array, or None if it is known to be zero."""
    if not (_is_scalar(smoothing) and (is_traced(smoothing) or 0 <= float(smoothing) < np.inf)):
        raise ValueError(f"smoothing must be a number, zero or more, but it is {smoothing!r}.")
    if is_traced(smoothing):
        return jnp.asarray(smoothing, layout.dtype)
    return np.asarray(smoothing, layout.dtype) if smoothing else None


def read_scale(scale: PyTree, layout: Layout) -> Vector | None:
    """The checked `scale` as one vector, with zero for variables that are given no size."""
    if scale is None:
        return None
    scale = removed(scale, layout.static)

    def checked(given: Any) -> Any:
        size = as_parameter(given, "scale")
        if not (is_traced(size) or np.all((size > 0) & np.isfinite(size))):
            raise ValueError(f"scale must be positive and finite, but it holds {given}.")
        return size

    sizes = jax.tree.map(checked, scale, is_leaf=is_list_of_numbers)
    try:
        shown = jax.eval_shape(layout.shown, layout.example)
        pairs = zip(
            spread_over(sizes, shown, is_list_of_numbers), jax.tree.leaves(shown), strict=True
        )
        parts = [jnp.broadcast_to(0.0 if s is None else s, leaf.shape) for s, leaf in pairs]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"scale={scale!r} does not fit x0, which is shaped "
            f"{layout.structure.unflatten(layout.shapes)}. Give one number, or mirror x0."
        ) from error
    kinds = layout.complex_shapes or [None] * len(parts)
    parts = [p if kind is None else jnp.repeat(p, 2) for p, kind in zip(parts, kinds, strict=True)]
    return join(parts, layout.dtype)
