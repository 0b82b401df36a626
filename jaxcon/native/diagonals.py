"""Follows the identity that seeds a Jacobian, so that a product with it takes no sum."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn

from jaxcon.native.tensors import Diagonal, Tensor


def diagonal_after(equation: JaxprEqn, operands: Sequence[Tensor]) -> Diagonal | None:
    """That of the result, where an operand has one."""
    name, params, x = equation.primitive.name, equation.params, operands[0]
    kind: Any = equation.outvars[0].aval
    if name == "dot_general" and not all(operand.shape for operand in operands):
        name = "mul"
    if name == "mul":
        x = next(operand for operand in operands if operand.diagonal)
    if x.diagonal is None:
        return None
    one, other, offset = x.diagonal
    if name in ("mul", "div", "neg", "convert_element_type", "copy"):
        return x.diagonal if x.shape == kind.shape else None
    if name in ("add", "sub", "add_any"):
        are_alike = x.diagonal == operands[1].diagonal and x.shape == operands[1].shape
        return x.diagonal if are_alike else None
    if name == "transpose":
        order = list(params["permutation"])
        return Diagonal(order.index(one), order.index(other), offset)
    if name == "slice" and set(params["strides"] or [1]) == {1}:
        starts = params["start_indices"]
        return Diagonal(one, other, offset + starts[other] - starts[one])
    return None
