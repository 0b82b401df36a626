"""A model's residuals, from the data as the user gave them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import PyTree, as_parameter, broadcasts_to, is_traced
from jaxcon.fitting.gaps import filled, is_masked, under_masks, without_gaps
from jaxcon.reading.calling import as_arrays, call_with_data
from jaxcon.reading.variables import is_list_of_numbers
from jaxcon.staging.pairs import is_complex


def _read_data(data: Any, name: str) -> PyTree:
    def read(leaf: Any) -> Any:
        if is_masked(leaf):
            return np.ma.array(read(leaf.data), mask=np.ma.getmaskarray(leaf))
        if name == "ydata" and np.any([is_complex(part) for part in jax.tree.leaves(leaf)]):
            return (jnp if is_traced(leaf) else np).asarray(leaf)
        return as_parameter(leaf, name)

    return jax.tree.map(read, as_arrays(data), is_leaf=is_list_of_numbers)


def _whitener(sigma: Any, ydata: PyTree, gaps: PyTree) -> Callable[[PyTree], PyTree]:
    """A function that makes residuals uncorrelated, of unit variance. It skips `sigma` at gaps."""
    if sigma is None:
        return lambda residuals: residuals

    def for_array(spread: Any, data: Any, gap: Any) -> Callable[[Array], Array]:
        where = (jnp if is_traced(spread, gap) else np).where
        if data.ndim == 1 and spread.shape == data.shape * 2:
            if gaps is not None:
                spread = where(gap | gap[:, None], np.eye(data.size, dtype=spread.dtype), spread)
            if not is_traced(spread) and not np.all(np.linalg.eigvalsh(spread) > 0):
                raise ValueError("sigma is a covariance matrix, so it must be positive definite.")
            root = jnp.linalg.cholesky(spread)
            return lambda r: jax.scipy.linalg.solve_triangular(root.astype(r.dtype), r, lower=True)
        if not broadcasts_to(spread.shape, data.shape):
            raise ValueError(
                f"sigma has shape {spread.shape}, but ydata has {data.shape}. Give one standard "
                "deviation, one for each point, or a covariance matrix."
            )
        spread = spread if gaps is None else where(gap, 1, spread)
        if not is_traced(spread) and not np.all(spread > 0):
            raise ValueError(f"sigma must be positive, but its least entry is {spread.min()}.")
        return lambda r: r / jnp.where(spread > 0, spread, jnp.nan).astype(r.dtype)

    def for_subtree(spread: Any, data: PyTree, own: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, gap: for_array(spread, leaf, gap), data, own)

    def by_parts(divide: Callable[[Array], Array], r: Array) -> Array:
        return jax.lax.complex(divide(r.real), divide(r.imag)) if is_complex(r) else divide(r)

    each = jax.tree.map(for_subtree, sigma, ydata, ydata if gaps is None else gaps)
    return lambda residuals: jax.tree.map(by_parts, each, residuals)


def _difference(data: Any, predicted: Any) -> Array:
    shape = np.shape(predicted)
    if not broadcasts_to(shape, data.shape):
        raise ValueError(f"The model returned shape {shape}, but ydata has {data.shape}.")
    return data - jnp.asarray(predicted)


class Misfit:
    def __init__(
        self, model: Any, xdata: Any, ydata: Any, sigma: Any, nan_policy: str | None, has_aux: bool
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function f(xdata, params), but it is {model!r}.")
        self._model, self._has_aux = model, has_aux
        ydata, sigma = _read_data(ydata, "ydata"), _read_data(sigma, "sigma")
        self._xdata, self._ydata, self.gaps = without_gaps(xdata, ydata, sigma, nan_policy)
        self.whitened = _whitener(under_masks(sigma), self._ydata, self.gaps)

    def _residuals(self, params: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        result = call_with_data(lambda x: self._model(x, params, *args), (self._xdata,))
        predicted, aux = result if self._has_aux else (result, None)
        return filled(jax.tree.map(_difference, self._ydata, predicted), self.gaps, 0), aux

    def with_aux(self, params: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        """The weighted residuals, and the model's auxiliary output."""
        residuals, aux = self._residuals(params, *args)
        return self.whitened(residuals), aux

    def with_plain(self, params: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        """The weighted residuals, and the unweighted ones."""
        residuals, _ = self._residuals(params, *args)
        return self.whitened(residuals), residuals
