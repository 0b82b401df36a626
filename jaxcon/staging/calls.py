"""Reading the operations that hold other code, on every supported version of JAX."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core

from jaxcon.staging.operations import CONTROL_FLOW

T = TypeVar("T")

# Operations that only call the jaxpr in this parameter.
_BODIES = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# Those of `jax.experimental.sparse` are written in JAX itself.
_SPARSE = [
    f"{form}_{op}"
    for form in ("bcoo", "bcsr")
    for op in ("dot_general", "dot_general_sampled", "todense", "extract", "transpose")
]
CALLS = (*_BODIES, *_SPARSE, "custom_linear_solve", "call_hi_primitive")


def _plain_form(name: str) -> Any:
    """Its module is slow to import, and has been imported if the operation is there."""
    return getattr(sys.modules.get(f"jax.experimental.sparse.{name[:4]}"), f"_{name}_impl", None)


def is_call(equation: core.JaxprEqn) -> bool:
    """A sparse operation with no plain form counts as unknown, which is slower but right."""
    name = equation.primitive.name
    return name in CALLS and (name not in _SPARSE or _plain_form(name) is not None)


def called(equation: core.JaxprEqn, operands: Sequence[T]) -> tuple[Any, Sequence[T]]:
    """The jaxpr that a call evaluates, and its operands."""
    name, params = equation.primitive.name, equation.params
    if name in _BODIES:
        return params[_BODIES[name]], operands
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        first = counts.matvec + counts.vecmat
        own, right = operands[first : first + counts.solve], operands[sum(counts) :]
        return params["jaxprs"].solve, [*own, *right]
    kinds: list[Any] = [atom.aval for atom in equation.invars]
    expand = _plain_form(name) or equation.primitive.to_lojax
    expanded = jax.make_jaxpr(lambda *args: expand(*args, **params))
    return expanded(*(jax.ShapeDtypeStruct(k.shape, k.dtype) for k in kinds)), operands


def is_lone_function(equation: core.JaxprEqn) -> bool:
    """Whether a pooled call is that of one function for one problem, which a kernel can hold."""
    first, *others = equation.params["task"].links
    if others or equation.params["size"] is not None or equation.params["choice"] == "xla":
        return False
    return not first.is_loop


def cpu_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    """Of a `lax.platform_dependent`, where None stands for the default."""
    named = [k for k, names in enumerate(platforms) if names and "cpu" in names]
    return named[0] if named else list(platforms).index(None)


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(constants)), len(list(carried))


def increment_of(body: Any, position: int, number: int) -> int | None:
    """What a loop's body adds to the carry of this input and result, if it is a fixed integer."""
    jaxpr = getattr(body, "jaxpr", body)
    old, new = jaxpr.invars[position], jaxpr.outvars[number]
    for equation in jaxpr.eqns:
        if equation.primitive.name == "add" and equation.outvars[0] is new:
            first, second = equation.invars
            counts = old.aval.shape == () and old.aval.dtype.kind == "i"
            if counts and first is old and isinstance(second, core.Literal):
                return int(second.val)
    return None


def evaluated_equations(
    equations: Sequence[core.JaxprEqn],
    times: Any = 1,
    trips: Callable[[core.JaxprEqn], float] | None = None,
) -> Iterator[tuple[core.JaxprEqn, Any]]:
    """The operations that a CPU may run, each with the trips of the loops around it.

    A `while` loop counts as one trip, unless `trips` gives its own.
    """

    def within(code: Any, count: Any) -> Iterator[tuple[core.JaxprEqn, Any]]:
        found = evaluated_equations(code.equations, 1, trips) if trips else code.evaluated
        return ((inside, count * own) for inside, own in found)

    for equation in equations:
        name, params = equation.primitive.name, equation.params
        inner, length = [], params.get("length", 1)
        if is_call(equation):
            inner = [called(equation, equation.invars)[0]]
        elif name == "cond" and params.get("branches_platforms"):
            inner = [params["branches"][cpu_branch(params["branches_platforms"])]]
        elif name == "jaxcon_pooled" and is_lone_function(equation):
            yield from within(params["task"].links[0].outline.begin.code, times)
        elif name in ("rank_one_loop", "written_out"):
            yield from within(params["code"], times * length)
        elif name in ("by_columns", "by_rows"):
            yield from within(params["code"], times * equation.invars[0].aval.shape[0])  # type: ignore[attr-defined]
        else:
            inner = list(core.jaxprs_in_params(params)) if name in CONTROL_FLOW else []
            length = trips(equation) if trips and name == "while" else length
            yield equation, times
        for jaxpr in inner:
            yield from evaluated_equations(jaxpr.eqns, times * length, trips)
