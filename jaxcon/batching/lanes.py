"""Run one problem's code on many lanes at once, with the lanes on the last axis.

`jax.vmap` moves the batch to the front of most intermediate arrays and runs both sides of every
branch. Small problems want the opposite: with the lanes last each operation is one contiguous
vector loop, and a branch that no lane takes can be skipped. This interpreter does that, and hands
any operation it has no rule for to `jax.vmap`.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.batching import rules
from jaxcon.batching.control import overwrite, repeat, select
from jaxcon.batching.entries import ARITHMETIC, REARRANGEMENTS, REDUCTIONS, as_entries
from jaxcon.batching.folding import LARGEST_CONSTANT, is_constant
from jaxcon.batching.graph import Node
from jaxcon.batching.headcount import HEADCOUNT
from jaxcon.batching.values import Values, differs_by_lane, is_ordinary, settled
from jaxcon.staging.code import Code, Traced, bind

# Operations that only wrap another program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_SHORT_REDUCTION = 128
_FLAG = jax.ShapeDtypeStruct((), np.dtype(bool))


class Lanes(Values):
    """Lanes that are not `live` get unspecified results, and hold up no loop or branch."""

    def call(self, function: Traced, live: Any, *args: Any) -> list[Any]:
        """`function`, whose constants may be `Laned`, on the leaves of its arguments."""
        inputs = [*map(self.given, function.constants), *args]
        return function.code.run(inputs, partial(self._apply, live))

    def loop(
        self,
        live: Any,
        start: Sequence[Any],
        types: Sequence[Any],
        step: Callable[..., Sequence[Any]],
        test: Callable[..., Sequence[Any]],
        may_pause: Node | None = None,
    ) -> tuple[Any, list[Any]]:
        """`repeat`, for functions of `(live, *carry)`."""
        going, *carry = repeat(
            self,
            live,
            self.pieces(start, types),
            lambda going, old: self.pieces(step(going, *self.assembled(old, types)), types),
            lambda going, new: self.whole(test(going, *self.assembled(new, types))[0]),
            may_pause,
        )
        return going, self.assembled(carry, types)

    def _run(self, closed: Any, captured: Sequence[Any], live: Any, *operands: Any) -> list[Any]:
        code, constants = Code.of(closed)
        inputs = [*map(self.given, constants), *captured, *operands]
        return code.run(inputs, partial(self._apply, live))

    def _apply(self, live: Any, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._run(params[_CALLS[name]], (), live, *operands)
        types: list[Any] = [var.aval for var in equation.outvars]
        every_type = [*types, *(atom.aval for atom in equation.invars)]
        varying = any(map(differs_by_lane, operands))
        if varying and name == "while":
            return self._while(live, operands, types, **params)
        if varying and name == "cond" and "branches_platforms" not in params:
            return self._cond(live, operands, types, params["branches"])
        if varying and equation.primitive is HEADCOUNT:
            return [self._headcount(live, self.whole(operands[0]))]
        if all(map(is_ordinary, every_type)):
            constant = all(map(is_constant, operands))
            small = (varying or constant) and all(map(self.is_small, every_type))
            if name in rules.ELEMENTWISE:
                return [self._elementwise(equation, operands, types[0], small)]
            if name in REARRANGEMENTS and constant and _stays_compact(name, operands, types):
                return REARRANGEMENTS[name](params, *map(np.asarray, operands))
            if small and (results := self._by_entries(equation, operands, every_type)):
                return [settled(r, t.dtype) for r, t in zip(results, types, strict=True)]
            if varying and name in REDUCTIONS and _is_short(equation):
                return [self.reduction(REDUCTIONS[name], self.whole(operands[0]), params["axes"])]
        return self._by_arrays(live, equation, operands, types)

    def _headcount(self, live: Any, own: Node) -> Node:
        def compute(marks: Any) -> Any:
            return rules.count(rules.spread(marks, self.lanes))

        marks = select(self, live, [own], [np.int32(0)])
        return self.node(compute, marks, (), own.dtype, varying=False)

    def _elementwise(self, equation: JaxprEqn, operands: list[Any], kind: Any, small: bool) -> Any:
        name: Hashable = equation.primitive.name
        if name in ("integer_pow", "round"):
            name = name, *equation.params.values()
        name = "add" if name == "add_any" else name
        function = partial(equation.primitive.bind, **equation.params)
        if not small:
            return self.elementwise(name, function, list(map(self.whole, operands)), kind)
        scalar = jax.ShapeDtypeStruct((), kind.dtype)
        columns = [np.broadcast_to(self.split(operand), kind.shape).flat for operand in operands]
        entries = (
            self.elementwise(name, function, row, scalar) for row in zip(*columns, strict=True)
        )
        return settled(as_entries(entries, kind.shape), kind.dtype)

    def _by_entries(
        self, equation: JaxprEqn, operands: list[Any], types: Sequence[Any]
    ) -> Sequence[np.ndarray]:
        name = equation.primitive.name
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](equation.params, *map(self.split, operands))
        if name in ARITHMETIC and all(t.size and t.dtype == types[0].dtype for t in types):
            result = ARITHMETIC[name](self, equation.params, *map(self.split, operands))
            return [] if result is None else [result]
        return []

    def _by_arrays(
        self, live: Any, equation: JaxprEqn, operands: list[Any], types: Sequence[Any]
    ) -> list[Any]:
        lanes, name = self.lanes, equation.primitive.name
        inputs = list(map(self.whole, operands))
        varying = any(map(differs_by_lane, inputs))
        one_by_one = varying and rules.goes_lane_by_lane(equation)

        def compute(*values: Any) -> Sequence[Any]:
            arrays = list(values[: len(operands)])
            if one_by_one:
                return rules.lane_by_lane(equation, arrays, rules.spread(values[-1], lanes))
            return rules.in_lanes(equation, arrays, lanes) if varying else bind(equation, arrays)

        inputs += [live] if one_by_one else []
        inputs += self.effects[-1:] if equation.effects and not one_by_one else []
        node = self.node(compute, inputs, (), None, _key(equation), varying)
        self.effects.extend([node] if equation.effects else [])
        results = self.results(node, types)
        if varying and name in rules.WRITTEN_OUT and is_ordinary(types[0]):
            return [self.apply("store", results[0])]
        return results

    def _while(
        self,
        live: Any,
        operands: list[Any],
        types: Sequence[Any],
        cond_nconsts: int,
        cond_jaxpr: Any,
        body_nconsts: int,
        body_jaxpr: Any,
    ) -> list[Any]:
        captured = cond_nconsts + body_nconsts
        step = partial(self._run, body_jaxpr, operands[cond_nconsts:captured])
        test = partial(self._run, cond_jaxpr, operands[:cond_nconsts])
        return self.loop(live, operands[captured:], types, step, test)[1]

    def _cond(
        self, live: Any, operands: list[Any], types: Sequence[Any], branches: Sequence[Any]
    ) -> list[Any]:
        index, inputs = self.whole(operands[0]), operands[1:]
        if is_constant(index):
            return self._run(branches[int(index)], inputs, live)
        results: Any = None
        for number, branch in enumerate(branches):
            chosen = self.elementwise("eq", lax.eq, [index, index.dtype.type(number)], _FLAG)
            taken = self.apply("and", live, chosen)

            def run(branch: Any = branch, taken: Any = taken) -> list[Any]:
                return self.pieces(self._run(branch, inputs, taken), types)

            results = overwrite(self, taken, run, results)
        return self.assembled(results, types)


def _is_short(reduction: JaxprEqn) -> bool:
    """Long sums are left to XLA, which is more accurate with them."""
    kind: Any = reduction.invars[0].aval
    sizes = [kind.shape[axis] for axis in reduction.params["axes"]]
    return kind.dtype.kind in "bf" and bool(sizes) and 0 < math.prod(sizes) <= _SHORT_REDUCTION


def _stays_compact(name: str, operands: Sequence[Any], types: Sequence[Any]) -> bool:
    fills = name == "broadcast_in_dim" and operands[0].size == 1
    return fills or all(kind.size <= LARGEST_CONSTANT for kind in types)


def _key(equation: JaxprEqn) -> Hashable:
    """Equal for operations that give the same from the same operands."""
    name = equation.primitive.name
    if name in rules.RULES or name in REARRANGEMENTS:
        return name, repr(equation.params)
    return None
