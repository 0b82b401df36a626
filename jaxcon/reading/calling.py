"""Calling the user's functions on their data, with errors that name the real cause."""

import inspect
import numbers
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcon.arrays import MASK_ADVICE, PyTree, has_masked_entries


def _of_pandas(column: Any) -> np.ndarray:
    """A column as an array, with NaN for `pandas.NA`, which would give an array of objects."""
    array = np.asarray(column)
    if array.dtype != object or array.ndim != 1:
        return array
    is_missing = np.array([type(entry).__name__ == "NAType" for entry in array], bool)
    if is_missing.any() and all(isinstance(entry, numbers.Real) for entry in array[~is_missing]):
        return np.where(is_missing, np.nan, array).astype(float)
    return array


def _as_array(column: Any) -> np.ndarray:
    if isinstance(column, list) and has_masked_entries(column):
        return np.ma.stack([_as_array(item) for item in column])
    return column if isinstance(column, np.ma.MaskedArray) else _of_pandas(column)


def _is_column(value: Any) -> bool:
    """Whether `value` is a numeric pandas Series, or a list of numbers or of rows of numbers."""
    if not (isinstance(value, list) or (hasattr(value, "to_numpy") and np.ndim(value) == 1)):
        return False
    try:
        return _as_array(value).dtype.kind in "biuf"
    except (TypeError, ValueError):
        return False


def as_arrays(data: PyTree) -> PyTree:
    """`data` with lists and Series as NumPy arrays, and each DataFrame as a dict of arrays."""

    def converted(leaf: Any) -> Any:
        if hasattr(leaf, "columns") and hasattr(leaf, "to_numpy"):
            return {name: _as_array(leaf[name]) for name in leaf.columns}
        return _as_array(leaf) if _is_column(leaf) else leaf

    return jax.tree.map(converted, data, is_leaf=_is_column)


def call_with_data(function: Callable[..., Any], data: tuple[Any, ...]) -> Any:
    """`function(*data)`, retried with arrays if it fails on lists or pandas objects."""
    try:
        return function(*data)
    except (TypeError, ValueError) as error:
        leaves = jax.tree.leaves(data, is_leaf=_is_column)
        if not any(_is_column(leaf) or hasattr(leaf, "to_numpy") for leaf in leaves):
            raise
        try:
            return function(*as_arrays(data))
        except (AttributeError, KeyError):  # The function needs the original types.
            raise error from None


def call_named(function: Callable[..., Any], name: str, x: PyTree, args: tuple[Any, ...]) -> Any:
    try:
        return call_with_data(lambda *data: function(x, *data), args)
    except TypeError as error:
        if _accepts(function, x, *args):
            raise
        raise TypeError(
            f"{name} cannot be called as f(x, *args) with {len(args)} args: {error}. `args` go to "
            "fun and to every constraint, so each must take them, as `lambda x, *_: ...` does."
        ) from None


def _accepts(function: Callable[..., Any], *args: Any) -> bool:
    try:
        inspect.signature(function).bind(*args)
    except TypeError:
        return False
    except ValueError:  # It has no signature to check.
        pass
    return True


def explained(error: Exception, name: str) -> Exception:
    """A clearer error for one raised while tracing `name`, or `error` itself if none is known."""
    errors, frames = jax.errors, traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    if "masked arrays" in str(error):
        return ValueError(f"{name} computes with a masked array, which JAX cannot. {MASK_ADVICE}")
    if "pandas" in str(error) or any(module.startswith("pandas.") for module in modules):
        return TypeError(
            f"{name} mixes the variables with a pandas object, which JAX cannot trace. Pass it in "
            "`args`, or convert it first with .to_numpy()."
        )
    if isinstance(error, errors.TracerArrayConversionError | errors.ConcretizationTypeError):
        return TypeError(
            f"JAX cannot trace {name}. Use jax.numpy in place of numpy and math, jnp.where in "
            "place of `if`, and no float() or int() on the variables."
        )
    if "'list'" in str(error) or "multiply sequence" in str(error):
        return TypeError(f"{name} computes with a Python list ({error}). Make it an array first.")
    return error
