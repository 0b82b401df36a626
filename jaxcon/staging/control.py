"""Branches and loops, traced again with a pass's own interpreter inside them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import PyTree
from jaxcon.staging.calls import scan_counts

# From a jaxpr and its operands to its results. Each value may be a pytree.
Interpreter = Callable[[Any, Sequence[Any]], Sequence[Any]]


def retraced(equation: JaxprEqn, operands: Sequence[Any], run: Interpreter) -> list[Any]:
    """The results of a `cond`, a `while` or a `scan`."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        branches = [partial(run, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, operands[1:])
    if name == "while":
        middle, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], [*operands[:middle], *carry])[0],
            lambda carry: list(run(params["body_jaxpr"], [*operands[middle:last], *carry])),
            list(operands[last:]),
        )
    return scanned(equation, operands, lambda inputs, _: (run(params["jaxpr"], inputs), None))[0]


def scanned(
    equation: JaxprEqn,
    operands: Sequence[Any],
    body: Callable[[list[Any], PyTree], tuple[Sequence[Any], PyTree]],
    given: PyTree = None,
) -> tuple[list[Any], PyTree]:
    """A scan's results, with `body` in place of its own.

    `body` also takes each trip's row of `given`, and returns notes, which come back stacked.
    """
    (first, count), params = scan_counts(equation), equation.params

    def trip(carry: list[Any], row: tuple[list[Any], PyTree]) -> tuple[list[Any], PyTree]:
        results, notes = body([*operands[:first], *carry, *row[0]], row[1])
        return list(results[:count]), (results[count:], notes)

    carry, rows = list(operands[first : first + count]), list(operands[first + count :])
    last, (stacked, notes) = lax.scan(
        trip, carry, (rows, given), params["length"], params["reverse"]
    )
    return [*last, *stacked], notes
