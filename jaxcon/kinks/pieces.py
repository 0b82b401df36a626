"""Runs traced code to record its decisions at a point, or to replay them at another.

A replayed function is smooth: it is the piece that holds at the first point, continued beyond it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxcon.kinks.choices import CHOICES, STEPWISE, is_choice
from jaxcon.kinks.norms import Tip, gives_squares, is_root, lifted
from jaxcon.staging.calls import called, scan_counts
from jaxcon.staging.code import Code, bind, nested_equations
from jaxcon.staging.control import scanned
from jaxcon.staging.operations import PLAIN_CALLS
from jaxcon.staging.pairs import is_modulus

# A custom derivative usually marks a function that is smooth but computed in cases, like softplus.
# But if its body has only these primitives, like relu's, its kinks are real.
_PIECEWISE_LINEAR = {*CHOICES, "jit", "select_n", "add", "sub", "neg", "broadcast_in_dim"}
# These choose their algorithm by the size of their argument, which does not change the result.
_SMOOTH_ROUTINES = {"expm", "expm_frechet"}


@dataclass(eq=False)
class _Moving:
    """A value that changes continuously with the variables."""

    value: Any
    is_squares: bool = False  # whether the value is a weighted sum of squares


def _value(item: Any) -> Any:
    return item.value if isinstance(item, _Moving) else item


def _moving(value: Any, is_squares: bool = False) -> Any:
    is_float = not isinstance(value, _Moving) and jnp.issubdtype(value.dtype, jnp.floating)
    return _Moving(value, is_squares) if is_float else value


def is_transparent(equation: JaxprEqn) -> bool:
    if equation.params.get("name") in _SMOOTH_ROUTINES:
        return False
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive.name in PLAIN_CALLS
    body = nested_equations(equation.params["call_jaxpr"].eqns)
    return all(inner.primitive.name in _PIECEWISE_LINEAR for inner in body)


def opened(equation: JaxprEqn, operands: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
    """The code inside a transparent operation, and its operands. A modulus is a plain norm."""
    if not is_modulus(equation):
        return called(equation, operands)
    kinds: list[Any] = [atom.aval for atom in equation.invars]
    examples = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds)
    return jax.make_jaxpr(lambda a, b: jnp.sqrt(a * a + b * b))(*examples), operands


def _compares(equation: JaxprEqn, values: Sequence[Any]) -> bool:
    """Whether `equation` is `value < constant` for one of `values`."""
    operands = equation.invars
    is_test = equation.primitive.name == "lt" and isinstance(operands[1], Literal)
    return is_test and any(operands[0] is value for value in values)


def _cannot_kink(code: Code) -> set[int]:
    """The ids of operations that look like kinks but are not, as in `logsumexp` and `softmax`.

    One kind feeds only `stop_gradient`, like the maximum that guards against overflow. The other
    takes the sign of a value inside `log(abs(·))`, which changes only where the logarithm is
    infinite.
    """
    read = {
        id(atom): register
        for equation, operands in zip(code.equations, code.operands, strict=True)
        for atom, register in zip(equation.invars, operands, strict=True)
    }
    found, live = set(), set(code.outputs)
    logged: set[int] = set()
    for equation, operands in zip(code.equations[::-1], code.operands[::-1], strict=True):
        name, results = equation.primitive.name, [read.get(id(var)) for var in equation.outvars]
        if None not in results and live.isdisjoint(results):
            found.add(id(equation))
        elif name != "stop_gradient":
            live.update(operands)
        if name == "log" or (name == "abs" and results[0] in logged):
            logged.update(operands)
        if name in ("abs", "sign") and operands[0] in logged:
            found.add(id(equation))
            signs = equation.outvars if name == "sign" else []
            found.update(id(e) for e in code.equations if _compares(e, signs))
    return found


def _identities(code: Code) -> set[int]:
    """The ids of each `where(x == 0, 0, x)`, which sorts and searches use to turn -0 into 0.

    The operation changes no value, but its derivative at zero is wrong, so it is skipped.
    """
    makers = {id(equation.outvars[0]): equation for equation in code.equations if equation.outvars}

    def operands(atom: Any, name: str) -> Sequence[Any]:
        maker = makers.get(id(atom))
        return maker.invars if maker and maker.primitive.name == name else [None, None]

    def is_zero(atom: Any) -> bool:
        atom = operands(atom, "broadcast_in_dim")[0] or atom
        return isinstance(atom, Literal) and not np.any(atom.val)

    def is_identity(test: Any, value: Any, other: Any) -> bool:
        tested, against = operands(test, "eq")
        return tested is value and is_zero(against) and is_zero(other)

    selects = (e for e in code.equations if e.primitive.name == "select_n" and len(e.invars) == 3)
    return {id(equation) for equation in selects if is_identity(*equation.invars)}


def may_have_kinks(code: Code) -> bool:
    """Whether the code has any operation that could kink, even one independent of the variables."""
    smooth = _cannot_kink(code)
    return any(_may_choose(equation) for equation in code.equations if id(equation) not in smooth)


def _may_choose(equation: JaxprEqn) -> bool:
    if is_transparent(equation):
        return may_have_kinks(Code.of(opened(equation, equation.invars)[0])[0])
    if equation.primitive.name == "scan":
        return may_have_kinks(Code.of(equation.params["jaxpr"])[0])
    return is_choice(equation) or is_root(equation)


class Pass:
    """One run of traced code, which replays the `given` decisions or else records its own."""

    def __init__(self, given: Sequence[Any] | None = None) -> None:
        self._given: Iterator[Any] | None = None if given is None else iter(given)
        self.decisions: list[Any] = []
        self.switches: list[Array] = []

    def run(self, code: Code, constants: Sequence[Any], variables: Sequence[Array]) -> list[Any]:
        results = self._run(code, [*constants, *map(_Moving, variables)])
        return [_value(item) for item in results]

    def _note(self, *switches: Array) -> None:
        # An infinite limit, as in `clip(x, -inf, 1)`, is never reached.
        self.switches += [jnp.where(jnp.isfinite(s), s, 0).ravel() for s in switches]

    def _decided(self, decide: Callable[[], Any]) -> Any:
        self.decisions.append(decide() if self._given is None else next(self._given))
        return self.decisions[-1]

    def _call(self, jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
        code, constants = Code.of(jaxpr)
        return self._run(code, [*constants, *operands])

    def _run(self, code: Code, inputs: Sequence[Any]) -> list[Any]:
        return code.run(inputs, partial(self._apply, _cannot_kink(code), _identities(code)))

    def _apply(
        self, smooth: set[int], identities: set[int], equation: JaxprEqn, operands: list[Any]
    ) -> Sequence[Any]:
        if id(equation) in identities:
            return [operands[1]]
        name, moving = equation.primitive.name, [isinstance(item, _Moving) for item in operands]
        if name == "stop_gradient" or not any(moving):
            return bind(equation, [_value(item) for item in operands])
        if id(equation) in smooth:
            results = bind(equation, [_value(item) for item in operands])
            return results if name in STEPWISE else list(map(_moving, results))
        if is_transparent(equation):
            return self._call(*opened(equation, operands))
        if is_choice(equation):
            results = self._choose(equation, operands)
            return results if name in STEPWISE else list(map(_moving, results))
        values = [_value(item) for item in operands]
        squares = [getattr(item, "is_squares", False) for item in operands]
        if name == "scan" and _may_choose(equation):
            return list(map(_moving, self._scan(equation, operands)))
        if squares[0] and is_root(equation):
            tip = self._decided(lambda: Tip(jnp.sqrt(values[0])))
            return [_Moving(bind(equation, [lifted(values[0], tip), *values[1:]])[0])]
        is_squares = gives_squares(equation, moving, squares)
        return [_moving(result, is_squares) for result in bind(equation, values)]

    def _choose(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, values = equation.primitive.name, [_value(item) for item in operands]
        decision = self._decided(lambda: CHOICES[name].decide(equation, *values))
        results, switches = CHOICES[name].apply(equation, decision, *values)
        self._note(*switches)
        return results

    def _scan(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        first, count = scan_counts(equation)
        moves = [
            isinstance(item, _Moving) or first <= k < first + count
            for k, item in enumerate(operands)
        ]

        def body(inputs: list[Any], given: Any) -> tuple[list[Array], Any]:
            inner, pairs = Pass(given), zip(inputs, moves, strict=True)
            inputs = [_moving(value) if is_moving else value for value, is_moving in pairs]
            results = inner._call(equation.params["jaxpr"], inputs)
            return [jnp.asarray(_value(r)) for r in results], (inner.decisions, inner.switches)

        values = [*operands[:first], *(jnp.asarray(_value(item)) for item in operands[first:])]
        given = None if self._given is None else next(self._given)
        results, (decisions, switches) = scanned(equation, values, body, given)
        self.decisions.append(decisions)
        self.switches += [switch.ravel() for switch in switches]
        return results
