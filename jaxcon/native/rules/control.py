"""Calls, branches and loops. Lanes go through them together, and a mask says which count."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcon.native.ir.index import Index, raveled
from jaxcon.native.ir.nodes import Node
from jaxcon.native.mutable import Variable, update
from jaxcon.native.rules.shapes import row_of
from jaxcon.native.rules.table import result_of, rule, run_jaxpr
from jaxcon.native.tensors import Builder, Tensor
from jaxcon.staging.calls import CALLS, called, cpu_branch, scan_counts


@contextmanager
def masked(builder: Builder, mask: Node) -> Iterator[None]:
    outer, builder.mask = builder.mask, mask
    try:
        yield
    finally:
        builder.mask = outer


@rule(*CALLS)
def _call(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    return run_jaxpr(builder, *called(equation, operands))


@rule("platform_index")
def _platform_index(builder: Builder, equation: JaxprEqn) -> Tensor:
    return builder.constant(np.array(cpu_branch(equation.params["platforms"]), np.int32))


@rule("cond")
def _cond(builder: Builder, equation: JaxprEqn, index: Tensor, *operands: Tensor) -> list[Tensor]:
    graph, branches = builder.graph, equation.params["branches"]
    which = index.at(()).max(0).min(len(branches) - 1)
    if which.op == "constant":
        return run_jaxpr(builder, branches[int(which.detail)], operands)
    results = [Variable(builder, var.aval) for var in equation.outvars]
    for number, branch in enumerate(branches):
        taken = which.eq(number)
        mask = builder.mask & taken
        with graph.only_if(graph.any(mask)), masked(builder, mask):
            for result, value in zip(results, run_jaxpr(builder, branch, operands), strict=True):
                result.write(value, taken if number and taken.varying else None)
    return [result.read(final=True) for result in results]


def _variables(builder: Builder, firsts: Sequence[Tensor]) -> list[Variable]:
    variables = [Variable(builder, first) for first in firsts]
    for variable, first in zip(variables, firsts, strict=True):
        variable.write(first)
    return variables


@rule("while")
def _while(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    graph, params = builder.graph, equation.params
    middle, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    state = _variables(builder, operands[last:])
    with graph.repeat():
        now = [variable.read() for variable in state]
        (tests,) = run_jaxpr(builder, params["cond_jaxpr"], [*operands[:middle], *now])
        live = builder.mask & _any_of(builder, tests)
        graph.leave_if(~graph.any(live) | interrupted(builder))
        graph.block.nests.clear()
        with masked(builder, live):
            new = run_jaxpr(builder, params["body_jaxpr"], [*operands[middle:last], *now])
        if tests.shape:  # The loop was batched by a `vmap` in the user's function.
            new = [_by_leading_axes(builder, tests, *pair) for pair in zip(new, now, strict=True)]
        update(builder, state, new, live if live.varying else None)
    return [variable.read(final=True) for variable in state]


def interrupted(builder: Builder) -> Node:
    """Whether Ctrl-C has been pressed since the call began."""
    graph, integer = builder.graph, np.dtype(np.int64)
    return graph.node("interrupted", (graph.here("now", integer),), np.dtype(bool))


def _any_of(builder: Builder, flags: Tensor) -> Node:
    none = builder.graph.constant(False, flags.dtype)
    return builder.reduce((), flags.shape, [none], lambda t, _, p: [t[0] | flags.at(p)])[0].at(())


def _by_leading_axes(builder: Builder, flags: Tensor, new: Tensor, old: Tensor) -> Tensor:
    rank = len(flags.shape)
    if not new.size:
        return new
    return builder.build(new.shape, lambda p: flags.at(p[:rank]).where(new.at(p), old.at(p)))


def _increment(body: Any, position: int, number: int) -> int | None:
    """What the body adds to this carry, if that is a fixed integer: all lanes then share it."""
    jaxpr = getattr(body, "jaxpr", body)
    old, new = jaxpr.invars[position], jaxpr.outvars[number]
    for equation in jaxpr.eqns:
        if equation.primitive.name == "add" and equation.outvars[0] is new:
            first, second = equation.invars
            counts = old.aval.shape == () and old.aval.dtype.kind == "i"
            if counts and first is old and isinstance(second, Literal):
                return int(second.val)
    return None


@rule("scan")
def _scan(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    graph, length, body = builder.graph, equation.params["length"], equation.params["jaxpr"]
    constants, carried = scan_counts(equation)
    firsts, rows = operands[constants : constants + carried], operands[constants + carried :]
    kinds = [result_of(equation, k) for k in range(carried, len(equation.outvars))]
    buffers = [graph.buffer(np.dtype(kind.dtype), kind.size) for kind in kinds]
    increments = [_increment(body, constants + k, k) for k in range(carried)]
    changing = [k for k, increment in enumerate(increments) if increment is None]
    state = _variables(builder, [firsts[k] for k in changing])

    def carry_after(steps: Index, final: bool) -> list[Tensor]:
        values = (variable.read(final) for variable in state)
        return [
            next(values)
            if step is None
            else builder.filled(
                (), first.at(()) + builder.integer(steps * step).astype(first.dtype)
            )
            for first, step in zip(firsts, increments, strict=True)
        ]

    for step in builder.counting(0, length, length - 1) if length else ():
        row = length - 1 - step if equation.params["reverse"] else step
        inputs = [*operands[:constants], *carry_after(step, False), *(row_of(x, row) for x in rows)]
        results = run_jaxpr(builder, body, inputs)
        for buffer, kind, value in zip(buffers, kinds, results[carried:], strict=True):
            builder.write(buffer, value, lambda p, i=row, s=kind.shape: raveled((i, *p), s))  # type: ignore[misc]
        update(builder, state, [results[k] for k in changing], None)
    stacked = [
        builder.stored(graph.contents(b), k.shape) for b, k in zip(buffers, kinds, strict=True)
    ]
    return [*carry_after(length, True), *stacked]
