"""Elementwise operations whose result is known without running them.

Derivatives are full of zeros and ones, and most bounds are constants. A known zero times anything
counts as zero, as it does for JAX's own symbolic zeros.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

# Larger constants are left to XLA, which need not store them.
LARGEST_CONSTANT = 4096

_NUMPY: dict[Hashable, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "convert_element_type": lambda value: value,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "sub": np.subtract,
    ("integer_pow", 2): np.square,
}
_NUMPY_FOR_FLOATS: dict[Hashable, Callable[..., Any]] = {"div": np.divide, "sqrt": np.sqrt}
# The operand that leaves the other as it is, and the one that decides the result alone.
_NEUTRAL: dict[Hashable, float] = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf, "or": 0}
_ABSORBING: dict[Hashable, float] = {"mul": 0, "and": 0}


def is_constant(value: Any) -> bool:
    return isinstance(value, np.generic | np.ndarray) and value.dtype != object


def uniform(array: np.ndarray) -> Any:
    """The one value that fills `array`, or else the array."""
    first = array.flat[0]
    if not any(array.strides):
        return first
    same = array.size <= LARGEST_CONSTANT and array.tobytes() == first.tobytes() * array.size
    return first if same else array


def neutral(name: str, dtype: Any) -> np.generic:
    """Where a reduction of floats or flags starts."""
    return dtype.type(name in ("and", "min", "mul") if dtype.kind == "b" else _NEUTRAL[name])


def _is(value: Any, number: float | None) -> bool:
    return isinstance(value, np.generic) and bool(value.item() == number)


def simplified(name: Hashable, operands: Sequence[Any], dtype: Any) -> Any:
    """A constant or one of the operands, which may still need broadcasting; otherwise None."""
    first = operands[0]
    if (
        all(map(is_constant, operands))
        and (folded := _evaluated(name, operands, dtype)) is not None
    ):
        return folded
    if name == "select_n":
        if isinstance(first, np.generic):
            return operands[1 + int(first)]
        return operands[1] if all(case is operands[1] for case in operands[2:]) else None
    if name in ("convert_element_type", "copy", "stop_gradient", ("integer_pow", 1)):
        return first if first.dtype == dtype else None
    if name == ("integer_pow", 0):
        return dtype.type(1)
    if len(operands) != 2 or any(operand.dtype != dtype for operand in operands):
        return None
    for one, other in (operands, operands[::-1]):
        is_true = dtype.kind == "b" and _is(one, 1)
        if _is(one, _NEUTRAL.get(name)) or (name == "and" and is_true):
            return other
        if _is(one, _ABSORBING.get(name)) or (name == "or" and is_true):
            return one
    keeps_first = (name == "sub" and _is(operands[1], 0)) or (name == "div" and _is(operands[1], 1))
    return first if keeps_first else None


def _evaluated(name: Hashable, operands: Sequence[Any], dtype: Any) -> Any:
    function = _NUMPY.get(name) or (_NUMPY_FOR_FLOATS.get(name) if dtype.kind == "f" else None)
    # NumPy and XLA disagree on floats that no integer can hold.
    rounds = dtype.kind in "iu" and any(operand.dtype.kind == "f" for operand in operands)
    if function is None or rounds or np.broadcast(*operands).size > LARGEST_CONSTANT:
        return None
    with np.errstate(all="ignore"):
        return np.asarray(function(*operands)).astype(dtype)[()]
