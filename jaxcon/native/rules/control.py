"""Calls, branches and loops. Lanes go through them together, and a mask says which count."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcon.native.ir.index import Index, address, raveled
from jaxcon.native.ir.nodes import Node
from jaxcon.native.mutable import Variable, update, variables_from
from jaxcon.native.rules.shapes import row_of
from jaxcon.native.rules.table import result_of, rule, run, run_jaxpr
from jaxcon.native.tensors import Builder, Tensor, positions_in, stored_type
from jaxcon.staging.calls import (
    CALLS,
    called,
    cpu_branch,
    increment_of,
    is_call,
    is_lone_function,
    scan_counts,
)
from jaxcon.staging.code import Code


@contextmanager
def masked(builder: Builder, mask: Node) -> Iterator[None]:
    outer, builder.mask = builder.mask, mask
    try:
        yield
    finally:
        builder.mask = outer


@rule(*CALLS, covers=is_call)
def _call(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    return run_jaxpr(builder, *called(equation, operands))


@rule("jaxcon_pooled", covers=is_lone_function)
def _pooled(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    function = equation.params["task"].stages(0, operands).begin
    return run(builder, function.code, function.constants)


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


@rule("while")
def _while(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    """The test comes last, so that what leaves the loop is not computed unless it is entered."""
    graph, params = builder.graph, equation.params
    middle, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def with_tests(values: Sequence[Tensor]) -> list[Tensor]:
        return [*run_jaxpr(builder, params["cond_jaxpr"], [*operands[:middle], *values]), *values]

    firsts = with_tests(operands[last:])
    enters, is_batched = _any_of(builder, firsts[0]), bool(firsts[0].shape)
    is_certain = enters.op == "constant" and bool(enters.detail)
    state = [Variable(builder, first) for first in firsts]
    body, constants = Code.of(params["body_jaxpr"])
    constants += operands[middle:last]
    is_read = [True, *body.reads(len(constants), len(state) - 1)]
    is_result = [is_certain and not (read or is_batched) for read in is_read]  # and nothing else
    for variable, first, only_written in zip(state, firsts, is_result, strict=True):
        if not only_written:
            variable.write(first)
    guard = nullcontext() if is_certain else graph.only_if(graph.any(builder.mask & enters))
    with guard, graph.repeat():
        tests, *now = (variable.read() for variable in state)
        going = _any_of(builder, tests)
        with masked(builder, builder.mask & going):
            new = run(builder, body, [*constants, *now])
            if is_batched:  # by a `vmap` in the user's function
                new = [_by_leading_axes(builder, tests, *p) for p in zip(new, now, strict=True)]
            new = with_tests(new)
            again = graph.pinned(graph.any(builder.mask & _any_of(builder, new[0])))
        lanes = going if going.varying else None
        for variable, value in itertools.compress(zip(state, new, strict=True), is_result):
            variable.adopt(value, lanes)
        update(builder, state, new, lanes)
        graph.leave_if(~again | interrupted(builder))
    return [variable.read(final=True) for variable in state[1:]]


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


@rule("by_columns")
def _by_columns(
    builder: Builder, equation: JaxprEqn, x: Tensor, *constants: Tensor
) -> list[Tensor]:
    """The code is written out, so that all that does not depend on the seed leaves the loop."""
    graph, mapped = builder.graph, equation.params["mapped"]
    kinds: list[Any] = [variable.aval for variable in equation.outvars]
    buffers = [graph.buffer(x.dtype, kind.size) for kind in kinds]
    seeds, depth, shared = builder.constant(np.eye(x.size, dtype=x.dtype)), graph.block.depth, {}
    with builder.writing_out() if builder.may_spill else nullcontext():
        for column in builder.counting(0, x.size, x.size - 1):
            results = run(builder, equation.params["code"], [*constants, x, row_of(seeds, column)])
            for k, (buffer, kind, result) in enumerate(zip(buffers, kinds, results, strict=True)):
                last = (column,) * (k < mapped)
                if not builder.may_spill:
                    builder.write(buffer, result, lambda p: raveled((*p, *last), kind.shape))  # noqa: B023
                    continue
                nodes = builder.nodes(result)
                if k >= mapped and all(node.block.depth <= depth for node in nodes):
                    shared[k] = builder.entries(kind.shape, x.dtype, nodes)
                    continue
                for position, node in zip(positions_in(result.shape), nodes, strict=True):
                    graph.store(buffer, *address(raveled((*position, *last), kind.shape)), node)
    return [
        shared.get(k) or builder.stored(graph.contents(buffer), kind.shape)
        for k, (buffer, kind) in enumerate(zip(buffers, kinds, strict=True))
    ]


@contextmanager
def _writing_out(builder: Builder, *limits: int) -> Iterator[None]:
    """Except on a device, whose threads have too few registers."""
    with ExitStack() as stack:
        if builder.may_spill:
            stack.enter_context(builder.writing_out(*limits))
            stack.enter_context(builder.with_structural_zeros())
        yield


@rule("written_out")
def _written_out(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    with _writing_out(builder, equation.params["longest"], *equation.params["looped"]):
        return run(builder, equation.params["code"], operands)


@rule("by_rows")
def _by_rows(builder: Builder, equation: JaxprEqn, matrix: Tensor, *constants: Tensor) -> Tensor:
    shape = result_of(equation).shape
    buffer = builder.graph.buffer(matrix.dtype, math.prod(shape))
    with _writing_out(builder):
        for row in builder.counting(0, shape[0], shape[0] - 1):
            (found,) = run(builder, equation.params["code"], [*constants, row_of(matrix, row)])
            builder.write(buffer, found, lambda p: raveled((row, *p), shape))  # noqa: B023
    return builder.stored(builder.graph.contents(buffer), shape)


@rule("scan")
def _scan(builder: Builder, equation: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    graph, length, body = builder.graph, equation.params["length"], equation.params["jaxpr"]
    constants, carried = scan_counts(equation)
    firsts, rows = operands[constants : constants + carried], operands[constants + carried :]
    kinds = [result_of(equation, k) for k in range(carried, len(equation.outvars))]
    buffers = [graph.buffer(stored_type(kind), kind.size) for kind in kinds]
    # All lanes share a carry that only counts.
    increments = [increment_of(body, constants + k, k) for k in range(carried)]
    changing = [k for k, increment in enumerate(increments) if increment is None]
    state = variables_from(builder, [firsts[k] for k in changing])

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
