"""A hashable key that is equal for operations which compute the same thing."""

import os
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Second derivatives of an answer take fourth derivatives of the user's functions at most, and a
# custom rule that calls itself repeats from its second level on.
RULE_DEPTH = 2
_OWN_FOLDER = os.path.join(os.path.dirname(os.path.dirname(__file__)), "")
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# JAX reuses the trace of a jitted function, like `jax.nn.softplus`, whose rules are slow to read.
_of_jitted: WeakKeyDictionary[Any, dict[int, Hashable]] = WeakKeyDictionary()


class Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


# In a key, it says that the operation does more than the key shows. Such a key has no digest.
_PARTIAL = Identity(object())


class SelfKeyed(ABC):
    """A parameter of an operation that holds code in a form of its own."""

    @abstractmethod
    def fingerprint(self, depth: int) -> Hashable: ...


@dataclass(frozen=True)
class Snapshot:
    """An array as it was. NumPy's may since have been changed."""

    dtype: Any
    shape: tuple[int, ...]
    data: bytes
    source: np.ndarray | None = field(compare=False)


def fingerprint(equation: core.JaxprEqn, depth: int = RULE_DEPTH) -> Hashable:
    """With a negative `depth`, custom derivatives are not traced, and equal only themselves."""
    # The context holds settings that change results, such as how random bits are drawn.
    name = Identity(equation.primitive), repr(equation.ctx), bool(equation.effects) and _PARTIAL
    types = tuple(atom.aval for atom in (*equation.invars, *equation.outvars))
    if equation.primitive.name in _CUSTOM_RULES:
        body = _key(equation.params["call_jaxpr"], depth)
        if depth < 0:
            return name, types, body, Identity(equation)
        if not depth:
            return name, types, body
        if _sees_zeros(equation):  # One trace shows only one of its branches.
            return name, types, body, Identity(equation)
        is_run_afresh = equation.primitive.name == "custom_vjp_call"  # each time that it is used
        return name, types, body, _rule_key(equation, depth - 1), is_run_afresh and _PARTIAL
    params = equation.params
    if equation.primitive.name == "jaxcon_pooled":
        params = params | {"partitioned": None}  # It is only a mark for JAX to find.
    if equation.primitive.name == "jit" and not getattr(params["jaxpr"], "consts", ()):
        known = _of_jitted.setdefault(params["jaxpr"], {})
        if depth not in known:
            known[depth] = _key(params["jaxpr"], depth)
        return name, types, known[depth], _key(sorted({**params, "jaxpr": None}.items()), depth)
    return name, types, _key(sorted(params.items()), depth)


def _sees_zeros(equation: core.JaxprEqn) -> bool:
    """Whether a rule of the user's may look at which of its tangents are zero."""
    params = equation.params
    if not params["symbolic_zeros"] or len(equation.invars) - params["num_consts"] < 2:
        return False
    rule = params.get("jvp_jaxpr_fun")
    return not (rule and (rule.debug_info.func_filename or "").startswith(_OWN_FOLDER))


def _rule_key(equation: core.JaxprEqn, depth: int) -> Hashable:
    """A custom derivative is a fresh Python closure at each trace, so compare what it computes."""
    primitive, params = equation.primitive, equation.params
    first = params.get("num_consts", 0)

    def pulled_back(*operands: Any) -> Any:
        def call(*varied: Any) -> list[Any]:
            results = primitive.bind(
                *operands[:first], *varied, **primitive.get_bind_params(params)
            )
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pull = jax.vjp(call, *operands[first:])
        return [part for part in pull(results) if part.dtype != jax.dtypes.float0]

    examples = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    try:
        return _key(jax.make_jaxpr(pulled_back)(*examples), depth)
    except Exception:  # A rule that cannot be traced alone is only ever equal to itself.
        return Identity(equation)


def _key(value: Any, depth: int) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return jaxpr_fingerprint(value, depth)
    if isinstance(value, tuple | list):
        return tuple(_key(item, depth) for item in value)
    if isinstance(value, SelfKeyed):
        return value.fingerprint(max(depth, 0))
    if isinstance(value, jax.core.Tracer):
        return Identity(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        if jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return Identity(value)
        array = np.asarray(value)
        source = array if isinstance(value, np.ndarray) else None
        return Snapshot(array.dtype, array.shape, array.tobytes(), source)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value).__name__, repr(value) if isinstance(value, float) else value


def places_in_memory(key: Any) -> list[int]:
    """Of the arrays in a key that can still be changed."""
    if isinstance(key, tuple):
        return [place for part in key for place in places_in_memory(part)]
    is_live = isinstance(key, Snapshot) and key.source is not None and key.shape
    return [key.source.ctypes.data] if is_live else []


def jaxpr_fingerprint(closed: Any, depth: int = RULE_DEPTH) -> Hashable:
    jaxpr = getattr(closed, "jaxpr", closed)
    variables = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    number = {id(variable): index for index, variable in enumerate(variables)}

    def atoms(items: Any) -> Hashable:
        return tuple(
            (_key(atom.val, depth),) if isinstance(atom, core.Literal) else number[id(atom)]
            for atom in items
        )

    equations = tuple((fingerprint(e, depth), atoms(e.invars)) for e in jaxpr.eqns)
    return equations, atoms(jaxpr.outvars), _key(list(getattr(closed, "consts", ())), depth)
