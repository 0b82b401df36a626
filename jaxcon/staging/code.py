"""A function as a list of primitive operations, with every captured value made explicit."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcon.arrays import PyTree, distinct_tracers, is_traced
from jaxcon.staging.calls import evaluated_equations
from jaxcon.staging.fingerprint import RULE_DEPTH, fingerprint

Apply = Callable[[core.JaxprEqn, list[Any]], Sequence[Any]]


@contextmanager
def without_collection() -> Iterator[None]:
    """Compiling makes millions of lasting objects, and scanning them takes a fifth of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def bind(equation: core.JaxprEqn, operands: Sequence[Any]) -> Sequence[Any]:
    """Apply one operation in the ordinary way."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def _is_empty(variable: Any) -> bool:
    return 0 in getattr(variable.aval, "shape", ()) and isinstance(variable.aval.dtype, np.dtype)


def nested_equations(equations: Sequence[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    for equation in equations:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from nested_equations(inner.eqns)


@dataclass(frozen=True, eq=False)
class Code:
    """Operations over numbered registers: the constants, the arguments, then each result.

    Two `Code`s are equal when they compute the same function of those inputs. Literals count as
    constants, so closures that differ only in the numbers they capture share a compilation.
    """

    equations: tuple[core.JaxprEqn, ...]
    operands: tuple[tuple[int, ...], ...]
    outputs: tuple[int, ...]
    types: tuple[Any, ...]  # of the outputs
    origin: "Code | None" = None  # code whose derivatives this only completes

    @staticmethod
    def of(closed: Any) -> tuple["Code", list[Any]]:
        """The code and the constants of a jaxpr, less the operations that nothing needs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        equations, needed = [], {id(atom): atom for atom in jaxpr.outvars}
        for equation in reversed(jaxpr.eqns):
            if equation.effects or any(id(var) in needed for var in equation.outvars):
                equations.append(equation)
                needed.update((id(atom), atom) for atom in equation.invars)
        equations.reverse()
        captured = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        constants = [(var, value) for var, value in captured if id(var) in needed]
        constants += [(a, a.val) for a in needed.values() if isinstance(a, core.Literal)]
        results = [var for equation in equations for var in equation.outvars]
        order = [*(atom for atom, _ in constants), *jaxpr.invars, *results]
        register = {id(atom): index for index, atom in enumerate(order)}
        code = Code(
            tuple(equations),
            tuple(tuple(register[id(atom)] for atom in eqn.invars) for eqn in equations),
            tuple(register[id(atom)] for atom in jaxpr.outvars),
            tuple(atom.aval for atom in jaxpr.outvars),
        )
        return code, [value for _, value in constants]

    def run(self, inputs: Sequence[Any], apply: Apply = bind) -> list[Any]:
        registers = list(inputs)
        for equation, operands in zip(self.equations, self.operands, strict=True):
            if all(map(_is_empty, equation.outvars)) and not equation.effects:
                types: list[Any] = [var.aval for var in equation.outvars]
                # Besides saving work, this avoids empty slices, which XLA can miscompile.
                registers.extend(np.zeros(t.shape, t.dtype) for t in types)
            else:
                registers.extend(apply(equation, [registers[index] for index in operands]))
        return [registers[index] for index in self.outputs]

    def reads(self, first: int, count: int) -> list[bool]:
        """Whether each of these inputs is used."""
        used = set(self.outputs).union(*self.operands)
        return [first + k in used for k in range(count)]

    @cached_property
    def evaluated(self) -> list[tuple[core.JaxprEqn, int]]:
        """As `evaluated_equations`."""
        return list(evaluated_equations(self.equations))

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        if self.origin is not None:
            # Tracing an ODE solver's rules out of their context is slow, and can spoil them.
            own = tuple(fingerprint(eqn, depth=-1) for eqn in self.origin.equations)
            return self.operands, self.outputs, (own, self.origin.operands, self.origin.outputs)
        return self.operands, self.outputs, tuple(fingerprint(eqn) for eqn in self.equations)

    def key(self, depth: int) -> tuple[Any, ...]:
        """With so many levels of custom derivative rules."""
        if depth == RULE_DEPTH or (depth and self.origin is not None):
            return self._key
        return self.operands, self.outputs, tuple(fingerprint(e, depth) for e in self.equations)

    @cached_property
    def notes(self) -> dict[Any, Any]:
        """What other modules have derived from it, which lives as long as it does."""
        return {}

    def __hash__(self) -> int:
        # The key is taken now, before an array that an inner function captured can be changed.
        return hash((self._key[:2], len(self._key[2])))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)


def interpreted(jaxpr: Any, operands: Sequence[Any], apply: Apply) -> list[Any]:
    """The results of a jaxpr, with `apply` in place of each of its operations."""
    code, constants = Code.of(jaxpr)
    return code.run([*constants, *operands], apply)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A function traced once. It is a pytree whose leaves are the values it closed over."""

    constants: list[Any]
    code: Code = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})
    outputs: tuple[jax.ShapeDtypeStruct, ...] = field(metadata={"static": True})

    @staticmethod
    def of(function: Callable[..., PyTree], *examples: PyTree) -> "Traced":
        # The lambda defeats JAX's trace cache, which would miss a changed global.
        closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        code, constants = Code.of(closed)
        leaves, structure = jax.tree.flatten(result)
        outputs = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return Traced(constants, code, structure, outputs)

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what a call returns."""
        return self.structure.unflatten(self.outputs)

    def with_untraced_rules(self) -> "Traced":
        """The same, keyed as code that has an `origin` is."""
        return replace(self, code=replace(self.code, origin=self.code.origin or self.code))

    def __call__(self, *args: PyTree) -> PyTree:
        results = self.code.run([*self.constants, *jax.tree.leaves(args)])
        return self.structure.unflatten([jax.numpy.asarray(result) for result in results])


def split_tracers(tree: PyTree) -> tuple[list[Any], Callable[[Sequence[Any]], PyTree]]:
    """The distinct traced leaves of `tree`, and a function that rebuilds it around others."""
    leaves, structure = jax.tree.flatten(tree)
    tracers = distinct_tracers(leaves)
    position = {id(tracer): index for index, tracer in enumerate(tracers)}
    plan = [(position.get(id(leaf)), None if is_traced(leaf) else leaf) for leaf in leaves]

    def rebuild(values: Sequence[Any]) -> PyTree:
        return structure.unflatten([leaf if at is None else values[at] for at, leaf in plan])

    return tracers, rebuild
