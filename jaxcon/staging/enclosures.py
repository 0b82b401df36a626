"""Interval arithmetic on traced code: limits on its results, for arguments anywhere in a box.

A limit that is not known is NaN or infinite, as is every result of an operation with no rule here.
The limits are rounded to nearest, so their user must allow for rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxcon.arrays import ROUNDINGS, eps, is_real
from jaxcon.staging.calls import called
from jaxcon.staging.code import Traced, bind, interpreted
from jaxcon.staging.operations import DYNAMIC_SLICES, PLAIN_CALLS, REARRANGEMENTS, RISING
from jaxcon.staging.parameters import has_known_parameters

# No result falls as any floating operand rises. Outside its domain, a limit is NaN.
_MONOTONE = {
    *REARRANGEMENTS,
    *DYNAMIC_SLICES,
    *RISING,
    *("gather", "scatter-add", "scatter_add", "select_n", "convert_element_type", "copy"),
    *("add", "add_any", "reduce_sum", "cumsum", "stop_gradient", "sqrt", "log", "log1p"),
}


@dataclass(frozen=True, eq=False)
class Enclosure:
    lower: Any
    upper: Any

    @staticmethod
    def of(value: Any) -> "Enclosure":
        return value if isinstance(value, Enclosure) else Enclosure(value, value)

    @staticmethod
    def around(values: Sequence[Array]) -> "Enclosure":
        return Enclosure(reduce(jnp.minimum, values), reduce(jnp.maximum, values))

    @property
    def ends(self) -> tuple[Any, ...]:
        return (self.lower,) if self.lower is self.upper else (self.lower, self.upper)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.upper, -self.lower)

    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return Enclosure(self.lower - other.upper, self.upper - other.lower)

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        """Zero times anything is zero, since an infinite limit is never reached."""
        pairs = ((a, b) for a in self.ends for b in other.ends)
        return Enclosure.around([jnp.where((a == 0) | (b == 0), 0, a * b) for a, b in pairs])

    def reciprocal(self) -> "Enclosure":
        if self.lower is self.upper:
            return Enclosure.of(1 / jnp.asarray(self.lower))
        is_apart = (self.lower > 0) | (self.upper < 0)
        return Enclosure(*(jnp.where(is_apart, 1 / end, jnp.nan) for end in self.ends[::-1]))

    def power(self, exponent: int) -> "Enclosure":
        if exponent < 0:
            return self.power(-exponent).reciprocal()
        if exponent % 2:
            return Enclosure(self.lower**exponent, self.upper**exponent)
        nearest = jnp.maximum(jnp.maximum(self.lower, -self.upper), 0)
        return Enclosure(nearest**exponent, jnp.maximum(-self.lower, self.upper) ** exponent)

    def centred(self) -> tuple[Array, Array]:
        """Its middle, and a radius with room for the rounding of sums of such."""
        middle = (self.lower + self.upper) / 2
        return middle, (self.upper - self.lower) / 2 + ROUNDINGS * eps(middle) * jnp.abs(middle)


def _product(equation: JaxprEqn, left: Enclosure, right: Enclosure) -> Enclosure:
    def times(a: Array, b: Array) -> Array:
        return bind(equation, [a, b])[0]

    (a, a_radius), (b, b_radius) = left.centred(), right.centred()
    radius = times(jnp.abs(a), b_radius) + times(a_radius, jnp.abs(b) + b_radius)
    return Enclosure(times(a, b) - radius, times(a, b) + radius)


def _real_power(equation: JaxprEqn, base: Enclosure, exponent: Enclosure) -> Enclosure:
    """Of a base that is not negative, the extremes are at the corners."""
    bases = (jnp.where(end >= 0, end, jnp.nan) for end in base.ends)
    return Enclosure.around([bind(equation, [a, b])[0] for a in bases for b in exponent.ends])


def _wave(equation: JaxprEqn, angle: Enclosure) -> Enclosure:
    middle, radius = angle.centred()
    (value,) = bind(equation, [middle])
    return Enclosure(jnp.fmax(value - radius, -1), jnp.fmin(value + radius, 1))


RULES: dict[str, Callable[..., Enclosure]] = {
    "neg": lambda _, a: -a,
    "sub": lambda _, a, b: a - b,
    "mul": lambda _, a, b: a * b,
    "div": lambda _, a, b: a * b.reciprocal(),
    "square": lambda _, a: a.power(2),
    "one_minus_square": lambda _, a: Enclosure.of(1) - a.power(2),
    "integer_pow": lambda equation, a: a.power(int(equation.params["y"])),
    "pow": _real_power,
    "dot_general": _product,
    "sin": _wave,
    "cos": _wave,
}


def _apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    kinds: list[Any] = [variable.aval for variable in equation.outvars]
    varying = [
        a.aval
        for a, own in zip(equation.invars, operands, strict=True)
        if isinstance(own, Enclosure)
    ]
    if not varying and not equation.effects:
        return bind(equation, operands)
    if name in PLAIN_CALLS or name == "custom_jvp_call":
        return interpreted(*called(equation, operands), _apply)
    given = list(map(Enclosure.of, operands))
    if all(map(is_real, [*varying, *kinds])) and has_known_parameters(equation):
        if name in RULES:
            return [RULES[name](equation, *given)]
        if name in _MONOTONE:
            lower = bind(equation, [own.lower for own in given])
            return list(map(Enclosure, lower, bind(equation, [own.upper for own in given])))
    unknown = (
        jnp.full(kind.shape, jnp.nan, kind.dtype if is_real(kind) else float) for kind in kinds
    )
    return [Enclosure(-limit, limit) for limit in unknown]


def enclosed(function: Callable[[Array], Any], box: Enclosure) -> list[Enclosure]:
    """One for each leaf of its result, with an infinity for each limit that is not known."""
    traced = Traced.of(function, box.lower)
    found = map(Enclosure.of, traced.code.run([*traced.constants, box], _apply))
    return [Enclosure(jnp.fmax(own.lower, -jnp.inf), jnp.fmin(own.upper, jnp.inf)) for own in found]
