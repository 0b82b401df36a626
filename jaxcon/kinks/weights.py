"""How the objective and the rows respond to each intermediate value, from the outputs back.

A response is a sparse matrix of weights, with a column for each entry of the value. Each row is one
quantity for which smaller is better, such as the objective. Linear operations propagate the weights
exactly, so they may cancel. Other operations keep only their signs.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxcon.arrays import is_real
from jaxcon.kinks.flow import Flow, at_once
from jaxcon.sparsity.rearranging import MOVES
from jaxcon.staging.operations import INDEXING, RISING, SATURATING, SIGNED_SUMS

_SIGNS = SIGNED_SUMS | {"convert_element_type": (1,)}
# For a matrix product with more terms than this, only signs are propagated, since the exact matrix
# of weights would be too large.
_MOST_TERMS = 1_000_000
_INDEXED = {*INDEXING, "select_n"}
_serials = itertools.count()


class Source(NamedTuple):
    """Identifies a group of rows of a response. Weights from the same source can be added."""

    serial: int
    is_sure: bool  # false if each row's sign is known only at run time
    may_vanish: bool = False  # the weights may be zero, as under a function that levels off


Response = dict[Source, Any]


def of_signs(
    positive: Any, negative: Any, is_sure: bool = True, may_vanish: bool = False
) -> Response:
    """A response with a row of its own for each entry: +1 where `positive`, -1 where `negative`."""
    rows = [
        scipy.sparse.diags_array(np.ravel(flags) * sign)
        for flags, sign in ((positive, 1.0), (negative, -1.0))
    ]
    return {Source(next(_serials), is_sure, may_vanish): scipy.sparse.vstack(rows, format="csr")}


def signs_in(weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have a positive weight, and those that have a negative one."""
    positive, negative = (np.ravel(part.sum(0)) > 0 for part in (weights > 0, weights < 0))
    return positive, negative


def added(a: Response, b: Response) -> Response:
    return a | {source: a[source] + w if source in a else w for source, w in b.items()}


def _matrix(shape: tuple[int, int], rows: Any, columns: Any, weights: Any = 1.0) -> Any:
    rows, columns, weights = map(np.ravel, np.broadcast_arrays(rows, columns, weights))
    return scipy.sparse.csr_array((weights.astype(float), (rows, columns)), shape)


def _numbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _grouped(array: np.ndarray, batch: Any, summed: Any) -> np.ndarray:
    """`array`, reshaped to three axes: the batch axes, the free axes and the summed axes."""
    groups = [batch, [k for k in range(array.ndim) if k not in (*batch, *summed)], summed]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


class _Step:
    """One operation, as a linear map from one of its operands."""

    def __init__(self, flow: Flow, step: int, place: int) -> None:
        self.flow, self.equation, self.place = flow, flow.code.equations[step], place
        self.operands, self.name = flow.code.operands[step], self.equation.primitive.name
        self.kinds: list[Any] = [atom.aval for atom in self.equation.invars]
        self.results: list[Any] = [variable.aval for variable in self.equation.outvars]
        self.own, self.out = _numbers(self.kinds[place].shape), _numbers(self.results[0].shape)
        self.shape = self.out.size, self.own.size

    def moved(self) -> Iterator[Any] | None:
        """A selection matrix for each result if the operation only moves entries, or else None."""
        values = [
            (self.own if k == self.place else np.full(kind.shape, -1))
            if is_real(kind)
            else self.flow.value(self.operands[k])
            for k, kind in enumerate(self.kinds)
        ]
        if self.name in MOVES:
            found = MOVES[self.name](*values, **self.equation.params)
            found = found if self.equation.primitive.multiple_results else [found]
        elif self.name in _INDEXED and all(value is not None for value in values):
            found = at_once(self.equation, values)
        else:
            return None
        flats = [np.ravel(sources) for sources in found]
        return (
            _matrix((s.size, self.own.size), np.flatnonzero(s >= 0), s[s >= 0].astype(int))
            for s in flats
        )

    def product(self, factor: np.ndarray) -> Any:
        if self.name != "dot_general":
            return _matrix(self.shape, self.out, self.own, factor)
        summed, batch = self._contraction
        pair = (self.own, factor) if self.place == 0 else (factor, self.own)
        left, right = (_grouped(pair[k], batch[k], summed[k]) for k in range(2))
        out = self.out.reshape(len(left), left.shape[1], right.shape[1], 1)
        own, factor = (left[:, :, None], right[:, None])[:: 1 - 2 * self.place]
        return _matrix(self.shape, out, own, factor)

    def times(self, response: Response, factor: np.ndarray) -> Response:
        """The response to this operand of a product with `factor`."""
        if self.name != "dot_general":
            return _times(response, self.product(factor))
        summed, batch = (axes[::-1] if self.place else axes for axes in self._contraction)
        own, other = _grouped(self.own, batch[0], summed[0]), _grouped(factor, batch[1], summed[1])
        if self.out.size * own.shape[2] <= _MOST_TERMS:
            return _times(response, self.product(factor))
        rises, falls = (np.float32(flags) for flags in (other > 0, other < 0))

        def by_own_rows(flags: np.ndarray) -> np.ndarray:
            if self.place:
                return np.float32(flags).reshape(len(own), -1, own.shape[1]).swapaxes(1, 2)
            return np.float32(flags).reshape(len(own), own.shape[1], -1)

        found: Response = {}
        for source, weights in response.items():
            up, down = map(by_own_rows, signs_in(weights))
            signs = np.zeros((2, self.own.size), bool)
            signs[:, own] = up @ rises + down @ falls > 0, up @ falls + down @ rises > 0
            found |= of_signs(signs[0], signs[1], *source[1:])
        return found

    @property
    def _contraction(self) -> Any:
        return self.equation.params["dimension_numbers"]

    def back(self, response: Response) -> Response | None:
        """Propagate `response` to the operand, or give None if monotonicity is unknown."""
        if self.name in _SIGNS and is_real(self.results[0]):
            return _times(response, self.product(np.array(_SIGNS[self.name][self.place])))
        if self.name == "reduce_sum":
            out = np.expand_dims(self.out, tuple(self.equation.params["axes"]))
            return _times(response, _matrix(self.shape, out, self.own))
        if self.name in RISING or self.name == "select_n":
            return _only_signs(response, self.name in SATURATING)
        if not (self.name in ("mul", "dot_general") or (self.name, self.place) == ("div", 0)):
            return None
        other, shape = self.operands[1 - self.place], self.kinds[1 - self.place].shape
        if (factor := self.flow.value(other)) is not None:
            with np.errstate(divide="ignore"):
                return self.times(response, 1 / factor if self.name == "div" else factor)
        if other == self.operands[self.place]:
            return None
        response = {source._replace(is_sure=False): weights for source, weights in response.items()}
        response = self.times(response, np.ones(shape))
        return _only_signs(response) if math.prod(shape) > 1 else response


def _times(response: Response, matrix: Any) -> Response:
    return {source: weights @ matrix for source, weights in response.items()}


def _only_signs(response: Response, levels_off: bool = False) -> Response:
    parts = (
        of_signs(*signs_in(weights), source.is_sure, source.may_vanish or levels_off)
        for source, weights in response.items()
    )
    return {source: weights for part in parts for source, weights in part.items()}


def either_way(size: int) -> Response:
    return of_signs(np.ones(size), np.ones(size))


def through(flow: Flow, step: int, place: int, responses: list[Response]) -> Response:
    """The response to one operand of a smooth operation, from those to its results."""
    operation, found = _Step(flow, step, place), dict[Source, Any]()
    is_float = is_real(operation.kinds[place])
    if is_float and (matrices := operation.moved()) is not None:
        for response, matrix in zip(responses, matrices, strict=True):
            found = added(found, _times(response, matrix))
        return found
    passed = operation.back(responses[0]) if is_float else None
    return either_way(operation.own.size) if passed is None else passed
