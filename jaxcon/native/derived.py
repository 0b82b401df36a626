"""The C library's other elementary functions, from exp, log and sin where there is no library."""

import math
from collections.abc import Callable

import numpy as np

from jaxcon.native.elementary import (
    cos,
    exp,
    expm1,
    is_positive_and_finite,
    library,
    log,
    log1p,
    series,
    sin,
)
from jaxcon.native.ir.nodes import Node

# Below tan(π/16) this many terms give the arctangent to half an ulp, by the bytes in a number.
_ARCTANGENT_TERMS = {8: 12, 4: 6}


def _root(x: Node) -> Node:
    return x.apply("sqrt")


def _atan2(y: Node, x: Node) -> Node:
    low, high = abs(x).min(abs(y)), abs(x).max(abs(y))
    slope = low.eq(high).where((high > 0).astype(x.dtype), low / high)
    for _ in range(2):  # Each halves the angle.
        slope = slope / (1 + _root(1 + slope * slope))
    terms = [4 * (-1) ** k / (2 * k + 1) for k in range(_ARCTANGENT_TERMS[x.dtype.itemsize])]
    angle = slope * series(slope * slope, terms)
    angle = (abs(y) > abs(x)).where(math.pi / 2 - angle, angle)
    return (x.like(1).apply("copysign", x) < 0).where(math.pi - angle, angle).apply("copysign", y)


def _cbrt(x: Node) -> Node:
    guess = exp(log(abs(x)) / 3)
    better = guess + (abs(x) / (guess * guess) - guess) / 3
    return is_positive_and_finite(abs(x)).where(better.apply("copysign", x), x)


def _half_exp(x: Node) -> Node:
    """Without overflowing early."""
    return 0.5 * exp(0.5 * x) * exp(0.5 * x)


def _sinh(x: Node) -> Node:
    near = (expm1(x) - expm1(-x)) / 2
    return (abs(x) < 1).where(near, _half_exp(x) - _half_exp(-x)).apply("copysign", x)


def _beyond_squares(x: Node, usual: Node) -> Node:
    return (x * np.finfo(x.dtype).eps > 1).where(log(x) + math.log(2), usual)


def _asinh(x: Node) -> Node:
    usual = log1p(abs(x) + x * x / (1 + _root(1 + x * x)))
    return _beyond_squares(abs(x), usual).apply("copysign", x)


def _acosh(x: Node) -> Node:
    return _beyond_squares(x, log1p(x - 1 + _root(x - 1) * _root(x + 1)))


DERIVED: dict[str, Callable[..., Node]] = {
    "atan2": _atan2,
    "atan": lambda x: _atan2(x, x.like(1)),
    "asin": lambda x: _atan2(x, _root((1 - x) * (1 + x))),
    "acos": lambda x: _atan2(_root((1 - x) * (1 + x)), x),
    "tan": lambda x: sin(x) / cos(x),
    "cbrt": _cbrt,
    "sinh": _sinh,
    "cosh": lambda x: _half_exp(x) + _half_exp(-x),
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda x: (log1p(x) - log1p(-x)) / 2,
}


def derived(name: str, *args: Node) -> Node:
    return library(name, *args) if args[0].block.graph.has_library else DERIVED[name](*args)
