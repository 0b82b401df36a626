"""Missing data points, called gaps.

Shapes cannot change under `vmap`, so a gap gets a finite value and a residual of zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, Shape, broadcasts_to, has_masked_entries, is_inexact, is_traced
from jaxcon.reading.calling import as_arrays


def _points_axes(leaf: Any, shape: Shape) -> tuple[int, ...] | None:
    """The trailing or else leading axes of an `xdata` leaf that match the data's `shape`."""
    own, rank = np.shape(leaf), len(shape)
    if not (rank and hasattr(leaf, "dtype")):
        return None
    if own[-rank:] == shape:
        return tuple(range(len(own) - rank, len(own)))
    return tuple(range(rank)) if own[:rank] == shape else None


def filled(tree: PyTree, gaps: PyTree, value: float) -> PyTree:
    if gaps is None:
        return tree
    return jax.tree.map(lambda leaf, gap: jnp.where(gap, value, leaf), tree, gaps)


def is_masked(leaf: Any) -> bool:
    return isinstance(leaf, np.ma.MaskedArray)


def under_masks(tree: PyTree) -> PyTree:
    """Strip the masks from masked arrays, which exposes the values beneath them."""
    return jax.tree.map(lambda leaf: leaf.data if is_masked(leaf) else leaf, tree)


def with_nan_for_gaps(column: Any) -> np.ndarray:
    return np.ma.asarray(as_arrays(column), float).filled(np.nan)


def _missing(leaf: Any, omits_nan: bool) -> Any:
    """A mask of the leaf's missing entries, or None if it is known to have none."""
    gaps = np.ma.getmaskarray(leaf) if has_masked_entries(leaf) else None
    if not (omits_nan and hasattr(leaf, "dtype") and is_inexact(leaf)):
        return gaps
    if is_traced(leaf):
        return jnp.isnan(leaf)
    gaps = np.isnan(np.asarray(leaf)) | (False if gaps is None else gaps)
    return gaps if gaps.any() else None


def _raise_for_nan(data: PyTree) -> None:
    for leaf in jax.tree.leaves(data):
        is_known = hasattr(leaf, "dtype") and not is_traced(leaf) and is_inexact(leaf)
        if is_known and np.isnan(np.ma.filled(leaf, 0)).any():
            raise ValueError(
                "The data contain NaN. Use nan_policy='omit' to leave those points out."
            )


def without_gaps(
    xdata: PyTree, ydata: PyTree, sigma: PyTree, policy: str | None
) -> tuple[PyTree, PyTree, PyTree]:
    """`xdata` and `ydata` with their gaps filled, and the gaps' mask, or None if there are none."""
    if policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy={policy!r} must be None, 'raise' or 'omit'.")
    arrays, omits_nan = as_arrays(xdata), policy == "omit"
    if policy == "raise":
        _raise_for_nan((arrays, ydata))
    if not (omits_nan or any(map(is_masked, jax.tree.leaves((arrays, ydata, sigma))))):
        return xdata, ydata, None
    shapes, in_x = [np.shape(leaf) for leaf in jax.tree.leaves(ydata)], []

    def patched(leaf: Any) -> Any:
        """Copy a valid point into the gaps, so that the model and its derivatives stay finite."""
        missing, plain = _missing(leaf, omits_nan), under_masks(leaf)
        # An axis such as time may be shared by several rows of `ydata`.
        shared = [shapes[0][k:] for k in range(len(shapes[0]))] if is_masked(leaf) else []
        shape = next((s for s in [*shapes, *shared] if _points_axes(leaf, s)), None)
        if missing is not None and shape is None and has_masked_entries(leaf):
            raise ValueError(
                f"xdata has masked entries in an array of shape {leaf.shape}, which has no entry "
                f"for each point of ydata, shaped {shapes[0]}. Mask ydata instead."
            )
        if missing is None or shape is None:
            return plain
        axes, front = _points_axes(leaf, shape) or (), range(len(shape))
        rows, missing = (jnp.moveaxis(a, axes, front) for a in (plain, missing))
        points, is_gap = (a.reshape(np.prod(shape), -1) for a in (rows, missing))
        is_gap = is_gap.any(1)
        in_x.append(is_gap.reshape(shape))
        points = jnp.where(is_gap[:, None], points[jnp.argmin(is_gap)], points)
        return jnp.moveaxis(points.reshape(rows.shape), front, axes)

    def gaps_of(spread: Any, leaf: Any) -> Any:
        shape, gaps = np.shape(leaf), _missing(leaf, omits_nan)
        gaps = np.zeros(shape, bool) if gaps is None else gaps
        if has_masked_entries(spread):
            if not broadcasts_to(spread.shape, shape):
                raise ValueError("sigma has masked entries, so it must have one for each point.")
            gaps = gaps | spread.mask
        for more in in_x:
            gaps = gaps | more if shape[len(shape) - more.ndim :] == more.shape else gaps
        return gaps

    is_changed = any(map(is_masked, jax.tree.leaves(arrays)))
    arrays = jax.tree.map(patched, arrays)
    gaps = jax.tree.map(
        lambda spread, data: jax.tree.map(lambda leaf: gaps_of(spread, leaf), data),
        False if sigma is None else sigma,
        ydata,
    )
    return arrays if in_x or is_changed else xdata, filled(under_masks(ydata), gaps, 0), gaps
