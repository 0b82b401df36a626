"""Complex arithmetic, rewritten on pairs of real arrays.

The analyses and the native route then see only real operations. Code with an operation that has no
rule here, such as a long FFT, is left as it is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from jaxcon.arrays import is_traced
from jaxcon.staging.calls import called
from jaxcon.staging.code import Traced, bind, interpreted, nested_equations
from jaxcon.staging.control import retraced
from jaxcon.staging.extents import kinds_of
from jaxcon.staging.operations import LINEAR

# An FFT becomes products with matrices up to this length, and this many entries in all its axes.
_LONGEST_FFT, _LARGEST_FFT = 128, 1024
_LINEAR = {*LINEAR, "stop_gradient"}


class Pair(NamedTuple):
    real: Any
    imag: Any


class _NoRule(Exception):
    pass


def is_complex(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.complexfloating)


def _split(value: Any) -> Any:
    if isinstance(value, Pair) or not is_complex(value):
        return value
    parts = jnp if is_traced(value) else np
    return Pair(parts.real(parts.asarray(value)), parts.imag(parts.asarray(value)))


def _paired(value: Any) -> Pair:
    return value if isinstance(value, Pair) else Pair(value, jnp.zeros_like(value))


def _product(times: Callable[[Any, Any], Any], a: Any, b: Any) -> Pair:
    (p, q), (r, s) = _paired(a), _paired(b)
    return Pair(times(p, r) - times(q, s), times(p, s) + times(q, r))


def _mul(a: Any, b: Any) -> Pair:
    return _product(jnp.multiply, a, b)


def _scaled(z: Pair) -> tuple[Pair, Any]:
    """Over a constant of its own size, so that its square cannot overflow."""
    size = lax.stop_gradient(jnp.abs(z.real) + jnp.abs(z.imag))
    size = jnp.where((size == 0) | jnp.isinf(size), 1, size)
    return Pair(z.real / size, z.imag / size), size


@jax.jit
def _modulus(real: Any, imag: Any) -> Any:
    """As JAX's own, it does not overflow, and has the slope zero at zero."""
    (p, q), size = _scaled(Pair(real, imag))
    is_zero = (p == 0) & (q == 0)
    return jnp.where(is_zero, 0, size * jnp.sqrt(jnp.where(is_zero, 1, p * p + q * q)))


def is_modulus(equation: JaxprEqn) -> bool:
    """Whether it is `√(a² + b²)` of its two operands, with guards that hide that from analyses."""
    return equation.primitive.name == "jit" and equation.params["name"] == "_modulus"


def _abs(z: Pair) -> Any:
    return _modulus(*z)


def _inverse(z: Pair) -> Pair:
    is_huge = jnp.isinf(z.real) | jnp.isinf(z.imag)
    (p, q), size = _scaled(Pair(jnp.where(is_huge, 1, z.real), jnp.where(is_huge, 0, z.imag)))
    factor = jnp.where(is_huge, 0, 1 / (size * (p * p + q * q)))
    return Pair(p * factor, -q * factor)


def _exp(z: Pair) -> Pair:
    size = jnp.exp(z.real)
    is_real = jnp.isinf(size) & (z.imag == 0)
    return Pair(size * jnp.cos(z.imag), jnp.where(is_real, 0, size) * jnp.sin(z.imag))


def _sqrt(z: Pair) -> Pair:
    """On the cut JAX takes the upper side, whatever the sign of the zero."""
    root = _pow(z, jnp.full_like(z.real, 0.5))
    sign = jnp.where((z.imag == 0) & (root.imag < 0), -1, jnp.ones_like(z.real))
    return Pair(sign * root.real, sign * root.imag)


def _log(z: Pair) -> Pair:
    return Pair(jnp.log(_abs(z)), jnp.arctan2(z.imag, z.real))


def _pow(z: Pair, exponent: Any) -> Pair:
    is_zero, exponent = (z.real == 0) & (z.imag == 0), _paired(exponent)
    power = _exp(_mul(_log(Pair(jnp.where(is_zero, 1, z.real), z.imag)), exponent))
    at_zero = lax.stop_gradient(jnp.zeros_like(power.real) ** exponent.real)
    return Pair(jnp.where(is_zero, at_zero, power.real), jnp.where(is_zero, 0, power.imag))


def _integer_pow(z: Pair, y: int) -> Pair:
    if y <= 1:
        return z if y == 1 else _inverse(_integer_pow(z, -y)) if y else _paired(z.real**0)
    half = _integer_pow(_mul(z, z), y // 2)
    return _mul(half, z) if y % 2 else half


def _tanh(z: Pair) -> Pair:
    real, imag = jnp.tanh(z.real), jnp.tan(z.imag)
    return _mul(Pair(real, imag), _inverse(Pair(jnp.ones_like(real), real * imag)))


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "complex": lambda p, q: Pair(*jnp.broadcast_arrays(p, q)),
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: Pair(_paired(z).real, -_paired(z).imag),
    "abs": _abs,
    "mul": _mul,
    "div": lambda a, b: _mul(a, _inverse(b)),
    "square": lambda z: _mul(z, z),
    "exp": _exp,
    "log": _log,
    "pow": _pow,
    "sqrt": _sqrt,
    "sin": lambda z: Pair(jnp.sin(z[0]) * jnp.cosh(z[1]), jnp.cos(z[0]) * jnp.sinh(z[1])),
    "cos": lambda z: Pair(jnp.cos(z[0]) * jnp.cosh(z[1]), -jnp.sin(z[0]) * jnp.sinh(z[1])),
    "tanh": _tanh,
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
}


def _fft(z: Any, fft_type: Any, fft_lengths: Sequence[int]) -> Any:
    """Each axis in turn, by the transforms of the unit vectors."""
    if max(fft_lengths) > _LONGEST_FFT or math.prod(fft_lengths) > _LARGEST_FFT:
        raise _NoRule
    kind, last, dtype = lax.FftType(fft_type).name, fft_lengths[-1], _paired(z).real.dtype

    def along(axis: int, z: Any, rows: np.ndarray) -> Pair:
        def times(a: Any, b: Any) -> Any:
            product = jnp.tensordot(a, b.astype(dtype), (axis, 0), precision="highest")
            return jnp.moveaxis(product, -1, axis)

        if isinstance(z, Pair):
            return _product(times, z, Pair(rows.real, rows.imag))
        return Pair(times(z, rows.real), times(z, rows.imag))

    transform = np.fft.ifft if kind.startswith("I") else np.fft.fft
    if kind != "IRFFT":
        z = along(-1, z, (np.fft.rfft if kind == "RFFT" else transform)(np.eye(last)))
    for axis, length in enumerate(fft_lengths[:-1], -len(fft_lengths)):
        z = along(axis, z, transform(np.eye(length)))
    if kind != "IRFFT":
        return z
    units = np.eye(last // 2 + 1)
    return along(-1, z, np.fft.irfft(units, last) - 1j * np.fft.irfft(1j * units, last)).real


def _call(jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
    return [_split(result) for result in interpreted(jaxpr, operands, _Rewriter().apply)]


def _has_complex(equations: Sequence[JaxprEqn]) -> bool:
    return any(is_complex(kind) for e in nested_equations(equations) for kind in kinds_of(e))


class _Rewriter:
    """It writes `abs(z) ** 2` with no root, which would hide its curvature at zero."""

    def __init__(self) -> None:
        self._moduli: dict[int, tuple[Any, Pair]] = {}  # kept alive, so that ids stay theirs

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, first = equation.primitive.name, operands[0] if operands else None
        if id(first) in self._moduli and (half := _half_power(equation, operands)):
            z = self._moduli[id(first)][1]
            return [(z.real * z.real + z.imag * z.imag) ** half]
        results = _apply(equation, operands)
        if name == "abs" and isinstance(z := _split(first), Pair):
            self._moduli[id(results[0])] = results[0], z
        return results


def _half_power(equation: JaxprEqn, operands: list[Any]) -> int:
    """Half the exponent, if the operation raises its first operand to an even one. Else zero."""
    name, last = equation.primitive.name, equation.invars[-1]
    if name == "square" or (name == "mul" and operands[0] is operands[1]):
        return 1
    exponent: Any = equation.params["y"] if name == "integer_pow" else 0
    if name == "pow" and isinstance(last, Literal) and not np.ndim(last.val):
        exponent = last.val
    return int(exponent // 2) if exponent > 0 and exponent % 2 == 0 else 0


def _apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    if not _has_complex([equation]):
        return bind(equation, operands)
    name, params, operands = equation.primitive.name, equation.params, list(map(_split, operands))
    kind: Any = equation.outvars[0].aval if equation.outvars else None
    if name == "jit":
        return _call(*called(equation, operands))
    if name == "scan":
        return retraced(equation, operands, _call)
    if name in _LINEAR or (name == "gather" and params["fill_value"] is None):
        parts = [[v[k] if isinstance(v, Pair) else v for v in operands] for k in range(2)]
        return list(map(Pair, bind(equation, parts[0]), bind(equation, parts[1])))
    if name == "convert_element_type" and is_complex(kind):
        real = np.finfo(kind.dtype).dtype
        return [Pair(*(jnp.asarray(part, real) for part in _paired(operands[0])))]
    if name == "dot_general":
        numbers, precision = params["dimension_numbers"], params["precision"]
        return [_product(lambda a, b: lax.dot_general(a, b, numbers, precision), *operands)]
    if name == "integer_pow":
        return [_integer_pow(operands[0], int(params["y"]))]
    if name == "fft":
        return [_fft(operands[0], **params)]
    if name not in _ENTRYWISE:
        raise _NoRule
    return [_ENTRYWISE[name](*operands)]


def in_real_arithmetic(traced: Traced, example: Any) -> Traced:
    if not _has_complex(traced.code.equations):
        return traced
    constants = list(map(_split, traced.constants))

    def rewritten(x: Any) -> Any:
        results = map(_split, traced.code.run([*constants, *jax.tree.leaves(x)], _Rewriter().apply))
        joined = (lax.complex(*r) if isinstance(r, Pair) else jnp.asarray(r) for r in results)
        return traced.structure.unflatten(joined)

    try:
        return Traced.of(rewritten, example)
    except _NoRule:
        return traced
