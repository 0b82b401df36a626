"""Missing data. Shapes cannot change under `vmap`, so a gap is filled, and its residual is zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, Shape, is_traced
from jaxcon.reading.calling import as_arrays


def _points_axes(leaf: Any, shape: Shape) -> tuple[int, ...] | None:
    """Those along which an array of `xdata` has an entry for each point: its last, or its first."""
    own, rank = np.shape(leaf), len(shape)
    if not (rank and hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)):
        return None
    if own[-rank:] == shape:
        return tuple(range(len(own) - rank, len(own)))
    return tuple(range(rank)) if own[:rank] == shape else None


def filled(tree: PyTree, gaps: PyTree, value: float) -> PyTree:
    if gaps is None:
        return tree
    return jax.tree.map(lambda leaf, gap: jnp.where(gap, value, leaf), tree, gaps)


def without_gaps(xdata: PyTree, ydata: PyTree, policy: str | None) -> tuple[PyTree, PyTree, PyTree]:
    """The data with no NaN, and where the gaps are, which is None unless they are to be omitted."""
    if policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy={policy!r} must be None, 'raise' or 'omit'.")
    if policy is None:
        return xdata, ydata, None
    arrays = as_arrays(xdata)
    if policy == "raise":
        known = [
            a for a in jax.tree.leaves((arrays, ydata)) if hasattr(a, "dtype") and not is_traced(a)
        ]
        if any(
            jnp.issubdtype(a.dtype, jnp.inexact) and np.isnan(np.asarray(a)).any() for a in known
        ):
            raise ValueError(
                "The data contain NaN. Use nan_policy='omit' to leave those points out."
            )
        return xdata, ydata, None
    shape, in_x = np.shape(jax.tree.leaves(ydata)[0]), []

    def patched(leaf: Any) -> Any:
        """With another point's values, where the model and its slopes are finite."""
        axes = _points_axes(leaf, shape)
        if axes is None or not (is_traced(leaf) or np.isnan(np.asarray(leaf)).any()):
            return leaf
        rows = jnp.moveaxis(leaf, axes, range(len(axes)))
        points = rows.reshape(np.prod(shape), -1)
        in_x.append(jnp.isnan(points).any(1))
        points = jnp.where(in_x[-1][:, None], points[jnp.argmin(in_x[-1])], points)
        return jnp.moveaxis(points.reshape(rows.shape), range(len(axes)), axes)

    def gaps_of(leaf: Any) -> Any:
        gaps = (jnp if is_traced(leaf) else np).isnan(leaf)
        for more in in_x if gaps.shape == shape else ():
            gaps = gaps | more.reshape(shape)
        return gaps

    arrays = jax.tree.map(patched, arrays)
    gaps = jax.tree.map(gaps_of, ydata)
    return arrays if in_x else xdata, filled(ydata, gaps, 0), gaps
