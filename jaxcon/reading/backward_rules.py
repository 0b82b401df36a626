"""Gives a `custom_vjp` that acts only on data a forward mode, by transposing its backward rule.

Such a rule often differs from the true derivative on purpose, as a straight-through estimator's
does. Finite differences, the usual substitute for a missing forward mode, would ignore the rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxcon.arrays import is_inexact
from jaxcon.reading.derivatives import SUSPECTS, has_custom_vjp
from jaxcon.staging.calls import called
from jaxcon.staging.code import Traced, bind, interpreted, nested_equations


@dataclass(frozen=True)
class _Varying:
    """A value that depends on the variables."""

    value: Any


def _pushed(equation: JaxprEqn, operands: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    results, pull = jax.vjp(lambda *own: list(bind(equation, own)), *operands)
    return jax.linear_transpose(pull, results)(tuple(tangents))[0]


def _is_transposable(equation: JaxprEqn) -> bool:
    """Whether this `custom_vjp`'s backward rule can be transposed.

    A rule with loops or callbacks, such as an integrator's, is not even tried, since a trace that
    fails midway can corrupt it.
    """
    kinds: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]

    def is_plain(equations: Sequence[JaxprEqn]) -> bool:
        names = {inner.primitive.name for inner in nested_equations(equations)}
        return names & SUSPECTS <= {equation.primitive.name}

    if equation.params["num_consts"] or not (all(map(is_inexact, kinds)) and is_plain([equation])):
        return False
    examples = [jax.ShapeDtypeStruct(k.shape, k.dtype) for k in kinds[: len(equation.invars)]]
    try:
        return is_plain(jax.make_jaxpr(partial(_pushed, equation))(examples, examples).eqns)
    except Exception:  # A rule that is not linear, such as one that clips, has no transpose.
        return False


class _Transposer:
    def __init__(self) -> None:
        self.was_needed = False

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if name == "jit" and has_custom_vjp([equation]):
            return interpreted(*called(equation, operands), self.apply)
        if any(isinstance(operand, _Varying) for operand in operands):
            return list(map(_Varying, bind(equation, _values(operands))))
        if name != "custom_vjp_call" or not _is_transposable(equation):
            return bind(equation, operands)
        self.was_needed = True
        function = jax.custom_jvp(lambda *own: interpreted(*called(equation, own), bind))

        @function.defjvp
        def _(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
            # The rule may call its own function. Rewrite that call too, for second derivatives.
            pushed = jax.make_jaxpr(partial(_pushed, equation))(primals, tangents)
            return function(*primals), interpreted(pushed, [*primals, *tangents], self.apply)

        return function(*map(jnp.asarray, operands))


def _values(operands: Sequence[Any]) -> list[Any]:
    return [operand.value if isinstance(operand, _Varying) else operand for operand in operands]


def with_backward_rules_transposed(traced: Traced, example: Any) -> Traced:
    """`traced` with such rules transposed, or `traced` itself if it has none."""
    if not has_custom_vjp(traced.code.equations):
        return traced
    transposer = _Transposer()

    def transposed(x: Any) -> Any:
        inputs = [*traced.constants, *map(_Varying, jax.tree.leaves(x))]
        results = _values(traced.code.run(inputs, transposer.apply))
        return traced.structure.unflatten([jnp.asarray(value) for value in results])

    rewritten = Traced.of(transposed, example)
    return rewritten if transposer.was_needed else traced
