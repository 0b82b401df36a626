"""Finite derivatives where a zero in the data reaches a root, a power or a logarithm.

With `t = 0`, `(t / x) ** b` is zero whatever `x` and `b` are, but the chain rule makes its
derivative `0 * inf`. So the entries that such a factor pins at zero or infinity are tracked through
the code. From the first operation that is singular there, their derivatives are stopped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import is_traced
from jaxcon.staging.calls import called
from jaxcon.staging.code import Traced, bind, interpreted, nested_equations
from jaxcon.staging.operations import RESHAPES, SATURATING, SINGULAR_AT_ZERO
from jaxcon.staging.pairs import is_modulus

# Primitives whose result is decided by the first operand alone, if that is zero or infinite.
_FUNCTIONS = {*SINGULAR_AT_ZERO, *SATURATING, "exp", "expm1", "log1p", "erfc"}
_FUNCTIONS |= {"neg", "abs", "square", "integer_pow"}


@dataclass(frozen=True)
class _Varying:
    """A value that depends on the variables."""

    value: Any
    stuck: Any = None  # the entries pinned at zero or infinity; None if there are none
    is_guarded: bool = False  # it comes from a singular operation


def _is_extreme(value: Any) -> Any:
    if is_traced(value):
        return (value == 0) | jnp.isinf(value)
    extreme = np.isin(np.abs(np.asarray(value)), [0, np.inf])
    return extreme if extreme.any() else None


def _decides(name: str, place: int, operand: Any) -> Any:
    """Where this operand alone decides the result, or None."""
    is_product = name in ("mul", "div")
    if not isinstance(operand, _Varying):
        return _is_extreme(operand) if is_product else None
    if operand.stuck is not None and name in ("add", "sub"):
        return operand.stuck & jnp.isinf(operand.value)
    return operand.stuck if is_product or (name in _FUNCTIONS and place == 0) else None


def _held(where: Any, value: Any) -> Any:
    return jnp.where(where, lax.stop_gradient(value), value)


class _Guard:
    def __init__(self) -> None:
        self.was_needed = False

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, varying = equation.primitive.name, [v for v in operands if isinstance(v, _Varying)]
        values = [v.value if isinstance(v, _Varying) else v for v in operands]
        if not varying:
            return bind(equation, values)
        if name == "jit" and not is_modulus(equation):
            return interpreted(*called(equation, operands), self.apply)
        if name in RESHAPES and varying[0].stuck is not None:
            value, stuck = (bind(equation, [part])[0] for part in (values[0], varying[0].stuck))
            return [_Varying(value, stuck, varying[0].is_guarded)]
        is_guarded = name in SINGULAR_AT_ZERO or any(operand.is_guarded for operand in varying)
        # From a singular operation on, a zero factor pins no new entries. It may be a parameter,
        # and the guard would wrongly stop the derivative with respect to it.
        deciding = [(k, v) for k, v in enumerate(operands) if isinstance(v, _Varying)]
        if not is_guarded:
            deciding = list(enumerate(operands))
        found = (_decides(name, place, operand) for place, operand in deciding)
        if not (masks := [mask for mask in found if mask is not None]):
            return list(map(_Varying, bind(equation, values)))
        decided = reduce(jnp.logical_or, masks)
        if name == "pow" and isinstance(operands[0], _Varying):
            return [self._power(equation, decided, *values)]
        if is_guarded:
            self.was_needed = True
            # Stopping the operands' gradients prevents a NaN in reverse mode, and stopping the
            # result's prevents one in forward mode.
            values = [_held(decided, value) for value in values]
        elif name == "div":
            values[0] = _held(decided & (values[1] == 0), values[0])
        (result,) = bind(equation, values)
        stuck = decided & ((result == 0) | jnp.isinf(result))
        return [_Varying(_held(decided, result) if is_guarded else result, stuck, is_guarded)]

    def _power(self, equation: JaxprEqn, decided: Any, base: Any, exponent: Any) -> _Varying:
        """`base ** exponent`, guarded except at `0 ** 1`, which passes on the base's derivative."""
        self.was_needed = True
        (result,) = bind(equation, [_held(decided, base), _held(decided, exponent)])
        is_plain = decided & (base == 0) & (exponent == 1)
        stuck = decided & ~is_plain & ((result == 0) | jnp.isinf(result))
        return _Varying(jnp.where(is_plain, base, _held(decided, result)), stuck, True)


def with_zeros_guarded(traced: Traced, example: Any) -> Traced:
    """`traced` with these guards, or itself if no pinned entry reaches a singular operation."""
    equations = nested_equations(traced.code.equations)
    if not any(equation.primitive.name in SINGULAR_AT_ZERO for equation in equations):
        return traced
    guard = _Guard()

    def guarded(x: Any) -> Any:
        inputs = [*traced.constants, *map(_Varying, jax.tree.leaves(x))]
        results = traced.code.run(inputs, guard.apply)
        values = (r.value if isinstance(r, _Varying) else r for r in results)
        return traced.structure.unflatten([jnp.asarray(value) for value in values])

    rewritten = Traced.of(guarded, example)
    return rewritten if guard.was_needed else traced
