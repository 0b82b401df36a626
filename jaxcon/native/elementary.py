"""Elementary functions of a vector of lanes, by range reduction and series, to a few ulps.

A value that all lanes share goes to the C library instead, as do the rare arguments for which the
reduction fails. A device has no such library, and does all by series. It also keeps subnormal
numbers, which XLA's CPU threads treat as zero.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcon.native.ir.nodes import Node
from jaxcon.native.library import symbol

_DOUBLE = np.dtype(np.float64)
_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680009")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472296")
# Up to this exponent, the rounding of the logarithm costs a power only a few ulps.
_MODEST_EXPONENT = 16


class _Format(NamedTuple):
    bits: type
    fraction_bits: int
    bias: int
    # Terms at which each series is exact to half an ulp over its reduced range.
    exp_terms: int
    log_terms: int
    sine_terms: int
    # Constants are split into parts this long, so that their products with the count are exact.
    part_bits: int
    largest_angle: float


_FORMATS = {
    8: _Format(np.int64, 52, 1023, 13, 10, 8, 33, 1e6),
    4: _Format(np.int32, 23, 127, 7, 4, 5, 12, 4e3),
}


def library(name: str, *args: Node, only_if: Node | None = None) -> Node:
    graph, doubles = args[0].block.graph, tuple(arg.astype(_DOUBLE) for arg in args)
    if only_if is None:
        return graph.node("library", doubles, _DOUBLE, symbol(name)).astype(args[0].dtype)
    result = graph.node("library_if", (graph.any(only_if), *doubles), _DOUBLE, symbol(name))
    return result.astype(args[0].dtype)


def _suits_library(*args: Node) -> bool:
    return args[0].block.graph.has_library and not any(arg.varying for arg in args)


def _parts(value: Fraction, bits: int, count: int) -> list[float]:
    parts = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(value)[1] - bits)
        parts.append(float(round(value / unit) * unit))
        value -= Fraction(parts[-1])
    return [*parts, float(value)]


def series(x: Node, coefficients: Sequence[float]) -> Node:
    """Even and odd powers apart, which halves the chain of dependent operations."""

    def horner(some: Sequence[float]) -> Node:
        total = x.like(some[-1])
        for coefficient in reversed(some[:-1]):
            total = total * (x * x) + coefficient
        return total

    return horner(coefficients[1::2]) * x + horner(coefficients[::2])


def _nearest_integer(x: Node) -> tuple[Node, Node]:
    """As a float and as an integer. Adding a large number rounds it into the lowest bits."""
    form = _FORMATS[x.dtype.itemsize]
    shift = x.like(1.5 * 2.0**form.fraction_bits)
    shifted = x + shift
    return shifted - shift, shifted.view(form.bits) - shift.view(form.bits)


def _exp_parts(x: Node, low: Node | None = None) -> tuple[Node, Node, Node]:
    """`(a, b, r)` with `exp(x + low) = a b (1 + r)`, where `a` and `b` are powers of two."""
    form = _FORMATS[x.dtype.itemsize]
    limit = (form.bias + form.fraction_bits + 2) * math.log(2)  # Beyond it all round to zero.
    inside = x.max(-limit).min(limit)
    count, whole = _nearest_integer(inside * (1 / math.log(2)))
    rest = inside
    for part in _parts(_LN2, form.part_bits, 2):
        rest = rest - count * part
    rest = rest if low is None else rest + inside.eq(x).where(low, 0)
    terms = [1 / math.factorial(k) for k in range(2, form.exp_terms + 1)]
    half = whole >> 1
    a, b = (((k + form.bias) << form.fraction_bits).view(x.dtype) for k in (half, whole - half))
    return a, b, rest * rest * series(rest, terms) + rest


def exp(x: Node, low: Node | None = None) -> Node:
    if _suits_library(x):
        return library("exp", x)
    a, b, rest = _exp_parts(x, low)
    return (a * rest + a) * b


def expm1(x: Node) -> Node:
    if _suits_library(x):
        return library("expm1", x)
    a, b, rest = _exp_parts(x)
    near = a * b * rest + (a * b - 1)
    return x.eq(0).where(x, (x > 40).where(exp(x), near))


def is_positive_and_finite(x: Node) -> Node:
    is_positive = x >= np.finfo(x.dtype).tiny if x.block.graph.has_library else x > 0
    return is_positive & (x < np.inf)


def normalizer(x: Node) -> Node:
    """A power of two whose product with `x` is not subnormal. It is one for most."""
    limits = np.finfo(x.dtype)
    return (abs(x) < limits.tiny).where(x.like(1 / limits.eps), 1)


def _log_parts(x: Node) -> tuple[Node, Node]:
    """The logarithm of a positive number, as an exact part and a small one."""
    form = _FORMATS[x.dtype.itemsize]
    scale = x.like(1) if x.block.graph.has_library else normalizer(x)
    x, raised = x * scale, scale.eq(1).where(x.like(0), form.fraction_bits)
    bits = x.view(form.bits)
    power = (bits - x.like(math.sqrt(0.5)).view(form.bits)) >> form.fraction_bits
    excess = (bits - (power << form.fraction_bits)).view(x.dtype) - 1
    # log(1 + f) = 2 atanh(s) with s = f / (2 + f), and 2 s = f - s f.
    ratio = excess / (2 + excess)
    square = ratio * ratio
    tail = square * series(square, [2 / (2 * k + 3) for k in range(form.log_terms)])
    count = power.astype(np.int32).astype(x.dtype) - raised
    high, low = _parts(_LN2, form.part_bits, 2)
    return count * high, (count * low + ratio * (tail - excess)) + excess


def log(x: Node) -> Node:
    if _suits_library(x):
        return library("log", x)
    high, low = _log_parts(x)
    unusual = (x < 0).where(np.nan, (x < 1).where(-np.inf, x))
    return is_positive_and_finite(x).where(high + low, unusual)


def log1p(x: Node) -> Node:
    if _suits_library(x):
        return library("log1p", x)
    rounded = 1 + x
    correction = ((rounded > 0) & (rounded < np.inf)).where((x - (rounded - 1)) / rounded, 0)
    return x.eq(0).where(x, log(rounded) + correction)


def tanh(x: Node) -> Node:
    if _suits_library(x):
        return library("tanh", x)
    grown = expm1(2 * abs(x).min(20))
    return (grown / (grown + 2)).apply("copysign", x)


def power(x: Node, y: Node) -> Node:
    if y.op == "constant" and y.detail in (0, 1, 2):
        return (x.like(1), x, x * x)[int(y.detail)]
    if _suits_library(x, y):
        return library("pow", x, y)
    high, low = _log_parts(x if x.block.graph.has_library else abs(x))
    logarithm = high + low
    product = y * logarithm
    lost = y * ((high - logarithm) + low) + y.apply("fma", logarithm, -product)
    if not x.block.graph.has_library:
        return _any_power(x, y, exp(product, lost))
    usual = is_positive_and_finite(x) & (abs(y) <= _MODEST_EXPONENT)
    return usual.where(exp(product, lost), library("pow", x, y, only_if=~usual))


def _any_power(x: Node, y: Node, of_magnitude: Node) -> Node:
    """With the special cases of C's `pow`."""
    is_usual = is_positive_and_finite(abs(x)) & (abs(y) < np.inf)
    limit = ((abs(x) < 1) ^ (y > 0)).where(x.like(np.inf), 0)
    size = is_usual.where(of_magnitude, abs(x).eq(1).where(1, limit))
    is_whole = y.apply("floor").eq(y)
    is_odd = is_whole & (y * 0.5).apply("floor").ne(y * 0.5)
    is_undefined = x.ne(x) | y.ne(y) | ((x < 0) & (x > -np.inf) & ~is_whole)
    value = is_undefined.where(np.nan, is_odd.where(size.apply("copysign", x), size))
    return (x.eq(1) | y.eq(0)).where(1, value)


def _wave(name: str, x: Node, quarter_turns: int) -> Node:
    if _suits_library(x):
        return library(name, x)
    form = _FORMATS[x.dtype.itemsize]
    count, whole = _nearest_integer(x * (2 / math.pi))
    rest, has_library = x, x.block.graph.has_library
    for part in _parts(_HALF_PI, form.part_bits if has_library else form.fraction_bits, 3):
        rest = rest - count * part if has_library else count.apply("fma", x.like(-part), rest)
    square, terms = rest * rest, range(1, form.sine_terms + 1)
    sine = series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    cosine = series(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
    quadrant = whole + quarter_turns
    value = (quadrant & 1).ne(0).where(square * cosine + 1, rest * square * sine + rest)
    sign = (quadrant & 2) << (8 * x.dtype.itemsize - 2)
    value = (value.view(form.bits) ^ sign).view(x.dtype)
    value = value if quarter_turns else x.eq(0).where(x, value)
    if not has_library:  # Fused products are exact until neighbouring numbers are a radian apart.
        return (abs(x) < 2.0 ** (form.fraction_bits - 2)).where(value, np.nan)
    huge = abs(x) > form.largest_angle
    return huge.where(library(name, x, only_if=huge), value)


def sin(x: Node) -> Node:
    return _wave("sin", x, 0)


def cos(x: Node) -> Node:
    return _wave("cos", x, 1)
