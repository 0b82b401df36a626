"""A function's code with its calls inlined, and what each value depends on."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import is_real, is_traced
from jaxcon.kinks.pieces import is_transparent, opened
from jaxcon.staging.code import Traced, bind, interpreted
from jaxcon.staging.constants import evaluated


class _Flattener:
    """Inlines calls, and rewrites a few idioms into forms that lift with fewer extra variables."""

    def __init__(self) -> None:
        # Maps a value's id to the value, its operation and its operand. Holding the value keeps its
        # id from being reused.
        self._sources: dict[int, tuple[Any, str, Any]] = {}

    def _source(self, value: Any, *names: str) -> Any:
        _, name, operand = self._sources.get(id(value), (None, "", None))
        return operand if name in names else None

    def _extreme(self, sign: int, x: Any, axes: tuple[int, ...]) -> Any:
        if sign > 0 and axes and (signed := self._source(x, "abs")) is not None:
            if self._source(signed, "eigh") is not None:
                return jnp.maximum(self._extreme(1, signed, axes), -self._extreme(-1, signed, axes))
            return jnp.concatenate([signed, -signed], axes[0]).max(axes)
        if self._source(x, "eigh") is not None and x.ndim - 1 in axes:
            x, axes = x[..., -1 if sign > 0 else 0], tuple(set(axes) - {x.ndim - 1})
        if sign > 0 and self._source(x, "svd") is not None and x.ndim - 1 in axes:
            x, axes = x[..., 0], tuple(set(axes) - {x.ndim - 1})
        return (x.max if sign > 0 else x.min)(axes) if axes else x

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if is_transparent(equation):
            return interpreted(*opened(equation, operands), self.apply)
        if name in ("reduce_max", "reduce_min") and is_traced(operands[0]):
            return [self._extreme(1 if name == "reduce_max" else -1, operands[0], params["axes"])]
        results = list(bind(equation, operands))
        if name == "top_k":
            axis = params.get("axis", -1) % operands[0].ndim
            descending = lax.rev(lax.sort(operands[0], axis), (axis,))
            results[0] = lax.slice_in_dim(descending, 0, params["k"], axis=axis)
        if name == "svd" and params["subset_by_index"] is None:
            results[0] = lax.linalg.svd(operands[0], compute_uv=False)
            self._sources[id(results[0])] = results[0], name, operands[0]
        if name == "eigh" or (name == "abs" and is_real(operands[0])):
            self._sources[id(results[-1])] = results[-1], name, operands[0]
        return results


class Flow:
    """The data flow of a flattened function. Values are identified by their register numbers."""

    def __init__(self, function: Traced, example: Any) -> None:
        def flat(x: Any) -> list[Any]:
            inputs = [*function.constants, *jax.tree.leaves(x)]
            return list(map(jnp.asarray, function.code.run(inputs, _Flattener().apply)))

        traced = Traced.of(flat, example)
        self.code, self.constants = traced.code, traced.constants
        variables, code = len(jax.tree.leaves(example)), self.code
        counts = [len(self.constants) + variables, *(len(e.outvars) for e in code.equations)]
        starts = list(accumulate(counts))
        self.results = list(map(range, starts, starts[1:]))
        self.maker = {r: step for step, own in enumerate(self.results) for r in own}
        self.moving = self.downstream(set(range(len(self.constants), starts[0])))
        self.traced = self.downstream({k for k, c in enumerate(self.constants) if is_traced(c)})
        self._values = {k: np.asarray(c) for k, c in enumerate(self.constants) if _is_plain(c)}

    def downstream(self, registers: set[int]) -> set[int]:
        """Add to `registers` every register that is computed from them, and return the set."""
        for operands, results in zip(self.code.operands, self.results, strict=True):
            if not registers.isdisjoint(operands):
                registers.update(results)
        return registers

    def value(self, register: int) -> np.ndarray | None:
        """The register's value if it is a constant known at trace time, or else None."""
        if register in self.moving or register in self.traced:
            return None
        needed, steps = {register} - set(self._values), []
        for step in reversed(range(self.maker.get(register, -1) + 1)):
            if not needed.isdisjoint(self.results[step]):
                needed.update(set(self.code.operands[step]) - set(self._values))
                steps.append(step)
        if not needed <= set(self.maker) or any(self.code.equations[s].effects for s in steps):
            return None
        for step in reversed(steps):
            found = at_once(
                self.code.equations[step], map(self._values.get, self.code.operands[step])
            )
            self._values.update(zip(self.results[step], found, strict=True))
        return self._values[register]


def _is_plain(constant: Any) -> bool:
    return not is_traced(constant) and isinstance(jax.typeof(constant).dtype, np.dtype)


def at_once(equation: JaxprEqn, values: Any) -> list[Any]:
    """Evaluate `equation` on constants immediately, even while code is being traced."""
    kinds: list[Any] = [atom.aval for atom in equation.invars]
    pairs = zip(values, kinds, strict=True)
    operands = [np.asarray(v, k.dtype) if isinstance(k.dtype, np.dtype) else v for v, k in pairs]
    if (known := evaluated(equation, operands)) is not None:
        return [known]
    with jax.ensure_compile_time_eval():
        return [np.asarray(r) if _is_plain(r) else r for r in bind(equation, operands)]
