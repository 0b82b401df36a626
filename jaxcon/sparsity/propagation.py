"""Follows dependence through traced code. What no rule here covers mixes all its inputs."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np
import scipy
from jax.extend.core import JaxprEqn

from jaxcon.arrays import is_inexact
from jaxcon.sparsity import rearranging
from jaxcon.sparsity.dependence import (
    MOST_ENTRIES,
    Known,
    TooDense,
    linked,
    picked,
    reshaped,
    spread,
    stacked,
    summed,
    through,
    union,
)
from jaxcon.staging.calls import called, cpu_branch, is_call, scan_counts
from jaxcon.staging.code import Code, bind
from jaxcon.staging.constants import evaluated
from jaxcon.staging.operations import (
    COMBINING_SCATTERS,
    ENTRYWISE,
    INDEXING,
    ON_MATRICES,
    SIGNED_SUMS,
)
from jaxcon.staging.parameters import has_known_parameters

_SUMS = {*SIGNED_SUMS, "convert_element_type", "reduce_precision"}
# A scan that indexes by its counter is followed trip by trip, up to this many operations in all.
_MOST_STEPWISE_OPERATIONS = 100_000
# A product with more results than there are variables, each of which depends on this share of them,
# is a dense layer. Following its patterns takes seconds, and they end too full to pay.
_DENSE_LAYER = 0.75


class Propagation:
    def __init__(self, stops_at_dense_layers: bool = False) -> None:
        self.stops_at_dense_layers, self.met_unknown_index = stops_at_dense_layers, False

    def run(self, jaxpr: Any, inputs: Sequence[Known]) -> list[Known]:
        code, constants = Code.of(jaxpr)
        results = code.run([*constants, *inputs], self._apply)
        return [_as_known(result, kind) for result, kind in zip(results, code.types, strict=True)]

    def _apply(self, equation: JaxprEqn, values: list[Any]) -> Sequence[Known]:
        parts = [
            _as_known(value, atom.aval) for value, atom in zip(values, equation.invars, strict=True)
        ]
        kinds: list[Any] = [var.aval for var in equation.outvars]
        results = self._results(equation, parts, kinds)
        if self.stops_at_dense_layers and _is_dense_layer(equation, results):
            raise TooDense
        # Integers and flags have no derivatives.
        return [
            Known(r.shape) if r.inputs is not None and not is_inexact(kind) else r
            for r, kind in zip(results, kinds, strict=True)
        ]

    def _results(self, equation: JaxprEqn, parts: list[Known], kinds: list[Any]) -> Sequence[Known]:
        name, params = equation.primitive.name, equation.params
        if is_call(equation):
            return self.run(*called(equation, parts))
        if name == "platform_index":
            return [Known.constant(np.int32(cpu_branch(params["platforms"])))]
        is_known = has_known_parameters(equation)
        if name in rearranging.MOVES and is_known:
            return rearranging.moved(equation, parts)
        if all(part.values is not None for part in parts) and not equation.effects:
            return _evaluate(equation, [part.values for part in parts], kinds)
        if name in ("cond", "scan"):
            return (self._cond if name == "cond" else self._scan)(equation, parts)
        if not is_known:
            return _all_mixed(equation, parts, kinds)
        family = "scatter" if name in COMBINING_SCATTERS else name
        if family in INDEXING:
            indices = parts[2:] if family == "dynamic_update_slice" else parts[1:]
            indices = indices[:1] if family == "scatter" else indices
            unknown = any(index.values is None for index in indices)
            self.met_unknown_index |= unknown and stacked(parts) is not None
            return [getattr(rearranging, family)(equation, *parts)]
        rule = _RULES.get(name)
        return (
            [rule(equation, kinds[0].shape, *parts)] if rule else _all_mixed(equation, parts, kinds)
        )

    def _cond(self, equation: JaxprEqn, parts: list[Known]) -> list[Known]:
        branches = equation.params["branches"]
        if parts[0].values is not None:
            return self.run(
                branches[int(np.clip(parts[0].values, 0, len(branches) - 1))], parts[1:]
            )
        return [union(r) for r in zip(*(self.run(b, parts[1:]) for b in branches), strict=True)]

    def _scan(self, equation: JaxprEqn, parts: list[Known]) -> list[Known]:
        (first, count), length = scan_counts(equation), equation.params["length"]
        body, kinds = equation.params["jaxpr"], [var.aval for var in equation.outvars]
        if stacked(parts) is None or not length:
            return _all_mixed(equation, parts, kinds)
        inner = Propagation()
        step = inner._one_trip(body, parts, first, count)
        if inner.met_unknown_index and length * len(body.eqns) <= _MOST_STEPWISE_OPERATIONS:
            step = lambda given: self.run(body, given)  # noqa: E731
        elif not count:
            self.met_unknown_index |= inner.met_unknown_index
            return step(parts, length)
        constants, carry, rows = parts[:first], parts[first : first + count], []
        for trip in reversed(range(length)) if equation.params["reverse"] else range(length):
            results = step([*constants, *carry, *(_row(x, trip) for x in parts[first + count :])])
            carry = results[:count]
            rows.append(results[count:])
        columns = zip(*(rows[::-1] if equation.params["reverse"] else rows), strict=True)
        pairs = zip(columns, kinds[count:], strict=True)
        return [*carry, *(picked(Known(kind.shape).numbers, column) for column, kind in pairs)]  # type: ignore[attr-defined]

    def _one_trip(
        self, body: Any, parts: list[Known], first: int, count: int
    ) -> Callable[..., Any]:
        """The body's pattern, found once. With no carry it can be applied to all trips together."""
        shapes = [p.shape[1:] if k >= first + count else p.shape for k, p in enumerate(parts)]
        varies = [p.inputs is not None or first <= k < first + count for k, p in enumerate(parts)]
        sizes = [
            int(np.prod(shape)) * varying for shape, varying in zip(shapes, varies, strict=True)
        ]
        starts, identity = (
            np.cumsum([0, *sizes]),
            scipy.sparse.eye_array(sum(sizes), dtype=bool, format="csr"),
        )
        local = [
            Known(shapes[k], inputs=identity[starts[k] : starts[k + 1]])
            if varies[k]
            else (part if k < first else Known(shapes[k]))
            for k, part in enumerate(parts)
        ]
        results = self.run(body, local)

        def step(given: list[Known], trips: int | None = None) -> list[Known]:
            moving = [(k, part) for k, part in enumerate(given) if varies[k]]
            inputs, leading = stacked([part for _, part in moving]), (trips,) if trips else ()
            if trips:
                offsets = np.cumsum([0, *(part.size for _, part in moving)])
                order = [
                    np.broadcast_to(
                        np.arange(p.size).reshape(-1, sizes[k] or 1) + at, (trips, sizes[k])
                    )
                    for (k, p), at in zip(moving, offsets, strict=False)
                    if sizes[k]
                ]
                inputs = inputs[np.hstack(order).ravel()]

            def applied(result: Known) -> Any:
                if result.inputs is None or inputs is None:
                    return None
                each = (
                    scipy.sparse.kron(
                        scipy.sparse.eye_array(trips, dtype=bool), result.inputs, "csr"
                    )
                    if trips
                    else result.inputs
                )
                return through(each.astype(bool), inputs)

            return [Known((*leading, *result.shape), inputs=applied(result)) for result in results]

        return step


def _is_dense_layer(equation: JaxprEqn, results: Sequence[Known]) -> bool:
    if equation.primitive.name != "dot_general" or (pattern := results[0].inputs) is None:
        return False
    count, variables = pattern.shape
    return count > variables and pattern.nnz > _DENSE_LAYER * count * variables


def _row(x: Known, number: int) -> Known:
    size = x.size // x.shape[0]
    rows = None if x.inputs is None else x.inputs[number * size : (number + 1) * size]
    values, support = (None if a is None else np.asarray(a[number]) for a in (x.values, x.support))
    return Known(x.shape[1:], values, support, rows)


def _as_known(value: Any, kind: Any) -> Known:
    if isinstance(value, Known):
        return value
    if isinstance(value, jax.core.Tracer) or not isinstance(kind.dtype, np.dtype):
        return Known(kind.shape)
    return Known.constant(np.asarray(value, kind.dtype))


def _evaluate(equation: JaxprEqn, values: list[Any], kinds: list[Any]) -> list[Known]:
    if (found := evaluated(equation, values)) is not None:
        return [Known.constant(found)]
    with jax.ensure_compile_time_eval():
        return list(map(_as_known, bind(equation, values), kinds))


def _all_mixed(equation: JaxprEqn, parts: list[Known], kinds: list[Any]) -> list[Known]:
    """Except that a batch of matrices stays apart."""
    dependent = [part for part in parts if part.inputs is not None]
    if not dependent:
        return [Known(kind.shape) for kind in kinds]
    batch = parts[0].shape[:-2] if equation.primitive.name in ON_MATRICES else ()
    totals = [reshaped(summed(p, range(len(batch), len(p.shape))), batch) for p in dependent]
    each = Known(batch, inputs=union(totals).inputs)
    return [
        Known(k.shape)
        if not is_inexact(k)
        else spread(reshaped(each, batch + (1,) * (len(k.shape) - len(batch))), k.shape)
        for k in kinds
    ]


def _sum(_: JaxprEqn, shape: Any, *parts: Known) -> Known:
    terms = [spread(part, shape) for part in parts]
    dense = any(term.values is None and term.support is None for term in terms)
    nonzero = None if dense else reduce(np.logical_or, (term.nonzero for term in terms))
    return Known(shape, None, nonzero, union(terms).inputs)


def _entrywise(_: JaxprEqn, shape: Any, *parts: Known) -> Known:
    return union([Known(shape), *(spread(p, shape) for p in parts if p.inputs is not None)])


def _product(equation: JaxprEqn, shape: Any, a: Known, b: Known) -> Known:
    support = np.broadcast_to(a.nonzero & b.nonzero, shape)
    return union([_entrywise(equation, shape, a, b)], support)


def _select(_: JaxprEqn, shape: Any, which: Known, *cases: Known) -> Known:
    if which.values is None:
        return _sum(_, shape, *cases)
    chosen = np.clip(which.values.astype(int), 0, len(cases) - 1)
    return picked(cases[0].numbers + chosen * cases[0].size, cases)


def _reduce(equation: JaxprEqn, shape: Any, x: Known) -> Known:
    return reshaped(summed(x, equation.params["axes"]), shape)


def _running(equation: JaxprEqn, shape: Any, x: Known) -> Known:
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    if x.inputs is None:
        return Known(shape)
    if x.size * shape[axis] > MOST_ENTRIES:
        raise TooDense
    pairs = (np.triu_indices if reverse else np.tril_indices)(shape[axis])
    targets, sources = (np.take(x.numbers, indices, axis) for indices in pairs)
    return linked(shape, targets, sources, [x])


def _dot(equation: JaxprEqn, shape: Any, a: Known, b: Known) -> Known:
    summed_axes, batch_axes = equation.params["dimension_numbers"]

    def in_blocks(array: np.ndarray, side: int) -> np.ndarray:
        """As (batch, own, summed)."""
        batch, inner = list(batch_axes[side]), list(summed_axes[side])
        own = [axis for axis in range(array.ndim) if axis not in batch + inner]
        sizes = [int(np.prod([array.shape[k] for k in group])) for group in (batch, own, inner)]
        return array.transpose(batch + own + inner).reshape(sizes)

    left, right = in_blocks(a.nonzero, 0), in_blocks(b.nonzero, 1)
    results = Known((len(left), left.shape[1], right.shape[1])).numbers
    terms = [Known(shape)]
    for side, part, other, targets in ((0, a, right, results), (1, b, left, results.mT)):
        if part.inputs is not None and other.all():
            # A line of results then shares one pattern, which needs no link for each term.
            lines = summed(picked(in_blocks(part.numbers, side), [part]), [2])
            terms.append(linked(shape, targets, lines.numbers, [lines]))
        elif part.inputs is not None:
            batch, own, inner = np.nonzero(other)
            if batch.size * targets.shape[1] > MOST_ENTRIES:
                raise TooDense
            sources = in_blocks(part.numbers, side)[batch, :, inner]
            terms.append(linked(shape, targets[batch, :, own], sources, [part]))
    support = left.astype(np.float32) @ right.mT.astype(np.float32) > 0
    return Known(shape, None, support.reshape(shape), union(terms).inputs)


_RULES: dict[str, Callable[..., Known]] = {
    **dict.fromkeys(_SUMS, _sum),
    **dict.fromkeys(ENTRYWISE, _entrywise),
    **dict.fromkeys(("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"), _reduce),
    "mul": _product,
    "select_n": _select,
    "cumsum": _running,
    "dot_general": _dot,
}
