"""Runs traced code to record its decisions at a point, or to replay them at another.

A replayed function is smooth: it is the piece that holds at the first point, continued beyond it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcon.kinks.choices import CHOICES, STEPWISE, is_choice
from jaxcon.staging.calls import called, scan_counts
from jaxcon.staging.code import Code, bind, nested_equations

_PLAIN_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "call_hi_primitive"}
# A custom derivative usually marks a function that is smooth but computed in cases, like softplus.
# One that is made of only these, like relu, has real kinks.
_PIECEWISE_LINEAR = {*CHOICES, "jit", "select_n", "add", "sub", "neg", "broadcast_in_dim"}


class _Moving(NamedTuple):
    """A value that changes continuously with the variables."""

    value: Any


def _value(item: Any) -> Any:
    return item.value if isinstance(item, _Moving) else item


def _is_transparent(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive.name in _PLAIN_CALLS
    body = nested_equations(equation.params["call_jaxpr"].eqns)
    return all(inner.primitive.name in _PIECEWISE_LINEAR for inner in body)


def may_have_kinks(equations: Sequence[JaxprEqn]) -> bool:
    """A quick look, which does not ask what depends on the variables."""
    for equation in equations:
        if _is_transparent(equation):
            found = may_have_kinks(called(equation, equation.invars)[0].eqns)
        elif equation.primitive.name == "scan":
            found = may_have_kinks(equation.params["jaxpr"].eqns)
        else:
            found = is_choice(equation)
        if found:
            return True
    return False


class Pass:
    """With no `given` decisions it records them."""

    def __init__(self, given: Sequence[Any] | None = None) -> None:
        self._given: Iterator[Any] | None = None if given is None else iter(given)
        self.decisions: list[Any] = []
        self.switches: list[Array] = []

    def run(self, code: Code, constants: Sequence[Any], variables: Sequence[Array]) -> list[Any]:
        return [
            _value(item) for item in code.run([*constants, *map(_Moving, variables)], self._apply)
        ]

    def _call(self, jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
        code, constants = Code.of(jaxpr)
        return code.run([*constants, *operands], self._apply)

    def _apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, values = equation.primitive.name, [_value(item) for item in operands]
        if name == "stop_gradient" or not any(isinstance(item, _Moving) for item in operands):
            return bind(equation, values)
        if _is_transparent(equation):
            return self._call(*called(equation, operands))
        results: Sequence[Any]
        if name == "scan" and may_have_kinks([equation]):
            results = self._scan(equation, operands)
        elif is_choice(equation):
            choice = CHOICES[name]
            decision = (
                choice.decide(equation, *values) if self._given is None else next(self._given)
            )
            results, switches = choice.apply(equation, decision, *values)
            self.decisions.append(decision)
            # An infinite limit, as in `clip(x, -inf, 1)`, is never reached.
            self.switches += [jnp.where(jnp.isfinite(s), s, 0).ravel() for s in switches]
        else:
            results = bind(equation, values)
        moves = name not in STEPWISE
        return [
            _Moving(r) if moves and jnp.issubdtype(r.dtype, jnp.floating) else r for r in results
        ]

    def _scan(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        (first, count), params = scan_counts(equation), equation.params
        carry, rows = operands[first : first + count], operands[first + count :]

        def trip(carry: list[Array], own: tuple[list[Array], Any]) -> tuple[list[Array], Any]:
            inner, pairs = Pass(own[1]), zip(own[0], rows, strict=True)
            carried = [_Moving(c) if jnp.issubdtype(c.dtype, jnp.floating) else c for c in carry]
            row = [_Moving(x) if isinstance(whole, _Moving) else x for x, whole in pairs]
            results = inner._call(params["jaxpr"], [*operands[:first], *carried, *row])
            results = [jnp.asarray(_value(item)) for item in results]
            return results[:count], (results[count:], inner.decisions, inner.switches)

        given = None if self._given is None else next(self._given)
        last, (stacked, decisions, switches) = lax.scan(
            trip,
            [jnp.asarray(_value(item)) for item in carry],
            ([_value(item) for item in rows], given),
            params["length"],
            params["reverse"],
        )
        self.decisions.append(decisions)
        self.switches += [switch.ravel() for switch in switches]
        return [*last, *stacked]
