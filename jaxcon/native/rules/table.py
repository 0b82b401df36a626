"""The table from JAX's primitives to their native rules, and the interpreter that applies it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native.diagonals import diagonal_after
from jaxcon.native.tensors import Builder, Tensor, stored_type
from jaxcon.staging.code import Code
from jaxcon.staging.constants import evaluated

Rule = Callable[..., Tensor | Sequence[Tensor]]

# Each rule is called as `rule(builder, equation, *operands)`.
RULES: dict[str, Rule] = {}
# For a rule that does not cover every use of its primitive, whether it covers this one.
COVERS: dict[str, Callable[[JaxprEqn], bool]] = {}


def rule(*names: str, covers: Callable[[JaxprEqn], bool] | None = None) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        COVERS.update(dict.fromkeys(names, covers) if covers else {})
        return function

    return register


def result_of(equation: JaxprEqn, number: int = 0) -> Any:
    return equation.outvars[number].aval


def as_tensor(builder: Builder, value: Any, kind: Any = None) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "dtype") and stored_type(value) != value.dtype:
        with jax.ensure_compile_time_eval():
            value = np.array(jax.random.key_data(value), order="C").view(np.uint64)[..., 0]
    return builder.constant(np.asarray(value, stored_type(kind)))


def run(builder: Builder, code: Code, inputs: Sequence[Any]) -> list[Tensor]:
    def apply(equation: JaxprEqn, values: list[Any]) -> Sequence[Tensor]:
        operands = [
            value if type(value) is Tensor else as_tensor(builder, value, atom.aval)
            for value, atom in zip(values, equation.invars, strict=True)
        ]
        if all(operand.values is not None for operand in operands):
            known = evaluated(equation, [operand.values for operand in operands])
            if known is not None:
                return [builder.constant(known)]
        result = RULES[equation.primitive.name](builder, equation, *operands)
        if isinstance(result, Tensor) and any(operand.diagonal for operand in operands):
            result = replace(result, diagonal=diagonal_after(equation, operands))
        return [result] if isinstance(result, Tensor) else result

    results = zip(code.run(inputs, apply), code.types, strict=True)
    return [as_tensor(builder, value, kind) for value, kind in results]


def run_jaxpr(builder: Builder, jaxpr: Any, operands: Sequence[Tensor]) -> list[Tensor]:
    if id(jaxpr) not in builder.codes:
        builder.codes[id(jaxpr)] = jaxpr, *Code.of(jaxpr)
    _, code, constants = builder.codes[id(jaxpr)]
    return run(builder, code, [*constants, *operands])


def run_function(builder: Builder, function: Callable[..., Any], *operands: Tensor) -> list[Tensor]:
    """A rule that is itself written in JAX."""
    examples = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
    wide = any(operand.dtype.itemsize == 8 for operand in operands)
    with jax.enable_x64(wide or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        return run_jaxpr(builder, jax.make_jaxpr(function)(*examples), operands)
