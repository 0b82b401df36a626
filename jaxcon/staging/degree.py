"""The polynomial degree of traced code in some of its inputs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcon.arrays import is_real
from jaxcon.staging.calls import called, scan_counts
from jaxcon.staging.code import Code
from jaxcon.staging.operations import INDEXING, LINEAR, PRODUCTS
from jaxcon.staging.parameters import has_known_parameters

_LINEAR = {*LINEAR, *INDEXING, "convert_element_type", "scatter-add", "scatter_add"}


def degrees(code: Code, inputs: Sequence[float]) -> list[float]:
    """Of each output, or infinity if it may be no polynomial."""
    return [_number(degree) for degree in code.run(inputs, _apply)]


def _number(degree: Any) -> float:
    return 0 if isinstance(degree, np.ndarray) else degree  # An empty array comes as itself.


def _is_infinity(atom: Any) -> bool:
    return isinstance(atom, Literal) and bool(np.all(np.isinf(atom.val)))


def _of_jaxpr(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    code, constants = Code.of(jaxpr)
    return degrees(code, [0] * len(constants) + list(inputs))


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[float]:
    name, inputs = equation.primitive.name, [_number(operand) for operand in operands]
    kinds: list[Any] = [var.aval for var in equation.outvars]
    if not any(inputs):
        return [0] * len(kinds)
    if name == "jit":
        return _of_jaxpr(*called(equation, inputs))
    if name == "scan":
        return _of_scan(equation, inputs)
    if name == "eq" and any(map(_is_infinity, equation.invars)) and max(inputs) < math.inf:
        return [0]  # A polynomial is infinite only through its coefficients.
    if not has_known_parameters(equation):
        return [math.inf] * len(kinds)
    degree = math.inf
    if name in _LINEAR or (name == "div" and not inputs[1]):
        degree = max(inputs)
    elif name in PRODUCTS:
        degree = sum(inputs)
    elif name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        degree = inputs[0] * int(equation.params.get("y", 2))
    # An index or a flag that depends on the inputs makes whatever uses it no polynomial.
    return [degree if is_real(kind) else math.inf for kind in kinds]


def _of_scan(equation: JaxprEqn, inputs: list[float]) -> list[float]:
    first, count = scan_counts(equation)
    for _ in range(count + 2):
        carried = inputs[first : first + count]
        results = _of_jaxpr(equation.params["jaxpr"], inputs)
        inputs[first : first + count] = map(max, carried, results[:count])
        if inputs[first : first + count] == carried:
            return carried + results[count:]
    return [math.inf] * len(equation.outvars)
