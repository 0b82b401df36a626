"""Operations whose result is known while compiling."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcon.native.ir.nodes import Node

ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // (b or 1),
    "rem": np.fmod,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "min": np.minimum,
    "max": np.maximum,
    "neg": operator.neg,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
}


def is_magnitude(node: Node) -> bool:
    """Whether its sign bit is clear, even if it is NaN."""
    if node.op == "constant":
        return not np.signbit(node.detail)
    return node.op in ("abs", "max_magnitude")


def is_zero(node: Node) -> bool:
    return node.op == "constant" and node.detail == 0 and not np.signbit(node.detail)


def keeps_zero(op: str, args: tuple[Node, ...], zero: Node) -> bool:
    """Whether the result is the structural `zero`, which is one of the operands."""
    if op in ("add", "sub", "neg", "abs"):
        return all(map(is_zero, args))
    return op == "mul" or (op == "div" and args[0] is zero)


def simplified(op: str, a: Node, b: Node) -> Node | None:
    """`op(a, b)` if it needs no such instruction. `0 * x` stays, since `x` may not be finite."""
    if a is b and op in ("and", "or", "min", "max"):
        return a
    if b.op == "constant":
        return _with_right_constant(op, a, b)
    if a.op == "constant" and a.dtype.kind == "f":
        if (op == "lt" and a.detail == np.inf) or np.isnan(a.detail):
            return _of_nan(op, a)
        if op == "sub" and a is b.block.graph.structural_zero(a.dtype):
            return -b
        if op == "div" and a.detail == -1:
            return -(1 / b)
    return None


def _of_nan(op: str, nan: Node) -> Node | None:
    if op in ("lt", "le", "eq", "ne"):
        return nan.block.graph.constant(op == "ne", np.dtype(bool))
    return nan if op in ("add", "sub", "mul", "div", "min", "max") else None


def _with_right_constant(op: str, a: Node, b: Node) -> Node | None:
    value, kind = b.detail, a.dtype.kind
    if kind == "b":
        if op in ("and", "or"):
            return a if value == (op == "and") else b
        if op == "xor" and not value:
            return a
        return a.args[0] if op == "xor" and a.op == "xor" and a.args[1] is b else None
    if value == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
        return a
    if value == 1 and op in ("mul", "div"):
        return a
    if kind != "f":
        return b if value == 0 and op in ("mul", "and") else None
    if np.isnan(value) or (op == "lt" and value == -np.inf):
        return _of_nan(op, b)
    if op == "mul" and value == -1:
        return -a
    if (op, value) in (("min", np.inf), ("max", -np.inf)):
        return a
    if op == "max" and value == 0 and is_magnitude(a):
        return a
    fraction, exponent = math.frexp(value)
    if op == "div" and abs(fraction) == 0.5 and abs(exponent) < 100:
        return a * (1 / value)
    return None
