"""NumPy's evaluation of the operations that commonly prepare constant indices and masks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn


def broadcast_in_dim(array: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    sizes = dict(zip(axes, array.shape, strict=True))
    ordered = array.transpose(np.argsort(axes).astype(int))
    return np.broadcast_to(ordered.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(which.astype(int), cases, mode="clip")


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": _select,
}


def evaluated(equation: JaxprEqn, operands: Sequence[Any]) -> np.ndarray | None:
    """The result on these constants, or None for an operation that is not covered."""
    name, params = equation.primitive.name, equation.params
    if len(equation.outvars) != 1:
        return None
    kind: Any = equation.outvars[0].aval
    if not isinstance(kind.dtype, np.dtype):
        return None
    if name == "broadcast_in_dim":
        return broadcast_in_dim(operands[0], kind.shape, params["broadcast_dimensions"])
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return operands[0].reshape(kind.shape)
    if name == "transpose":
        return operands[0].transpose(params["permutation"])
    if name == "slice":
        steps = params["strides"] or [1] * operands[0].ndim
        return operands[0][
            tuple(map(slice, params["start_indices"], params["limit_indices"], steps))
        ]
    if name == "concatenate":
        return np.concatenate(operands, params["dimension"])
    with np.errstate(all="ignore"):
        # From floats to integers XLA saturates, and NumPy does not.
        if name == "convert_element_type" and (
            operands[0].dtype.kind != "f" or kind.dtype.kind == "f"
        ):
            return operands[0].astype(kind.dtype)
        if name in _ENTRYWISE:
            return np.asarray(_ENTRYWISE[name](*operands), kind.dtype)
    return None
